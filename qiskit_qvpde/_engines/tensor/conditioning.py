"""Preconditioners for implicit fits. Each is invertible, so the fit keeps its solution."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from ..._compiler import nodes
from ..._compiler.identity import StateId
from ..._compiler.nodes import Differenced, Edge, Node, Product
from ..._compiler.plan import Fit
from ..._errors import InputError
from ..._numerics.stencil import Kind, Stencil
from ..._numerics.tensors import trains
from ..._numerics.tensors.kernels import Smoothing
from .forms import Form, StencilFilters, filter_length, order
from .leaves import TrainLeaves
from .train_evaluator import TrainEvaluator

Signs = tuple[int, int] | None

# A smoothing pays once its length is this many cells.
_STIFF_CELLS = 16.0
# From this length on, waves of two cells are beyond what a dispersive term can be solved for.
_DISPERSIVE_CELLS = 2.0**9
# Between walls, a first derivative is solved for as it is up to this length.
_LONG_INTEGRAL_CELLS = 2.0**18
# Between walls, a dispersive term may amplify rounding this much.
_MOST_DISPERSION = 2.0**36
# The slope at an open wall is taken over at most one cell of an axis with so many qubits, and of
# a diffusion length with so many.
_SPAN_QUBITS, _LAYER_SPAN_QUBITS = 12, 8
# A term that amplifies rounding no more than this needs no filter.
_HARMLESS_GAIN = 1e6
# Each length of a smoothing is at most this fraction of the last, so that their poles differ.
_DISTINCT = 0.8


def conditioned(
    fit: Fit, row: int, trees: TrainEvaluator, leaves: TrainLeaves, fraction: float = 1
) -> tuple[Form, StencilFilters]:
    """Return one residual of a fit, multiplied so that its operator is of order 1 on every wave.

    Its filters have this `fraction` of their usual length.
    """
    name, residual, qubits = fit.unknowns[row], fit.residuals[row], leaves.qubits
    axes = range(-len(qubits), 0)
    level, sizes = _sizes(fit, residual, trees, qubits)
    odd = [a for a in axes if _is_odd(fit, sizes[a], leaves.is_walled(a))]
    for axis in axes:
        if max(sizes[axis], default=0) == 3 and axis not in odd:
            _require_digits(name, abs(sizes[axis][3]), qubits[axis])
    for axis in odd:
        # A term of odd order only turns each wave's phase. Its adjoint turns that back.
        highest, signs = max(sizes[axis]), _signs(name, axis, leaves)
        turned = _differenced(residual, axis, "second") if highest == 3 else residual
        turned = _differenced(turned, axis, "first", signs and (-signs[0], -signs[1]))
        residual = nodes.combine([(1, residual), (-sizes[axis][highest].conjugate(), turned)])
    if odd:
        sizes = _sizes(fit, residual, trees, qubits)[1]
    lengths = [_lengths(sizes[axis], qubits[axis]) for axis in axes]
    smoothings = [
        Smoothing(own, _signs(name, a, leaves) if a in odd else trees.ghosts(residual, a))
        if own and own[0] >= _STIFF_CELLS
        else Smoothing()
        for a, own in zip(axes, lengths, strict=True)
    ]
    excesses = (_excess(residual, a, 2 * len(smoothings[a].lengths)) for a in axes)
    wanted = (fraction * length for length in map(filter_length, excesses, qubits))
    filters = tuple(length * (length >= 1) for length in wanted)
    treatment = StencilFilters(tuple(smoothings), filters)
    if fit.kind == "evolution":
        treatment = where_needed(treatment, residual, trees)
    form = trees.form(residual, treatment)
    for axis, side in itertools.product(axes, (0, 1)):
        is_diffusive = smoothings[axis].ghosts and _diffuses(residual, name, axis, trees)
        if is_diffusive and axis not in odd and leaves.is_open(name, axis, side):
            # An open wall's cell has no second difference, so its row is weighted up to one.
            spanned = list(smoothings)
            span = min(
                2 ** qubits[axis] >> _SPAN_QUBITS, int(lengths[axis][0]) >> _LAYER_SPAN_QUBITS
            )
            spanned[axis] = smoothings[axis]._replace(span=(1 << span.bit_length()) // 2)
            wall = nodes.combine([(abs(sizes[axis][2]), Edge(residual, axis, side))])
            form.add(trees.form(wall, replace(treatment, smoothings=tuple(spanned))))
    for axis in odd:
        # Central differences are blind to waves of two cells. This holds those at 0, and no others.
        ghosts = (1, 1) if leaves.is_walled(axis) else None
        second = _differenced(nodes.State(name), axis, "second", ghosts)
        fourth = _differenced(second, axis, "second", ghosts)
        bare = StencilFilters((Smoothing(),) * len(qubits), (0.0,) * len(qubits))
        form.add(trees.form(nodes.combine([(level / 16, fourth)]), bare))
    if name in fit.free:
        # The mean that the equation leaves free takes up the source's, and is then dropped.
        mean = [np.full((1, 2, 2, 1), 0.5)] * sum(qubits)
        form.operators[name] += [(trains.scaled(mean, level),)]
    return form, treatment


def where_needed(
    treatment: StencilFilters, residual: Node, trees: TrainEvaluator
) -> StencilFilters:
    """Drop the filters of the axes along which a time step is too short to amplify rounding."""
    if not any(treatment.filters):
        return treatment
    sizes = trees.sizes(residual, lambda _: True)
    filters = (
        length * (sum(abs(size) for orders, size in sizes.items() if orders[axis]) > _HARMLESS_GAIN)
        for axis, length in enumerate(treatment.filters)
    )
    return replace(treatment, filters=tuple(filters))


def _differenced(node: Node, axis: int, kind: Kind, ghosts: Signs = None) -> Node:
    stencil = Stencil(axis, kind, 1.0)
    return nodes.differenced(node, stencil.between_walls(*ghosts) if ghosts else stencil)


def _signs(name: StateId, axis: int, leaves: TrainLeaves) -> Signs:
    """Return −1 for each wall that gives a value of the state, and 1 for any other wall."""
    if not leaves.is_walled(axis):
        return None
    lower, upper = (
        1 if leaves.is_open(name, axis, side) else int(sign)
        for side, sign in enumerate(leaves.ghosts(name, axis))
    )
    return lower, upper


def _sizes(
    fit: Fit, residual: Node, trees: TrainEvaluator, qubits: tuple[int, ...]
) -> tuple[float, list[dict[int, complex]]]:
    """Return what a residual multiplies long waves by, and over that, each axis's differences."""
    sizes = trees.sizes(residual, lambda name: name in fit.unknowns)
    pure = [
        {orders[a]: size for orders, size in sizes.items() if sum(orders) == orders[a] > 0 and size}
        for a in range(len(qubits))
    ]
    level = 1.0
    if fit.kind != "evolution":
        pairs = zip(pure, qubits, strict=True)
        longest = sum(abs(s) * (4 / 2**n) ** q for own, n in pairs for q, s in own.items())
        level = abs(sizes.get((0,) * len(qubits), 0)) + longest or 1.0
    return level, [{q: size / level for q, size in own.items()} for own in pure]


def _diffuses(residual: Node, name: StateId, axis: int, trees: TrainEvaluator) -> bool:
    return max((q[axis] for q in trees.sizes(residual, {name}.__contains__)), default=0) == 2


def _require_digits(name: StateId, size: float, qubits: int) -> None:
    """Refuse a third difference that no preconditioner undoes, where rounding would swamp it."""
    if size > _MOST_DISPERSION:
        most = qubits - math.ceil(math.log(size / _MOST_DISPERSION, 8))
        raise InputError(
            f"A matrix product cannot solve for a third derivative of {name.family} between walls "
            f"on an axis of {qubits} qubits, where rounding would swamp it. Use num_qubits={most} "
            "or fewer, a periodic axis, or a SpectralAnsatz."
        )


def _is_odd(fit: Fit, sizes: dict[int, complex], is_walled: bool) -> bool:
    """Whether a term of odd order so outweighs the others that sweeps could not solve for it."""
    highest = max(sizes, default=0)
    if highest == 3 and not is_walled:
        return abs(sizes[3]) > _DISPERSIVE_CELLS**3
    least = _LONG_INTEGRAL_CELLS if is_walled else _DISPERSIVE_CELLS
    return highest == 1 and fit.kind != "evolution" and abs(sizes[1]) > least


def _lengths(sizes: dict[int, complex], qubits: int) -> tuple[float, ...]:
    """Return the lengths of a smoothing that undoes the growth of 1 + Σ size·(wavenumber)^order."""
    lengths: list[float] = []
    for k in range(1, max(sizes, default=0) // 2 + 1):
        # Each length is where the next steeper stretch of that sum's graph begins.
        covered = math.prod(lengths) ** 2
        length = max(
            (abs(size) / covered) ** (1 / (q - 2 * k + 2))
            for q, size in sizes.items()
            if q >= 2 * k
        )
        if length < (1 if lengths else _STIFF_CELLS):
            break
        lengths.append(min(length, _DISTINCT * lengths[-1] if lengths else 2.0**qubits))
    return tuple(lengths)


def _excess(node: Node, axis: int, capacity: int) -> int:
    """Return the highest order of the stencils that a preconditioner does not reach."""
    if not order(node, axis) or (isinstance(node, Edge) and node.axis == axis):
        return 0
    if isinstance(node, Product) and sum(not factor.is_uniform for factor in node.factors) > 1:
        return order(node, axis)
    own = node.stencil.order if isinstance(node, Differenced) and node.stencil.axis == axis else 0
    inner = (_excess(child, axis, max(capacity - own, 0)) for child in node.children)
    return max(own - capacity, 0) + max(inner)
