"""Counts from one of qiskit-ionq's backends."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from ..._errors import InputError, QVPDEWarning, warn, whole_number
from ..batch import Batch, gather
from ..journal import Journal
from ..request import Histogram
from .gates import to_native, to_standard
from .payload import Envelope, serialize, split

# The client reports this width when its lookup fails. No IonQ backend is so small.
_FALLBACK_QUBITS = 4
_WIDEST_DEVICE = 36


class IonQRunner:
    """Runs batches as multi-circuit jobs on IonQ's simulator or a QPU.

    Args:
        backend: A backend from `qiskit_ionq.IonQProvider`.
        journal: Where jobs and results are recorded, so that a rerun submits only what is missing.
        timeout: The most seconds that one call of `sample` waits, or `None` for no limit.
        progress: Whether to show the jobs' status while waiting.

    Attributes:
        max_qubits: The width of the widest circuit that may be sent.
    """

    is_journalled = True

    def __init__(
        self,
        backend: BackendV2,
        *,
        timeout: float | None,
        progress: bool,
        journal: Journal | None = None,
        **_: object,
    ) -> None:
        if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) >= 0):
            raise InputError(f"timeout must be a number of seconds or None; got {timeout!r}.")
        self._backend, self.journal = backend, journal
        self._timeout, self._progress = timeout, progress
        self.name, self.max_qubits = backend.name, backend.num_qubits
        if self.max_qubits == _FALLBACK_QUBITS:
            self.max_qubits = _WIDEST_DEVICE
            warn(
                f"qiskit-ionq's lookup of {backend.name} failed, so it reports "
                f"{_FALLBACK_QUBITS} qubits. Circuits of up to {_WIDEST_DEVICE} are let through "
                "for the service to judge. Check the backend's name and the connection.",
                QVPDEWarning,
            )

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Rewrite a circuit in the backend's gates, with the same width and parameters."""
        if self._backend.gateset() == "qis":
            return to_standard(circuit)
        return to_native(circuit, "zz" if "zz" in self._backend.target.operation_names else "ms")

    def sample(
        self, batches: Sequence[Batch], shots: Sequence[int], rng: np.random.Generator
    ) -> list[list[Histogram]]:
        """Return each row's histogram, by batch.

        Args:
            batches: Transpiled circuits and the values to run them at.
            shots: For each batch, the shots of each of its rows.
            rng: The source of shots on the ideal simulator, which returns only probabilities.

        Raises:
            InputError: If the key is missing, a circuit cannot be sent, or the journal belongs to
                another run. Nothing has been submitted.
            BackendError: If the service refuses, fails or cancels a job, or outlasts the timeout.
        """
        # These load the HTTP and progress libraries, which an estimate has no use for.
        from .api import Api
        from .jobs import Jobs

        counts = [whole_number("shots", count, 1) for count in shots]
        wanted = [n for n, batch in zip(counts, batches, strict=True) for _ in batch.values]
        api, envelope = Api(self._backend, self._timeout), Envelope(self._backend)
        programs = [program for batch in batches for program in serialize(batch, envelope.gateset)]
        if (width := max((program.width for program in programs), default=0)) > self.max_qubits:
            raise InputError(
                f"{self._backend.name} runs at most {self.max_qubits} qubits; a circuit has "
                f"{width}. Nothing was sent. Use a coarser grid or a wider backend."
            )
        sent_shots = [min(n, envelope.max_shots) for n in wanted] if envelope.ideal else wanted
        chunks = split(programs, sent_shots, envelope.max_shots)
        journal = self.journal or Journal(None)
        shares = Jobs(api, journal, envelope, programs, chunks).run(self._progress)
        results = list(zip(chunks, shares, strict=True))
        if not envelope.ideal:
            counted = ((c.programs, [row.rounded(c.shots) for row in rows]) for c, rows in results)
            return gather(batches, counted)
        exact = {i: row for c, rows in results for i, row in zip(c.programs, rows, strict=True)}
        drawn = [exact[index].draw(count, rng) for index, count in enumerate(wanted)]
        return gather(batches, [(range(len(drawn)), drawn)])
