"""Whether a variational ground state is mixed with a close level, checked on a small grid.

A search cannot see that for itself. An iteration removes only the share gap/shift of another level,
and once that is below the noise, or below what the ansatz misses, the state looks settled. So the
same search goes on from it classically, and the distance that it travels is a lower limit of the
error. The result itself is never changed.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._compiler.identity import previous
from .._compiler.steady import compile_steady
from .._diagnostics.stability import resampled
from .._problem.grid import Grid, capped, layout_of
from .._problem.problem import statement_of
from .._problem.steady import Relaxation
from .._results.sampling import GridArray, GridFunction
from .fitters import Solving
from .moves import Moves
from .search import Search

# The qubits of the largest grid that is solved, on one, two and more axes.
_CHECKED_QUBITS = (14, 14, 12)


class Settled(NamedTuple):
    """Where a classical search ends, from a state.

    Attributes:
        fields: Those that have the norm.
        distance: How far they moved, relative to it.
    """

    fields: dict[str, GridFunction]
    eigenvalue: float
    distance: float


def checked(
    problem: Relaxation, states: Mapping[str, GridFunction], may_coarsen: bool
) -> Settled | None:
    """Continue from some states, unless the grid is too large or the search fails.

    On a coarser grid, the distance is reduced by that grid's own error, as one coarser still shows
    it. Both may miss a narrow well, so this suits only states that cannot hold one either.
    """
    axes = len(problem.grid.axes)
    grid = capped(problem.grid, _CHECKED_QUBITS[min(axes, len(_CHECKED_QUBITS)) - 1])
    if grid.shape == problem.grid.shape:
        return _settled(problem, grid, states)
    if not may_coarsen or (fine := _settled(problem, grid, states)) is None:
        return None
    coarser = capped(grid, grid.num_qubits - axes)
    if (coarse := _settled(_on(problem, grid), coarser, fine.fields)) is None:
        return None
    return fine._replace(distance=fine.distance - coarse.distance)


def _on(problem: Relaxation, grid: Grid) -> Relaxation:
    if grid.shape == problem.grid.shape:
        return problem
    options = statement_of(problem).constants, problem.eigenvalue, problem.norm, problem.advection
    return Relaxation(problem.equations, grid, None, *options)


def _settled(problem: Relaxation, grid: Grid, states: Mapping[str, GridFunction]) -> Settled | None:
    small = _on(problem, grid)
    plan, fitter = compile_steady(small), Solving(small)
    for u, state in states.items():
        fitter.arrays[previous(u)] = resampled(problem, state, layout_of(grid).shape)

    def unit() -> np.ndarray:
        values = np.ravel([fitter.arrays[previous(u)] for u in plan.dispersion.normed])
        return values / np.linalg.norm(values)

    start, search = unit(), Search(Moves(small, plan, fitter))
    search.start(with_seeds=False)
    search.finish()
    if search.progress.stage != "done":
        return None
    # The phase is free.
    distance = float(np.sqrt(max(2 - 2 * abs(np.vdot(start, unit())), 0)))
    fields: dict[str, GridFunction] = {u: GridArray(fitter.arrays[previous(u)]) for u in states}
    return Settled(fields, search.progress.eigenvalue, distance)
