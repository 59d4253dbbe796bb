"""A tree's stencils and edge cells, gathered into operators of low rank."""

from __future__ import annotations

import itertools
from collections import defaultdict
from functools import lru_cache

from ..._numerics.stencil import Stencil
from ..._numerics.tensors import kernels, trains
from ..._numerics.tensors.kernels import Cascade, EdgeCell, Smoothing, Taps
from ..._numerics.tensors.trains import TrainOperator

# What acts along one axis, and a weight times one such for each axis.
AxisAction = tuple[Smoothing, Cascade]
WeightedActions = tuple[complex, tuple[AxisAction, ...]]

# On finer axes, compressing an operator would round away what it does to a smooth function.
_COARSE_QUBITS = 12
_NOTHING: AxisAction = Smoothing(), ()


@lru_cache(maxsize=1024)
def taps_of(stencil: Stencil) -> tuple[float, Taps]:
    """Return a stencil as a number times weights that are exact."""
    scale = min(map(abs, stencil.weights.values()))
    before, own, after = (round(stencil.weights.get(offset, 0) / scale) for offset in (-1, 0, 1))
    if stencil.corners is None:
        return scale, Taps((before, own, after), None)
    lower, upper = (c / (stencil.ghost_weight(side) or 1) for side, c in enumerate(stencil.corners))
    return scale, Taps((before, own, after), (lower, upper))


def derivative_of(cascade: Cascade) -> tuple[int, float]:
    """Return the order and the factor of the derivative that a cascade takes in inner cells."""
    order, factor = 0, 1.0
    for element in itertools.takewhile(lambda element: not is_edge(element), cascade):
        if isinstance(element, Taps):
            before, own, after = element.weights
            moments = (before + own + after, after - before, (after + before) / 2)
            lowest = next(k for k, moment in enumerate(moments) if moment)
            order, factor = order + lowest, factor * moments[lowest]
    return order, factor


def is_edge(element: Taps | EdgeCell) -> bool:
    """Whether an element keeps one edge cell alone."""
    return isinstance(element, EdgeCell) and element.is_kept


def is_coarse(qubits: tuple[int, ...]) -> bool:
    """Whether operators on these axes may be compressed."""
    return max(qubits) <= _COARSE_QUBITS


@lru_cache(maxsize=256)
def operators_of(
    monomials: tuple[WeightedActions, ...], qubits: tuple[int, ...]
) -> tuple[complex | None, list[TrainOperator]]:
    """Return the number that a sum multiplies by if it does no more, and operators that add to it.

    Monomials that differ along one axis only become one operator, so that what cancels there does.
    """
    groups: dict[tuple[int, tuple[AxisAction, ...]], list[tuple[complex, Smoothing, Cascade]]]
    groups = defaultdict(list)
    for weight, factors in monomials:
        ranks = [(bool(cascade), bool(smoothing.lengths)) for smoothing, cascade in factors]
        axis = ranks.index(max(ranks))
        others = (*factors[:axis], _NOTHING, *factors[axis + 1 :])
        groups[axis, others].append((weight, *factors[axis]))
    operators, numbers = [], []
    for (axis, others), terms in groups.items():
        along = [
            kernels.kernel(terms if i == axis else [(1.0, *factor)], qubits[i])
            for i, factor in enumerate(others)
        ]
        operators.append(
            [c for k, n in zip(along, qubits, strict=True) for c in kernels.operator_of(k, n)]
        )
        is_alone = all(factor == _NOTHING for factor in others)
        numbers.append(kernels.multiple_of_identity(along[axis]) if is_alone else None)
    if None not in numbers:
        number = sum(n for n in numbers if n is not None)
        return number, [trains.scaled(trains.identity(sum(qubits)), number)] if number else []
    if operators[1:] and is_coarse(qubits):
        return None, [trains.compressed(trains.added(operators))]
    return None, operators


def reads_wall_flux(cascade: Cascade) -> bool:
    """Whether a cascade begins by differencing values on faces, of which the last is a wall."""
    return cascade[-1:] == (Taps((1, -1, 0), (0, 0)),)


def cells_read(cascade: Cascade) -> Cascade:
    """Return the cells at a wall that a cascade reads, if it reads no others."""
    for behind, element in enumerate(reversed(cascade)):
        if isinstance(element, EdgeCell) and element.is_kept:
            # A stencil that wraps round has no walls, so each reads one cell further in.
            return (element._replace(depth=element.depth + behind),)
    return ()


def has_edge(cascade: Cascade) -> bool:
    """Whether a cascade keeps nothing but cells at a wall."""
    return any(map(is_edge, cascade))
