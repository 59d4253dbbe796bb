"""What one step of a scheme does to a linear equation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._compiler.schemes import Tableau

MOST_STEPS = 10**9


def step_matrix(tableau: Tableau, lagged: np.ndarray, implicit: np.ndarray) -> np.ndarray:
    """Return the step of u_t = (lagged + implicit)·u/τ, taken as the compiler would take it.

    Both matrices may be stacked along leading axes. A singular step is infinite.
    """
    identity = np.eye(lagged.shape[-1])
    stage, rates = identity, list[np.ndarray]()
    for i, row in enumerate(tableau.a):
        before = known = identity + sum(w * rate for w, rate in zip(row, rates, strict=False))
        stage = stage if row[i] else known
        for _ in range(tableau.order if row[i] else 0):
            before, source = stage, known + row[i] * lagged @ stage
            try:
                stage = np.linalg.solve(identity - row[i] * implicit, source)
            except np.linalg.LinAlgError:
                return np.full(lagged.shape, np.inf)
        rates.append(lagged @ before + implicit @ stage)
    if tableau.a[-1] == tableau.b:
        return stage
    return identity + sum(w * rate for w, rate in zip(tableau.b, rates, strict=True))


def factors(tableau: Tableau, exponents: np.ndarray) -> np.ndarray:
    """Return what a step multiplies modes by, where the equation multiplies them by e^exponents."""
    implicit = np.reshape(exponents, (-1, 1, 1))
    return step_matrix(tableau, 0 * implicit, implicit).ravel()


def fewest_steps(is_too_few: Callable[[int], bool], steps: int) -> int:
    """Search upward from `steps` for a count that is enough, to 2 %, or else reach `MOST_STEPS`."""
    low = high = steps
    while high < MOST_STEPS and is_too_few(high):
        low, high = high, 2 * high
    while high - low > max(1, high // 50):
        middle = (low + high) // 2
        low, high = (middle, high) if is_too_few(middle) else (low, middle)
    return high
