"""Counts from one of qiskit-ionq's backends."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from ..._errors import InputError, QVPDEWarning, warn, whole_number
from ..batch import Batch, JobSize, Limits, Price, gather
from ..circuits import Runner
from ..journal import Journal
from ..request import Histogram
from .gates import to_ionq
from .limits import MIN_DEBIASING_SHOTS
from .payload import Chunk, Envelope, Program, serialize, split

# The client reports this width when its lookup fails. No IonQ backend is so small.
_FALLBACK_QUBITS = 4
_WIDEST_DEVICE = 36
# These families entangle any pair of qubits. A later one is asked for its pairs.
_FULLY_CONNECTED = ("simulator", "aria", "forte")


class IonQRunner(Runner):
    """Runs batches as multi-circuit jobs on IonQ's simulator or a QPU.

    Args:
        backend: A backend from `qiskit_ionq.IonQProvider`.
        journal: Where jobs and results are recorded, so that a rerun submits only what is missing.
        timeout: The most seconds that one call of `sample` waits, or `None` for no limit.
        progress: Whether to show the jobs' status while waiting.
        limits: The user's limits on a job, which hold beside the service's.
        is_seeded: Whether to seed the noisy simulator from the run's generator.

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
        limits: Limits | None = None,
        is_seeded: bool = False,
        **_: object,
    ) -> None:
        if timeout is not None and not (isinstance(timeout, numbers.Real) and float(timeout) >= 0):
            raise InputError(f"timeout must be a number of seconds or None; got {timeout!r}.")
        self._backend, self.journal = backend, journal
        self._timeout, self._progress, self._is_seeded = timeout, progress, is_seeded
        self.limits, self._warned = limits or Limits(), set[str]()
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
        """Rewrite a circuit in the backend's gates, moving qubits only if the device must."""
        backend = self._backend
        if backend.gateset() == "qis":
            return to_ionq(circuit, None, self._pairs, self.gates.number)
        # qiskit-ionq lists MS for a device that it does not know, or could not look up.
        device = f"{backend.name} {backend.options.noise_model}"
        has_zz = "tempo" in device or "forte" in device or "zz" in backend.operation_names
        return to_ionq(circuit, "zz" if has_zz else "ms", self._pairs, self.gates.number)

    def pack(self, batches: Sequence[Batch], shots: Sequence[int]) -> list[tuple[int, list[int]]]:
        """Return the shots and the rows of each job, judging a batch's rows by its first."""
        envelope, programs, wanted = Envelope(self._backend), [], []
        for (circuit, values), count in zip(batches, shots, strict=True):
            programs += serialize(Batch(circuit, values[:1]), envelope.gateset) * len(values)
            wanted += [count] * len(values)
        return [(chunk.shots, chunk.programs) for chunk in self._split(envelope, programs, wanted)]

    def price(self, job: JobSize) -> Price:
        """Ask the service what a job would cost."""
        from .api import Api

        envelope = Envelope(self._backend)
        return Api(self._backend, self._timeout).price(envelope.backend, job, envelope.is_debiased)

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
        # These load an HTTP library, which an estimate has no use for.
        from .api import Api
        from .jobs import Jobs

        counts = [whole_number("shots", count, 1) for count in shots]
        wanted = [n for n, batch in zip(counts, batches, strict=True) for _ in batch.values]
        api, envelope = Api(self._backend, self._timeout), Envelope(self._backend)
        if envelope.is_dry_run:
            raise InputError(
                "A run needs results, and a backend with dry_run=True gives none. "
                "Call backend.set_options(dry_run=False)."
            )
        programs = [program for batch in batches for program in serialize(batch, envelope.gateset)]
        if (width := max((program.width for program in programs), default=0)) > self.max_qubits:
            raise InputError(
                f"{self._backend.name} runs at most {self.max_qubits} qubits; a circuit has "
                f"{width}. Nothing was sent. Use a coarser grid or a wider backend."
            )
        chunks = self._split(envelope, programs, wanted)
        is_seeded = self._is_seeded and envelope.takes_seed
        seeds = [int(rng.integers(1, 2**31)) if is_seeded else None for _ in chunks]
        jobs = Jobs(api, envelope, programs, chunks, seeds)
        try:
            shares = jobs.run(self.journal or Journal(None), self._progress)
        finally:
            for message in dict.fromkeys(m for m in jobs.warnings if m not in self._warned):
                self._warned.add(message)
                warn(f"IonQ warns of a job: {message}.", QVPDEWarning)
        results = list(zip(chunks, shares, strict=True))
        if not envelope.ideal:
            counted = ((c.programs, [row.rounded(c.shots) for row in rows]) for c, rows in results)
            return gather(batches, counted)
        exact = {i: row for c, rows in results for i, row in zip(c.programs, rows, strict=True)}
        drawn = [exact[index].draw(count, rng) for index, count in enumerate(wanted)]
        return gather(batches, [(range(len(drawn)), drawn)])

    def _split(self, envelope: Envelope, programs: list[Program], shots: list[int]) -> list[Chunk]:
        most = min(envelope.max_shots, self.limits.shots or envelope.max_shots)
        sent = [min(count, most) for count in shots] if envelope.ideal else shots
        chunks = split(programs, sent, most, self.limits.circuits)
        fewest = min((chunk.shots for chunk in chunks), default=MIN_DEBIASING_SHOTS)
        if envelope.is_debiased and not envelope.ideal and fewest < MIN_DEBIASING_SHOTS:
            raise InputError(
                f"IonQ's debiasing needs {MIN_DEBIASING_SHOTS} shots a job, and one would have "
                f"{fewest}. This batch was not sent. Raise shots, of which DampingMitigation "
                "sends half at a time, or switch debiasing off."
            )
        return chunks

    @cached_property
    def _pairs(self) -> Sequence[Sequence[int]] | None:
        """The pairs of qubits that a gate may act on, or `None` for all."""
        backend, width = self._backend, self._backend.num_qubits
        pairs = backend.coupling_map and backend.coupling_map.get_edges()
        is_known = any(family in backend.name for family in _FULLY_CONNECTED)
        # qiskit-ionq 1.1 reports every pair, and IonQ routes only circuits of standard gates.
        if _is_complete(pairs, width) and backend.gateset() == "native" and not is_known:
            from .api import Api

            pairs = Api(backend, self._timeout).connectivity(Envelope(backend).backend)
        return None if _is_complete(pairs, width) else pairs


def _is_complete(pairs: Sequence[Sequence[int]] | None, width: int) -> bool:
    return not pairs or len(set(map(frozenset, pairs))) >= width * (width - 1) // 2
