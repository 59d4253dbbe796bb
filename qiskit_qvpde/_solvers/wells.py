"""Where a ground state's potential is low, found from its formula alone.

Every state below an eigenvalue lives where the potential is below it too, in the classically
allowed region. A start that fills it in proportion to its depth overlaps a state in a narrow well
as strongly as a wide one, where a smooth start all but misses it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import sympy

from .._compiler.dispersion import Dispersion
from .._numerics.meshes.lattices import lattice
from .._numerics.tensors.search import telling_points
from .._problem.formulas import coordinate
from .._problem.grid import Grid, capped
from .._states.known_function import KnownFunction

# A grid of this many qubits is scanned at every point.
_SCANNED_QUBITS = 20


def allowed_depth(dispersion: Dispersion, field: str, eigenvalue: float) -> sympy.Expr:
    """Return how far the potential lies below an eigenvalue, plus a little to keep it from 0."""
    potential, weight = dispersion.potentials[field]
    kinetic = dispersion.rate(field) * dispersion.mean_weight(field)
    return 1 + sympy.Max(0, (eigenvalue * weight - potential) / kinetic, evaluate=False)


def lower_bound(dispersion: Dispersion, grid: Grid) -> float:
    """Return `dispersion.bound()`, lowered by the depth of any well between its probes."""
    missed = 0.0
    for potential, weight in map(dispersion.potentials.__getitem__, dispersion.normed):
        if weight != 0:
            level = dispersion.direction * potential / weight
            missed = max(missed, dispersion.least(level) - _minimum(level, grid))
    return dispersion.bound() - missed


def _minimum(formula: sympy.Expr, grid: Grid) -> float:
    """Scan a formula, on a large grid also wherever its text places a feature."""

    def at(part: sympy.Expr, indices: Sequence[np.ndarray]) -> np.ndarray:
        values = KnownFunction(part, grid).at(indices, {}).real
        return np.where(np.isfinite(values), values, np.inf)

    lines = list(map(lattice, grid.shape, capped(grid, _SCANNED_QUBITS).shape))
    least = at(formula, np.ix_(*lines)).min()
    if grid.num_qubits <= _SCANNED_QUBITS:
        return float(least)
    for k, (x, axis) in enumerate(grid.axes.items()):
        marks = np.unique(np.r_[0, KnownFunction(formula, grid).marks(x, {}), axis.size - 1])
        marks = np.r_[marks, (marks[1:] + marks[:-1]) // 2]
        lines[k] = np.r_[marks, lines[k][:: max(len(lines[k]) // 16, 1)]]
    # A well that is narrow along several axes lies at an extreme of some function's argument.
    axes = set(map(coordinate, grid.axes))
    parts = {part for outer in formula.atoms(sympy.Function, sympy.Pow) for part in outer.args}

    def height(sign: int, part: sympy.Expr, points: np.ndarray) -> np.ndarray:
        return sign * at(part, list(np.moveaxis(points, -1, 0)))

    heights = [
        partial(height, sign, part)
        for part in (formula, *parts)
        if part.free_symbols & axes
        for sign in (1, -1)
    ]
    points = telling_points([axis.num_qubits for axis in grid.axes.values()], heights)
    return float(min(least, at(formula, np.ix_(*lines)).min(), at(formula, list(points.T)).min()))
