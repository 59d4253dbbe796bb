"""The policy that steps a problem through time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from .._ansatz.representation import Representation
from .._compiler.plan import Task
from .._diagnostics.check import Check, StepReport
from .._engines.choice import Engines
from .._results.log import RunLog
from .._results.storage import Record
from .loop import Policy


class TimeSteps(Policy):
    """Takes each step in two parts: the plan's `advance`, and then its `observe` at the new time.

    Attributes:
        times: The time of each level, the initial one first.
        lengths: The length of each step. Either may be changed for the steps still to come.
    """

    unit = "step"

    def __init__(self, engines: Engines, log: RunLog, checks: Check) -> None:
        super().__init__(engines, log, checks)
        schedule, self._lacks_states = engines.workspace.schedule, False
        self.total = len(schedule)
        self.times: list[float] = schedule.times.tolist()
        self.lengths: list[float] = schedule.lengths.tolist()

    @property
    def index(self) -> int:
        """The number of the coming step. The read-in is step 0."""
        return len(self.log.times)

    @property
    def is_over(self) -> bool:
        """Whether the last time has been reached."""
        return len(self.log.times) == len(self.times)

    def start(self) -> None:
        """Read the initial data in."""
        self.log.add_row()
        self._read_in()
        self.checks.start(report := StepReport(0, self.times[0]))
        self._observe(report)

    def step(self) -> None:
        """Advance the fields to the next time."""
        index = len(self.log.times)
        self.log.add_row()
        self._observe(self.advance(self.times[index], self.lengths[index - 1]))

    def advance(self, time: float, length: float) -> StepReport:
        """Take the evolving fields to a time, in one step of this length."""
        workspace = self.workspace
        workspace.set_step_length(length)
        workspace.plan = workspace.plan.landing(time if time in workspace.problem.events else None)
        if self._lacks_states:
            self._carry_out(workspace.plan.observe)
            self._lacks_states = False
        self._carry_out(workspace.plan.advance)
        self.checks.step(report := StepReport(len(self.log.times), time))
        workspace.stand_at(time)
        return report

    def resize(self, larger: Mapping[str, Representation]) -> None:
        """Between two steps, give some families more modes or a larger bond."""
        models = self.workspace.models | dict(larger)
        self.checks.resize(models)
        self.log.resize(models)
        self.engines.resize(models)

    def first_tasks(self) -> Sequence[Task]:
        """Read the initial data in, and return the tasks of the first step."""
        self.log.add_row()
        self._read_in()
        return self.workspace.plan.tasks

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up a run, whose release may have trained other unnamed intermediates."""
        self._lacks_states = not self.workspace.models.keys() <= record.models.keys()
        super().resume(memory, record)

    def _read_in(self) -> None:
        for field in self.workspace.plan.fields:
            self.log.residuals[field][0] = self.engines.read_in(field)
        self.workspace.stand_at(self.times[0])

    def _observe(self, report: StepReport) -> None:
        self._carry_out(self.workspace.plan.observe)
        self.checks.observe(report)
        self.log.add_level()

    def _carry_out(self, tasks: Sequence[Task]) -> None:
        for _ in self.carry_out(tasks) if tasks else ():
            pass
