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
# The longest step that a measured fit takes in the angles, in radians.
_RADIUS = 0.7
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
    """Iterate within a trust radius, and stop once a step is no longer than its own noise."""
    problem = measured.problem
    x, radius, caution, last, noise = problem.x0, _RADIUS, 1.0, np.inf, 0.0
    for iteration in range(limit):
        gradient, variance = measured.gradient(x)
        (units, is_angle), size = problem.units(x), problem.norm(x)
        rows = as_real(problem.jacobian(x, mean_field=True).rows()) / units[:, None]
        curvatures, axes = np.linalg.eigh(rows @ rows.T)
        slopes, spreads = (gradient / units) @ axes, (variance / units**2) @ axes**2
        # Noise along a nearly flat direction would turn the angles far, and bend the state.
        flat = 0.5 * (spreads.mean() ** 0.5 / size) ** 0.5 if size else 0
        damping = min(max(flat, 1e-9), 0.3) * np.median(
            curvatures[curvatures > 1e-9 * curvatures[-1]]
        )
        while True:
            gains = curvatures / (curvatures**2 + damping**2)
            step = -(axes @ (gains * slopes)) / units
            if not np.linalg.norm(step[is_angle]) > radius:
                break
            damping *= 1.5
        moved, floor = (float(gains**2 * curvatures @ each) for each in (slopes**2, spreads))
        if iteration and moved <= max(1.5 * floor, (1e3 * _TOLERANCE * size) ** 2):
            return Fitted(x, 0.0, max(noise, floor) ** 0.5 if iteration > 1 else noise**0.5)
        pull = float(slopes**2 @ (curvatures / (curvatures**2 + 1e-4 * curvatures[-1] ** 2)))
        if pull > last:
            radius, caution = radius / 2, max(0.7 * caution, 0.1)
        else:
            radius = min(1.3 * radius, _RADIUS)
        x, last, noise = x + caution * step, pull if size else np.inf, floor
    return Fitted(x, moved**0.5, noise**0.5)
