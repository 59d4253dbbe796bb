"""The default optimizer: damped Gauss–Newton, warm-started, on exact or on measured gradients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._errors import whole_number
from .optimizer import Calls, Fitted, LeastSquares, MeasuredLeastSquares, Memory


@dataclass(frozen=True, kw_only=True)
class GaussNewton:
    """Damped Gauss–Newton on the least-squares cost, warm-started from the previous step.

    Fourier and spectral ansätze are linear in their coefficients, so one step in those is enough.
    On a device, gradients come from Hadamard tests, the metric from the ansatz's own geometry, and
    the fit stops at the noise floor.

    Args:
        max_iterations: The most iterations of one fit. By default 100; with shots, 6 in
            coefficients and 30 in angles.
    """

    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            object.__setattr__(
                self, "max_iterations", whole_number("max_iterations", self.max_iterations, 1)
            )


@dataclass(frozen=True)
class GaussNewtonOptimizer:
    """The `Optimizer` that a user's `GaussNewton` sets up."""

    settings: GaussNewton
    linearizes = True

    def minimize(self, problem: LeastSquares, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Iterate in the problem's own way, which depends on what it can compute or measure."""
        return problem.gauss_newton(self.settings.max_iterations, memory, rng)

    def calls(self, problem: MeasuredLeastSquares, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls that `minimize` would make."""
        return problem.gauss_newton_calls(self.settings.max_iterations, elsewhere)

    def identity(self) -> dict[str, int | None]:
        """Return the settings."""
        return vars(self.settings)
