"""Count the shots that read 1, on Aer or any other `BackendV2`."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2

from .._errors import BackendError
from .batch import Batch, shares
from .circuits import transpiler_for
from .journal import Journal

# Aer seeds a call's circuits this far apart, and a noisy circuit's shots 1 apart.
_SEED_STRIDE = 2113
# Aer simulates noise on a density matrix only while that is the cheaper way.
_DENSITY_MATRIX_QUBITS = 13


class BackendRunner:
    """Runs batches in as few calls as the backend's limits and independent noise allow."""

    is_journalled = False
    journal: Journal | None = None

    def __init__(self, backend: BackendV2, *, executor: Executor | None, **_: object) -> None:
        self._backend, self._executor = backend, executor
        self.max_qubits: int = backend.num_qubits

    @cached_property
    def transpile(self) -> Any:
        """Rewrites a measured circuit for the backend."""
        return transpiler_for(self._backend)

    def count_ones(
        self, batches: Sequence[Batch], shots: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return, for each batch and each row, how many of `shots` shots read 1."""
        limit = getattr(self._backend, "max_shots", None)
        if limit is None and not _is_aer(self._backend) and hasattr(self._backend, "configuration"):
            limit = getattr(self._backend.configuration(), "max_shots", None)
        limit = limit or shots
        portions = [min(limit, shots - done) for done in range(0, shots, limit)]
        ones = sum(self._count(batches, portion, rng) for portion in portions)
        return np.split(ones, np.cumsum([len(batch.values) for batch in batches])[:-1])

    def _count(self, batches: Sequence[Batch], shots: int, rng: np.random.Generator) -> np.ndarray:
        if self._shares_noise(batches, shots):
            calls = [[Batch(circuit, row[None])] for circuit, values in batches for row in values]
            seeds = rng.integers(2**62, size=len(calls)).tolist()
        else:
            # Each share starts where one whole call would have been, so both draw the same shots.
            calls = [[s] for b in batches for s in shares(b)] if self._executor else [list(batches)]
            rows = np.cumsum([0] + [len(call[0].values) for call in calls[:-1]])
            seeds = (rng.integers(2**62) + _SEED_STRIDE * rows).tolist()
        spread = self._executor.map if self._executor else map
        backends, counts = [self._backend] * len(calls), [shots] * len(calls)
        return np.concatenate(list(spread(_count_ones, backends, calls, counts, seeds)))

    def _shares_noise(self, batches: Sequence[Batch], shots: int) -> bool:
        """Whether one call would give neighbouring circuits the same noisy trajectories."""
        options = self._backend.options
        if shots <= _SEED_STRIDE or not hasattr(options, "seed_simulator"):
            return False
        noise = getattr(options, "noise_model", None)
        if _is_aer(self._backend) and (noise is None or noise.is_ideal()):
            return False
        method = getattr(options, "method", "automatic")
        width = max(_active_qubits(batch.circuit) for batch in batches)
        is_dense = method == "automatic" and width <= _DENSITY_MATRIX_QUBITS and shots > 2**width
        return not (is_dense or method == "density_matrix")


def _is_aer(backend: BackendV2) -> bool:
    return any(kind.__name__ == "AerBackend" for kind in type(backend).__mro__)


def _active_qubits(circuit: QuantumCircuit) -> int:
    return len({qubit for item in circuit.data for qubit in item.qubits})


def _count_ones(backend: BackendV2, batches: list[Batch], shots: int, seed: int) -> np.ndarray:
    is_seeded = hasattr(backend.options, "seed_simulator")
    if _is_aer(backend):
        circuits = [batch.circuit for batch in batches]
        binds = [dict(zip(c.parameters, values.T.tolist(), strict=True)) for c, values in batches]
        jobs = [backend.run(circuits, parameter_binds=binds, shots=shots, seed_simulator=seed)]
    else:
        bound = [circuit.assign_parameters(row) for circuit, values in batches for row in values]
        size, jobs = backend.max_circuits or len(bound), []
        for start in range(0, len(bound), size):
            # Not every simulator takes a seed of 64 bits.
            seeding = {"seed_simulator": (seed + _SEED_STRIDE * start) % 2**31} if is_seeded else {}
            jobs.append(backend.run(bound[start : start + size], shots=shots, **seeding))
    ones = []
    for result in (job.result() for job in jobs):
        if not result.success:
            raise BackendError(f"A job failed on {backend.name}: {result.status}")
        for experiment in result.results:
            counts = {
                int(key, 16 if "x" in key else 2): n for key, n in experiment.data.counts.items()
            }
            ones.append(shots * counts.get(1, 0) / sum(counts.values()))
    return np.array(ones)
