"""A residual's derivative by its unknowns' parameters, and the normal equations of that."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from .._ansatz.representation import Representation
from .._compiler.identity import StateId
from .._compiler.plan import Fit
from .._states.mesh_evaluator import MeshEvaluator
from .._states.symbols import symbol

_DENSE_FLOPS = 2**27
_DENSE_ENTRIES = 2**25
_MAX_ITERATIONS = 500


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
        vectors: MeshEvaluator,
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


def as_real(rows: np.ndarray) -> np.ndarray:
    """Return real rows whose inner products are the real parts of the given rows'."""
    return np.ascontiguousarray(rows).view(float) if np.iscomplexobj(rows) else rows


class NormalEquations:
    """Solves Re(J†J)·step = gradient, leaving alone the directions that J annihilates.

    For a projected fit, the projection on its modes takes the place of J†.

    Attributes:
        needs_refinement: Whether J is ill-conditioned enough that a second step gains digits.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self.needs_refinement = jacobian, False
        parameters, entries = jacobian.shape
        self.solve: Callable[[np.ndarray], np.ndarray] = self._iterate
        if jacobian.is_isometry:
            self.solve = np.asarray
        elif (
            parameters**2 * entries <= _DENSE_FLOPS and parameters * entries <= _DENSE_ENTRIES // 16
        ):
            self._factorize()

    def _factorize(self) -> None:
        from scipy.linalg import lapack

        rows = self._jacobian.rows()
        lengths = np.linalg.norm(rows, axis=1)
        is_null = self._jacobian.negligible(lengths)
        if self._jacobian.is_projected:
            matrix = np.transpose([self._jacobian.adjoint(row) for row in rows])
            matrix = np.where(is_null[:, None] | is_null, np.diag(is_null), matrix)
            lu, pivots, _ = lapack.dgetrf(matrix)
            if (np.abs(lu.diagonal()) > 1e-12 * lengths).all():
                self.solve = lambda g: lapack.dgetrs(lu, pivots, g * ~is_null)[0]
            else:
                inverse = np.linalg.pinv(np.nan_to_num(matrix), 1e-12) * ~is_null
                self.solve = inverse.__matmul__
            return
        rows = as_real(rows)
        units = np.divide(1, lengths, out=np.zeros_like(lengths), where=~is_null)
        rows = rows * units[:, None]
        factor, failed = lapack.dpotrf(rows @ rows.T + np.diag(is_null), lower=1)
        pivot = 0 if failed else factor.diagonal().min()
        self.needs_refinement = pivot < 0.1
        if not pivot < 1e-6:
            self.solve = lambda g: units * lapack.dpotrs(factor, units * g, lower=1)[0]
            return
        vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
        kept = values > 1e-12 * values[0]
        half = units[:, None] * vectors[:, kept] / values[kept]
        self.solve = lambda g: half @ (g @ half)

    def _iterate(self, gradient: np.ndarray) -> np.ndarray:
        """Run conjugate gradients, or GMRES if projected, scaled by the stencils' symbols."""
        from scipy.sparse.linalg import LinearOperator, cg, gmres

        jacobian, size = self._jacobian, len(gradient)
        lengths = np.sqrt(jacobian.diagonal())
        is_null = jacobian.negligible(lengths)
        filler = (
            np.inf if jacobian.is_singular else lengths[~is_null].min(initial=lengths.max() or 1)
        )
        units = np.where(is_null, filler, lengths) ** (-0.5 if jacobian.is_projected else -1)
        normal = LinearOperator(
            (size, size), lambda p: units * jacobian.adjoint(jacobian.apply(units * p)), dtype=float
        )
        can_factorize = size * jacobian.shape[1] <= _DENSE_ENTRIES
        limit = _MAX_ITERATIONS if can_factorize else 10 * _MAX_ITERATIONS
        method = (
            partial(gmres, restart=100, maxiter=limit // 100)
            if jacobian.is_projected
            else partial(cg, maxiter=limit)
        )
        step, failed = method(normal, units * gradient, rtol=1e-11)
        if failed and can_factorize and np.isfinite(step).all():
            self._factorize()
            return self.solve(gradient)
        return units * step
