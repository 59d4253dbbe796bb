"""What a runner is asked to run, and how that is cut into jobs and put together again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from .request import Histogram

_SHARE = 8


class Batch(NamedTuple):
    """One transpiled circuit and the rows of parameter values to run it at.

    Attributes:
        circuit: A circuit that measures one qubit into each classical bit. Bit k of an outcome is
            classical bit k.
        values: Shaped (rows, parameters), with columns in the order of `circuit.parameters`.
    """

    circuit: QuantumCircuit
    values: np.ndarray


class Limits(NamedTuple):
    """What one job may hold, or `None` where there is no limit.

    Attributes:
        shots: Shots a circuit.
        circuits: Rows, over all batches.
        total_shots: Shots, over all rows.
    """

    shots: int | None = None
    circuits: int | None = None
    total_shots: int | None = None

    def within(self, other: Limits) -> Limits:
        """Return the limits that keep to both."""
        return Limits(*map(_least, self, other))

    def portions(self, shots: int) -> list[tuple[int, int | None]]:
        """Split a circuit's shots into jobs. Return each part, and the rows that its job holds."""
        most = _least(self.shots, self.total_shots) or shots
        parts = [min(most, shots - done) for done in range(0, shots, most)]
        return [
            (p, _least(self.circuits, self.total_shots and self.total_shots // p)) for p in parts
        ]


class Job(NamedTuple):
    """Batches that go out together.

    Attributes:
        shots: Shots for each row.
        rows: Each row's place among all the rows of the call.
    """

    batches: list[Batch]
    shots: int
    rows: list[int]


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def shares(batch: Batch) -> list[Batch]:
    """Cut a batch into the pieces that an executor's workers take."""
    starts = range(0, len(batch.values), _SHARE)
    return [Batch(batch.circuit, batch.values[start : start + _SHARE]) for start in starts]


def spelled_out(batches: Iterable[Batch]) -> list[Batch]:
    """Give each row without parameters a batch of its own, since Aer would run only the first."""
    return [
        piece
        for circuit, values in batches
        for piece in (
            [Batch(circuit, values)] if values.size else [Batch(circuit, values[:1])] * len(values)
        )
    ]


def into_jobs(batches: Sequence[Batch], shots: Sequence[int], limits: Limits) -> Iterator[Job]:
    """Pack batches, each with its own shots, into the fewest jobs that keep to the limits."""
    firsts = np.cumsum([0, *(len(batch.values) for batch in batches)]).tolist()
    for wanted in dict.fromkeys(shots):
        alike = [
            (b, first) for b, first, n in zip(batches, firsts, shots, strict=False) if n == wanted
        ]
        for portion, size in limits.portions(wanted):
            job = Job([], portion, [])
            for (circuit, values), first in alike:
                done = 0
                while done < len(values):
                    piece = values[done : size and done + size - len(job.rows)]
                    job.batches.append(Batch(circuit, piece))
                    job.rows.extend(range(first + done, first + done + len(piece)))
                    done += len(piece)
                    if len(job.rows) == size:
                        yield job
                        job = Job([], portion, [])
            if job.rows:
                yield job


def gather(
    batches: Sequence[Batch], results: Iterable[tuple[Sequence[int], Iterable[Histogram]]]
) -> list[list[Histogram]]:
    """Add up the histograms of some jobs, each given with its rows, and sort them by batch."""
    totals: dict[int, Histogram] = {}
    for rows, histograms in results:
        for row, histogram in zip(rows, histograms, strict=True):
            if row in totals:
                histogram = Histogram.of(*np.hstack([totals[row], histogram]))
            totals[row] = histogram
    in_order = (totals[row] for row in range(len(totals)))
    return [list(islice(in_order, len(batch.values))) for batch in batches]
