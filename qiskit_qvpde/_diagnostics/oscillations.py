"""Finds oscillation from cell to cell or from step to step in a run's fields."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from .._compiler.identity import current, previous
from .._compiler.schedule import Schedule
from .._compiler.schemes import Tableau
from .._engines.workspace import Workspace
from .._errors import ResolutionWarning, warn
from .._problem.grid import Layout, layout_of
from .._problem.problem import PDEProblem
from .._results.log import RunLog
from .._results.solution import history_of
from .._results.storage import Record
from .._states.trained_state import LEAST_SAMPLE, TrainedState
from .causes import GRACE_FRACTION, DetectedOscillation, ringing_message, zigzag_message
from .check import Check, StepReport
from .stability_check import StabilityCheck

# A zigzag counts above this fraction of the field's range.
LEAST_ZIGZAG = 0.02
# Ringing counts above this fraction of its curvature, or a smaller one if it outlasts the run.
_LEAST_RINGING, _LEAST_FINAL_RINGING = 0.15, 0.07
# Either must also exceed the initial data's own by one factor, and the noise by another.
_OVER_INITIAL, _OVER_NOISE = 3, 6
# On fewer points a smooth wave looks like a zigzag, so only one of half the range counts.
_FEWEST_POINTS, _COARSE_ZIGZAG = 16, 0.5
# A long run is searched this often for each, and for a zigzag at least once in the longest gap.
_RINGING_LOOKS, _ZIGZAG_LOOKS, _LONGEST_GAP = 16, 32, 8

FieldSamples = Mapping[str, np.ndarray]

# Ringing shows in a second difference over three steps, which has this many times a value's noise.
_CURVATURE_NOISE = 3
# Ringing that dies within this many steps is the roughness that any scheme has after a kink.
_GRACE_STEPS = 5
# A zigzag that the grid did not cause is looked at again once it has grown by this factor.
_REGROWTH = 1.5


def zigzag(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the swing between each crest and a trough beside it, and 0 where there is none.

    Entry k lies between points k + 1 and k + 2. A swing counts no more than the geometric mean of
    those on either side, so that a lone jump or spike is none.
    """
    steps = np.diff(values.swapaxes(0, axis), axis=0)
    sizes = np.abs(steps)
    swings = np.minimum(sizes[1:-1], np.sqrt(sizes[2:]) * np.sqrt(sizes[:-2])) * _alternates(steps)
    # On a slope a zigzag has no crests, but it still bends four times running.
    bends = np.diff(steps, axis=0)
    least = np.minimum(np.abs(bends[1:-1]), np.minimum(np.abs(bends[2:]), np.abs(bends[:-2])))
    least *= _alternates(bends) / 2
    swings[1:-1] = np.maximum(swings[1:-1], np.minimum(least[1:], least[:-1]))
    return swings.swapaxes(0, axis)


def _bends(values: np.ndarray, axis: int) -> np.ndarray:
    """Return second differences, in a third of the time that `np.diff` takes on a few points."""
    values = values.swapaxes(0, axis)
    steps = values[1:] - values[:-1]
    return (steps[1:] - steps[:-1]).swapaxes(0, axis)


def _alternates(values: np.ndarray) -> np.ndarray:
    """Say which inner entries point against both their neighbours."""
    turns = (values[1:] * values[:-1].conj()).real < 0
    return turns[1:] & turns[:-1]


class _Trace:
    """What is remembered of one field.

    Attributes:
        axes: The axes that are long enough to judge, and whether each is barely so.
        span: The widest range of its values so far.
        peak: Their largest modulus so far.
        noise: The error that sampling and unfinished fits may have left in one value.
        inherited: The initial data's own zigzag.
        excused: The largest zigzag that the grid was found not to cause.
        floor: A size below which no zigzag counts.
        rings_since: For each axis along which it rings now, the level at which that was first seen.
    """

    def __init__(self, first: np.ndarray, layout: Layout) -> None:
        self.recent = deque([first], maxlen=4)
        self.span = self.peak = self.noise = self.excused = self.floor = self._rms = 0.0
        self.is_complete, self.may_ring = first.shape == layout.shape, True
        self.rings_since: dict[int, int] = {}
        self.axes = {
            axis: count < _FEWEST_POINTS
            for axis, count in enumerate(first.shape)
            if count >= _FEWEST_POINTS or count == layout.shape[axis] == LEAST_SAMPLE
        }
        fine = [axis for axis, is_coarse in self.axes.items() if not is_coarse]
        self.inherited = max(
            (float(zigzag(first, axis).max()) for axis in fine or self.axes), default=0.0
        )
        self.measure()

    def add_error(self, residual: float, noise: float) -> None:
        """Add errors relative to the largest norm. What too few modes miss is no such error."""
        if (error := noise + residual * self.is_complete) > 1e-9:
            last = self.recent[-1]
            self._rms = max(self._rms, float(np.linalg.norm(last)) / math.sqrt(last.size))
            self.noise = math.hypot(self.noise, error * self._rms)

    def measure(self) -> None:
        last = self.recent[-1]
        for part in (last.real, last.imag) if np.iscomplexobj(last) else (last,):
            low, high = float(part.min()), float(part.max())
            self.span, self.peak = max(self.span, high - low), max(self.peak, high, -low)

    def may_zigzag(self, axis: int) -> bool:
        """Rule most steps out cheaply, since a zigzag needs two sharp bends in opposite ways."""
        bends = _bends(self.recent[-1].swapaxes(0, axis), 0)
        return bool((bends[1:] * bends[:-1].conj()).real.min() < -self.floor * self.floor)


class Oscillations:
    """Warns once if a run oscillates on the scale of its grid or its step, for lack of resolution.

    It needs nothing from a checkpoint, since it can be shown the stored steps again.

    Attributes:
        is_done: Whether it has warned.
    """

    def __init__(self, problem: PDEProblem, tableau: Tableau, schedule: Schedule) -> None:
        self._problem, self._tableau, self._schedule = problem, tableau, schedule
        self._steps = steps = len(schedule)
        self._traces: dict[str, _Trace] = {}
        self._level, self.is_done = -1, False
        # Either takes many short steps to grow or fade, so a long run need not look at each.
        self._ringing_gap = max(1, steps // _RINGING_LOOKS)
        self._zigzag_gap = min(1 + steps // _ZIGZAG_LOOKS, _LONGEST_GAP)

    @property
    def has_excused(self) -> bool:
        """Whether it has seen a zigzag for which it could not blame the grid."""
        return not self.is_done and any(trace.excused for trace in self._traces.values())

    def check(
        self, samples: FieldSamples, errors: Mapping[str, tuple[float, float]] | None = None
    ) -> None:
        """Judge the next level, given each field's relative residual and noise, if it has any."""
        self._level += 1
        if self.is_done:
            return
        is_fresh = not self._level or self._schedule.times.item(self._level) in self._problem.events
        for field, values in samples.items():
            # An event gives new data, and an ansatz that has grown is sampled at other points.
            if not is_fresh and self._traces[field].recent[-1].shape == values.shape:
                self._traces[field].recent.append(values)
            else:
                self._traces[field] = _Trace(values, layout_of(self._problem.grid))
            if errors:
                self._traces[field].add_error(*errors[field])
        left = self._steps - self._level
        looks = self._level >= 3 and left % self._ringing_gap == 0
        if is_fresh or (not looks and left % self._zigzag_gap):
            return
        for field, trace in self._traces.items():
            for axis, is_coarse in trace.axes.items():
                message = looks and trace.may_ring and not is_coarse and self._ringing(field, axis)
                if message := message or (trace.may_zigzag(axis) and self._zigzag(field, axis)):
                    self.is_done = True
                    return warn(str(message), ResolutionWarning)

    def _zigzag(self, field: str, axis: int) -> str | None:
        trace = self._traces[field]
        sizes = {name: self._rounding(name) for name in self._traces}
        # Rough data in one field makes the others rough too.
        shares = (t.inherited / t.span for n, t in self._traces.items() if t.inherited > sizes[n])
        fraction = max(
            _COARSE_ZIGZAG if trace.axes[axis] else LEAST_ZIGZAG,
            _OVER_INITIAL * max(shares, default=0),
        )
        trace.floor = max(
            LEAST_ZIGZAG * trace.span, _OVER_INITIAL * trace.inherited, _REGROWTH * trace.excused
        )
        swings = zigzag(trace.recent[-1], axis)
        limit = max(fraction * trace.span, trace.floor) + _OVER_NOISE * trace.noise + sizes[field]
        if not (size := float(swings.max())) > limit:
            return None
        trace.excused = size
        return zigzag_message(self._detected(field, axis, swings, size / trace.span))

    def _ringing(self, field: str, axis: int) -> str | None:
        trace = self._traces[field]
        if len(trace.recent) < 4:
            return None
        curvatures = _bends(np.array(trace.recent), axis + 1)
        scale, rounding = np.abs(curvatures[-1]).max(), self._rounding(field)
        fraction = _LEAST_RINGING if self._level < self._steps else _LEAST_FINAL_RINGING
        # No swing exceeds the middle step, which rules most levels out cheaply.
        if rings := np.abs(curvatures[2] - curvatures[1]).max() > fraction * scale:
            (swings,) = zigzag(curvatures, 0)
            # A field that has flattened is judged by the curvature that it once had at the least.
            scale = max(scale, trace.span * (np.pi / swings.shape[axis]) ** 2)
            rings = (
                swings.max()
                > fraction * scale + _CURVATURE_NOISE * _OVER_NOISE * trace.noise + rounding
            )
        if not rings:
            trace.rings_since.pop(axis, None)
            return None
        duration = self._level - trace.rings_since.setdefault(axis, self._level) + 3
        if duration < max(GRACE_FRACTION * self._steps, _GRACE_STEPS) and self._level < self._steps:
            return None
        trace.may_ring = False
        sighting = self._detected(field, axis, swings, float(swings.max() / scale))
        return ringing_message(sighting, self._tableau, self._schedule, self._level)

    def _rounding(self, field: str) -> float:
        """Return the size of a field's rounding errors, which may be all that it holds."""
        for trace in self._traces.values():
            trace.measure()
        peak, largest = self._traces[field].peak, max(t.peak for t in self._traces.values())
        return 1e-12 * peak if peak > 1e-8 * largest else math.inf

    def _detected(
        self, field: str, axis: int, swings: np.ndarray, fraction: float
    ) -> DetectedOscillation:
        shape = self._traces[field].recent[-1].shape
        state = {f: _reshaped(self._traces[f].recent[-1], shape) for f in self._traces}
        time = float(self._schedule.times[self._level])
        return DetectedOscillation(self._problem, state, time, field, axis, swings, fraction)


def _reshaped(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Thin or repeat one field's sample to the shape of another's."""
    lines = (np.arange(new) * old // new for old, new in zip(values.shape, shape, strict=True))
    return values[np.ix_(*lines)]


class OscillationCheck(Check):
    """Shows each level of a variational run to `Oscillations`, unless the scheme is unstable."""

    def __init__(self, workspace: Workspace, log: RunLog, stability: StabilityCheck) -> None:
        self._workspace, self._log, self._stability = workspace, log, stability
        scheme = workspace.settings.scheme
        self._oscillations = Oscillations(workspace.problem, scheme, workspace.schedule)

    def start(self, report: StepReport) -> None:
        """Note the initial data's own roughness."""
        self._show(lambda field: self._workspace.sample(previous(field)), 0)

    def step(self, report: StepReport) -> None:
        """Judge the new fields."""
        self._show(lambda field: self._workspace.sample(current(field)), report.index)

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Judge the stored levels again."""
        history, layout = history_of(self._log.evolution()), self._workspace.layout
        for k in range(len(record.times)):
            self._show(lambda f, k=k: cast(TrainedState, history.state(f, k)).sample(layout), k)  # type: ignore[misc]

    def _show(self, sample: Callable[[str], np.ndarray], level: int) -> None:
        log, fields = self._log, self._workspace.plan.fields
        if not (self._stability.is_unstable or self._oscillations.is_done):
            errors = {f: (log.residuals[f][level], log.standard_errors[f][level]) for f in fields}
            self._oscillations.check({field: sample(field) for field in fields}, errors)
