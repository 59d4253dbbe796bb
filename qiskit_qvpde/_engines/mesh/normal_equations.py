"""The normal equations of a linear least-squares problem: factorized if small, else iterated."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from .jacobian import Jacobian

_DENSE_FLOPS = 2**27
_DENSE_ENTRIES = 2**25
_MAX_ITERATIONS = 500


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
