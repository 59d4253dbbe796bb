"""Counts from any `BaseSamplerV2`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from itertools import repeat

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2

from .backend import limits_of, shares_noise
from .batch import Batch, Job, Limits, gather, into_jobs, spelled_out
from .circuits import transpiler_for
from .journal import Journal
from .primitives import backend_of, name_and_width, warn_of_fixed_seed
from .request import Histogram

# A Sampler returns every shot, which bounds a job's size by memory.
_MAX_TOTAL_SHOTS = 5_000_000


class SamplerRunner:
    """Runs batches as a Sampler's jobs."""

    is_journalled = False
    journal: Journal | None = None

    def __init__(self, sampler: BaseSamplerV2, *, executor: Executor | None, **_: object) -> None:
        self._sampler, self._executor, self._backend = sampler, executor, backend_of(sampler)
        self.name, self.max_qubits = name_and_width(self._backend)
        self._limits = Limits(total_shots=_MAX_TOTAL_SHOTS, circuits=8 if executor else None)
        if self._backend is not None:
            self._limits = self._limits.within(limits_of(self._backend))
        self._has_run = False

    @cached_property
    def transpile(self) -> Callable[[QuantumCircuit], QuantumCircuit]:
        """Rewrites a measured circuit for the Sampler's backend."""
        return transpiler_for(self._backend)

    def sample(
        self, batches: Sequence[Batch], shots: Sequence[int], rng: np.random.Generator
    ) -> list[list[Histogram]]:
        """Return each row's histogram, by batch. The Sampler keeps its own seed."""
        if not self._has_run:
            self._has_run = True
            warn_of_fixed_seed(self._sampler, "sampler")
        limits = self._limits
        if self._backend is not None and any(
            shares_noise(self._backend, batches, n) for n in {*shots}
        ):
            limits = limits.within(Limits(circuits=1))
        jobs = list(into_jobs(batches, shots, limits))
        spread = self._executor.map if self._executor else map
        results = spread(_sample, repeat(self._sampler), jobs)
        return gather(batches, zip((job.rows for job in jobs), results, strict=True))


def _sample(sampler: BaseSamplerV2, job: Job) -> list[Histogram]:
    histograms = []
    for result in sampler.run(list(map(tuple, spelled_out(job.batches))), shots=job.shots).result():
        bits = result.join_data()
        # Each shot is a few bytes, the most significant first.
        places = 256 ** np.arange(bits.array.shape[-1], dtype=np.int64)[::-1]
        for row in bits.array.reshape(-1, *bits.array.shape[-2:]):
            outcomes = row @ places & (1 << bits.num_bits) - 1
            histograms.append(Histogram.of(*np.unique(outcomes, return_counts=True)))
    return histograms
