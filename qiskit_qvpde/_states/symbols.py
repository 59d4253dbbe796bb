"""What an operator multiplies each mode by: exactly where it can, or with averaged coefficients."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._compiler.identity import StateId
from .._compiler.nodes import Data, Differenced, Node, Product, Sum, Tangent
from .._compiler.plan import Fit
from .._numerics.meshes.mesh import Values
from .._numerics.series.modes import PARITIES, Modes
from .mesh_evaluator import MeshEvaluator
from .samples import Samples


def symbol(
    vectors: MeshEvaluator, node: Node, name: StateId, wavenumbers: list[np.ndarray]
) -> Values:
    """Return what a tree multiplies each plane wave of one tangent by, away from the walls.

    Each coefficient counts by its mean.
    """
    if isinstance(node, Tangent):
        return float(node.name == name)
    if isinstance(node, Sum):
        return sum(weight * symbol(vectors, term, name, wavenumbers) for weight, term in node.terms)
    if isinstance(node, Differenced):
        own = node.stencil.symbol(wavenumbers[node.stencil.axis])
        return own * symbol(vectors, node.operand, name, wavenumbers)
    if isinstance(node, Product):
        mean = vectors.mesh.mean(vectors.multiplier(node))
        return mean * symbol(vectors, node.carrier, name, wavenumbers)
    return 0.0


def mean_symbol(
    geometry: MeshEvaluator, tangent: Node, name: StateId, basis: Sequence[Modes]
) -> np.ndarray:
    """Return what an operator with its coefficients averaged multiplies each mode by."""
    # A standing wave runs both ways, and an odd derivative turns it into another basis.
    ways = [[m.wavenumbers, -m.wavenumbers][: 1 + m.is_real] for m in basis]
    symbols = [symbol(geometry, tangent, name, list(np.ix_(*k))) for k in itertools.product(*ways)]
    return np.broadcast_to(sum(symbols) / len(symbols), [modes.count for modes in basis])


def regularized(values: np.ndarray, fit: Fit) -> np.ndarray:
    """Return a symbol that is safe to divide by."""
    sizes = np.abs(values)
    if fit.kind != "constraint":
        return np.where(sizes < 0.5, 1, values)
    # A mode that the operator annihilates counts as the slowest of the others.
    is_null = sizes <= 1e-30 * sizes.max()
    return np.where(is_null, sizes[~is_null].min(initial=sizes.max() or 1), values)


def diagonal_part(node: Node, basis: tuple[Modes, ...], samples: Samples) -> tuple[Node, Values]:
    """Peel off the outer stencils and numbers that multiply each mode, and return their symbol."""
    if isinstance(node, Product):
        numbers = [f for f in node.factors if isinstance(f, Data) and f.is_uniform]
        if len(varying := [f for f in node.factors if f not in numbers]) == 1:
            inner, factor = diagonal_part(varying[0], basis, samples)
            return inner, math.prod(map(samples, numbers)) * factor
    if isinstance(node, Differenced):
        stencil, modes = node.stencil, basis[node.stencil.axis]
        if parities := PARITIES.get(modes.kind):
            keeps_modes = stencil.kind == "second" and stencil == stencil.between_walls(*parities)
        else:
            keeps_modes = stencil.corners is None
        if keeps_modes:
            inner, factor = diagonal_part(node.operand, basis, samples)
            own = stencil.symbol(modes.wavenumbers).reshape((-1,) + (1,) * (-1 - stencil.axis))
            return inner, own * factor
    return node, np.ones(())
