"""What a train holds at chosen points, and in equal blocks of its grid."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from . import trains
from .trains import Train, inner

_MOST_ENTRIES = 2**20


def at(train: Train, qubits: Sequence[int], points: np.ndarray) -> np.ndarray:
    """Return the values at points, given as indices shaped (..., axes)."""
    flat = points.reshape(-1, len(qubits))
    chunks = np.array_split(flat, 1 + len(flat) * trains.largest_bond(train) // _MOST_ENTRIES)
    found = []
    for chunk in chunks:
        values = np.ones((len(chunk), 1, 1))
        for cores, indices in zip(_by_axis(train, qubits), chunk.T, strict=True):
            values = _carried(values, cores, indices)
        found.append(values.ravel())
    return np.concatenate(found).reshape(points.shape[:-1])


def on_mesh(train: Train, qubits: Sequence[int], indices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the values at one array of indices an axis, which broadcast.

    Where they span a mesh, each axis's cores are multiplied out once for each of its own indices.
    """
    arrays = [np.asarray(each, np.int64) for each in indices]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    if sum(qubits) <= 20 and 2 ** sum(qubits) <= 16 * math.prod(shape):
        return trains.to_values(train).reshape([2**n for n in qubits])[tuple(arrays)]
    if math.prod(shape) <= trains.largest_bond(train) * sum(array.size for array in arrays):
        return at(train, qubits, np.stack(np.broadcast_arrays(*arrays), axis=-1))
    values = np.ones((1, 1))
    for cores, array in zip(_by_axis(train, qubits), arrays, strict=True):
        start = np.broadcast_to(np.eye(len(cores[0])), (array.size, len(cores[0]), len(cores[0])))
        matrices = _carried(start, cores, array.ravel())
        values = values @ matrices.reshape(*array.shape, *matrices.shape[1:])
    return values[..., 0, 0]


def _by_axis(train: Train, qubits: Sequence[int]) -> list[Train]:
    return [train[end - n : end] for n, end in zip(qubits, np.cumsum(qubits), strict=True)]


def _carried(values: np.ndarray, cores: Train, indices: np.ndarray) -> np.ndarray:
    """Multiply each point's matrix by those that its index selects from one axis's cores."""
    count, rows = values.shape[:2]
    firsts = 2 * np.arange(count * rows).reshape(count, rows)
    for shift, core in zip(reversed(range(len(cores))), cores, strict=True):
        both = trains.absorbed(values.reshape(-1, len(core)), core).reshape(-1, core.shape[2])
        values = both.take(firsts + ((indices >> shift) & 1)[:, None], axis=0)
    return values


def block_sums(cores: Sequence[np.ndarray], is_kept: Sequence[bool]) -> np.ndarray:
    """Return overlaps with each block's uniform state, shaped (trains, blocks).

    Args:
        cores: Each site's, shaped (trains, left, 2, right).
        is_kept: Whether each site tells blocks apart.
    """
    return _contracted(
        [c if k else c.sum(2, keepdims=True) / 2**0.5 for c, k in zip(cores, is_kept, strict=True)]
    )


def block_chances(cores: Sequence[np.ndarray], is_kept: Sequence[bool]) -> np.ndarray:
    """Return the squared norm within each block, likewise."""
    doubled = []
    for core, kept in zip(cores, is_kept, strict=True):
        count, left, _, right = core.shape
        pairs = np.einsum("taib,tcid->tacibd", core.conj(), core).reshape(
            count, left**2, 2, right**2
        )
        doubled.append(pairs if kept else pairs.sum(2, keepdims=True))
    return _contracted(doubled).real.clip(0)


def fraction_within(train: Train, is_kept: Sequence[bool]) -> float:
    """Return the fraction of a train's norm that lies in its departures from each block's mean."""
    means = [
        core if kept else core.sum(1, keepdims=True) / 2**0.5
        for core, kept in zip(train, is_kept, strict=True)
    ]
    whole = abs(inner(train, train))
    return max(1 - abs(inner(means, means)) / whole, 0.0) ** 0.5 if whole else 0.0


def leading(qubits: Sequence[int], counts: Sequence[float]) -> list[bool]:
    """Say which sites tell blocks apart, if each axis is cut into so many."""
    return [2**bit < count for n, count in zip(qubits, counts, strict=True) for bit in range(n)]


def _contracted(cores: list[np.ndarray]) -> np.ndarray:
    """Multiply the cores out from the last, so that the finest sites cost least."""
    values = np.ones((len(cores[0]), 1, 1))
    for core in reversed(cores):
        count, left, _, right = core.shape
        values = (core.reshape(count, -1, right) @ values).reshape(count, left, -1)
    return values[:, 0]
