"""Rehearsals of a measured run on drawn shots: where its shots should go, and what they leave.

A rehearsal decides only how many shots each circuit gets. None of its values enters the run.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._compiler.identity import current, previous
from .._devices.allotment import (
    LEAST_SHOTS,
    Allotter,
    Call,
    PlannedStep,
    ShotPlan,
    Shots,
    Tariff,
    shared_out,
)
from .._devices.device import Draws
from .._devices.primitives import option
from .._devices.request import Histogram, Request
from .._diagnostics.check import Check
from .._engines.choice import Engines
from .._engines.engine import Report
from .._engines.workspace import Workspace
from .._errors import EvolutionError, silenced
from .._problem.problem import statement_of
from .._problem.second_order import velocity_of
from .._results.log import RunLog
from .._states.samples import Samples
from .loop import run
from .newton import Newton
from .time_steps import TimeSteps

# No seed of a user's is likely to repeat a rehearsal's shots.
_ENTROPY = 2**62
# Iterations follow the noise, so a run is rehearsed again while its shots are this far off.
_MISMATCH, _MOST_REHEARSALS = 1.5, 3
# A task's rows get at most this many times the shots of the median task's, or this many fewer.
_WIDEST_RATIO = 10
# Errors follow a field's growth or decay only in part, so noise counts against the geometric mean
# of its norm and its largest norm, but against no more than this many times its norm.
_LAG = 3
# A calibration's error against a test's, at equal shots, if the test reads only its control or the
# data too. The latter's noise is spread over many modes, and its damping is one number.
_CALIBRATION_WEIGHT = (1.0, 0.3)
# A task's reach is what its noise leaves in the fields, over that noise. It is measured over a few
# steps, a few times, with all other tasks at shots that leave no noise.
_PROBED_STEPS, _PROBES, _AMPLE = 3, 3, 2**44
# Where that would take too long, a state that is no field is taken to reach the fields this much.
_USUAL_REACH = 0.3
# Held back for unrehearsed iterations: of one step, of a search, and of a search of one iteration.
_STEP_RESERVE, _SEARCH_RESERVE, _LINEAR_RESERVE = 0.25, 0.4, 0.1
# The spread is found from this many runs, and stands once it is known to this fraction of itself.
_FEWEST_RUNS, _MOST_RUNS, _SETTLED = 8, 32, 0.08


class _Stage(Draws):
    """Draws shots, and keeps one request of each circuit."""

    def __init__(self, shots: int | None, shapes: dict[str, Request]) -> None:
        super().__init__(shots)
        self._shapes = shapes

    def _sample(self, requests: Sequence[Request]) -> list[list[Histogram]]:
        self._shapes.update({r.key: r for r in requests if r.key not in self._shapes})
        return super()._sample(requests)


@dataclass
class _Noted:
    """What a rehearsal saw of one step.

    Attributes:
        stated: By task, the variance that its deviations and shots add up to.
        reported: By task and family, the variance that its fits reported.
        norms: Each family's largest norm.
        ends: The tasks that gave the fields themselves.
    """

    calls: list[Call] = field(default_factory=list)
    stated: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    reported: dict[tuple[str, str], float] = field(default_factory=lambda: defaultdict(float))
    norms: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    ends: set[str] = field(default_factory=set)


class _Tally(Check):
    """Gives each call the same mean shots a row, and notes the calls and the noise of each fit.

    If `noisy` names a group of tasks, all the others get ample shots.
    """

    def __init__(self, workspace: Workspace, shots: int, noisy: str | None = None) -> None:
        self._noisy = noisy
        self._workspace, self._shots, self.steps, self.spent = workspace, shots, list[_Noted](), 0

    def begin(self, step: int) -> None:
        self.steps.append(_Noted())

    def allot(self, call: Call, remaining: int, tariff: Tariff) -> Shots:
        is_noisy = self._noisy in (None, _group(call.task))
        noted, tests = self.steps[-1], call.tests
        total = (self._shots if is_noisy else _AMPLE) * call.rows
        found = iter(shared_out(Call(call.task, tests), [t.deviations for t in tests], total))
        shots = []
        for demand, floors in zip(call.demands, call.floors(), strict=True):
            if demand.is_calibration:
                # Ample shots keep a calibration's error out of the noise that the fits report.
                shots.append(np.full(len(floors), _AMPLE))
            else:
                shots.append(next(found))
                noted.stated[call.task] += float(np.sum(demand.deviations**2 / shots[-1]))
        noted.calls.append(call)
        self.spent += total
        return shots

    def see(self, report: Report) -> None:
        noted, fit, workspace = self.steps[-1], report.fit, self._workspace
        noises = () if report.fitted.noise is None else report.fitted.noise
        for name, noise in zip(fit.unknowns, noises, strict=False):
            noted.reported[fit.name, name.family] += float(noise * noise)
            noted.norms[name.family] = max(noted.norms[name.family], workspace.states[name].norm)
        if not set(map(current, workspace.plan.fields)).isdisjoint(fit.unknowns):
            noted.ends.add(fit.name)


class Rehearsals:
    """Runs copies of a run on drawn shots, without gate noise, checks or files.

    Attributes:
        shapes: One request of each circuit that they have run under `total_shots`.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self.shapes = workspace, dict[str, Request]()
        self._is_steady = statement_of(workspace.problem).is_steady

    def plan(self, total: int, circuits: float, is_certain: bool) -> ShotPlan:
        """Share out a total of shots.

        Args:
            total: The shots.
            circuits: A guess at the circuits that will share them.
            is_certain: Whether the run's calls are the same whatever its shots.
        """
        shots = max(int(total // max(circuits, 1)), LEAST_SHOTS)
        for _ in range(1 if is_certain else _MOST_REHEARSALS):
            copy = self._copy()
            tally = _Tally(copy, shots)
            has_ended = self._run(copy, tally, tally, 0)
            fitting = max(shots * total // (tally.spent or total), LEAST_SHOTS)
            if max(fitting / shots, shots / fitting) < _MISMATCH:
                break
            shots = fitting
        noted, device = tally.steps, self._workspace.device
        # A search compares one iteration with the next, which needs the same noise in each.
        errors = [{}] * len(noted) if self._is_steady else self._errors_a_row(noted, shots)
        steps = _planned(noted, errors)
        if self._is_steady:
            # What follows the last iteration comes at no known step, and so out of the reserve.
            closing = steps.pop().share if has_ended else 0.0
            fraction = _SEARCH_RESERVE if len(steps) > 2 else _LINEAR_RESERVE
            reserve = closing + fraction * sum(step.share for step in steps)
        else:
            count = len(self._workspace.schedule) + 1
            if not has_ended:
                # The run itself may get further, or else will say what stopped it.
                steps = steps[: max(len(steps) - 1, 2)]
            steps = (steps + steps[-1:] * (count - len(steps)))[:count]
            mean = sum(step.share for step in steps) / (count - 1)
            reserve = 0.0 if is_certain and has_ended else _STEP_RESERVE * mean or 1.0
        return ShotPlan(steps, reserve, device.tariff, device.can_sample)

    def spread(self, plan: ShotPlan | None = None, total: int | None = None) -> float:
        """Return the worst field's spread over runs at the last time, relative to its norm."""
        statement = statement_of(self._workspace.problem)
        fields = sorted(set(statement.evolving) - set(map(velocity_of, statement.evolving)))
        ends, spread = list[list[np.ndarray]](), math.inf
        for index in range(1, _MOST_RUNS + 1):
            copy = self._copy()
            copy.device.spent.budget = total
            if self._run(copy, plan, Check(), index):
                ends.append([copy.sample(previous(name)).ravel() for name in fields])
            elif index >= _FEWEST_RUNS and 2 * len(ends) <= index:
                return math.inf
            if len(ends) >= _FEWEST_RUNS:
                has_phase = bool(getattr(copy.problem, "eigenvalue", None))
                rows = zip(*ends, strict=True)
                spread, doubt = max(_spread(np.array(each), has_phase) for each in rows)
                if doubt <= _SETTLED:
                    break
        return spread

    def _errors_a_row(self, noted: Sequence[_Noted], shots: int) -> list[dict[str, float]]:
        """Return, by step and task, the error in the fields that one shot of a mean row leaves."""
        families = {family for each in noted for family in each.norms}
        sizes = {f: _sizes([each.norms.get(f, 0) for each in noted]) for f in families}
        groups = dict.fromkeys(_group(call.task) for each in noted for call in each.calls)
        is_linear = self._workspace.is_linear and self._workspace.settings.optimizer.linearizes
        reaches = self._reaches(list(groups), sizes, shots) if is_linear and len(groups) > 1 else {}
        found = list[dict[str, float]]()
        for index, each in enumerate(noted):
            found.append({})
            variances, fits = _variances(each, sizes, index), {task for task, _ in each.reported}
            for task, (rows, weight) in _by_task(each.calls).items():
                usual = 1.0 if task in each.ends else _USUAL_REACH if task in fits else math.nan
                scale = math.sqrt(variances[task] / each.stated[task])
                found[-1][task] = reaches.get(_group(task), usual) * scale * weight / rows
        return found

    def _reaches(
        self, groups: Sequence[str], sizes: Mapping[str, np.ndarray], shots: int
    ) -> dict[str, float]:
        """Measure the reach of each group of tasks that runs within the first steps."""

        def probe(group: str, seed: int) -> tuple[list[np.ndarray], float]:
            tally = _Tally(copy := self._copy(), shots, group)
            if not self._run(copy, tally, tally, seed, _PROBED_STEPS):
                return [], 0.0
            tables = (_variances(each, sizes, k) for k, each in enumerate(tally.steps))
            variance = sum(v for each in tables for t, v in each.items() if _group(t) == group)
            return [copy.sample(previous(name)) for name in copy.plan.fields], variance

        (truths, _), reaches = probe("", 0), {}
        for group in groups if truths else ():
            runs = [probe(group, seed) for seed in range(_PROBES)]
            pairs = (pair for ends, _ in runs for pair in zip(ends, truths, strict=False))
            misses = [np.linalg.norm(a - b) / (np.linalg.norm(b) or 1) for a, b in pairs]
            if variance := sum(variance for _, variance in runs):
                reaches[group] = float(np.linalg.norm(misses)) / math.sqrt(variance)
        return reaches

    def _copy(self) -> Workspace:
        workspace = self._workspace
        own, settings = workspace.samples, workspace.settings
        samples = Samples(own.grid, own.start, own.tau, own.mesh)
        copy = replace(workspace, models=dict(workspace.models), samples=samples)
        # An Estimator that takes no shots may still add noise, as so many shots would.
        owner = getattr(settings.estimator, "options", settings.estimator)
        precision = option(owner, "default_precision")
        shots = math.ceil(precision**-2) if isinstance(precision, float) and precision else None
        stage = _Stage(workspace.device.shots or shots, self.shapes)
        copy.device = workspace.device.imitated_by(stage)
        return copy

    def _run(
        self,
        copy: Workspace,
        allotter: Allotter | None,
        checks: Check,
        seed: int,
        most_steps: int | None = None,
    ) -> bool:
        """Run a copy, and say whether it reached its end."""
        if allotter is not None:
            copy.device.follow(allotter)
        policy = (Newton if self._is_steady else TimeSteps)(Engines(copy), RunLog(copy), checks)
        if isinstance(policy, TimeSteps) and most_steps is not None:
            del policy.times[most_steps + 1 :]
        with silenced():
            try:
                run(policy, entropy=_ENTROPY + seed)
            except EvolutionError:
                return False
        return True


def _spread(runs: np.ndarray, has_free_phase: bool) -> tuple[float, float]:
    """Return the runs' relative spread, and the fraction of itself to which that is known."""
    if has_free_phase:
        turns = runs.conj() @ runs[0]
        runs = runs * (turns / np.where(turns, np.abs(turns), 1))[:, None]
    count, mean = len(runs), runs.mean(axis=0)
    squares = np.sum(np.abs(runs - mean) ** 2, axis=1) * count / (count - 1)
    spread = math.sqrt(squares.mean()) / float(np.linalg.norm(mean) or 1)
    if not 1e-12 < spread < math.inf:
        return (0.0 if spread <= 1e-12 else math.inf), 0.0
    return spread, float(squares.std(ddof=1) / squares.mean() / 2 / math.sqrt(count))


def _planned(noted: Sequence[_Noted], found: Sequence[Mapping[str, float]]) -> list[PlannedStep]:
    """Turn each task's own deviations into the run's error, and weigh the calibrations."""
    known = [error for each in found for error in each.values() if 0 < error < math.inf]
    median = float(np.median(known)) if known else 1.0
    steps = [PlannedStep(each.calls) for each in noted]
    calibrated_in: dict[str, PlannedStep] = {}
    for step, errors in zip(steps, found, strict=True):
        for task, (rows, weight) in _by_task(step.calls).items():
            ratio = np.nan_to_num(errors.get(task, median) / median, nan=1)
            step.worth[task] = (
                float(np.clip(ratio, 1 / _WIDEST_RATIO, _WIDEST_RATIO)) * rows / weight
            )
        for call in step.calls:
            calibrated_in |= dict.fromkeys(call.calibrated, step)
            # A factor's error is the same in every test that it serves, and so adds up in step.
            for test in (test for test in call.tests if test.key in calibrated_in):
                shares, size = calibrated_in[test.key].calibrations, np.mean(test.deviations**2)
                share = _CALIBRATION_WEIGHT[test.reads_data] * step.worth[call.task] * size**0.5
                shares[test.key] = shares.get(test.key, 0.0) + float(share)
    return steps


def _variances(noted: _Noted, sizes: Mapping[str, np.ndarray], index: int) -> dict[str, float]:
    """Return the variance that each task left: in a number, or relative to its states' sizes."""
    variances = defaultdict[str, float](float)
    for (task, family), variance in noted.reported.items():
        size = sizes[family][min(index, len(sizes[family]) - 1)] if family in sizes else 1.0
        variances[task] += variance / (size**2 or 1)
    return noted.stated | variances


def _group(task: str) -> str:
    """Name the tasks that share a reach: the links of a polynomial's chain, or one alone."""
    return task.partition("#")[0]


def _sizes(norms: Sequence[float]) -> np.ndarray:
    """Return what a family's noise counts against at each step, skipping its passages by zero."""
    past, future = np.maximum.accumulate(norms), np.maximum.accumulate(norms[::-1])[::-1]
    envelope = np.minimum(past, future)
    return np.minimum(np.sqrt(envelope * past[-1]), _LAG * envelope)


def _by_task(calls: Sequence[Call]) -> dict[str, tuple[int, float]]:
    """Return each task's rows and the sum of their deviations."""
    totals: dict[str, tuple[int, float]] = {}
    for call in calls:
        rows, weight = totals.get(call.task, (0, 0.0))
        totals[call.task] = rows + call.rows, weight + call.weight
    return totals
