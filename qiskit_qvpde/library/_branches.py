"""Cheap ways to make the two branches of a Hadamard test differ.

Qubit 0 is the control. The idle branch is the one in which it reads 0, the active branch the one
in which it reads 1.
"""

from __future__ import annotations

import cmath
from collections.abc import Iterable, Sequence
from functools import cache
from math import atan2, cos, pi, sin

from qiskit.circuit import QuantumCircuit

from .._numerics.simulator.skeleton import (
    Angle,
    Op,
    invert,
    is_variable,
    lower,
    relabel,
    without_phase_gates,
)

_State = tuple[complex, complex]

_HALF = 0.5**0.5
_EIGENSTATES: dict[str, tuple[_State, _State]] = {
    "rx": ((_HALF, _HALF), (_HALF, -_HALF)),
    "ry": ((_HALF, 1j * _HALF), (_HALF, -1j * _HALF)),
    "rz": ((1, 0), (0, 1)),
}
_ZERO, _PLUS = _EIGENSTATES["rz"][0], _EIGENSTATES["rx"][0]
_TOLERANCE = 1e-13


class Branches:
    """Builds the gates between a Hadamard test's two H gates.

    Where a qubit's state in the idle branch is known, gates need no control at all: they run in
    both branches, while the idle one is followed classically and kept a product state.

    Attributes:
        ops: The gates so far, all elementary.
        phase: The constant phase that the active branch is still owed.
    """

    def __init__(self, num_qubits: int) -> None:
        self.ops: list[Op] = []
        self.phase = 0.0
        self._idle: dict[int, _State] = dict.fromkeys(range(1, num_qubits), _ZERO)

    def shift_phase(self, angle: Angle) -> None:
        """Multiply the active branch by exp(i·angle)."""
        if is_variable(angle):
            self.ops.append(Op("rz", (0,), angle))
        else:
            self.phase += float(angle)

    def choose(self, idle: Sequence[Op], active: Sequence[Op], wires: Iterable[int]) -> None:
        """Run one skeleton on fresh `wires`, with each branch's own angles.

        X reverses RY and RZ, so a CX from the control between the angles' mean and half their
        difference gives each branch its own. That CX stays pending on its qubit until a gate
        needs it undone, so that the next rotation can use it too: one CX an angle, not two.
        """
        fresh, pending, ops = set(wires), set[int](), self.ops
        for wire in fresh:
            del self._idle[wire]

        def settle(qubit: int) -> None:
            if qubit in pending:
                pending.remove(qubit)
                ops.append(Op("cx", (0, qubit)))

        for op, (name, qubits, angle) in zip(idle, active, strict=True):
            qubit = qubits[0]
            if op.angle is None or op.angle == angle:
                if name not in ("x", "rx"):
                    settle(qubit)
                ops.append(op)
            elif name == "rz" and qubit in fresh:
                self.shift_phase((op.angle - angle) / 2)
                continue
            else:
                axis, turn = ("rz", [Op("h", qubits)]) if name == "rx" else (name, [])
                if turn:
                    settle(qubit)
                mean = Op(axis, qubits, (op.angle + angle) / 2)
                offset = Op(axis, qubits, (op.angle - angle) / 2)
                first, second = (offset, mean) if qubit in pending else (mean, offset)
                ops += [*turn, first, Op("cx", (0, qubit)), second]
                pending ^= {qubit}
                if turn:
                    settle(qubit)
                    ops += turn
            fresh.difference_update(qubits)
        for qubit in sorted(pending):
            settle(qubit)

    def run(self, ops: Iterable[Op]) -> None:
        """Apply gates to the active branch, at no more than one extra CX each.

        The idle branch must be known on every qubit but the controls of CX gates. It ends in some
        other known state, until `reset`.
        """
        idle = self._idle
        ops, phase = without_phase_gates(ops)
        self.shift_phase(phase)
        for op in ops:
            name, qubits, angle = op
            qubit = qubits[0]
            if name == "cx":
                self._follow_cx(*qubits)
            elif is_variable(angle):
                # On an eigenstate a rotation is only a phase, which the control takes back.
                side = self._side(qubit, name)
                if side is None:
                    side = 0
                    self._steer(qubit, _EIGENSTATES[name][0])
                self.shift_phase(angle * (side - 0.5))
            else:
                idle[qubit] = _apply(name, angle, idle[qubit])
            self.ops.append(op)

    def reset(self, qubits: Iterable[int]) -> None:
        """Return these qubits to |0⟩ in the idle branch."""
        for qubit in qubits:
            if self._side(qubit, "rz") != 0:
                self._steer(qubit, _ZERO)
            self.phase += cmath.phase(self._idle[qubit][0])
            self._idle[qubit] = _ZERO

    def spread(self, qubits: Iterable[int]) -> None:
        """Put these qubits in |+⟩ in the idle branch. Those that `choose` took must be in |0⟩."""
        for qubit in qubits:
            self._idle.setdefault(qubit, _ZERO)
            if self._side(qubit, "rx") != 0:
                self._steer(qubit, _PLUS)
            self.phase += cmath.phase(self._idle[qubit][0])
            self._idle[qubit] = _PLUS

    def fraction(self, ops: Iterable[Op]) -> None:
        """Apply gates that, taken together, leave the idle branch as it is."""
        self.ops += without_phase_gates(ops)[0]

    def control(self, ops: Iterable[Op]) -> None:
        """Apply elementary gates to the active branch by controlling every one."""
        for name, qubits, angle in ops:
            flip = Op("cx", (0, qubits[-1]))
            if name == "cx":
                self.ops += relabel(_toffoli(), (0, *qubits))
            elif name == "x":
                self.ops.append(flip)
            elif name == "h":
                self.ops += [Op("ry", qubits, pi / 4), flip, Op("ry", qubits, -pi / 4)]
            elif is_variable(angle) or angle:
                axis, turn = ("rz", [Op("h", qubits)]) if name == "rx" else (name, [])
                halves = [Op(axis, qubits, angle / 2), flip, Op(axis, qubits, -angle / 2), flip]
                self.ops += [*turn, *halves, *turn]

    def _follow_cx(self, control: int, target: int) -> None:
        idle = self._idle
        if control not in idle:
            if self._side(target, "rx") != 0:
                self._steer(target, _PLUS)
        elif (bit := self._side(control, "rz")) is not None:
            if bit:
                idle[target] = idle[target][::-1]
        elif (sign := self._side(target, "rx")) is not None:
            if sign:
                idle[control] = (idle[control][0], -idle[control][1])
        else:
            self._steer(control, _ZERO)

    def _side(self, qubit: int, rotation: str) -> int | None:
        """Return which eigenstate of a rotation the idle branch is in, 0 for +1, if either."""
        plus, minus = _EIGENSTATES[rotation]
        if abs(_overlap(minus, self._idle[qubit])) < _TOLERANCE:
            return 0
        return 1 if abs(_overlap(plus, self._idle[qubit])) < _TOLERANCE else None

    def _steer(self, qubit: int, goal: _State) -> None:
        """Take the idle branch to `goal`, up to a phase, by reflecting it with one CX."""
        state, wire = self._idle[qubit], (qubit,)
        overlap = _overlap(goal, state)
        phase = overlap / abs(overlap) if abs(overlap) > _TOLERANCE else 1
        goal = self._idle[qubit] = (phase * goal[0], phase * goal[1])
        up, down = state[0] + goal[0], state[1] + goal[1]
        tilt = [
            Op("ry", wire, 2 * atan2(abs(down), abs(up)) - pi / 2),
            Op("rz", wire, cmath.phase(down * up.conjugate())),
        ]
        tilt = [op for op in tilt if abs(op.angle) > _TOLERANCE]
        self.ops += [*invert(tilt), Op("x", wire), Op("cx", (0, qubit)), *tilt]


def _overlap(left: _State, right: _State) -> complex:
    return left[0].conjugate() * right[0] + left[1].conjugate() * right[1]


def _apply(name: str, angle: float, state: _State) -> _State:
    up, down = state
    if name == "x":
        return down, up
    if name == "h":
        return (up + down) * _HALF, (up - down) * _HALF
    c, s = cos(angle / 2), sin(angle / 2)
    if name == "rx":
        return c * up - 1j * s * down, c * down - 1j * s * up
    if name == "ry":
        return c * up - s * down, c * down + s * up
    return complex(c, -s) * up, complex(c, s) * down


@cache
def _toffoli() -> list[Op]:
    circuit = QuantumCircuit(3)
    circuit.ccx(0, 1, 2)
    return [op for op in lower(circuit)[0] if op.angle != 0]
