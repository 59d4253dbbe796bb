"""Stops a run whose solution blows up."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from .._ansatz.representation import Representation
from .._compiler.identity import StateId, current, previous
from .._engines.workspace import BLOW_UP_ADVICE, Workspace
from .._errors import BlowUpError, StabilityWarning, warn
from .._results.storage import Record
from .check import Check, StepReport

# Growth is suspect only this many times above the fields' first size.
_SUSPECT_GROWTH = 10
# Past this, a square overflows.
_OVERFLOW = 1e150
# A step's change over the field's size: past the first it has flipped, past the second doubled.
_FLIP, _DOUBLING = 1.2, 0.5
# Doubling in a step is a blow-up only once the field has grown by this factor.
_HUGE_GROWTH = 1e12
# Growth accelerates past what a step resolves if one step exceeds each factor in turn.
_FAST_STEP, _FASTER_STEP = 1.25, 1.7


@dataclass
class Growth:
    """Tells a blow-up from growth that the steps resolve, by the fields' largest value.

    Attributes:
        first: That value at the start, or 1 if the fields start at zero.
        record: The largest so far.
        ratio: The factor by which the last step raised that.
    """

    first: float = 0.0
    record: float = 0.0
    ratio: float = 1.0
    has_warned: bool = False

    def check(
        self,
        old: Mapping[str, np.ndarray],
        new: Mapping[str, np.ndarray],
        time: float,
        lengthening: float = 1.0,
    ) -> None:
        """Raise if a field is not finite, or jumps while far above where the fields began.

        `lengthening` is this step's length over that of the step before.
        """
        is_quiet = 0 < self.record <= _SUSPECT_GROWTH * self.first
        for values in new.values():
            moduli = np.abs(values)
            # On a few points, this takes a third of the time of `max`.
            is_quiet = is_quiet and moduli.item(moduli.argmax()) <= self.record
        if is_quiet:
            self.ratio = 1.0
            return
        sizes = {
            name: (float(np.abs(old[name]).max()), float(np.abs(new[name]).max())) for name in old
        }
        if not self.first:
            is_zero = not any(before for before, _ in sizes.values())
            self.first = max(float(is_zero), *map(max, sizes.values()))
        record = self.record
        for name, (before, after) in sizes.items():
            peak, has_blown_up = max(before, after), not after < _OVERFLOW
            if not has_blown_up and peak >= self.record and peak > _SUSPECT_GROWTH * self.first:
                jump = float(np.abs(new[name] - old[name]).max()) / peak
                is_huge = peak > _HUGE_GROWTH * max(self.first, 1)
                has_blown_up = jump > (_DOUBLING if is_huge else _FLIP)
            self.record = max(self.record, peak)
            if has_blown_up:
                raise BlowUpError(
                    f"{name} blew up at t = {time:g}: its largest value went from {before:.3g} to "
                    f"{after:.3g} in one step. {BLOW_UP_ADVICE}"
                )
        ratio = self.record / record if record else 1.0
        # Growth at a steady rate raises the last step's factor to this power.
        steady = math.exp(min(lengthening * math.log(self.ratio), math.log(_OVERFLOW)))
        is_accelerating = ratio > max(steady, _FASTER_STEP) and self.ratio > _FAST_STEP
        if is_accelerating and self.record > _SUSPECT_GROWTH * self.first and not self.has_warned:
            warn(
                f"At t = {time:g} the solution grows ever faster, {ratio:.3g}-fold in one step. It "
                "may blow up here, and then nothing later is valid. Take more steps to find out.",
                StabilityWarning,
            )
            self.has_warned = True
        self.ratio = ratio


class BlowUpCheck(Check):
    """Compares the fields before and after each step, at the points that `read` gives.

    If the run `has_warned` of its growth already, it only stops one that blows up.
    """

    def __init__(
        self, workspace: Workspace, read: Callable[[StateId], np.ndarray], has_warned: bool = False
    ) -> None:
        self._workspace, self._fields, self._read = workspace, workspace.plan.fields, read
        self._growth, self._lengths = Growth(has_warned=has_warned), workspace.schedule.lengths
        self._last: dict[str, np.ndarray] = {}

    def step(self, report: StepReport) -> None:
        """Raise if a field has blown up."""
        old = self._last or {field: self._read(previous(field)) for field in self._fields}
        self._last = {field: self._read(current(field)) for field in self._fields}
        if self._workspace.plan.has_event:
            # The fields may jump by any amount here, so their growth is counted afresh.
            old, self._growth = self._last, Growth(has_warned=self._growth.has_warned)
        lengthening = self._lengths.item(report.index - 1) / self._lengths.item(
            max(report.index - 2, 0)
        )
        self._growth.check(old, self._last, report.time, lengthening)

    def resize(self, models: Mapping[str, Representation]) -> None:
        """Read the last fields again, at the new models' points."""
        self._last = {}

    def memory(self) -> dict[str, Any]:
        """Return the growth so far."""
        return {"growth": asdict(self._growth)}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up the growth so far."""
        self._growth = Growth(**memory["growth"])
