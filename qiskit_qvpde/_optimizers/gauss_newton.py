"""The default optimizer: damped Gauss–Newton, warm-started, on exact or on measured gradients."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._errors import whole_number
from .._evaluation.exact import ExactFit
from .._evaluation.measured import MeasuredFit
from ..library._training import levenberg_marquardt
from .linear import NormalEquations, as_real

_TOLERANCE = 1e-12
# An intermediate state enters a step multiplied by τ, so a slow fit of one may end here.
_GOOD_ENOUGH = 0.02
_RESTARTS = 3
# A measured step counts as real once its squared length is this many times its variance.
_SIGNIFICANCE = 3
_PROBES = 8


class Fitted(NamedTuple):
    """Where a fit ended.

    Attributes:
        residual: ‖r‖ if exact. If measured, the length of the step that was still called for.
        noise: The standard error of the state, in norm.
    """

    x: np.ndarray
    residual: float
    noise: float = 0.0


@dataclass
class Memory:
    """What one fit passes to the same fit of the next step. `solvers` can always be rebuilt."""

    damping: dict[str, float] = field(default_factory=dict)
    solvers: dict[str, NormalEquations] = field(default_factory=dict)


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

    def _limit(self, problem: ExactFit, has_shots: bool) -> int:
        return self.max_iterations or ((6 if problem.is_linear else 30) if has_shots else 100)

    def _exact(self, problem: ExactFit, memory: Memory, rng: np.random.Generator) -> Fitted:
        if not problem.is_linear:
            return _exact_in_angles(problem, memory, self._limit(problem, False), rng)
        x, residual = problem.x0, problem.residual(problem.x0)
        jacobian = problem.jacobian(x)
        normal = _normal_equations(problem, memory, mean_field=False)
        for _ in range(3):
            if not np.isfinite(gradient := jacobian.adjoint(residual)).all():
                return Fitted(x + gradient, np.inf)
            step = -normal.solve(gradient)
            x, residual = x + step, residual + jacobian.apply(step)
            if not normal.needs_refinement:
                break
        return Fitted(x, float(np.linalg.norm(residual)))

    def _measured(self, measured: MeasuredFit, memory: Memory) -> Fitted:
        limit = self._limit(measured.problem, measured.has_shots)
        if measured.problem.is_linear:
            return _measured_in_coefficients(measured, memory, limit)
        return _measured_in_angles(measured, limit)


def _normal_equations(problem: ExactFit, memory: Memory, mean_field: bool) -> NormalEquations:
    name = problem.fit.name
    if name not in memory.solvers or not problem.fit.is_constant:
        memory.solvers[name] = NormalEquations(problem.jacobian(problem.x0, mean_field))
    return memory.solvers[name]


def _exact_in_angles(
    problem: ExactFit, memory: Memory, limit: int, rng: np.random.Generator
) -> Fitted:
    x, name = problem.x0, problem.fit.name
    start = float(np.linalg.norm(problem.residual(x)))
    size = max(problem.norm(x), start)
    is_angle = problem.units(x)[1]
    empty = [i for i in np.flatnonzero(~is_angle[:-1] & is_angle[1:]) if not x[i]] if start else []
    acceptable = _GOOD_ENOUGH * size if problem.fit.kind == "definition" else 0.0
    best = Fitted(x, start)
    for attempt in range(1 + _RESTARTS * bool(empty)):
        if empty:
            x = np.where(is_angle & (attempt > 0), rng.uniform(-np.pi, np.pi, len(x)), problem.x0)
            # At scale 0 the angles have no effect, so start at the size that the target has.
            rows, residual = problem.jacobian(x).rows()[empty], problem.residual(x)
            x[empty] = np.copysign(
                start / np.linalg.norm(rows, axis=1), -(rows.conj() @ residual).real
            )
        fit = levenberg_marquardt(
            problem.residual,
            lambda x: (problem.residual(x), problem.jacobian(x).rows()),
            x,
            tolerance=_TOLERANCE * size,
            acceptable=acceptable,
            max_iterations=limit,
            damping=None if empty else memory.damping.get(name),
        )
        if fit.norm <= best.residual:
            best, memory.damping[name] = Fitted(fit.x, fit.norm), fit.damping
        if best.residual <= _GOOD_ENOUGH * size:
            break
    return best


def _measured_in_coefficients(measured: MeasuredFit, memory: Memory, limit: int) -> Fitted:
    """Take one Gauss–Newton step. Where the operator holds a Diagonal, measure its curvature too.

    The step then minimizes the preconditioned gradient over the directions measured so far, which
    tolerates noise better than conjugate gradients do.
    """
    problem = measured.problem
    solve, x = _normal_equations(problem, memory, mean_field=True).solve, problem.x0
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x)))

    def spread(variance: np.ndarray) -> float:
        """Estimate the squared error that noise in a gradient leaves in the step."""
        return float(np.mean([np.sum(solve(row) ** 2) for row in signs * np.sqrt(variance)]))

    gradient, variance = measured.gradient(x)
    wanted, floor = -solve(gradient), spread(variance)
    if not problem.fit.has_diagonal:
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
        if rest @ rest <= max(noise, (100 * _TOLERANCE) ** 2 * (step @ step)):
            return Fitted(x + step + rest, 0.0, noise**0.5)
    return Fitted(x + step + rest, float(np.linalg.norm(rest)), noise**0.5)


def _measured_in_angles(measured: MeasuredFit, limit: int) -> Fitted:
    """Iterate until a step is no longer than its own noise, and leave that last step untaken.

    At the warm start the identity terms cancel, so the first step is by far the least noisy.
    """
    problem = measured.problem
    x, caution, last, noise = problem.x0, 1.0, np.inf, 0.0
    for iteration in range(limit):
        gradient, variance = measured.gradient(x)
        size, metric = problem.norm(x), problem.metric(x)
        inverse = _damped_inverse(problem, x, metric, variance)
        step = -inverse @ gradient
        moved = float(step @ metric @ step)
        floor = float(np.einsum("ij,ij->j", inverse, metric @ inverse) @ variance)
        if iteration and moved <= max(_SIGNIFICANCE * floor, (1e3 * _TOLERANCE * size) ** 2):
            return Fitted(x, 0.0, noise**0.5)
        # The metric sees Diagonals only by their means, so a step can overshoot.
        if moved > last and problem.fit.has_diagonal:
            caution = max(caution / 2, 0.05)
        x = problem.follow(x, caution * step)
        last, noise = moved if size else np.inf, floor
    return Fitted(x, moved**0.5, noise**0.5)


def _damped_inverse(
    problem: ExactFit, x: np.ndarray, metric: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Invert the curvature, but not along angles that move the state too little for the noise."""
    units, size = problem.units(x)[0], problem.norm(x)
    reaches, axes = np.linalg.eigh(metric / np.outer(units, units))
    kept = reaches > 1e-10 * reaches[-1]
    # Along these directions, a unit step moves the state by a unit.
    directions = axes[:, kept] / np.sqrt(reaches[kept]) / units[:, None]
    rows = directions.T @ as_real(problem.jacobian(x, mean_field=True).rows())
    flat = min(2 * np.mean(variance / units**2) ** 0.5 / size, 0.3) if size else 0
    curvature = rows @ rows.T + np.diag((flat / reaches[kept]) ** 2)
    return directions @ np.linalg.pinv(curvature, 1e-12, hermitian=True) @ directions.T
