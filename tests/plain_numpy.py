"""Finite differences in plain NumPy, as truth that owes nothing to the package."""

import numpy as np


def distance(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def shift(values, by, axis=-1):
    return np.roll(values, -by, axis)


def first(values, h, axis=-1):
    return (shift(values, 1, axis) - shift(values, -1, axis)) / (2 * h)


def second(values, h, axis=-1):
    return (shift(values, 1, axis) + shift(values, -1, axis) - 2 * values) / h**2


def divergence(flux, h, axis=-1):
    """Difference the flux through each cell's upper face."""
    return (flux - shift(flux, -1, axis)) / h


def as_matrix(operator, size):
    return np.array([operator(column) for column in np.eye(size)]).T


def padded(values, h, lower, upper):
    """Add the ghost cells of a·u + b·u_x = value, each side given as (a, b, value)."""
    ghosts = [
        (value - (a / 2 - sign * b / h) * edge) / (a / 2 + sign * b / h)
        for (a, b, value), sign, edge in ((lower, -1, values[0]), (upper, 1, values[-1]))
    ]
    return np.r_[ghosts[0], values, ghosts[1]]
