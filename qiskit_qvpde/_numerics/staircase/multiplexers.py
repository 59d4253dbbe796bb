"""Multiplexers: for each value of some control qubits, its own gate on one target qubit.

With k controls there are 2^k slots, and between them 2^k − 1 CX gates whose controls walk a Gray
code. A slot is RY, followed by RZ if the multiplexer is complex. That is just enough to send |0⟩
wherever each value of the controls asks, up to a phase, so it makes any gates up to a diagonal
that acts before them (Bergholm et al., quant-ph/0410066).

Angles are shaped (..., slots, rotations a slot), and gates (..., values of the controls, 2, 2).
"""

from __future__ import annotations

import numpy as np


def gates_of(angles: np.ndarray) -> np.ndarray:
    """Return the gate that a multiplexer applies at each value of its controls."""
    gates = _slot(angles)[..., None, :, :]
    while gates.shape[-4] > 1:
        gates = _join(gates[..., 0::2, :, :, :], gates[..., 1::2, :, :, :])
    return gates[..., 0, :, :, :]


def aim(targets: np.ndarray, is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles and gates that send |0⟩ along the targets, shaped (..., values, 2).

    A real multiplexer meets each target's sign, and a complex one misses it by a phase. Targets
    may have any length, zero included.
    """
    if is_real:
        return _aim_real(targets)
    lengths = np.hypot(abs(targets[..., :1]), abs(targets[..., 1:]))
    is_empty = lengths < np.finfo(float).tiny
    return _aim_complex(np.where(is_empty, [1, 0], targets / np.where(is_empty, 1, lengths)), 0.0)


def _aim_real(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """X reverses RY, so each value turns by a signed sum of the angles, then X may follow."""
    count = targets.shape[-2]
    values = np.arange(count)
    is_flipped = (2 * values >= count)[:, None]
    targets = np.where(is_flipped, targets[..., ::-1], targets)
    turns = 2 * np.arctan2(targets[..., 1], targets[..., 0])
    gates = _slot(turns[..., None])
    for _ in range(count.bit_length() - 1):
        even, odd = turns[..., 0::2], turns[..., 1::2]
        turns = np.concatenate([even + odd, even - odd], axis=-1)
    angles = turns[..., values ^ values >> 1, None] / count
    return angles, np.where(is_flipped[..., None], gates[..., ::-1, :], gates)


def _aim_complex(targets: np.ndarray, tilt: float) -> tuple[np.ndarray, np.ndarray]:
    """Send RY(tilt)|0⟩ to unit targets, by splitting the slots at the last control's CX.

    Seen from after the later half, that CX reflects about the state to which the later half sends
    |+⟩. So the later half aims |+⟩ midway between each two targets that the last control tells
    apart, and the earlier half need only meet the first of the two.
    """
    half = targets.shape[-2] // 2
    if not half:
        sizes, phases = abs(targets), np.angle(targets)
        angles = np.empty(targets.shape)
        angles[..., 0] = 2 * np.arctan2(sizes[..., 1], sizes[..., 0]) - tilt
        angles[..., 1] = phases[..., 1] - phases[..., 0]
        return angles, _slot(angles)
    first, second = targets[..., :half, :], targets[..., half:, :]
    overlaps = (second.conj() * first).sum(axis=-1, keepdims=True)
    midway = first + np.exp(1j * np.angle(overlaps)) * second
    later_angles, later = _aim_complex(midway / np.sqrt(2 + 2 * abs(overlaps)), np.pi / 2)
    earlier_angles, earlier = _aim_complex((later.conj() * first[..., None]).sum(axis=-2), tilt)
    return np.concatenate([earlier_angles, later_angles], axis=-2), _join(earlier, later)


def _join(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Put a CX between two multiplexers, from a new most significant control."""
    return np.concatenate([later @ earlier, later[..., ::-1] @ earlier], axis=-3)


def _slot(angles: np.ndarray) -> np.ndarray:
    cosine, sine = np.cos(angles[..., 0] / 2), np.sin(angles[..., 0] / 2)
    gates = np.empty((*cosine.shape, 2, 2))
    gates[..., 0, 0] = gates[..., 1, 1] = cosine
    gates[..., 0, 1], gates[..., 1, 0] = -sine, sine
    if angles.shape[-1] == 1:
        return gates
    return np.exp(angles[..., 1, None, None] * np.array([[-0.5j], [0.5j]])) * gates
