"""Damped Gauss–Newton, and with it the fit of any ansatz to given values."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import InputError
from ..._memory import require_memory
from .kernel import Kernel

_RIDGE = 1.0
_DAMPING_RANGE = (1e-13, 1e12)
# The fraction of a step at which the residual's curvature is sampled.
_PROBE = 0.1
# A curvature correction longer than this fraction of its step marks the step as too long.
_MAX_BEND = 0.75
# A fit has stalled once this many iterations together gain less than this fraction of ‖r‖.
_STALL_ITERATIONS, _STALL_GAIN = 10, 0.01
# Below an acceptable ‖r‖, a fit goes on only while this many iterations together halve it.
_POLISH_ITERATIONS = 8
_LEAST_EFFECT = 0.03
_MAX_STARTS = 8


class LeastSquaresMinimum(NamedTuple):
    """The outcome of `levenberg_marquardt`.

    Attributes:
        x: The best point found.
        norm: ‖r‖ there.
        iterations: Calls of `linearize`.
        evaluations: Calls of `residual`.
        converged: Whether the tolerance was met or progress ended, before the iterations ran out.
        ridge: The damping with which to start a similar fit.
    """

    x: np.ndarray
    norm: float
    iterations: int
    evaluations: int
    converged: bool
    ridge: float


def _real(array: np.ndarray, split: bool) -> np.ndarray:
    """Return real numbers with the same norm: real and imaginary parts alternate if `split`."""
    if split:
        return np.ascontiguousarray(array, dtype=complex).view(float)
    return np.asarray(array, dtype=float)


class _RidgeSystem:
    """The minimizer of ‖r + Jᵀδ‖² + damping·‖δ‖², from the smaller of J's two Gram matrices."""

    def __init__(self, jacobian: np.ndarray) -> None:
        from scipy.linalg import blas, lapack

        # NumPy and SciPy each ship a BLAS with its own threads, which fight if both are woken.
        self._blas, self._lapack, self._columns = blas, lapack, jacobian.T
        self._tall = len(jacobian) > jacobian.shape[1]
        self._gram = blas.dsyrk(1.0, jacobian.T, trans=not self._tall, lower=True)

    def factorize(self, ridge: float) -> bool:
        """Factorize at this ridge, and say whether rounding allowed it."""
        matrix = self._gram.copy(order="F")
        matrix.ravel(order="F")[:: len(matrix) + 1] += ridge
        self._factor, failed = self._lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        return not failed

    def step(self, residual: np.ndarray) -> np.ndarray:
        """Return δ at the ridge last factorized."""
        if self._tall:
            dual = self._lapack.dpotrs(self._factor, residual, lower=1)[0]
            return self._blas.dgemv(-1.0, self._columns, dual, trans=1)
        descent = self._blas.dgemv(-1.0, self._columns, residual, trans=1)
        return self._lapack.dpotrs(self._factor, descent, lower=1)[0]

    def change(self, step: np.ndarray) -> np.ndarray:
        """Return Jᵀδ."""
        return self._blas.dgemv(1.0, self._columns, step)


def levenberg_marquardt(
    residual: Callable[[np.ndarray], np.ndarray],
    linearize: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    x0: ArrayLike,
    *,
    tolerance: float,
    max_iterations: int,
    ridge: float | None = None,
    acceptable: float = 0.0,
) -> LeastSquaresMinimum:
    """Minimize ‖r(x)‖ over real x by damped Gauss–Newton steps with geodesic acceleration.

    Each coordinate is measured by the largest effect it has had on r, so neither the units of x
    nor those of r matter. One extra residual a step gives the curvature along it, which lets long
    steps follow the narrow curved valleys of a circuit's cost.

    Args:
        residual: Returns r(x), one-dimensional, real or complex.
        linearize: Returns r(x) and its derivatives, shaped (len(x), len(r)).
        x0: The start.
        tolerance: The fit ends once ‖r‖ is at most this.
        max_iterations: The most calls of `linearize`.
        ridge: The first step's ridge, relative to the Gram matrix's unit diagonal.
        acceptable: Once ‖r‖ is at most this, the fit goes on only while it converges fast. So an
            ansatz that can be exact still gets there, and one that cannot stops early.
    """
    x = np.array(x0, dtype=float)
    least, most = _DAMPING_RANGE
    ridge = _RIDGE if ridge is None else min(max(ridge, least), _RIDGE)
    norms, evaluations, iterations = [float(np.linalg.norm(residual(x)))], 1, 0
    effects, ridges = np.zeros(len(x)), [ridge]
    stationary = not len(x)
    while tolerance < norms[-1] < np.inf and iterations < max_iterations and not stationary:
        iterations += 1
        r, jacobian = linearize(x)
        split = np.iscomplexobj(r) or np.iscomplexobj(jacobian)
        r, jacobian = _real(r, split), _real(jacobian, split)
        if not np.isfinite(lengths := np.sqrt(np.einsum("ij,ij->i", jacobian, jacobian))).all():
            break
        effects = np.maximum(effects, lengths)
        units = _units(effects, x, norms[-1])
        jacobian = jacobian / units[:, None]
        system, growth, stationary = _RidgeSystem(jacobian), 2.0, True
        while ridge < most:
            if system.factorize(ridge):
                step = system.step(r)
                change = system.change(step)
                promised = -change @ (2 * r + change)
                if promised <= 1e-15 * (r @ r):
                    break
                probe = _real(residual(x + _PROBE * step / units), split)
                bend = system.step(((probe - r) / _PROBE - change) / _PROBE)
                evaluations += 1
                if np.linalg.norm(bend) <= _MAX_BEND * np.linalg.norm(step):
                    step = step + bend
                trial = x + step / units
                norm = float(np.linalg.norm(residual(trial)))
                evaluations += 1
                if norm < norms[-1]:
                    gain = (norms[-1] ** 2 - norm**2) / promised
                    ridge = max(ridge * max(1 / 3, 1 - (2 * min(gain, 1) - 1) ** 3), least)
                    norms.append(norm)
                    ridges.append(ridge)
                    x, stationary = trial, _has_stalled(norms, ridges, acceptable)
                    break
            ridge, growth = ridge * growth, 2 * growth
    converged = norms[-1] <= tolerance or stationary
    return LeastSquaresMinimum(x, norms[-1], iterations, evaluations, converged, min(ridge, _RIDGE))


def _units(effects: np.ndarray, x: np.ndarray, norm: float) -> np.ndarray:
    """Return the size of each coordinate's effect on r, raised where it has next to none.

    An angle that hardly acts, such as one whose control qubit is nearly 0, would otherwise take
    steps of many turns.
    """
    typical = max(float((effects * np.abs(x)).max()), norm)
    floor = np.minimum(_LEAST_EFFECT * typical / np.maximum(np.abs(x), 1), effects.max())
    return np.maximum(effects, np.maximum(floor, 1e-150))


def _has_stalled(norms: list[float], ridges: list[float], acceptable: float) -> bool:
    """Whether progress has ended, and is not just waiting for the ridge to fall."""
    polishing = norms[-1] <= acceptable
    span, gain = (_POLISH_ITERATIONS, 0.5) if polishing else (_STALL_ITERATIONS, _STALL_GAIN)
    then = len(norms) - 1 - span
    return (
        then >= 0 and norms[-1] > (1 - gain) * norms[then] and ridges[-1] > ridges[then] / 2.5**span
    )


def train(
    kernel: Kernel,
    target: ArrayLike,
    *,
    rng: np.random.Generator,
    start: ArrayLike | None = None,
    tolerance: float = 1e-12,
    max_iterations: int = 300,
    acceptable: float = 0.0,
) -> tuple[float, np.ndarray, float]:
    """Fit a real scale times a circuit's state to given values.

    Args:
        kernel: The circuit's kernel.
        target: One value for each amplitude, in any shape.
        rng: The source of random starts.
        start: Angles to try first.
        tolerance: Training ends once the relative residual is at most this.
        max_iterations: The iterations of all starts together. A start that stalls above the
            tolerance leaves the remainder to a fresh one.
        acceptable: A relative residual below which slow progress and fresh starts are not worth
            their time.

    Returns:
        The scale, the angles and ‖scale·state − target‖/‖target‖.
    """
    count = kernel.num_parameters
    require_training_memory(kernel.num_qubits, count)
    values = _checked(kernel, target)
    angles = rng.uniform(-np.pi, np.pi, count) if start is None else np.array(start, float)
    if not (peak := np.abs(values).max()):
        return 0.0, angles, 0.0
    length = np.linalg.norm(values / peak)
    unit = values / peak / length

    def residual(x: np.ndarray) -> np.ndarray:
        return x[0] * kernel.state(x[1:]) - unit

    def linearize(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        state, derivatives = kernel.jacobian(x[1:])
        return x[0] * state - unit, np.vstack([state, x[0] * derivatives])

    fits = []
    for _ in range(_MAX_STARTS):
        # The best scale for a random state is near 0, where the angles would have no effect.
        sign = np.copysign(1, np.vdot(kernel.state(angles), unit).real)
        fit = levenberg_marquardt(
            residual,
            linearize,
            np.r_[sign, angles],
            tolerance=tolerance,
            max_iterations=max_iterations,
            acceptable=acceptable,
        )
        fits.append(fit)
        max_iterations -= fit.iterations
        if fit.norm <= max(tolerance, acceptable) or max_iterations <= 0:
            break
        angles = rng.uniform(-np.pi, np.pi, count)
    best = min(fits, key=lambda fit: fit.norm)
    return float(best.x[0] * length * peak), best.x[1:], best.norm


def require_training_memory(num_qubits: int, num_angles: int) -> None:
    """Refuse a circuit whose derivatives do not fit in memory."""
    require_memory(
        64.0 * (1 + num_angles) * 2**num_qubits,
        f"Training {num_angles} angles on {num_qubits} qubits",
        "Use fewer qubits or layers, or a Fourier or spectral ansatz.",
    )


def _checked(kernel: Kernel, target: ArrayLike) -> np.ndarray:
    size = 2**kernel.num_qubits
    try:
        values = np.asarray(target, dtype=complex).ravel()
    except (TypeError, ValueError):
        raise InputError(f"The values must be an array of numbers; got {target!r:.80}.") from None
    if len(values) != size:
        raise InputError(
            f"An ansatz on {kernel.num_qubits} qubits holds {size} values; got {len(values)}. "
            "Sample the function on the ansatz's grid."
        )
    if not np.isfinite(values).all():
        raise InputError(
            f"The values must be finite; got NaN or infinity at {np.argmin(np.isfinite(values))}."
        )
    if not kernel.is_real:
        return values
    if np.abs(values.imag).max() > 1e-12 * np.abs(values).max():
        raise InputError(
            "An ansatz with real amplitudes holds only real values; got complex ones. "
            "Use a complex ansatz such as ZGRQFT."
        )
    return values.real
