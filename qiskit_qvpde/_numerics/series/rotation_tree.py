"""The tree of multiplexed rotations that prepares any real or complex unit vector.

Level l splits each of 2^l branches in two, with one RY for each branch. The complex tree follows
each level with as many RZ. Angles are listed level by level: the 2^M − 1 of RY, then for the
complex tree one RZ for the global phase and the 2^M − 1 others.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

_MAX_DENSE_WALSH = 128


def amplitudes(angles: np.ndarray, is_real: bool) -> np.ndarray:
    """Return the vectors that the tree prepares, for angles along the last axis."""
    batch, count = angles.shape[:-1], (angles.shape[-1] + 1) // (1 if is_real else 2)
    vector = np.ones((*batch, 1))
    for span in levels(count):
        pairs = _split(_branch_angles(angles[..., span]), is_real)
        vector = (vector[..., None] * pairs).reshape(*batch, 2 * vector.shape[-1])
    return vector if is_real else vector * _phase_factors(angles[..., count - 1 :])


def tree_angles(vector: np.ndarray, is_real: bool, tied: bool = False) -> tuple[Any, np.ndarray]:
    """Return the scales and angles that give the vectors along the last axis."""
    batch, count = vector.shape[:-1], vector.shape[-1]
    angles = np.empty((*batch, count - 1 if is_real else 2 * count - 1))
    if not is_real:
        # Adding zero clears the sign of −0, whose phase would be π.
        phases = _walsh(np.angle(vector + 0.0))
        angles[..., count - 1 :] = phases[..., _phase_masks(count)] * (-2 / count)
        vector = np.abs(vector)
    for span in reversed(list(levels(count))):
        size = span.stop - span.start
        pairs = _swap_upper_half(vector.reshape(*batch, size, 2) + 0.0, is_real)
        turns = np.arctan2(pairs[..., 1], pairs[..., 0])
        vector = np.hypot(pairs[..., 0], pairs[..., 1])
        if tied and 2 * size == count:
            # The tied branch cannot turn, so the level above carries its sign.
            turns[..., 0], vector[..., 0] = 0, pairs[..., 0, 0]
        angles[..., span] = _walsh(turns)[..., _gray(size)] * (2 / size)
    return vector[..., 0][()], angles


def jacobian(angles: np.ndarray, is_real: bool) -> np.ndarray:
    """Return the derivatives of one vector, shaped (angles, amplitudes)."""
    count = (len(angles) + 1) // (1 if is_real else 2)
    spans = list(levels(count))
    factors, slopes = np.empty((2, len(spans), count))
    for level, span in enumerate(spans):
        turns, copies = _branch_angles(angles[span]), count >> level + 1
        factors[level] = np.repeat(_split(turns, is_real), copies)
        slopes[level] = np.repeat(_split(turns + np.pi, is_real), copies) / 2
    rows = np.empty((len(angles), count), dtype=float if is_real else complex)
    for level, span in enumerate(spans):
        others = factors[:level].prod(axis=0) * factors[level + 1 :].prod(axis=0)
        rows[span] = _signs(_gray(2**level) * (count >> level), count) * (slopes[level] * others)
    if not is_real:
        rows[count - 1 :] = _signs(_phase_masks(count), count) * (-0.5j * factors.prod(axis=0))
        rows *= _phase_factors(angles[count - 1 :])
    return rows


def levels(count: int) -> Iterator[slice]:
    """Yield where each level's RY angles lie, in a tree with `count` amplitudes."""
    return (slice(2**level - 1, 2 ** (level + 1) - 1) for level in range(count.bit_length() - 1))


def _branch_angles(angles: np.ndarray) -> np.ndarray:
    """Return the angle by which a multiplexer turns each branch."""
    by_mask = np.empty(angles.shape)
    by_mask[..., _gray(angles.shape[-1])] = angles
    return _walsh(by_mask)


def _split(turns: np.ndarray, is_real: bool) -> np.ndarray:
    pairs = np.exp(0.5j * turns)[..., None].view(float)
    return _swap_upper_half(pairs, is_real)


def _swap_upper_half(pairs: np.ndarray, is_real: bool) -> np.ndarray:
    """Account, in place, for the CX that a real level leaves out."""
    half = pairs.shape[-2] // 2
    if is_real and half:
        pairs[..., half:, :] = pairs[..., half:, ::-1]
    return pairs


def _phase_factors(angles: np.ndarray) -> np.ndarray:
    by_mask = np.empty(angles.shape)
    by_mask[..., _phase_masks(angles.shape[-1])] = angles
    return np.exp(-0.5j * _walsh(by_mask))


@cache
def _gray(size: int) -> np.ndarray:
    index = np.arange(size)
    return index ^ index >> 1


@cache
def _phase_masks(count: int) -> np.ndarray:
    """Return the bits whose parity each RZ of the complex tree sees."""
    depths = range(count.bit_length() - 1)
    return np.concatenate([[0], *((2 * _gray(2**i) + 1) * (count >> i + 1) for i in depths)])


def _signs(masks: np.ndarray, size: int) -> np.ndarray:
    return 1.0 - 2.0 * (np.bitwise_count(masks[:, None] & np.arange(size)) & 1)


@cache
def _hadamard(size: int) -> np.ndarray:
    return _signs(np.arange(size), size)


def _walsh(values: np.ndarray) -> np.ndarray:
    """Return the unnormalized Walsh–Hadamard transform along the last axis."""
    size = values.shape[-1]
    if size <= _MAX_DENSE_WALSH:
        return values @ _hadamard(size)
    block = 2 ** (size.bit_length() // 2)
    blocks = values.reshape(*values.shape[:-1], size // block, block)
    return (_hadamard(size // block) @ blocks @ _hadamard(block)).reshape(values.shape)
