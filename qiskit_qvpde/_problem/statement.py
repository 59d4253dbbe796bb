"""A problem as the rest of the package reads it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy

from .equations import Equation
from .events import Change
from .formulas import evaluate
from .grid import Grid, points_at, require_room
from .initial import Start
from .polynomial import Polynomial
from .reader import Reader
from .tables import Table
from .walls import Wall


@dataclass(frozen=True)
class Statement:
    """A problem's text, parsed.

    Attributes:
        reader: What reads more text in the problem's names.
        equations: The equations in normal form, each after those that it uses.
        evolving: The fields that have a time derivative.
        complex_fields: The fields whose values are complex.
        walls: Each end's rule, by field and axis position. The field `None` stands for any.
        constants: Each constant as a number or a table.
        starts: Each evolving field's initial data, with its source, as it was given.
        is_steady: Whether the `evolving` fields are those of equations with no time.
        first: The initial data after an event at the first time, if there is one.
        events: The later events by time, each as changes that follow one another.
        bounds: The lower bound of each field that has one.
    """

    grid: Grid
    reader: Reader
    equations: tuple[Equation, ...]
    evolving: tuple[str, ...]
    complex_fields: frozenset[str]
    walls: dict[tuple[str | None, int], tuple[Wall, Wall]]
    constants: dict[str, complex | Table]
    starts: dict[str, Start]
    is_steady: bool = False
    first: dict[str, Start] | None = None
    events: dict[float, tuple[Change, ...]] = field(default_factory=dict)
    bounds: dict[str, sympy.Expr] = field(default_factory=dict)

    @property
    def bodies(self) -> list[Polynomial]:
        """The right-hand side of every equation and of every event."""
        changes = dict.fromkeys(change for each in self.events.values() for change in each)
        return [*(each.body for each in self.equations), *(b for c in changes for _, b in c)]

    @property
    def has_switches(self) -> bool:
        """Whether a field has a bound, or an equation or an event has a kink or a jump in one."""
        return bool(self.bounds) or any(body.has_switch for body in self.bodies)

    @property
    def constraints(self) -> list[Equation]:
        """The equations with no time that are solved for their field."""
        kinds = ("constraint", "evolution")[: 1 + self.is_steady]
        return [replace(each, kind="constraint") for each in self.equations if each.kind in kinds]

    @property
    def initial(self) -> dict[str, sympy.Expr]:
        """Each evolving field's initial data, as a formula in the coordinates."""
        return {name: start.formula for name, start in (self.first or self.starts).items()}

    def evaluated(
        self, text: str, time: float, role: str, indices: Sequence[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return text in the coordinates, time and the constants, at some points or at all."""
        if indices is None:
            require_room(self.grid, role.capitalize())
            indices = np.indices(self.grid.shape, sparse=True)
        axes = self.grid.axes
        points = dict(zip(axes, map(points_at, axes.values(), indices), strict=True))
        values = evaluate(self.reader.read_value(text, role), {**points, "t": time})
        return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, indices)))
