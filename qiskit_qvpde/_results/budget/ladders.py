"""Runs that differ in one resolution alone, and the error that they show."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .outcome import Outcome
from .quantities import Quantity
from .richardson import Extrapolation


class Part(NamedTuple):
    """One source's error in a quantity.

    Attributes:
        error: The result's value less the true one, as far as this source goes.
        doubt: The norm by which that may be off.
        shift: The result's resolution's value, less that of the ladder's level 0.
        shift_doubt: The norm by which that may be off.
        order: The order of convergence that was used, and `observed` the one that the runs show.
    """

    error: np.ndarray
    doubt: np.ndarray
    shift: np.ndarray
    shift_doubt: np.ndarray
    order: np.ndarray
    observed: np.ndarray


@dataclass(eq=False)
class Ladder:
    """Runs at levels of resolution, each about twice as fine as the one below.

    Attributes:
        run: Gives the run at a level, or `None` if it fails. It remembers them.
        size: Gives a level's number of steps, or of points along an axis.
        nominal: The order of convergence on smooth data.
        own: The result's level, which may lie far above any that is run.
        top: The finest of the three levels that are compared.
        highest: The finest level that is worth its cost.
        far: A level far above those, for data with a jump. Each grid moves a jump to its nearest
            face, and three in a row often share that face, which hides the move from them.
    """

    run: Callable[[int], Outcome | None]
    size: Callable[[int], float]
    nominal: float
    own: int
    top: int
    highest: int
    far: int = 0

    def settle(self) -> bool:
        """Move to three levels whose runs all succeed, and say whether there are any."""
        # Too few steps or points fail by instability, and so can too many points.
        for top in (*range(self.top, self.highest + 1), *range(self.top - 1, -1, -1)):
            if self._succeeds(top):
                self.highest = self.highest if top >= self.top else top
                self.top = top
                return True
        return False

    def refine(self) -> bool:
        """Move up a level, and say whether that could be done."""
        if self.top < self.highest and self._succeeds(self.top + 1):
            self.top += 1
            return True
        self.highest = self.top
        return False

    def part(self, quantity: Quantity) -> Part:
        """Extrapolate a quantity to its limit, and to the result's own level."""

        def value(level: int) -> np.ndarray:
            run = self.run(level)
            return np.asarray(np.nan) if run is None else quantity(run)

        levels = range(self.top - 2, self.top + 1)
        sizes, values = list(map(self.size, levels)), list(map(value, levels))
        found = Extrapolation(sizes, values, self.nominal, quantity.norm)
        limit, doubt, order, observed = found.limit, found.doubt, found.order, found.observed
        if self.far > self.top and self.run(self.far):
            error, doubt = found.beyond(self.size(self.far))
            limit = value(self.far) - error
            doubt = doubt + quantity.norm(limit - found.limit) * 2.0 ** (self.top - self.far)
            # The move falls with the cell's width, whatever order the three runs show.
            order = observed = np.ones_like(order)
        if self.own <= self.top:
            error, shift_doubt = value(self.own) - limit, 0 * doubt
        else:
            shift_doubt, (error, doubt) = doubt, found.beyond(self.size(self.own))
        shift = limit + error - value(0) if self.own else 0 * error
        return Part(error, doubt, shift, shift_doubt, order, observed)

    def _succeeds(self, top: int) -> bool:
        return all(self.run(level) for level in range(top - 2, top + 1))


def rescaled(times: np.ndarray, events: Iterable[float], level: int) -> np.ndarray:
    """Return about 2^level times as many steps, graded alike, which land on the same events."""
    marks = {0, len(times) - 1, *(int(np.abs(times - event).argmin()) for event in events)}
    places = [
        np.linspace(first, last, math.ceil((last - first) * 2.0**level), endpoint=False)
        for first, last in itertools.pairwise(sorted(marks))
    ]
    return np.interp(np.concatenate([*places, [len(times) - 1]]), np.arange(len(times)), times)
