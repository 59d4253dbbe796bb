"""Boundary conditions that ask too much of an equation, found before a run."""

from __future__ import annotations

from collections.abc import Mapping

from .._errors import InputError, ResolutionWarning, warn
from .._problem.boundaries import Condition, Dirichlet, Robin
from .._problem.polynomial import Derivative, Field, Polynomial
from .._problem.problem import PDEProblem, statement_of
from .._problem.syntax import normal_name


def conditions_of(problem: PDEProblem, field: str, axis: int) -> tuple[Condition, ...]:
    """Return a field's conditions at the lower and the upper end, or none if it has no walls."""
    boundary = list(problem.grid.axes.values())[axis].boundary
    if isinstance(boundary, Mapping):
        boundary = next((w for name, w in boundary.items() if normal_name(name) == field), "")
    if isinstance(boundary, str):
        return ()
    return boundary if isinstance(boundary, tuple) else (boundary, boundary)


def check_constraints(problem: PDEProblem) -> None:
    """Refuse, or warn of, a constraint of first order that is given a value at both ends."""
    for equation in statement_of(problem).equations:
        name, body = equation.field, equation.body
        for axis, x in enumerate(problem.grid.axes if equation.kind == "constraint" else ()):
            walls = conditions_of(problem, name, axis)
            if _order(body, name, x) != 1 or sum(map(_fixes_value, walls)) < 2:
                continue
            message = (
                f"The constraint on {name} is of first order in {x}, so it can meet one value of "
                f"{name}, but axis {x} gives one at each end. Keep one, as in boundary={{{name!r}: "
                f"(Dirichlet(0), Outflow()), ...}}. If both are meant, differentiate the "
                f"constraint once, to one for {name}_{x}{x}."
            )
            # With no other term, central differences leave a zigzag free.
            if sum(name in Polynomial.single(*factors).fields for factors, _ in body.terms) == 1:
                raise InputError(message)
            warn(message, ResolutionWarning)


def _fixes_value(wall: Condition) -> bool:
    return isinstance(wall, Dirichlet) or (isinstance(wall, Robin) and wall.a != 0)


def _order(polynomial: Polynomial, name: str, axis: str) -> int:
    """Return the highest derivative of a field along an axis, or −1 if the field is absent."""
    highest = -1
    for factor in (factor for factors, _ in polynomial.terms for factor in factors):
        if isinstance(factor, Field):
            highest = max(highest, 0 if factor.name == name else -1)
        elif isinstance(factor, Derivative) and (inner := _order(factor.operand, name, axis)) >= 0:
            highest = max(highest, inner + dict(factor.orders).get(axis, 0))
    return highest
