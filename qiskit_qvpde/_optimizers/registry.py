"""The optimizer that a user's argument calls for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .black_box import BlackBox
from .gauss_newton import GaussNewton, GaussNewtonOptimizer
from .optimizer import Optimizer

# By the class of the user's settings. Anything else sees a fit only as a cost.
OPTIMIZERS: dict[type, Callable[[Any], Optimizer]] = {
    GaussNewton: GaussNewtonOptimizer,
}
DEFAULT_OPTIMIZER: Optimizer = GaussNewtonOptimizer(GaussNewton())


def optimizer_for(argument: object) -> Optimizer:
    """Return the optimizer for what a user passed, or raise `InputError`."""
    known = (build for kind, build in OPTIMIZERS.items() if isinstance(argument, kind))
    return next(known, BlackBox)(argument)
