"""A problem as the rest of the package reads it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from .equations import Equation
from .formulas import evaluate
from .grid import Grid, points_at, require_room
from .initial import Start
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
        starts: Each evolving field's initial data, with its source.
        is_steady: Whether the `evolving` fields are those of equations with no time.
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

    @property
    def constraints(self) -> list[Equation]:
        """The equations with no time that are solved for their field."""
        kinds = ("constraint", "evolution")[: 1 + self.is_steady]
        return [replace(each, kind="constraint") for each in self.equations if each.kind in kinds]

    @property
    def initial(self) -> dict[str, sympy.Expr]:
        """Each evolving field's initial data, as a formula in the coordinates."""
        return {name: start.formula for name, start in self.starts.items()}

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
