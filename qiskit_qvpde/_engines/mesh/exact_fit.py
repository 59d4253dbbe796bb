"""A fit as a least-squares problem in its unknowns' parameters, evaluated on a mesh.

The residual is formed itself: summing a cost's expanded terms would lose 16ⁿ in precision.
"""

from __future__ import annotations

import numpy as np

from ..._representations.vectors import Vectors
from ..posed import PosedFit
from .jacobian import Jacobian, joined


class ExactFit(PosedFit):
    """A fit whose overlaps are computed."""

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return all the residuals, flat, and weighted so that their norm is that on the grid."""
        self.evaluations += 1
        vectors = Vectors.of(self.samples, self.states(x))
        return joined([vectors.mesh.weighted(vectors(tree)).ravel() for tree in self.fit.residuals])

    def jacobian(self, x: np.ndarray) -> Jacobian:
        """Return the residual's derivative at x."""
        vectors = Vectors.of(self.samples, self.states(x))
        return Jacobian(self.fit, self.models, self.spans, x, vectors)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the residual's derivative by each parameter."""
        return self.jacobian(x).rows()

    def cost(self, x: np.ndarray) -> float:
        """Return ‖residual‖²."""
        residual = self.residual(x)
        return float(np.vdot(residual, residual).real)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""
        return self.jacobian(x).adjoint(self.residual(x))

    def centred_norm(self, x: np.ndarray) -> float:
        """Return the first residual's norm, less the mean that a free constant leaves unmet."""
        vectors = Vectors.of(self.samples, self.states(x))
        residual = vectors.mesh.filled(vectors(self.fit.residuals[0]))
        return vectors.mesh.norm(residual - vectors.mesh.mean(residual))

    def source_norm(self) -> float:
        """Return the residual's norm with the unknowns at zero."""
        return float(self.cost(np.zeros_like(self.x0)) ** 0.5)
