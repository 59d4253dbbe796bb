"""A `HadamardTest` rebuilt with free angles, so that one circuit also serves to calibrate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from math import pi, remainder

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import CircuitError, Parameter, QuantumCircuit

from ..._errors import InputError
from ..._numerics.simulator.skeleton import Op, circuit_of, lower
from ...library import DiagonalGate, HadamardTest
from ...library._block_encoding import is_adjoint
from ...library._diagonal import diagonal_state
from ...library._hadamard import with_distinct_names
from ...library._hadamard_stages import GateOrCircuit, absorb_adders, assigned
from .amplitude import Parts
from .calibration import FreeTest, Points

ParameterValues = ArrayLike | Mapping[Parameter, float] | None

# A Fourier transform's phases are whole multiples of this, and those of S and T too.
_FINEST_PHASE = pi / 2**20


def point_of(test: object, parameter_values: ParameterValues) -> Points:
    """Return a test as one point of a shape in which its states' rotations are free."""
    if not isinstance(test, HadamardTest):
        raise InputError(
            f"Mitigation needs a HadamardTest, whose parts give it known values; got "
            f"{type(test).__name__}. Pass HadamardTest(bra, operators, ket) as it was built: not "
            "transpiled, decomposed or loaded from a file."
        )
    bra, operators, ket = absorb_adders(*_bound_parts(test, parameter_values))  # type: ignore[arg-type]
    angles = _Angles()
    bra, ket = angles.pair(bra, ket)
    freed = [(angles.operator(gate), wires) for gate, wires in operators]
    shape = FreeTest("the test", (bra, freed, ket), list(angles.values))
    weights = np.array([1 if test.part == "real" else -1j])
    return Points(shape, np.array([list(angles.values.values())]), weights)


def _bound_parts(test: HadamardTest, parameter_values: ParameterValues) -> Parts:
    """Bind a test's parts, provided that they still describe its gates."""
    bra, operators, ket, parameters = with_distinct_names(test.bra, test.operators, test.ket)
    if {p.name for p in parameters} != {p.name for p in test.parameters}:
        raise InputError(
            "This HadamardTest, or one of its parts, was bound after the test was built, so the "
            "parts no longer describe it. Pass the unbound test with parameter_values=, or build "
            "it from bound circuits."
        )
    values = _by_name(test, parameter_values)
    bind = partial(assigned, value=lambda parameter: values[parameter.name])
    rebuilt = HadamardTest(test.bra, test.operators, test.ket, test.part)
    if test.num_clbits or not _alike(lower(bind(test))[0], lower(bind(rebuilt))[0]):
        raise InputError(
            "This HadamardTest, or one of its parts, was changed after the test was built, so the "
            "parts no longer describe it. Build a new one, and add no gate or measurement to it."
        )
    return bind(bra), [(bind(gate), wires) for gate, wires in operators], bind(ket)


def _by_name(test: HadamardTest, given: ParameterValues) -> dict[str, float]:
    holder = QuantumCircuit(1)
    for parameter in test.parameters:
        holder.rz(parameter, 0)
    try:
        if not isinstance(given, Mapping):
            given = np.atleast_1d([] if given is None else given).tolist()
        values = [float(item.params[0]) for item in holder.assign_parameters(given).data]
        if np.isfinite(values).all():
            return {p.name: value for p, value in zip(test.parameters, values, strict=True)}
    except (CircuitError, RuntimeError, TypeError, ValueError):
        pass
    raise InputError(
        f"parameter_values must give one finite real number for each of the test's "
        f"{test.num_parameters} parameters; got {given!r:.80}. List them in the order of "
        "test.parameters, or pass a dict by parameter."
    )


def _alike(left: Sequence[Op], right: Sequence[Op]) -> bool:
    return [op[:2] for op in left] == [op[:2] for op in right] and all(
        a.angle is None or abs(a.angle - b.angle) < 1e-9 for a, b in zip(left, right, strict=True)
    )


class _Angles:
    """Puts parameters in place of a test's angles.

    Attributes:
        values: The angle that each parameter replaces.
    """

    def __init__(self) -> None:
        self.values: dict[Parameter, float] = {}

    def pair(self, bra: QuantumCircuit, ket: QuantumCircuit) -> tuple[QuantumCircuit, ...]:
        """Free the bra and the ket. An angle that they share stays shared, and so costs no CX."""
        (left, left_phase), (right, right_phase) = lower(bra), lower(ket)
        n = ket.num_qubits
        if not any(op.name in ("rx", "ry") for op in (*left, *right)):
            # Without a rotation to turn, the only known value would be the one to be measured.
            idle = [Op("ry", (qubit,), 0.0) for qubit in range(n)]
            left, right = idle + left, idle + right
        if [op[:2] for op in left] != [op[:2] for op in right]:
            left, right = list(map(self._free, left)), list(map(self._free, right))
        else:
            for i, (one, other) in enumerate(zip(left, right, strict=True)):
                left[i] = self._free(one, always=one != other)
                right[i] = left[i] if one == other else self._free(other, always=True)
        return circuit_of(left, n, left_phase), circuit_of(right, n, right_phase)

    def operator(self, gate: GateOrCircuit) -> GateOrCircuit:
        """Free a Diagonal's state. Any other operator stays as it is."""
        if not isinstance(gate, DiagonalGate):
            return gate
        ops = list(map(self._free, lower(diagonal_state(gate))[0]))
        freed = DiagonalGate(circuit_of(ops, gate.num_work_qubits))
        return freed.inverse() if is_adjoint(gate) else freed

    def _free(self, op: Op, always: bool = False) -> Op:
        if op.angle is None:
            return op
        if op.name == "rz" and not always and abs(remainder(op.angle, _FINEST_PHASE)) < 1e-13:
            return op
        parameter = Parameter(f"a{len(self.values)}")
        self.values[parameter] = op.angle
        return op._replace(angle=parameter)
