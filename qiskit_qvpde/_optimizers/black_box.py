"""A fit handed to a general optimizer, as a function of scales and angles."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._evaluation.exact import ExactFit
from .._evaluation.measured import MeasuredFit
from .adapters import minimize
from .gauss_newton import Fitted


def fit_with(
    optimizer: Any, problem: ExactFit, measured: MeasuredFit | None, rng: np.random.Generator
) -> Fitted:
    """Minimize a fit's cost, exact or measured, from its warm start."""
    size = problem.norm(problem.x0) ** 2 or 1.0
    # Stopping rules are absolute, so they see the cost in units of its start. A learning rate
    # instead needs a curvature near 1.
    start = 1e-3 * size if measured else problem.cost(problem.x0)
    unit = size if hasattr(optimizer, "learning_rate") else max(start, 1e-20 * size)
    variances = [0.0]

    def costs(rows: np.ndarray) -> np.ndarray:
        points = map(problem.from_angles, rows)
        if measured is None:
            return np.array([problem.cost(x) for x in points]) / unit
        values, variance = measured.costs(points)
        variances[0] = variance[-1]
        return values / unit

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
    if measured is None:
        return Fitted(x, (minimum.value * unit) ** 0.5)
    # A cost known to ±σ places its minimum to within √σ.
    return Fitted(x, 0.0, variances[0] ** 0.25)
