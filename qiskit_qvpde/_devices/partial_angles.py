"""Two-qubit rotations for devices whose RZZ takes any angle from 0 to π/2.

Any other angle is folded into that range by one-qubit half turns. For a free angle those are
rotations by 0 or π, so that the gates are the same at all values, as a calibration needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from math import pi
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit

from .._numerics.simulator.skeleton import AngleMap, Op, invert, is_variable
from .simplification import Listing, fused

# Where a circuit's metadata keeps its free two-qubit angles, and the parameters of their folds.
_FOLDS = "qvpde_folds"


def with_partial_angles(
    listing: Listing, finish: Callable[[QuantumCircuit], QuantumCircuit]
) -> QuantumCircuit:
    """Use an RZZ wherever it saves a CX, and let `finish` write the rest in a device's gates.

    The result may have new parameters, whose values come from `angle_map`.
    """
    ops = fused(listing.ops)
    free = [op.angle for op in ops if _is_rotation(op) and is_variable(op.angle)]
    parameters = list(ParameterVector("fold", 3 * len(free)))
    folds, written = zip(*[iter(parameters)] * 3, strict=True), []
    for op in ops:
        if not _is_rotation(op):
            written.append(op)
        else:
            fold = next(folds) if is_variable(op.angle) else _fold(np.array(float(op.angle)))
            written += _in_range(op, *fold)
    circuit = finish(listing._replace(ops=written).circuit())
    if free:
        circuit.metadata = {**circuit.metadata, _FOLDS: (free, parameters)}
    return circuit


def with_any_angles(listing: Listing) -> QuantumCircuit:
    """Use an RZZ wherever it saves a CX, for a device that takes it at any angle."""
    gates = (
        _in_range(op, op.angle, 0, 0) if _is_rotation(op) else [op] for op in fused(listing.ops)
    )
    return listing._replace(ops=[op for each in gates for op in each]).circuit()


def angle_map(
    circuit: QuantumCircuit, expressions: Sequence[Any], parameters: Sequence[Parameter]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from rows of parameter values to a transpiled circuit's angles.

    It takes the folds out of the circuit's metadata, which no service could be sent.
    """
    if _FOLDS not in circuit.metadata:
        return AngleMap(expressions, parameters)
    free, folds = circuit.metadata.pop(_FOLDS)
    unfolded, angles = AngleMap(free, parameters), AngleMap(expressions, [*parameters, *folds])
    return lambda rows: angles(np.c_[rows, _fold(unfolded(rows)).reshape(len(rows), len(folds))])


def _is_rotation(op: Op) -> bool:
    return len(op.qubits) == 2 and op.name != "cx"


def _fold(angles: np.ndarray) -> np.ndarray:
    """Return each angle's distance from a multiple of π, π if it lies below, and that multiple."""
    # Rounding keeps a last digit from choosing the side, on which a job's identity depends.
    turns = np.rint(np.round(angles / pi, 11))
    rest = angles - pi * turns
    return np.stack([np.minimum(abs(rest), pi / 2), pi * (rest < -1e-11), pi * (turns % 2)], -1)


def _in_range(op: Op, size: Any, flip: Any, multiple: Any) -> list[Op]:
    """Write a rotation about two Paulis with an RZZ by `size`, up to a global phase."""
    sides = [(pauli, (qubit,)) for pauli, qubit in zip(op.name, op.qubits, strict=True)]
    to_z = {"x": [("ry", -pi / 2)], "y": [("rx", pi / 2)], "z": []}
    before = [Op(name, wire, angle) for pauli, wire in sides for name, angle in to_z[pauli]]
    # A half turn that reverses the target's Pauli reverses the angle. About Z it costs no pulse.
    before.insert(0, Op("rx" if op.name == "zz" else "rz", sides[1][1], flip))
    whole = [Op("rz", wire, multiple) for _, wire in sides]
    return _nontrivial([*before, Op("rzz", op.qubits, size), *whole, *invert(before)])


def _nontrivial(ops: Iterable[Op]) -> list[Op]:
    return [op for op in ops if is_variable(op.angle) or op.angle]
