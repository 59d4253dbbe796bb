"""Counts from any `BaseSamplerV2`, and from IBM's backends, which run only through one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, BitArray, SamplerPubResult
from qiskit.providers import BackendV2

from . import ibm
from .backend import limits_of, shares_noise
from .batch import (
    SHARE,
    Batch,
    Job,
    Limits,
    gather,
    id_of,
    into_jobs,
    job_shapes,
    noted,
    spelled_out,
)
from .circuits import Runner
from .device import Load
from .primitives import backend_of, name_and_width, noise_of, warn_of_fixed_seed
from .qiskit_jobs import JobService
from .request import Histogram, as_data, from_data
from .transpiling import Rewrite, transpiler_for

# A Sampler returns every shot, which bounds a job's size by memory.
_MAX_TOTAL_SHOTS = 5_000_000


class SamplerRunner(Runner):
    """Runs batches as a Sampler's jobs."""

    def __init__(
        self,
        sampler: BaseSamplerV2,
        *,
        executor: Executor | None,
        timeout: float | None,
        limits: Limits,
        **_: object,
    ) -> None:
        self._sampler, self._executor, self._backend = sampler, executor, backend_of(sampler)
        self.name, self.max_qubits = name_and_width(self._backend)
        service = ibm.service_of(sampler)
        self._service = service and JobService(self.name, service, timeout)
        self.is_journalled, self._has_run = service is not None, False
        fraction = SHARE if executor and not service else None
        self.limits = limits.within(Limits(circuits=fraction, total_shots=_MAX_TOTAL_SHOTS))
        if self._backend is not None:
            self.limits = self.limits.within(limits_of(self._backend))
        self.limits = ibm.within_executions(self.limits, sampler)

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Rewrite a measured circuit for the Sampler's backend."""
        return self._rewrite(circuit)

    def shots_taken(self, load: Load) -> int:
        """Return the shots of one call, which twirling rounds up."""
        overhead = ibm.overhead_of(self._sampler)
        return sum(overhead.shots_of(*job) for job in job_shapes(load, self.limits))

    def sample(
        self, batches: Sequence[Batch], shots: Sequence[int], rng: np.random.Generator
    ) -> list[list[Histogram]]:
        """Return each row's histogram, by batch."""
        limits, backend = self.limits, self._backend
        is_local = self._service is None and backend is not None
        if is_local and any(shares_noise(backend, batches, count) for count in set(shots)):
            limits = ibm.within_executions(limits.within(Limits(circuits=1)), self._sampler)
        jobs = list(into_jobs(batches, shots, limits))
        if self._service is None:
            self.sent = []
            results = self._run_here(jobs, rng)
        else:
            stored = self._service.run(self.journal, jobs, self._send, lambda r: as_data(_read(r)))
            results = map(from_data, stored)
        return gather(batches, zip((job.rows for job in jobs), results, strict=True))

    @cached_property
    def _rewrite(self) -> Rewrite:
        return transpiler_for(self._backend, noise_of(self._sampler), self.gates, self._sampler)

    def _send(self, job: Job, tag: str) -> BasePrimitiveJob:
        with ibm.tagging(self._sampler, tag):
            return _submit(self._sampler, job)

    def _run_here(self, jobs: list[Job], rng: np.random.Generator) -> Iterable[list[Histogram]]:
        """Run jobs that cannot be fetched again. The Sampler keeps its own seed."""
        if not self._has_run:
            self._has_run = True
            warn_of_fixed_seed(self._sampler, "sampler")
        spread = self._executor.map if self._executor else map
        parts = zip(jobs, spread(_sample, repeat(self._sampler), jobs), strict=True)
        return [noted(job, [part], self.sent) for job, part in parts]


class IBMRunner(SamplerRunner):
    """Runs on one of IBM's backends through its Sampler. A fake backend rehearses the same way."""

    def __init__(self, backend: BackendV2, **options: Any) -> None:
        from qiskit_ibm_runtime import SamplerV2

        super().__init__(SamplerV2(mode=backend), **options)

    def _run_here(self, jobs: list[Job], rng: np.random.Generator) -> Iterable[list[Histogram]]:
        def run(batch: Batch, shots: int) -> tuple[str | None, list[Histogram]]:
            # The simulator starts each batch of a job from the same seed, so each goes alone.
            self._sampler.options.simulator.seed_simulator = int(rng.integers(2**31))
            return _sample(self._sampler, Job([batch], shots, []))

        return [
            noted(job, (run(batch, job.shots) for batch in spelled_out(job.batches)), self.sent)
            for job in jobs
        ]


def _sample(sampler: BaseSamplerV2, job: Job) -> tuple[str | None, list[Histogram]]:
    handle = _submit(sampler, job)
    return id_of(handle), _read(handle.result())


def _submit(sampler: BaseSamplerV2, job: Job) -> BasePrimitiveJob:
    # Braket's Sampler cannot shape a row of no values.
    pubs = [(c, values) if values.size else (c,) for c, values in spelled_out(job.batches)]
    return sampler.run(pubs, shots=job.shots)


def _read(results: Iterable[SamplerPubResult]) -> list[Histogram]:
    histograms = []
    for result in results:
        # Braket's Sampler returns results that lack join_data.
        bits = BitArray.concatenate_bits(list(result.data.values()))
        # Each shot is a few bytes, the most significant first.
        places = 256 ** np.arange(bits.array.shape[-1], dtype=np.int64)[::-1]
        for row in bits.array.reshape(-1, *bits.array.shape[-2:]):
            outcomes = row @ places & (1 << bits.num_bits) - 1
            histograms.append(Histogram.of(*np.unique(outcomes, return_counts=True)))
    return histograms
