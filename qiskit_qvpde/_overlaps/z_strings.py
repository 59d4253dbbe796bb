"""Weights that are polynomials in a point's bits, measured without any state's 2ⁿ amplitudes.

A weight is a sum of Z strings. Against the uniform state each string is a product state, and
between a state and itself it is an operator, so a moment of order p takes O(nᵖ) tests.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .operators import Operator
from .templates import Prepared, Qubits, Template

# Each Z string's coefficient, by the mask of the qubits that it acts on.
Strings = dict[int, float]


def product(left: Strings, right: Strings) -> Strings:
    """Multiply two weights."""
    result: Strings = defaultdict(float)
    for mask, coefficient in left.items():
        for other, factor in right.items():
            result[mask ^ other] += coefficient * factor
    return {mask: coefficient for mask, coefficient in result.items() if coefficient}


def bits(masks: Sequence[int], num_qubits: int) -> np.ndarray:
    """Return each mask's bits, least significant first."""
    return np.array([[mask >> qubit & 1 for qubit in range(num_qubits)] for mask in masks])


@dataclass(frozen=True)
class ProductTemplate(Template):
    """One RY on each qubit."""

    shape: tuple[int, ...]

    @property
    def num_angles(self) -> int:  # type: ignore[override]
        """The number of free angles."""
        return sum(size.bit_length() - 1 for size in self.shape)

    def circuit(self, parameters: Sequence[Any]) -> QuantumCircuit:
        """Build the circuit with the given parameters or numbers."""
        circuit = QuantumCircuit(self.num_angles)
        for qubit, angle in enumerate(parameters):
            circuit.ry(angle, qubit)
        return circuit

    def at(self, angles: np.ndarray) -> PreparedProduct:
        """Return the states at rows of angles."""
        pairs = np.stack([np.cos(angles / 2), np.sin(angles / 2)], axis=-1)
        return PreparedProduct(
            self,
            lambda: angles,
            lambda: np.array([reduce(np.kron, row[::-1]).reshape(self.shape) for row in pairs]),
            pairs,
        )


@dataclass(frozen=True, eq=False)
class PreparedProduct(Prepared):
    """Real product states. `pairs` holds each qubit's two amplitudes: (rows, qubits, 2)."""

    pairs: np.ndarray


class Signs(Operator):
    """A Z string, as phase gates so that all strings share one circuit."""

    def __init__(self, mask: int, num_qubits: int) -> None:
        self.mask, self.num_angles = mask, num_qubits

    def __repr__(self) -> str:
        return "Signs"

    def angles(self) -> np.ndarray:
        """Return its angles, shaped (1, num_angles)."""
        return np.pi * bits([self.mask], self.num_angles)

    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        """Build its gate."""
        circuit = QuantumCircuit(self.num_angles, name="qvpde_signs")
        for qubit, angle in enumerate(parameters):
            circuit.p(angle, qubit)
        return circuit

    def apply(self, vector: np.ndarray) -> np.ndarray:
        """Apply it to a grid-shaped vector."""
        odd = np.bitwise_count(np.arange(vector.size) & self.mask).reshape(vector.shape) & 1
        return np.where(odd, -vector, vector)
