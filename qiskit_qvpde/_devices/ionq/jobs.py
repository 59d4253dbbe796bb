"""One call's jobs on IonQ's service: how each is sent, asked after and read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import BackendError
from ..journal import Entry, Journal
from ..queue import Call, Status, see_through
from ..request import Distribution
from .api import Api
from .payload import Chunk, Envelope, Program

# A circuit's result in the journal: its outcomes' frequencies, or for one bit that of 1.
Shares = float | list[list[float]]

_STATUS_WORDS = {"submitted": "being checked", "ready": "queued", "started": "running"}


class Jobs(Call):
    """The `Call` of some chunks of circuits.

    Attributes:
        warnings: What the service has said of the jobs that were asked after.
    """

    name, collects_on_failure = "IonQ", True

    def __init__(
        self,
        api: Api,
        envelope: Envelope,
        programs: Sequence[Program],
        chunks: Sequence[Chunk],
        seeds: Sequence[int | None],
    ) -> None:
        self._api, self._envelope = api, envelope
        self._programs, self._chunks, self._seeds = programs, chunks, seeds
        self.warnings: list[str] = []
        # The host is part of the digest, so a rehearsal's results never pass for a device's.
        self.digest = envelope.digest(api.host, programs, chunks)
        self.count, self.first_poll = len(chunks), api.patience.first_poll

    def run(self, journal: Journal, progress: bool) -> list[list[Distribution]]:
        """Return, for each chunk and each of its circuits, the fraction of each outcome."""
        return [list(map(_distribution, job)) for job in see_through(self, journal, progress)]

    def submit(self, index: int, entry: Entry) -> str:
        """Send one chunk, and return its job's id."""
        chunk, seed = self._chunks[index], self._seeds[index]
        body = self._envelope.body(chunk, self._programs, entry.name, seed)
        return self._api.submit(body, entry.name, entry.time)

    def find(self, entry: Entry) -> str | None:
        """Return the id of the job that bears an entry's name."""
        return self._api.find(entry.name, entry.time)

    def remaining(self) -> float:
        """Return the seconds left before the timeout."""
        return self._api.remaining()

    def timed_out(self, news: str) -> BackendError:
        """Return the error for a wait that the timeout ends."""
        return self._api.timed_out(news)

    def poll(self, index: int, job_id: str) -> Status:
        """Ask after a job."""
        job = self._api.job(job_id)
        status, subject = job.get("status"), f"IonQ job {self._api.redact(job_id)}"
        for message in (job.get("warning") or {}).get("messages") or ():
            self.warnings.append(self._api.redact(message))
        if status == "completed":
            results = self._read(job, self._chunks[index])
            if results is None:
                # The job is paid for and its results may yet appear, so it is not given up.
                raise BackendError(
                    f"{subject} completed without a distribution for each of its circuits. It is "
                    "paid for: try again later, or ask IonQ's support for its results."
                )
            return Status(f"{subject} is completed", results)
        if status == "canceled":
            return Status(f"{subject} was cancelled", lost=status)
        if status == "failed":
            failure = job.get("failure") or {}
            reason = failure.get("message") or failure.get("error") or "no reason given"
            code = failure.get("code") or "no code"
            cause = f"{self._api.redact(code)}: {self._api.redact(reason)}"
            return Status(f"{subject} failed ({cause})", lost=status)
        return Status(f"{subject} is {_STATUS_WORDS.get(str(status), self._api.redact(status))}")

    def _read(self, job: dict[str, Any], chunk: Chunk) -> list[Shares] | None:
        """Return each circuit's shares, or `None` if the results are not all there."""
        results, children = self._api.probabilities(job), self._api.children(job)
        try:
            if len(chunk.programs) == 1 and all(key.isdigit() for key in results):
                distributions = [results]
            else:
                distributions = [results[child] for child in children]
            return [
                _shares(distribution, self._programs[index].measured)
                for distribution, index in zip(distributions, chunk.programs, strict=True)
            ]
        except (KeyError, ValueError, TypeError, AttributeError):
            return None


def _shares(distribution: dict[str, float], measured: Sequence[int]) -> Shares:
    """Sum over the other qubits. IonQ's outcomes are decimal, with qubit 0 the lowest bit."""
    total = math.fsum(distribution.values())
    if not 0.9 < total < 1.1:
        raise ValueError("not a probability distribution")
    parts: dict[int, list[float]] = {}
    for outcome, fraction in zip(map(int, distribution), distribution.values(), strict=True):
        bits = sum((outcome >> qubit & 1) << place for place, qubit in enumerate(measured))
        parts.setdefault(bits, []).append(fraction)
    if len(measured) == 1:
        return math.fsum(parts.get(1, ())) / total
    return [[*sorted(parts)], [math.fsum(parts[bits]) / total for bits in sorted(parts)]]


def _distribution(shares: Shares) -> Distribution:
    outcomes, chances = shares if isinstance(shares, list) else ([0, 1], [1 - shares, shares])
    return Distribution(np.array(outcomes, dtype=np.int64), np.array(chances))
