"""The points that a state holds, which on a mirror axis are twice the grid's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    """How a grid's points lie in a state.

    Attributes:
        qubits: Each axis's qubits, a mirror's one included.
        walled: Whether each axis ends in walls. Any other wraps round.
        mirrors: Whether each axis is followed by its reflection.
    """

    qubits: tuple[int, ...]
    walled: tuple[bool, ...]
    mirrors: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of a state's points along each axis."""
        return tuple(2**qubits for qubits in self.qubits)

    def mirrored(self, values: np.ndarray) -> np.ndarray:
        """Extend values, which may have length 1 along any axis, to a state's points."""
        for position, is_mirror in enumerate(self.mirrors):
            if is_mirror and np.ndim(values) and values.shape[position] > 1:
                values = np.concatenate([values, np.flip(values, position)], axis=position)
        return values

    def physical(self, values: np.ndarray) -> np.ndarray:
        """Drop the reflected halves of a state's values."""
        halves = zip(self.shape, self.mirrors, strict=True)
        return values[tuple(slice(size >> is_mirror) for size, is_mirror in halves)]
