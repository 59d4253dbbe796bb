"""Sees paid jobs through on any service: submit what the journal lacks, wait, record results."""

from __future__ import annotations

import time
from typing import Any, NamedTuple, Protocol

from .._errors import BackendError, NoiseWarning, warn
from .journal import Entry, Journal

LONGEST_POLL = 30.0


class RefusedError(BackendError):
    """A submission that certainly created no job."""


class Status(NamedTuple):
    """How a job stands.

    Attributes:
        news: That, as a sentence without its full stop.
        results: What each of its circuits gave, as JSON data, once it has finished.
        lost: Why it will never give results, in a word, if that is so.
        is_partial: Whether it has ended with the results of only some of its circuits.
    """

    news: str
    results: list[Any] | None = None
    lost: str = ""
    is_partial: bool = False


class Call(Protocol):
    """The jobs of one call to a device, as their service sends them and asks after them.

    Attributes:
        name: The service's.
        digest: A hash of everything that decides the results.
        count: The number of jobs.
        first_poll: The shortest pause between two questions about a job, in seconds.
        longest_poll: The longest such pause.
        collects_on_failure: Whether later jobs that have finished are still read once one has
            failed. Otherwise they wait on the service for the next run.
    """

    name: str
    digest: str
    count: int
    first_poll: float
    longest_poll: float = LONGEST_POLL
    collects_on_failure: bool

    def submit(self, index: int, entry: Entry) -> str:
        """Send a job under the entry's name, and return its id, or raise `RefusedError`."""

    def complete(self, index: int, job_id: str) -> str:
        """Send again what a partial job lacks, and return an id for the old and the new."""
        raise BackendError(f"{self.name} cannot run part of a job again.")

    def find(self, entry: Entry) -> str | None:
        """Return the id of a job that may have been sent under the entry's name, if it was."""

    def poll(self, index: int, job_id: str) -> Status:
        """Ask after a job."""

    def remaining(self) -> float:
        """Return the seconds left before the timeout."""

    def timed_out(self, news: str) -> BackendError:
        """Return the error for a wait that the timeout ends."""


def see_through(call: Call, journal: Journal, progress: bool = False) -> list[list[Any]]:
    """Return each job's results. No job that the journal knows of is sent a second time."""
    queue = _Queue(call, journal)
    try:
        missing = [index for index in range(call.count) if not queue.recover(index)]
        if missing:
            queue.check_placement(is_whole=len(missing) == call.count)
        for index in missing:
            queue.submit(index)
        queue.wait(progress)
    except BackendError as error:
        kept = journal.what_is_kept(queue.entries, call.count)
        raise BackendError(f"{error} {kept}") from error.__cause__
    journal.advance()
    return [queue.entries[index].results or [] for index in range(call.count)]


class _Queue:
    def __init__(self, call: Call, journal: Journal) -> None:
        self._call, self._journal, self.entries = call, journal, journal.recall(call.digest)

    def recover(self, index: int) -> bool:
        """Whether an earlier run left a job that has finished or still may."""
        if (entry := self.entries.get(index)) is None:
            return False
        if entry.job_id is None:
            if job_id := self._call.find(entry):
                self._journal.submitted(entry, job_id)
            else:
                self._journal.lost(entry, "never arrived")
        if entry.is_open and self._poll(index).is_partial:
            assert entry.job_id is not None
            self.check_placement(is_whole=False)
            self._journal.submitted(entry, self._call.complete(index, entry.job_id))
        return not entry.lost

    def check_placement(self, is_whole: bool) -> None:
        """Guard a mitigated call that was put together for other qubits than it would run on."""
        if not self._journal.has_moved:
            return
        if is_whole:
            # With no job left in the journal, the next run adds a calibration to this call.
            raise BackendError(
                f"The last batch on {self._call.name} gave no results, and would now run on other "
                "qubits or error rates than its damping factors were measured for."
            )
        warn(
            f"Part of one batch ran on {self._call.name} before this run resumed, and the rest now "
            "runs on other qubits or error rates, so one damping factor does not suit both. The "
            "next batch calibrates anew. To avoid this, start again with a new journal and "
            "checkpoint.",
            NoiseWarning,
        )

    def submit(self, index: int) -> None:
        entry = self.entries[index] = self._journal.intend(index, self._call.digest)
        try:
            job_id = self._call.submit(index, entry)
        except RefusedError:
            self._journal.lost(entry, "refused")
            raise
        self._journal.submitted(entry, job_id)

    def wait(self, progress: bool) -> None:
        """Poll the oldest open job only, so that many jobs make no more requests than one."""
        from tqdm import tqdm

        call, start = self._call, time.monotonic()
        with tqdm(
            total=call.count,
            desc=call.name,
            unit="job",
            leave=False,
            delay=1,
            miniters=0,
            # The status is longer than a bar leaves room for.
            bar_format="{desc}: {n_fmt}/{total_fmt}{postfix} [{elapsed}]",
            disable=not progress,
        ) as bar:
            for index, entry in sorted(self.entries.items()):
                while entry.is_open:
                    news, _, lost, is_partial = self._poll(index)
                    has_failed = lost or is_partial
                    if has_failed or (entry.is_open and call.remaining() <= 0):
                        self._poll_all_after(index)
                        raise BackendError(f"{news}.") if has_failed else call.timed_out(news)
                    if entry.is_open:
                        bar.set_postfix_str(news.removeprefix(f"{call.name} "), refresh=False)
                        bar.update(0)
                        # Waiting a tenth of the time so far lengthens no wait by more than that.
                        delay = max((time.monotonic() - start) / 10, call.first_poll)
                        time.sleep(max(0, min(delay, call.longest_poll, call.remaining())))
                bar.update()

    def _poll_all_after(self, index: int) -> None:
        for later, entry in self.entries.items():
            if self._call.collects_on_failure and later > index and entry.is_open:
                self._poll(later)

    def _poll(self, index: int) -> Status:
        """Ask after a job, record its end if it has one, and say how it stands."""
        entry = self.entries[index]
        assert entry.job_id is not None
        status = self._call.poll(index, entry.job_id)
        if status.results is not None:
            self._journal.completed(entry, status.results)
        elif status.lost:
            self._journal.lost(entry, status.lost)
        return status
