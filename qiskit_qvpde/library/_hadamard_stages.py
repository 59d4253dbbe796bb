"""The gates of a Hadamard test, in labelled stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import remainder, tau
from typing import Any, NamedTuple, TypeAlias

from qiskit.circuit import Operation, Parameter, QuantumCircuit

from .._numerics.simulator.skeleton import Angle, Op, count_cx, invert, lower, relabel
from ._adder import AdderGate
from ._block_encoding import BlockEncoding
from ._branches import Branches
from ._synthesis import add, add_cheaply
from ._transforms import shifted_spectrum

GateOrCircuit: TypeAlias = QuantumCircuit | Operation
Placed = tuple[GateOrCircuit, tuple[int, ...]]
"""An operator and the data qubits that it acts on."""

_Lowered = tuple[list[Op], Any]


class Stage(NamedTuple):
    """Some gates of a test. If they are a controlled Adder, `gate` has it and its qubits."""

    label: str
    ops: list[Op]
    gate: tuple[Any, list[int]] | None = None


def overlap_stages(
    bra: QuantumCircuit, operators: Sequence[Placed], ket: QuantumCircuit
) -> tuple[list[Stage], float, int]:
    """Return what stands between a test's H gates, a phase for its control, and its width."""
    bra, operators, ket = absorb_adders(bra, operators, ket)
    data = range(1, ket.num_qubits + 1)
    width = data.stop + sum(work_qubits(operator) for operator, _ in operators)
    right = _lower(ket, data)
    left = right if bra is ket else _lower(bra, data)
    options = [False]
    if [op[:2] for op in left[0]] == [op[:2] for op in right[0]]:
        # A shared skeleton leaves other operators to be controlled gate by gate, which may lose.
        is_cheap = all(isinstance(each, AdderGate | BlockEncoding) for each, _ in operators)
        options = [True] if is_cheap else [True, False]
    stages, phase = min(
        (_build(left, operators, right, data, width, fraction) for fraction in options),
        key=lambda built: sum(count_cx(stage.ops) for stage in built[0]),
    )
    return stages, phase, width


def work_qubits(operator: GateOrCircuit) -> int:
    """Return the qubits that an operator needs beside its data."""
    return operator.num_work_qubits if isinstance(operator, BlockEncoding) else 0


def as_circuit(operator: GateOrCircuit) -> QuantumCircuit:
    """Return a circuit as it is, and a gate in a circuit of its own."""
    if isinstance(operator, QuantumCircuit):
        return operator
    circuit = QuantumCircuit(operator.num_qubits, getattr(operator, "num_clbits", 0))
    circuit.append(operator, circuit.qubits, circuit.clbits, copy=False)
    return circuit


def assigned(part: GateOrCircuit, value: Callable[[Parameter], Angle]) -> GateOrCircuit:
    """Return a circuit or a gate with a value in place of each of its parameters."""
    circuit = as_circuit(part)
    circuit = circuit.assign_parameters(list(map(value, circuit.parameters)))
    return circuit if isinstance(part, QuantumCircuit) else circuit.data[0].operation


def absorb_adders(
    bra: QuantumCircuit, operators: Sequence[Placed], ket: QuantumCircuit
) -> tuple[QuantumCircuit, Sequence[Placed], QuantumCircuit]:
    """Turn the Adders that act directly on a complex Fourier series into phases."""
    while operators:
        adder, qubits = operators[-1]
        if not isinstance(adder, AdderGate) or len(qubits) == 1:
            break
        if (shifted := shifted_spectrum(ket, qubits, adder.shift)) is None:
            break
        # A shift by 0 gives the bra the same gates, so that the two still share a skeleton.
        bra, operators, ket = shifted_spectrum(bra, qubits, 0) or bra, operators[:-1], shifted
    return bra, operators, ket


def _lower(circuit: QuantumCircuit, wires: Sequence[int]) -> _Lowered:
    ops, phase = lower(circuit)
    return relabel(ops, wires), phase


def _build(
    bra: _Lowered,
    operators: Sequence[Placed],
    ket: _Lowered,
    data: range,
    width: int,
    fraction: bool,
) -> tuple[list[Stage], float]:
    """Build the test in one of two ways.

    With `fraction`, the idle branch holds the bra and the active one the operators times the ket.
    Without, the active branch runs the ket, the operators and the inverse of the bra, while the
    idle one stays a known product state and ends in |0…0⟩.
    """
    branches, stages = Branches(width), []

    def finish(label: str, gate: tuple[Any, list[int]] | None = None) -> None:
        stages.append(Stage(label, branches.ops, gate))
        branches.ops = []

    if bra[1] != ket[1]:
        branches.shift_phase(ket[1] - bra[1])
    if fraction:
        branches.choose(bra[0], ket[0], data)
    else:
        branches.run(ket[0])
    finish("bra or ket" if fraction else "ket")

    unused = range(data.stop, width)
    for operator, indices in reversed(operators):
        wires, gate = [data[i] for i in indices], None
        if isinstance(operator, BlockEncoding):
            split = len(unused) - operator.num_work_qubits
            operator._act(branches, wires, unused[split:])
            unused = unused[:split]
        elif isinstance(operator, AdderGate) and fraction:
            branches.fraction(add_cheaply(-operator.shift, wires, 0, unused))
            gate = (operator, [0, *wires])
        elif isinstance(operator, AdderGate):
            branches.run(add(-operator.shift, wires))
        else:
            ops, phase = _lower(as_circuit(operator), wires)
            branches.shift_phase(phase)
            (branches.control if fraction else branches.run)(ops)
        finish(getattr(operator, "label", None) or _name(operator), gate)

    if not fraction:
        branches.run(invert(bra[0]))
        branches.reset(data)
        finish("bra†")
    return _prune(stages), remainder(branches.phase, tau)


def _name(operator: GateOrCircuit) -> str:
    return "operator" if operator.name.startswith("circuit-") else str(operator.name)


def _prune(stages: Sequence[Stage]) -> list[Stage]:
    """Drop the gates that cannot reach the control, which is all that a test measures."""
    reaching, pruned = {0}, []
    for label, ops, gate in reversed(stages):
        kept = []
        for op in reversed(ops):
            if not reaching.isdisjoint(op.qubits):
                reaching.update(op.qubits)
                kept.append(op)
        if kept:
            is_whole = count_cx(kept) == count_cx(ops)
            pruned.append(Stage(label, kept[::-1], gate if is_whole else None))
    return pruned[::-1]
