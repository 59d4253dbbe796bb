"""The same discretization, solved classically."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, overload

import numpy as np

from .._compiler.schemes import Tableau
from .._diagnostics.check import Checks
from .._diagnostics.steady_checks import SolvabilityCheck
from .._engines.choice import Engines
from .._engines.preparation import classical_workspace
from .._errors import InputError
from .._memory import require_memory
from .._problem.problem import PDEProblem, require_problem
from .._problem.steady import Relaxation, SteadyProblem, relaxation_of
from .._results.log import RunLog
from .._results.solution import ClassicalResult
from .._results.steady_solution import SteadySolution
from .._settings import DEFAULT_SCHEME, Settings
from .check_lists import classical_checks
from .loop import keeping_result, run
from .newton import Newton
from .rehearsal import rehearsed
from .time_steps import TimeSteps


@overload
def solve_classically(
    problem: SteadyProblem, *, tolerance: float | None = ...
) -> SteadySolution: ...
@overload
def solve_classically(
    problem: PDEProblem,
    *,
    num_timesteps: int | None = ...,
    times: Sequence[float] | None = ...,
    tolerance: float | None = ...,
    scheme: str | Tableau = ...,
) -> ClassicalResult: ...
def solve_classically(
    problem: PDEProblem | SteadyProblem,
    *,
    num_timesteps: int | None = None,
    times: Sequence[float] | None = None,
    tolerance: float | None = None,
    scheme: str | Tableau = DEFAULT_SCHEME,
) -> ClassicalResult | SteadySolution:
    """Solve a problem on the same grid and scheme, with no ansatz, by SciPy's sparse solvers.

    Args:
        problem: What to solve.
        num_timesteps: The number of equal steps. A steady problem takes none, and no scheme.
        times: Unequal steps, as the times that they reach, in place of `num_timesteps`.
        tolerance: The relative error to reach at the last time, by choosing the steps. A warning
            says if the grid cannot meet it, which is all that it does for a steady problem.
        scheme: As for `VariationalTimeStepper`.

    Raises:
        BlowUpError: If the solution blows up. Its `result` holds the steps so far.
        EvolutionError: If a steady problem has no solution, or the search does not converge.
    """
    if isinstance(problem, SteadyProblem):
        if num_timesteps is not None or times is not None or scheme not in (None, "backward_euler"):
            raise InputError(
                "A steady problem has no time. Leave num_timesteps and scheme out, and times too."
            )
        rehearsed(relaxation_of(problem), Settings(tolerance=tolerance, is_classical=True))
        return _steady_state(relaxation_of(problem))
    require_problem(problem)
    options: dict[str, Any] = {"num_timesteps": num_timesteps, "times": times, "scheme": scheme}
    settings = Settings(**options, tolerance=tolerance, is_classical=True, progress=False)
    workspace = classical_workspace(problem, rehearsed(problem, settings))
    steps, points = len(workspace.schedule), math.prod(workspace.samples.shape)
    require_memory(
        16.0 * (steps + 1) * len(problem.fields) * points,
        f"A classical solution of {steps:,} steps on {points:,} points",
        "Take fewer steps or qubits; a variational result keeps only parameters.",
    )
    engines, log, scheme = Engines(workspace), RunLog(workspace), workspace.settings.scheme
    policy = TimeSteps(engines, log, classical_checks(workspace, log))
    with keeping_result(partial(_levels, problem, log, scheme)):
        run(policy)
    return _levels(problem, log, scheme)


def _steady_state(problem: Relaxation) -> SteadySolution:
    workspace = classical_workspace(problem, Settings(is_classical=True))
    log = RunLog(workspace)
    policy = Newton(Engines(workspace), log, Checks(SolvabilityCheck(workspace)))

    def result() -> SteadySolution:
        return SteadySolution(_levels(problem, log), log.eigenvalue[0] if log.eigenvalue else None)

    with keeping_result(result):
        run(policy)
    return result()


def _levels(problem: PDEProblem, log: RunLog, scheme: Tableau | None = None) -> ClassicalResult:
    return ClassicalResult(problem, np.array(log.times), log.levels(), scheme)
