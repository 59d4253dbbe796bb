"""Puts a run's states and fits before the checks that can warn of them or stop it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from .._compiler.approximation import Expansion
from .._compiler.identity import StateId, current, previous
from .._compiler.plan import Task
from .._costs.conditioning import wall_fit
from .._costs.exact import ExactFit
from .._costs.posed import PosedFit
from .._costs.projection import Projection
from .._costs.swept import SweptFit
from .._errors import StabilityWarning, warn
from .._optimizers.fitted import Fitted
from .._problem.grid import layout_of
from .._problem.problem import statement_of
from .._representations.state import TrainedState
from .._results.accuracy import Accuracy
from .._results.result import PDEResult
from .._results.solution import history_of
from .blow_up import Growth
from .estimate import screen
from .estimate.estimator import Estimator
from .estimate.findings import INTERMEDIATE_SLACK, findings
from .fit_warnings import FitWarnings
from .inflow import check_open_ends
from .layers import Layers
from .oscillations import Oscillations, sample
from .poles import check_poles
from .run import Options, Run
from .stability import in_steps, linearized
from .walls import check_constraints
from .well_posedness import check_well_posed

# No explicit scheme bears a step this many times the shortest waves' own time.
_SURELY_UNSTABLE = 5
# An error may be this many times the tolerance for a while, unless each step costs shots. One in
# the read-in is forgiven if it has fallen to the second share of the tolerance by the end.
_PASSING, _FORGIVEN = 2.25, 0.25


class RunChecks:
    """Judges one run."""

    def __init__(self, run: Run, options: Options) -> None:
        problem, steps = run.problem, options.num_timesteps
        check_constraints(problem)
        check_open_ends(problem)
        check_poles(run)
        self._run, self._options, self._layout = run, options, layout_of(problem.grid)
        self._growth, self._warnings = Growth(), FitWarnings(options.fit_tolerance)
        self._oscillations = Oscillations(problem, options.scheme, steps)
        self._layers, self._estimator = Layers(problem), Estimator(run, options, self._judge)
        self._kinds = {each.field: each.kind for each in statement_of(problem).equations}
        self._pending: dict[str, tuple[float, float]] = {}
        self._measured: dict[StateId, Fitted] = {}
        self._errors: dict[str, tuple[float, float]] = {}
        self._samples: dict[str, np.ndarray] = {}
        self._misfits: Mapping[str, float] = {}
        self._is_unstable, self._slack = False, 1 if options.is_measured else _PASSING
        held = np.max([run.models[field].resolution for field in run.plan.fields], axis=0)
        # Nothing else that could be advised helps an ill-posed problem.
        self._is_ill_posed = self._growth.has_warned = check_well_posed(problem, held)
        self._tally, self._is_measured = screen.Tally(), options.is_measured
        is_quick = options.optimizer.linearizes and all(
            model.series or model.staircase for model in run.models.values()
        )
        # Any other run is so slow that it is not worth putting the estimate off.
        self._patience = screen.MARGIN * options.fit_tolerance * is_quick

    def accuracy(self, levels: slice) -> Accuracy | None:
        """Return the error estimate at some of the levels so far."""
        return self._estimator.accuracy(levels)

    def memory(self) -> dict[str, Any]:
        """Return what it has seen so far, as JSON data."""
        return {
            "estimate": self._estimator.memory(),
            "tally": asdict(self._tally),
            "monitor": asdict(self._warnings),
            "growth": asdict(self._growth),
            "is_unstable": self._is_unstable,
        }

    def resume(
        self, memory: Mapping[str, Any], result: PDEResult, accuracy: Accuracy | None
    ) -> None:
        """Take up a checkpoint's memory, and repeat the warnings that its steps gave."""
        self._warnings = FitWarnings.resumed(memory["monitor"], self._warnings.tolerance)
        self._growth = Growth(**memory["growth"])
        self._tally = screen.Tally(**memory.get("tally", {}))
        self._oscillations.is_done = self._is_unstable = memory.get("is_unstable", False)
        history, fields = history_of(result), self._run.plan.fields
        for level in range(len(result.times)):
            self._samples = {f: sample(history.state(f, level), self._layout) for f in fields}
            errors = {
                f: (result.residuals[f][level], result.standard_errors[f][level]) for f in fields
            }
            self._oscillations.check(self._samples, errors)
        first = {field: cast(TrainedState, history.state(field, 0)) for field in fields}
        self._first = {field: sample(state, self._layout) for field, state in first.items()}
        self._estimator.start(first, {})
        self._misfits = {field: float(result.residuals[field][0]) for field in fields}
        self._estimator.resume(memory.get("estimate"), accuracy, len(result.times))

    def start(self, misfits: Mapping[str, float]) -> None:
        """Judge the read-in, the bases and the step length, before any shot is spent."""
        run, warnings = self._run, self._warnings
        states = {field: run.states[previous(field)] for field in misfits}
        for field, state in states.items():
            warnings.size(field, state.norm)
            if misfits[field] > self._slack * warnings.tolerance:
                warnings.read_in(run.problem, field, state.model, misfits[field])
            warnings.unread(field, run.unread_share(field, state.x))
        for name, kind in self._kinds.items() if self._options.is_measured else ():
            model, spec = run.models[name], run.spec(current(name))
            if kind != "definition" and wall_fit(model, spec) == "mismatched":
                warnings.mismatch(name, model)
        if self._is_ill_posed:
            self._oscillations.is_done = self._is_unstable = True
        else:
            self._check_stability(states)
        self._estimator.start(states, misfits)
        self._misfits = misfits
        is_screened = not (self._options.is_measured or self._is_ill_posed)
        self._tally.add(sum(misfits.values()) if is_screened else math.inf)
        self._first = self._samples = {f: sample(s, self._layout) for f, s in states.items()}
        self._tally.offset = max(screen.shrinkage(each, each, 1) for each in self._first.values())
        self._oscillations.check(self._samples, {f: (misfit, 0) for f, misfit in misfits.items()})

    def note(self, posed: PosedFit | Projection, fitted: Fitted, series: Expansion | None) -> None:
        """Note one fit's errors, for `verdicts`."""
        run, warnings, fit = self._run, self._warnings, posed.fit
        names, source = fit.unknowns, None
        if fit.kind == "constraint" and isinstance(posed, PosedFit):
            # A constraint's residual counts against its source.
            source = posed.source_norm()
        sizes = [
            warnings.size(name.family, run.states[name].norm if source is None else source)
            for name in names
        ]
        largest = max(sizes)
        for i, name in enumerate(names):
            # Coupled fields share one residual, in the units of the largest.
            misfit = fitted.residual * sizes[i] / largest
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            if (earlier := self._pending.get(name.family)) is not None:
                misfit, noise = max(earlier[0], misfit), max(earlier[1], noise)
            self._pending[name.family] = misfit, noise
        self._tally.add(_missed(posed, fitted) / largest)
        if self._is_measured:
            self._measured[names[0]] = fitted
        elif (
            fit.free_constant
            and fitted.residual > INTERMEDIATE_SLACK * warnings.tolerance * sizes[0]
        ):
            warnings.unsolvable(names[0].family, fitted.residual / sizes[0])
        if isinstance(posed, SweptFit):
            warnings.blurred(names[0].family, posed.blur)
            warnings.unsettled(fit, posed.doubt, INTERMEDIATE_SLACK if fit.is_explicit else 1)
        if series is not None:
            degree = len(series.coefficients) - 1
            warnings.approximation(names[0].family, series.error, run.function_tolerance, degree)
            self._tally.add(series.error)

    def verdicts(self, tasks: Sequence[Task]) -> dict[str, tuple[float, float]]:
        """Judge the tasks just done, and return each family's worst relative residual and noise."""
        estimator, tally = self._estimator, self._tally
        estimator.record(tasks, self._measured, tally)
        if tally.bound() * tally.offset > self._patience:
            estimator.catch_up()
        worst, self._pending, self._measured = self._pending, {}, {}
        for family, (misfit, noise) in worst.items():
            size, inherited = self._warnings.size(family), estimator.inherited.get(family, 0.0)
            worst[family] = misfit / size, math.hypot(noise, inherited) / size
            self._errors[family] = worst[family]
        return worst

    def step(self, time: float) -> None:
        """Judge the fields at the end of a step."""
        old, states = self._samples, self._run.states
        self._tally.lasting *= self._tally.survival
        self._samples = new = {f: sample(states[current(f)], self._layout) for f in old}
        self._growth.check(old, new, time)
        self._oscillations.check(new, self._errors)
        for field in old if self._is_measured else ():
            self._warnings.unread(field, self._run.unread_share(field, states[current(field)].x))
        if self._layers.has_suspects:
            self._layers.check(lambda field: sample(states[current(field)], self._layout))

    def finish(self, parameters: Mapping[str, Sequence[np.ndarray]]) -> None:
        """Make sure that an estimate that was put off could not have given a warning."""
        estimator, fields = self._estimator, self._run.plan.fields
        if not estimator.is_behind:
            return
        last = {field: self._run.states[previous(field)] for field in fields}
        patience = self._patience / max(
            screen.shrinkage(self._first[f], self._samples[f], self._warnings.size(f) / state.norm)
            if state.norm
            else math.inf
            for f, state in last.items()
        )
        growth = screen.quickening([parameters[f] for f in fields if last[f].model.series])
        bound = self._tally.bound
        if bound(growth) > patience or bound(estimator.growth(last)) > patience:
            estimator.catch_up()

    def _judge(self, level: int) -> None:
        if self._is_ill_posed:
            return
        run, estimator = self._run, self._estimator
        done, when = level / self._options.num_timesteps, f" at t = {run.times[level]:g}"
        warnings = self._warnings
        warnings.drift(run.drift)
        for field, misfit in self._misfits.items() if done == 1 else ():
            if estimator.gauges[field].row()[0] > _FORGIVEN * warnings.tolerance:
                warnings.read_in(run.problem, field, run.models[field], misfit)
        for found in findings(run, estimator.gauges, estimator.own, done, when):
            slack = max(found.slack, self._slack if done < 1 else 1)
            if found.error > slack * warnings.tolerance and found.family in self._misfits:
                # A poor read-in is named as soon as the error matters.
                field = found.family
                warnings.read_in(run.problem, field, run.models[field], self._misfits[field])
            warnings.judge(replace(found, slack=slack), self._options)

    def _check_stability(self, states: Mapping[str, TrainedState]) -> None:
        problem, scheme = self._run.problem, self._options.scheme
        if any(state.overview != state.resolution for state in states.values()):
            # A matrix product holds waves of two cells, which no coarser grid shows.
            return self._check_shortest_waves()
        bases = {field: state.model.basis for field, state in states.items()}
        # Coefficients that move are judged at both ends of the run.
        times = problem.t_span[: 1 + (self._run.plan.has_time and scheme.is_explicit)]
        ends = [each for t in times if (each := linearized(problem, scheme, states, bases, t))]
        if ends:
            steps = self._options.num_timesteps
            worst = max(ends, key=lambda each: each.radius(steps))
            self._oscillations.is_done = self._is_unstable = worst.check(steps)
            self._tally.gain, run = worst.gain(steps), self._run
            # Modes that miss a wall leave an error in the slow modes too.
            if all(
                wall_fit(s.model, run.spec(previous(f))) == "matched" for f, s in states.items()
            ):
                slowest = min(min(each.decay.values()) for each in ends)
                self._tally.survival = 1 / (1 + abs(run.samples.tau) * slowest)

    def _check_shortest_waves(self) -> None:
        steps = self._options.num_timesteps
        rate = self._run.stiffness() if self._options.scheme.is_explicit else 0.0
        if (gain := rate * abs(np.ptp(self._run.problem.t_span)) / steps) > _SURELY_UNSTABLE:
            self._is_unstable = self._oscillations.is_done = True
            warn(
                f"With {in_steps(steps)} the scheme is unstable on a grid this fine: a step "
                f"multiplies the shortest waves by about {gain:.2g}. Use "
                "scheme='crank_nicolson' or 'backward_euler', or about "
                f"num_timesteps={math.ceil(steps * gain):_}.",
                StabilityWarning,
            )


def _missed(posed: PosedFit | Projection, fitted: Fitted) -> float:
    """Return the part of a fit's residual that a classical solution would not have too."""
    fit = posed.fit
    if fit.has_spikes:
        # Such a residual is reported only in part.
        return math.inf
    if fit.free_constant and len(fit.unknowns) == 1 and isinstance(posed, ExactFit):
        return min(posed.centred_norm(fitted.x), fitted.residual)
    return fitted.residual
