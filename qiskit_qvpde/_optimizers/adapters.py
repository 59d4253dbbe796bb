"""One way to run every kind of optimizer that a user may pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from . import external
from .description import plain
from .implicit_filtering import ImplicitFiltering
from .nevergrad_search import Nevergrad
from .objective import Objective

_BUDGETED = (Nevergrad, ImplicitFiltering)


class Minimum(NamedTuple):
    """Where a minimization ended, and the points at which it took the cost and its gradient."""

    x: np.ndarray
    value: float
    evaluations: int
    gradient_evaluations: int


def minimize(
    optimizer: object,
    cost: Callable[[np.ndarray], float],
    x0: ArrayLike,
    *,
    gradient: Callable[[np.ndarray], np.ndarray] | None = None,
    batch_cost: Callable[[np.ndarray], np.ndarray] | None = None,
    scales: Sequence[int] = (0,),
    noisy: bool = False,
    rng: np.random.Generator,
) -> Minimum:
    """Minimize a cost from a warm start.

    Args:
        optimizer: Anything that `check_optimizer` accepts. It is left unchanged.
        cost: The cost at one point.
        x0: The start.
        gradient: The cost's gradient, for the optimizers that use one.
        batch_cost: The cost at each of many rows, used wherever the optimizer allows.
        scales: The indices of the scales in x. All else are angles.
        noisy: Whether the cost is random. The lowest value seen is then mostly luck, so the
            result is the optimizer's own recommendation, with a fresh value.
        rng: The source of all the optimizer's randomness.

    Returns:
        Unless `noisy`, the best point seen, which is never worse than the start.
    """
    optimizer = _resolved(optimizer)
    start = np.array(x0, dtype=float)
    objective = Objective(cost, start, gradient, batch_cost)
    objective(start)
    if not len(start):
        x = start
    elif isinstance(optimizer, _BUDGETED):
        x = optimizer._search(objective, scales, optimizer.budget - 1, rng)
    else:
        x = external.search(optimizer, objective, scales, rng)
    value = np.inf
    if np.isfinite(x).all() and (noisy or not np.array_equal(x, objective.best_x)):
        value = objective(x)
    if not noisy or value == np.inf:
        x, value = objective.best_x, objective.best_value
    return Minimum(x, value, objective.evaluations, objective.gradient_evaluations)


def check_optimizer(optimizer: object) -> None:
    """Raise `InputError` unless `minimize` can run this optimizer."""
    _resolved(optimizer)


def evaluation_bound(optimizer: object, dimension: int) -> int | None:
    """Return the most cost evaluations of one `minimize`, or `None` if there is no known limit.

    Finite differences are included, as if no gradient were given.
    """
    optimizer = _resolved(optimizer)
    if isinstance(optimizer, _BUDGETED):
        return optimizer.budget
    most = external.most_evaluations(optimizer, dimension)
    # `minimize` itself evaluates the start and the recommendation.
    return None if most is None else int(most) + 2


def describe(optimizer: object) -> Any:
    """Return JSON data that is the same in every process and changes with the settings."""
    return plain(_resolved(optimizer))


def _resolved(optimizer: object) -> Any:
    if isinstance(optimizer, str):
        return Nevergrad(optimizer)
    if isinstance(optimizer, type):
        name = optimizer.__name__
        raise InputError(f"The optimizer must be an instance; got the class {name}. Use {name}().")
    if isinstance(optimizer, _BUDGETED) or external.is_qiskit_optimizer(optimizer):
        return optimizer
    if external.is_minimizer(optimizer):
        external.check_scipy_method(optimizer)
        return optimizer
    raise InputError(
        "The optimizer must be a qiskit-algorithms Optimizer, a function that is called like "
        "scipy.optimize.minimize(fun, x0, jac=..., bounds=...), Nevergrad(...), "
        f"ImplicitFiltering(...) or the name of a nevergrad optimizer; got {optimizer!r:.80}."
    )
