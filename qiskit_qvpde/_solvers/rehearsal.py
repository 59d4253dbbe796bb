"""Turns a tolerance into steps and an ansatz, by exact runs that spend no shot.

The run that follows is an ordinary one with `times` and a fixed ansatz, so its checkpoints, its
forecast and its checks need to know nothing of this.
"""

from __future__ import annotations

import copy
import logging
import math
import os
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from .._compiler.identity import previous
from .._compiler.schedule import Schedule
from .._diagnostics.check import Check
from .._diagnostics.tolerance_check import final_sizes
from .._engines.choice import Engines
from .._engines.preparation import classical_workspace, plans_of, variational_workspace
from .._engines.workspace import Workspace
from .._errors import EvolutionError, InputError, ResolutionWarning, silenced, warn
from .._problem.problem import PDEProblem, require_problem, statement_of
from .._results.budget.error_budget import grid_error
from .._results.log import RunLog
from .._results.solution import ClassicalResult
from .._results.steady_solution import SteadySolution
from .._results.storage import checked_path, read
from .._settings import Settings
from .._states.ansatz_ladder import AnsatzLadder, distance
from .._states.selection import describe, is_iterated
from .._states.time_features import feature_times
from .check_lists import evolution_checks, is_ill_posed, steady_checks
from .loop import Policy, keeping_result, run
from .newton import Newton
from .step_control import Fields, StepDoubling
from .time_steps import TimeSteps

_LOGGER = logging.getLogger("qiskit_qvpde")

# The fractions of the tolerance that the time step and the ansatz may take, and that an ansatz may
# miss of a field at any one time.
_TIME_SHARE, _ANSATZ_SHARE, _MISSED_SHARE = 0.5, 0.5, 0.25
# The advised grid's own error is this fraction of it.
_GRID_SHARE = 0.5
# A grid needs no check if its cell, over the shortest wave's half length, is below this fraction of
# it. Even an error of first order is then far smaller.
_FINE_GRID = 0.03
# Runs that differ by less than this are close enough for their errors to follow a power law.
_ASYMPTOTIC = 0.1
# Until three runs have shown the order, at most this one is trusted. Below the second, the runs
# have stopped converging.
_TRUSTED_ORDER, _LEAST_ORDER = 2, 0.4
# Each run takes this margin more steps than predicted, within these multiples of the last.
_MARGIN, _LEAST_REFINEMENT, _MOST_REFINEMENT = 1.1, 1.5, 8
# Within this factor of the target, the steps that are predicted to meet it need no run to say so.
_NEARLY = 3
# On up to this many qubits, a matrix product's bond is read from so many classical levels.
_QUICKER_ON_GRID, _LEVELS_READ = 14, 16
_MOST_STEPS, _STEPS_AN_EVENT = 200_000, 3


def rehearsed(
    problem: PDEProblem, settings: Settings, checkpoint: str | os.PathLike[str] | None = None
) -> Settings:
    """Return settings whose steps and ansatz meet their tolerance, if they have one."""
    if settings.tolerance is None:
        return settings
    require_problem(problem)
    settings = _changed(
        settings, function_tolerance=min(settings.function_tolerance, settings.tolerance / 100)
    )
    if checkpoint is not None and (resumed := _as_stored(problem, settings, checkpoint)):
        return resumed
    try:
        # The run itself warns of whatever is left at the size that is chosen.
        with silenced():
            rehearsal = _Rehearsal(problem, settings)
            times, last = rehearsal.search()
    except EvolutionError:
        if not statement_of(problem).is_steady:
            is_ill_posed(problem, problem.grid.shape)
        raise
    rehearsal.report(last)
    ansatz = rehearsal.ladder.ansatz if rehearsal.ladder else settings.ansatz
    return _settled(settings, times, ansatz)


def _changed(settings: Settings, **changes: Any) -> Settings:
    settings = copy.copy(settings)
    vars(settings).update(changes)
    return settings


def _settled(settings: Settings, times: Any, ansatz: Any) -> Settings:
    if times is None:
        return _changed(settings, ansatz=ansatz)
    return _changed(settings, ansatz=ansatz, num_timesteps=None, times=tuple(map(float, times)))


def _as_stored(problem: PDEProblem, settings: Settings, path: Any) -> Settings | None:
    """Take a checkpoint's own choices, which another machine's rounding might not repeat."""
    if not checked_path(path).exists():
        return None
    record = read(path)
    identity = (record.checkpoint or {}).get("identity", {})
    times, stored = identity.get("times"), record.problem
    is_alike = (stored.t_span, stored.grid.shape) == (problem.t_span, problem.grid.shape)
    if "tolerance" not in identity or not is_alike:
        return None
    if times and not set(settings.schedule(problem).times[1:].tolist()) <= set(times):
        return None
    fields, given = statement_of(problem).evolving, settings.ansatz
    given = dict(given) if isinstance(given, Mapping) else dict.fromkeys(fields, given)
    kept = {f: m.ansatz for f, m in record.models.items() if f in fields and given.get(f) is None}
    return _settled(settings, times, given | kept)


class _Run(NamedTuple):
    """An exact run that has ended, with its fields, or has blown up, with none."""

    steps: Schedule
    fields: Fields | None
    log: RunLog


class _Outgrown(Exception):
    """Ends a run that has to begin again, with a larger ansatz."""


class _Rehearsal:
    def __init__(self, problem: PDEProblem, settings: Settings) -> None:
        self._problem, self._tolerance = problem, cast(float, settings.tolerance)
        self._is_steady, self._shows_progress = (
            statement_of(problem).is_steady,
            settings.shows_progress,
        )
        # A circuit that is trained by its angles holds any wave, as the grid does, and is slow.
        is_classical = settings.is_classical or is_iterated(settings.ansatz)
        kept = (
            "num_timesteps",
            "times",
            "tolerance",
            "scheme",
            "max_iterations",
            "function_tolerance",
        )
        self._exact = Settings(
            **{name: getattr(settings, name) for name in kept},
        )
        self._marks = settings.schedule(problem).times.tolist()
        self._plan = plans_of(problem, self._exact)(problem.t_span[1] - problem.t_span[0])
        self.ladder = None
        if not is_classical:
            self.ladder = AnsatzLadder(
                problem,
                self._plan,
                settings.ansatz,
                (_MISSED_SHARE * self._tolerance, _MISSED_SHARE * settings.fit_tolerance),
                is_measured=settings.is_measured,
                holds_tensors=settings.optimizer.linearizes and not settings.joint_weight,
            )
        self._time_error, self._steps, self._misfit = 0.0, 0, math.inf

    @property
    def _in_use(self) -> AnsatzLadder | None:
        """The ladder, unless its ansatz is to give what the quicker classical run does."""
        if (ladder := self.ladder) is None or ladder.is_complete:
            return None
        is_small = self._problem.grid.num_qubits <= _QUICKER_ON_GRID
        return None if ladder.bond and is_small and not self._is_steady else ladder

    def search(self) -> tuple[np.ndarray | None, _Run]:
        """Return the times to reach, unless the problem is steady, and the last exact run."""
        if not self._is_steady:
            is_ill_posed(self._problem, self._problem.grid.shape)
        while True:
            try:
                if self._is_steady:
                    return None, self._steady_state()
                steps, last = self._converged(self._pilot())
                self._steps = len(steps)
                if self.ladder and self.ladder.bond and last.log.is_classical:
                    levels = last.log.levels()
                    self.ladder.widen_for(levels[:: len(levels) // _LEVELS_READ + 1], len(steps))
                return steps.times[1:], last
            except _Outgrown:
                continue

    def report(self, last: _Run) -> None:
        """Say what was chosen, and warn of what cannot meet the tolerance."""
        ladder = self.ladder
        choices = [f"{self._steps:,} steps"] * (not self._is_steady)
        choices += (
            [f"{describe(ladder.ansatz[f])} for {f}" for f in ladder.chosen] if ladder else []
        )
        if choices:
            _LOGGER.info(message := f"Chose {' and '.join(choices)}.")
            if self._shows_progress:
                print(message)
        if self._time_error > self._tolerance:
            warn(
                f"tolerance={self._tolerance:g} is not met: runs with ever shorter steps still "
                f"differ by {self._time_error:.2g}, at {self._steps:,} steps. Either the equations "
                "amplify small errors, as in chaos, or the fits' own errors are as large. Loosen "
                "the tolerance, shorten t_span, or enlarge the ansatz.",
                ResolutionWarning,
            )
        self._check_grid(last)

    def _check_grid(self, last: _Run) -> None:
        if last.fields is None:
            return
        models = [state.model for state in last.fields.values()]
        spacing = max(np.divide(model.resolution, model.shape).max() for model in models)
        if spacing < _FINE_GRID * self._tolerance:
            return
        grid, axes = grid_error(self._result(last.log), self._scales), self._problem.grid.axes
        if grid.size > self._tolerance:
            qubits = grid.qubits_for(_GRID_SHARE * self._tolerance)
            counts = " and ".join(
                f"num_qubits={n} on axis {x}" for x, n in zip(axes, qubits, strict=True)
            )
            doubt = (
                "" if grid.is_reliable else ", or more, since this grid is too coarse to be sure"
            )
            warn(
                f"This grid cannot meet tolerance={self._tolerance:g}: its own error is about "
                f"{grid.size:.2g}, however short the steps. Use {counts}{doubt}.",
                ResolutionWarning,
            )

    def _measure_against(self, times: list[float], norms: list[dict[str, float]]) -> None:
        """Note what the last errors are relative to, and each field's own norm over that."""
        self._sizes = final_sizes(times, norms, self._tolerance)
        self._scales = {
            field: norms[-1][field] / (size or 1) for field, size in self._sizes.items()
        }

    def _workspace(self, steps: Schedule | None = None) -> Workspace:
        settings = self._exact if steps is None else _settled(self._exact, steps.times[1:], None)
        if self._in_use is None:
            return classical_workspace(self._problem, _changed(settings, is_classical=True))
        return variational_workspace(self._problem, _changed(settings, ansatz=self._in_use.ansatz))

    def _result(self, log: RunLog) -> Any:
        if not log.is_classical:
            return log.steady_state() if self._is_steady else log.evolution()
        found = ClassicalResult(
            self._problem, np.array(log.times), log.levels(), self._exact.scheme
        )
        return (
            SteadySolution(found, log.eigenvalue[0] if log.eigenvalue else None)
            if self._is_steady
            else found
        )

    def _steady_state(self) -> _Run:
        workspace, ladder = self._workspace(), self._in_use
        engines, log = Engines(workspace), RunLog(workspace)
        policy = Newton(engines, log, steady_checks(engines, log) if ladder else Check())
        try:
            with keeping_result(partial(self._result, log)):
                run(policy)
        except EvolutionError:
            # Too few modes may have no solution where the grid has one.
            if ladder and ladder.is_small and ladder.grow():
                raise _Outgrown from None
            raise
        found = _Run(workspace.schedule, fields := _fields_of(policy), log)
        self._measure_against([0.0], [{field: state.norm for field, state in fields.items()}])
        if ladder and ladder.follow(fields, self._sizes):
            raise _Outgrown
        self._require_fit(found)
        return found

    def _pilot(self) -> StepDoubling:
        """Find where the steps must be short, and grow the ansatz as the solution needs it."""
        workspace, ladder = self._workspace(), self._in_use

        def follow(fields: Fields, sizes: Mapping[str, float]) -> bool:
            was_series, is_first = ladder and not ladder.bond, len(log.times) == 1
            # An explicit step at its limit fills the highest modes itself, however many there are.
            is_telling = not self._exact.scheme.is_explicit
            if not (ladder and is_telling and ladder.follow(fields, sizes, is_first)):
                return False
            if is_first or ladder.is_complete or (was_series and ladder.bond):
                raise _Outgrown
            pilot.resize(self._workspace().models)
            return True

        log, marks = RunLog(workspace), feature_times(self._problem, self._plan)
        if self._problem.events:
            # Interpolation stops at events, so it needs a few levels between any two.
            marks += Schedule.of(self._problem, 1, None).split(_STEPS_AN_EVENT).times.tolist()
        pilot = StepDoubling(Engines(workspace), log, self._tolerance, marks, follow)
        with keeping_result(partial(self._result, log)):
            run(pilot, shows_progress=self._shows_progress)
        return pilot

    def _run(self, steps: Schedule) -> _Run:
        workspace = self._workspace(steps)
        engines, log = Engines(workspace), RunLog(workspace)
        is_judged = self._in_use and self._in_use.chosen and not self._is_fit
        policy = TimeSteps(engines, log, evolution_checks(engines, log) if is_judged else Check())
        try:
            run(policy, shows_progress=self._shows_progress)
        except EvolutionError:
            return _Run(steps, None, log)
        return _Run(steps, _fields_of(policy), log)

    def _converged(self, pilot: StepDoubling) -> tuple[Schedule, _Run]:
        """Refine the pilot's steps everywhere, until the last time's error is small enough.

        That error is found from the difference of two runs, by Richardson extrapolation.
        """
        whole, order = (
            Schedule(np.array(pilot.times), np.array(pilot.lengths)),
            self._exact.scheme.order,
        )
        self._measure_against(pilot.times, pilot.norms)
        self._is_fit, target = False, _TIME_SHARE * self._tolerance
        coarse, fine = self._run(whole), _Run(whole.split(2), pilot.fields, pilot.log)
        last, ratio, stalls, before = coarse, 2.0, 0, (math.inf, 1.0)
        while True:
            gap = _gap(coarse, fine, self._sizes)
            if gap < _ASYMPTOTIC and not self._is_fit:
                self._require_fit(last)
            seen = _order(*before, gap, ratio, order)
            self._time_error = error = gap / (ratio**seen - 1)
            if error <= target:
                # Explicit steps that only just serve may be unstable for a device's noise. An
                # event's error gathers at its kink, where it matters more than a norm shows.
                wants_margin = self._exact.scheme.is_explicit or self._problem.events
                is_enough = error + gap <= target and not wants_margin
                return (coarse if is_enough else fine).steps, last
            if error <= _NEARLY * target and seen >= min(order, 1):
                self._time_error = target
                return fine.steps.refined(
                    _MARGIN * (error / target) ** (1 / seen), self._marks
                ), last
            stalls = stalls + 1 if seen == _LEAST_ORDER and gap < _ASYMPTOTIC else 0
            needed = (error / target) ** (1 / (seen if before[0] < math.inf else order))
            before, ratio = (gap, ratio), 2.0
            if gap < _ASYMPTOTIC and not stalls:
                self._require_affordable(len(fine.steps) * (error / target) ** (1 / order))
                ratio = min(max(_MARGIN * needed, _LEAST_REFINEMENT), _MOST_REFINEMENT)
            if stalls > 1 or ratio * len(fine.steps) > _MOST_STEPS:
                self._time_error = max(gap, error) if stalls < 2 else gap
                return fine.steps, last
            coarse, fine = fine, self._run(fine.steps.refined(ratio, self._marks))
            last, ratio = fine, len(fine.steps) / len(coarse.steps)

    def _require_affordable(self, steps: float) -> None:
        if steps > _MOST_STEPS:
            remedy = "Loosen it" + ", or leave scheme out" * (self._exact.scheme.order < 3)
            raise InputError(
                f"tolerance={self._tolerance:g} would take about {steps:.1g} steps of this scheme, "
                f"over the limit of {_MOST_STEPS:,}. {remedy}, or pass num_timesteps in its place."
            )

    def _require_fit(self, found: _Run) -> None:
        """Begin again with a larger ansatz if a run's own error estimate calls for one."""
        self._is_fit = True
        if not (self.ladder and self.ladder.chosen):
            return
        accuracy = found.log.accuracy(slice(len(found.log.times)))
        fields = cast(Fields, found.fields)
        if accuracy is None:
            return
        misfit = max(accuracy.tables[field][-1, 0] * self._scales[field] for field in fields)
        # A wider bond that does not help has met the rounding errors of its sweeps.
        is_futile = self.ladder.bond and misfit > self._misfit / 2
        self._misfit = misfit if self.ladder.bond else math.inf
        if misfit > _ANSATZ_SHARE * self._tolerance and not is_futile and self.ladder.grow(fields):
            raise _Outgrown


def _fields_of(policy: Policy) -> Fields:
    return {f: policy.workspace.states[previous(f)] for f in policy.workspace.plan.fields}


def _gap(first: _Run, second: _Run, sizes: Mapping[str, float]) -> float:
    """Return the largest relative distance between two runs' last fields."""
    if first.fields is None or second.fields is None:
        return math.inf
    gaps = [distance(first.fields[f], second.fields[f]) / (size or 1) for f, size in sizes.items()]
    return max(gaps) if np.isfinite(gaps).all() else math.inf


def _order(first_gap: float, first_ratio: float, gap: float, ratio: float, nominal: int) -> float:
    """Return the order that three runs show, from their gaps and the ratios of their steps."""
    if not first_gap < _ASYMPTOTIC:
        return min(nominal, _TRUSTED_ORDER)
    orders = np.linspace(_LEAST_ORDER, nominal, 100)
    expected = first_gap * (1 - ratio**-orders) / (first_ratio**orders - 1)
    return float(orders[expected >= gap].max(initial=_LEAST_ORDER))
