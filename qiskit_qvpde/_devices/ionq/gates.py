"""Rewrite a circuit in IonQ's standard or native gates.

The rewrites leave every angle affine in the angles that came in, and choose gates without looking
at the parameters' values.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from math import isclose, pi, tau
from typing import Any

import numpy as np
from qiskit import transpile
from qiskit.circuit import CircuitInstruction, QuantumCircuit, Qubit
from qiskit.circuit.library import HGate, RXGate, RZZGate, SdgGate
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import CouplingMap

from ..._numerics.simulator.skeleton import relabel
from ..partial_angles import with_any_angles, with_partial_angles
from ..routing import routings
from ..simplification import Listing

_BASIS = ["rx", "ry", "rz", "h", "x", "cx"]
_IDENTITY, _H, _SDG = np.eye(2, dtype=complex), HGate().to_matrix(), SdgGate().to_matrix()
# For each rotation, the V with R(θ) = V·RZ(θ)·V†.
_FROM_Z = {"rx": _H, "ry": RXGate(-pi / 2).to_matrix(), "rz": _IDENTITY}
_EULER = OneQubitEulerDecomposer("ZYZ")


def to_ionq(
    circuit: QuantumCircuit,
    entangler: str | None,
    pairs: Iterable[Sequence[int]] | None,
    version: int,
) -> QuantumCircuit:
    """Rewrite a circuit for one of IonQ's devices.

    Args:
        circuit: What to rewrite.
        entangler: The native two-qubit gate, "ms" or "zz", or `None` for standard gates.
        pairs: The qubits that a gate may act on, or `None` for any two.
        version: The number of the run's `GateVersion`.
    """
    if version == 1:
        circuit = circuit if pairs is None else routed(circuit, pairs)
        return to_standard(circuit) if entangler is None else to_native(circuit, entangler)
    listing = Listing.of(circuit)
    if pairs is not None:
        (ops, _, measured), places = routings(listing, pairs, is_fusing=True)[0]
        listing = Listing(relabel(ops, places), max(places) + 1, [places[q] for q in measured])
    if entangler is None:
        return with_any_angles(listing)
    return with_partial_angles(listing, lambda each: to_native(each, entangler))


def to_standard(circuit: QuantumCircuit) -> QuantumCircuit:
    """Rewrite in standard gates under version 1, with one RZZ for each CX·RZ·CX or CX·RY·CX."""
    circuit = _lower(circuit)
    slots: list[list[CircuitInstruction]] = []
    history: dict[Qubit, list[int]] = {qubit: [] for qubit in circuit.qubits}
    for gate in circuit.data:
        if gate.name == "cx":
            on_control, on_target = (history[qubit] for qubit in gate.qubits)
            if len(on_target) >= 2 and on_control[-1:] == [on_target[-2]]:
                opening, middle = slots[on_target[-2]], slots[on_target[-1]]
                if opening == [gate] and middle[0].name in ("ry", "rz") and len(middle) == 1:
                    opening[:] = _two_qubit_rotation(middle.pop(), gate.qubits)
                    on_target.pop()
                    continue
        for qubit in gate.qubits:
            history[qubit].append(len(slots))
        slots.append([gate])
    standard = circuit.copy_empty_like()
    for slot in slots:
        for gate in slot:
            standard.append(gate)
    return standard


def to_native(circuit: QuantumCircuit, entangler: str) -> QuantumCircuit:
    """Rewrite in GPI, GPI2 and `entangler` ("ms" or "zz"), up to phases that no shot can see.

    Each CX takes one fully entangling gate, and each RZZ a partial one. The service takes those
    only for angles from 0 to π/2.
    """
    circuit = _lower(circuit, "rzz")
    writer = _NativeWriter(circuit.copy_empty_like(), entangler)
    for gate in circuit.data:
        if gate.name == "cx":
            writer.cx(*gate.qubits)
        elif gate.name == "rzz":
            writer.rzz(gate.params[0] / tau, gate.qubits)
        elif gate.name == "measure":
            writer.flush(gate.qubits[0])
            writer.circuit.append(gate)
        elif gate.is_parameterized():
            writer.rotate(_FROM_Z[gate.name], gate.params[0], gate.qubits[0])
        elif gate.name != "barrier":
            writer.apply(gate.matrix, gate.qubits[0])
    for qubit in circuit.qubits:
        writer.flush(qubit)
    # A last RZ leaves no gate behind, yet rows of values still have a column for its parameter.
    native, kept = writer.circuit, set(writer.circuit.parameters)
    native.global_phase += sum(p for p in circuit.parameters if p not in kept)
    return native


def routed(circuit: QuantumCircuit, pairs: Iterable[Sequence[int]]) -> QuantumCircuit:
    """Move and swap qubits so that gates act only on these pairs, under version 1."""
    edges = sorted({edge for one, other in pairs for edge in ((one, other), (other, one))})
    return transpile(
        circuit,
        basis_gates=_BASIS,
        coupling_map=CouplingMap(edges),
        optimization_level=1,
        seed_transpiler=0,
    )


def _lower(circuit: QuantumCircuit, *also: str) -> QuantumCircuit:
    if circuit.count_ops().keys() <= {*_BASIS, *also, "measure", "barrier"}:
        return circuit
    return transpile(circuit, basis_gates=_BASIS, optimization_level=0, qubits_initially_zero=False)


def _two_qubit_rotation(
    rotation: CircuitInstruction, qubits: tuple[Qubit, ...]
) -> list[CircuitInstruction]:
    """Return the gates of CX·rotation·CX, a rotation about Z⊗Z or Z⊗Y."""
    rzz = CircuitInstruction(RZZGate(rotation.params[0]), qubits)
    if rotation.name == "rz":
        return [rzz]
    to_z, back = (CircuitInstruction(RXGate(angle), qubits[1:]) for angle in (pi / 2, -pi / 2))
    return [to_z, rzz, back]


class _NativeWriter:
    """Appends native gates, merging fixed one-qubit gates and making every RZ virtual.

    A qubit's true state is `waiting · RZ(frame)` applied to what the written gates prepare. An RZ
    only turns the frame, in which the phases of later pulses are counted.
    """

    def __init__(self, circuit: QuantumCircuit, entangler: str) -> None:
        from qiskit_ionq import ionq_gates

        self.circuit = circuit
        self._gates, self._entangler = ionq_gates, entangler
        self._waiting = dict.fromkeys(circuit.qubits, _IDENTITY)
        # The frame, in turns, has a fixed part and a part that depends on parameters.
        self._fixed = dict.fromkeys(circuit.qubits, 0.0)
        self._free: dict[Qubit, Any] = dict.fromkeys(circuit.qubits, 0.0)

    def apply(self, matrix: np.ndarray, qubit: Qubit) -> None:
        self._waiting[qubit] = matrix @ self._waiting[qubit]

    def rotate(self, from_z: np.ndarray, angle: Any, qubit: Qubit) -> None:
        self.apply(from_z.conj().T, qubit)
        self.flush(qubit)
        self._free[qubit] = self._free[qubit] + angle / tau
        self.apply(from_z, qubit)

    def cx(self, control: Qubit, target: Qubit) -> None:
        """Write H·(S†⊗S†)·ZZ(1/4)·H, with H on the target."""
        self.apply(_H, target)
        self.rzz(0.25, (control, target))
        self.apply(_SDG, control)
        self.apply(_SDG, target)
        self.apply(_H, target)

    def rzz(self, turns: Any, qubits: Sequence[Qubit]) -> None:
        """Write ZZ, or MS, which is ZZ between Hadamards."""
        basis = _H if self._entangler == "ms" else _IDENTITY
        for qubit in qubits:
            self.apply(basis, qubit)
            self.flush(qubit)
            self.apply(basis, qubit)
        if self._entangler == "ms":
            first, second = (self._phase(0, qubit) for qubit in qubits)
            gate = self._gates.MSGate(first, second, turns)
        else:
            gate = self._gates.ZZGate(turns)
        self.circuit.append(gate, qubits, copy=False)

    def flush(self, qubit: Qubit) -> None:
        """Write the waiting gate, RZ(after)·RY(tilt)·RZ(before), in at most two pulses."""
        tilt, after, before = _EULER.angles(self._waiting[qubit])
        self._waiting[qubit] = _IDENTITY
        self._fixed[qubit] += before / tau
        if isclose(tilt, pi, abs_tol=1e-10):
            self._pulse(self._gates.GPIGate, 0.25, qubit)
        elif isclose(tilt, pi / 2, abs_tol=1e-10):
            self._pulse(self._gates.GPI2Gate, 0.25, qubit)
        elif tilt > 1e-10:
            self._pulse(self._gates.GPI2Gate, 0, qubit)
            self._fixed[qubit] += tilt / tau
            self._pulse(self._gates.GPI2Gate, 0.5, qubit)
        self._fixed[qubit] += after / tau

    def _pulse(self, gate: type, phase: float, qubit: Qubit) -> None:
        self.circuit.append(gate(self._phase(phase, qubit)), [qubit], copy=False)

    def _phase(self, phase: float, qubit: Qubit) -> Any:
        return (phase - self._fixed[qubit]) % 1 - self._free[qubit]
