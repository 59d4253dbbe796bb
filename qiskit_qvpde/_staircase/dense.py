"""From all 2ⁿ values of a state to its cores, and back."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def split(values: np.ndarray, bonds: Sequence[int]) -> list[np.ndarray]:
    """Return cores for the values, keeping the largest singular values at each bond in turn.

    The result is an orthogonal projection of the values. Its error is at most √(n − 1) times
    that of the best state with these bonds.
    """
    cores, rest = [], values.reshape(1, -1)
    for bond in bonds[1:-1]:
        matrix = rest.reshape(2 * len(rest), -1)
        # The triangle has the same left singular vectors, and spares finding the long right ones.
        basis = np.linalg.svd(np.transpose(np.linalg.qr(matrix.T, mode="r")))[0][:, :bond]
        cores.append(basis.reshape(-1, 2, bond))
        rest = basis.conj().T @ matrix
    return [*cores, rest.reshape(-1, 2, 1)]


def contract(cores: Sequence[np.ndarray]) -> np.ndarray:
    """Return the flat values that some cores stand for."""
    values = np.ones((1, 1))
    for core in cores:
        values = values.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    return values.ravel()
