"""The solver of steady problems that users drive."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, TypeVar, cast

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._devices.circuits import Transpiler
from .._devices.mitigation.damping import DampingMitigation
from .._engines.cost import Cost
from .._errors import InputError
from .._problem.steady import SteadyProblem, relaxation_of
from .._results.result import Iteration, SteadyResult
from .._settings import MAX_ITERATIONS, Settings
from .forecast import Estimate
from .variational import estimate_run, first_costs, run_variational

_OF_TIME = ("num_timesteps", "times", "scheme", "joint_weight")
_Constructor = TypeVar("_Constructor", bound=Callable[..., None])


def _explaining_keywords(constructor: _Constructor) -> _Constructor:
    """Answer an unknown keyword with an `InputError` that lists the known ones."""
    known = [name for name in inspect.signature(constructor).parameters if name != "self"]

    @functools.wraps(constructor)
    def checked(*arguments: Any, **options: Any) -> None:
        for name in sorted(options.keys() - known):
            why = "a steady problem has no time" if name in _OF_TIME else "no solver does"
            raise InputError(
                f"VariationalSolver takes no {name}=: {why}. Its options are {', '.join(known)}."
            )
        constructor(*arguments, **options)

    return cast(_Constructor, checked)


class VariationalSolver:
    """Solves a `SteadyProblem`, training an ansatz at each iteration of Newton's method.

    Overlaps are exact unless `shots`, `estimator`, `sampler` or `backend` is given.

    Args:
        ansatz: A parameterized circuit, or a dict of them by field or intermediate. `None` chooses
            a `SpectralAnsatz`. An intermediate without one takes after its field.
        max_iterations: The most iterations, each of which trains every field anew.
        tolerance: The relative error to reach, by growing a default ansatz.
        optimizer: `GaussNewton()` by default; any qiskit-algorithms optimizer or SciPy-style
            minimizer; `Nevergrad(...)` or a nevergrad optimizer's name; `ImplicitFiltering()`.
        estimator: Any `BaseEstimatorV2`.
        sampler: Any `BaseSamplerV2`.
        backend: Any `BackendV2`, such as Aer's, IonQ's or IBM's.
        transpiler: A pass manager, or a function from circuit to circuit, in place of the default.
        shots: Shots a circuit. By default a primitive's own, and 10,000 on a backend.
        total_shots: The whole run's shots, calibrations included, in place of `shots`. They are
            shared out by variance, and never exceeded.
        mitigation: `DampingMitigation()`, or `None`.
        seed: Makes a run reproducible, simulated shots included.
        construction: The circuits that measure a fit. `"folded"` serves the Fourier and spectral
            ansätze, and `"readout"` any; their shots grow only with the angles. `"paper"` keeps
            Adders and the paper's Diagonals, as `"folded"` does for other ansätze. `None` takes
            `"folded"` for series and `"readout"` for the rest, unless only an Estimator is given.
            `"pointwise"` serves series from counts, with circuits one qubit wider than the grid.
            It takes the fewest shots, so `total_shots` chooses it where it can.
        allocate_shots: Whether the readout construction shares the same total of shots among its
            circuits by their variance, in place of giving each `shots`.
        fit_tolerance: The estimated relative error past which a run warns.
        function_tolerance: How closely a polynomial must follow an analytic function of a field,
            relative to the function's largest value over the state's range.
        shot_budget: The most shots that a run may spend, with those that a primitive adds.
        record: A folder in which to keep every circuit that runs, with its label and its counts.
        journal: The file that records the jobs of IonQ, IBM or any backend that can fetch them
            again. By default it lies beside the checkpoint, or else in the folder `qvpde-jobs`.
        timeout: The most seconds to wait for one batch of such jobs.
        job_limits: What one job may hold, for a backend that does not declare it: a dict with the
            most `"shots"` a circuit, the most `"circuits"`, or both.
        executor: Spreads each batch of circuits over its workers.
        progress: Whether to show a progress bar; by default, in a terminal or a notebook.

    Raises:
        InputError: For a mistake in any of these.

    Example:
        >>> from qiskit_qvpde import Axis, Grid, SteadyProblem, VariationalSolver
        >>> grid = Grid(x=Axis(-8, 8, 8))
        >>> well = SteadyProblem("E*psi = -psi_xx/2 + x**2*psi/2", grid, eigenvalue="E")
        >>> round(VariationalSolver().solve(well).eigenvalue, 3)
        0.5
    """

    @_explaining_keywords
    def __init__(
        self,
        ansatz: QuantumCircuit | Mapping[str, QuantumCircuit] | None = None,
        *,
        max_iterations: int = MAX_ITERATIONS,
        tolerance: float | None = None,
        optimizer: object = None,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        backend: BackendV2 | str | None = None,
        transpiler: Transpiler | None = None,
        shots: int | None = None,
        total_shots: int | None = None,
        mitigation: DampingMitigation | None = None,
        seed: int | None = None,
        construction: str | None = None,
        allocate_shots: bool = False,
        fit_tolerance: float = 0.02,
        function_tolerance: float = 1e-8,
        shot_budget: int | None = None,
        record: str | os.PathLike[str] | None = None,
        journal: str | os.PathLike[str] | None = None,
        timeout: float | None = 86_400,
        job_limits: Mapping[str, int] | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        self._settings = Settings.of(locals())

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
        return run_variational(relaxation_of(problem), self._settings, callback, checkpoint)

    def costs(self, problem: SteadyProblem) -> dict[str, Cost]:
        """Return the first iteration's cost functions, by the name of the state that each trains.

        The states that a cost reads are trained exactly first, so this spends no shots.
        """
        return first_costs(relaxation_of(problem), self._settings)

    def estimate(self, problem: SteadyProblem, *, price: bool = False) -> Estimate:
        """Return the circuits, shots, gates and jobs of a solve, without running it.

        The upper bounds are those of `max_iterations`, which few solves reach.

        Args:
            problem: What would be solved.
            price: Whether to ask IonQ's service for its price too.
        """
        return estimate_run(relaxation_of(problem), self._settings, price)

    def __repr__(self) -> str:
        return f"<VariationalSolver: at most {self._settings.max_iterations} iterations>"
