"""Devices that run real circuits, and what a vendor must supply for one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.providers import BackendV2

from .._errors import InputError
from .._overlaps.overlap import Overlap
from .._simulator.skeleton import ELEMENTARY, AngleMap, is_variable
from .batch import Batch
from .device import BaseDevice, Outcome, from_counts
from .journal import Journal

Transpiler: TypeAlias = BasePassManager | Callable[[QuantumCircuit], QuantumCircuit]


class _Transpiled(NamedTuple):
    circuit: QuantumCircuit
    angles: AngleMap


class CircuitDevice(BaseDevice):
    """Runs real circuits. Each shape is built and transpiled once."""

    def __init__(
        self, shots: int | None, transpiler: Transpiler | None, seed: int | None = None
    ) -> None:
        super().__init__(shots, seed)
        self._transpiler = getattr(transpiler, "run", transpiler)
        self._shapes: dict[str, _Transpiled] = {}

    def circuit(self, overlap: Overlap) -> QuantumCircuit:
        """Return the circuit that would run for an overlap."""
        return self._shape(overlap).circuit

    def _shape(self, overlap: Overlap) -> _Transpiled:
        if overlap.key not in self._shapes:
            circuit, parameters = overlap.circuit()
            if not isinstance(circuit := self._transpile(circuit), QuantumCircuit):
                raise InputError(f"The transpiler must return a circuit; got {circuit!r:.80}.")
            circuit, expressions = _with_plain_parameters(circuit)
            self._shapes[overlap.key] = _Transpiled(
                circuit, AngleMap(expressions, list(parameters))
            )
        return self._shapes[overlap.key]

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        groups: dict[str, list[int]] = {}
        for position, overlap in enumerate(overlaps):
            groups.setdefault(overlap.key, []).append(position)
        batches = []
        for positions in groups.values():
            circuit, angles = self._shape(overlaps[positions[0]])
            batches.append(
                Batch(circuit, angles(np.vstack([overlaps[i].angles() for i in positions])))
            )
        outcomes: dict[int, Outcome] = {}
        for positions, outcome in zip(groups.values(), self._execute(batches, shots), strict=True):
            cuts = np.cumsum([len(overlaps[i].weights) for i in positions])[:-1]
            pieces = zip(*(np.split(array, cuts) for array in outcome), strict=True)
            outcomes.update(zip(positions, pieces, strict=True))
        return [outcomes[position] for position in range(len(overlaps))]

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        raise NotImplementedError

    def _execute(self, batches: list[Batch], shots: int | None) -> list[Outcome]:
        raise NotImplementedError


def _with_plain_parameters(circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[Any]]:
    """Give each varying angle a parameter of its own, since simulators bind those fastest."""
    expressions = [angle for item in circuit.data for angle in item.params if is_variable(angle)]
    fresh, plain = iter(ParameterVector("θ", len(expressions))), circuit.copy_empty_like()
    plain.global_phase = 0
    for item in circuit.data:
        if item.is_parameterized():
            gate = item.operation.copy()
            gate.params = [next(fresh) if is_variable(angle) else angle for angle in item.params]
            item = item.replace(operation=gate)
        plain._append(item)
    return plain, expressions


class Runner(Protocol):
    """What a vendor supplies: gates and counts. The registry says how it is built.

    Attributes:
        journal: Where it records its jobs. The device sets this only if it `is_journalled`.
    """

    max_qubits: int
    is_journalled: bool
    journal: Journal | None

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Rewrite a measured circuit for the backend."""

    def count_ones(
        self, batches: Sequence[Batch], shots: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return, for each batch and each row, how many of `shots` shots read 1."""


class BackendDevice(CircuitDevice):
    """Real shots on a backend."""

    def __init__(
        self, runner: Runner, name: str, shots: int, transpiler: Transpiler | None, seed: int | None
    ) -> None:
        super().__init__(shots, transpiler, seed)
        self._runner, self.name, self.max_qubits = runner, name, runner.max_qubits
        self.is_journalled = runner.is_journalled

    def use_journal(self, path: Path) -> Journal:
        """Open the journal, and hand it to the runner."""
        self._runner.journal = journal = super().use_journal(path)
        return journal

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        measured = QuantumCircuit(circuit.num_qubits, 1).compose(circuit)
        measured.measure(0, 0)
        return (self._transpiler or self._runner.transpile)(measured)

    def _execute(self, batches: list[Batch], shots: int | None) -> list[Outcome]:
        assert shots is not None
        return [
            from_counts(ones, shots) for ones in self._runner.count_ones(batches, shots, self.rng)
        ]


def transpiler_for(backend: BackendV2) -> Callable[[QuantumCircuit], QuantumCircuit]:
    """Return a reproducible transpiler whose output does not depend on any angle's value."""
    from qiskit.transpiler import generate_preset_pass_manager

    target = backend.target
    # A simulator that takes the gates as they are is spared the loading of Qiskit's plugins.
    if all(
        target.instruction_supported(name) and target.qargs_for_operation_name(name) is None
        for name in ELEMENTARY
    ):
        return lambda circuit: circuit
    return generate_preset_pass_manager(1, target=target, seed_transpiler=0).run
