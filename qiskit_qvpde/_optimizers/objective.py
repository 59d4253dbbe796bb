"""A cost as optimizers see it: counted, batched, and in coordinates that suit a warm start."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import InputError, whole_number

# A least-squares cost is a parabola in a scale, so distant samples lose nothing and resist noise.
_SCALE_STEP = 0.25


class Objective:
    """A cost that counts its calls and remembers the best point that it was given.

    Attributes:
        batched: Whether many points at once are cheaper than one at a time.
    """

    def __init__(
        self,
        cost: Callable[[np.ndarray], float],
        x0: np.ndarray,
        gradient: Callable[[np.ndarray], np.ndarray] | None,
        batch_cost: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self._cost, self._gradient, self._batch_cost = cost, gradient, batch_cost
        self.batched, self.has_gradient = batch_cost is not None, gradient is not None
        self.evaluations = self.gradient_evaluations = 0
        self.best_x, self.best_value = x0, np.inf

    def __call__(self, x: np.ndarray) -> float:
        """Return the cost at one point."""
        return float(self.many(x[None])[0])

    def many(self, rows: np.ndarray) -> np.ndarray:
        """Return the cost at each row, with NaN as infinity so that it never compares as best."""
        self.evaluations += len(rows)
        if self._batch_cost is not None and len(rows) > 1:
            values = np.array(self._batch_cost(rows.copy()), dtype=float).reshape(len(rows))
        else:
            values = np.array([float(self._cost(row)) for row in rows.copy()])
        values[np.isnan(values)] = np.inf
        best = values.argmin()
        if values[best] < self.best_value:
            self.best_x, self.best_value = rows[best].copy(), float(values[best])
        return values

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the cost's gradient, which must have been given."""
        assert self._gradient is not None
        self.gradient_evaluations += 1
        return np.asarray(self._gradient(x), dtype=float)


def natural_units(x: np.ndarray, scales: Sequence[int]) -> np.ndarray:
    """Return a radian for each angle, and for each scale its own size, or 1 if it has none."""
    units = np.ones(len(x))
    for i in scales:
        units[i] = abs(x[i]) or 1.0
    return units


def search_scales(objective: Objective, scales: Sequence[int], limit: int) -> None:
    """Improve each scale of the best point by one parabola, within `limit` evaluations in all."""
    for i in scales:
        if objective.evaluations + 3 > limit:
            return
        x, centre = objective.best_x, objective.best_value
        step = np.zeros(len(x))
        step[i] = _SCALE_STEP * (abs(x[i]) or 1.0)
        below, above = objective.many(np.array([x - step, x + step])).tolist()
        curvature = above + below - 2 * centre
        if 0 < curvature < np.inf:
            objective(x + step * (below - above) / (2 * curvature))


def check_search(optimizer: object, budget: object, radius: object) -> None:
    """Validate a frozen optimizer's budget and radius, and store them as plain numbers."""
    owner = type(optimizer).__name__
    object.__setattr__(optimizer, "budget", whole_number(f"{owner}'s budget", budget, 3))
    if radius is None:
        return
    is_number = isinstance(radius, numbers.Real) and not isinstance(radius, bool)
    if not (is_number and 0 < float(radius) < np.inf):  # type: ignore[arg-type]
        raise InputError(
            f"{owner}'s radius must be a positive number, or None for no bounds; got {radius!r}."
        )
    object.__setattr__(optimizer, "radius", float(radius))  # type: ignore[arg-type]
