"""A function of one coordinate, known between an axis's ends: beyond them, and its derivatives."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from .grid import Axis, points_at

Profile = Callable[[np.ndarray], np.ndarray]


def continued(profile: Profile, axis: Axis, x: np.ndarray, order: int, step: float) -> np.ndarray:
    """Return a profile or its derivative anywhere, asking it only for points of the axis.

    It wraps round a periodic axis and is reflected at a mirror. Beyond a wall it is twice its
    value at the wall less its mirror image, which continues its slope.
    """

    def derivative(x: np.ndarray) -> np.ndarray:
        if not order:
            return profile(_folded(axis, x))
        return _difference(lambda x: profile(_folded(axis, x)), axis, x, order, step)

    if isinstance(axis.boundary, str) or not ((x < axis.start) | (x > axis.stop)).any():
        return derivative(x)
    period = 2 * (axis.stop - axis.start)
    turns = np.round((x - (axis.start + axis.stop) / 2) / period)
    x = x - turns * period
    wall = np.clip(x, axis.start, axis.stop)
    at_wall = derivative(wall)
    values = np.where(x == wall, at_wall, 2 * at_wall - derivative(2 * wall - x))
    if turns.any():
        lower, upper = (derivative(np.array(end)) for end in (axis.start, axis.stop))
        values = values + 2 * turns * (upper - lower)
    return values


def _folded(axis: Axis, x: np.ndarray) -> np.ndarray:
    """Move points onto the axis. Those that lie on it keep every bit."""
    length = axis.stop - axis.start
    if axis.boundary == "periodic":
        shift = (x - axis.start) % length
        # Rounding must not put the upper end just short of the seam, where data may jump.
        shift = np.where(shift < length * (1 - 1e-15), shift, 0)
        return np.where((x >= axis.start) & (x < axis.stop), x, axis.start + shift)
    if axis.boundary == "mirror":
        image = axis.stop - np.abs((x - axis.start) % (2 * length) - length)
        x = np.where((x >= axis.start) & (x <= axis.stop), x, image)
    return np.clip(x, axis.start, axis.stop)


def _difference(profile: Profile, axis: Axis, x: np.ndarray, order: int, step: float) -> np.ndarray:
    """Differentiate the polynomial through order + 2 points, which stop short of a wall."""
    count, before = order + 2, (order + 1) // 2
    first, position = x - before * step, np.array(float(before))
    if not isinstance(axis.boundary, str):
        lowest, highest = points_at(axis, [0, axis.size - 1])
        count = min(count, round((highest - lowest) / step - 0.499) + 1)
        inside = np.clip(first, lowest, highest - (count - 1) * step)
        first, position = inside, before + (first - inside) / step
    values = [profile(first + k * step) for k in range(count)]
    weights = polynomial.polyval(position, _weights(count, order))
    # The weights sum to zero, so a large constant need not pass through them.
    terms = (weight * (value - values[0]) for weight, value in zip(weights, values, strict=True))
    return np.asarray(sum(terms)) / step**order


@cache
def _weights(count: int, order: int) -> np.ndarray:
    """Return a column for each of the points 0, 1, …: the derivative of its Lagrange polynomial."""
    others = [[j for j in range(count) if j != k] for k in range(count)]
    columns = [
        polynomial.polyder(polynomial.polyfromroots(roots), order) / math.prod(k - j for j in roots)
        for k, roots in enumerate(others)
    ]
    return np.array(columns).T
