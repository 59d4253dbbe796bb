"""The optimizer that a user's argument calls for: Gauss–Newton, or any minimizer of a function."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .adapters import check_optimizer, describe, evaluation_bound, minimize
from .gauss_newton import GaussNewton, GaussNewtonOptimizer
from .optimizer import Calls, Fitted, LeastSquares, MeasuredLeastSquares, Memory, Optimizer


class BlackBox:
    """The `Optimizer` around any minimizer of a function. It starts each fit afresh."""

    linearizes = False

    def __init__(self, minimizer: object) -> None:
        check_optimizer(minimizer)
        self._minimizer = minimizer

    def minimize(self, problem: LeastSquares, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Minimize the cost from its warm start."""
        size = problem.norm(problem.x0) ** 2 or 1.0
        # Stopping rules are absolute, so they see the cost in units of its start. A learning rate
        # instead needs a curvature near 1.
        start = max(problem.typical_cost(), 1e-20 * size)
        unit = size if hasattr(self._minimizer, "learning_rate") else start

        def costs(rows: np.ndarray) -> np.ndarray:
            # An optimizer that has run away is not worth any shots.
            is_sane = np.abs(rows).max(axis=1) < 1e9 * (1 + max(size, start) ** 0.5)
            values = np.full(len(rows), np.inf)
            if is_sane.any():
                values[is_sane] = problem.costs(map(problem.from_angles, rows[is_sane])) / unit
            return values

        def gradient(angles: np.ndarray) -> np.ndarray:
            half = problem.gradient(problem.from_angles(angles))
            return 2 / unit * problem.gradient_in_angles(angles, half)

        minimum = minimize(
            self._minimizer,
            lambda angles: float(costs(angles[None])[0]),
            problem.to_angles(problem.x0),
            gradient=gradient,
            batch_cost=costs,
            scales=[span.start for span in problem.spans.values()],
            noisy=problem.has_shots,
            rng=rng,
        )
        return problem.assess(problem.from_angles(minimum.x), minimum.value * unit)

    def calls(self, problem: MeasuredLeastSquares, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls of `minimize`: costs up to the minimizer's own limit, and gradients."""
        minimizer = self._minimizer
        limit = evaluation_bound(minimizer, len(elsewhere)) or math.inf
        uses_gradient = getattr(minimizer, "is_gradient_supported", callable(minimizer))
        # One more gradient tells how far from the minimum the search has stopped.
        gradients = Calls(problem.gradient_parts(elsewhere), 1, 1 + (limit if uses_gradient else 0))
        return [Calls(problem.cost_parts(elsewhere), 1, limit), gradients]

    def identity(self) -> Any:
        """Return the minimizer's class or code, and its settings."""
        return describe(self._minimizer)


# By the class of the user's settings. Anything else sees a fit only as a cost.
OPTIMIZERS: dict[type, Callable[[Any], Optimizer]] = {
    GaussNewton: GaussNewtonOptimizer,
}
DEFAULT_OPTIMIZER: Optimizer = GaussNewtonOptimizer(GaussNewton())


def optimizer_for(argument: object) -> Optimizer:
    """Return the optimizer for what a user passed, or raise `InputError`."""
    known = (build for kind, build in OPTIMIZERS.items() if isinstance(argument, kind))
    return next(known, BlackBox)(argument)
