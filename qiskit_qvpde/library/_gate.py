"""Gates that are defined, on demand, by a list of elementary gates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any
from uuid import UUID, uuid4

from qiskit.circuit import ControlledGate, Gate, Parameter, QuantumCircuit

from .._numerics.simulator.skeleton import (
    ListedGate,
    Op,
    circuit_of,
    invert,
    is_variable,
    lower,
    substitute,
)
from ._synthesis import global_phase


class LazyGate(ListedGate):
    """A gate whose definition, inverse and controlled version follow from its list of gates."""

    def _angles(self) -> list[Any]:
        return [angle if is_variable(angle) else float(angle) for angle in self.params]

    def _fill(self, template: Sequence[Op], symbols: list[Parameter]) -> list[Op]:
        """Put the current parameters in place of those that the gate was built with."""
        if self.params == symbols:
            return list(template)
        return substitute(template, dict(zip(symbols, self.params, strict=True)))

    def _define(self) -> None:
        self.definition = circuit_of(self._qvpde_ops(), self.num_qubits)

    def inverse(self, annotated: bool = False) -> Any:
        """Return the inverse gate."""
        if annotated:
            return super().inverse(annotated=True)
        name, label = toggle_suffix(self.name, "_dg"), toggle_suffix(self.label or self.name, "†")
        return BoxGate(name, self.num_qubits, invert(self._qvpde_ops()), label)

    def control(self, *args: Any, **kwargs: Any) -> Any:
        """Return the controlled gate, as `Gate.control` does."""
        return _without_controlled_rotations(super().control(*args, **kwargs))


class LibraryCircuit(QuantumCircuit):
    """A circuit whose controlled version can be bound on Aer."""

    def control(self, *args: Any, **kwargs: Any) -> QuantumCircuit:
        """Return the controlled circuit, as `QuantumCircuit.control` does."""
        circuit = super().control(*args, **kwargs)
        for instruction in circuit.data:
            _without_controlled_rotations(instruction.operation)
        return circuit


def _without_controlled_rotations(gate: Gate) -> Gate:
    """Lower a controlled gate's definition in place, as Aer misbinds controlled rotations."""
    if isinstance(gate, ControlledGate) and any(map(is_variable, gate.params)):
        state, gate.ctrl_state = gate.ctrl_state, None
        ops, phase = lower(gate.definition)
        ops = [*(op for op in ops if op.angle != 0), *global_phase(phase, 0)]
        gate.definition, gate.ctrl_state = circuit_of(ops, gate.num_qubits), state
    return gate


class BoxGate(LazyGate):
    """Given elementary gates in one labelled box, whose parameters are their free ones."""

    def __init__(self, name: str, num_qubits: int, ops: Sequence[Op], label: str) -> None:
        self._template = tuple(ops)
        self._symbols = in_circuit_order(free_parameters(op.angle for op in ops))
        super().__init__(name, num_qubits, self._symbols, label=label)

    def _qvpde_ops(self) -> list[Op]:
        return self._fill(self._template, self._symbols)


def numbered_parameters(prefix: str, count: int, first: UUID | None = None) -> list[Parameter]:
    """Return parameters whose names sort as they are numbered, such as θ[07] before θ[10].

    OpenQASM 3 keeps only names, and Qiskit's importer passes a gate's parameters in text order.
    Calls with the same `first` identifier give equal parameters.
    """
    digits, start = len(str(count - 1)), (first or uuid4()).int
    return [
        Parameter(f"{prefix}[{index:0{digits}}]", uuid=UUID(int=start ^ index))
        for index in range(count)
    ]


def consists_of(circuit: QuantumCircuit, ops: Sequence[Op]) -> bool:
    """Whether a circuit's instructions are exactly these elementary gates."""
    wires = circuit.qubits
    return len(circuit.data) == len(ops) and all(
        gate.is_standard_gate()
        and gate.name == op.name
        and gate.qubits == tuple(wires[qubit] for qubit in op.qubits)
        and gate.params == ([] if op.angle is None else [op.angle])
        for gate, op in zip(circuit.data, ops, strict=True)
    )


def toggle_suffix(text: str, suffix: str) -> str:
    """Mark a name as an inverse's, or take the mark off."""
    return text.removesuffix(suffix) if text.endswith(suffix) else text + suffix


def free_parameters(angles: Iterable[Any]) -> list[Parameter]:
    """Return the distinct parameters of some angles."""
    return list({p: None for angle in angles for p in getattr(angle, "parameters", ())})


def in_circuit_order(parameters: Sequence[Parameter]) -> list[Parameter]:
    """Sort parameters as a circuit does, which is the order OpenQASM 3 passes them in."""
    if not parameters:
        return []
    holder = QuantumCircuit(1)
    holder.append(Gate("qvpde_holder", 1, list(parameters)), [0])
    return list(holder.parameters)
