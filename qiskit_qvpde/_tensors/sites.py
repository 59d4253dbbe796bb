"""The small linear system that a sweep meets at one core."""

from __future__ import annotations

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from . import trains
from .sums import opened

_MAX_DENSE = 3000
_MAX_ITERATIONS = 200
_RESTART = 25
# A solve by iteration leaves this share of its residual to the next visit.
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
        from scipy.sparse.linalg import LinearOperator, gmres

        def apply(vector: np.ndarray) -> np.ndarray:
            return self(vector.reshape(self._shape)).ravel()

        operator = LinearOperator((residual.size,) * 2, apply, dtype=residual.dtype)
        cycles = math.ceil(budget / _RESTART)
        limits = {"rtol": _REDUCTION, "atol": floor, "restart": budget // cycles, "maxiter": cycles}
        step, failed = gmres(operator, residual.ravel(), **limits)
        return step.reshape(self._shape), not failed

    def _factorized(self, residual: np.ndarray) -> np.ndarray:
        _, left, _, right = self._shape
        blocks = np.zeros(self._shape * 2, residual.dtype)
        for row, column, before, layers, after in self._couplings:
            (operator,) = reduce(trains.composed, ([layer] for layer in layers))
            rows = before.reshape(left, -1, left).transpose(0, 2, 1).reshape(left**2, -1)
            columns = after.reshape(right, -1, right).transpose(1, 0, 2).reshape(-1, right**2)
            block = trains.absorbed(rows, operator).reshape(-1, len(columns)) @ columns
            block = block.reshape(left, left, 2, 2, right, right).transpose(0, 2, 4, 1, 3, 5)
            blocks[row, :, :, :, column] += block
        matrix = blocks.reshape(residual.size, -1)
        try:
            step = np.linalg.solve(matrix, residual.ravel())
        except np.linalg.LinAlgError:
            step = np.linalg.lstsq(matrix, residual.ravel())[0]
        return step.reshape(self._shape)
