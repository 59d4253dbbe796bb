"""The one loop behind every run: variational or classical, in time or steady, real or forecast."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._compiler.plan import Task
from .._diagnostics.check import Check
from .._engines.choice import Engines
from .._engines.engine import Report
from .._errors import EvolutionError
from .._results.log import RunLog
from .._results.storage import Record


class Policy(ABC):
    """Decides what each step of a run does, and when the run is over.

    Attributes:
        unit: What a progress bar calls a step.
        total: The number of steps, if that is known beforehand.
    """

    unit: str
    total: int | None = None

    def __init__(self, engines: Engines, log: RunLog, checks: Check) -> None:
        self.engines, self.workspace, self.log, self.checks = (
            engines,
            engines.workspace,
            log,
            checks,
        )

    @property
    @abstractmethod
    def index(self) -> int:
        """The number of the coming step. The read-in is step 0."""

    @property
    @abstractmethod
    def is_over(self) -> bool:
        """Whether no step is left."""

    @abstractmethod
    def start(self) -> None:
        """Read the fields in."""

    @abstractmethod
    def step(self) -> None:
        """Take one step."""

    @abstractmethod
    def first_tasks(self) -> Sequence[Task]:
        """Read the fields in without spending a shot, and return the tasks of the first step."""

    def conclude(self) -> None:  # noqa: B027
        """Do what is left after the last step."""

    def status(self) -> str:
        """Return a few words for the progress bar."""
        return ""

    def memory(self) -> dict[str, Any]:
        """Return what the next step needs beyond the log, as JSON data."""
        return self.workspace.snapshot() | self.checks.memory()

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up a run where a checkpoint left it."""
        models = self.workspace.models
        if grown := {f: m for f, m in record.models.items() if m.size > models.get(f, m).size}:
            self.engines.resize(models | grown)
        self.log.restore(record)
        self.workspace.restore(memory, self.log.times[-1])
        self.checks.resume(memory, record)

    def carry_out(self, tasks: Iterable[Task]) -> Iterator[Report]:
        """Run some tasks, and yield each fit's report once the checks have seen it."""
        for report in self.engines.run(tasks):
            self.log.evaluations += report.evaluations
            self.checks.see(report)
            yield report


def run(
    policy: Policy,
    after_step: Callable[[int], None] | None = None,
    *,
    entropy: int = 0,
    shows_progress: bool = False,
) -> None:
    """Take the steps that a policy still lacks.

    Args:
        policy: The run, fresh or resumed.
        after_step: Called with the number of each step that has been completed.
        entropy: Seeds the shots.
        shows_progress: Whether to draw a progress bar.
    """
    engines = policy.engines
    with (
        engines.limit_threads(),
        np.errstate(over="ignore", invalid="ignore"),
        _progress_bar(policy) if shows_progress else contextlib.nullcontext() as tick,
    ):
        try:
            while not policy.is_over:
                engines.begin(index := policy.index, entropy)
                if index:
                    policy.step()
                else:
                    policy.start()
                if tick and index:
                    tick()
                if after_step:
                    after_step(index)
            engines.begin(policy.index, entropy)
            policy.conclude()
        except EvolutionError:
            policy.checks.explain()
            raise
        policy.checks.finish()


@contextlib.contextmanager
def keeping_result(result: Callable[[], object]) -> Iterator[None]:
    """Attach the finished steps to whatever stops a run, Ctrl-C included."""
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            error.result = result()  # type: ignore[attr-defined]
        raise


@contextlib.contextmanager
def _progress_bar(policy: Policy) -> Iterator[Callable[[], None]]:
    from tqdm import tqdm

    delay, done = 0 if policy.workspace.settings.progress else 2, max(policy.index - 1, 0)
    with tqdm(initial=done, total=policy.total, unit=policy.unit, delay=delay) as bar:

        def tick() -> None:
            bar.set_postfix_str(policy.status(), refresh=False)
            bar.update()

        yield tick
