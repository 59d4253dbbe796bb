"""The directions in which a train can move without a larger bond."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from . import trains
from .trains import Train


class Tangents:
    """An orthonormal basis of a train's tangent space, over the complex numbers.

    Each tangent replaces one core. The cores before it have orthonormal columns, those after it
    orthonormal rows, and it is itself orthogonal to the core that it replaces. So it is a train of
    the same bonds, which the same circuit prepares.

    Args:
        train: Its bonds may be wider than it needs, but not than a site's two neighbours allow.

    Attributes:
        own: The train's own components along the tangents.
    """

    def __init__(self, train: Train) -> None:
        self._rights = trains.flipped(trains.orthogonalized(trains.flipped(train)))
        *self._lefts, last = trains.orthogonalized(self._rights)
        self._complements = [
            np.linalg.qr(core.reshape(-1, core.shape[2]), "complete")[0][:, core.shape[2] :]
            for core in self._lefts
        ] + [np.eye(last.size)]
        self._shapes = [
            (complement.shape[1], core.shape[2])
            for complement, core in zip(self._complements, self._rights, strict=True)
        ]
        count = sum(rows * columns for rows, columns in self._shapes)
        self.own = np.r_[np.zeros(count - last.size), last.ravel()]

    def __iter__(self) -> Iterator[Train]:
        for k, (complement, right) in enumerate(zip(self._complements, self._rights, strict=True)):
            for column in complement.T:
                for unit in np.eye(right.shape[2]):
                    core = np.outer(column, unit).reshape(right.shape)
                    yield [*self._lefts[:k], core, *self._rights[k + 1 :]]

    def combined(self, components: np.ndarray) -> Train:
        """Return Σ component·tangent, which takes twice the bonds."""
        parts = np.split(components, np.cumsum([rows * columns for rows, columns in self._shapes]))
        cores = []
        for k, right in enumerate(self._rights):
            change = (self._complements[k] @ parts[k].reshape(self._shapes[k])).reshape(right.shape)
            left = self._lefts[k] if k < len(self._lefts) else 0 * right
            cores.append(np.concatenate([np.dstack([left, change]), np.dstack([0 * right, right])]))
        cores[0] = cores[0][:1]
        cores[-1] = cores[-1][..., 1:]
        return cores

    def moved(self, step: np.ndarray, bond: int) -> Train:
        """Return nearly the nearest train of some bond to the end of a step along the tangents."""
        return trains.rounded(self.combined(self.own + step), bond).train
