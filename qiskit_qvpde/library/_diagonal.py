"""The Diagonal, which multiplies one state by another, point by point."""

from __future__ import annotations

from typing import Any

from qiskit.circuit import QuantumCircuit

from .._errors import InputError
from .._numerics.simulator.skeleton import Op, circuit_of, lower_state, relabel
from ._block_encoding import BlockEncoding
from ._gate import free_parameters, in_circuit_order


class DiagonalGate(BlockEncoding):
    """Multiplies pointwise by the amplitudes that a circuit prepares.

    The n data qubits come first and n work qubits follow. With βₖ the amplitudes, the gate takes
    Σ αₖ|k⟩ to Σ βₖαₖ|k⟩ on the branch where the work qubits start and end in |0⟩. Its inverse
    multiplies by their conjugates. It is unrelated to Qiskit's gate of the same name.

    Args:
        state: A unitary circuit that prepares β from |0…0⟩. Its free parameters become the gate's.
        label: The text that drawings show.

    Attributes:
        num_work_qubits: n.

    Example:
        Multiply the amplitudes (0.6, 0.8) by themselves.

        >>> from math import acos
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.quantum_info import Statevector
        >>> from qiskit_qvpde.library import DiagonalGate
        >>> state = QuantumCircuit(1)
        >>> _ = state.ry(2 * acos(0.6), 0)
        >>> squared = QuantumCircuit(2).compose(state, [0]).compose(DiagonalGate(state))
        >>> print(Statevector(squared).data[:2].real.round(6))
        [0.36 0.64]
    """

    def __new__(cls, *args: Any, **kwargs: Any) -> DiagonalGate:
        # QPY goes by a class's name, and would load Qiskit's DiagonalGate in this one's place.
        return super().__new__(_StateDiagonalGate if cls is DiagonalGate else cls)

    def __init__(self, state: QuantumCircuit, *, label: str | None = None) -> None:
        n = check_state("DiagonalGate's state", state)
        ops = lower_state(state)
        # A work register that equals the data register is the one that the CX gates clear.
        self._template = (*relabel(ops, range(n, 2 * n)), *(Op("cx", (i, n + i)) for i in range(n)))
        self._symbols = in_circuit_order(free_parameters(op.angle for op in ops))
        super().__init__("qvpde_diagonal", n, n, self._symbols, label or "Diagonal")

    def _stages(self) -> list[list[Op]]:
        return [self._fill(self._template, self._symbols)]


class _StateDiagonalGate(DiagonalGate):
    """The class of every `DiagonalGate`, under a name that Qiskit's library does not have."""


def diagonal_state(gate: DiagonalGate) -> QuantumCircuit:
    """Return the circuit whose amplitudes a Diagonal multiplies by, or their conjugates."""
    n = gate.num_work_qubits
    return circuit_of(relabel(gate._stages()[0][:-n], [0] * n + list(range(n))), n)


def check_state(role: str, state: object) -> int:
    """Return the qubits of a circuit that prepares a state, or say why it cannot."""
    if not isinstance(state, QuantumCircuit) or not state.num_qubits:
        got = "one with no qubits" if isinstance(state, QuantumCircuit) else type(state).__name__
        raise InputError(
            f"{role} must be a QuantumCircuit that prepares a state; got {got}. "
            "An ansatz's read_in finds the angles for an array of values."
        )
    return int(state.num_qubits)
