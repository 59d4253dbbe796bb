"""A fit handed to a general optimizer, as a function of scales and angles."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._costs.exact import ExactFit
from .._costs.measured import MeasuredFit
from .adapters import minimize
from .fitted import Fitted
from .sampled import judged


def fit_with(
    optimizer: Any, problem: ExactFit, measured: MeasuredFit | None, rng: np.random.Generator
) -> Fitted:
    """Minimize a fit's cost, exact or measured, from its warm start."""
    size = problem.norm(problem.x0) ** 2 or 1.0
    # Stopping rules are absolute, so they see the cost in units of its start. A learning rate
    # instead needs a curvature near 1.
    start = 1e-3 * size if measured else problem.cost(problem.x0)
    unit = size if hasattr(optimizer, "learning_rate") else max(start, 1e-20 * size)

    def costs(rows: np.ndarray) -> np.ndarray:
        if measured is None:
            return np.array([problem.cost(problem.from_angles(row)) for row in rows]) / unit
        # An optimizer that has run away is not worth any shots.
        is_sane = np.abs(rows).max(axis=1) < 1e9 * (1 + size**0.5)
        values = np.full(len(rows), np.inf)
        if is_sane.any():
            values[is_sane] = measured.costs(map(problem.from_angles, rows[is_sane]))[0] / unit
        return values

    def gradient(angles: np.ndarray) -> np.ndarray:
        x = problem.from_angles(angles)
        half = measured.gradient(x)[0] if measured else problem.gradient(x)
        return 2 / unit * problem.gradient_in_angles(angles, half)

    minimum = minimize(
        optimizer,
        lambda angles: float(costs(angles[None])[0]),
        problem.to_angles(problem.x0),
        gradient=gradient,
        batch_cost=costs,
        scales=[span.start for span in problem.spans.values()],
        noisy=measured is not None and measured.has_shots,
        rng=rng,
    )
    x = problem.from_angles(minimum.x)
    return judged(measured, x) if measured else Fitted(x, (minimum.value * unit) ** 0.5)
