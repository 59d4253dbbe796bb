"""The Hadamard test, which measures an overlap of two states on one qubit."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from functools import partial
from math import pi
from typing import Any

from qiskit.circuit import Operation, Parameter, QuantumCircuit, QuantumRegister

from .._errors import InputError
from .._numerics.simulator.skeleton import Angle, Op, append_ops, is_variable, relabel
from ._diagonal import check_state
from ._gate import BoxGate, LibraryCircuit, free_parameters, numbered_parameters
from ._hadamard_stages import Placed, as_circuit, assigned, overlap_stages, work_qubits


class HadamardTest(LibraryCircuit):
    """A circuit whose ⟨Z⟩ on qubit 0 is the real or imaginary part of ⟨bra|O₁O₂…|ket⟩.

    Qubit 0 is the control, qubits 1 to n hold the data, and each operator's work qubits follow in
    the order written. The circuit has no measurement, and only qubit 0 ends in a meaningful state.

    Where bra and ket have the same gates, those run once and the control chooses between the
    angles that differ. Bound angles may thus save gates; to have the same gates at all angles,
    build the test from free parameters and bind it afterwards.

    The test keeps its parts' parameters, in Qiskit's order by name, and one that appears in several
    parts stays one parameter. If different parameters share a name, as those of two instances of
    an ansatz do, all are replaced by ones named `angle[…]`: the bra's, then each operator's in
    the order written, then the ket's.

    Args:
        bra: A unitary circuit that prepares the left state from |0…0⟩.
        operators: Gates or unitary circuits on all the data qubits, or pairs of one and the indices
            of its data qubits, from 0 to n − 1. The last acts on the ket first.
        ket: A unitary circuit that prepares the right state.
        part: `"real"` or `"imag"`.

    Attributes:
        bra: The bra as it was given. Binding the test changes none of these attributes.
        operators: The operators, each paired with the indices of its data qubits.
        ket: The ket as it was given.
        part: `"real"` or `"imag"`.

    Example:
        A cosine's overlap with itself, a sixteenth of a period on, is cos(π/8).

        >>> import numpy as np
        >>> from qiskit.quantum_info import Pauli, Statevector
        >>> from qiskit_qvpde.library import AdderGate, HadamardTest, RealZGRQFT
        >>> ansatz = RealZGRQFT(4, 1)
        >>> _, angles = ansatz.read_in(np.cos(np.arange(16) * np.pi / 8))
        >>> state = ansatz.assign_parameters(angles)
        >>> test = HadamardTest(state, [AdderGate(4)], state)
        >>> print(f"{Statevector(test).expectation_value(Pauli('Z'), [0]):.4f}")
        0.9239
    """

    def __init__(
        self, bra: QuantumCircuit, operators: Iterable[Any], ket: QuantumCircuit, part: str = "real"
    ) -> None:
        if part not in ("real", "imag", "imaginary"):
            raise InputError(f"part must be 'real' or 'imag'; got {part!r}.")
        placed = _check(bra, operators, ket)
        *parts, parameters = with_distinct_names(bra, placed, ket)
        stages, phase, width = overlap_stages(*parts)

        sizes = {"control": 1, "data": ket.num_qubits, "work": width - 1 - ket.num_qubits}
        registers = [QuantumRegister(size, name) for name, size in sizes.items() if size]
        super().__init__(*registers, name="HadamardTest")
        self.bra, self.operators, self.ket, self.part = bra, placed, ket, part[:4]

        self.h(0)
        for label, ops, gate in stages:
            if gate is not None:
                self.append(gate[0].control(), gate[1], copy=False)
                continue
            wires = sorted({qubit for op in ops for qubit in op.qubits})
            local = [0] * width
            for position, wire in enumerate(wires):
                local[wire] = position
            box = BoxGate("qvpde_overlap", len(wires), relabel(ops, local), label)
            self.append(box, wires, copy=False)
        if phase := phase - (0 if part == "real" else pi / 2):
            self.rz(phase, 0)
        self.h(0)
        append_ops(self, _placeholders(parameters, self.parameters))


def hadamard_ops(
    bra: QuantumCircuit, operators: Iterable[Any], ket: QuantumCircuit, phase: Angle
) -> tuple[list[Op], int]:
    """Return a test as elementary gates, and its width.

    Its ⟨Z⟩ on qubit 0 is Re(exp(i·phase)·⟨bra|O₁O₂…|ket⟩). `phase` is the angle of the RZ just
    before the control's last H. Every parameter of the parts appears, under its own name.
    """
    placed = _check(bra, operators, ket)
    stages, owed, width = overlap_stages(bra, placed, ket)
    ops = [Op("h", (0,)), *(op for stage in stages for op in stage.ops)]
    if owed:
        ops.append(Op("rz", (0,), owed))
    used = free_parameters(op.angle for op in ops)
    ops += _placeholders(_parameters(bra, placed, ket), used)
    ops += [Op("rz", (0,), phase if is_variable(phase) else float(phase)), Op("h", (0,))]
    return ops, width


def _placeholders(parameters: Sequence[Parameter], used: Iterable[Parameter]) -> list[Op]:
    """Keep the parameters that do not affect the overlap, on a qubit that is finished with."""
    present = set(used)
    return [Op("rz", (1,), parameter) for parameter in parameters if parameter not in present]


def _parameters(
    bra: QuantumCircuit, operators: Sequence[Placed], ket: QuantumCircuit
) -> list[Parameter]:
    circuits = [bra, *(as_circuit(operator) for operator, _ in operators), ket]
    return list({p: None for circuit in circuits for p in circuit.parameters})


def with_distinct_names(
    bra: QuantumCircuit, operators: Sequence[Placed], ket: QuantumCircuit
) -> tuple[Any, ...]:
    """Return the parts and their parameters, renamed if one circuit could not hold them all."""
    parameters = _parameters(bra, operators, ket)
    names = {parameter.name for parameter in parameters}
    if len(names) == len(parameters):
        return bra, operators, ket, parameters
    prefix = "angle"
    while any(name.startswith(f"{prefix}[") for name in names):
        prefix += "_"
    renamed = dict(zip(parameters, numbered_parameters(prefix, len(parameters)), strict=True))
    rename = partial(assigned, value=renamed.__getitem__)
    placed = [(rename(operator), indices) for operator, indices in operators]
    return rename(bra), placed, rename(ket), list(renamed.values())


def _check(bra: QuantumCircuit, operators: object, ket: QuantumCircuit) -> tuple[Placed, ...]:
    """Return each operator with its data qubits, or say what does not fit."""
    n = check_state("ket", ket)
    if check_state("bra", bra) != n:
        raise InputError(
            f"bra and ket must have the same number of qubits; got {bra.num_qubits} and {n}."
        )
    if isinstance(operators, QuantumCircuit | Operation) or not isinstance(operators, Iterable):
        raise InputError(
            f"operators must be a list; got {type(operators).__name__}. "
            "Write [operator] for one and [] for none."
        )
    return tuple(_place(entry, n) for entry in operators)


def _place(entry: object, n: int) -> Placed:
    operator, indices = (
        entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, range(n))
    )
    if not isinstance(operator, QuantumCircuit | Operation):
        raise InputError(
            "Each operator must be a gate, a circuit, or a pair of one and its data qubits; got "
            f"{type(operator).__name__}. Wrap a unitary matrix in UnitaryGate."
        )
    qubits = tuple(indices) if isinstance(indices, Iterable) else (indices,)
    in_range = all(isinstance(q, numbers.Integral) and 0 <= int(q) < n for q in qubits)
    if not in_range or len(set(qubits)) < len(qubits):
        raise InputError(
            f"An operator's data qubits must be distinct integers from 0 to {n - 1}; "
            f"got {indices!r}."
        )
    if (size := operator.num_qubits - work_qubits(operator)) != len(qubits):
        raise InputError(
            f"{operator.name!r} acts on {size} data qubits; got {len(qubits)}. Resize it, or pass "
            "the pair (operator, data_qubit_indices) to act on a part of the register."
        )
    return operator, tuple(map(int, qubits))
