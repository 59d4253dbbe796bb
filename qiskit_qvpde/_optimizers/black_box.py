"""A fit handed to a general optimizer, as a function of scales and angles."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._engines.hadamard.hadamard_fit import MeasuredFit
from .._engines.hadamard.sampled_steps import judged
from .._engines.mesh.exact_fit import ExactFit
from .._engines.readout.framed_steps import judged_in_frames
from .._engines.readout.readout_fit import ReadoutFit
from .adapters import check_optimizer, describe, evaluation_bound, minimize
from .fitted import Fitted
from .optimizer import Calls, Memory


class BlackBox:
    """The `Optimizer` around any minimizer of a function. It starts each fit afresh."""

    linearizes = False

    def __init__(self, minimizer: object) -> None:
        check_optimizer(minimizer)
        self._minimizer = minimizer

    def minimize_exact(self, problem: ExactFit, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Minimize a fit whose overlaps are computed."""
        return _search(self._minimizer, problem, rng)

    def minimize_measured(
        self, measured: MeasuredFit, memory: Memory, rng: np.random.Generator
    ) -> Fitted:
        """Minimize a fit whose overlaps come from a device."""
        return _search(self._minimizer, measured, rng)

    def calls(self, measured: MeasuredFit, elsewhere: np.ndarray) -> list[Calls]:
        """Foretell `minimize_measured`: costs up to the minimizer's own limit, and gradients."""
        minimizer = self._minimizer
        limit = evaluation_bound(minimizer, len(elsewhere)) or math.inf
        uses_gradient = getattr(minimizer, "is_gradient_supported", callable(minimizer))
        # One more gradient tells how far from the minimum the search has stopped.
        gradients = Calls(
            measured.gradient_parts(elsewhere), 1, 1 + (limit if uses_gradient else 0)
        )
        return [Calls(measured.cost_parts(elsewhere), 1, limit), gradients]

    def identity(self) -> Any:
        """Return the minimizer's class or code, and its settings."""
        return describe(self._minimizer)


def _search(optimizer: object, problem: ExactFit | MeasuredFit, rng: np.random.Generator) -> Fitted:
    """Minimize a fit's cost, exact or measured, from its warm start."""
    size = problem.norm(problem.x0) ** 2 or 1.0
    # Stopping rules are absolute, so they see the cost in units of its start. A learning rate
    # instead needs a curvature near 1.
    start = 1e-3 * size if isinstance(problem, MeasuredFit) else problem.cost(problem.x0)
    unit = size if hasattr(optimizer, "learning_rate") else max(start, 1e-20 * size)

    def costs(rows: np.ndarray) -> np.ndarray:
        if isinstance(problem, ExactFit):
            return np.array([problem.cost(problem.from_angles(row)) for row in rows]) / unit
        # An optimizer that has run away is not worth any shots.
        is_sane = np.abs(rows).max(axis=1) < 1e9 * (1 + size**0.5)
        values = np.full(len(rows), np.inf)
        if is_sane.any():
            values[is_sane] = problem.costs(map(problem.from_angles, rows[is_sane]))[0] / unit
        return values

    def gradient(angles: np.ndarray) -> np.ndarray:
        x = problem.from_angles(angles)
        half = problem.gradient(x)[0] if isinstance(problem, MeasuredFit) else problem.gradient(x)
        return 2 / unit * problem.gradient_in_angles(angles, half)

    minimum = minimize(
        optimizer,
        lambda angles: float(costs(angles[None])[0]),
        problem.to_angles(problem.x0),
        gradient=gradient,
        batch_cost=costs,
        scales=[span.start for span in problem.spans.values()],
        noisy=isinstance(problem, MeasuredFit) and problem.has_shots,
        rng=rng,
    )
    x = problem.from_angles(minimum.x)
    if isinstance(problem, ReadoutFit):
        return judged_in_frames(problem, x)
    return (
        judged(problem, x)
        if isinstance(problem, MeasuredFit)
        else Fitted(x, (minimum.value * unit) ** 0.5)
    )
