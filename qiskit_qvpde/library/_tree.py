"""The tree of multiplexed rotations that prepares any real or complex unit vector.

Level l splits each of 2^l branches in two, with one RY for each branch. The complex tree follows
each level with as many RZ. Angles are listed level by level: the 2^M − 1 of RY, then for the
complex tree one RZ for the global phase and the 2^M − 1 others.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from ._gate import LazyGate
from ._skeleton import Op
from ._synthesis import gray_walk

_MAX_DENSE_WALSH = 128


def tree_ops(angles: Sequence[Any], wires: Sequence[int], *, closed: bool = False) -> list[Op]:
    """Return the tree's gates on `wires`, least significant first.

    The number of angles tells a real tree from a complex one. A real tree saves the last CX of
    each level, which only swaps the two halves of some branches. With `closed` it keeps them, and
    prepares the magnitudes of the complex tree that has the same RY angles.
    """
    count = 2 ** len(wires)
    splits, phases = angles[: count - 1], angles[count - 1 :]
    ops = [Op("rz", (wires[-1],), phases[0])] if phases else []
    for level, span in enumerate(_levels(count)):
        target, controls = wires[-1 - level], wires[len(wires) - level :]
        ops += gray_walk("ry", splits[span], controls, target)
        if phases:
            ops += gray_walk("rz", phases[1:][span], controls, target)[::-1]
        elif closed and controls:
            ops.append(Op("cx", (controls[-1], target)))
    return ops


class TreeGate(LazyGate):
    """Prepares a series' coefficients on its mode qubits.

    Args:
        num_levels: The number of mode qubits. With none, the gate is the global phase alone.
        angles: The tree's angles.
        tied: Whether the last level's first angle is left out, and set so that amplitude 1 is 0.
    """

    def __init__(self, num_levels: int, angles: Sequence[Any], tied: bool) -> None:
        super().__init__("qvpde_coefficients", max(num_levels, 1), angles, label="Coefficients")
        self._num_levels, self._tied = num_levels, tied

    def _qvpde_ops(self) -> list[Op]:
        angles = self._angles()
        if not self._num_levels:
            return [Op("rz", (0,), angles[0])]
        if self._tied:
            first = len(angles) // 2
            angles.insert(first, -sum(angles[first + 1 :], angles[first]))
        return tree_ops(angles, range(self._num_levels))


def amplitudes(angles: np.ndarray, is_real: bool) -> np.ndarray:
    """Return the vectors that the tree prepares, for angles along the last axis."""
    batch, count = angles.shape[:-1], (angles.shape[-1] + 1) // (1 if is_real else 2)
    vector = np.ones((*batch, 1))
    for span in _levels(count):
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
    for span in reversed(list(_levels(count))):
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
    spans = list(_levels(count))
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


def _levels(count: int) -> Iterator[slice]:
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
    levels = range(count.bit_length() - 1)
    return np.concatenate([[0], *((2 * _gray(2**i) + 1) * (count >> i + 1) for i in levels)])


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
