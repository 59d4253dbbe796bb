"""Boundary conditions that ask too much of an equation, found before a run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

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
    for name, body, axis, x in first_order_constraints(problem):
        if sum(map(fixes_value, conditions_of(problem, name, axis))) == 2:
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


def first_order_constraints(problem: PDEProblem) -> Iterator[tuple[str, Polynomial, int, str]]:
    """Yield each equation without time that can take one condition along an axis, with that axis.

    In a steady system, one field may take two conditions and another none.
    """
    statement = statement_of(problem)
    for equation in statement.constraints:
        name, body = equation.field, equation.body
        others = body.fields - {name} if statement.is_steady else ()
        for axis, x in enumerate(problem.grid.axes):
            if _order(body, name, x) == 1 and not others:
                yield name, body, axis, x


def fixes_value(wall: Condition) -> bool:
    """Whether a condition bears on a field's value."""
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
