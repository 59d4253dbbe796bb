"""Expectation values from an Estimator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from itertools import repeat

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, PubResult

from . import ibm
from .batch import SHARE, Batch, Job, Limits, into_jobs, job_shapes
from .circuits import CircuitDevice, Transpiler
from .device import Load, vendor_errors
from .primitives import backend_of, name_and_width, noise_of, warn_of_fixed_seed
from .qiskit_jobs import JobService
from .transpiling import transpiler_for


class EstimatorDevice(CircuitDevice):
    """Expectation values from any `BaseEstimatorV2`."""

    can_sample = False

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        shots: int | None,
        transpiler: Transpiler | None,
        *,
        executor: Executor | None,
        timeout: float | None,
        limits: Limits,
    ) -> None:
        super().__init__(shots, transpiler)
        self._estimator, self._executor, self._backend = estimator, executor, backend_of(estimator)
        self.name, self.max_qubits = name_and_width(self._backend)
        service = ibm.service_of(estimator)
        self._service = service and JobService(self.name, service, timeout)
        self.is_journalled, self._warned = service is not None, False
        limits = limits.within(Limits(circuits=SHARE if executor and not service else None))
        self._limits = ibm.within_executions(limits, estimator)
        self._overhead = ibm.overhead_of(estimator)
        self.uncounted = self._overhead.unknown

    def charge(self, load: Load) -> tuple[int, int]:
        """Count one circuit a row, and the shots of the Estimator's own mitigation too."""
        jobs = job_shapes(load, self._limits) if self.shots else []
        return load.total(), sum(self._overhead.shots_of(*job) for job in jobs)

    def _pack(self, batches: list[Batch], shots: list[int]) -> list[tuple[int, list[int]]]:
        return [(job.shots, job.rows) for job in into_jobs(batches, shots, self._limits)]

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        with vendor_errors(self.name):
            if self._transpiler is None:
                noise = noise_of(self._estimator)
                self._transpiler = transpiler_for(self._backend, noise, self.gates, self._estimator)
            return self._transpiler(circuit)

    def _execute(self, batches: list[Batch], shots: list[int]) -> list[tuple[float, float]]:
        each = [count or 1 for count in shots]
        jobs = list(into_jobs(batches, each, self._limits))
        asked = np.repeat(each, [len(batch.values) for batch in batches])
        means, variances = np.zeros((2, len(asked)))
        with vendor_errors(self.name):
            for job, rows in zip(jobs, self._results(jobs, any(shots)), strict=True):
                (mean, variance, taken), fraction = np.transpose(rows), job.shots / asked[job.rows]
                # An extrapolation through as few points as it has parameters reports no error.
                variance = np.where(np.isfinite(variance), variance, 1 / job.shots)
                means[job.rows] += fraction * mean
                variances[job.rows] += fraction**2 * variance
                self._reported_shots += int(taken.sum())
        if not self._warned and variances.any():
            self._warned = True
            warn_of_fixed_seed(self._estimator, "estimator")
        return list(zip(means.tolist(), variances.tolist(), strict=True))

    def _results(self, jobs: list[Job], has_shots: bool) -> Iterable[list[list[float]]]:
        def send(job: Job, tag: str) -> BasePrimitiveJob:
            with ibm.tagging(self._estimator, tag):
                return _submit(self._estimator, job, has_shots)

        if self._service is not None:
            return self._service.run(self.journal, jobs, send, _read)
        spread = self._executor.map if self._executor else map
        return spread(_estimate, repeat(self._estimator), jobs, repeat(has_shots))


def _estimate(estimator: BaseEstimatorV2, job: Job, has_shots: bool) -> list[list[float]]:
    return _read(_submit(estimator, job, has_shots).result())


def _submit(estimator: BaseEstimatorV2, job: Job, has_shots: bool) -> BasePrimitiveJob:
    from qiskit.quantum_info import SparsePauliOp

    pubs = []
    for circuit, values in job.batches:
        control = circuit.layout.final_index_layout()[0] if circuit.layout else 0
        observable = SparsePauliOp.from_sparse_list([("Z", [control], 1)], circuit.num_qubits)
        pubs.append((circuit, observable, values))
    # A precision of exactly 1/√N would be rounded up to N + 1 shots for many N.
    return estimator.run(pubs, precision=(job.shots - 0.5) ** -0.5 if has_shots else None)


def _read(results: Iterable[PubResult]) -> list[list[float]]:
    """Return each row's mean, its variance, and its shots if the Estimator reports them."""
    rows = []
    for result in results:
        means, errors = np.ravel(result.data.evs).real, np.ravel(result.data.stds)
        # Simulators that add Gaussian noise report it only as their target.
        errors = np.where(errors > 0, errors, result.metadata.get("target_precision") or 0)
        shots = result.metadata.get("shots")
        rows += np.c_[
            means, errors**2, [shots if isinstance(shots, int) else 0] * len(means)
        ].tolist()
    return rows
