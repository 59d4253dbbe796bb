"""Gauss–Newton on measured gradients, which stops at the noise floor."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._costs.measured import MeasuredFit
from .fitted import Fitted
from .linear import as_real

# A step counts as real once its squared length is this many times its variance.
_SIGNIFICANCE = 3
# Without noise, a step this small against the state ends a fit.
_TOLERANCE = 1e-10
_PROBES = 8


def in_coefficients(
    measured: MeasuredFit, solve: Callable[[np.ndarray], np.ndarray], limit: int
) -> Fitted:
    """Take one step, by the geometry's inverse curvature `solve`.

    Where the operator holds a Diagonal, its curvature is measured too. The step then minimizes the
    preconditioned gradient over the directions measured so far, which tolerates noise better than
    conjugate gradients do.
    """
    x = measured.x0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x)))

    def spread(variance: np.ndarray) -> np.ndarray:
        """Estimate the squared error that noise in a gradient leaves in each unknown."""
        return measured.totals(np.mean([solve(row) ** 2 for row in signs * np.sqrt(variance)], 0))

    gradient, variance = measured.gradient(x)
    wanted, floor = -solve(gradient), spread(variance)
    if not measured.fit.has_diagonal:
        return Fitted(x + wanted, 0.0, floor**0.5)
    step, rest, noise = np.zeros(len(x)), wanted, floor
    directions, images, spreads = [], [], []
    for _ in range(limit - 1):
        curvature, variance = measured.curvature(x, rest)
        length = np.linalg.norm(rest) or 1
        directions.append(rest / length)
        images.append(solve(curvature) / length)
        spreads.append(spread(variance) / length**2)
        mix = np.linalg.lstsq(np.transpose(images), wanted, rcond=None)[0]
        step, rest, noise = mix @ directions, wanted - mix @ images, floor + mix**2 @ spreads
        if rest @ rest <= max(noise.sum(), _TOLERANCE**2 * (step @ step)):
            return Fitted(x + step + rest, 0.0, noise**0.5)
    return Fitted(x + step + rest, float(np.linalg.norm(rest)), noise**0.5)


def in_angles(measured: MeasuredFit, limit: int) -> Fitted:
    """Iterate until a step is no longer than its own noise, and leave that last step untaken.

    At the warm start the identity terms cancel, so the first step is by far the least noisy.
    """
    x, caution, last, noise = measured.x0, 1.0, np.inf, np.zeros(1)
    for iteration in range(limit):
        step, moved, floor = _next_step(measured, x)
        size = measured.norm(x)
        if iteration and moved <= max(_SIGNIFICANCE * floor.sum(), (10 * _TOLERANCE * size) ** 2):
            return Fitted(x, 0.0, noise**0.5)
        # The metric sees Diagonals only by their means, so a step can overshoot.
        if moved > last and measured.fit.has_diagonal:
            caution = max(caution / 2, 0.05)
        x = measured.follow(x, caution * step)
        last, noise = moved if size else np.inf, floor
    return Fitted(x, moved**0.5, noise**0.5)


def judged(measured: MeasuredFit, x: np.ndarray) -> Fitted:
    """Measure how far from the minimum another optimizer has stopped."""
    _, moved, floor = _next_step(measured, x)
    return Fitted(x, max(moved - _SIGNIFICANCE * floor.sum(), 0) ** 0.5, floor**0.5)


def _next_step(measured: MeasuredFit, x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return a step, the square of how far it moves the states, and each one's variance."""
    (gradient, variance), metric = measured.gradient(x), measured.metric(x)
    inverse = _damped_inverse(measured, x, metric, variance)
    step = -inverse @ gradient
    return (
        step,
        float(step @ metric @ step),
        measured.totals(inverse * (metric @ inverse) @ variance).clip(0),
    )


def _damped_inverse(
    measured: MeasuredFit, x: np.ndarray, metric: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Invert the curvature, but not along angles that move the state too little for the noise."""
    units, size = measured.units(x)[0], measured.norm(x)
    reaches, axes = np.linalg.eigh(metric / np.outer(units, units))
    kept = reaches > 1e-10 * reaches[-1]
    # Along these directions, a unit step moves the state by a unit.
    directions = axes[:, kept] / np.sqrt(reaches[kept]) / units[:, None]
    rows = directions.T @ as_real(measured.geometry(x).rows())
    flat = min(2 * np.mean(variance / units**2) ** 0.5 / size, 0.3) if size else 0
    curvature = rows @ rows.T + np.diag((flat / reaches[kept]) ** 2)
    return directions @ np.linalg.pinv(curvature, 1e-12, hermitian=True) @ directions.T
