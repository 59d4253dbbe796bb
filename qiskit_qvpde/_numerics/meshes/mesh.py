"""Functions on a grid as arrays over a product of lines."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np

from ..stencil import Stencil
from .gauss import VALUE_ROUNDING
from .lines import Line

Stencils = tuple[Stencil, ...]
Cells = tuple[int | None, ...]
# An array over a mesh's trailing axes, of length 1 along any that it does not vary in; or a number.
Values = Any


@dataclass(frozen=True, eq=False)
class Mesh:
    """Holds functions on a grid by their values at some positions, so products are pointwise."""

    lines: tuple[Line, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of a function's array."""
        return tuple(line.length for line in self.lines)

    @cached_property
    def num_points(self) -> int:
        """The number of the grid's own points."""
        return math.prod(line.size for line in self.lines)

    @cached_property
    def is_whole(self) -> bool:
        """Whether it holds every point of the grid."""
        return all(line.is_whole for line in self.lines)

    @cached_property
    def has_cells(self) -> bool:
        """Whether some line holds the cells at its ends apart from a function's smooth part."""
        return any(len(line.cells) for line in self.lines)

    @cached_property
    def positions(self) -> tuple[np.ndarray, ...]:
        """Each line's positions, shaped to broadcast."""
        return np.ix_(*(line.positions for line in self.lines))

    @cached_property
    def _weights(self) -> np.ndarray:
        return reduce(np.multiply, np.ix_(*(line.weights for line in self.lines)))

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.sqrt(self._weights)

    def filled(self, values: Values) -> np.ndarray:
        """Give values the mesh's shape along the trailing axes."""
        shape = getattr(values, "shape", ())
        if shape[-len(self.shape) :] == self.shape:
            return values
        return np.broadcast_to(values, np.broadcast_shapes(shape, self.shape))

    def weighted(self, values: Values) -> np.ndarray:
        """Scale values so that plain inner products are those over the whole grid."""
        return self.filled(values) if self.is_whole else values * self._roots

    def counted(self, values: Values) -> np.ndarray:
        """Multiply each value by the number of points that it stands for."""
        return self.filled(values) if self.is_whole else values * self._weights

    def total(self, values: Values) -> complex:
        """Return the sum over the grid."""
        return self.counted(values).sum()

    def mean(self, values: Values) -> complex:
        """Return the mean over the grid."""
        mean: Values = np.mean(values) if self.is_whole else self.total(values) / self.num_points
        return mean

    def norm(self, values: Values) -> float:
        """Return the Euclidean norm over the grid."""
        flat = self.weighted(values).ravel()
        return math.sqrt(np.vdot(flat, flat).real if flat.dtype.kind == "c" else flat.dot(flat))

    def largest(self, values: Values) -> float:
        """Return the largest modulus of the smooth part."""
        return float(np.abs(self._smooth(values) if self.has_cells else values).max())

    def tail(self, values: Values) -> float:
        """Return the fraction of a function that lies in the finest detail that the mesh holds."""
        lines, values = enumerate(self.lines, -len(self.lines)), self.filled(values)
        tail = max(line.tail(values.swapaxes(axis, -1)) for axis, line in lines)
        return tail and tail / self.largest(values)

    def differenced(self, values: Values, stencils: Stencils) -> Values:
        """Apply stencils in turn."""
        for stencil in stencils:
            values, axis, line = self.filled(values), stencil.axis, self.lines[stencil.axis]
            if line.is_whole:
                values = stencil.apply(values, axis)
                continue
            # A row that is nothing but rounding errors counts against the whole function.
            rows = values.swapaxes(axis, -1)
            scale = np.abs(rows[..., line.smooth]).max(axis=-1, keepdims=True)
            scale = np.maximum(scale, self._peak(self._smooth(values)))
            values = line.differenced(rows, stencil, scale).swapaxes(axis, -1)
        return values

    def transposed(self, values: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Apply the transpose of `differenced`."""
        for stencil in reversed(stencils):
            rows = values.swapaxes(stencil.axis, -1)
            values = self.lines[stencil.axis].transposed(rows, stencil).swapaxes(stencil.axis, -1)
        return values

    def edge(self, values: Values, axis: int, side: int) -> np.ndarray:
        """Keep the values in the first (side 0) or last (side 1) cell of an axis."""
        values, line = self.filled(values), self.lines[axis]
        kept, slot = (
            np.zeros(values.shape, np.result_type(values, float)),
            line.slot(side * (line.size - 1)),
        )
        kept.swapaxes(axis, -1)[..., slot] = values.swapaxes(axis, -1)[..., slot]
        return kept

    def summed(self, terms: Sequence[Values]) -> Values:
        """Add functions, and leave no trace of spikes at the walls that cancel.

        A stencil and its boundary value each put up to 4ⁿ times the function into an edge cell.
        """
        total: Values = reduce(operator.add, terms) if terms else 0.0
        if not self.has_cells or len(terms) < 2 or not np.ndim(total):
            return total
        for axis, line in enumerate(self.lines, -len(self.lines)):
            if not (count := len(line.cells)):
                continue
            varying = (term for term in terms if np.ndim(term) and term.shape[axis] > 1)
            ends = (self.filled(term).swapaxes(axis, -1)[..., -2 * count :] for term in varying)
            spikes = [s for end in ends if (s := end[..., count:] - end[..., :count]).any()]
            if len(spikes) > 1:
                total = np.array(self.filled(total))
                rows = total.swapaxes(axis, -1)
                rows[..., -count:] = rows[..., -2 * count : -count] + self._cancelled(spikes)
        return total

    def pieces(self, values: Values) -> Iterator[tuple[Cells, np.ndarray]]:
        """Split a function into smooth ones, each confined to one cell along some axes or none."""
        values = self.filled(values)
        for cells in itertools.product(*([None, *line.cells.tolist()] for line in self.lines)):
            piece = values
            for axis, (line, cell) in enumerate(zip(self.lines, cells, strict=True)):
                count = len(line.cells)
                if cell is not None:
                    slot = line.slot(cell)
                    piece = piece.take([slot], axis) - piece.take([slot - count], axis)
                elif count:
                    smooth = np.arange(line.length - count)
                    piece = piece.take(np.r_[smooth, smooth[-count:]], axis)
            if piece.any():
                yield cells, self.filled(piece)

    def _cancelled(self, spikes: list[np.ndarray]) -> np.ndarray:
        """Add the largest first, so that a small spike outlasts a cancellation of large ones."""
        across = tuple(range(-len(self.lines), -1))
        total: Values = 0
        scale: Values = 0
        for spike in sorted(spikes, key=lambda spike: -np.abs(spike).max()):
            scale = np.maximum(scale * (total != 0), np.abs(spike).max(across, keepdims=True))
            total = total + spike
            total = np.where(np.abs(total) <= VALUE_ROUNDING * scale, 0, total)
        return total

    def _smooth(self, values: Values) -> np.ndarray:
        filled: Values = self.filled(values)
        return filled[(..., *(line.smooth for line in self.lines))]

    def _peak(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values).max(tuple(range(-len(self.lines), 0)), keepdims=True)


@lru_cache(maxsize=32)
def whole_mesh(shape: tuple[int, ...]) -> Mesh:
    """Return the mesh of every point of a grid."""
    return Mesh(tuple(map(Line, shape)))
