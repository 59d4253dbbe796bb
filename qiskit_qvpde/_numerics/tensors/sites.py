"""The small linear system that a sweep meets at one core."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from . import trains
from .sums import opened

_MAX_DENSE = 3000
_MAX_ITERATIONS = 800
_RESTART = 25
_LEAST_SEPARATED = 256
# A solve by iteration leaves this fraction of its residual to the next visit.
_REDUCTION = 1e-4
# What a call into NumPy costs, and an entry that it moves, in arithmetic operations.
_CALL, _MOVE = 2e5, 40


class Coupling(NamedTuple):
    """Operators' cores between their environments, acting on one unknown in one equation."""

    row: int
    column: int
    left: np.ndarray
    layers: list[np.ndarray]
    right: np.ndarray


class Site:
    """Maps the unknowns' cores to the equations' residuals, shaped (row, left, bit, right)."""

    def __init__(self, couplings: list[Coupling], shape: tuple[int, ...]) -> None:
        self._couplings, self._shape = couplings, shape

    def __call__(self, cores: np.ndarray) -> np.ndarray:
        """Apply the operators."""
        rows = [np.zeros((2 * self._shape[1], self._shape[3]))] * self._shape[0]
        for row, column, left, layers, right in self._couplings:
            carried = opened(left, layers, cores[column]).reshape(-1, right.shape[1])
            rows[row] = rows[row] + carried @ right.T
        return np.array(rows).reshape(self._shape)

    def solve(
        self, residual: np.ndarray, floor: float, may_iterate: bool
    ) -> tuple[np.ndarray, bool]:
        """Return the change of the cores that cancels a residual, unless that is below a `floor`.

        Returns:
            The change, and whether iterating is still worth a try.
        """
        if not np.linalg.norm(residual) > floor:
            return 0 * residual, may_iterate
        is_large = residual.size > _MAX_DENSE
        budget = _MAX_ITERATIONS if is_large else min(self._break_even(), _MAX_ITERATIONS)
        if is_large or (may_iterate and budget >= 8):
            step, has_converged = self._iterated(residual, floor, budget)
            if has_converged or is_large:
                return step, may_iterate
            may_iterate = budget < _MAX_ITERATIONS // 2
        return self._factorized(residual), may_iterate

    def _break_even(self) -> int:
        """Return the number of iterations that cost as much as a factorization."""
        size, (count, left, _, right) = math.prod(self._shape), self._shape
        direct, once = float(size**3 + _MOVE * size**2), 6 * _CALL
        for coupling in self._couplings:
            bonds = [layer.shape[-1] for layer in coupling.layers]
            entries = math.prod(bonds) * size / count
            direct += 2 * entries * (size / count + 2 * math.prod(bonds))
            once += (2 + len(bonds)) * (_CALL + _MOVE * entries)
            once += 2 * entries * (left + right + 2 * sum(bonds))
        return int(direct / once)

    def _iterated(self, residual: np.ndarray, floor: float, budget: int) -> tuple[np.ndarray, bool]:
        from scipy.sparse.linalg import LinearOperator, bicgstab, gmres

        def apply(vector: np.ndarray) -> np.ndarray:
            return self(vector.reshape(self._shape)).ravel()

        operator = LinearOperator((residual.size,) * 2, apply, dtype=residual.dtype)
        inverse = self._separated() if residual.size >= _LEAST_SEPARATED else None
        smoother = inverse and LinearOperator(operator.shape, inverse, dtype=residual.dtype)
        wanted, first = residual.ravel(), min(budget, _RESTART)
        shared = {"rtol": _REDUCTION, "atol": floor, "M": smoother}
        step, failed = gmres(operator, wanted, restart=first, maxiter=1, **shared)
        if failed and budget > first + 1:
            # Restarting would stall on a stiff system, but this may diverge on an oscillating one.
            size = np.linalg.norm(wanted)
            shared["atol"] = floor / size
            more, failed = bicgstab(
                operator, wanted / size, step / size, maxiter=(budget - first) // 2, **shared
            )
            step = min(step, size * more, key=lambda each: np.linalg.norm(wanted - apply(each)))
        return step.reshape(self._shape), not failed

    def _separated(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Invert the nearest sum of an operator left of the bond and one right of it, if safe.

        Where the bond lies between two axes, a Laplacian is just such a sum.
        """
        if self._shape[0] > 1:
            return None
        sides: list[Any] = [0, 0]
        for coupling in self._couplings:
            before, after = self._sides(coupling)
            sides[0] += before @ np.trace(after, axis1=1, axis2=2) / after.shape[1]
            sides[1] += np.tensordot(np.trace(before) / len(before), after, 1)
        if not (mean := np.trace(sides[0]) / len(sides[0])):
            return None
        left, right = (np.linalg.eigh(side / mean + (side / mean).conj().T)[1] for side in sides)
        rows, columns = (
            (v.conj() * (s @ v)).sum(axis=0) for v, s in zip((left, right), sides, strict=True)
        )
        values = rows[:, None] + columns - mean
        if (values / mean).real.min() <= 0:
            return None

        def inverse(vector: np.ndarray) -> np.ndarray:
            modes = left.conj().T @ vector.reshape(values.shape) @ right.conj()
            return (left @ (modes / values) @ right.T).ravel()

        return inverse

    def _sides(self, coupling: Coupling) -> tuple[np.ndarray, np.ndarray]:
        """Write a coupling as Σ before[:, :, k] ⊗ after[k], across the core's right bond."""
        _, left, _, right = self._shape
        (operator,) = reduce(trains.composed, ([layer] for layer in coupling.layers))
        rows = coupling.left.reshape(left, -1, left).transpose(0, 2, 1).reshape(left**2, -1)
        before = trains.absorbed(rows, operator).reshape(left, left, 2, 2, -1).swapaxes(1, 2)
        after = coupling.right.reshape(right, -1, right).swapaxes(0, 1)
        return before.reshape(2 * left, 2 * left, -1), after

    def _factorized(self, residual: np.ndarray) -> np.ndarray:
        count, left, _, right = self._shape
        blocks = np.zeros((count, 2 * left, right) * 2, residual.dtype)
        for coupling in self._couplings:
            block = np.tensordot(*self._sides(coupling), 1)
            blocks[coupling.row, :, :, coupling.column] += block.swapaxes(1, 2)
        matrix = blocks.reshape(residual.size, -1)
        try:
            step = np.linalg.solve(matrix, residual.ravel())
        except np.linalg.LinAlgError:
            step = np.linalg.lstsq(matrix, residual.ravel())[0]
        return step.reshape(self._shape)
