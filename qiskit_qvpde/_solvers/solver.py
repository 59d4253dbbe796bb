"""The solver of steady problems that users drive."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, cast

from qiskit.circuit import QuantumCircuit

from .._compiler.identity import current, previous
from .._compiler.nodes import ZERO, State, combine
from .._compiler.plan import Task
from .._compiler.steady import SteadyPlan, copy_of
from .._devices.device import Loads
from .._engines.cost import Cost
from .._errors import InputError, whole_number
from .._problem.steady import SteadyProblem, relaxation_of
from .._results.result import Iteration, SteadyResult
from .moves import distance, mixing
from .relaxing import Relaxing
from .resources import Estimate, Forecast
from .search import AVERAGED, MAX_ITERATIONS, most_iterations
from .stepper import VariationalTimeStepper
from .trainer import Trainer

_OF_TIME = ("num_timesteps", "scheme", "joint_weight")


class VariationalSolver:
    """Solves a `SteadyProblem`, training an ansatz at each iteration of Newton's method.

    Args:
        ansatz: As for `VariationalTimeStepper`.
        max_iterations: The most iterations, each of which trains every field anew.
        **options: Any of the stepper's, such as `shots`, `backend` or `seed`, but for
            `num_timesteps`, `scheme` and `joint_weight`.

    Raises:
        InputError: For a mistake in any of these.

    Example:
        >>> from qiskit_qvpde import Axis, Grid, SteadyProblem, VariationalSolver
        >>> grid = Grid(x=Axis(-8, 8, 8))
        >>> well = SteadyProblem("E*psi = -psi_xx/2 + x**2*psi/2", grid, eigenvalue="E")
        >>> round(VariationalSolver().solve(well).eigenvalue, 3)
        0.5
    """

    def __init__(
        self,
        ansatz: QuantumCircuit | Mapping[str, QuantumCircuit] | None = None,
        *,
        max_iterations: int = MAX_ITERATIONS,
        **options: Any,
    ) -> None:
        known = set(inspect.signature(VariationalTimeStepper).parameters) - {"ansatz", *_OF_TIME}
        for name in sorted(options.keys() - known):
            why = "a steady problem has no time" if name in _OF_TIME else "no solver does"
            raise InputError(
                f"VariationalSolver takes no {name}=: {why}. Its options are max_iterations, "
                f"{', '.join(sorted(known))}."
            )
        self._driver = _Driver(ansatz, num_timesteps=1, **options)
        self._driver.max_iterations = whole_number("max_iterations", max_iterations, 1)

    def solve(
        self,
        problem: SteadyProblem,
        *,
        callback: Callable[[Iteration], Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> SteadyResult:
        """Solve a problem.

        Args:
            problem: What to solve.
            callback: Called with an `Iteration` after each new one.
            checkpoint: A file that records every iteration. If it exists, the solve resumes.

        Raises:
            InputError: If the ansatz does not suit the problem, a circuit is too wide, the budget
                is too small, or the checkpoint is another run's. Nothing has run.
            EvolutionError: If there is no solution, the solve does not converge, a backend fails or
                the budget runs out. The message says which, and `result` holds the best state.
        """
        inner = relaxation_of(problem)
        result = self._driver.evolve(inner, callback=cast(Any, callback), checkpoint=checkpoint)
        return cast(SteadyResult, result)

    def costs(self, problem: SteadyProblem) -> dict[str, Cost]:
        """Return the first iteration's cost functions, by the name of the state that each trains.

        The states that a cost reads are trained exactly first, so this spends no shots.
        """
        return self._driver.costs(relaxation_of(problem))

    def estimate(self, problem: SteadyProblem, *, price: bool = False) -> Estimate:
        """Return the circuits, shots, gates and jobs of a solve, without running it.

        The upper bounds are those of `max_iterations`, which few solves reach.

        Args:
            problem: What would be solved.
            price: Whether to ask IonQ's service for its price too.
        """
        return self._driver.estimate(relaxation_of(problem), price=price)

    def __repr__(self) -> str:
        return f"<VariationalSolver: at most {self._driver.max_iterations} iterations>"


class _Driver(VariationalTimeStepper):
    """The stepper's devices, journals and checkpoints, round a search in place of time steps."""

    max_iterations = MAX_ITERATIONS

    def _run(self, trainer: Trainer, entropy: int) -> Any:
        return Relaxing(trainer, entropy, self.max_iterations)

    def _stand(self, trainer: Trainer) -> list[Task]:
        Relaxing(trainer, 0, 1).start(with_seeds=False)
        return list(trainer.plan.advance)

    def _forecast(self, trainer: Trainer) -> Forecast:
        return _SteadyForecast(trainer, self.max_iterations)


class _SteadyForecast(Forecast):
    """Counts one iteration, and repeats it as often as a search can."""

    def __init__(self, trainer: Trainer, limit: int) -> None:
        self._limit = limit
        super().__init__(trainer)

    def _schedule(self) -> list[tuple[range, Loads, Loads]]:
        trainer = self._trainer
        plan = cast(SteadyPlan, trainer.plan)
        trainer.stand_at(0)
        steps: list[Task] = [distance(current(u), previous(u)) for u in plan.fields]
        sums: list[Task] = []
        for u in plan.fields if not plan.is_linear or plan.is_degenerate else ():
            parts = [current(u), previous(u), *(border.responses[u] for border in plan.borders)]
            total = combine([*((0.3, State(name)) for name in parts), (1, plan.seeds.get(u, ZERO))])
            sums += [mixing(copy_of(u, "sum"), total)] * 2 + [distance(current(u), previous(u))]
        first, later, ends = ((Loads(), Loads()) for _ in range(3))
        for least_calls, most_calls in (first, later):
            trainer.forget_readings()
            self._count([*plan.advance, *steps, *plan.observe], least_calls, most_calls)
            self._count(sums, [], most_calls)
        trainer.forget_readings()
        self._count(plan.closing, *ends)
        self._count(plan.observe, *ends)
        most = most_iterations(plan, self._limit)
        least = min(1 + AVERAGED[1] * bool(plan.seeds and trainer.settings.shots), most)
        return [
            (range(1), *ends),
            (range(1, 2), *first),
            (range(2, least + 1), *later),
            (range(least + 1, most + 1), [], later[1]),
        ]
