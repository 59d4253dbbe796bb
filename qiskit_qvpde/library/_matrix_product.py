"""The matrix-product ansatz: a staircase whose angles grow linearly with the qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Parameter, QuantumCircuit

from .._errors import InputError, whole_number
from .._numerics.simulator.skeleton import Op
from .._numerics.staircase.staircase import Staircase, contract, split
from ._arguments import (
    altered,
    check_names,
    qubit_counts,
    read_in_values,
    read_out_arguments,
    true_or_false,
)
from ._deferred import DeferredCircuit


class MatrixProductAnsatz(DeferredCircuit):
    """A staircase circuit that prepares every matrix-product state of a bond dimension D.

    The amplitude of the grid point k with binary digits k₁k₂…kₙ is a product of matrices of at
    most D rows and columns, one for each digit::

        ψ(k) = A₁[k₁] · A₂[k₂] ⋯ Aₙ[kₙ]

    The digit k₁ is the most significant, and is on qubit n − 1. Such states hold sharp fronts and
    functions of many variables, which a short series cannot.

    With D = 2^m and n ≥ 2m, the circuit prepares the first 2m qubits, and then adds one qubit at a
    time by D(D − 1) CX gates on m + 1 neighbours. It needs no ancilla, and reaches each state's
    sign or phase. It has p − 1 angles, or 2p − 1 if complex, where p = (n − 2m + 1)·D². None is
    redundant. The gates and parameters are made when they are first used.

    Args:
        num_qubits: n, or one n for each axis. The first axis has the most significant qubits.
        bond_dimension: D, a power of two. From 2^⌊n/2⌋ on, the ansatz holds every state.
        complex_valued: Whether the amplitudes are complex, global phase included.
        parameter_prefix: The name of the parameter vector.
        name: The circuit's name.

    Example:
        >>> step = np.where(np.arange(256) < 100, 1.0, -0.5)
        >>> ansatz = MatrixProductAnsatz(8, 2)
        >>> scale, angles = ansatz.read_in(step)
        >>> len(angles), np.allclose(ansatz.read_out(scale, angles), step)
        (27, True)
    """

    def __init__(
        self,
        num_qubits: int | Sequence[int],
        bond_dimension: int,
        *,
        complex_valued: bool = False,
        parameter_prefix: str = "θ",
        name: str = "MatrixProductAnsatz",
    ) -> None:
        qubits = qubit_counts("num_qubits", num_qubits, 1)
        bond = whole_number("bond_dimension", bond_dimension, 1)
        if bond.bit_count() != 1:
            above = 1 << bond.bit_length()
            raise InputError(
                f"bond_dimension must be a power of two, since qubits carry the bond; got {bond}. "
                f"Use {above // 2} or {above}."
            )
        is_complex = true_or_false("complex_valued", complex_valued)
        check_names(parameter_prefix, name)
        staircase = Staircase(tuple(qubits), bond, not is_complex)
        super().__init__(staircase.num_qubits, staircase.num_angles, parameter_prefix, name)
        self._staircase = staircase
        self._settings: dict[str, Any] = {
            "num_qubits": qubits,
            "bond_dimension": bond,
            "complex_valued": is_complex,
            "parameter_prefix": parameter_prefix,
            "name": name,
        }

    def read_in(self, values: ArrayLike) -> tuple[float, np.ndarray]:
        """Truncate values to the bond dimension, in closed form.

        Values that the ansatz can hold are kept to rounding. Others keep their largest singular
        values at each bond, which errs by at most √(n − 1) times the least possible error.

        Args:
            values: One value for each grid point, shaped like the grid or flat.

        Returns:
            The scale, which is never negative, and the angles in the order of `parameters`.
        """
        staircase = self._unaltered("read_in")
        array = read_in_values(
            self.name, values, staircase.shape, staircase.is_real, "complex_valued=True"
        )
        scale, angles = staircase.angles(split(array, staircase.bonds))
        return float(scale), angles

    def read_out(self, scale: float, angles: ArrayLike) -> np.ndarray:
        """Return the scale times the state at these angles, shaped like the grid."""
        staircase = self._unaltered("read_out")
        factor, array = read_out_arguments(self, scale, angles)
        return factor * contract(staircase.cores(array)).reshape(staircase.shape)

    def _gates(self, parameters: list[Parameter]) -> list[Op]:
        return self._staircase.ops(parameters)

    def _unaltered(self, method: str) -> Staircase:
        if not self._is_intact():
            raise altered(self, method)
        return self._staircase


def staircase_of(circuit: QuantumCircuit) -> Staircase | None:
    """Return a matrix-product ansatz's closed forms, or `None` if they do not describe it."""
    is_staircase = isinstance(circuit, MatrixProductAnsatz) and circuit._is_intact()
    return circuit._staircase if is_staircase else None
