"""The known function that carries a state's boundary values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np

from .._compiler.ghosts import FINE_QUBITS
from .._compiler.nodes import Data, Node, Product, Sum
from .._compiler.plan import End
from .._numerics.meshes.mesh import Mesh, Stencils, Values
from .._problem.formulas import evaluate
from .._problem.grid import Grid, coordinates_at, layout_of


@dataclass(frozen=True, eq=False)
class Lift:
    """A smooth function that meets some walls' conditions at one time, plus a constant.

    Axis by axis, the two lowest polynomials take up what the walls still lack.

    Attributes:
        mesh: One that holds it beside its state.
        start: The time at which the step starts.
        tau: The step's length.
    """

    grid: Grid
    mesh: Mesh
    walls: tuple[tuple[End, End] | None, ...] = ()
    start: float = 0.0
    tau: float = 0.0
    constant: complex = 0.0
    _on: dict[Stencils, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @property
    def remainders(self) -> list[Node]:
        """The known functions in its walls' conditions."""
        return [end.remainder for walls in self.walls for end in walls or ()]

    def shifted(self, constant: complex) -> Lift:
        """Return it with a constant added."""
        return replace(self, constant=self.constant + constant)

    def at(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """Return its values at some positions: one array an axis, which broadcast."""
        positions = [np.asarray(each) for each in positions]
        values = self._lifted(positions, len(self.walls) - 1) + self.constant
        return np.broadcast_to(values, np.broadcast_shapes(*(p.shape for p in positions)))

    def on(self, mesh: Mesh, stencils: Stencils = ()) -> np.ndarray:
        """Return it on a mesh, after some stencils."""
        if mesh is not self.mesh:
            return mesh.differenced(self.at(mesh.positions), stencils)
        if stencils not in self._on:
            self._on[stencils] = (
                mesh.differenced(self.on(mesh), stencils) if stencils else self.at(mesh.positions)
            )
        return self._on[stencils]

    def _lifted(self, positions: list[np.ndarray], axis: int) -> Values:
        """Return the function that meets the walls of the axes up to this one."""
        if axis < 0:
            return 0.0
        lift, walls = self._lifted(positions, axis - 1), self.walls[axis]
        if walls is None:
            return lift
        size = layout_of(self.grid).shape[axis]
        profiles = _profiles(size, walls, (positions[axis] + 0.5) / size - 0.5)
        # On a fine axis, the rise across a wall is found from points further apart than two cells.
        apart, ndim = max(1, size >> FINE_QUBITS), max(each.ndim for each in positions)
        for side, end in enumerate(walls):
            wall, outward = side * size - 0.5, 2 * side - 1
            near = wall + outward * np.array([-1, 1, -apart, apart]).reshape(-1, *[1] * ndim) / 2
            lacking = self._known(
                end.remainder, [*positions[:axis], near[0], *positions[axis + 1 :]]
            )
            if any(self.walls[:axis]):
                around = self._lifted([*positions[:axis], near, *positions[axis + 1 :]], axis - 1)
                edge, ghost, inner, outer = around + 0 * near
                lacking = lacking - _defect(
                    end.reflection, (edge + ghost) / 2, (outer - inner) / apart
                )
            lift = lift + profiles[side] * lacking
        return lift

    def _known(self, node: Node, positions: list[np.ndarray]) -> Values:
        if isinstance(node, Sum):
            return sum(weight * self._known(term, positions) for weight, term in node.terms)
        if isinstance(node, Data):
            time = self.start + node.stage * self.tau
            values = evaluate(node.formula, {**coordinates_at(self.grid, positions), "t": time})
            return np.where(np.isfinite(values), values, 0)
        # Any lift is correct, since the boundary terms stay in the residual; this one is only
        # less smooth.
        if not isinstance(node, Product):
            return 0
        return math.prod(self._known(factor, positions) for factor in node.factors)


def _defect(reflection: Fraction | int, mean: Values, rise: Values) -> Values:
    """Return ghost − reflection·edge, from the two cells' mean and the rise to the ghost."""
    return float(1 - reflection) * mean + float(1 + reflection) / 2 * rise


def _profiles(size: int, walls: tuple[End, End], x: np.ndarray) -> list[np.ndarray]:
    """Return two polynomials in x ∈ (−½, ½) with a defect of 1 at one wall and 0 at the other."""
    offset, first, weights = _profile_weights(size, walls[0].reflection, walls[1].reflection)
    powers = [1, x, x**2 - offset]
    return [a * powers[first] + b * powers[first + 1] for a, b in weights]


@lru_cache(maxsize=64)
def _profile_weights(size: int, *reflections: Fraction | int) -> tuple[float, int, np.ndarray]:
    """Return the mean of x² over the cells, the lower of two powers, and their weights by wall."""
    h = 1 / size
    offset = (1 - h**2) / 12
    defects = np.array(
        [
            _defect(reflection, np.r_[1, s / 2, (1 + h**2) / 4 - offset], np.r_[0, s * h, h])
            for s, reflection in zip((-1, 1), reflections, strict=True)
        ]
    )
    # With slopes given at both ends, a constant does nothing and a parabola is needed.
    line, parabola = (abs(np.linalg.det(defects[:, pair])) for pair in ([0, 1], [1, 2]))
    first = 0 if line > 1e-3 * parabola else 1
    return offset, first, np.linalg.inv(defects[:, first : first + 2]).T
