"""What trains hold in equal blocks of their grid, which is what their leading qubits show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .trains import Train, inner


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


def share_within(train: Train, is_kept: Sequence[bool]) -> float:
    """Return the share of a train's norm that lies in its departures from each block's mean."""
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
