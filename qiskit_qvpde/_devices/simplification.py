"""Remove two-qubit gates from a circuit, by rules that look at no angle's value."""

from __future__ import annotations

from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qiskit.circuit import QuantumCircuit

from .._numerics.simulator.skeleton import Op, lower

# A rotation on a CX's control (0) or target (1), and what it becomes between two such CX gates: a
# rotation about a product of Paulis, of which the first acts on the control.
_FUSED = {(0, "rx"): "xx", (0, "ry"): "yx", (1, "ry"): "zy", (1, "rz"): "zz"}
_UNFUSED = {paulis: rotation for rotation, paulis in _FUSED.items()}
# The Pauli that a gate commutes with on each of its qubits.
_AXES = {"cx": "zx", "rx": "x", "x": "x", "ry": "y", "rz": "z", "h": "-"}
_AXES |= {paulis: paulis for paulis in _UNFUSED}


class Listing(NamedTuple):
    """A circuit as a list of gates.

    Attributes:
        measured: The qubit that each classical bit reads at the end. An Estimator's has none.
    """

    ops: list[Op]
    width: int
    measured: Sequence[int]

    @classmethod
    def of(cls, circuit: QuantumCircuit) -> Listing:
        """List the gates that can change what a circuit's final measurements read."""
        unitary, reads = circuit.copy_empty_like(), {}
        for item in circuit.data:
            if item.name == "measure":
                bit, qubit = (circuit.find_bit(b).index for b in (*item.clbits, *item.qubits))
                reads[bit] = qubit
            else:
                unitary._append(item)
        ops, measured = lower(unitary)[0], [reads[bit] for bit in sorted(reads)]
        ops = _visible(ops, measured) if measured else ops
        return cls(cancelled(ops), circuit.num_qubits, measured)

    def circuit(self) -> QuantumCircuit:
        """Build the circuit. Its gates must be Qiskit's standard ones."""
        circuit = QuantumCircuit(self.width, len(self.measured))
        for name, qubits, angle in self.ops:
            getattr(circuit, name)(*(() if angle is None else (angle,)), *qubits)
        for bit, qubit in enumerate(self.measured):
            circuit.measure(qubit, bit)
        return circuit


def count_pairs(ops: Iterable[Op]) -> int:
    """Count the two-qubit gates."""
    return sum(len(op.qubits) == 2 for op in ops)


def cancelled(ops: Iterable[Op]) -> list[Op]:
    """Drop each two equal CX gates that commute with all that lies between them."""
    return _paired(ops, 0)


def fused(ops: Iterable[Op]) -> list[Op]:
    """Write CX·rotation·CX as one two-qubit rotation, also across gates that commute with CX."""
    return _paired(ops, 1)


def unfused(op: Op) -> list[Op]:
    """Write a gate that `fused` may have made in CX gates again."""
    if op.name not in _UNFUSED:
        return [op]
    (side, name), parity = _UNFUSED[op.name], Op("cx", op.qubits)
    return [parity, Op(name, (op.qubits[side],), op.angle), parity]


def _paired(ops: Iterable[Op], most_rotations: int) -> list[Op]:
    kept: dict[int, Op] = {}
    history: dict[int, list[int]] = defaultdict(list)

    def partner(gate: Op) -> tuple[int, list[tuple[int, int]]] | None:
        """Find the last equal CX, and the side and the place of each rotation since then."""
        first, rotations = None, []
        for side in (1, 0):
            qubit = gate.qubits[side]
            for place in reversed(history[qubit]):
                op = kept[place]
                if op.name == "cx" and op.qubits == gate.qubits:
                    first = place
                    break
                if _AXES[op.name][op.qubits.index(qubit)] != "zx"[side]:
                    rotations.append((side, place))
                    if (side, op.name) not in _FUSED or len(rotations) > most_rotations:
                        return None
            if first is None:
                return None
        return None if first is None else (first, rotations)

    for place, op in enumerate(ops):
        last = history[op.qubits[0]][-1:]
        if op.name in ("rx", "ry", "rz") and last and kept[last[0]].name == op.name:
            kept[last[0]] = op._replace(angle=kept[last[0]].angle + op.angle)
        elif op.name == "cx" and (found := partner(op)):
            del kept[found[0]]
            for qubit in op.qubits:
                del history[qubit][bisect_left(history[qubit], found[0])]
            for side, middle in found[1]:
                kept[middle] = Op(_FUSED[side, kept[middle].name], op.qubits, kept[middle].angle)
                insort(history[op.qubits[1 - side]], middle)
        else:
            kept[place] = op
            for qubit in op.qubits:
                history[qubit].append(place)
    return list(kept.values())


def _visible(ops: Sequence[Op], measured: Sequence[int]) -> list[Op]:
    """Drop the gates that commute with what is measured, working back from the end."""
    # The qubits on which Z matters, and those on which X or Y does too.
    read, turned, kept = set(measured), set[int](), []
    for op in reversed(ops):
        control, target = op.qubits[0], op.qubits[-1]
        if op.name == "cx":
            if target not in read and control not in turned:
                continue
            read.update(op.qubits)
            if control in turned:
                turned.add(target)
        elif target not in (turned if op.name == "rz" else read):
            continue
        elif op.name != "x":
            turned.add(target)
        kept.append(op)
    return kept[::-1]
