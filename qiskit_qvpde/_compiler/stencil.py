"""Central differences along one axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Stencil:
    """A first or second central difference.

    Attributes:
        axis: The axis's position, counted from the end so that batches may lead.
        order: 1 or 2.
        spacing: The distance between points.
        reflections: Each end's ghost cell as a multiple of its edge cell, or `None` to wrap round.
    """

    axis: int
    order: int
    spacing: float
    reflections: tuple[float, float] | None = None

    @property
    def weights(self) -> dict[int, float]:
        """The weight of the point at each offset."""
        if self.order == 1:
            return {-1: -0.5 / self.spacing, 1: 0.5 / self.spacing}
        return {-1: self.spacing**-2, 0: -2 * self.spacing**-2, 1: self.spacing**-2}

    def ghost_weight(self, side: int) -> float:
        """Return the weight of the ghost cell at the lower (0) or upper (1) end."""
        return self.weights[2 * side - 1]

    def adjoint(self) -> Stencil:
        """Return the transpose, which is again a stencil: a negative spacing flips the sign."""
        if self.order == 2:
            return self
        flipped = self.reflections and (-self.reflections[0], -self.reflections[1])
        return replace(self, spacing=-self.spacing, reflections=flipped)

    def symbol(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Return the factor by which the stencil multiplies exp(iθj), away from the ends."""
        if self.order == 1:
            return 1j * np.sin(wavenumbers) / self.spacing
        return -((2 * np.sin(wavenumbers / 2) / self.spacing) ** 2)

    def column(self, cell: int, size: int) -> dict[int, float]:
        """Return the nonzero values of the stencil applied to one cell's indicator."""
        column: dict[int, float] = {}
        for offset, weight in self.weights.items():
            row = cell - offset
            if self.reflections is None or 0 <= row < size:
                column[row % size] = column.get(row % size, 0) + weight
        for side, reflection in enumerate(self.reflections or ()):
            if cell == side * (size - 1):
                column[cell] = column.get(cell, 0) + reflection * self.ghost_weight(side)
        return column

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Difference an array. Neighbours are subtracted first, which rounds nothing."""
        values = values.swapaxes(self.axis, -1)
        first, last = values[..., :1], values[..., -1:]
        if self.reflections is None:
            padded = np.concatenate([last, values, first], axis=-1)
        else:
            lower, upper = self.reflections
            padded = np.concatenate([lower * first, values, upper * last], axis=-1)
        if self.order == 1:
            result = padded[..., 2:] - padded[..., :-2]
        else:
            steps = padded[..., 1:] - padded[..., :-1]
            result = steps[..., 1:] - steps[..., :-1]
        return (result * self.weights[1]).swapaxes(self.axis, -1)

    def matrix(self, size: int) -> Any:
        """Return the stencil of one axis as a sparse array."""
        from scipy import sparse

        rows = np.tile(np.arange(size), len(self.weights))
        columns = rows + np.repeat(list(self.weights), size)
        weights = np.repeat(list(self.weights.values()), size)
        if self.reflections is not None:
            weights[columns < 0] *= self.reflections[0]
            weights[columns >= size] *= self.reflections[1]
            columns = columns.clip(0, size - 1)
        return sparse.csr_array((weights, (rows, columns % size)), shape=(size, size))
