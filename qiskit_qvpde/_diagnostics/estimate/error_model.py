"""Keeps a run's error estimate: at once where it may matter, and otherwise on demand."""

from __future__ import annotations

import base64
import io
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import asdict
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Total
from ..._compiler.taylor import number_of
from ..._engines.choice import Engines
from ..._engines.workspace import Workspace
from ..._optimizers.optimizer import Fitted
from ..._results.accuracy import ERROR_SOURCES, Accuracy
from ..._states.trained_state import TrainedState
from .coarse_run import CoarseRun, is_too_large
from .field_error import NOTHING_UNSEEN, FieldError
from .growth_bound import ErrorGrowthBound
from .local_error import audit_of
from .open_ends import open_ends
from .propagation import ErrorPropagator, Phase
from .screen import Tally

# The most parameters that wait to be propagated.
_BACKLOG = 2**23


class ErrorModel:
    """Records each phase of a run, and propagates errors through them when `catch_up` is called.

    Args:
        engines: The run's engines.
        on_level: Called once each time level has been followed, with its time.

    Attributes:
        field_errors: Each field's latest error.
        own: Each definition's largest error from a fit of its own in the last step, by share.
        inherited: The noise that each family took over from other fits in the last phase.
    """

    def __init__(self, engines: Engines, on_level: Callable[[float], None]) -> None:
        run, options = engines.workspace, engines.workspace.settings
        self._run, self._options, self._on_level = run, options, on_level
        self._unread_share = engines.unread_share
        self._fields = (*run.plan.fields, *run.plan.named)
        self.field_errors = {field: FieldError() for field in self._fields}
        self.own: dict[str, np.ndarray] = {}
        self._rows: dict[str, list[list[float]]] = {field: [] for field in self._fields}
        self.inherited: dict[str, float] = {}
        self._waiting = deque[tuple[Phase, bool]]()
        self._room = _BACKLOG // sum(run.models[name.family].size for name in run.plan.specs)
        if any(open_ends(s, run.models[s.family].basis) for s in run.plan.specs.values()):
            # A residual in one cell is tiny in norm, so it cannot show that there is no hurry.
            self._room = 0
        self._misfits: Mapping[str, float] = {}
        self._level, self._is_measured = 0, options.is_measured
        self._is_whole, self._outgrown = True, cast(ErrorPropagator | None, None)

    def start(self, first: Mapping[str, TrainedState], misfits: Mapping[str, float]) -> None:
        """Take the fields at the start, and the relative misfits of their read-in."""
        self._first, self._misfits = first, misfits

    def growth(self, last: Mapping[str, TrainedState]) -> float:
        """Return how much the run may amplify an error, given the fields at its end."""
        return self._growth_bound.growth(self._seen(last))

    @cached_property
    def propagator(self) -> ErrorPropagator:
        """The linearized run that propagates the errors."""
        growth_bound = self._growth_bound
        propagator = ErrorPropagator(self._setting, growth_bound.counts, growth_bound.decay_rates)
        if self._outgrown is not None:
            propagator.take_over(self._outgrown)
        return propagator

    @property
    def is_behind(self) -> bool:
        """Whether more than rounding errors wait to be propagated."""
        return bool(self._waiting)

    def record(self, is_advance: bool, measured: Mapping[StateId, Fitted], tally: Tally) -> None:
        """Note that the run has done a step's `advance` tasks, or else its `observe` tasks.

        While the relative residuals so far are rounding errors, their sum is the estimate.
        """
        run, samples, residuals = self._run, self._run.samples, tally.total
        if tally.is_rounding:
            for rows in () if is_advance else self._rows.values():
                rows.append([residuals, residuals, *[0.0] * (len(ERROR_SOURCES) - 1)])
            self._level += not is_advance
            return
        parameters = {name: state.x for name, state in run.states.items() if not name.link}
        tasks = run.plan.advance if is_advance else run.plan.observe
        phase = Phase(tasks, samples.start, samples.tau, parameters, {**samples.scalars}, residuals)
        if self._is_measured:
            phase = phase._replace(measured=measured, noises=dict(run.noises), audit=audit_of(run))
        self._waiting.append((phase, is_advance))
        if len(self._waiting) > self._room:
            self.catch_up()

    def catch_up(self) -> None:
        """Propagate errors through the deferred steps."""
        with np.errstate(all="ignore"):
            while self._waiting:
                self._follow(*self._waiting.popleft())

    def resize(self, first: Mapping[str, TrainedState]) -> None:
        """Prepare for larger ansätze, given the fields at the start as those hold them."""
        self.catch_up()
        self._first, self._outgrown = first, vars(self).get("propagator", self._outgrown)
        for name in ("propagator", "_setting", "_growth_bound"):
            vars(self).pop(name, None)

    def accuracy(self, levels: slice) -> Accuracy | None:
        """Return the estimate at some levels, unless an earlier release began the run."""
        if not self._is_whole:
            return None
        self.catch_up()
        width = 1 + len(ERROR_SOURCES)
        tables = {f: np.reshape(rows[levels], (-1, width)) for f, rows in self._rows.items()}
        return Accuracy(tables, self._options.has_raw_noise)

    def memory(self) -> dict[str, Any] | None:
        """Return what a checkpoint needs beside the `accuracy`, as JSON data."""
        self.catch_up()
        if "propagator" not in vars(self) and self._outgrown is None:
            return None
        return {
            "errors": {name.key: _packed(rows) for name, rows in self.propagator.errors.items()},
            "outside": self.propagator.outside,
            "gauges": {
                field: asdict(field_error) for field, field_error in self.field_errors.items()
            },
        }

    def resume(
        self, memory: Mapping[str, Any] | None, accuracy: Accuracy | None, levels: int
    ) -> None:
        """Go on from a checkpoint. If it has no estimate, warnings judge the steps from here."""
        plan, self._level = self._run.plan, levels
        self._is_whole = accuracy is not None
        if accuracy is not None:
            self._rows = {field: rows.tolist() for field, rows in accuracy.tables.items()}
        if memory is not None:
            numbers = [number_of(task.scalar) for task in plan.observe if isinstance(task, Total)]
            stored, names = memory["errors"], (*plan.specs, *numbers)
            self.propagator.errors = {n: _unpacked(stored[n.key]) for n in names if n.key in stored}
            self.propagator.outside = memory["outside"]
            self.field_errors = {
                field: FieldError(**each) for field, each in memory["gauges"].items()
            }

    @cached_property
    def _setting(self) -> Workspace:
        return CoarseRun(self._run) if is_too_large(self._run) else self._run

    @cached_property
    def _growth_bound(self) -> ErrorGrowthBound:
        return ErrorGrowthBound(self._setting, self._seen(self._first))

    @cached_property
    def _first_growth(self) -> float:
        return self.growth(self._first)

    def _seen(self, states: Mapping[str, TrainedState]) -> dict[str, TrainedState]:
        models = self._setting.models
        return {f: TrainedState(models[f], state.x, state.lift) for f, state in states.items()}

    def _follow(self, phase: Phase, is_advance: bool) -> None:
        setting, propagator, ceiling = self._setting, self.propagator, math.inf
        plan = setting.plan
        if isinstance(setting, CoarseRun):
            plan = setting.plans(phase.tau).landing(phase.start + phase.tau)
            phase = phase._replace(
                tasks=plan.advance if is_advance else plan.observe,
                measured={name: setting.thinned(each) for name, each in phase.measured.items()},
            )
            ceiling = phase.residuals * self._first_growth
        if not propagator.errors:
            misfits = {} if self._level else self._misfits
            propagator.read_in(phase, {field: misfits.get(field, 0.0) for field in plan.fields})
        seed = [self._level, is_advance]
        propagator.carry(phase, np.random.default_rng(seed) if propagator.draws else _UNUSED)
        self.own |= {f: sizes for f, sizes in propagator.own.items() if f in plan.named}
        scale = (math.prod(self._run.samples.shape) / math.prod(setting.samples.shape)) ** 0.5
        self.inherited = {family: scale * noise for family, noise in propagator.inherited.items()}
        if is_advance:
            return propagator.step()
        for field, field_error in self.field_errors.items():
            unseen = NOTHING_UNSEEN
            if isinstance(setting, CoarseRun):
                x = propagator.states[propagator.state_of(field)].x
                unseen = setting.unseen(field, x, phase.residuals)
                if not math.isfinite(phase.residuals):
                    # What a device does not read, the first step may get all wrong.
                    share = self._unread_share(field, x)
                    unseen = unseen._replace(share=share, residuals=float(self._level > 0))
            propagator.read(field, field_error, ceiling, unseen)
            self._rows[field].append(field_error.row())
        self._level += 1
        return self._on_level(phase.start)


_UNUSED = np.random.default_rng(0)


def _packed(rows: np.ndarray) -> str:
    buffer = io.BytesIO()
    np.save(buffer, rows, allow_pickle=False)
    return base64.b64encode(buffer.getvalue()).decode()


def _unpacked(text: str) -> np.ndarray:
    return np.load(io.BytesIO(base64.b64decode(text)), allow_pickle=False)
