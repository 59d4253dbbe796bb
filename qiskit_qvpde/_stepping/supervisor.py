"""Puts a run's states and fits before the checks that can warn of them or stop it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from .._compiler.approximation import Expansion
from .._compiler.plan import previous
from .._evaluation.exact import ExactFit
from .._optimizers.fitted import Fitted
from .._optimizers.gauss_newton import GaussNewton
from .ansatze import keeps_modes
from .conditioning import wall_fit
from .engine import Engine
from .growth import Growth
from .monitor import Monitor
from .stability import Linearization

# An implicit scheme is rarely unstable, which is not worth a long check on a larger grid.
_CHECKED_IMPLICIT_QUBITS = 14


class Supervisor:
    """Judges one run."""

    def __init__(self, engine: Engine) -> None:
        settings, plan = engine.settings, engine.plan
        self._engine, self._growth = engine, Growth()
        self._monitor = Monitor(settings.fit_tolerance, settings.num_timesteps)
        self._kinds = {equation.field: equation.kind for equation in engine.problem._equations}
        self._walls = {n: wall_fit(engine.models[n], engine.spec(n)) for n in self._kinds}
        self._may_outgrow = settings.is_measured and not keeps_modes(plan)
        self._pending: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def memory(self) -> dict[str, Any]:
        """Return what it has seen so far, as JSON data."""
        return {"monitor": asdict(self._monitor), "growth": asdict(self._growth)}

    def resume(self, memory: Mapping[str, Any]) -> None:
        """Take up a checkpoint's memory, and repeat the warnings that its steps gave."""
        self._monitor = Monitor(**memory["monitor"] | {"tolerance": self._monitor.tolerance})
        self._growth = Growth(**memory["growth"])
        self._monitor.repeat()

    def start(self, misfits: Mapping[str, float]) -> None:
        """Judge the read-in, the bases and the step length, before any shot is spent."""
        engine, settings, monitor = self._engine, self._engine.settings, self._monitor
        for field, misfit in misfits.items():
            monitor.size(field, engine.states[previous(field)].norm)
            monitor.read_in(field, engine.states[previous(field)], misfit)
        for name, verdict in self._walls.items() if settings.is_measured else ():
            if verdict == "mismatched" and self._kinds[name] != "definition":
                monitor.mismatch(name, engine.models[name])
        if (
            settings.scheme.is_explicit
            or engine.problem.grid.num_qubits <= _CHECKED_IMPLICIT_QUBITS
        ):
            self._check_stability()

    def note(self, posed: ExactFit, fitted: Fitted, series: Expansion | None) -> None:
        """Note one fit's errors, for `verdicts`."""
        engine, monitor, fit = self._engine, self._monitor, posed.fit
        families = [engine.spec(name).family for name in fit.unknowns]
        norms = [engine.states[name].norm for name in fit.unknowns]
        if fit.kind == "constraint" and not engine.meter:
            # A constraint's residual counts against its source.
            norms = [posed.cost(np.zeros_like(posed.x0)) ** 0.5]
        sizes = list(map(monitor.size, families, norms))
        for i, family in enumerate(families):
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            # Coupled fields share one residual, in the units of the largest.
            self._pending[family].append((fitted.residual * sizes[i] / max(sizes), noise))
        if series is not None:
            degree = len(series.coefficients) - 1
            monitor.approximation(families[0], series.error, engine.function_tolerance, degree)

    def verdicts(self, time: float) -> dict[str, tuple[float, float]]:
        """Judge the fits noted, and return each family's worst relative residual and noise."""
        worst, monitor = {}, self._monitor
        for family, pairs in self._pending.items():
            misfit, noise = (max(each) / monitor.size(family) for each in zip(*pairs, strict=True))
            kind = self._kinds.get(family, "definition")
            monitor.fitted(family, self._engine.models[family], misfit, kind, time)
            worst[family] = misfit, noise
        self._pending.clear()
        return worst

    def step(self, time: float, noises: Mapping[str, float]) -> None:
        """Judge the fields at the end of a step."""
        engine, monitor = self._engine, self._monitor
        old = {field: engine.states[previous(field)].values() for field in engine.plan.fields}
        new = {field: engine.states[field].values() for field in old}
        self._growth.check(old, new, time)
        monitor.shrink({field: engine.states[field].norm for field in old})
        for field in old:
            if engine.meter:
                change = float(np.linalg.norm(new[field] - old[field])) / monitor.size(field)
                monitor.noise(field, change, noises[field], engine.settings.shots)
            # Measured and projected fits leave no residual to judge by.
            if (is_robin := self._walls[field] == "robin") or self._may_outgrow:
                monitor.spectrum(field, engine.states[field], noises[field], time, is_robin)

    def _check_stability(self) -> None:
        engine, settings = self._engine, self._engine.settings
        scheme, steps = settings.scheme, settings.num_timesteps
        initial = {field: engine.states[previous(field)].values() for field in engine.plan.fields}
        # Coefficients that move are judged at both ends of the run.
        times = engine.problem.t_span[: 1 + (engine.plan.has_time and scheme.is_explicit)]
        ends = [Linearization(engine.problem, scheme, initial, engine.models, t) for t in times]
        max(ends, key=lambda each: each.radius(steps)).check(steps)
        self._monitor.persistence = min(1.0, ends[0].radius(steps)) or None
        # Gauss–Newton leaves only the modes that a series lacks; another optimizer leaves any.
        if isinstance(settings.optimizer, GaussNewton):
            tau = abs(engine.times[1] - engine.times[0])
            self._monitor.survivals = {
                field: 1 / (1 + tau * rate)
                for field, rate in ends[0].decay.items()
                if self._walls[field] != "mismatched"
            }
