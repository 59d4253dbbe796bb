"""One axis of a mesh, for a function that is smooth but for a few cells at each end.

The smooth part is a polynomial, held at the nodes of the Gauss rule for the *sum* over the axis's
inner cells. That sum is then exact, and so is a stencil, which acts on the polynomial by its
Taylor series and subtracts no neighbours. What a wall changes stays in the cells beside it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..series.modes import Modes
from ..stencil import Stencil
from .lines import Line

# A value or a slope at a wall that is this small beside the function is taken to be zero. A second
# difference would multiply its rounding error by 4ⁿ.
VALUE_ROUNDING, _SLOPE_ROUNDING = 1e-13, 1e-10
_COEFFICIENT_ROUNDING = 1e-15


@dataclass(frozen=True)
class GaussLine(Line):
    """Holds `count` nodes, then the smooth part in `depth` cells at each end, then those cells."""

    count: int
    depth: int

    @staticmethod
    def suits(size: int, count: int) -> bool:
        """Whether an axis is fine enough that the nodes lie clear of one another's cells."""
        return size >= max(8 * count, count**2 // 16)

    @property
    def length(self) -> int:
        """The number of values that hold a function."""
        return self.count + 4 * self.depth

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells that may stand out from a smooth function. Their values come last."""
        return np.r_[np.arange(self.depth), self.size - 1 - np.arange(self.depth)[::-1]]

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each value is taken."""
        return np.r_[self._rule[0], self.cells, self.cells]

    @cached_property
    def weights(self) -> np.ndarray:
        """How many of the axis's points each value stands for in a sum."""
        return np.r_[self._rule[1], np.zeros(len(self.cells)), np.ones(len(self.cells))]

    def slot(self, cell: int) -> int:
        """Return where the value in a cell near one end is held."""
        return cell - 2 * self.depth if cell < self.depth else cell - self.size

    def table(self, modes: Modes, amplitudes: np.ndarray) -> np.ndarray:
        """Return some waves, shaped (modes, length)."""
        ends = modes.at(self.cells, amplitudes)
        return np.hstack([modes.at(self._rule[0], amplitudes), ends, ends])

    def differenced(self, values: np.ndarray, stencil: Stencil, scale: np.ndarray) -> np.ndarray:
        """Apply a stencil to values whose rounding errors are those of numbers of this `scale`."""
        action, smooth = _action(self, stencil), values[..., self.smooth]
        coefficients = values[..., self._knots] @ self._interpolation
        coefficients[np.abs(coefficients) < _COEFFICIENT_ROUNDING * scale] = 0
        result = coefficients @ action.images + (stencil.kind == "mean") * smooth
        jumps = coefficients @ action.jumps
        means = values[..., self._knots[-2:]] + jumps / 2
        # An unresolved function's slope at a wall is no better than its last coefficients.
        noise = np.abs(coefficients[..., -4:]).max(axis=-1, keepdims=True)
        noise = np.maximum(noise, _COEFFICIENT_ROUNDING * scale) * 4 * self.count**2
        least = 2 / self.size * np.maximum(noise, _SLOPE_ROUNDING * scale)
        means, jumps = means @ action.mean_faults, jumps @ action.jump_faults
        means[np.abs(means) <= VALUE_ROUNDING * scale + least] = 0
        jumps[np.abs(jumps) <= least] = 0
        spikes = values[..., self.smooth.stop :] - smooth[..., self.count :]
        spikes[np.abs(spikes) <= VALUE_ROUNDING * scale] = 0
        spikes = spikes @ action.spikes + means @ action.by_mean + jumps @ action.by_jump
        return np.concatenate([result, result[..., self.count :] + spikes], axis=-1)

    def transposed(self, values: np.ndarray, stencil: Stencil) -> np.ndarray:
        """Apply the transpose of `differenced`."""
        action, ends = _action(self, stencil), values[..., self.smooth.stop :]
        result = values[..., self.smooth].copy()
        result[..., self.count :] += ends
        means = ends @ (action.mean_faults @ action.by_mean).T
        jumps = ends @ (action.jump_faults @ action.by_jump).T + means / 2
        coefficients = result @ action.images.T + jumps @ action.jumps.T
        smooth, spikes = (stencil.kind == "mean") * result, ends @ action.spikes.T
        smooth[..., self._knots] += coefficients @ self._interpolation.T
        smooth[..., self._knots[-2:]] += means
        smooth[..., self.count :] -= spikes
        return np.concatenate([smooth, spikes], axis=-1)

    def tail(self, values: np.ndarray) -> float:
        """Return the largest of the last Chebyshev coefficients."""
        return float(np.abs(values[..., self._knots] @ self._interpolation[:, -4:]).max())

    @cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes and weights, from the recurrence of Gram's discrete polynomials."""
        from scipy.linalg import eigvalsh_tridiagonal

        inner, k = float(self.size - 2 * self.depth), np.arange(1.0, self.count)
        links = k * np.sqrt((1 - (k / inner) ** 2) / (4 * k**2 - 1))
        nodes = eigvalsh_tridiagonal(np.zeros(self.count), links, lapack_driver="sterf")
        nodes = (nodes - nodes[::-1]) / 2
        before, polynomial, squares = 0 * nodes, 1 + 0 * nodes, 1 + 0 * nodes
        for behind, ahead in zip(np.r_[0, links], links, strict=False):
            before, polynomial = polynomial, (nodes * polynomial - behind * before) / ahead
            squares += polynomial**2
        return (self.size - 1 + inner * nodes) / 2, inner / squares

    @cached_property
    def _knots(self) -> np.ndarray:
        """The values that fix the polynomial: the nodes, and the first and the last cell."""
        return np.r_[np.arange(self.count + 1), self.smooth.stop - 1]

    @cached_property
    def chebyshev(self) -> np.ndarray:
        """Each Chebyshev polynomial at the positions of the smooth part."""
        x = (2 * self.positions[self.smooth] + 1) / self.size - 1
        return np.cos(np.outer(np.arange(self.count + 2), np.arccos(x.clip(-1, 1))))

    @cached_property
    def _interpolation(self) -> np.ndarray:
        return np.linalg.inv(self.chebyshev[:, self._knots])


@dataclass(frozen=True)
class _Action:
    """A stencil on a `GaussLine`, as matrices that act on rows.

    Attributes:
        images: Its effect on each Chebyshev polynomial. A mean's lacks the polynomial itself.
        jumps: Each polynomial's rise from the edge cell to the ghost cell, at both ends.
        mean_faults: From the values at the two walls, to what each end's rule wants to be zero.
        jump_faults: The same for the rises.
        by_mean: What each such fault adds to the cells.
        by_jump: The same for the rises.
        spikes: Its effect on what stands out in the cells.
    """

    images: np.ndarray
    jumps: np.ndarray
    mean_faults: np.ndarray
    jump_faults: np.ndarray
    by_mean: np.ndarray
    by_jump: np.ndarray
    spikes: np.ndarray


@lru_cache(maxsize=16)
def _action(line: GaussLine, stencil: Stencil) -> _Action:
    odd, even = _taylor_parts(line)
    h, cells = abs(stencil.spacing), line.cells.tolist()
    if stencil.is_central:
        images = odd / stencil.spacing if stencil.kind == "first" else 2 / h**2 * even
    else:
        images = (stencil.direction * odd + even) / (h if stencil.kind == "step" else 2)
    jumps = even[:, [line.count, -1]] + [-1, 1] * odd[:, [line.count, -1]]
    weights, ends = np.array([stencil.ghost_weight(0), stencil.ghost_weight(1)]), [0, -1]
    if stencil.corners is None:
        faults = np.array([[-1.0, 1.0], [1.0, -1.0]]), np.ones((2, 2))
        factors = weights, -weights / 2
    else:
        faults = np.eye(2), np.eye(2)
        factors = stencil.corners - weights, -(stencil.corners + weights) / 2
    by_mean, by_jump = (factor[:, None] * np.eye(len(cells))[ends] for factor in factors)
    columns = [stencil.column(cell, line.size) for cell in cells]
    spikes = np.array([[column.get(row, 0.0) for row in cells] for column in columns])
    return _Action(images, jumps, *faults, by_mean, by_jump, spikes)


@lru_cache(maxsize=4)
def _taylor_parts(line: GaussLine) -> tuple[np.ndarray, np.ndarray]:
    """Return the odd and the even part of T(x + one cell) − T(x), for each polynomial T."""
    term, degrees = line.chebyshev, np.arange(line.count + 2.0)[:, None]
    parts, reach = np.zeros((2, *term.shape)), 2 / line.size * (line.count + 1) ** 2
    for order in range(1, line.count + 2):
        # The slope of Tₖ is 2k·(Tₖ₋₁ + Tₖ₋₃ + …), with T₀ halved.
        sums = np.vstack([0 * term[:1], term[:1] / 2, term[1:-1]])
        for start in (0, 1):
            np.cumsum(sums[start::2], axis=0, out=sums[start::2])
        term = sums * (4 / line.size / order * degrees)
        parts[1 - order % 2] += term
        # Markov's inequality bounds the next term beside the second.
        if order > 1 and 6 * (2 * reach) ** (order - 1) * 4 < 1e-16 * math.factorial(2 * order + 2):
            break
    return parts[0], parts[1]
