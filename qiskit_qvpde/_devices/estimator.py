"""Expectation values from an Estimator."""

from __future__ import annotations

from concurrent.futures import Executor

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2

from .._errors import NoiseWarning, warn
from .._memory import available_bytes
from .batch import Batch, shares
from .circuits import CircuitDevice, Transpiler, transpiler_for
from .device import Outcome


class EstimatorDevice(CircuitDevice):
    """Expectation values from any `BaseEstimatorV2`."""

    def __init__(
        self,
        estimator: BaseEstimatorV2,
        shots: int | None,
        transpiler: Transpiler | None,
        executor: Executor | None,
    ) -> None:
        super().__init__(shots, transpiler)
        self._estimator, self._executor = estimator, executor
        backend = getattr(estimator, "backend", None)
        self._backend = backend() if callable(backend) else backend
        self.name = getattr(self._backend, "name", "this machine's memory")
        self.max_qubits = getattr(self._backend, "num_qubits", _simulable_qubits())
        self._warned = False

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        if self._transpiler is None and self._backend is not None:
            self._transpiler = transpiler_for(self._backend)
        return circuit if self._transpiler is None else self._transpiler(circuit)

    def _execute(self, batches: list[Batch], shots: int | None) -> list[Outcome]:
        # A precision of exactly 1/√N would be rounded up to N + 1 shots for many N.
        precision = None if shots is None else (shots - 0.5) ** -0.5
        if self._executor is None:
            outcomes = _estimate(self._estimator, batches, precision)
        else:
            pieces = [(i, piece) for i, batch in enumerate(batches) for piece in shares(batch)]
            futures = [
                self._executor.submit(_estimate, self._estimator, [p], precision) for _, p in pieces
            ]
            results = [(i, f.result()[0]) for (i, _), f in zip(pieces, futures, strict=True)]
            joined = (np.hstack([r for j, r in results if j == i]) for i in range(len(batches)))
            outcomes = [(means, variances) for means, variances in joined]
        if not self._warned and _has_fixed_seed(self._estimator) and outcomes[0][1].any():
            self._warned = True
            warn(
                "The estimator has a fixed seed, so every call repeats the same noise, which then "
                "adds up over the steps and does not average out. Remove its seed, or pass "
                "backend= and seed= for a run that is reproducible.",
                NoiseWarning,
            )
        return outcomes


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


def _has_fixed_seed(estimator: BaseEstimatorV2) -> bool:
    options = getattr(estimator, "options", None)
    backend_options = getattr(getattr(estimator, "backend", None), "options", None)
    seeds = [getattr(estimator, "seed", None)]
    seeds += [getattr(each, "seed_simulator", None) for each in (options, backend_options)]
    seeds += [
        getattr(options, n, {}).get("seed_simulator") for n in ("run_options", "backend_options")
    ]
    return any(isinstance(seed, int | np.integer) for seed in seeds)


def _simulable_qubits() -> int:
    """Return the most qubits whose state, and one copy, fit in memory."""
    return (available_bytes() // 32).bit_length() - 1
