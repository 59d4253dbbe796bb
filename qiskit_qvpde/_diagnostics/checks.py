"""Puts a run's states and fits before the checks that can warn of them or stop it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from .._compiler.approximation import Expansion
from .._compiler.plan import previous
from .._costs.conditioning import wall_fit
from .._costs.exact import ExactFit
from .._optimizers.fitted import Fitted
from .._problem.problem import statement_of
from .._representations.selection import keeps_modes
from .blow_up import Growth
from .fit_warnings import FitWarnings
from .stability import Linearization

if TYPE_CHECKING:
    from .._solvers.trainer import Trainer

# An implicit scheme is rarely unstable, which is not worth a long check on a larger grid.
_CHECKED_IMPLICIT_QUBITS = 14


class RunChecks:
    """Judges one run."""

    def __init__(self, trainer: Trainer) -> None:
        settings, plan = trainer.settings, trainer.plan
        self._trainer, self._growth = trainer, Growth()
        self._warnings = FitWarnings(settings.fit_tolerance, settings.num_timesteps)
        self._kinds = {
            equation.field: equation.kind for equation in statement_of(trainer.problem).equations
        }
        self._walls = {n: wall_fit(trainer.models[n], trainer.spec(n)) for n in self._kinds}
        self._may_outgrow = settings.is_measured and not keeps_modes(plan)
        self._pending: dict[str, list[tuple[float, float]]] = defaultdict(list)

    def memory(self) -> dict[str, Any]:
        """Return what it has seen so far, as JSON data."""
        return {"monitor": asdict(self._warnings), "growth": asdict(self._growth)}

    def resume(self, memory: Mapping[str, Any]) -> None:
        """Take up a checkpoint's memory, and repeat the warnings that its steps gave."""
        self._warnings = FitWarnings(**memory["monitor"] | {"tolerance": self._warnings.tolerance})
        self._growth = Growth(**memory["growth"])
        self._warnings.repeat()

    def start(self, misfits: Mapping[str, float]) -> None:
        """Judge the read-in, the bases and the step length, before any shot is spent."""
        trainer, settings, warnings = self._trainer, self._trainer.settings, self._warnings
        for field, misfit in misfits.items():
            warnings.size(field, trainer.states[previous(field)].norm)
            warnings.read_in(field, trainer.states[previous(field)], misfit)
        for name, verdict in self._walls.items() if settings.is_measured else ():
            if verdict == "mismatched" and self._kinds[name] != "definition":
                warnings.mismatch(name, trainer.models[name])
        if (
            settings.scheme.is_explicit
            or trainer.problem.grid.num_qubits <= _CHECKED_IMPLICIT_QUBITS
        ):
            self._check_stability()

    def note(self, posed: ExactFit, fitted: Fitted, series: Expansion | None) -> None:
        """Note one fit's errors, for `verdicts`."""
        trainer, warnings, fit = self._trainer, self._warnings, posed.fit
        families = [trainer.spec(name).family for name in fit.unknowns]
        norms = [trainer.states[name].norm for name in fit.unknowns]
        if fit.kind == "constraint" and not trainer.settings.is_measured:
            # A constraint's residual counts against its source.
            norms = [posed.cost(np.zeros_like(posed.x0)) ** 0.5]
        sizes = list(map(warnings.size, families, norms))
        for i, family in enumerate(families):
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            # Coupled fields share one residual, in the units of the largest.
            self._pending[family].append((fitted.residual * sizes[i] / max(sizes), noise))
        if series is not None:
            degree = len(series.coefficients) - 1
            warnings.approximation(families[0], series.error, trainer.function_tolerance, degree)

    def verdicts(self, time: float) -> dict[str, tuple[float, float]]:
        """Judge the fits noted, and return each family's worst relative residual and noise."""
        worst, warnings = {}, self._warnings
        for family, pairs in self._pending.items():
            misfit, noise = (max(each) / warnings.size(family) for each in zip(*pairs, strict=True))
            kind = self._kinds.get(family, "definition")
            warnings.fitted(family, self._trainer.models[family], misfit, kind, time)
            worst[family] = misfit, noise
        self._pending.clear()
        return worst

    def step(self, time: float, noises: Mapping[str, float]) -> None:
        """Judge the fields at the end of a step."""
        trainer, warnings = self._trainer, self._warnings
        old = {field: trainer.states[previous(field)].values() for field in trainer.plan.fields}
        new = {field: trainer.states[field].values() for field in old}
        self._growth.check(old, new, time)
        warnings.shrink({field: trainer.states[field].norm for field in old})
        for field in old:
            if trainer.settings.is_measured:
                change = float(np.linalg.norm(new[field] - old[field])) / warnings.size(field)
                warnings.noise(field, change, noises[field], trainer.settings.shots)
            # Measured and projected fits leave no residual to judge by.
            if (is_robin := self._walls[field] == "robin") or self._may_outgrow:
                warnings.spectrum(field, trainer.states[field], noises[field], time, is_robin)

    def _check_stability(self) -> None:
        trainer, settings = self._trainer, self._trainer.settings
        scheme, steps = settings.scheme, settings.num_timesteps
        initial = {field: trainer.states[previous(field)].values() for field in trainer.plan.fields}
        # Coefficients that move are judged at both ends of the run.
        times = trainer.problem.t_span[: 1 + (trainer.plan.has_time and scheme.is_explicit)]
        ends = [Linearization(trainer.problem, scheme, initial, trainer.models, t) for t in times]
        max(ends, key=lambda each: each.radius(steps)).check(steps)
        self._warnings.persistence = min(1.0, ends[0].radius(steps)) or None
        # Gauss–Newton leaves only the modes that a series lacks; another optimizer leaves any.
        if settings.optimizer.linearizes:
            tau = abs(trainer.times[1] - trainer.times[0])
            self._warnings.survivals = {
                field: 1 / (1 + tau * rate)
                for field, rate in ends[0].decay.items()
                if self._walls[field] != "mismatched"
            }
