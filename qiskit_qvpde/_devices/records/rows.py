"""The circuits of one call to a device, one by one, as a record knows them again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._overlaps.label import UNLABELLED
from ..._overlaps.overlap import Overlap
from ..request import Request

# Angles and probabilities that agree to this differ only by another machine's rounding.
ROUNDING = 1e-6
_SIMULATED_QUBITS = 20


class Row(NamedTuple):
    """One circuit of a call.

    Attributes:
        place: Its place among the rows of its test.
        shots: The shots that it is to take, or 0 for an Estimator's own precision.
        angles: Its values for the parameters of the test's circuit, before transpiling.
    """

    test: Overlap | Request
    place: int
    shots: int
    angles: np.ndarray

    @property
    def bits(self) -> int:
        """The classical bits of an outcome."""
        return len(measured_by(self.test))

    def listed(self, name: str, qubits: Sequence[int]) -> dict[str, Any]:
        """Return its entry in a batch's list, given its file's name and the qubits it reads."""
        label = getattr(self.test, "label", UNLABELLED)
        return {
            "file": name,
            "role": label.role,
            "term": label.term or self.test.key,
            "row": self.place,
            "flipped": label.is_flipped,
            "shots": self.shots or None,
            "width": self.test.width,
            "qubits": list(qubits),
            "shape": self.test.key,
            "angles": self.angles.tolist(),
        }

    def distance(self, listed: Mapping[str, Any]) -> float | None:
        """Return the fraction of noise-free shots in which a listed circuit would differ from it.

        It is `None` for a circuit of other gates, and for other angles of one that is too wide to
        simulate. Unequal angles alone prove nothing: those that rotate an amplitude of 10⁻¹⁷ are
        set by rounding, and so differ from machine to machine.
        """
        other = np.array(listed["angles"], float)
        if listed["shape"] != self.test.key or other.shape != self.angles.shape:
            return None
        if np.allclose(np.sin((other - self.angles) / 2), 0, atol=ROUNDING):
            return 0.0
        if self.test.width > _SIMULATED_QUBITS:
            return None
        return float(
            np.abs(self._probabilities(other) - self._probabilities(self.angles)).sum() / 2
        )

    def _probabilities(self, angles: np.ndarray) -> np.ndarray:
        from qiskit.quantum_info import Statevector

        circuit, parameters = self.test.circuit()
        bound = circuit.assign_parameters(dict(zip(parameters, angles, strict=True)), strict=False)
        return Statevector(bound).probabilities(list(measured_by(self.test)))


def measured_by(test: Overlap | Request) -> Sequence[int]:
    """Return the qubits that a test reads: its own choice, or a Hadamard test's control."""
    return test.measured if isinstance(test, Request) else [0]


def rows_of(
    tests: Sequence[Overlap | Request],
    shots: Sequence[Sequence[int] | np.ndarray],
    angles: Sequence[np.ndarray],
) -> list[Row]:
    """List each test's rows in turn."""
    return [
        Row(test, place, int(count), values)
        for test, counts, table in zip(tests, shots, angles, strict=True)
        for place, (count, values) in enumerate(zip(counts, table, strict=True))
    ]
