"""Gauss–Newton on measured gradients, which stops at the noise floor."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._optimizers.optimizer import Fitted
from ..jacobian import as_real

if TYPE_CHECKING:
    from .hadamard_fit import HadamardFit

# A step counts as real once its squared length is this many times its variance.
_SIGNIFICANCE = 3
# Without noise, a step this small against the state ends a fit.
_TOLERANCE = 1e-10
_PROBES = 8


def in_coefficients(
    posed: HadamardFit, solve: Callable[[np.ndarray], np.ndarray], limit: int
) -> Fitted:
    """Take one step, by the geometry's inverse curvature `solve`.

    Where the operator holds a Diagonal, its curvature is measured too. The step then minimizes the
    preconditioned gradient over the directions measured so far, which tolerates noise better than
    conjugate gradients do.
    """
    x = posed.x0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x)))

    def probes(variance: np.ndarray) -> np.ndarray:
        """Return some errors that noise in a gradient may leave in the unknowns."""
        return np.array([solve(row) for row in signs * np.sqrt(variance)])

    def spread(errors: np.ndarray) -> np.ndarray:
        return posed.totals(np.mean(errors**2, 0))

    gradient, variance = posed.measured_gradient(x)
    wanted, errors = -solve(gradient), probes(variance)
    floor, scatter = spread(errors), posed.changes(x, errors)
    if not posed.fit.has_diagonal:
        return Fitted(x + wanted, 0.0, floor**0.5, scatter)
    step, rest, noise = np.zeros(len(x)), wanted, floor
    directions, images, spreads = [], [], []
    for _ in range(limit - 1):
        curvature, variance = posed.curvature(x, rest)
        length = np.linalg.norm(rest) or 1
        directions.append(rest / length)
        images.append(solve(curvature) / length)
        spreads.append(spread(probes(variance)) / length**2)
        mix = np.linalg.lstsq(np.transpose(images), wanted, rcond=None)[0]
        step, rest, noise = mix @ directions, wanted - mix @ images, floor + mix**2 @ spreads
        if rest @ rest <= max(noise.sum(), _TOLERANCE**2 * (step @ step)):
            return Fitted(x + step + rest, 0.0, noise**0.5, scatter)
    left = posed.changes(x, -rest[None])
    return Fitted(x + step + rest, float(np.linalg.norm(rest)), noise**0.5, scatter, left)


class _Step(NamedTuple):
    """A step from measured gradients.

    Attributes:
        moved: The square of how far it moves the states.
        floor: The variance that it leaves in each of them.
        errors: Steps that its noise is a sum of, each with a random sign.
        ridge: The reach below which it holds directions back.
    """

    step: np.ndarray
    moved: float
    floor: np.ndarray
    errors: np.ndarray
    ridge: float


def in_angles(posed: HadamardFit, limit: int) -> Fitted:
    """Iterate until a step is no longer than its own noise, and leave that last step untaken.

    At the warm start the identity terms cancel, so the first step is by far the least noisy.
    """
    x, caution, last = posed.x0, 1.0, np.inf
    fitted = Fitted(x, 0.0)
    for iteration in range(limit):
        found, size = _next_step(posed, x), posed.norm(x)
        least = max(_SIGNIFICANCE * found.floor.sum(), (10 * _TOLERANCE * size) ** 2)
        if iteration and found.moved <= least:
            return fitted._replace(residual=0.0, left=None, is_cut_short=False)
        # The metric sees Diagonals only by their means, so a step can overshoot.
        if found.moved > last and posed.fit.has_diagonal:
            caution = max(caution / 2, 0.05)
        end, last = posed.follow(x, caution * found.step), found.moved if size else np.inf
        fitted = _fitted(posed, x, found, 1.0)._replace(x=end, is_cut_short=True)
        x = end
    return fitted


def assessed(posed: HadamardFit, x: np.ndarray) -> Fitted:
    """Measure how far from the minimum another optimizer has stopped."""
    found = _next_step(posed, x)
    real = max(found.moved - _SIGNIFICANCE * found.floor.sum(), 0)
    return _fitted(posed, x, found, (real / (found.moved or 1)) ** 0.5)


def _fitted(posed: HadamardFit, x: np.ndarray, found: _Step, fraction: float) -> Fitted:
    """Report a fit at x, where this fraction of a step is still called for."""
    scatter, left = (posed.changes(x, r) for r in (found.errors, -fraction * found.step[None]))
    residual, noise = fraction * found.moved**0.5, found.floor**0.5
    return Fitted(x, residual, noise, scatter, left, ridge=found.ridge)


def _next_step(posed: HadamardFit, x: np.ndarray) -> _Step:
    (gradient, variance), metric = posed.measured_gradient(x), posed.metric(x)
    inverse, ridge = _ridge_inverse(posed, x, metric, variance)
    step = -inverse @ gradient
    floor = posed.totals(inverse * (metric @ inverse) @ variance).clip(0)
    errors = np.sqrt(variance)[:, None] * inverse
    return _Step(step, float(step @ metric @ step), floor, errors, ridge)


def _ridge_inverse(
    posed: HadamardFit, x: np.ndarray, metric: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, float]:
    """Invert the curvature, but not along angles that move the state too little for the noise."""
    units, size = posed.units(x)[0], posed.norm(x)
    reaches, axes = np.linalg.eigh(metric / np.outer(units, units))
    kept = reaches > 1e-10 * reaches[-1]
    # Along these directions, a unit step moves the state by a unit.
    directions = axes[:, kept] / np.sqrt(reaches[kept]) / units[:, None]
    rows = directions.T @ as_real(posed.geometry(x).rows())
    flat = min(2 * np.mean(variance / units**2) ** 0.5 / size, 0.3) if size else 0
    curvature = rows @ rows.T + np.diag((flat / reaches[kept]) ** 2)
    return directions @ np.linalg.pinv(curvature, 1e-12, hermitian=True) @ directions.T, flat
