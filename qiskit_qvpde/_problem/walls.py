"""Boundary conditions as rules for ghost cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy

from .._errors import InputError
from .boundaries import Condition
from .formulas import coordinate, evaluate
from .grid import Axis, Grid
from .reader import Reader
from .syntax import normal_name

SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Wall:
    """The rule ghost = reflection·edge + offset, for the cell beyond one end of an axis."""

    reflection: float
    offset: sympy.Expr

    @property
    def is_complex(self) -> bool:
        """Whether the rule makes its field complex."""
        return bool(self.offset.has(sympy.I))


def read_walls(grid: Grid, reader: Reader) -> dict[tuple[str | None, int], tuple[Wall, Wall]]:
    """Return the rules by (field, axis position). The field `None` stands for any."""
    rules = {}
    for position, (name, axis) in enumerate(grid.axes.items()):
        by_field = axis.boundary if isinstance(axis.boundary, Mapping) else {None: axis.boundary}
        for field, walls in by_field.items():
            if not isinstance(walls, str):
                lower, upper = walls if isinstance(walls, tuple) else (walls, walls)
                rules[field and normal_name(field), position] = (
                    _wall(lower, name, axis, 0, reader),
                    _wall(upper, name, axis, 1, reader),
                )
    return rules


def _wall(condition: Condition, name: str, axis: Axis, side: int, reader: Reader) -> Wall:
    role = f"the {SIDES[side]} boundary condition of axis {name}"
    a, b, value = (reader.read_value(part, role) for part in condition._relation())
    if (a + sympy.Dummy() * b).has(sympy.I) or a.free_symbols or b.free_symbols:
        raise InputError(
            f"Robin's a and b must be real constants; got {a} and {b} in {role}. Only its value "
            "may vary."
        )
    # At the face, u is the mean of the ghost and the edge cell, and u_x their difference quotient.
    mean = float(evaluate(a, {})) / 2
    slope = float(evaluate(b, {})) * (2 * side - 1) / axis.spacing
    if abs(mean + slope) <= 1e-12 * abs(slope):
        raise InputError(
            f"{condition} leaves the ghost cell undetermined at spacing {axis.spacing:g}, in "
            f"{role}. Check the sign of b, since u_x points along the axis, or refine the axis."
        )
    face = sympy.Float((axis.start, axis.stop)[side])
    offset = value.xreplace({coordinate(name): face}) / (mean + slope)
    return Wall((slope - mean) / (slope + mean), offset if offset != 0 else sympy.S.Zero)
