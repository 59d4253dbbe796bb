"""The classical engine, which works on whole arrays with SciPy's sparse solvers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._compiler.identity import StateId
from .._compiler.plan import Approximation, Fit
from .._errors import BlowUpError
from .._optimizers.optimizer import Fitted
from .._problem.formulas import evaluate
from .._problem.polynomial import ARGUMENT
from .._states.mesh_evaluator import MeshEvaluator
from .._states.trained_state import TrainedState
from .assembly import Assembly, has_strong_diagonal
from .engine import Number, Report
from .switching import Switching
from .workspace import Workspace


class SparseEngine:
    """Makes each fit's residual zero on the grid. An operator that stays is factorized once."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._samples = workspace, workspace.samples
        self._shape = workspace.samples.shape
        self._assembly = Assembly(self._shape)
        self._solvers: dict[str, tuple[Fit, Callable[[np.ndarray], np.ndarray]]] = {}

    def solve(self, fit: Fit) -> Report:
        """Solve a fit, which is linear in its unknowns."""
        for name in fit.unknowns:
            self._keep(name, np.zeros(self._shape))
        vectors = MeshEvaluator.of(self._samples, self._workspace.states)
        solution = -self._residuals(fit)
        drops_mean = fit.free_constant and abs(solution.mean()) > 0.1 * solution.std() + 1e-12
        if not fit.is_explicit and np.isfinite(solution).all():
            if not fit.is_constant or self._solvers.get(fit.name, [None])[0] is not fit:
                self._solvers[fit.name] = fit, self._factorized(fit, vectors)
            solution = self._solved(fit, solution)
            if fit.is_elliptic and not fit.free_constant:
                # The matrix's rounding acts on a field's whole offset, and the stencils' does not.
                self._keep_all(fit, solution)
                solution = solution - self._solved(fit, self._residuals(fit))
        self._keep_all(fit, solution)
        return Report(fit, Fitted(solution, 0.0), drops_mean=drops_mean)

    def _residuals(self, fit: Fit) -> np.ndarray:
        vectors = MeshEvaluator.of(self._samples, self._workspace.states)
        return np.array([vectors.mesh.filled(vectors(tree)) for tree in fit.residuals])

    def _solved(self, fit: Fit, sources: np.ndarray) -> np.ndarray:
        solve, flat = self._solvers[fit.name][1], sources.ravel()
        flat = solve(flat.real) + 1j * solve(flat.imag) if np.iscomplexobj(flat) else solve(flat)
        return flat.reshape(-1, *self._shape)

    def _keep_all(self, fit: Fit, solution: np.ndarray) -> None:
        for name, values in zip(fit.unknowns, solution, strict=True):
            self._keep(name, values)

    def number(self, task: Number) -> None:
        """Compute a number from the states' values."""
        vectors = MeshEvaluator.of(self._samples, self._workspace.states)
        if isinstance(task, Switching):
            return task.compute(vectors, self._samples)
        self._samples.scalars[task.name] = vectors.number(task)

    def approximate(self, task: Approximation) -> None:
        """Apply a function itself at every point."""
        argument = MeshEvaluator.of(self._samples, self._workspace.states)(task.argument)
        argument = argument.real if task.is_real_argument else argument
        values = evaluate(task.formula, {ARGUMENT.name: argument})
        self._keep(task.name, self._samples.mesh.filled(values))

    def _keep(self, name: StateId, values: np.ndarray) -> None:
        model = self._workspace.models[name.family]
        self._workspace.keep(name, TrainedState(model, values.real if model.is_real else values))

    def _factorized(self, fit: Fit, vectors: MeshEvaluator) -> Callable[[np.ndarray], np.ndarray]:
        from scipy import sparse
        from scipy.sparse.linalg import lsmr, splu

        matrix = self._assembly.matrix(fit, vectors)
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


def _solver(matrix: Any, is_huge: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Factorize, unless the fill-in would be huge and an iteration converges."""
    from scipy.sparse.linalg import bicgstab, splu

    @cache
    def factors() -> Any:
        # This ordering exploits a stencil's symmetric structure, which pivoting would destroy.
        if has_strong_diagonal(matrix):
            return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        return splu(matrix)

    def iterate(source: np.ndarray) -> np.ndarray:
        scale = np.linalg.norm(source) or 1
        solution, failed = bicgstab(
            matrix, source.astype(matrix.dtype) / scale, rtol=1e-13, maxiter=2000
        )
        return factors().solve(source) if failed else scale * solution

    return iterate if is_huge else factors().solve
