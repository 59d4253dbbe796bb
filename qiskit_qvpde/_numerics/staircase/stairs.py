"""One stair: the gates that take the bond's D states to any D states of those qubits and one more.

The new qubit starts in |0⟩ and is the least significant. A stair is D multiplexers of D slots, each
on one of its qubits and controlled by all the others. The first acts on the new qubit. The rest
make one unitary on the bond's qubits for each value of the new one.

A stair is fixed only up to a unitary on its input, which the stair before it takes over. That
leaves D² angles, or 2D² if it is complex: as many as it adds degrees of freedom to the state.
"""

from __future__ import annotations

import numpy as np

from .multiplexers import aim, gates_of


def target_of(multiplexer: int) -> int:
    """Return the qubit of a stair, from the least significant, on which a multiplexer acts."""
    return (multiplexer & -multiplexer).bit_length()


def isometry_of(angles: np.ndarray) -> np.ndarray:
    """Map a stair's angles (..., D, D, rotations a slot) to its matrix (..., 2D, D)."""
    gates, batch, size = gates_of(angles), angles.shape[:-3], angles.shape[-2]
    matrix = gates[..., 0, :, :, :1] * np.eye(size)[:, None, :]
    for index in range(1, size):
        pairs = _paired(matrix.reshape(*batch, 2 * size, size), target_of(index))
        matrix = _unpaired(gates[..., index, :, :, :] @ pairs, target_of(index))
    return matrix.reshape(*batch, 2 * size, size)


def stair_angles(isometry: np.ndarray, is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the angles and the unitary for which `isometry_of(angles) @ unitary` is `isometry`."""
    batch, size = isometry.shape[:-2], isometry.shape[-1]
    angles = np.empty((*batch, size, size, 1 if is_real else 2))
    if size == 1:
        columns, unitary = isometry.swapaxes(-1, -2), np.ones((1, 1))
    else:
        outputs, columns, unitary = _cosine_sine(isometry[..., 0::2, :], isometry[..., 1::2, :])
        wanted = _multiplexed(outputs)
        # Each multiplexer leaves a diagonal undone, which the one before it takes over.
        owed = np.ones((*batch, 2 * size, 1))
        for index in range(size - 1, 0, -1):
            goals = _paired(owed, target_of(index)) * wanted[index]
            angles[..., index, :, :], gates = aim(goals[..., 0], is_real)
            phases = (gates.conj() * goals).sum(axis=-2)[..., None]
            owed = _unpaired(phases / abs(phases), target_of(index))
        columns = owed.reshape(columns.shape) * columns
    angles[..., 0, :, :], gates = aim(columns, is_real)
    return angles, (gates[..., 0].conj() * columns).sum(axis=-1, keepdims=True) * unitary


def _multiplexed(unitaries: np.ndarray) -> dict[int, np.ndarray]:
    """Factor one unitary for each value of the new qubit into the gates of multiplexers 1, 2, ….

    A unitary is a multiplexed RY on its top qubit, between two unitaries on the other qubits that
    depend on the top one. Those are split in turn.
    """
    batch, size = unitaries.shape[:-3], unitaries.shape[-1]
    # The axes are the factor in time order, the new qubit, the qubits split off, and the matrix.
    blocks = unitaries.reshape(*batch, 1, 2, 1, size, size)
    found = {}
    while True:
        half = blocks.shape[-1] // 2
        if half == 1:
            gates = blocks
        else:
            top, bottom = blocks[..., :half, :], blocks[..., half:, :]
            later, columns, first = _cosine_sine(top[..., :half], bottom[..., :half])
            cosine, sine = columns[..., :1], columns[..., 1:]
            second = cosine * (_adjoint(later[..., 1, :, :]) @ bottom[..., half:])
            second -= sine * (_adjoint(later[..., 0, :, :]) @ top[..., half:])
            gates = np.concatenate([cosine, -sine, sine, cosine], axis=-1)
            factors = np.stack([np.stack([first, second], axis=-3), later], axis=len(batch) + 1)
            blocks = factors.reshape(*batch, size // half, 2, size // half, half, half)
        count = size // (2 * half)
        gates = gates.reshape(*batch, count, 2, size // 2, 2, 2).swapaxes(-4, -3)
        for factor in range(count):
            found[(2 * factor + 1) * half] = gates[..., factor, :, :, :, :].reshape(
                *batch, size, 2, 2
            )
        if half == 1:
            return found


def _cosine_sine(top: np.ndarray, bottom: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Write an isometry's two square halves as U₀·cos·W and U₁·sin·W, with cos and sin diagonal.

    Returns U shaped (..., 2, D, D), the pairs (cos, sin) shaped (..., D, 2), and W. The halves'
    positive polar factors commute, and their difference keeps apart the angles near both 0 and
    π/2, which either half's own singular vectors would mix. Unlike LAPACK's routine, this takes
    a whole batch in one call.
    """
    left, sizes, right = np.linalg.svd(np.stack([top, bottom], axis=-3))
    positive = _adjoint(right) @ (sizes[..., None] * right)
    shared = np.linalg.eigh(positive[..., 1, :, :] - positive[..., 0, :, :])[1][..., None, :, :]
    diagonals = (shared.conj() * (positive @ shared)).sum(axis=-2).real
    return left @ right @ shared, diagonals.swapaxes(-1, -2), _adjoint(shared[..., 0, :, :])


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def _paired(matrix: np.ndarray, qubit: int) -> np.ndarray:
    """Regroup the rows (..., 2D, columns) as (..., the other qubits, this qubit, columns)."""
    *batch, rows, columns = matrix.shape
    split = matrix.reshape(*batch, rows >> qubit + 1, 2, 2**qubit, columns)
    return split.swapaxes(-3, -2).reshape(*batch, rows // 2, 2, columns)


def _unpaired(pairs: np.ndarray, qubit: int) -> np.ndarray:
    *batch, size, _, columns = pairs.shape
    split = pairs.reshape(*batch, size >> qubit, 2**qubit, 2, columns)
    return split.swapaxes(-3, -2).reshape(*batch, 2 * size, columns)
