"""The time stepper that users drive."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._compiler.plan import Task
from .._compiler.schemes import Tableau
from .._devices.circuits import Transpiler
from .._devices.device import journalled
from .._devices.registry import warn_of_ignored
from .._engines.cost import Cost
from .._errors import InputError, NoiseWarning, QVPDEWarning, warn
from .._mitigation.damping import DampingMitigation
from .._optimizers.registry import DEFAULT_OPTIMIZER
from .._problem.grid import is_small
from .._problem.problem import PDEProblem, require_problem
from .._results.result import PDEResult, Step, record_of
from .._results.storage import write
from .._settings import Settings
from . import checkpoint as checkpoints
from .evolution import Evolution
from .resources import Estimate, Forecast
from .trainer import Trainer


class VariationalTimeStepper:
    """Steps a `PDEProblem` in time, training an ansatz at each step.

    Overlaps are exact unless `shots`, `estimator`, `sampler` or `backend` is given. With `shots`
    alone, outcomes are drawn from their exact distribution; with the others, circuits run.

    Args:
        ansatz: A parameterized circuit, or a dict of them by field or intermediate. `None` chooses
            a `SpectralAnsatz`. An intermediate without one takes after its field.
        num_timesteps: The number of equal steps.
        scheme: `"forward_euler"`, `"backward_euler"`, `"crank_nicolson"`, `"rk4"` or a `Tableau`.
        optimizer: `GaussNewton()` by default; any qiskit-algorithms optimizer or SciPy-style
            minimizer; `Nevergrad(...)` or a nevergrad optimizer's name; `ImplicitFiltering()`.
        estimator: Any `BaseEstimatorV2`.
        sampler: Any `BaseSamplerV2`.
        backend: Any `BackendV2`, such as Aer's, IonQ's or IBM's.
        transpiler: A pass manager, or a function from circuit to circuit, in place of the default.
        shots: Shots a circuit. By default a primitive's own, and 10,000 on a backend.
        mitigation: `DampingMitigation()`, or `None`.
        seed: Makes a run reproducible, simulated shots included.
        construction: The circuits that measure a fit. `"folded"` serves the Fourier and spectral
            ansätze, and `"readout"` any; their shots grow only with the angles. `"paper"` keeps
            Adders and the paper's Diagonals, as `"folded"` does for other ansätze. `None` takes
            `"folded"` for series and `"readout"` for the rest, unless only an Estimator is given.
        allocate_shots: Whether the readout construction shares the same total of shots among its
            circuits by their variance, in place of giving each `shots`.
        joint_weight: The weight μ with which to train a field and its intermediates on one cost,
            C + μ·C_intermediate. By default they are trained in turn.
        fit_tolerance: The estimated relative error past which a run warns.
        function_tolerance: How closely a polynomial must follow an analytic function of a field,
            relative to the function's largest value over the state's range.
        shot_budget: The most shots that a run may spend, with those that a primitive adds.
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
        num_timesteps: int,
        scheme: str | Tableau = "backward_euler",
        optimizer: object = None,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        backend: BackendV2 | None = None,
        transpiler: Transpiler | None = None,
        shots: int | None = None,
        mitigation: DampingMitigation | None = None,
        seed: int | None = None,
        construction: str | None = None,
        allocate_shots: bool = False,
        joint_weight: float | None = None,
        fit_tolerance: float = 0.02,
        function_tolerance: float = 1e-8,
        shot_budget: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        timeout: float | None = 86_400,
        job_limits: Mapping[str, int] | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        arguments = locals()
        self._settings = Settings(**{name: arguments[name] for name in Settings.__annotations__})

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
        settings = self._settings
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of one Step; got {callback!r:.80}.")
        trainer, facts, stored = checkpoints.take_up(problem, settings, checkpoint)
        is_journalled = trainer.device.is_journalled
        path = Path(settings.journal or checkpoints.journal_path(checkpoint, facts))

        def record(run: Evolution) -> None:
            if checkpoint is not None:
                write(
                    checkpoint, record_of(run.result(), {"identity": facts, "memory": run.memory()})
                )

        self._preflight(trainer)
        with journalled(trainer.device, path, settings.seed) as entropy:
            run = self._run(trainer, entropy)
            if stored is not None:
                run.resume(stored)
            try:
                run.finish(callback, record)
            except BaseException as error:
                # Whatever stopped the run, Ctrl-C included, the finished steps go with it.
                with contextlib.suppress(AttributeError):
                    error.result = run.result()  # type: ignore[attr-defined]
                raise
        if is_journalled and settings.journal is None and checkpoint is None:
            checkpoints.retire(path)
        return run.result()

    def costs(self, problem: PDEProblem) -> dict[str, Cost]:
        """Return the first step's cost functions, by the name of the state that each trains.

        The states that a cost reads are trained exactly first, so this spends no shots.
        """
        require_problem(problem)
        trainer = Trainer(
            problem, self._settings, wants_whole=is_small(problem.grid), in_angles=True
        )
        costs = {}
        for fit, _ in trainer.fits(self._stand(trainer), is_exact=True):
            plain, _ = trainer.pose(fit, is_plain=True)
            posed = trainer.exact(plain, is_plain=True)
            costs[fit.name] = Cost(
                posed,
                trainer.measured(plain, is_plain=True),
                self._settings.is_measured,
                trainer.reader_on,
            )
            if fit is not trainer.plan.advance[-1]:
                fitted = DEFAULT_OPTIMIZER.minimize_exact(
                    trainer.exact(plain), trainer.memory, trainer.rng
                )
                trainer.keep(posed, fitted.x)
        return costs

    def estimate(self, problem: PDEProblem, *, price: bool = False) -> Estimate:
        """Return the circuits, shots, gates and jobs of a run, without running it.

        Args:
            problem: What would be solved.
            price: Whether to ask IonQ's service for its price too. That needs a key, and is free.
        """
        trainer = Trainer(problem, self._settings)
        if not self._settings.is_measured and not price:
            return Estimate(0, 0, 0, 0, 0, 0)
        return self._forecast(trainer).estimate(price)

    def _run(self, trainer: Trainer, entropy: int) -> Evolution:
        return Evolution(trainer, entropy)

    def _stand(self, trainer: Trainer) -> list[Task]:
        """Put a trainer at the start, and return the tasks of the first step."""
        for field in trainer.plan.fields:
            trainer.read_in(field)
        trainer.stand_at(0)
        return [*trainer.plan.observe, *trainer.plan.advance]

    def _forecast(self, trainer: Trainer) -> Forecast:
        return Forecast(trainer)

    def _preflight(self, trainer: Trainer) -> None:
        """Refuse, before the first job, a run that is too wide or cannot keep to its budget."""
        settings, budget = self._settings, self._settings.shot_budget
        warn_of_ignored(trainer.device, settings.journal, settings.timeout)
        fixed = getattr(getattr(settings.backend, "options", None), "seed_simulator", None)
        if fixed is not None and settings.seed is None:
            warn(
                "The backend's seed_simulator is ignored, since it would repeat the same noise in "
                "every call. Pass seed= to the stepper for a reproducible run.",
                NoiseWarning,
            )
        if trainer.device.max_qubits is None and budget is None:
            return
        forecast = self._forecast(trainer)
        trainer.device.require_width(forecast.width)
        (_, least), (_, most) = forecast.totals(0), forecast.totals(1)
        if budget is not None and least > budget:
            raise InputError(
                f"This run needs at least {least:,} shots, over the shot_budget of {budget:,}; "
                "nothing was run. Raise the budget, or take fewer shots, steps or modes."
            )
        if budget is not None and most > budget:
            warn(
                f"This run needs {least:,} to {most:,} shots, so it may stop early at the "
                f"shot_budget of {budget:,}. With a checkpoint it can be continued.",
                QVPDEWarning,
            )

    def __repr__(self) -> str:
        settings = self._settings
        return f"<VariationalTimeStepper: {settings.num_timesteps} steps, shots={settings.shots}>"
