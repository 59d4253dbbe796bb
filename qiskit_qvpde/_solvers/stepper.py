"""The time stepper that users drive."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._compiler.schemes import Tableau
from .._devices.circuits import Transpiler
from .._devices.mitigation.damping import DampingMitigation
from .._engines.cost import Cost
from .._problem.problem import PDEProblem
from .._results.result import PDEResult, Step
from .._settings import DEFAULT_SCHEME, Settings
from .forecast import Estimate
from .variational import estimate_run, first_costs, run_variational


class VariationalTimeStepper:
    """Steps a `PDEProblem` in time, training an ansatz at each step.

    Overlaps are exact unless `shots`, `estimator`, `sampler` or `backend` is given. With `shots`
    alone, outcomes are drawn from their exact distribution; with the others, circuits run.

    Args:
        ansatz: A parameterized circuit, or a dict of them by field or intermediate. `None` chooses
            a `SpectralAnsatz`. An intermediate without one takes after its field.
        num_timesteps: The number of equal steps.
        times: Unequal steps, as the times that they reach, in place of `num_timesteps`.
        tolerance: The relative error to reach at the last time. An exact rehearsal chooses the
            steps, and any ansatz left as `None`. They also land on the steps that are given.
        scheme: `"forward_euler"`, `"backward_euler"`, `"crank_nicolson"`, `"rk4"` or a `Tableau`.
            By default it is Backward Euler, or with a `tolerance` an L-stable one of higher order.
        optimizer: `GaussNewton()` by default; any qiskit-algorithms optimizer or SciPy-style
            minimizer; `Nevergrad(...)` or a nevergrad optimizer's name; `ImplicitFiltering()`.
        estimator: Any `BaseEstimatorV2`.
        sampler: Any `BaseSamplerV2`.
        backend: Any `BackendV2`, such as Aer's, IonQ's or IBM's. `"offline"` takes counts from
            `record` alone, and raises `CountsNeeded` for those that it lacks.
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
        joint_weight: The weight μ with which to train a field and its intermediates on one cost,
            C + μ·C_intermediate. By default they are trained in turn.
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
        >>> from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
        >>> from qiskit_qvpde.library import RealZGRQFT
        >>> problem = PDEProblem("u_t = -u_x", Grid(x=Axis(0, 1, 6)), "sin(2*pi*x)", (0, 0.1))
        >>> stepper = VariationalTimeStepper(
        ...     RealZGRQFT(6, 1), num_timesteps=50, shots=10**5, seed=1
        ... )
        >>> stepper.evolve(problem).error("sin(2*pi*(x - t))") < 0.01
        True
    """

    def __init__(
        self,
        ansatz: QuantumCircuit | Mapping[str, QuantumCircuit] | None = None,
        *,
        num_timesteps: int | None = None,
        times: Sequence[float] | None = None,
        tolerance: float | None = None,
        scheme: str | Tableau = DEFAULT_SCHEME,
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
        joint_weight: float | None = None,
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

    def evolve(
        self,
        problem: PDEProblem,
        *,
        callback: Callable[[Step], Any] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> PDEResult:
        """Solve a problem.

        Args:
            problem: What to solve.
            callback: Called with a `Step` after each newly computed step.
            checkpoint: A file that records every step. If it exists, the run resumes from it.

        Raises:
            InputError: If the ansatz does not suit the problem, a circuit is too wide, the budget
                is too small, or the checkpoint is another run's. Nothing has run.
            EvolutionError: If the solution blows up, a backend fails or the budget runs out. The
                error's `result` holds the steps so far.
        """
        return run_variational(problem, self._settings, callback, checkpoint)

    def costs(self, problem: PDEProblem) -> dict[str, Cost]:
        """Return the first step's cost functions, by the name of the state that each trains.

        The states that a cost reads are trained exactly first, so this spends no shots.
        """
        return first_costs(problem, self._settings)

    def estimate(self, problem: PDEProblem, *, price: bool = False) -> Estimate:
        """Return the circuits, shots, gates and jobs of a run, without running it.

        Args:
            problem: What would be solved.
            price: Whether to ask IonQ's service for its price too. That needs a key, and is free.
        """
        return estimate_run(problem, self._settings, price)

    def __repr__(self) -> str:
        settings = self._settings
        steps = f"{len(settings.times) if settings.times else settings.num_timesteps} steps"
        if settings.tolerance is not None:
            steps = f"tolerance={settings.tolerance:g}"
        name = "total_shots" if settings.total_shots else "shots"
        return f"<VariationalTimeStepper: {steps}, {name}={getattr(settings, name)}>"
