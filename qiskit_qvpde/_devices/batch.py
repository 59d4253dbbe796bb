"""What a runner is asked to run, and how that is cut into jobs and put together again."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._errors import InputError, whole_number
from .request import Histogram

DEFAULT_SHOTS = 10_000
# The rows that one of an executor's workers takes at a time.
SHARE = 8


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

    @classmethod
    def stated(cls, job_limits: object) -> Limits:
        """Check a user's `job_limits`."""
        if job_limits is None:
            return cls()
        if not isinstance(job_limits, Mapping) or job_limits.keys() - {"shots", "circuits"}:
            raise InputError(
                "job_limits must be a dict with 'shots', 'circuits' or both, such as "
                f"{{'shots': 5000, 'circuits': 20}}; got {job_limits!r:.80}."
            )
        return cls(**{k: whole_number(f"job_limits[{k!r}]", v, 1) for k, v in job_limits.items()})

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


class Sent(NamedTuple):
    """A job as a record lists it.

    Attributes:
        id: The backend's name for it, unless the journal has that or there is none.
        rows: Each row's place among all the rows of the call.
    """

    id: str | None
    shots: int
    rows: list[int]


class JobSize(NamedTuple):
    """What a job is billed by. Its gates are summed over its circuits, which each get `shots`."""

    qubits: int
    shots: int
    one_qubit_gates: int
    two_qubit_gates: int


class Price(NamedTuple):
    """A service's quote, in its own unit."""

    amount: float
    unit: str


def no_prices(name: str) -> InputError:
    """Return the error for a price that nothing can quote."""
    return InputError(
        f"Only IonQ's service quotes prices, and this run is on {name}. Pass one of its backends "
        "as backend=, or price the estimate's jobs and gate-shots by your provider's rates."
    )


def size_of(circuit: QuantumCircuit) -> JobSize:
    """Return the size of one shot of a circuit, whose qubits count up to the last one in use."""
    items = [item for item in circuit.data if item.name not in ("barrier", "delay")]
    used = {qubit for item in items for qubit in item.qubits}
    widths = [len(item.qubits) for item in items if item.name != "measure"]
    qubits = max((circuit.find_bit(qubit).index + 1 for qubit in used), default=0)
    return JobSize(qubits, 1, widths.count(1), len(widths) - widths.count(1))


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def shares(batch: Batch) -> list[Batch]:
    """Cut a batch into the pieces that an executor's workers take."""
    starts = range(0, len(batch.values), SHARE)
    return [Batch(batch.circuit, batch.values[start : start + SHARE]) for start in starts]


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


def job_shapes(load: Mapping[tuple[str, int | None], int], limits: Limits) -> list[tuple[int, int]]:
    """Return the rows and the shots of each job, given the rows by circuit and shots."""
    batches = [Batch(None, np.empty((rows, 0))) for rows in load.values()]
    jobs = into_jobs(batches, [shots or 1 for _, shots in load], limits)
    return [(len(job.rows), job.shots) for job in jobs]


def id_of(handle: object) -> str | None:
    """Return the id of one of Qiskit's jobs, if it has one."""
    name = getattr(handle, "job_id", None)
    return str(name()) if callable(name) else None


def noted(
    job: Job, parts: Iterable[tuple[str | None, list[Histogram]]], sent: list[Sent]
) -> list[Histogram]:
    """Join the histograms of the parts in which a job went out, and add each part to `sent`."""
    histograms: list[Histogram] = []
    for name, found in parts:
        sent.append(Sent(name, job.shots, job.rows[len(histograms) :][: len(found)]))
        histograms += found
    return histograms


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
