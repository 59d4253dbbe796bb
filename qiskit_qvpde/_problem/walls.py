"""Boundary conditions as rules for ghost cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import sympy

from .._errors import InputError
from .boundaries import Condition, Flux, Outflow
from .formulas import coordinate, evaluate
from .grid import Axis, Grid
from .reader import Reader
from .syntax import normal_name

SIDES = ("lower", "upper")


@dataclass(frozen=True)
class Wall:
    """The rule ghost = reflection·edge + offset, for the cell beyond one end of an axis.

    Attributes:
        reflection: A fraction, since on a fine grid a Robin end's differs from ±1 only in digits
            that a float would lose.
        relation: The condition a·u + b·u_x = value, as (a, b, value). Without one, the end is free:
            the rule is unused, and the field is continued as a straight line.
        flux: The flux through a free end, where that is given.
    """

    reflection: Fraction = Fraction(1)
    offset: sympy.Expr = sympy.S.Zero
    relation: tuple[float, float, sympy.Expr] | None = None
    flux: sympy.Expr | None = None

    @property
    def is_free(self) -> bool:
        """Whether nothing is said of the field's value or slope."""
        return self.relation is None

    @property
    def is_dirichlet(self) -> bool:
        """Whether the field's value is given."""
        return self.reflection == -1

    @property
    def is_complex(self) -> bool:
        """Whether the rule makes its field complex."""
        return bool((self.offset if self.flux is None else self.flux).has(sympy.I))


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


def at_wall(formula: sympy.Expr, name: str, axis: Axis, side: int) -> sympy.Expr:
    """Put a known function on one end of an axis."""
    return formula.xreplace({coordinate(name): sympy.Float((axis.start, axis.stop)[side])})


def _wall(condition: Condition, name: str, axis: Axis, side: int, reader: Reader) -> Wall:
    role = f"the {SIDES[side]} boundary condition of axis {name}"
    if isinstance(condition, Outflow):
        return Wall()
    if isinstance(condition, Flux):
        return Wall(flux=at_wall(reader.read_value(condition.value, role), name, axis, side))
    a, b, value = (reader.read_value(part, role) for part in condition._relation())
    if (a + sympy.Dummy() * b).has(sympy.I) or a.free_symbols or b.free_symbols:
        raise InputError(
            f"Robin's a and b must be real constants; got {a} and {b} in {role}. Only its value "
            "may vary."
        )
    a, b, value = float(evaluate(a, {})), float(evaluate(b, {})), at_wall(value, name, axis, side)
    # At the face, u is the mean of the ghost and the edge cell, and u_x their difference quotient.
    mean, slope = a / 2, b * (2 * side - 1) / axis.spacing
    if abs(mean + slope) <= 1e-12 * abs(slope):
        raise InputError(
            f"{condition} leaves the ghost cell undetermined at spacing {axis.spacing:g}, in "
            f"{role}. Check the sign of b, since u_x points along the axis, or refine the axis."
        )
    reflection = (Fraction(slope) - Fraction(mean)) / (Fraction(slope) + Fraction(mean))
    offset = value / (mean + slope)
    return Wall(reflection, offset if offset != 0 else sympy.S.Zero, (a, b, value))
