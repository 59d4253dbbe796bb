"""A fit as a least-squares problem in its unknowns' parameters, evaluated on a mesh.

The residual is formed itself: summing a cost's expanded terms would lose 16ⁿ in precision.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Fit, StateSpec
from ..._numerics.series.modes import Modes, analyze, synthesize
from ..._numerics.simulator.training import levenberg_marquardt
from ..._optimizers.optimizer import Fitted, Memory
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.samples import Samples
from ..._states.selection import bases_of
from ..._states.symbols import mean_symbol, regularized
from ..._states.trained_state import TrainedState
from ..jacobian import Jacobian, joined
from ..posed import PosedFit

_TOLERANCE = 1e-12
# An intermediate state enters a step multiplied by τ, so a slow fit of one may end here.
_GOOD_ENOUGH = 0.02
_RESTARTS = 3
_MAX_ITERATIONS = 100


class ExactFit(PosedFit):
    """A fit whose overlaps are computed."""

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return all the residuals, flat, and weighted so that their norm is that on the grid."""
        self.evaluations += 1
        vectors = MeshEvaluator.of(self.samples, self.states(x))
        return joined([vectors.mesh.weighted(vectors(tree)).ravel() for tree in self.fit.residuals])

    def jacobian(self, x: np.ndarray) -> Jacobian:
        """Return the residual's derivative at x."""
        vectors = MeshEvaluator.of(self.samples, self.states(x))
        return Jacobian(self.fit, self.models, self.spans, x, vectors)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the residual's derivative by each parameter."""
        return self.jacobian(x).rows()

    def cost(self, x: np.ndarray) -> float:
        """Return ‖residual‖²."""
        residual = self.residual(x)
        return float(np.vdot(residual, residual).real)

    def costs(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """Return the cost at each point."""
        return np.array([self.cost(x) for x in points])

    def typical_cost(self) -> float:
        """Return the cost at the warm start."""
        return self.cost(self.x0)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""
        return self.jacobian(x).adjoint(self.residual(x))

    def centred_norm(self, x: np.ndarray) -> float:
        """Return the first residual's norm, less the mean that a free constant leaves unmet."""
        vectors = MeshEvaluator.of(self.samples, self.states(x))
        residual = vectors.mesh.filled(vectors(self.fit.residuals[0]))
        return vectors.mesh.norm(residual - vectors.mesh.mean(residual))

    def source_norm(self) -> float:
        """Return the residual's norm with the unknowns at zero."""
        return float(self.cost(np.zeros_like(self.x0)) ** 0.5)

    def assess(self, x: np.ndarray, cost: float) -> Fitted:
        """Report the residual where a search has stopped."""
        return Fitted(x, cost**0.5)

    def gauss_newton(self, limit: int | None, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Solve a linear fit outright, and any other by Levenberg–Marquardt iterations."""
        if not self.is_linear:
            return _in_angles(self, memory, limit or _MAX_ITERATIONS, rng)
        x, residual = self.x0, self.residual(self.x0)
        jacobian, normal = self.jacobian(x), self.normal_equations(self.jacobian, memory)
        for _ in range(3):
            if not np.isfinite(gradient := jacobian.adjoint(residual)).all():
                return Fitted(x + gradient, np.inf)
            step = -normal.solve(gradient)
            x, residual = x + step, residual + jacobian.apply(step)
            if not normal.needs_refinement:
                break
        rest = jacobian.adjoint(residual) if self.fit.has_spikes else residual
        return Fitted(x, float(np.linalg.norm(rest)))


def _in_angles(problem: ExactFit, memory: Memory, limit: int, rng: np.random.Generator) -> Fitted:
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
            ridge=None if empty else memory.ridge.get(name),
        )
        if fit.norm <= best.residual:
            best, memory.ridge[name] = Fitted(fit.x, fit.norm), fit.ridge
        if best.residual <= _GOOD_ENOUGH * size:
            break
    return best


class PreconditionedFit(ExactFit):
    """An exact, linear fit whose residuals are divided by their operators' mean symbols.

    The solution stays the same, but the residual then measures the error itself. A plain one weighs
    an ansatz's roughness by up to 16ⁿ, and gives up the solution's smooth part to lessen that.
    """

    def __init__(
        self,
        fit: Fit,
        samples: Samples,
        states: Mapping[StateId, TrainedState],
        specs: Mapping[StateId, StateSpec],
    ) -> None:
        super().__init__(fit, samples, states)
        self._bases = [
            [
                Modes(kind, n, n)
                for kind, n in zip(bases_of(specs[name]), samples.shape, strict=True)
            ]
            for name in fit.unknowns
        ]

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return all the residuals, flat."""
        return self._divided(super().residual(x))

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the residual's derivative by each parameter."""
        return self._divided(super().rows(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""
        return self.jacobian(x).adjoint(self._divided(self.residual(x)))

    @cached_property
    def _sizes(self) -> list[np.ndarray]:
        fit, geometry = self.fit, MeshEvaluator.of(self.samples, self._states, mean_field=True)
        sizes = []
        for i, (name, basis) in enumerate(zip(fit.unknowns, self._bases, strict=True)):
            symbol = mean_symbol(geometry, fit.tangents[i], name, basis)
            sizes.append(np.abs(regularized(symbol / (fit.weights[i] if fit.weights else 1), fit)))
        return sizes

    def _divided(self, flat: np.ndarray) -> np.ndarray:
        blocks = zip(np.split(flat, len(self._bases), -1), self._bases, self._sizes, strict=True)
        parts = (
            synthesize(basis, analyze(basis, block.reshape(-1, *sizes.shape)) / sizes)
            for block, basis, sizes in blocks
        )
        return joined([part.reshape(*flat.shape[:-1], -1) for part in parts], -1)
