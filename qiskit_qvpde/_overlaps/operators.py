"""The operators of a Hadamard test, each as a gate with free angles and as vector arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.series_model import unit_rows
from .._numerics.series.modes import Modes, wave_sums
from ..library import AdderGate, DiagonalGate
from ..library._cell import CellGate
from ..library._series_diagonal import (
    SeriesDiagonalGate,
    num_series_diagonal_angles,
    series_diagonal_angles,
)
from .templates import Prepared, Qubits, summed


class Operator:
    """An operator between the bra and the ket. Its `repr` names its gates, alike in any process.

    Attributes:
        axis: The axis that it acts along, or `None` for the whole register.
        num_angles: The number of its free angles.
    """

    axis: Any = None
    num_angles = 0

    def work_qubits(self, qubits: Qubits) -> int:
        """Count the qubits that it adds to the test."""
        return 0

    def angles(self) -> np.ndarray:
        """Return its angles, shaped (1, num_angles)."""
        return np.zeros((1, 0))

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        raise NotImplementedError

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        raise NotImplementedError


def _along(values: np.ndarray, axis: int, vector: np.ndarray) -> np.ndarray:
    return vector * values.reshape((-1,) + (1,) * (vector.ndim - 1 - axis))


@dataclass(frozen=True)
class Adder(Operator):
    """The cyclic shift (Aψ)_k = ψ_{k+shift}."""

    axis: int
    shift: int = 1

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        return AdderGate(qubits[self.axis], self.shift)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        return np.roll(vector, -self.shift, self.axis)


@dataclass(frozen=True)
class Cell(Operator):
    """The projector on one cell of an axis."""

    axis: int
    index: int = 0

    def work_qubits(self, qubits: Qubits) -> int:
        """Count the qubits that it adds to the test."""
        return 1

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        return CellGate(qubits[self.axis], self.index)

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        return _along(np.arange(vector.shape[self.axis]) == self.index, self.axis, vector)


@dataclass(frozen=True)
class Ramp(Operator):
    """Phases on a doubled axis: half turns over its length, and a sign on its second half."""

    axis: int
    half_turns: int = 0
    sign: int = 1

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        circuit = QuantumCircuit(qubits[self.axis], name="qvpde_ramp")
        for bit in range(circuit.num_qubits * bool(self.half_turns)):
            circuit.p(math.pi * self.half_turns * 2.0 ** (bit - circuit.num_qubits), bit)
        if self.sign < 0:
            circuit.z(circuit.num_qubits - 1)
        return circuit

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        x = np.arange(vector.shape[self.axis]) / vector.shape[self.axis]
        phases = np.exp(1j * np.pi * self.half_turns * x) * np.where(x < 0.5, 1, self.sign)
        return _along(phases, self.axis, vector)

    def apply_coarsely(self, vector: np.ndarray, num_qubits: int) -> np.ndarray:
        """Apply to a coarse vector what it can hold of the ramp on an axis of `num_qubits`."""
        return _along(_smoothed(self, num_qubits, vector.shape[self.axis]), self.axis, vector)


@lru_cache(maxsize=64)
def _smoothed(ramp: Ramp, num_qubits: int, count: int) -> np.ndarray:
    """Sum a ramp's `count` lowest Fourier modes on `count` points."""
    factors = np.full((num_qubits, 2), 0.5)
    factors[-1, 1] *= ramp.sign
    turns = 2 * ramp.half_turns - Modes("exponential", 2**num_qubits, count).quarter_turns
    return np.fft.ifft(wave_sums(turns, factors), norm="forward")


class Diagonal(Operator):
    """The paper's Diagonal: multiplication by a prepared state's amplitudes."""

    def __init__(self, state: Prepared) -> None:
        self.state, self.num_angles = state, state.template.num_angles

    def __repr__(self) -> str:
        return f"Diagonal({self.state.template.key})"

    def work_qubits(self, qubits: Qubits) -> int:
        """Count the qubits that it adds to the test."""
        return sum(qubits)

    def angles(self) -> np.ndarray:
        """Return its angles, shaped (1, num_angles)."""
        return self.state.angles()

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        return DiagonalGate(self.state.template.circuit(parameters))

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        return self.state.vectors()[0] * vector


class SeriesDiagonal(Operator):
    """Multiplication by a Fourier series over `norm`, the sum of its coefficients' moduli."""

    def __init__(self, coefficients: np.ndarray) -> None:
        self.norm = float(np.abs(coefficients).sum())
        flat = unit_rows(coefficients.reshape(1, -1), np.array([self.norm]))
        self.coefficients = flat.reshape(coefficients.shape)
        self.index_qubits = tuple(count.bit_length() - 1 for count in coefficients.shape)
        self.num_angles = num_series_diagonal_angles(self.index_qubits)

    def __repr__(self) -> str:
        return f"SeriesDiagonal{self.index_qubits}"

    def work_qubits(self, qubits: Qubits) -> int:
        """Count the qubits that it adds to the test."""
        return sum(self.index_qubits)

    def angles(self) -> np.ndarray:
        """Return its angles, shaped (1, num_angles)."""
        return np.asarray(series_diagonal_angles(self.coefficients)[1])[None]

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        return SeriesDiagonalGate(qubits, self.index_qubits, list(parameters))

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        qubits = tuple(size.bit_length() - 1 for size in vector.shape)
        return summed(self.coefficients[None], qubits, "forward")[0] * vector
