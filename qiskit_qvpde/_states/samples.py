"""Known functions, sampled on a run's mesh."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from .._compiler.nodes import Data
from .._compiler.plan import StateSpec
from .._errors import BlowUpError, InputError, ResolutionWarning, warn
from .._numerics.meshes.mesh import Mesh, Values, whole_mesh
from .._problem.formulas import evaluate
from .._problem.grid import Grid, coordinates_at, layout_of
from .lifts import Lift

# The fraction of a known function that a mesh may miss without a warning.
_MISSED = 1e-3


class Samples:
    """Coefficients, sources, boundary values and lifts at the times of the current step.

    Arrays keep length 1 along any axis that they do not vary in.

    Attributes:
        shape: The shape of a state's grid.
        mesh: Where the functions are sampled: by default, at every point.
        start: The time at which the current step starts.
        scalars: The current step's numbers, such as largest speeds and integrals, by name.
            A switch's pattern is among them, as text.
    """

    def __init__(self, grid: Grid, start: float, tau: float, mesh: Mesh | None = None) -> None:
        self.grid, self.start, self.tau, self.shape = grid, start, tau, layout_of(grid).shape
        self.mesh = mesh or whole_mesh(self.shape)
        self.scalars: dict[str, Any] = defaultdict(lambda: 1.0)
        self._values: dict[Data, tuple[object, Values]] = {}
        self._lifts: dict[StateSpec, Lift] = {}
        self._has_warned = False

    @cached_property
    def _coordinates(self) -> dict[str, np.ndarray]:
        return coordinates_at(self.grid, self.mesh.positions)

    def symbols(
        self, stage: float, face: int | None = None, positions: Sequence[np.ndarray] | None = None
    ) -> dict[str, Values]:
        """Return the time and the coordinates, with one axis's on the cells' upper faces."""
        if positions is None and face is None:
            values = self._coordinates
        else:
            values = coordinates_at(self.grid, positions or self.mesh.positions, face)
        return {**values, "t": self.start + stage * self.tau}

    def at(self, data: Data, positions: Sequence[np.ndarray] | None = None) -> Values:
        """Return a known function at some positions, or else on the mesh."""
        scalars = {s.name: self.scalars[s.name] for s in data.scalars}
        values = evaluate(data.formula, self.symbols(data.stage, data.face, positions) | scalars)
        if not np.isfinite(values).all():
            if data.scalars:
                raise BlowUpError(
                    f"The coefficient {data.formula} is not finite at the current state. Start "
                    "from data or a guess whose integrals are not zero."
                )
            when = f" at t = {self.start + data.stage * self.tau:g}" if data.has_time else ""
            raise InputError(
                f"The coefficient or boundary value {data.formula} is not finite{when}, on the "
                "grid or in a ghost cell. Remove the singularity, or move the grid off it."
            )
        return values

    def __call__(self, data: Data) -> Values:
        """Return a known function's values on the mesh, or its one value."""
        moment = data.has_time and (
            self.start,
            self.tau,
            *(self.scalars[s.name] for s in data.scalars),
        )
        latest = self._values.get(data)
        if latest is None or latest[0] != moment:
            latest = self._values[data] = moment, self.at(data)
            if data.has_time and not (data.is_uniform or self.mesh.is_whole):
                # The mesh was sized at a few times only.
                self.report(data.formula, self.mesh.tail(latest[1]))
        return latest[1]

    def report(self, formula: sympy.Expr, missed: float) -> None:
        """Warn, once a run, if the mesh misses this fraction of a known function."""
        if missed > _MISSED and not (self._has_warned or self.mesh.is_whole):
            self._has_warned, text = True, str(formula)
            # The compiler's own averages of a coefficient would only puzzle the user.
            what = f"The known function {text}" if len(text) < 60 else "A known function"
            warn(
                f"{what} has a jump or a feature too narrow for a series: "
                f"on a grid this fine it is read at a few points, which miss {missed:.1%} of it. "
                "Smooth or widen the feature, or use MatrixProductAnsatz.",
                ResolutionWarning,
            )

    def lift(self, spec: StateSpec) -> Lift | None:
        """Return a smooth function that meets a state's boundary values, if any is nonzero."""
        if not spec.remainders:
            return None
        lift = self._lifts.get(spec)
        has_moved = lift is not None and (lift.start, lift.tau) != (self.start, self.tau)
        if lift is None or (has_moved and any(r.has_time for r in spec.remainders)):
            lift = self._lifts[spec] = Lift(self.grid, self.mesh, spec.walls, self.start, self.tau)
        return lift
