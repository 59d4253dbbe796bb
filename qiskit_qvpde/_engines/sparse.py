"""A plan carried out classically, on whole arrays and with SciPy's sparse solvers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from .._compiler.identity import StateId
from .._compiler.nodes import Differenced, Edge, Node, Sum, Tangent
from .._compiler.plan import Approximation, Fit, LargestSpeed, Task, Total
from .._errors import BlowUpError
from .._problem.formulas import evaluate
from .._problem.polynomial import ARGUMENT
from .._representations.known import Samples
from .._representations.speeds import set_speed
from .._representations.vectors import Vectors


class DirectSolver:
    """Makes each fit's residual zero on the grid. An operator that stays is factorized once.

    Attributes:
        unsolvable: The constraints whose source had a mean that no solution can meet.
    """

    def __init__(self, samples: Samples) -> None:
        self._samples, self._shape = samples, samples.shape
        self.unsolvable: set[str] = set()
        self._solvers: dict[str, Callable[[np.ndarray], np.ndarray]] = {}

    def run(self, tasks: Iterable[Task], arrays: dict[StateId, np.ndarray]) -> None:
        """Add each task's result to `arrays`."""
        mesh = self._samples.mesh
        for task in tasks:
            vectors = Vectors(self._samples, lambda name, by: mesh.differenced(arrays[name], by))
            if isinstance(task, LargestSpeed | Total):
                set_speed(task, vectors, self._samples)
                continue
            if isinstance(task, Approximation):
                argument = vectors(task.argument)
                argument = argument.real if task.is_real_argument else argument
                arrays[task.name] = mesh.filled(evaluate(task.formula, {ARGUMENT.name: argument}))
                continue
            arrays.update(dict.fromkeys(task.unknowns, np.zeros(self._shape)))
            solution = -np.array([mesh.filled(vectors(tree)) for tree in task.residuals])
            if task.free_constant and abs(solution.mean()) > 0.1 * solution.std() + 1e-12:
                self.unsolvable.add(task.unknowns[0].family)
            if not task.is_explicit and np.isfinite(solution).all():
                if not task.is_constant or task.name not in self._solvers:
                    self._solvers[task.name] = self._factorized(task, vectors)
                solve, flat = self._solvers[task.name], solution.ravel()
                solution = (
                    solve(flat.real) + 1j * solve(flat.imag)
                    if np.iscomplexobj(flat)
                    else solve(flat)
                )
                solution = solution.reshape(-1, *self._shape)
            arrays.update(zip(task.unknowns, solution, strict=True))

    def _factorized(self, fit: Fit, vectors: Vectors) -> Callable[[np.ndarray], np.ndarray]:
        from scipy import sparse
        from scipy.sparse.linalg import lsmr, splu

        matrix = sparse.block_array(
            [[self._matrix(tree, name, vectors) for name in fit.unknowns] for tree in fit.tangents],
            format="csc",
        )
        if not fit.free_constant:
            try:
                return _solver(matrix, is_huge=len(self._shape) > 2 and matrix.shape[0] > 2**13)
            except RuntimeError:
                if fit.kind == "constraint":
                    raise BlowUpError(
                        f"The equation for {fit.name} is singular. Check its coefficients and its "
                        "boundary conditions."
                    ) from None
                raise BlowUpError(
                    f"The implicit equation for {fit.name} is singular at t = "
                    f"{self._samples.start:g}. Take more steps, or check its coefficients."
                ) from None
        # One more row fixes each free mean at 0, and one more column takes up the source's mean.
        points = math.prod(self._shape)
        picks = [[name == free for free in fit.free] for name in fit.unknowns]
        ones = np.repeat(picks, points, axis=0) * abs(matrix).max() / points
        try:
            factors = splu(sparse.block_array([[matrix, ones], [ones.T, None]], format="csc"))
            pivots = np.abs(factors.U.diagonal())
            if pivots.min() > 1e-13 * pivots.max():
                return lambda source: factors.solve(np.r_[source, 0 * ones[0]])[: len(source)]
        except RuntimeError:
            pass
        # More than the constant is free, so take the shortest solution.
        limit = 20 * matrix.shape[0]
        return lambda source: lsmr(matrix, source, atol=1e-14, btol=1e-14, maxiter=limit)[0]

    def _matrix(self, node: Node, name: StateId, vectors: Vectors) -> Any:
        from scipy import sparse

        size = math.prod(self._shape)
        zero = sparse.csr_array((size, size))
        if isinstance(node, Tangent):
            return sparse.eye_array(size, format="csr") if node.name == name else zero
        if isinstance(node, Sum):
            return sum((w * self._matrix(term, name, vectors) for w, term in node.terms), zero)
        inner = self._matrix(next(c for c in node.children if c.has_tangent), name, vectors)
        if isinstance(node, Differenced):
            lines = [sparse.eye_array(points) for points in self._shape]
            lines[node.stencil.axis] = node.stencil.matrix(self._shape[node.stencil.axis])
            return reduce(partial(sparse.kron, format="csr"), lines) @ inner
        weights = (
            vectors.mesh.edge(1.0, node.axis, node.side)
            if isinstance(node, Edge)
            else vectors.multiplier(node)
        )
        return sparse.diags_array(vectors.mesh.filled(weights).ravel()) @ inner


def _solver(matrix: Any, is_huge: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Factorize, unless the fill-in would be huge and an iteration converges."""
    from scipy.sparse.linalg import bicgstab, splu

    @cache
    def factors() -> Any:
        # This ordering exploits a stencil's symmetric structure, which pivoting would destroy.
        if (abs(matrix.diagonal()) >= 0.5 * abs(matrix).max(axis=0).toarray().ravel()).all():
            return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        return splu(matrix)

    def iterate(source: np.ndarray) -> np.ndarray:
        scale = np.linalg.norm(source) or 1
        solution, failed = bicgstab(
            matrix, source.astype(matrix.dtype) / scale, rtol=1e-13, maxiter=2000
        )
        return factors().solve(source) if failed else scale * solution

    return iterate if is_huge else factors().solve
