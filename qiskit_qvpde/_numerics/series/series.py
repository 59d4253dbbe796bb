"""The closed forms of an ansatz that is linear in its coefficients, at any points."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import rotation_tree as tree
from .modes import Modes

_BLOCK_ENTRIES = 2**20


class Series:
    """Converts between a series' coefficients and the angles of the tree that prepares them.

    Attributes:
        basis: The modes of each axis.
        is_real: Whether the coefficients are real.
        counts: The number of modes along each axis.
        shape: The number of grid points along each axis.
    """

    def __init__(self, basis: tuple[Modes, ...], is_real: bool, leaves: np.ndarray) -> None:
        """`leaves` gives the tree's amplitude for each coefficient, in flattened order."""
        self.basis, self.is_real, self._leaves = basis, is_real, leaves
        self.counts = tuple(modes.count for modes in basis)
        self.shape = tuple(modes.size for modes in basis)
        self._num_leaves = 2 ** (len(leaves) - 1).bit_length()
        # A leaf to spare is held at zero by tying the first angle of the last level.
        self._tie = self._num_leaves // 2 - 1 if len(leaves) < self._num_leaves else None

    def unflattened(self, x: np.ndarray) -> np.ndarray:
        """View rows of real numbers as arrays of coefficients."""
        flat = x if self.is_real else np.ascontiguousarray(x).view(complex)
        return flat.reshape(x.shape[:-1] + self.counts) if self.counts[1:] else flat

    def flattened(self, coefficients: np.ndarray) -> np.ndarray:
        """Invert `unflattened`."""
        flat = coefficients
        if self.counts[1:]:
            flat = flat.reshape(*flat.shape[: -len(self.counts)], -1)
        return flat.real if self.is_real else np.ascontiguousarray(flat, complex).view(float)

    def coefficients(self, angles: ArrayLike) -> np.ndarray:
        """Map angles (..., num_parameters) to unit-norm coefficients (..., *counts)."""
        leaves = tree.amplitudes(self._untie(angles), self.is_real)
        return leaves[..., self._leaves].reshape(leaves.shape[:-1] + self.counts)

    def angles(self, coefficients: np.ndarray) -> tuple[Any, np.ndarray]:
        """Invert `coefficients`, with a real scale that is negative only if no angle can be."""
        batch = coefficients.shape[: coefficients.ndim - len(self.counts)]
        leaves = np.zeros((*batch, self._num_leaves), dtype=float if self.is_real else complex)
        leaves[..., self._leaves] = coefficients.reshape(*batch, len(self._leaves))
        scale, angles = tree.tree_angles(leaves, self.is_real, self._tie is not None)
        return scale, angles if self._tie is None else np.delete(angles, self._tie, axis=-1)

    def jacobian(self, angles: ArrayLike) -> np.ndarray:
        """Return the derivatives of the coefficients, shaped (num_parameters, *counts)."""
        rows = tree.jacobian(self._untie(angles), self.is_real)
        if self._tie is not None:
            rows = np.concatenate([rows[: self._tie], rows[self._tie + 1 :] - rows[self._tie]])
        return rows[:, self._leaves].reshape(len(rows), *self.counts)

    def _untie(self, angles: ArrayLike) -> np.ndarray:
        angles = np.asarray(angles, dtype=float)
        if self._tie is None:
            return angles
        upper, last = angles[..., : self._tie], angles[..., self._tie :]
        return np.concatenate([upper, -last.sum(axis=-1, keepdims=True), last], axis=-1)


def series_at(
    basis: Sequence[Modes], coefficients: np.ndarray, indices: Sequence[np.ndarray]
) -> np.ndarray:
    """Sum a series at some points: one array of indices an axis, which broadcast."""
    shape = np.broadcast_shapes(*map(np.shape, indices))
    lines = [np.unique(each, return_inverse=True) for each in indices]
    if math.prod(len(line) for line, _ in lines) <= 4 * math.prod(shape):
        # The points fill much of a lattice, on which the sum goes one axis at a time.
        for modes, (line, _) in zip(basis, lines, strict=True):
            blocks = np.array_split(line, 1 + len(line) * modes.count // _BLOCK_ENTRIES)
            tables = (_table(modes, block.astype(np.int64).tobytes()) for block in blocks)
            coefficients = np.concatenate(
                [np.tensordot(coefficients, t, (0, 0)) for t in tables], -1
            )
        picks = zip(lines, indices, strict=True)
        return coefficients[tuple(inverse.reshape(np.shape(i)) for (_, inverse), i in picks)]
    points = np.reshape(np.broadcast_arrays(*indices), (len(basis), -1))
    parts, widest = [], max(coefficients[0].size, len(coefficients))
    for block in np.array_split(points, 1 + points.shape[1] * widest // _BLOCK_ENTRIES, axis=1):
        sums = np.tensordot(basis[0].at(block[0]), coefficients, (0, 0))
        for modes, line in zip(basis[1:], block[1:], strict=True):
            sums = np.einsum("pi...,ip->p...", sums, modes.at(line))
        parts.append(sums)
    return np.concatenate(parts).reshape(shape)


@lru_cache(maxsize=4)
def _table(modes: Modes, indices: bytes) -> np.ndarray:
    return modes.at(np.frombuffer(indices, np.int64))
