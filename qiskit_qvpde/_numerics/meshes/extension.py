"""A polynomial line's functions as a few plane waves, which is how a circuit prepares them."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..series.modes import plane_waves
from .lines import Line

# The waves follow a function this closely, which is far below any sampling noise.
_ACCURACY = 1e-7
_RIDGES = (1e-4, 1e-6, 1e-8, 1e-10)


def is_constant(values: np.ndarray, axis: int) -> bool:
    """Whether an array does not vary along an axis, but for rounding."""
    return bool(np.abs(values - values.take([0], axis)).max() <= 1e-13 * np.abs(values).max())


def extended(line: Line, values: np.ndarray, is_walled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return quarter turns, and the coefficients of those waves along the values' last axis.

    Between walls the waves have twice the axis's period, so that they are free to join up beyond
    it and converge fast. On a periodic axis they are all the modes that a trained state can see.
    """
    if is_constant(values, -1):
        return np.zeros(1, int), values[..., :1]
    if not is_walled:
        top = int(line.length / np.pi)
        turns = 4 * np.arange(-top, top + 1)
        waves = plane_waves(turns, line.positions, line.size)
        return turns, values @ (waves.conj() * line.weights / line.size).T
    top, best = 1, np.inf
    while best > _ACCURACY and top < line.length:
        fitted, miss = _fitted(line, top, values)
        # More waves are worth their qubit only if they follow the function, and not its rounding.
        if miss < best / 2:
            best, coefficients = miss, fitted
        top = 2 * top + 1
    return 2 * (np.arange(coefficients.shape[-1]) - coefficients.shape[-1] // 2), coefficients


def _fitted(line: Line, top: int, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit as closely as the coefficients' sum allows, since the shots grow as its square."""
    waves, left, sizes, right = _waves(line, top)
    roots = np.sqrt(line.weights / line.size)
    parts = (values * roots) @ right.conj().T
    fits = [(parts * sizes / (sizes**2 + ridge**2)) @ left for ridge in _RIDGES]
    closest = [fit for fit in fits if np.abs(fit).sum() <= 2 * np.abs(fits[0]).sum()][-1]
    miss = np.linalg.norm((closest @ waves - values) * roots) / np.linalg.norm(values * roots)
    return closest, float(miss)


@lru_cache(maxsize=16)
def _waves(line: Line, top: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the waves, and their singular values and vectors with the slow ones favoured."""
    ranks = np.arange(-top, top + 1)
    waves, favour = plane_waves(2 * ranks, line.positions, line.size), 1 / (1 + np.abs(ranks))
    weighted = favour[:, None] * waves * np.sqrt(line.weights / line.size)
    left, sizes, right = np.linalg.svd(weighted, full_matrices=False)
    return waves, left.conj().T * favour, sizes, right
