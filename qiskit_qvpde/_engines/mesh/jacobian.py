"""A residual's derivative by its unknowns' parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Fit
from ..._representations.protocol import Representation
from ..._representations.symbols import symbol
from ..._representations.vectors import Vectors


class Jacobian:
    """The residual's derivative by the parameters, as an operator or as rows.

    Attributes:
        shape: The number of parameters and of residual entries.
        is_isometry: Whether it keeps lengths, so that its adjoint inverts it.
        is_projected: Whether `adjoint` projects on the unknowns' modes instead.
        is_singular: Whether a constant is known to lie in its null space.
    """

    def __init__(
        self,
        fit: Fit,
        models: Mapping[StateId, Representation],
        spans: Mapping[StateId, slice],
        x: np.ndarray,
        vectors: Vectors,
    ) -> None:
        self._models, self._spans, self._x, self._vectors = models, spans, x, vectors
        self._trees, self._tests, self._mesh = fit.tangents, fit.tests, vectors.mesh
        self.shape = len(x), len(self._trees) * math.prod(self._mesh.shape)
        self.is_isometry = fit.is_explicit and all(model.is_linear for model in models.values())
        self.is_singular, self.is_projected = fit.free_constant, fit.is_projected

    def rows(self) -> np.ndarray:
        """Return the derivative by each parameter."""
        blocks, mesh = [], self._mesh
        for name, model in self._models.items():
            tangents = {name: model.tangents(self._x[self._spans[name]], mesh)}
            images = (mesh.weighted(self._vectors(tree, tangents)) for tree in self._trees)
            rows = (np.broadcast_to(image, (model.size, *mesh.shape)) for image in images)
            blocks.append(joined([each.reshape(model.size, -1) for each in rows], axis=1))
        return joined(blocks)

    def negligible(self, lengths: np.ndarray) -> np.ndarray:
        """Say which rows, by their lengths, are zero but for rounding."""
        return lengths <= (1e-14 * lengths.max() if self.is_singular else 0)

    def apply(self, step: np.ndarray) -> np.ndarray:
        """Return the residual's change under a step of a series' coefficients."""
        mesh, models = self._mesh, self._models.items()
        tangents = {n: m.differences(step[self._spans[n]], mesh) for n, m in models}
        return joined([mesh.weighted(self._vectors(t, tangents)).ravel() for t in self._trees])

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """Return Re⟨∂ᵢr|residual⟩ for every parameter."""
        gradient, mesh = np.zeros(len(self._x)), self._mesh
        for tree, block in zip(self._tests, residual.reshape(-1, *mesh.shape), strict=True):
            for name, values, stencils in self._vectors.adjoint(tree, mesh.weighted(block)):
                span = self._spans[name]
                gradient[span] += self._models[name].pullback(self._x[span], values, stencils, mesh)
        return gradient

    def diagonal(self) -> np.ndarray:
        """Estimate each row's squared norm from the stencils' symbols, for series."""
        parts = []
        for name, model in self._models.items():
            wavenumbers = list(np.ix_(*(modes.wavenumbers for modes in model.basis)))
            symbols = (symbol(self._vectors, tree, name, wavenumbers) for tree in self._trees)
            squares = sum(np.abs(each) ** 2 for each in symbols)
            squares = np.broadcast_to(squares, model.resolution).ravel()
            parts.append(squares.repeat(1 if model.is_real else 2))
        return joined(parts)


def joined(parts: list[np.ndarray], axis: int = 0) -> np.ndarray:
    """Concatenate arrays, without copying a lone one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
