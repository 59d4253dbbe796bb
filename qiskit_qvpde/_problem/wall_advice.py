"""Boundary values that name a field, and the condition that says the same where there is one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import sympy

from .boundaries import Condition, Flux, Outflow
from .formulas import coordinate
from .grid import Grid
from .reader import Difference, Reader, has_fields
from .syntax import Source, normal_name, parse_expression

_EDGE_SOURCE = (
    "A condition can only be linear in its own field, with constant coefficients. For any other "
    "flux J out through a wall, close the wall with Flux(0) and add '- edge*J' to the equation, "
    "where the constant edge is an array that is 1/spacing in the cell at that wall, else 0."
)


def refuse_fields_in_walls(grid: Grid, reader: Reader, evolving: tuple[str, ...]) -> None:
    """Refuse a boundary value that names one of the reader's `unknowns`."""
    for axis, owner, condition in _conditions(grid):
        value = condition.value if isinstance(condition, Flux) else condition._relation()[2]
        if not isinstance(value, str):
            continue
        source = Source(value, f"a boundary condition of axis {axis}")
        tree = parse_expression(source)
        for name in (t for t in tree.walk() if t.kind == "name" and reader.names_unknown(t.text)):
            formula = replace(reader, fields=reader.unknowns).read(tree, source)
            field = owner or (evolving[0] if len(evolving) == 1 else "")
            raise source.error(
                f"A boundary value must be known beforehand, and cannot name {name.text}. "
                + _remedy(condition, formula, field, axis, reader),
                name.position,
            )


def _conditions(grid: Grid) -> Iterator[tuple[str, str, Condition]]:
    for name, axis in grid.axes.items():
        by_field = axis.boundary if isinstance(axis.boundary, Mapping) else {"": axis.boundary}
        for field, walls in by_field.items():
            for wall in walls if isinstance(walls, tuple) else [walls]:
                if not isinstance(wall, str | Outflow):
                    yield name, normal_name(field), wall


def _remedy(condition: Condition, value: sympy.Expr, field: str, axis: str, reader: Reader) -> str:
    u, slope = sympy.Symbol(field), sympy.Dummy()
    value = value.xreplace({Difference(u, coordinate(axis), 1): slope})
    a, b = -value.diff(u), -value.diff(slope)
    rest = value.xreplace(dict.fromkeys((u, slope), sympy.S.Zero))
    if has_fields(rest) or not all(c.is_number and c.is_real for c in (a, b)):
        return _EDGE_SOURCE
    if isinstance(condition, Flux):
        return (
            f"If the flux is J = -D*{field}_{axis}, use Robin({float(a):.15g}, "
            f"'{b - sympy.Symbol('D')}', '{rest}') with your own D."
        )
    own_a, own_b, _ = condition._relation()
    a, b = a + reader.read_value(own_a, "Robin's a"), b + reader.read_value(own_b, "Robin's b")
    if not all(c.is_number and c.is_real for c in (a, b)) or a == b == 0:
        return _EDGE_SOURCE
    return f"The same condition is Robin({float(a):.15g}, {float(b):.15g}, '{rest}')."
