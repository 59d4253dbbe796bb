"""A fit as a least-squares problem in its unknowns' parameters, evaluated on vectors.

The residual is formed itself: summing a cost's expanded terms would lose 16ⁿ in precision.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from itertools import accumulate

import numpy as np

from .._compiler.identity import StateId
from .._compiler.plan import Fit
from .._representations.known import Samples
from .._representations.models import SeriesModel, TrainedState
from .._representations.trees import Vectors


class ExactFit:
    """One fit at one moment of a run.

    Args:
        fit: What to minimize.
        samples: The known functions.
        states: The trained states, and the unknowns at their warm starts.

    Attributes:
        x0: The unknowns' parameters at the start, one after another.
        spans: Where in x each unknown's parameters lie.
        is_linear: Whether the residual is linear in x.
        evaluations: How often the cost or its derivatives have been taken.
    """

    def __init__(self, fit: Fit, samples: Samples, states: Mapping[StateId, TrainedState]) -> None:
        self.fit, self.samples, self._states = fit, samples, dict(states)
        self.starts = {name: states[name] for name in fit.unknowns}
        self.models = {name: state.model for name, state in self.starts.items()}
        ends = accumulate(model.size for model in self.models.values())
        self.spans = {
            name: slice(end - model.size, end)
            for (name, model), end in zip(self.models.items(), ends, strict=True)
        }
        self.x0 = np.concatenate([state.x for state in self.starts.values()])
        self.is_series = all(isinstance(model, SeriesModel) for model in self.models.values())
        self.is_linear = fit.is_linear and self.is_series
        self.evaluations = 0

    def states(self, x: np.ndarray) -> dict[StateId, TrainedState]:
        """Return every state, with the unknowns at x."""
        moved = {
            name: TrainedState(start.model, x[self.spans[name]], start.lift)
            for name, start in self.starts.items()
            if x is not self.x0
        }
        return {**self._states, **moved}

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return all the residuals, flat."""
        self.evaluations += 1
        vectors = self._vectors(x, False)
        return _joined([vectors.whole(vectors(tree)).ravel() for tree in self.fit.residuals])

    def jacobian(self, x: np.ndarray, mean_field: bool = False) -> Jacobian:
        """Return the residual's derivative at x."""
        return Jacobian(self, x, self._vectors(x, mean_field))

    def cost(self, x: np.ndarray) -> float:
        """Return ‖residual‖²."""
        residual = self.residual(x)
        return float(np.vdot(residual, residual).real)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""
        return self.jacobian(x).adjoint(self.residual(x))

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Convert x to each unknown's scale and angles."""
        return _joined([model.to_angles(x[self.spans[n]]) for n, model in self.models.items()])

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`. A series has as many angles and scales as coefficients."""
        return _joined([m.from_angles(angles[self.spans[n]]) for n, m in self.models.items()])

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by x to one by the scales and the angles."""
        return _joined(
            [
                model.gradient_in_angles(angles[self.spans[name]], gradient[self.spans[name]])
                for name, model in self.models.items()
            ]
        )

    def follow(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move each unknown by what a step in its parameters does to first order."""
        spans = self.spans
        return _joined([m.follow(x[spans[n]], step[spans[n]]) for n, m in self.models.items()])

    def metric(self, x: np.ndarray) -> np.ndarray:
        """Return the ansätze's own geometry, Re⟨∂ᵢu|∂ⱼu⟩."""
        metric = np.zeros((len(x), len(x)))
        for name, span in self.spans.items():
            rows = self.models[name].tangents(x[span])(()).reshape(self.models[name].size, -1)
            metric[span, span] = (rows.conj() @ rows.T).real
        return metric

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum one value for each parameter over each unknown's."""
        return np.array([values[span].sum() for span in self.spans.values()])

    def units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each parameter moves its state, and which parameters are angles."""
        units, is_angle = np.ones(len(x)), np.zeros(len(x), dtype=bool)
        for name, span in self.spans.items():
            if not isinstance(self.models[name], SeriesModel):
                angles = slice(span.start + 1, span.stop)
                units[angles], is_angle[angles] = abs(x[span.start]) / 2 or 1, True
        return units, is_angle

    def norm(self, x: np.ndarray) -> float:
        """Return the unknowns' joint norm."""
        states = self.states(x)
        return math.hypot(*(states[name].norm for name in self.starts))

    def _vectors(self, x: np.ndarray, mean_field: bool) -> Vectors:
        states = self.states(x)
        return Vectors(self.samples, lambda name: states[name].values, mean_field)


class Jacobian:
    """The residual's derivative by the parameters, as an operator or as rows.

    Attributes:
        shape: The number of parameters and of residual entries.
        is_isometry: Whether it keeps lengths, so that its adjoint inverts it.
        is_projected: Whether `adjoint` projects on the unknowns' modes instead.
        is_singular: Whether a constant is known to lie in its null space.
    """

    def __init__(self, problem: ExactFit, x: np.ndarray, vectors: Vectors) -> None:
        self._models, self._spans, self._x = problem.models, problem.spans, x
        self._trees, self._vectors = problem.fit.tangents, vectors
        self._grid = problem.samples.shape
        self.shape = len(x), len(self._trees) * math.prod(self._grid)
        self.is_isometry = problem.fit.is_explicit and problem.is_series
        self.is_singular, self.is_projected = problem.fit.free_constant, problem.fit.is_projected
        self._tests = problem.fit.tests

    def rows(self) -> np.ndarray:
        """Return the derivative by each parameter."""
        blocks = []
        for name, model in self._models.items():
            tangents = {name: model.tangents(self._x[self._spans[name]])}
            shape = (model.size, *self._grid)
            images = (np.broadcast_to(self._vectors(tree, tangents), shape) for tree in self._trees)
            blocks.append(_joined([image.reshape(model.size, -1) for image in images], axis=1))
        return _joined(blocks)

    def negligible(self, lengths: np.ndarray) -> np.ndarray:
        """Say which rows, by their lengths, are zero but for rounding."""
        return lengths <= (1e-14 * lengths.max() if self.is_singular else 0)

    def apply(self, step: np.ndarray) -> np.ndarray:
        """Return the residual's change under a step of a series' coefficients."""
        tangents = {n: partial(m.values, step[self._spans[n]]) for n, m in self._models.items()}
        vectors = self._vectors
        return _joined([vectors.whole(vectors(tree, tangents)).ravel() for tree in self._trees])

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """Return Re⟨∂ᵢr|residual⟩ for every parameter."""
        gradient = np.zeros(len(self._x))
        for tree, block in zip(self._tests, residual.reshape(-1, *self._grid), strict=True):
            for name, values, stencils in self._vectors.adjoint(tree, block):
                span = self._spans[name]
                gradient[span] += self._models[name].pullback(self._x[span], values, stencils)
        return gradient

    def diagonal(self) -> np.ndarray:
        """Estimate each row's squared norm from the stencils' symbols, for series."""
        parts = []
        for name, model in self._models.items():
            assert isinstance(model, SeriesModel)
            grids = np.meshgrid(*(m.wavenumbers for m in model.basis), indexing="ij", sparse=True)
            symbols = (self._vectors.symbol(tree, name, list(grids)) for tree in self._trees)
            squares = np.broadcast_to(sum(np.abs(symbol) ** 2 for symbol in symbols), model.counts)
            parts.append(squares.ravel().repeat(1 if model.is_real else 2))
        return _joined(parts)


def _joined(parts: list[np.ndarray], axis: int = 0) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
