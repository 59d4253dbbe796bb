"""The policy that finds where steps must be short, by step doubling."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from .._ansatz.representation import AnsatzState, Representation
from .._compiler.identity import previous
from .._compiler.plan import Task
from .._compiler.schedule import Schedule
from .._diagnostics.check import Check
from .._diagnostics.tolerance_check import least_size
from .._engines.choice import Engines
from .._errors import BlowUpError, EvolutionError
from .._results.log import RunLog
from .._states.ansatz_ladder import distance
from .time_steps import TimeSteps

Fields = Mapping[str, AnsatzState]

# Only the shape of the steps is sought here, so the local tolerance stays within these limits.
_TIGHTEST, _LOOSEST = 1e-5, 3e-3
# A step aims at this fraction of the length that would just pass, and changes within these limits.
_SAFETY, _DEEPEST_CUT, _FASTEST_GROWTH = 0.85, 0.1, 4
# Equal steps share their factorizations, so a length is kept until it can grow by this factor.
_WORTHWHILE_GROWTH = 1.4
# The first step and the longest, as fractions of the span.
_FIRST_STEP, _LONGEST_STEP = 1 / 16, 1 / 4
# Steps below this fraction of the span cross a fast transient, such as the rounding of a kink,
# whose errors mostly fade. They may err more, as the square root of their shortness.
_TRANSIENT = 0.01
# A field that starts at zero is judged against at least this fraction of the largest field.
_EMERGING = 1e-3
# A step must move the time by this many of its rounding errors, and by this much of the span.
_LEAST_ULPS, _LEAST_STEP = 1e3, 1e-30
MOST_TRIALS = 20_000


class StepDoubling(TimeSteps):
    """Takes each step whole and then in two halves, and shortens it until the two agree.

    It goes on from the halves. `times` and `lengths` are those of the whole steps.

    Args:
        engines: The engines of an exact run, whose own steps' times are all landed on.
        log: Its log.
        tolerance: The relative error that is wanted of the run.
        marks: More times to land on.
        follow: Given the fields after a step and their sizes, may enlarge the ansätze, and says
            whether it has. The step is then taken again.

    Attributes:
        norms: Each field's norm at each level.
    """

    unit = " rehearsed steps"

    def __init__(
        self,
        engines: Engines,
        log: RunLog,
        tolerance: float,
        marks: Sequence[float],
        follow: Callable[[Fields, Mapping[str, float]], bool],
    ) -> None:
        super().__init__(engines, log, Check())
        self._stops = self.workspace.schedule.landing_on(marks).times[:0:-1].tolist()
        self._span, self._follow = self.times[-1] - self.times[0], follow
        self.total, self.times, self.lengths = None, self.times[:1], []
        self._tolerance, self._local = tolerance, min(max(tolerance, _TIGHTEST), _LOOSEST)
        self._length, self._trials, self._misfit = _FIRST_STEP * abs(self._span), 0, 0.0
        self.norms: list[dict[str, float]] = []
        self._emerging, self._whole = 0.0, (Engines(self.workspace), dict[str, Any]())
        self._cause: EvolutionError | None = None

    @property
    def is_over(self) -> bool:
        """Whether the last time has been reached."""
        return not self._stops

    @property
    def fields(self) -> Fields:
        """The fields between two steps."""
        return {f: self.workspace.states[previous(f)] for f in self.workspace.plan.fields}

    def status(self) -> str:
        """Return the time."""
        return f"t = {self.times[-1]:.3g}"

    def start(self) -> None:
        """Read the initial data in."""
        super().start()
        self.norms.append({field: state.norm for field, state in self.fields.items()})
        self._emerging = _EMERGING * (max(self.norms[0].values()) or self._scouted_size())

    def step(self) -> None:
        """Take the longest step that is accurate enough."""
        self.log.add_row()
        order, has_failed = self.workspace.settings.scheme.order, False
        while True:
            start, (end, length), restore = self.times[-1], self._next_step(), self._saved()
            excess, sizes = self._attempt(start, end, length, restore)
            factor = _SAFETY * excess ** (-1 / (order + 1)) if excess else math.inf
            if excess > 1:
                restore()
                self._length, has_failed = abs(length) * max(factor, _DEEPEST_CUT), True
                continue
            after, finish = self.fields, self._saved()
            restore()
            if not self._follow(after, sizes):
                break
        finish()
        if factor > _WORTHWHILE_GROWTH and not has_failed:
            longer = abs(length) * min(factor, _FASTEST_GROWTH)
            self._length = min(max(longer, self._length), _LONGEST_STEP * abs(self._span))
        self.times.append(end)
        self.lengths.append(length)
        self.norms.append({field: state.norm for field, state in self.fields.items()})
        if end == self._stops[-1]:
            self._stops.pop()
        self.log.add_level()

    def resize(self, larger: Mapping[str, Representation]) -> None:
        """Between two steps, give some families more modes or a larger bond."""
        super().resize(larger)
        self._whole = Engines(self.workspace), {}

    def _scouted_size(self) -> float:
        """Return the norm that fields which all start at zero reach, by a few rough steps."""
        restore, norms = self._saved(), [0.0]
        steps = Schedule.equal((self.times[0], self._stops[0]), round(1 / _FIRST_STEP))
        steps = steps.landing_on(self._stops)
        try:
            for time, length in zip(steps.times[1:].tolist(), steps.lengths.tolist(), strict=True):
                self.advance(time, length)
                self._carry_out(self.workspace.plan.observe)
                norms.append(max(state.norm for state in self.fields.values()))
        except EvolutionError:
            norms.append(math.inf)
        restore()
        if self.workspace.settings.scheme.is_explicit or not math.isfinite(sum(norms)):
            # Such steps may be unstable, and then only the first that moves the fields is sound.
            return next((norm for norm in norms if 0 < norm < math.inf), 0.0)
        return max(norms)

    def _next_step(self) -> tuple[float, float]:
        """Return the end and length of the first of the equal steps that reach the next stop."""
        start, stop = self.times[-1], self._stops[-1]
        self._trials += 1
        shortest = max(_LEAST_ULPS * math.ulp(start), _LEAST_STEP * abs(self._span))
        if self._length < shortest or self._trials > MOST_TRIALS:
            raise self._failure(self._length < shortest)
        count = math.ceil(abs(stop - start) / self._length * (1 - 1e-9))
        length = (stop - start) / count
        if self.lengths and math.isclose(length, self.lengths[-1], rel_tol=1e-9):
            length = self.lengths[-1]
        return stop if count == 1 else start + length, length

    def _attempt(
        self, start: float, end: float, length: float, restore: Callable[[], None]
    ) -> tuple[float, dict[str, float]]:
        """Take a step both ways. Return its error over what is allowed, and the fields' sizes."""
        try:
            self._misfit = 0.0
            with self._for_whole_step():
                self.advance(end, length)
            whole = self.fields
            restore()
            for time in (start + length / 2, end):
                self.advance(time, length / 2)
                self._carry_out(self.workspace.plan.observe)
        except EvolutionError as error:
            # A step that is too long may overflow, or leave a function's domain.
            self._cause = error
            return math.inf, {}
        halves, before, first = self.fields, self.norms[-1], self.norms[0]
        sizes = {field: max(before[field], state.norm) for field, state in halves.items()}
        if not all(math.isfinite(state.norm) for state in (*whole.values(), *halves.values())):
            return math.inf, sizes
        gaps = {field: distance(whole[field], halves[field]) for field in halves}
        largest = max(sizes.values())
        for field in sizes:
            peak = max(each[field] for each in self.norms[:: len(self.norms) // 64 + 1])
            least = max(
                least_size(peak, largest, self._tolerance), self._emerging * (not first[field])
            )
            sizes[field] = max(sizes[field], least)
        slack = max(math.sqrt(_TRANSIENT * self._span / length), 1)
        # No step is short enough to remove what the fits themselves miss.
        allowed = min(self._local * slack, _LOOSEST) + self._misfit
        return max(gap and gap / sizes[field] for field, gap in gaps.items()) / allowed, sizes

    @contextlib.contextmanager
    def _for_whole_step(self) -> Iterator[None]:
        """Use engines of their own, so that whole and half steps both keep their factorizations."""
        memory = self.workspace.memory
        halves, (self.engines, memory.solvers) = (self.engines, memory.solvers), self._whole
        try:
            yield
        finally:
            self.engines, memory.solvers = halves

    def _carry_out(self, tasks: Sequence[Task]) -> None:
        states = self.workspace.states
        for report in self.carry_out(tasks):
            state = states[report.fit.unknowns[0]] if report.fit.kind == "evolution" else None
            if state is not None and not state.model.is_linear and state.norm:
                self._misfit += min(report.fitted.residual / state.norm, _LOOSEST)

    def _saved(self) -> Callable[[], None]:
        """Return a function that brings the workspace back to where it stands."""
        workspace, samples = self.workspace, self.workspace.samples
        states, latest, sizes = (
            dict(workspace.states),
            dict(workspace.latest),
            dict(workspace.sizes),
        )
        time, scalars = samples.start, dict(samples.scalars)

        def restore() -> None:
            workspace.states, workspace.latest = dict(states), dict(latest)
            workspace.sizes, samples.start = dict(sizes), time
            samples.scalars.clear()
            samples.scalars.update(scalars)

        return restore

    def _failure(self, has_vanished: bool) -> EvolutionError:
        time, scheme = self.times[-1], self.workspace.settings.scheme
        kept = "The steps so far are in error.result."
        if has_vanished:
            cause = f" The last attempt ended so: {self._cause}" if self._cause else ""
            return BlowUpError(
                f"No step is short enough to follow the solution past t = {time:.6g}, so it blows "
                f"up or ends there. End t_span before that. {kept}{cause}"
            )
        remedy = "Shorten t_span, or choose the steps with num_timesteps= or times=."
        if scheme.is_explicit:
            remedy = "An explicit scheme needs such steps for stiff equations. Leave scheme out."
        return EvolutionError(
            f"After {MOST_TRIALS:,} attempts the steps have only reached t = {time:.6g}, and are "
            f"{self._length:.2g} long. {remedy} {kept}"
        )
