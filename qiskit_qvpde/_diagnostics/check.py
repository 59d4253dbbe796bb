"""What a check is, and the list that shows each event of a run to all of them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from .._ansatz.representation import Representation
from .._engines.engine import Report
from .._results.storage import Record


class Convergence(NamedTuple):
    """Where Newton's method stands.

    Attributes:
        is_done: Whether it has converged.
        remaining: The estimated relative distance of the iterate from the solution.
        scatter: The relative error that sampling has left, if averaging has shown that.
        shift: What the last iteration added to its operator, and `first_shift` the first.
        misfits: How far each family's last fit was from meeting its equation, relative to its norm.
        errors: Likewise, the error that sampling left in that fit.
    """

    is_done: bool
    remaining: float
    scatter: float
    shift: float
    first_shift: float
    misfits: Mapping[str, float]
    errors: Mapping[str, float]


@dataclass(slots=True)
class StepReport:
    """Where a run stands once some of a step's tasks are done.

    Attributes:
        index: The step's number. The read-in is 0.
        time: The time that the fields have reached.
        convergence: In a steady solve, the state of the search.
    """

    index: int
    time: float
    convergence: Convergence | None = None


class Check:
    """Watches a run, and may warn of it or stop it. A check overrides the events that it needs."""

    def start(self, report: StepReport) -> None:
        """Judge the fields as they were read in, before any shot is spent."""

    def see(self, report: Report) -> None:
        """Judge one fit."""

    def step(self, report: StepReport) -> None:
        """Judge the fields at the end of a step or an iteration."""

    def observe(self, report: StepReport) -> None:
        """Judge a time level, once its named intermediates have been trained too."""

    def resize(self, models: Mapping[str, Representation]) -> None:
        """Prepare for states of another size, before the workspace takes these models."""

    def finish(self) -> None:
        """Judge the whole run."""

    def explain(self) -> None:
        """Warn of what may have caused the error that has stopped the run."""

    def memory(self) -> dict[str, Any]:
        """Return what it has seen so far, as JSON data under keys of its own."""
        return {}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up what any release's checkpoint holds, and repeat the warnings of its steps."""


class Checks(Check):
    """Passes each event to a list of checks, in order."""

    def __init__(self, *checks: Check) -> None:
        self._checks = checks
        # Most checks ignore most events, and a small step is not much slower than a few calls.
        for event in ("start", "see", "step", "observe", "resize", "finish", "explain", "resume"):
            methods, idle = (getattr(check, event) for check in checks), getattr(Check, event)
            own = [method for method in methods if getattr(method, "__func__", None) is not idle]
            setattr(self, event, partial(_call_all, own))

    def memory(self) -> dict[str, Any]:
        """Return what all of them have seen."""
        return {key: value for check in self._checks for key, value in check.memory().items()}


def _call_all(methods: Sequence[Callable[..., None]], *arguments: object) -> None:
    for method in methods:
        method(*arguments)
