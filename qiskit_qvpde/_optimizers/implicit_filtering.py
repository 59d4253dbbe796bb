"""Kelley's implicit filtering: quasi-Newton steps on differences over a shrinking stencil."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .objective import Objective, check_search, natural_units, search_scales

# Lengths are fractions of the radius.
_FIRST_STENCIL, _LAST_STENCIL = 0.5, 1e-8
# Differences say little about the cost beyond this many stencil widths.
_REACH = 10
_BACKTRACKS = 0.5 ** np.arange(6)


@dataclass(frozen=True, kw_only=True)
class ImplicitFiltering:
    """Kelley's implicit filtering, a deterministic gradient-free method for noisy costs.

    Central differences over a wide stencil step over noise and ripples. They drive projected BFGS
    steps, and the stencil halves whenever none of its points is better than its centre. Each fit
    starts from the previous step's parameters with a line search on each scale. An iteration
    costs up to two evaluations a parameter, as one batch, and six more for its line search.

    Attributes:
        budget: The most cost evaluations that one fit may use.
        radius: The half-width of the box searched: in radians for an angle, and as a fraction of
            itself for a scale. The first stencil is half as wide. `None` removes the bounds.
    """

    budget: int = 5000
    radius: float | None = 0.5

    def __post_init__(self) -> None:
        check_search(self, self.budget, self.radius)

    def _search(
        self, objective: Objective, scales: Sequence[int], limit: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Spend evaluations until at most `limit` are used, and return the last iterate."""
        search_scales(objective, scales, limit)
        start = objective.best_x
        widths = natural_units(start, scales) * (self.radius or 1.0)
        offsets = _filter(
            lambda rows: objective.many(start + widths * rows),
            len(start),
            objective.best_value,
            np.inf if self.radius is None else 1.0,
            limit - objective.evaluations,
        )
        return start + widths * offsets


def _filter(
    costs: Callable[[np.ndarray], np.ndarray], size: int, value: float, bound: float, budget: int
) -> np.ndarray:
    """Minimize over the cube |z| ≤ bound, from its centre, where the cost is `value`."""
    z, width = np.zeros(size), _FIRST_STENCIL
    hessian: np.ndarray | None = None
    previous: tuple[np.ndarray, np.ndarray] | None = None
    while width >= _LAST_STENCIL and budget > 0:
        stencil = z + width * np.vstack([np.eye(size), -np.eye(size)])
        inside = np.flatnonzero(np.abs(stencil).max(axis=1) <= bound)[:budget]
        values = np.full(2 * size, np.inf)
        values[inside] = costs(stencil[inside])
        budget -= len(inside)
        best, lowest = stencil[values.argmin()], values.min()
        stencil_failed, step_failed = not lowest < value, True

        if budget > 0 and np.isfinite(value):
            gradient, curvature = _differences(values, value, width)
            if hessian is None:
                hessian = np.eye(size) * max(curvature, np.linalg.norm(gradient) / _REACH, 1e-300)
            elif previous is not None:
                hessian = _bfgs(hessian, z - previous[0], gradient - previous[1])
            previous = z, gradient
            step = _newton_step(hessian, gradient, pinned=-z * np.sign(gradient) >= bound)
            step /= max(1.0, np.abs(step).max() / (_REACH * width))
            trials = np.clip(z + _BACKTRACKS[:budget, None] * step, -bound, bound)
            found = costs(trials)
            budget -= len(trials)
            step_failed = not found.min() < value
            if found.min() < lowest:
                best, lowest = trials[found.argmin()], found.min()

        if lowest < value:
            z, value = best, lowest
        if step_failed:
            hessian = None
        if stencil_failed or step_failed:
            width /= 2
    return z


def _differences(values: np.ndarray, centre: float, width: float) -> tuple[np.ndarray, float]:
    """Return the stencil's gradient, one-sided where a point is missing, and its top curvature."""
    sides = values.reshape(2, -1)
    known = np.isfinite(sides)
    above, below = np.where(known, sides - centre, 0.0)
    gradient = (above - below) / (width * np.maximum(known.sum(axis=0), 1))
    return gradient, (above + below)[known.all(axis=0)].max(initial=0.0) / width**2


def _bfgs(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Update the model, unless that would make it indefinite."""
    if step @ change <= 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
        return hessian
    pushed = hessian @ step
    gained = np.outer(change, change / (step @ change))
    return hessian + gained - np.outer(pushed, pushed / (step @ pushed))


def _newton_step(hessian: np.ndarray, gradient: np.ndarray, pinned: np.ndarray) -> np.ndarray:
    """Minimize the model over the coordinates that are not pressed against a bound."""
    step, free = np.zeros(len(gradient)), ~pinned
    step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
    return step
