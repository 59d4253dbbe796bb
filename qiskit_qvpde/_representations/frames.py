"""States as circuits prepare them, and the directions in which one can move."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class UnitStates:
    """Rows of normalized states of one ansatz, found on demand.

    Attributes:
        angles: Returns the angles of the skeleton's varying rotations, a row a state.
        blocks: Given how many equal blocks to cut each axis into, returns each state's overlap
            with the uniform state of each block, and its probability of lying in that block. Both
            are shaped (count, *blocks). Blocks of one point give the amplitudes.
    """

    count: int
    angles: Callable[[], np.ndarray]
    blocks: Callable[[Shape], tuple[np.ndarray, np.ndarray]]

    @staticmethod
    def of_vectors(
        count: int, angles: Callable[[], np.ndarray], vectors: Callable[[], np.ndarray]
    ) -> UnitStates:
        """Wrap states whose amplitudes, shaped (count, *grid), can be held."""

        def blocks(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
            values = vectors()
            pairs = [(n, size // n) for n, size in zip(shape, values.shape[1:], strict=True)]
            values = values.reshape(count, *(n for pair in pairs for n in pair))
            within, points = tuple(range(2, values.ndim, 2)), math.prod(n for _, n in pairs)
            return values.sum(within) / points**0.5, (np.abs(values) ** 2).sum(within)

        return UnitStates(count, cache(angles), cache(blocks))


@dataclass(frozen=True, eq=False)
class Frame:
    """Orthonormal directions in which a state can move, as real combinations of some states.

    Attributes:
        states: Those states, each of which the ansatz's own circuit prepares.
        own: The real part of each one's overlap with the state itself, scale included.
        directions: The combinations, a row each.
        reaches: How far a unit change of the parameters moves the state along each direction, in
            its own norm. Where this is small, noise is amplified and the direction soon bends.
        by_parameter: Returns the derivative by each parameter, along the directions.
        moved: Returns the parameters of the nearest state to a step's end along the directions.
    """

    states: UnitStates
    own: np.ndarray
    directions: np.ndarray
    reaches: np.ndarray
    by_parameter: Callable[[], np.ndarray]
    moved: Callable[[np.ndarray], np.ndarray]
