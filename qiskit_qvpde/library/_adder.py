"""The Adder, which shifts a state along its axis."""

from __future__ import annotations

import numbers
from math import tau
from typing import Any

import numpy as np
from qiskit.circuit import CircuitError, ControlledGate

from .._errors import InputError, whole_number
from .._numerics.simulator.skeleton import Op, circuit_of, invert
from ._gate import LazyGate
from ._synthesis import add, fourier_transform, phase_on

_NAME = "qvpde_adder"
_MAX_MATRIX_QUBITS = 8


class AdderGate(LazyGate):
    """The cyclic shift (Aψ)ₖ = ψₖ₊ₛ, which takes |k⟩ to |k − s⟩. Qubit 0 is least significant.

    Its definition adds in Fourier space and needs no ancilla. Where clean qubits lie idle, the
    transpiler uses a Toffoli ladder instead if that takes fewer CX. To choose, pass it
    `hls_config=HLSConfig(qvpde_adder=["qft"])` or `["ladder"]`.

    Args:
        num_qubits: The size of the register.
        shift: s, any integer.
        label: The text that drawings show.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> from qiskit_qvpde.library import AdderGate
        >>> print(Statevector([0.1, 0.3, 0.3, 0.9]).evolve(AdderGate(2)).data.real.round(6))
        [0.3 0.3 0.9 0.1]
    """

    def __init__(self, num_qubits: int, shift: int = 1, *, label: str | None = None) -> None:
        if isinstance(shift, bool) or not isinstance(shift, numbers.Integral):
            raise InputError(f"shift must be an integer number of grid points; got {shift!r}.")
        self._shift: int = int(shift)
        label = label or f"Adder({self._shift:+d})"
        super().__init__(_NAME, whole_number("num_qubits", num_qubits, 1), [], label=label)

    @property
    def shift(self) -> int:
        """The number of grid points s."""
        return self._shift

    def _qvpde_ops(self) -> list[Op]:
        return add(-self.shift, range(self.num_qubits))

    def inverse(self, annotated: bool = False) -> AdderGate:
        """Return the opposite shift, which needs no annotation."""
        return AdderGate(self.num_qubits, -self.shift)

    def control(
        self,
        num_ctrl_qubits: int = 1,
        label: str | None = None,
        ctrl_state: int | str | None = None,
        annotated: bool | None = None,
    ) -> Any:
        """Return the controlled Adder, in which the Fourier transforms stay uncontrolled."""
        if num_ctrl_qubits < 1:
            return super().control(num_ctrl_qubits, label, ctrl_state, annotated=False)
        return ControlledAdderGate(self, num_ctrl_qubits, label, ctrl_state)

    def to_matrix(self) -> np.ndarray:
        """Return the matrix of a small Adder. `numpy.array(gate)` has no limit of size."""
        # Statevector prefers a matrix to a definition, whatever memory that takes.
        if self.num_qubits > _MAX_MATRIX_QUBITS:
            raise CircuitError(
                f"to_matrix serves Adders of up to {_MAX_MATRIX_QUBITS} qubits; got "
                f"{self.num_qubits}. Use numpy.array(gate) or Operator(gate)."
            )
        return self.__array__(complex)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("An Adder's matrix is built on demand, so it is always a copy.")
        size = 2**self.num_qubits
        return np.roll(np.eye(size, dtype=dtype or complex), self.shift % size, axis=1)


class ControlledAdderGate(ControlledGate):
    """A controlled Adder. It keeps the Adder's name, so the same synthesis plugins serve it."""

    def __init__(
        self, adder: AdderGate, num_controls: int, label: str | None, ctrl_state: int | str | None
    ) -> None:
        bits = range(num_controls, num_controls + adder.num_qubits)
        if num_controls == 1:
            ops = add(-adder.shift, bits, 0)
        else:
            transform, phases = fourier_transform(bits[::-1], len(bits)), []
            for bit, wire in enumerate(reversed(bits)):
                if turns := (-adder.shift << bit) % 2 ** len(bits) / 2 ** len(bits):
                    phases += phase_on(-1, [*range(num_controls), wire], tau * turns)
            ops = transform + phases + invert(transform)
        definition = circuit_of(ops, bits.stop)
        super().__init__(_NAME, bits.stop, [], label, num_controls, definition, ctrl_state, adder)

    def control(
        self,
        num_ctrl_qubits: int = 1,
        label: str | None = None,
        ctrl_state: int | str | None = None,
        annotated: bool | None = None,
    ) -> Any:
        """Return the Adder with more controls, which come first."""
        if num_ctrl_qubits < 1:
            return super().control(num_ctrl_qubits, label, ctrl_state, annotated=False)
        added = self.base_gate.control(num_ctrl_qubits, ctrl_state=ctrl_state).ctrl_state
        state = self.ctrl_state << num_ctrl_qubits | added
        return self.base_gate.control(self.num_ctrl_qubits + num_ctrl_qubits, label, state)
