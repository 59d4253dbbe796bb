"""Journalled jobs on any Qiskit backend or primitive that can fetch a job again by its id."""

from __future__ import annotations

import hashlib
import json
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from qiskit.providers import JobV1

from .._errors import BackendError, QVPDEWarning, warn
from .batch import Job
from .device import vendor_errors
from .journal import Entry, Journal
from .queue import RefusedError, Status, see_through


class JobSource(NamedTuple):
    """How to get back to a job.

    Attributes:
        fetch: Returns the job with an id.
        find: Returns the id of the job with a tag, if there is one. Not every service has tags.
    """

    fetch: Callable[[str], JobV1]
    find: Callable[[str], str | None] | None = None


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
        digest = hashlib.sha256(content.encode()).hexdigest()[:32]
        return see_through(_QiskitCall(self, digest, jobs, send, read), journal)


class _QiskitCall:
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
        self.digest, self.count, self._jobs = digest, len(jobs), jobs
        self._send, self._read, self._handles = send, read, dict[str, JobV1]()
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
            if job_id not in self._handles:
                self._handles[job_id] = self._source.fetch(job_id)
            handle = self._handles[job_id]
            # A backend gives a `JobStatus`, and IBM gives text.
            status = str(getattr(given := handle.status(), "name", given)).lower()
            if status == "done":
                if len(rows := self._read(handle.result())) != len(self._jobs[index].rows):
                    raise BackendError(f"Job {job_id} lacks some of its results.")
                return Status(f"{subject} is done", rows)
            if status == "error":
                reason = getattr(handle, "error_message", lambda: None)() or "no reason given"
                return Status(f"{subject} failed ({reason})", lost=status)
        if status == "cancelled":
            return Status(f"{subject} was cancelled", lost=status)
        return Status(f"{subject} is {status}")

    def remaining(self) -> float:
        return self._timeout - (time.monotonic() - self._start)

    def timed_out(self, news: str) -> BackendError:
        subject, _, status = news.rpartition(" is ")
        return BackendError(
            f"{subject} did not finish within the timeout of {self._timeout:g} s: it is {status}. "
            "No job was cancelled; a longer timeout waits for them."
        )
