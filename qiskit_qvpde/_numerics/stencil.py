"""Differences and averages of neighbouring points along one axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Kind = Literal["first", "second", "step", "mean"]


@dataclass(frozen=True)
class Stencil:
    """A weighted sum over a point and its two neighbours.

    With s the signed `spacing` and h = |s|:

    | kind | value at x |
    | --- | --- |
    | `first` | (u(x + s) − u(x − s))/2h |
    | `second` | (u(x + s) − 2u(x) + u(x − s))/h² |
    | `step` | (u(x + s) − u(x))/h, the slope across the face at x + s/2 |
    | `mean` | (u(x + s) + u(x))/2, the value at that face |

    Attributes:
        axis: The axis's position, counted from the end so that batches may lead.
        corners: Between walls, what each edge cell adds to its own weight in place of the
            neighbour that it lacks. `None` wraps round.
    """

    axis: int
    kind: Kind
    spacing: float
    corners: tuple[float, float] | None = None

    @property
    def order(self) -> int:
        """The order of the derivative that it stands for."""
        return {"mean": 0, "second": 2}.get(self.kind, 1)

    @property
    def direction(self) -> int:
        """The sign of the spacing."""
        return 1 if self.spacing > 0 else -1

    @property
    def is_central(self) -> bool:
        """Whether its values belong to the cells' centres, and not to their faces."""
        return self.kind in ("first", "second")

    @cached_property
    def weights(self) -> dict[int, float]:
        """The weight of the point at each offset."""
        h, ahead = abs(self.spacing), self.direction
        if self.kind == "first":
            return {-1: -0.5 / self.spacing, 1: 0.5 / self.spacing}
        if self.kind == "second":
            return {-1: h**-2, 0: -2 * h**-2, 1: h**-2}
        return {0: -1 / h, ahead: 1 / h} if self.kind == "step" else {0: 0.5, ahead: 0.5}

    def ghost_weight(self, side: int) -> float:
        """Return the weight of the ghost cell at the lower (0) or upper (1) end."""
        return self.weights.get(2 * side - 1, 0.0)

    def between_walls(self, lower: int, upper: int) -> Stencil:
        """Return the stencil for ghost cells that are these multiples of their edge cells."""
        return replace(self, corners=(lower * self.ghost_weight(0), upper * self.ghost_weight(1)))

    def adjoint(self) -> Stencil:
        """Return the transpose, which looks the other way."""
        return self if self.kind == "second" else replace(self, spacing=-self.spacing)

    def symbol(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Return the factor by which the stencil multiplies exp(iθj), away from the ends."""
        if self.kind == "first":
            return 1j * np.sin(wavenumbers) / self.spacing
        if self.kind == "second":
            return -((2 * np.sin(wavenumbers / 2) / self.spacing) ** 2)
        half_shift = np.exp(0.5j * self.direction * wavenumbers)
        if self.kind == "mean":
            return half_shift * np.cos(wavenumbers / 2)
        return half_shift * 2j * np.sin(wavenumbers / 2) / self.spacing

    def column(self, cell: int, size: int) -> dict[int, float]:
        """Return the nonzero values of the stencil applied to one cell's indicator."""
        column: dict[int, float] = {}
        for offset, weight in self.weights.items():
            row = cell - offset
            if self.corners is None or 0 <= row < size:
                column[row % size] = column.get(row % size, 0) + weight
        for side, corner in enumerate(self.corners or ()):
            if cell == side * (size - 1):
                column[cell] = column.get(cell, 0) + corner
        return column

    def apply(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Apply it along an array's axis. Neighbours are subtracted first, which rounds nothing."""
        values = values.swapaxes(axis, -1)
        edges = values[..., :1], values[..., -1:]
        ghosts = list(edges[::-1])
        for side, corner in enumerate(self.corners or ()):
            ghosts[side] = corner / (self.ghost_weight(side) or np.inf) * edges[side]
        padded = np.concatenate([ghosts[0], values, ghosts[1]], axis=-1)
        if self.kind == "first":
            result = padded[..., 2:] - padded[..., :-2]
        elif self.kind == "second":
            steps = padded[..., 1:] - padded[..., :-1]
            result = steps[..., 1:] - steps[..., :-1]
        else:
            ahead = padded[..., 2:] if self.spacing > 0 else padded[..., :-2]
            result = ahead - values if self.kind == "step" else ahead + values
        result = result * self.weights[1 if self.is_central else self.direction]
        for side, corner in enumerate(self.corners or ()):
            if corner and not self.ghost_weight(side):
                result[..., -side] += corner * values[..., -side]
        return result.swapaxes(axis, -1)

    def matrix(self, size: int) -> csr_array:
        """Return the stencil of one axis as a sparse array."""
        from scipy.sparse import csr_array

        rows = np.tile(np.arange(size), len(self.weights))
        columns = rows + np.repeat(list(self.weights), size)
        weights = np.repeat(list(self.weights.values()), size)
        if self.corners is not None:
            weights = np.r_[np.where((columns < 0) | (columns >= size), 0, weights), self.corners]
            rows, columns = np.r_[rows, 0, size - 1], np.r_[columns.clip(0, size - 1), 0, size - 1]
        return csr_array((weights, (rows, columns % size)), shape=(size, size))
