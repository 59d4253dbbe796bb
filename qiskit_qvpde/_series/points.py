"""A series at chosen points of a grid of any size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .modes import Modes

_BLOCK_ENTRIES = 2**20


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
