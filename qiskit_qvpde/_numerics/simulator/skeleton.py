"""Circuits lowered to rotations, H, X and CX, with their angles held apart as numbers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    Delay,
    Gate,
    Operation,
    Parameter,
    ParameterExpression,
    ParameterVector,
    QuantumCircuit,
)

from ..._errors import InputError

Angle: TypeAlias = float | ParameterExpression
ELEMENTARY = ("rx", "ry", "rz", "h", "x", "cx")


class Op(NamedTuple):
    """One elementary gate. A rotation's angle is a number or a parameter expression.

    A gate's definition may also hold the phase gate `p`, which lowering turns into RZ.
    """

    name: str
    qubits: tuple[int, ...]
    angle: Any = None


class ListedGate(Gate):
    """A gate whose subclass lists its elementary gates, with no global phase left over."""

    def _qvpde_ops(self) -> list[Op]:
        """Return the elementary gates at the current parameters."""
        raise NotImplementedError


def is_variable(angle: object) -> bool:
    """Whether an angle still depends on a parameter."""
    return isinstance(angle, ParameterExpression) and bool(angle.parameters)


def lower(circuit: QuantumCircuit) -> tuple[list[Op], Any]:
    """Return a circuit's elementary gates and its global phase.

    Nothing is simplified, so one ansatz gives the same gates at any angles, bound or not.
    """
    phases = [circuit.global_phase]
    ops = list(_lower(circuit, range(circuit.num_qubits), phases))
    return ops, _plain(sum(phases))


def lower_state(circuit: QuantumCircuit) -> list[Op]:
    """Return gates that prepare a circuit's state from |0…0⟩, with its phase as a leading RZ."""
    ops, phase = lower(circuit)
    return [Op("rz", (0,), -2 * phase), *ops] if is_variable(phase) or phase else ops


def _lower(circuit: QuantumCircuit, wires: Sequence[int], phases: list[Any]) -> Iterator[Op]:
    index = dict(zip(circuit.qubits, wires, strict=True))
    for instruction in circuit.data:
        # A user's own gate may share a standard gate's name.
        name = instruction.name if instruction.is_standard_gate() else None
        params = instruction.params if name else []
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        if name in ELEMENTARY:
            yield Op(name, qubits, _plain(params[0]) if params else None)
        elif name == "p":
            phases.append(params[0] / 2)
            yield Op("rz", qubits, _plain(params[0]))
        elif name == "u":
            theta, phi, lam = map(_plain, params)
            phases.append((phi + lam) / 2)
            yield from (Op("rz", qubits, lam), Op("ry", qubits, theta), Op("rz", qubits, phi))
        elif isinstance(instruction.operation, ListedGate):
            ops, phase = without_phase_gates(instruction.operation._qvpde_ops())
            phases.append(phase)
            yield from relabel(ops, qubits)
        elif name != "id" and not isinstance(instruction.operation, Barrier | Delay):
            definition = _definition(instruction.operation)
            phases.append(definition.global_phase)
            yield from _lower(definition, qubits, phases)


def _definition(operation: Operation) -> QuantumCircuit:
    if isinstance(operation, AnnotatedOperation):
        from qiskit import transpile

        holder = QuantumCircuit(operation.num_qubits)
        holder.append(operation, holder.qubits)
        return transpile(
            holder, basis_gates=["u", "cx"], optimization_level=0, qubits_initially_zero=False
        )
    definition = getattr(operation, "definition", None)
    if definition is None:
        kind = "has no definition" if isinstance(operation, Gate) else "is not a unitary gate"
        raise InputError(
            f"A circuit that prepares a state must consist of unitary gates; {operation.name!r} "
            f"{kind}. Remove it, or write it in standard gates."
        )
    return definition


def _plain(angle: Angle) -> Angle:
    return angle if is_variable(angle) else float(angle)


def without_phase_gates(ops: Iterable[Op]) -> tuple[list[Op], Any]:
    """Return the gates with RZ for each phase gate, and the global phase that this leaves out."""
    lowered, phase = [], 0.0
    for op in ops:
        if op.name == "p":
            phase += op.angle / 2
            op = Op("rz", op.qubits, op.angle)
        lowered.append(op)
    return lowered, phase


def relabel(ops: Iterable[Op], wires: Sequence[int]) -> list[Op]:
    """Move each gate from qubit i to `wires[i]`."""
    return [Op(name, tuple([wires[q] for q in qubits]), angle) for name, qubits, angle in ops]


def invert(ops: Sequence[Op]) -> list[Op]:
    """Return the gates that undo these."""
    return [op if op.angle is None else Op(op.name, op.qubits, -op.angle) for op in reversed(ops)]


def substitute(ops: Iterable[Op], values: Mapping[Parameter, Any]) -> list[Op]:
    """Replace every parameter by a number or an expression, all at once."""
    return [Op(name, qubits, _substituted(angle, values)) for name, qubits, angle in ops]


def _substituted(angle: Angle | None, values: Mapping[Parameter, Any]) -> Any:
    """Replace every parameter of one angle."""
    if isinstance(angle, Parameter):
        return _plain(values[angle])
    if not isinstance(angle, ParameterExpression):
        return angle
    numbers = {p: float(values[p]) for p in angle.parameters if not is_variable(values[p])}
    symbols = {p: values[p] for p in angle.parameters - numbers.keys()}
    bound = angle.bind(numbers) if numbers else angle
    return _plain(bound.subs(symbols, allow_unknown_parameters=True) if symbols else bound)


def count_cx(ops: Iterable[Op]) -> int:
    """Count the two-qubit gates."""
    return sum(op.name == "cx" for op in ops)


def append_ops(circuit: QuantumCircuit, ops: Iterable[Op]) -> None:
    """Append elementary gates to a circuit."""
    for name, qubits, angle in ops:
        getattr(circuit, name)(*(() if angle is None else (angle,)), *qubits)


def circuit_of(ops: Iterable[Op], num_qubits: int, phase: Angle = 0) -> QuantumCircuit:
    """Return the circuit of some elementary gates and a global phase."""
    circuit = QuantumCircuit(num_qubits, global_phase=phase)
    append_ops(circuit, ops)
    return circuit


class AngleMap:
    """Parameter expressions compiled for whole batches of parameter values."""

    def __init__(self, expressions: Sequence[Any], parameters: Sequence[Parameter]) -> None:
        from scipy.sparse import csr_array

        self._column = {parameter: i for i, parameter in enumerate(parameters)}
        self._offset = np.zeros(len(expressions))
        self._nonlinear: dict[int, ParameterExpression] = {}
        rows, columns, slopes = [], [], []
        for row, expression in enumerate(expressions):
            gradient = {p: expression.gradient(p) for p in expression.parameters}
            if any(map(is_variable, gradient.values())):
                self._nonlinear[row] = expression
                continue
            self._offset[row] = float(expression.bind(dict.fromkeys(gradient, 0.0)))
            rows += [row] * len(gradient)
            columns += [self._column[parameter] for parameter in gradient]
            slopes += [float(slope) for slope in gradient.values()]
        self._slopes = csr_array((slopes, (rows, columns)), (len(expressions), len(parameters)))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Evaluate every expression, for one row of values or for many."""
        angles = (self._slopes @ values.T).T + self._offset
        for row, expression in self._nonlinear.items():
            for index in np.ndindex(values.shape[:-1]):
                angles[(*index, row)] = self._bind(expression, values[index])
        return angles

    def jacobian(self, values: np.ndarray) -> Any:
        """Return the derivatives as a sparse array shaped (expressions, parameters)."""
        if not self._nonlinear:
            return self._slopes
        slopes = self._slopes.tolil()
        for row, expression in self._nonlinear.items():
            for p in expression.parameters:
                slopes[row, self._column[p]] = self._bind(expression.gradient(p), values)
        return slopes.tocsr()

    def _bind(self, expression: ParameterExpression, values: np.ndarray) -> float:
        if is_variable(expression):
            expression = expression.bind(
                {p: float(values[self._column[p]]) for p in expression.parameters}
            )
        return float(expression)


class Skeleton:
    """The gates with which a circuit prepares its state from |0…0⟩, and which of them vary.

    The global phase becomes a leading RZ, so the gates alone give the state with its phase, and
    the derivative by any one angle is half the state with that angle advanced by π.

    Attributes:
        ops: The elementary gates.
        variable: The positions in `ops` of the rotations whose angles depend on a parameter.
        angles: The map from the circuit's parameter values to those rotations' angles.
    """

    def __init__(self, circuit: QuantumCircuit) -> None:
        self.num_qubits: int = circuit.num_qubits
        self.ops = lower_state(circuit)
        self.variable = [i for i, op in enumerate(self.ops) if is_variable(op.angle)]
        self.angles = AngleMap([self.ops[i].angle for i in self.variable], circuit.parameters)

    def with_angles(self, angles: ParameterVector | Sequence[Any]) -> list[Op]:
        """Return the gates, with a value for each varying rotation."""
        ops = list(self.ops)
        for position, angle in zip(self.variable, angles, strict=True):
            ops[position] = ops[position]._replace(angle=angle)
        return ops

    def circuit(
        self, parameters: ParameterVector | Sequence[Any], *, conjugated: bool = False
    ) -> QuantumCircuit:
        """Rebuild the circuit, or its complex conjugate, with a value for each varying rotation."""
        ops = self.with_angles(parameters)
        if conjugated:
            ops = [op._replace(angle=-op.angle) if op.name in ("rx", "rz") else op for op in ops]
        return circuit_of(ops, self.num_qubits)
