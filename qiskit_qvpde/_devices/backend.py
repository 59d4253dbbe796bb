"""Counts from Aer or any other `BackendV2`."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2, JobV1
from qiskit.result import Result

from .._errors import BackendError, InputError
from . import braket
from .batch import Batch, Job, Limits, gather, id_of, into_jobs, noted, shares, spelled_out
from .circuits import Runner
from .qiskit_jobs import JobService, JobSource
from .request import Histogram, as_data, from_data
from .transpiling import Rewrite, transpiler_for

# Aer seeds a call's circuits this far apart, and a noisy circuit's shots 1 apart.
_SEED_STRIDE = 2113
# Aer simulates noise on a density matrix only while that is the cheaper way.
_DENSITY_MATRIX_QUBITS = 13


class BackendRunner(Runner):
    """Runs batches in as few calls as the backend's limits and independent noise allow."""

    def __init__(
        self,
        backend: BackendV2,
        *,
        executor: Executor | None,
        timeout: float | None,
        limits: Limits,
        **_: object,
    ) -> None:
        self._backend, self._executor = backend, executor
        self.name, self.max_qubits = backend.name, backend.num_qubits
        self.limits = limits.within(limits_of(backend))
        fetch = getattr(backend, "retrieve_job", None)
        self._service = (
            JobService(self.name, braket.source_of(backend) or JobSource(fetch), timeout)
            if callable(fetch)
            else None
        )
        self.is_journalled = self._service is not None

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Rewrite a measured circuit for the backend."""
        from qiskit.transpiler import TranspilerError

        try:
            return self._rewrite(circuit)
        except TranspilerError:
            if "measure" in self._backend.target:
                raise
            raise InputError(
                f"{self.name} declares no measurement, so Qiskit cannot transpile for it. Use "
                "backend='offline' with record=, and run the circuits with its own client; or "
                "pass a transpiler=."
            ) from None

    def sample(
        self, batches: Sequence[Batch], shots: Sequence[int], rng: np.random.Generator
    ) -> list[list[Histogram]]:
        """Return each row's histogram, by batch."""
        jobs = list(into_jobs(batches, shots, self.limits))
        if self._service is None:
            self.sent = []
            return gather(batches, ((job.rows, self._run(job, rng)) for job in jobs))
        seeds = {id(job): int(rng.integers(2**62)) for job in jobs}
        results = self._service.run(
            self.journal,
            jobs,
            lambda job, _: _submit(self._backend, job.batches, job.shots, seeds[id(job)]),
            lambda result: as_data(_histograms(result)),
        )
        return gather(
            batches, zip((job.rows for job in jobs), map(from_data, results), strict=True)
        )

    @cached_property
    def _rewrite(self) -> Rewrite:
        return transpiler_for(self._backend, None, self.gates)

    def _run(self, job: Job, rng: np.random.Generator) -> list[Histogram]:
        batches, shots, _ = job
        if shares_noise(self._backend, batches, shots):
            calls = [[Batch(circuit, row[None])] for circuit, values in batches for row in values]
            seeds = rng.integers(2**62, size=len(calls)).tolist()
        else:
            # Each share starts where one whole call would have been, so both draw the same shots.
            calls = [[s] for b in batches for s in shares(b)] if self._executor else [list(batches)]
            rows = np.cumsum([0] + [len(call[0].values) for call in calls[:-1]])
            seeds = (rng.integers(2**62) + _SEED_STRIDE * rows).tolist()
        spread = self._executor.map if self._executor else map
        backends, counts = [self._backend] * len(calls), [shots] * len(calls)
        return noted(job, spread(_sample, backends, calls, counts, seeds), self.sent)


def limits_of(backend: BackendV2) -> Limits:
    """Return the limits that a backend declares."""
    shots = getattr(backend, "max_shots", None)
    if _is_aer(backend):
        return Limits(shots or None)
    if shots is None and hasattr(backend, "configuration"):
        # Azure's backends warn that they still have this method.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            shots = getattr(backend.configuration(), "max_shots", None)
    return Limits(shots or None, backend.max_circuits or None).within(braket.limits_of(backend))


def shares_noise(backend: BackendV2, batches: Sequence[Batch], shots: int) -> bool:
    """Whether one call would give neighbouring circuits the same noisy trajectories."""
    options = backend.options
    if shots <= _SEED_STRIDE or not hasattr(options, "seed_simulator"):
        return False
    noise = getattr(options, "noise_model", None)
    if _is_aer(backend) and (noise is None or noise.is_ideal()):
        return False
    method = getattr(options, "method", "automatic")
    width = max(_active_qubits(batch.circuit) for batch in batches)
    is_dense = method == "automatic" and width <= _DENSITY_MATRIX_QUBITS and shots > 2**width
    return not (is_dense or method == "density_matrix")


def _is_aer(backend: BackendV2) -> bool:
    return any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__)


def _active_qubits(circuit: QuantumCircuit) -> int:
    return len({qubit for item in circuit.data for qubit in item.qubits})


def _sample(
    backend: BackendV2, batches: list[Batch], shots: int, seed: int
) -> tuple[str | None, list[Histogram]]:
    handle = _submit(backend, batches, shots, seed)
    return id_of(handle), _histograms(handle.result())


def _submit(backend: BackendV2, batches: list[Batch], shots: int, seed: int) -> JobV1:
    if _is_aer(backend):
        batches = spelled_out(batches)
        circuits = [batch.circuit for batch in batches]
        binds = [dict(zip(c.parameters, values.T.tolist(), strict=True)) for c, values in batches]
        return backend.run(circuits, parameter_binds=binds, shots=shots, seed_simulator=seed)
    bound = [circuit.assign_parameters(row) for circuit, values in batches for row in values]
    # Not every simulator takes a seed of 64 bits.
    seeding = {"seed_simulator": seed % 2**31} if hasattr(backend.options, "seed_simulator") else {}
    return backend.run(bound, shots=shots, **seeding)


def _histograms(result: Result) -> list[Histogram]:
    if not result.success:
        raise BackendError(f"A job failed on {result.backend_name}: {result.status}.")
    tables = (experiment.data.counts for experiment in result.results)
    return [
        Histogram.of([int(key, 16 if "x" in key else 2) for key in table], list(table.values()))
        for table in tables
    ]
