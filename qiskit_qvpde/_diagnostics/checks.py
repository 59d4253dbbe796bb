"""Puts a run's states and fits before the checks that can warn of them or stop it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np

from .._compiler.approximation import Expansion
from .._compiler.identity import StateId, current, previous
from .._compiler.plan import Plan, StateSpec
from .._compiler.schemes import Tableau
from .._costs.conditioning import wall_fit
from .._costs.posed import PosedFit
from .._errors import StabilityWarning, warn
from .._optimizers.fitted import Fitted
from .._optimizers.optimizer import Optimizer
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, statement_of
from .._representations.protocol import Representation
from .._representations.selection import keeps_modes
from .._representations.state import TrainedState
from .._results.result import PDEResult
from .._results.solution import history_of
from .blow_up import Growth
from .fit_warnings import FitWarnings
from .layers import Layers
from .oscillations import Oscillations, sample
from .stability import CHECKED_IMPLICIT_POINTS, Linearization, checked_shape, resampled
from .walls import check_constraints

# No explicit scheme bears a step this many times the shortest waves' own time.
_SURELY_UNSTABLE = 5


class Options(Protocol):
    """The options of a run that bear on its checks."""

    @property
    def num_timesteps(self) -> int: ...
    @property
    def scheme(self) -> Tableau: ...
    @property
    def optimizer(self) -> Optimizer: ...
    @property
    def shots(self) -> int | None: ...
    @property
    def is_measured(self) -> bool: ...
    @property
    def fit_tolerance(self) -> float: ...


class Run(Protocol):
    """What the checks read of a run. `states` holds those of its current step."""

    problem: PDEProblem
    plan: Plan
    models: dict[str, Representation]
    states: dict[StateId, TrainedState]
    function_tolerance: float

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state."""

    def stiffness(self) -> float:
        """Return roughly the fastest rate at which the equations change a wave of two cells."""


class RunChecks:
    """Judges one run."""

    def __init__(self, run: Run, options: Options) -> None:
        problem, steps = run.problem, options.num_timesteps
        check_constraints(problem)
        self._run, self._options, self._layout = run, options, layout_of(problem.grid)
        self._growth, self._warnings = Growth(), FitWarnings(options.fit_tolerance, steps)
        self._oscillations = Oscillations(problem, options.scheme, steps)
        self._layers = Layers(problem)
        self._kinds = {each.field: each.kind for each in statement_of(problem).equations}
        self._walls = {
            name: wall_fit(run.models[name], run.spec(current(name))) for name in self._kinds
        }
        makes_modes = not keeps_modes(run.plan)
        self._may_outgrow = options.is_measured and makes_modes
        # A free end slows a series down as a Robin end does, but only if new modes arise.
        self._slow = {
            name
            for name, verdict in self._walls.items()
            if verdict == "robin" and (makes_modes or _has_robin_end(run.spec(current(name))))
        }
        self._pending: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self._errors: dict[str, tuple[float, float]] = {}
        self._samples: dict[str, np.ndarray] = {}
        self._is_unstable = False

    def memory(self) -> dict[str, Any]:
        """Return what it has seen so far, as JSON data."""
        return {
            "monitor": asdict(self._warnings),
            "growth": asdict(self._growth),
            "is_unstable": self._is_unstable,
        }

    def resume(self, memory: Mapping[str, Any], result: PDEResult) -> None:
        """Take up a checkpoint's memory, and repeat the warnings that its steps gave."""
        self._warnings = FitWarnings(**memory["monitor"] | {"tolerance": self._warnings.tolerance})
        self._growth = Growth(**memory["growth"])
        self._warnings.repeat()
        self._oscillations.is_done = self._is_unstable = memory.get("is_unstable", False)
        history, fields = history_of(result), self._run.plan.fields
        for level in range(len(result.times)):
            self._samples = {f: sample(history.state(f, level), self._layout) for f in fields}
            errors = {
                f: (result.residuals[f][level], result.standard_errors[f][level]) for f in fields
            }
            self._oscillations.check(self._samples, errors)

    def start(self, misfits: Mapping[str, float]) -> None:
        """Judge the read-in, the bases and the step length, before any shot is spent."""
        run, warnings = self._run, self._warnings
        states = {field: run.states[previous(field)] for field in misfits}
        for field, state in states.items():
            warnings.size(field, state.norm)
            warnings.read_in(run.problem, field, state, misfits[field])
        for name, verdict in self._walls.items() if self._options.is_measured else ():
            if verdict == "mismatched" and self._kinds[name] != "definition":
                warnings.mismatch(name, run.models[name])
        self._check_stability(states)
        self._samples = {field: sample(state, self._layout) for field, state in states.items()}
        self._oscillations.check(self._samples, {f: (misfit, 0) for f, misfit in misfits.items()})

    def note(self, posed: PosedFit, fitted: Fitted, series: Expansion | None) -> None:
        """Note one fit's errors, for `verdicts`."""
        run, warnings, fit = self._run, self._warnings, posed.fit
        families = [name.family for name in fit.unknowns]
        norms = [run.states[name].norm for name in fit.unknowns]
        if fit.kind == "constraint" and (source := posed.source_norm()) is not None:
            # A constraint's residual counts against its source.
            norms = [source]
        sizes = list(map(warnings.size, families, norms))
        for i, family in enumerate(families):
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            # Coupled fields share one residual, in the units of the largest.
            self._pending[family].append((fitted.residual * sizes[i] / max(sizes), noise))
        if series is not None:
            degree = len(series.coefficients) - 1
            warnings.approximation(families[0], series.error, run.function_tolerance, degree)

    def verdicts(self, time: float) -> dict[str, tuple[float, float]]:
        """Judge the fits noted, and return each family's worst relative residual and noise."""
        worst, warnings = {}, self._warnings
        for family, pairs in self._pending.items():
            size, (misfit, noise) = warnings.size(family), map(max, zip(*pairs, strict=True))
            worst[family] = misfit / size, noise / size
            kind = self._kinds.get(family, "definition")
            is_free = kind == "constraint" and self._run.spec(current(family)).free_constant
            warnings.fitted(family, self._run.models[family], misfit / size, kind, time, is_free)
        self._pending.clear()
        self._errors |= worst
        return worst

    def step(self, time: float) -> None:
        """Judge the fields at the end of a step."""
        warnings, old = self._warnings, self._samples
        states = {field: self._run.states[current(field)] for field in old}
        self._samples = new = {f: sample(state, self._layout) for f, state in states.items()}
        self._growth.check(old, new, time)
        warnings.shrink({field: state.norm for field, state in states.items()})
        for field, state in states.items():
            _, noise = self._errors[field]
            if self._options.is_measured:
                points_a_sample = math.prod(self._layout.shape) / new[field].size
                change = float(np.linalg.norm(new[field] - old[field])) * math.sqrt(points_a_sample)
                warnings.noise(field, change / warnings.size(field), noise, self._options.shots)
            # Measured and projected fits leave no residual to judge by.
            if field in self._slow or self._may_outgrow:
                warnings.spectrum(field, state, noise, time, field in self._slow)
        self._oscillations.check(new, self._errors)
        self._layers.check(lambda field: sample(self._run.states[current(field)], self._layout))

    def _check_stability(self, states: Mapping[str, TrainedState]) -> None:
        problem, scheme = self._run.problem, self._options.scheme
        if any(state.overview != state.resolution for state in states.values()):
            # A matrix product holds waves of two cells, which no coarser grid shows.
            return self._check_shortest_waves()
        shape, steps = checked_shape(problem, scheme, states), self._options.num_timesteps
        if not scheme.is_explicit and math.prod(shape) > CHECKED_IMPLICIT_POINTS:
            return
        # Zero data beside a boundary value is read in as rounding errors, which set no scale.
        formulas = statement_of(problem).initial
        initial = {f: resampled(problem, s, shape) * (formulas[f] != 0) for f, s in states.items()}
        bases = {field: state.model.basis for field, state in states.items()}
        # Coefficients that move are judged at both ends of the run.
        times = problem.t_span[: 1 + (self._run.plan.has_time and scheme.is_explicit)]
        ends = [Linearization(problem, scheme, initial, bases, time) for time in times]
        self._is_unstable = max(ends, key=lambda each: each.radius(steps)).check(steps)
        self._oscillations.is_done = self._is_unstable
        self._warnings.persistence = min(1.0, ends[0].radius(steps)) or None
        # Gauss–Newton leaves only the modes that a series lacks; another optimizer leaves any.
        if self._options.optimizer.linearizes:
            tau = abs(problem.t_span[1] - problem.t_span[0]) / steps
            self._warnings.survivals = {
                field: 1 / (1 + tau * rate)
                for field, rate in ends[0].decay.items()
                if self._walls[field] != "mismatched" and not states[field].model.staircase
            }

    def _check_shortest_waves(self) -> None:
        steps = self._options.num_timesteps
        rate = self._run.stiffness() if self._options.scheme.is_explicit else 0.0
        if (gain := rate * abs(np.ptp(self._run.problem.t_span)) / steps) > _SURELY_UNSTABLE:
            self._is_unstable = self._oscillations.is_done = True
            warn(
                f"With {steps} steps the scheme is unstable on a grid this fine: a step multiplies "
                f"the shortest waves by about {gain:.2g}. Use scheme='crank_nicolson' or "
                f"'backward_euler', or about num_timesteps={math.ceil(steps * gain):_}.",
                StabilityWarning,
            )


def _has_robin_end(spec: StateSpec) -> bool:
    return any(abs(end.reflection) != 1 for ends in spec.walls for end in ends or ())
