"""See one call's jobs through: submit what the journal lacks, wait, and record the results."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from ..._errors import BackendError
from ..journal import Entry, Journal
from ..request import Distribution
from .api import Api, RefusedError
from .payload import Chunk, Envelope, Program

# A circuit's result in the journal: its outcomes and their shares, or for one bit the share of 1.
Shares = float | list[list[float]]

_LONGEST_POLL = 30.0
_STATUS_WORDS = {"submitted": "being checked", "ready": "queued", "started": "running"}


class Jobs:
    """The jobs of one call, from their intent to their results.

    Attributes:
        warnings: What the service has said of the jobs that were asked after.
    """

    def __init__(
        self,
        api: Api,
        journal: Journal,
        envelope: Envelope,
        programs: Sequence[Program],
        chunks: Sequence[Chunk],
        seeds: Sequence[int | None],
    ) -> None:
        self._api, self._journal, self._envelope = api, journal, envelope
        self._programs, self._chunks, self._seeds = programs, chunks, seeds
        self.warnings: list[str] = []
        # The host is part of the digest, so a rehearsal's results never pass for a device's.
        self._digest = envelope.digest(api.host, programs, chunks)
        self._entries = journal.recall(self._digest)

    def run(self, progress: bool) -> list[list[Distribution]]:
        """Return, for each chunk and each of its circuits, the share of each outcome."""
        try:
            for index in range(len(self._chunks)):
                if not self._recover(index):
                    self._submit(index)
            self._wait(progress)
        except BackendError as error:
            kept = self._journal.what_is_kept(self._entries, len(self._chunks))
            raise BackendError(f"{error} {kept}") from None
        self._journal.advance()
        results = (self._entries[index].results or [] for index in range(len(self._chunks)))
        return [list(map(_distribution, shares)) for shares in results]

    def _recover(self, index: int) -> bool:
        """Whether an earlier run left a job for this chunk that has finished or still may."""
        if (entry := self._entries.get(index)) is None:
            return False
        if entry.job_id is None:
            if job_id := self._api.find(entry.name, entry.time):
                self._journal.submitted(entry, job_id)
            else:
                self._journal.lost(entry, "never arrived")
        if _is_open(entry):
            self._check(index)
        return not entry.lost

    def _submit(self, index: int) -> None:
        entry = self._entries[index] = self._journal.intend(index, self._digest)
        body = self._envelope.body(
            self._chunks[index], self._programs, entry.name, self._seeds[index]
        )
        try:
            job_id = self._api.submit(body, entry.name, entry.time)
        except RefusedError:
            self._journal.lost(entry, "refused")
            raise
        self._journal.submitted(entry, job_id)

    def _wait(self, progress: bool) -> None:
        """Poll the oldest open job only, so that many jobs make no more requests than one."""
        start = time.monotonic()
        with tqdm(
            total=len(self._chunks),
            desc="IonQ",
            unit="job",
            leave=False,
            delay=1,
            miniters=0,
            # The status is longer than a bar leaves room for.
            bar_format="{desc}: {n_fmt}/{total_fmt}{postfix} [{elapsed}]",
            disable=not progress,
        ) as bar:
            for index, entry in sorted(self._entries.items()):
                while _is_open(entry):
                    news = self._check(index)
                    if entry.lost or (_is_open(entry) and self._api.remaining() <= 0):
                        self._check_all_after(index)
                        raise BackendError(f"{news}.") if entry.lost else self._api.timed_out(news)
                    if _is_open(entry):
                        bar.set_postfix_str(news.removeprefix("IonQ "), refresh=False)
                        bar.update(0)
                        # Waiting a tenth of the time so far lengthens no wait by more than that.
                        delay = max((time.monotonic() - start) / 10, self._api.patience.first_poll)
                        time.sleep(max(0, min(delay, _LONGEST_POLL, self._api.remaining())))
                bar.update()

    def _check_all_after(self, index: int) -> None:
        for later, entry in self._entries.items():
            if later > index and _is_open(entry):
                self._check(later)

    def _check(self, index: int) -> str:
        """Ask after a job, record its end if it has one, and say how it stands."""
        entry = self._entries[index]
        assert entry.job_id is not None
        job = self._api.job(entry.job_id)
        status, subject = job.get("status"), f"IonQ job {self._api.redact(entry.job_id)}"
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
            self._journal.completed(entry, results)
        elif status == "canceled":
            self._journal.lost(entry, status)
            return f"{subject} was cancelled"
        elif status == "failed":
            self._journal.lost(entry, status)
            failure = job.get("failure") or {}
            reason = failure.get("message") or failure.get("error") or "no reason given"
            code = failure.get("code") or "no code"
            return f"{subject} failed ({self._api.redact(code)}: {self._api.redact(reason)})"
        return f"{subject} is {_STATUS_WORDS.get(str(status), self._api.redact(status))}"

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


def _is_open(entry: Entry) -> bool:
    return entry.results is None and not entry.lost


def _shares(distribution: dict[str, float], measured: Sequence[int]) -> Shares:
    """Sum over the other qubits. IonQ's outcomes are decimal, with qubit 0 the lowest bit."""
    total = math.fsum(distribution.values())
    if not 0.9 < total < 1.1:
        raise ValueError("not a probability distribution")
    parts: dict[int, list[float]] = {}
    for outcome, share in zip(map(int, distribution), distribution.values(), strict=True):
        bits = sum((outcome >> qubit & 1) << place for place, qubit in enumerate(measured))
        parts.setdefault(bits, []).append(share)
    if len(measured) == 1:
        return math.fsum(parts.get(1, ())) / total
    return [[*sorted(parts)], [math.fsum(parts[bits]) / total for bits in sorted(parts)]]


def _distribution(shares: Shares) -> Distribution:
    outcomes, chances = shares if isinstance(shares, list) else ([0, 1], [1 - shares, shares])
    return Distribution(np.array(outcomes, dtype=np.int64), np.array(chances))
