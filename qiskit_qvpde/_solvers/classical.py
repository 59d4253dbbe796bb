"""The same discretization, solved classically."""

from __future__ import annotations

import math
from typing import overload

import numpy as np

from .._compiler.identity import current, previous
from .._compiler.schemes import Tableau, tableau_of
from .._compiler.steady import compile_steady
from .._compiler.step import compile_step
from .._costs.direct import DirectSolver
from .._diagnostics import steady as verdicts
from .._diagnostics.blow_up import Growth
from .._diagnostics.hindsight import judge
from .._diagnostics.inflow import check_open_ends
from .._diagnostics.walls import check_constraints
from .._diagnostics.well_posedness import check_well_posed
from .._errors import EvolutionError, FitWarning, InputError, warn, whole_number
from .._memory import require_memory
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, require_grid_memory, require_problem
from .._problem.steady import Relaxation, SteadyProblem, relaxation_of
from .._representations.known import Samples
from .._results.solution import Solution
from .._results.steady import SteadySolution
from .fitters import Solving
from .moves import Moves
from .search import Search


class ClassicalResult(Solution):
    """What `solve_classically` returns: the times, values and plots of a `PDEResult`."""

    def __init__(
        self, problem: PDEProblem, times: np.ndarray, levels: list[dict[str, np.ndarray]]
    ) -> None:
        self.problem, self.times, self._levels = problem, times[: len(levels)], levels

    def _values(self, name: str, level: int) -> np.ndarray:
        return self._levels[level][name]

    def __repr__(self) -> str:
        return f"<ClassicalResult: {', '.join(self.problem.fields)} at {len(self.times)} times>"


@overload
def solve_classically(problem: SteadyProblem) -> SteadySolution: ...
@overload
def solve_classically(
    problem: PDEProblem, *, num_timesteps: int, scheme: str | Tableau = ...
) -> ClassicalResult: ...
def solve_classically(
    problem: PDEProblem | SteadyProblem,
    *,
    num_timesteps: int | None = None,
    scheme: str | Tableau = "backward_euler",
) -> ClassicalResult | SteadySolution:
    """Solve a problem on the same grid and scheme, with no ansatz, by SciPy's sparse solvers.

    Args:
        problem: What to solve.
        num_timesteps: The number of equal steps. A steady problem takes none, and no scheme.
        scheme: As for `VariationalTimeStepper`.

    Raises:
        BlowUpError: If the solution blows up. Its `result` holds the steps so far.
        EvolutionError: If a steady problem has no solution, or the search does not converge.
    """
    if isinstance(problem, SteadyProblem):
        if num_timesteps is not None or scheme != "backward_euler":
            raise InputError("A steady problem has no time. Leave num_timesteps and scheme out.")
        return _solve_steady(relaxation_of(problem))
    require_problem(problem)
    steps, tableau = whole_number("num_timesteps", num_timesteps, 1), tableau_of(scheme)
    require_grid_memory(problem)
    start, stop = problem.t_span
    samples = Samples(problem.grid, start, (stop - start) / steps)
    require_memory(
        16.0 * (steps + 1) * len(problem.fields) * math.prod(samples.shape),
        f"A classical solution of {steps:,} steps on {math.prod(samples.shape):,} points",
        "Take fewer steps or qubits; a variational result keeps only parameters.",
    )
    plan, solver = compile_step(problem, tableau, (stop - start) / steps), DirectSolver(samples)
    check_constraints(problem)
    check_open_ends(problem)
    is_ill_posed = check_well_posed(problem, problem.grid.shape)
    fields = {
        name: layout_of(problem.grid).mirrored(values) for name, values in problem.initial.items()
    }
    times, levels, growth = np.linspace(start, stop, steps + 1), [], Growth(has_warned=is_ill_posed)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            for level, time in enumerate(times):
                samples.start = time
                arrays = {previous(name): values for name, values in fields.items()}
                solver.run(plan.observe, arrays)
                levels.append(fields | {name: arrays[current(name)] for name in plan.named})
                if level < steps:
                    solver.run(plan.advance, arrays)
                    new = {name: arrays[current(name)] for name in fields}
                    growth.check(fields, new, times[level + 1])
                    fields = new
    except EvolutionError as error:
        error.result = ClassicalResult(problem, times, levels)
        if not is_ill_posed:
            judge(problem, tableau, steps, levels)
        raise
    for name in sorted(solver.unsolvable):
        warn(
            f"The constraint on {name} has no solution, since its source has a nonzero mean. That "
            "mean was dropped; subtract it in the equation.",
            FitWarning,
        )
    if not is_ill_posed:
        judge(problem, tableau, steps, levels)
    return ClassicalResult(problem, times, levels)


def _solve_steady(problem: Relaxation) -> SteadySolution:
    require_grid_memory(problem)
    plan, fitter = compile_steady(problem), Solving(problem)
    verdicts.check_conditions(problem, plan)
    search = Search(Moves(problem, plan, fitter))
    with np.errstate(over="ignore", invalid="ignore"):
        search.start()
        search.finish()
        progress = search.progress
        if problem.eigenvalue:
            fitter.numbers[problem.eigenvalue] = progress.eigenvalue
        fitter.run((*plan.observe, *plan.closing))
    names = [*map(previous, plan.fields), *map(current, plan.named)]
    level = {name.family: fitter.arrays[name] for name in names}
    inner = ClassicalResult(problem, np.zeros(1), [level])
    result = SteadySolution(inner, progress.eigenvalue if problem.eigenvalue else None)
    try:
        if progress.stage == "failed":
            raise verdicts.failure(
                problem, progress.failure, progress.count, progress.best, progress.cause
            )
        verdicts.check_lowest(problem, progress.doubt)
        verdicts.check_balance(problem, plan, fitter.numbers, {})
        verdicts.check_shape(problem, plan, level.__getitem__)
    except EvolutionError as error:
        error.result = result
        raise
    return result
