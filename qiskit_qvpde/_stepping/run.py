"""One evolution: the loop over steps, what it records, and how it resumes."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from .._compiler.plan import Task, previous
from .._evaluation.devices import Device
from .._evaluation.journal import Journal
from .._evaluation.mitigation import Mitigated
from .._evaluation.models import SeriesModel
from .._optimizers.gauss_newton import GaussNewton
from .ansatze import describe, keeps_modes
from .conditioning import wall_fit
from .engine import Engine
from .monitor import Growth, Monitor
from .result import PDEResult, Step, Usage
from .stability import Linearization

_LOGGER = logging.getLogger("qiskit_qvpde")
# Below this many points, BLAS threads cost more than they give.
_SMALL_GRID_QUBITS = 14


def shows_progress(progress: bool | None) -> bool:
    """Decide whether to draw progress bars: by default, in a terminal or a notebook."""
    if progress is None:
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return progress


class Run:
    """Steps an engine to the end of its problem.

    Each step draws from its own generator, seeded by the run's entropy and the step's index, so a
    resumed run continues exactly as an unbroken one would.
    """

    def __init__(
        self, engine: Engine, device: Device | None, journal: Journal | None, entropy: int
    ) -> None:
        settings = engine.settings
        self._engine, self._device, self._journal, self._entropy = engine, device, journal, entropy
        self._monitor = Monitor(settings.fit_tolerance, settings.num_timesteps)
        self._growth, self._calibrations = Growth(), dict[str, Any]()
        self._evaluations, self._levels = 0, 0
        self._parameters: dict[str, list[np.ndarray]] = {
            name: [] for name in (*engine.plan.fields, *engine.plan.named)
        }
        self._residuals: dict[str, list[float]] = {family: [] for family in engine.models}
        self._errors: dict[str, list[float]] = {family: [] for family in engine.models}
        self._makes_modes = device is not None and not keeps_modes(engine.plan)
        specs = {name: engine.spec(name) for name in self._parameters}
        self._walls = {name: wall_fit(engine.models[name], spec) for name, spec in specs.items()}
        self._kinds = {equation.field: equation.kind for equation in engine.problem._equations}
        engine.meter = device
        if device is not None and settings.mitigation is not None:
            engine.meter = Mitigated(device, settings.mitigation, self._calibrations)

    def finish(self, callback: Callable[[Step], Any] | None, record: Callable[[Run], None]) -> None:
        """Compute the steps that are missing. `record` runs after each, and before the callback."""
        engine = self._engine
        with self._few_threads(), np.errstate(over="ignore", invalid="ignore"):
            if not self._levels:
                self._start()
                record(self)
            for level in self._with_bar(range(self._levels, len(engine.times))):
                self._step(level)
                record(self)
                if callback is not None:
                    callback(Step(level, float(engine.times[level]), self.result(level)))

    def result(self, first: int = 0) -> PDEResult:
        """Return the completed time levels from `first` on."""
        engine, levels = self._engine, slice(first, self._levels)
        usage = Usage(self._evaluations, 0, 0)
        if self._device is not None:
            usage = Usage(self._evaluations, self._device.circuits_run, self._device.shots_run)
        parameters, residuals, errors = (
            {name: np.array(rows[levels]) for name, rows in table.items()}
            for table in (self._parameters, self._residuals, self._errors)
        )
        times = engine.times[levels]
        return PDEResult(engine.problem, times, engine.models, parameters, residuals, errors, usage)

    def memory(self) -> dict[str, Any]:
        """Return what the next step needs beyond the result, as JSON data."""
        return {
            "entropy": str(self._entropy),
            "latest": {family: x.tolist() for family, x in self._engine.latest.items()},
            "states": {name: state.x.tolist() for name, state in self._engine.states.items()},
            "sizes": self._engine.sizes,
            "damping": self._engine.memory.damping,
            "monitor": asdict(self._monitor),
            "growth": asdict(self._growth),
            "calibrations": self._calibrations,
        }

    def resume(self, result: PDEResult, memory: dict[str, Any]) -> None:
        """Take up a run where a checkpoint left it."""
        engine, self._levels = self._engine, len(result.times)
        self._entropy, self._evaluations = int(memory["entropy"]), result.usage.cost_evaluations
        self._parameters = {name: list(rows) for name, rows in result._parameters.items()}
        self._residuals = {name: list(rows) for name, rows in result.residuals.items()}
        self._errors = {name: list(rows) for name, rows in result.standard_errors.items()}
        # Troubles that persist are warned of again, since this may be another process.
        self._monitor = Monitor(**memory["monitor"] | {"warned": []})
        self._monitor.tolerance = engine.settings.fit_tolerance
        self._growth = Growth(**memory["growth"])
        self._calibrations.update(memory["calibrations"])
        if self._device is not None:
            self._device.circuits_run = result.usage.circuits
            self._device.shots_run = result.usage.shots
        engine.latest = {family: np.array(x) for family, x in memory["latest"].items()}
        engine.memory.damping, engine.sizes = memory["damping"], memory["sizes"]
        engine.stand_at(self._levels - 1)
        engine.states |= {n: engine.state(n, np.array(x)) for n, x in memory["states"].items()}

    def _start(self) -> None:
        engine, settings = self._engine, self._engine.settings
        for field in engine.chosen:
            message = f"Chose {describe(engine.models[field].ansatz)} for {field}."
            _LOGGER.info(message)
            if shows_progress(settings.progress):
                print(message, file=sys.stdout if "ipykernel" in sys.modules else sys.stderr)
        self._begin(0)
        misfits = {field: engine.read_in(field) for field in engine.plan.fields}
        engine.stand_at(0)
        for field, misfit in misfits.items():
            self._residuals[field][0] = misfit
            self._monitor.size(field, engine.states[previous(field)].norm)
            self._monitor.read_in(field, engine.states[previous(field)], misfit)
        for name, verdict in self._walls.items():
            if verdict == "mismatched" and self._device and self._kinds[name] != "definition":
                self._monitor.mismatch(name, engine.models[name])
        # An implicit scheme is rarely unstable, which is not worth a long check on a large grid.
        if settings.scheme.is_explicit or engine.problem.grid.num_qubits <= _SMALL_GRID_QUBITS:
            self._check_stability()
        self._close(0)

    def _check_stability(self) -> None:
        engine, settings = self._engine, self._engine.settings
        initial = {f: engine.states[previous(f)].values() for f in engine.plan.fields}
        # Coefficients that move are judged at both ends of the run.
        times = engine.problem.t_span[: 1 + (engine.plan.has_time and settings.scheme.is_explicit)]
        linear, *later = (
            Linearization(engine.problem, settings.scheme, initial, engine.models, t) for t in times
        )
        steps = settings.num_timesteps
        max([linear, *later], key=lambda each: each.radius(steps)).check(steps)
        self._monitor.persistence = min(1.0, linear.radius(steps)) or None
        # Gauss–Newton leaves only the modes that a series lacks; another optimizer leaves any.
        if isinstance(settings.optimizer, GaussNewton):
            tau = abs(engine.times[1] - engine.times[0])
            self._monitor.survivals = {
                f: 1 / (1 + tau * rate)
                for f, rate in linear.decay.items()
                if self._walls[f] != "mismatched"
            }

    def _step(self, level: int) -> None:
        engine, monitor, time = self._engine, self._monitor, float(self._engine.times[level])
        self._begin(level)
        self._train(engine.plan.advance, level)
        old = {field: engine.states[previous(field)].values() for field in engine.plan.fields}
        new = {field: engine.states[field].values() for field in old}
        self._growth.check(old, new, time)
        monitor.shrink({field: engine.states[field].norm for field in old})
        for field in old if self._device is not None else ():
            change = float(np.linalg.norm(new[field] - old[field])) / monitor.size(field)
            monitor.noise(field, change, self._errors[field][level], engine.settings.shots)
        for field in old:
            # These fits leave no residual to judge by.
            if self._makes_modes or self._walls[field] == "robin":
                noise, is_strict = self._errors[field][level], self._walls[field] == "robin"
                monitor.spectrum(field, engine.states[field], noise, time, is_strict)
        engine.stand_at(level)
        self._close(level)

    def _begin(self, level: int) -> None:
        engine = self._engine
        for rows in (*self._residuals.values(), *self._errors.values()):
            rows.append(0.0)
        # Training is seeded even in an unseeded run, whose shots alone are random.
        engine.rng = np.random.default_rng([engine.settings.seed or 0, level, 0])
        if self._device is not None:
            self._device.rng = np.random.default_rng([self._entropy, level, 1])
        if isinstance(engine.meter, Mitigated):
            engine.meter.step = level
        if self._journal is not None:
            self._journal.begin(f"step {level}")

    def _close(self, level: int) -> None:
        engine = self._engine
        self._train(engine.plan.observe, level)
        for name, rows in self._parameters.items():
            rows.append(engine.states[name if name in engine.plan.named else previous(name)].x)
        self._levels = level + 1

    def _train(self, tasks: Iterable[Task], level: int) -> None:
        """Run some tasks, and record each family's worst fit among them."""
        engine, monitor = self._engine, self._monitor
        errors: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for fit, series in engine.fits(tasks):
            posed, optimizer = engine.pose(fit)
            fitted = engine.solve(posed, optimizer)
            self._evaluations += posed.evaluations
            families = [engine.spec(name).family for name in fit.unknowns]
            norms = [engine.states[name].norm for name in fit.unknowns]
            if fit.kind == "constraint" and not engine.meter:
                # A constraint's residual counts against its source.
                norms = [posed.cost(np.zeros_like(posed.x0)) ** 0.5]
            sizes = list(map(monitor.size, families, norms))
            for i, family in enumerate(families):
                # Coupled fields share one residual, in the units of the largest.
                noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
                errors[family].append((fitted.residual * sizes[i] / max(sizes), noise))
            if series is not None:
                degree = len(series.coefficients) - 1
                monitor.approximation(family, series.error, engine.function_tolerance, degree)
        for family, pairs in errors.items():
            misfit, noise = (max(each) / monitor.size(family) for each in zip(*pairs, strict=True))
            self._residuals[family][level] = max(self._residuals[family][level], misfit)
            self._errors[family][level] = max(self._errors[family][level], noise)
            model, kind = engine.models[family], self._kinds.get(family, "definition")
            monitor.fitted(family, model, misfit, kind, float(engine.times[level]))

    def _with_bar(self, levels: range) -> Iterator[int]:
        if not shows_progress(self._engine.settings.progress):
            yield from levels
            return
        from tqdm import tqdm

        delay = 0 if self._engine.settings.progress else 2
        yield from tqdm(
            levels, initial=levels.start - 1, total=levels.stop - 1, unit="step", delay=delay
        )

    def _few_threads(self) -> contextlib.AbstractContextManager[Any]:
        engine = self._engine
        is_linear = all(isinstance(model, SeriesModel) for model in engine.models.values())
        needs_no_algebra = is_linear and engine.settings.scheme.is_explicit
        if needs_no_algebra or engine.problem.grid.num_qubits > _SMALL_GRID_QUBITS:
            return contextlib.nullcontext()
        import scipy.linalg  # noqa: F401, since only libraries that are loaded can be limited
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, user_api="blas")
