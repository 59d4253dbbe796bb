"""Journalled jobs on any Qiskit backend or primitive that can fetch a job again by its id."""

from __future__ import annotations

import hashlib
import json
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from qiskit.providers import JobV1

from .._errors import BackendError, QVPDEWarning, warn
from .batch import Batch, Job
from .device import vendor_errors
from .journal import Entry, Journal
from .queue import LONGEST_POLL, Call, RefusedError, Status, see_through

# Joins a job's id to those of the later jobs that ran its failed circuits.
_THEN = "|"


class Parts(Protocol):
    """Reads and repeats the circuits of a service on which part of a job can fail."""

    def read(self, handle: JobV1, rows: int) -> list[Any] | None:
        """Return each row's result, with `None` for one that failed, once the job has ended."""

    def send(self, job: Job) -> JobV1:
        """Send some of a job's rows again."""


class JobSource(NamedTuple):
    """How to get back to a job.

    Attributes:
        fetch: Returns the job with an id.
        find: Returns the id of the job with a tag, if there is one. Not every service has tags.
        options: The settings, beyond circuits and shots, that change a job's results, as JSON data.
        longest_poll: The longest pause between two questions about a job, in seconds.
        parts: How to keep the rest of a job if some of its circuits fail.
    """

    fetch: Callable[[str], JobV1]
    find: Callable[[str], str | None] | None = None
    options: dict[str, Any] | None = None
    longest_poll: float = LONGEST_POLL
    parts: Parts | None = None


class JobService(NamedTuple):
    """A service that runs Qiskit jobs.

    Attributes:
        name: The backend's.
        source: How to get back to its jobs.
        timeout: The most seconds that one call waits, or `None` for no limit.
    """

    name: str
    source: JobSource
    timeout: float | None

    def run(
        self,
        journal: Journal | None,
        jobs: Sequence[Job],
        send: Callable[[Job, str], JobV1],
        read: Callable[[Any], list[Any]],
    ) -> list[list[Any]]:
        """Return each job's results.

        Args:
            journal: The run's journal, if it has one.
            jobs: What to run.
            send: Sends one job, with a tag for the service to find it by.
            read: Turns a job's result into JSON data, with an item for each row.
        """
        journal = journal or Journal(None)
        content = json.dumps([self.name, journal.content, [job[1:] for job in jobs]])
        digest = _hash(content)
        if self.source.options is not None:
            # They come last, since a journal of an earlier release holds only the first part.
            digest += _hash(json.dumps(self.source.options, sort_keys=True))
        return see_through(_QiskitCall(self, digest, jobs, send, read), journal)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class _QiskitCall(Call):
    first_poll, collects_on_failure = 0.05, False

    def __init__(
        self,
        service: JobService,
        digest: str,
        jobs: Sequence[Job],
        send: Callable[[Job, str], JobV1],
        read: Callable[[Any], list[Any]],
    ) -> None:
        self.name, self._source, timeout = service
        self.longest_poll = self._source.longest_poll
        self.digest, self.count, self._jobs = digest, len(jobs), jobs
        self._send, self._read, self._handles = send, read, dict[str, JobV1]()
        self._partial: dict[str, list[Any]] = {}
        self._timeout, self._start = math.inf if timeout is None else timeout, time.monotonic()

    def submit(self, index: int, entry: Entry) -> str:
        try:
            with vendor_errors(self.name):
                handle = self._send(self._jobs[index], entry.name)
        except BackendError as error:
            # The job may have arrived although its reply did not.
            if self._source.find is not None and (job_id := self.find(entry)):
                return job_id
            raise RefusedError(str(error)) from error.__cause__
        self._handles[job_id := str(handle.job_id())] = handle
        return job_id

    def complete(self, index: int, job_id: str) -> str:
        job, parts = self._jobs[index], self._source.parts
        assert parts is not None
        rows = [Batch(circuit, row[None]) for circuit, values in job.batches for row in values]
        missing = [place for place, row in enumerate(self._partial[job_id]) if row is None]
        with vendor_errors(self.name):
            handle = parts.send(Job([rows[place] for place in missing], job.shots, missing))
        self._handles[later := str(handle.job_id())] = handle
        return f"{job_id}{_THEN}{later}"

    def find(self, entry: Entry) -> str | None:
        if self._source.find is None:
            warn(
                f"The last run stopped while it sent a job to {self.name}, which cannot be "
                "searched for it. That one job is sent again; cancel its twin if it is queued.",
                QVPDEWarning,
            )
            return None
        with vendor_errors(self.name):
            return self._source.find(entry.name)

    def poll(self, index: int, job_id: str) -> Status:
        subject = f"Job {job_id} on {self.name}"
        with vendor_errors(self.name):
            if self._source.parts is not None:
                return self._poll_parts(self._source.parts, index, job_id)
            handle = self._handle(job_id)
            if (status := _status_of(handle)) == "done":
                if len(rows := self._read(handle.result())) != len(self._jobs[index].rows):
                    raise BackendError(f"Job {job_id} lacks some of its results.")
                return Status(f"{subject} is done", rows)
            if status == "error":
                reason = getattr(handle, "error_message", lambda: None)() or "no reason given"
                return Status(f"{subject} failed ({reason})", lost=status)
        if status == "cancelled":
            return Status(f"{subject} was cancelled", lost=status)
        return Status(f"{subject} is {status}")

    def _handle(self, job_id: str) -> JobV1:
        if job_id not in self._handles:
            self._handles[job_id] = self._source.fetch(job_id)
        return self._handles[job_id]

    def _poll_parts(self, parts: Parts, index: int, job_id: str) -> Status:
        """Fill a job's rows from its first attempt, and each gap from the attempts that follow."""
        rows: list[Any] = [None] * len(self._jobs[index].rows)
        for attempt in job_id.split(_THEN):
            subject, handle = f"Job {attempt} on {self.name}", self._handle(attempt)
            if (found := parts.read(handle, rows.count(None))) is None:
                return Status(f"{subject} is {_status_of(handle)}")
            if len(found) != rows.count(None):
                raise BackendError(f"Job {attempt} lacks some of its results.")
            fresh = iter(found)
            rows = [next(fresh) if row is None else row for row in rows]
        if not (missing := rows.count(None)):
            return Status(f"{subject} is done", rows)
        if missing == len(rows):
            return Status(f"{subject} failed or was cancelled", lost="error")
        self._partial[job_id] = rows
        news = f"{subject} ended without the results of {missing} of {len(rows)} circuits"
        return Status(news, is_partial=True)

    def remaining(self) -> float:
        return self._timeout - (time.monotonic() - self._start)

    def timed_out(self, news: str) -> BackendError:
        subject, _, status = news.rpartition(" is ")
        return BackendError(
            f"{subject} did not finish within the timeout of {self._timeout:g} s: it is {status}. "
            "No job was cancelled; a longer timeout waits for them."
        )


def _status_of(handle: JobV1) -> str:
    # A backend gives a `JobStatus`, and IBM gives text.
    return str(getattr(given := handle.status(), "name", given)).lower()
