"""Journalled jobs on any service that can fetch a job again by its id."""

from __future__ import annotations

import hashlib
import json
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qiskit.providers import JobV1

from .._errors import BackendError, QVPDEWarning, warn
from .batch import Job
from .device import vendor_errors
from .journal import Entry, Journal

_FIRST_POLL, _LONGEST_POLL = 0.05, 30.0


class JobSource(NamedTuple):
    """How to get back to a job.

    Attributes:
        fetch: Returns the job with an id.
        find: Returns the id of the job with a tag, if there is one. Not every service has tags.
    """

    fetch: Callable[[str], JobV1]
    find: Callable[[str], str | None] | None = None


class Queue:
    """Submits the jobs of a call that the journal lacks, waits for all, and records the results.

    Args:
        name: The backend's.
        service: How to get back to its jobs.
        timeout: The most seconds that one call waits, or `None` for no limit.
    """

    def __init__(self, name: str, service: JobSource, timeout: float | None) -> None:
        self._name, self._service, self._timeout = name, service, timeout

    def run(
        self,
        journal: Journal | None,
        jobs: Sequence[Job],
        submit: Callable[[Job, str], JobV1],
        read: Callable[[Any], list[Any]],
    ) -> list[list[Any]]:
        """Return each job's results.

        Args:
            journal: The run's journal, if it has one.
            jobs: What to run.
            submit: Sends one job, with a tag for the service to find it by.
            read: Turns a job's result into JSON data, with an item for each row.
        """
        journal, start = journal or Journal(None), time.monotonic()
        content = json.dumps([self._name, journal.content, [job[1:] for job in jobs]])
        digest = hashlib.sha256(content.encode()).hexdigest()[:32]
        entries, handles = journal.recall(digest), {}
        try:
            with vendor_errors(self._name):
                for index, job in enumerate(jobs):
                    entry = entries.get(index)
                    if entry is not None and entry.results is not None:
                        continue
                    if entry is None or (handle := self._recover(journal, entry)) is None:
                        entry = entries[index] = journal.intend(index, digest)
                        handle = self._submit(journal, entry, job, submit)
                    handles[index] = handle
                for index, handle in handles.items():
                    self._wait(journal, entries[index], handle, start)
                    if len(rows := read(handle.result())) != len(jobs[index].rows):
                        raise BackendError(f"Job {handle.job_id()} lacks some of its results.")
                    journal.completed(entries[index], rows)
        except BackendError as error:
            kept = journal.what_is_kept(entries, len(jobs))
            raise BackendError(f"{error} {kept}") from error.__cause__
        journal.advance()
        return [entries[index].results or [] for index in range(len(jobs))]

    def _recover(self, journal: Journal, entry: Entry) -> JobV1 | None:
        """Return the job that an earlier run left, if it has finished or still may."""
        if entry.job_id is None:
            if self._service.find is None:
                warn(
                    f"The last run stopped while it sent a job to {self._name}, which cannot be "
                    "searched for it. That one job is sent again; cancel its twin if it is queued.",
                    QVPDEWarning,
                )
            self._settle(journal, entry)
        if entry.job_id is None:
            return None
        handle = self._service.fetch(entry.job_id)
        if (status := _status(handle)) in ("ERROR", "CANCELLED"):
            journal.lost(entry, status.lower())
        return None if entry.lost else handle

    def _submit(
        self, journal: Journal, entry: Entry, job: Job, submit: Callable[[Job, str], JobV1]
    ) -> JobV1:
        try:
            handle = submit(job, entry.name)
        except Exception:
            # The job may have arrived although its reply did not.
            self._settle(journal, entry)
            if entry.job_id is None:
                raise
            return self._service.fetch(entry.job_id)
        journal.submitted(entry, str(handle.job_id()))
        return handle

    def _settle(self, journal: Journal, entry: Entry) -> None:
        """Record the id of a job whose reply never came, or else that it is lost."""
        if self._service.find is not None and (job_id := self._service.find(entry.name)):
            journal.submitted(entry, job_id)
        else:
            journal.lost(entry, "never arrived")

    def _wait(self, journal: Journal, entry: Entry, handle: JobV1, start: float) -> None:
        allowed = float("inf") if self._timeout is None else self._timeout
        while (status := _status(handle)) != "DONE":
            subject, waited = f"Job {entry.job_id} on {self._name}", time.monotonic() - start
            if status in ("ERROR", "CANCELLED"):
                journal.lost(entry, status.lower())
                if status == "CANCELLED":
                    raise BackendError(f"{subject} was cancelled.")
                reason = getattr(handle, "error_message", lambda: None)() or "no reason given"
                raise BackendError(f"{subject} failed ({reason}).")
            if waited >= allowed:
                raise BackendError(
                    f"{subject} did not finish within the timeout of {allowed:g} s: it is "
                    f"{status.lower()}. No job was cancelled; a longer timeout waits for them."
                )
            time.sleep(min(max(waited / 10, _FIRST_POLL), _LONGEST_POLL, allowed - waited))


def _status(handle: JobV1) -> str:
    """Return a job's status, which a backend gives as a `JobStatus` and IBM as text."""
    status = handle.status()
    return str(getattr(status, "name", status)).upper()
