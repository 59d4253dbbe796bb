"""Count the shots that read 1, on one of qiskit-ionq's backends."""

from __future__ import annotations

import numbers
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from ..._errors import InputError, QVPDEWarning, warn, whole_number
from ..batch import Batch
from ..journal import Journal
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
        timeout: The most seconds that one call of `count_ones` waits, or `None` for no limit.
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
        self.max_qubits: int = backend.num_qubits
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

    def count_ones(
        self, batches: Sequence[Batch], shots: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return, for each batch and each row, how many of `shots` shots read 1.

        Args:
            batches: Transpiled circuits and the values to run them at.
            shots: Shots for each row.
            rng: The source of shots on the ideal simulator, which returns only probabilities.

        Raises:
            InputError: If the key is missing, a circuit cannot be sent, or the journal belongs to
                another run. Nothing has been submitted.
            BackendError: If the service refuses, fails or cancels a job, or outlasts the timeout.
        """
        # These load the HTTP and progress libraries, which an estimate has no use for.
        from .api import Api
        from .jobs import Jobs

        shots = whole_number("shots", shots, 1)
        api, envelope = Api(self._backend, self._timeout), Envelope(self._backend)
        programs = [program for batch in batches for program in serialize(batch, envelope.gateset)]
        if (width := max((program.width for program in programs), default=0)) > self.max_qubits:
            raise InputError(
                f"{self._backend.name} runs at most {self.max_qubits} qubits; a circuit has "
                f"{width}. Nothing was sent. Use a coarser grid or a wider backend."
            )
        sent_shots = min(shots, envelope.max_shots) if envelope.ideal else shots
        chunks = split(programs, sent_shots, envelope.max_shots)
        journal = self.journal or Journal(None)
        shares = Jobs(api, journal, envelope, programs, chunks).run(self._progress)

        totals = np.zeros(len(programs))
        for chunk, share in zip(chunks, shares, strict=True):
            part = share if envelope.ideal else np.rint(np.multiply(share, chunk.shots))
            np.add.at(totals, chunk.programs, part)
        ones = rng.binomial(shots, totals.clip(0, 1)) if envelope.ideal else totals.astype(np.int64)
        return np.split(ones, np.cumsum([len(batch.values) for batch in batches], dtype=int))[:-1]
