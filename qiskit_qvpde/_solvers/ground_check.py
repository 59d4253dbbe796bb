"""Whether a variational ground state is mixed with a close level, checked on a small grid.

A search cannot see that for itself. An iteration removes only gap/shift of another level,
and once that is below the noise, or below what the ansatz misses, the state looks settled. So the
same search goes on from it classically, and the distance that it travels is a lower limit of the
error. The result itself is never changed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import numpy as np

from .._compiler.identity import previous
from .._compiler.newton_step import SteadyPlan
from .._diagnostics.check import Check, StepReport
from .._diagnostics.estimate.field_error import FieldError
from .._diagnostics.estimate.steady_error_check import SteadyErrorCheck
from .._diagnostics.stability import resampled
from .._diagnostics.steady_checks import report_mixture
from .._engines.choice import Engines
from .._engines.preparation import classical_workspace
from .._errors import EvolutionError, silenced
from .._numerics.meshes.lattices import GridArray, GridFunction
from .._problem.grid import Grid, capped, layout_of
from .._problem.problem import statement_of
from .._problem.steady import Relaxation
from .._results.log import RunLog
from .._settings import Settings
from .loop import run
from .newton import Newton

# The qubits of the largest grid that is solved, on one, two and more axes.
_CHECKED_QUBITS = (14, 14, 12)
# An error that is this many times its estimate has a cause that the estimate does not see.
_UNEXPLAINED = 2


class GroundStateCheck(Check):
    """Counts another level that is left in a ground state, and warns of much of one."""

    def __init__(self, engines: Engines, log: RunLog, errors: SteadyErrorCheck) -> None:
        self._engines, self._log, self._errors, self._is_sampled = engines, log, errors, False

    def step(self, report: StepReport) -> None:
        """Note whether the search has met sampling noise."""
        self._is_sampled = bool(report.convergence and report.convergence.scatter)

    start = step

    def finish(self) -> None:
        """Continue the search classically, unless its fits were as good as classical ones."""
        workspace, is_sampled = self._engines.workspace, self._is_sampled
        if self._log.eigenvalue is None or self._engines.is_exact:
            return
        plan, field_errors = cast(SteadyPlan, workspace.plan), self._errors.field_errors
        states = {u: workspace.states[previous(u)] for u in plan.fields}
        found = checked(cast(Relaxation, workspace.problem), states, may_coarsen=is_sampled)
        estimate = max(field_errors[u].row()[0] for u in plan.dispersion.normed)
        if found is None or found.distance <= _UNEXPLAINED * estimate:
            return
        shares = found.distance * (not is_sampled), found.distance * is_sampled
        self._errors.field_errors = field_errors | {
            u: FieldError.of(*shares, 0, 0) for u in plan.dispersion.normed
        }
        if found.distance > _UNEXPLAINED * workspace.settings.fit_tolerance:
            eigenvalues, is_raw = (
                (self._log.eigenvalue[0], found.eigenvalue),
                workspace.settings.has_raw_noise,
            )
            report_mixture(found.distance, eigenvalues, is_sampled, is_raw)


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
    workspace = classical_workspace(_on(problem, grid), Settings(is_classical=True))
    policy = Newton(Engines(workspace), log := RunLog(workspace), Check())
    policy.guess = {u: resampled(problem, s, layout_of(grid).shape) for u, s in states.items()}
    try:
        with silenced():
            run(policy)
    except EvolutionError:
        return None
    (found,), normed = log.levels(), cast(SteadyPlan, workspace.plan).dispersion.normed
    start, end = (np.ravel([fields[u] for u in normed]) for fields in (policy.guess, found))
    # The phase is free.
    overlap = abs(np.vdot(start, end)) / np.linalg.norm(start) / np.linalg.norm(end)
    fields: dict[str, GridFunction] = {u: GridArray(found[u]) for u in states}
    return Settled(fields, cast(list[float], log.eigenvalue)[0], math.sqrt(max(2 - 2 * overlap, 0)))
