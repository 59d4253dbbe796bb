"""Reading a function on the grid at chosen points, so that no whole grid need be built."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np


class GridFunction(Protocol):
    """One field at one time, on a state's points: a trained state, or an array."""

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values at some points: one array of indices an axis, which broadcast."""

    @property
    def resolution(self) -> tuple[int, ...]:
        """The most independent values that it has along each axis."""

    @property
    def overview(self) -> tuple[int, ...]:
        """The number of points along each axis at which a run's checks look at it."""

    @property
    def noise(self) -> float:
        """A bound on one value's error, over a typical value, if that is beyond rounding."""

    @property
    def norm(self) -> float:
        """The Euclidean norm of all its values."""


@dataclass(frozen=True, eq=False)
class GridArray:
    """A `GridFunction` that holds every value."""

    array: np.ndarray
    noise = 0.0

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the values at some points."""
        return self.array[tuple(indices)]

    @property
    def resolution(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.array.shape

    @property
    def overview(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.array.shape

    @cached_property
    def norm(self) -> float:
        """The array's norm."""
        return float(np.linalg.norm(self.array))


def lattice_size(size: int, wanted: int) -> int:
    """Round a number of points up to a power of two, but not past an axis's own `size`."""
    return min(size, 1 << (wanted - 1).bit_length())


def lattice(size: int, count: int, is_centred: bool = True) -> np.ndarray:
    """Return `count` of `size` indices: the middle, or else the first, of each equal stretch."""
    stride = size // count
    return np.arange(count) * stride + stride // 2 * is_centred
