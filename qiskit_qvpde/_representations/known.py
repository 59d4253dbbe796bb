"""Known functions sampled on the states' grid."""

from __future__ import annotations

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np

from .._compiler.nodes import Data, Node, Product, Sum
from .._compiler.plan import StateSpec
from .._errors import InputError
from .._problem.formulas import evaluate
from .._problem.grid import Grid, layout_of


class Samples:
    """Coefficients, sources, boundary values and lifts at the times of the current step.

    Arrays keep length 1 along any axis that they do not vary in.

    Attributes:
        shape: The shape of a state.
        start: The time at which the current step starts.
        speeds: The current step's largest speeds, by name.
    """

    def __init__(self, grid: Grid, start: float, tau: float) -> None:
        self.grid, self.start, self._tau = grid, start, tau
        self.shape = layout_of(grid).shape
        self._coordinates = {
            name: layout_of(grid).mirrored(c) for name, c in grid.coordinates.items()
        }
        self._latest: dict[Data | StateSpec, tuple[Any, Any]] = {}
        self.speeds: dict[str, float] = defaultdict(lambda: 1.0)

    def symbols(self, stage: float, face: int | None = None) -> dict[str, Any]:
        """Return the time and the coordinates, with one axis's on the cells' upper faces."""
        values: dict[str, Any] = {**self._coordinates, "t": self.start + stage * self._tau}
        if face is not None:
            name, axis = list(self.grid.axes.items())[face]
            ahead = np.where(np.arange(self.shape[face]) < axis.size, 0.5, -0.5) * axis.spacing
            faces = values[name] + ahead.reshape(values[name].shape)
            values[name] = faces.clip(axis.start, axis.stop)
        return values

    def __call__(self, data: Data) -> Any:
        """Return a known function's values, or its one value."""
        time = self.start + data.stage * self._tau if data.has_time else 0.0
        speeds = {s.name: self.speeds[s.name] for s in data.speeds}
        latest = self._latest.get(data)
        if latest is None or latest[0] != (time, speeds):
            values = evaluate(data.formula, self.symbols(data.stage, data.face) | speeds)
            if not np.isfinite(values).all():
                when = f" at t = {time:g}" if data.has_time else ""
                raise InputError(
                    f"The coefficient or boundary value {data.formula} is not finite{when}, on the "
                    "grid or in a ghost cell. Remove the singularity, or move the grid off it."
                )
            latest = self._latest[data] = (time, speeds), values
        return latest[1]

    def lift(self, spec: StateSpec) -> np.ndarray | None:
        """Return a smooth function that meets a state's boundary values, if any is nonzero.

        Axis by axis, the two lowest polynomials take up what the faces still lack.
        """
        remainders = [ghost.remainder for walls in spec.walls for ghost in walls or ()]
        if all(remainder == Sum(()) for remainder in remainders):
            return None
        time = self.start if any(remainder.has_time for remainder in remainders) else 0.0
        if spec not in self._latest or self._latest[spec][0] != time:
            self._latest[spec] = time, self._lift(spec)
        return self._latest[spec][1]

    def _lift(self, spec: StateSpec) -> np.ndarray:
        # One more cell on each side gives the lift ghost cells of its own.
        padded = {}
        for position, (name, axis) in enumerate(self.grid.axes.items()):
            points = self._coordinates[name].ravel()
            points = np.r_[points[0] - axis.spacing, points, points[-1] + axis.spacing]
            padded[name] = points.reshape((-1,) + (1,) * (len(self.shape) - 1 - position))
        lift = np.zeros([size + 2 for size in self.shape], complex if spec.is_complex else float)
        for position, walls in enumerate(spec.walls):
            if walls is None:
                continue
            shapes = _shapes(self.shape[position], walls[0].reflection, walls[1].reflection)
            for side, (ghost, edge) in enumerate([(0, 1), (-1, -2)]):
                met = lift.take([ghost], position) - walls[side].reflection * lift.take(
                    [edge], position
                )
                wanted = np.broadcast_to(self._padded(walls[side].remainder, padded), lift.shape)
                profile = shapes[side].reshape((-1,) + (1,) * (len(self.shape) - 1 - position))
                lift = lift + profile * (wanted.take([edge], position) - met)
        return lift[(slice(1, -1),) * len(self.shape)]

    def _padded(self, node: Node, coordinates: dict[str, np.ndarray]) -> Any:
        if isinstance(node, Sum):
            return sum(weight * self._padded(term, coordinates) for weight, term in node.terms)
        if isinstance(node, Data):
            values = evaluate(
                node.formula, {**coordinates, "t": self.start + node.stage * self._tau}
            )
            return np.where(np.isfinite(values), values, 0)
        # Any lift is correct, since the boundary terms stay in the residual; this one is only
        # less smooth.
        if not isinstance(node, Product):
            return 0
        return np.prod(
            np.broadcast_arrays(*(self._padded(f, coordinates) for f in node.factors)), 0
        )


@lru_cache(maxsize=8)
def _shapes(size: int, lower: float, upper: float) -> np.ndarray:
    """Return two profiles, each with ghost − reflection·edge = 1 at one end and 0 at the other."""
    x = (np.arange(-1, size + 1) + 0.5) / size - 0.5
    powers = np.array([np.ones_like(x), x, x**2 - np.mean(x[1:-1] ** 2)])
    defects = np.array([powers[:, 0] - lower * powers[:, 1], powers[:, -1] - upper * powers[:, -2]])
    # With slopes given at both ends, a constant does nothing and a parabola is needed.
    line, parabola = (abs(np.linalg.det(defects[:, pair])) for pair in ([0, 1], [1, 2]))
    pair = [0, 1] if line > 1e-3 * parabola else [1, 2]
    return np.linalg.solve(defects[:, pair].T, powers[pair])
