"""The default optimizer: damped Gauss–Newton, warm-started, on exact or on measured gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._engines.hadamard.hadamard_fit import MeasuredFit
from .._engines.hadamard.sampled_steps import in_angles, in_coefficients
from .._engines.mesh.exact_fit import ExactFit
from .._engines.mesh.jacobian import Jacobian
from .._engines.mesh.normal_equations import NormalEquations
from .._engines.posed import PosedFit
from .._engines.readout.framed_steps import in_frames
from .._engines.readout.readout_fit import ReadoutFit
from .._errors import whole_number
from .._simulator.training import levenberg_marquardt
from .fitted import Fitted
from .optimizer import Calls, Memory

_TOLERANCE = 1e-12
# An intermediate state enters a step multiplied by τ, so a slow fit of one may end here.
_GOOD_ENOUGH = 0.02
_RESTARTS = 3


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

    def minimize_exact(self, problem: ExactFit, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Minimize a fit whose overlaps are computed."""
        if not problem.is_linear:
            return _exact_in_angles(problem, memory, self._limit(problem, False), rng)
        x, residual = problem.x0, problem.residual(problem.x0)
        jacobian = problem.jacobian(x)
        normal = _normal_equations(problem, memory, problem.jacobian)
        for _ in range(3):
            if not np.isfinite(gradient := jacobian.adjoint(residual)).all():
                return Fitted(x + gradient, np.inf)
            step = -normal.solve(gradient)
            x, residual = x + step, residual + jacobian.apply(step)
            if not normal.needs_refinement:
                break
        rest = jacobian.adjoint(residual) if problem.fit.has_spikes else residual
        return Fitted(x, float(np.linalg.norm(rest)))

    def minimize_measured(
        self, measured: MeasuredFit, memory: Memory, rng: np.random.Generator
    ) -> Fitted:
        """Minimize a fit whose overlaps come from a device."""
        limit = self._limit(measured, measured.has_shots)
        if isinstance(measured, ReadoutFit):
            return in_frames(measured, limit)
        if measured.is_linear:
            geometry = _normal_equations(measured, memory, measured.geometry)
            return in_coefficients(measured, geometry.solve, limit)
        return in_angles(measured, limit)

    def calls(self, measured: MeasuredFit, elsewhere: np.ndarray) -> list[Calls]:
        """Foretell `minimize_measured`: a gradient at the start, and then the iterations."""
        more = self._limit(measured, measured.has_shots) - 1
        if isinstance(measured, ReadoutFit):
            first, later = measured.foretold(measured.x0, False), measured.foretold(elsewhere, True)
            return [
                *(Calls(each, 1, 1) for each in first),
                *(Calls(each, 0, more) for each in later),
            ]
        calls = [Calls(measured.gradient_parts(measured.x0), 1, 1)]
        if not measured.is_linear:
            calls.append(Calls(measured.gradient_parts(elsewhere), min(more, 1), more))
        elif measured.fit.has_diagonal:
            calls.append(
                Calls(measured.curvature_parts(measured.x0, elsewhere), min(more, 1), more)
            )
        return calls

    def identity(self) -> dict[str, int | None]:
        """Return the settings."""
        return vars(self.settings)

    def _limit(self, problem: PosedFit, has_shots: bool) -> int:
        default = (6 if problem.is_linear else 30) if has_shots else 100
        return self.settings.max_iterations or default


def _normal_equations(
    problem: PosedFit, memory: Memory, jacobian: Callable[[np.ndarray], Jacobian]
) -> NormalEquations:
    fit = problem.fit
    if not fit.is_constant or memory.solvers.get(fit.name, [None])[0] is not fit:
        memory.solvers[fit.name] = fit, NormalEquations(jacobian(problem.x0))
    return memory.solvers[fit.name][1]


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
            rows, residual = problem.rows(x)[empty], problem.residual(x)
            x[empty] = np.copysign(
                start / np.linalg.norm(rows, axis=1), -(rows.conj() @ residual).real
            )
        fit = levenberg_marquardt(
            problem.residual,
            lambda x: (problem.residual(x), problem.rows(x)),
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
