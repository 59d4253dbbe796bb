"""Expectation values from an Estimator."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from .batch import Batch, shares
from .circuits import CircuitDevice, Transpiler, transpiler_for
from .device import Outcome
from .primitives import backend_of, name_and_width, warn_of_fixed_seed


class EstimatorDevice(CircuitDevice):
    """Expectation values from any `BaseEstimatorV2`."""

    can_sample = False

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        shots: int | None,
        transpiler: Transpiler | None,
        executor: Executor | None,
    ) -> None:
        super().__init__(shots, transpiler)
        self._estimator, self._executor = estimator, executor
        self._backend = backend_of(estimator)
        self.name, self.max_qubits = name_and_width(self._backend)
        self._warned = False

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        self._transpiler = self._transpiler or transpiler_for(self._backend)
        return self._transpiler(circuit)

    def _execute(self, batches: list[Batch], shots: int | None) -> Outcome:
        # A precision of exactly 1/√N would be rounded up to N + 1 shots for many N.
        precision = None if shots is None else (shots - 0.5) ** -0.5
        if self._executor is None:
            outcomes = _estimate(self._estimator, batches, precision)
        else:
            pieces = [piece for batch in batches for piece in shares(batch)]
            futures = [
                self._executor.submit(_estimate, self._estimator, [p], precision) for p in pieces
            ]
            outcomes = [future.result()[0] for future in futures]
        means, variances = np.hstack(outcomes)
        if not self._warned and variances.any():
            self._warned = True
            warn_of_fixed_seed(self._estimator, "estimator")
        return means, variances


def _estimate(
    estimator: BaseEstimatorV2, batches: list[Batch], precision: float | None
) -> list[Outcome]:
    from qiskit.quantum_info import SparsePauliOp

    pubs = []
    for circuit, values in batches:
        control = circuit.layout.final_index_layout()[0] if circuit.layout else 0
        observable = SparsePauliOp.from_sparse_list([("Z", [control], 1)], circuit.num_qubits)
        pubs.append((circuit, observable, values))
    outcomes = []
    for result in estimator.run(pubs, precision=precision).result():
        means, errors = np.ravel(result.data.evs).real, np.ravel(result.data.stds)
        # Simulators that add Gaussian noise report it only as their target.
        errors = np.where(errors > 0, errors, result.metadata.get("target_precision") or 0)
        outcomes.append((means, errors**2))
    return outcomes
