"""The times that a run's steps reach."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import InputError, whole_number
from .._memory import require_memory
from .._problem.problem import PDEProblem

# Two times are the same if they differ by less than this fraction of a step.
SAME_TIME = 1e-6
_BYTES_A_STEP = 2048.0
# The rounding errors of a run's steps add up to about this.
_FINEST = 1e-12


@dataclass(frozen=True, eq=False)
class Schedule:
    """The steps of a run, or of a part of one. Its length is their number.

    Attributes:
        times: The time of each level, the initial one first.
        lengths: The length of each step, which is negative in a run that goes backwards.
        is_whole: Whether they are all the steps of their run.
    """

    times: np.ndarray
    lengths: np.ndarray
    is_whole: bool = True

    @classmethod
    def of(cls, problem: PDEProblem, count: int | None, times: Sequence[float] | None) -> Schedule:
        """Return the steps that reach some times, or else equal ones, cut at any events."""
        span = problem.t_span
        steps = cls.equal(span, count or 1) if times is None else cls.reaching(span, times)
        return steps.landing_on(problem.events)

    @classmethod
    def equal(cls, span: Sequence[float], count: int) -> Schedule:
        """Divide a span of time into equal steps."""
        require_memory(_BYTES_A_STEP * count, f"A run of {count:,} steps", "Take fewer.")
        start, stop = span
        return cls(np.linspace(start, stop, count + 1), np.full(count, (stop - start) / count))

    @classmethod
    def through(cls, times: Sequence[float] | np.ndarray) -> Schedule:
        """Step from the first of some times to each of the others."""
        times = np.array(times, float)
        lengths, rounding = np.diff(times).tolist(), (4 * np.spacing(np.abs(times))).tolist()
        # Steps that differ only by rounding share one length, and so one plan and its factors.
        for k in range(1, len(lengths)):
            slack = min(max(rounding[0], rounding[k + 1]), SAME_TIME * abs(lengths[k]))
            if abs(lengths[k] - lengths[k - 1]) <= slack:
                lengths[k] = lengths[k - 1]
        return cls(times, np.array(lengths))

    @classmethod
    def reaching(cls, span: Sequence[float], times: Sequence[float]) -> Schedule:
        """Cover a span with steps that reach the given times, which may open with its start."""
        (start, stop), levels = span, list(times)
        if len(levels) > 1 and math.isclose(levels[0], start, rel_tol=1e-14):
            del levels[0]
        levels.insert(0, start)
        if abs(levels[-1] - stop) <= SAME_TIME * abs(levels[-1] - levels[-2]):
            levels[-1] = stop
        if levels[-1] != stop or (np.diff(levels) * (stop - start) <= 0).any():
            raise InputError(
                f"times must lead from the start of t_span = ({start:g}, {stop:g}) to its end, "
                f"which is the last of them; got times from {times[0]:.12g} to {times[-1]:.12g}. "
                f"Keep them within t_span and end them at {stop:.12g}, or change t_span."
            )
        return cls.through(levels)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether all steps have one length."""
        return bool((self.lengths == self.lengths[0]).all())

    def landing_on(self, marks: Iterable[float]) -> Schedule:
        """Make a level of each of some times, by cutting the step that it falls in."""
        times, extra, moved = self.times.copy(), [], {0, len(self)}
        for mark in marks:
            k = int(np.abs(times - mark).argmin())
            if times[k] == mark:
                moved.add(k)
            elif k not in moved and abs(times[k] - mark) <= SAME_TIME * abs(self.lengths[k]):
                times[k] = mark
                moved.add(k)
            elif times.min() < mark < times.max():
                extra.append(mark)
        if not extra and np.allclose(times, self.times, rtol=1e-14, atol=0):
            return Schedule(times, self.lengths)
        return Schedule.through(np.unique(np.r_[times, extra])[:: int(np.sign(self.lengths[0]))])

    def split(self, parts: int) -> Schedule:
        """Cut each step into equal parts."""
        inner = self.times[:-1, None] + np.outer(self.lengths, np.arange(parts) / parts)
        return Schedule(np.r_[inner.ravel(), self.times[-1]], self.lengths.repeat(parts) / parts)

    def refined(self, factor: float, marks: Iterable[float] = ()) -> Schedule:
        """Put at least `factor` times as many steps in each run of equal ones. Marks stay."""
        is_edge = np.isin(self.times, list(marks))
        is_edge[1:-1] |= self.lengths[1:] != self.lengths[:-1]
        is_edge[[0, -1]] = True
        times = [self.times[:1]]
        for first, last in itertools.pairwise(np.flatnonzero(is_edge)):
            count = math.ceil(factor * (last - first))
            times.append(np.linspace(self.times[first], self.times[last], count + 1)[1:])
        return Schedule.through(np.concatenate(times))

    def like(self, index: int) -> Schedule:
        """Return as many steps from the same start, all as long as one of these."""
        if self.is_uniform:
            return self
        times = self.times[0] + self.lengths[index] * np.arange(len(self) + 1)
        return Schedule(times, np.full(len(self), self.lengths[index]), is_whole=False)

    def stretches(self, most: int) -> dict[int, Schedule]:
        """Divide unequal steps into runs of about as many each, keyed by their first levels."""
        cuts = np.linspace(0, len(self), 2 if self.is_uniform else most + 1).astype(int).tolist()
        return {
            first: Schedule(
                self.times[first : last + 1], self.lengths[first:last], last - first == len(self)
            )
            for first, last in itertools.pairwise(cuts)
            if last > first
        }


def checked_steps(
    count: Any, times: Any, tolerance: float | None
) -> tuple[int | None, tuple[float, ...] | None]:
    """Return the arguments `num_timesteps` and `times`, of which a run takes at most one."""
    if count is not None and times is not None:
        raise InputError("Both num_timesteps and times were given. Pass one of them.")
    if times is not None:
        return None, _checked_times(times)
    if count is None and tolerance is None:
        raise InputError(
            "A run in time needs its steps. Pass num_timesteps= for equal ones, times= for unequal "
            "ones, or tolerance= to have them chosen."
        )
    return None if count is None else whole_number("num_timesteps", count, 1), None


def checked_tolerance(tolerance: Any) -> float | None:
    """Return the argument `tolerance`."""
    if tolerance is None:
        return None
    if not (isinstance(tolerance, numbers.Real) and _FINEST <= float(tolerance) < 1):
        raise InputError(
            f"tolerance is a relative error, from {_FINEST:g} to below 1, such as 1e-4; got "
            f"{tolerance!r:.80}."
        )
    return float(tolerance)


def _checked_times(times: Any) -> tuple[float, ...]:
    """Return the argument `times` as numbers that run one way."""
    try:
        values = np.asarray(times if hasattr(times, "__len__") else list(times))
    except (TypeError, ValueError):
        values = np.asarray(None)
    is_list = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (is_list and np.isfinite(values).all()):
        raise InputError(
            "times must be a list of finite times, one for the end of each step, such as "
            f"[0.1, 0.3, 1.0]; got {times!r:.80}. For a number of equal steps, use num_timesteps."
        )
    values = values.astype(float)
    if (wrong := np.diff(values) * (values[-1] - values[0]) <= 0).any():
        k = int(wrong.argmax())
        raise InputError(
            f"times must run one way, with none repeated; got {values[k + 1]:.12g} after "
            f"{values[k]:.12g}. Sort them, and drop repeats, as np.unique does."
        )
    return tuple(values.tolist())
