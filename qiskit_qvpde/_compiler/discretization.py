"""The equations as they are differenced: fluxes written out, upwinded, and closed at walls."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._problem.equations import Equation
from .._problem.polynomial import Polynomial
from .._problem.problem import PDEProblem, statement_of
from .balance import closed, wall_fluxes
from .conditions import Conditions
from .divergence import conservative, written_out
from .upwind import Characteristics, Upwinding


@dataclass(frozen=True)
class Discretization:
    """What the trees of a step are built from.

    Attributes:
        equations: Each field's equation.
        inflows: For each field, what its closed walls add in their edge cells: (axis, side, value).
        characteristics: What each speed in the equations is the largest of.
        has_faces: Whether fluxes that hold a slope are taken on the cells' faces.
    """

    conditions: Conditions
    equations: dict[str, Equation]
    inflows: dict[str, list[tuple[str, int, Polynomial]]]
    characteristics: list[Characteristics]
    has_faces: bool = True


def discretize(problem: PDEProblem) -> Discretization:
    """Decide how each term is differenced, and what crosses each wall."""
    statement, axes = statement_of(problem), problem.grid.axes
    conditions, is_upwind = Conditions(statement), problem.advection == "upwind"
    bodies, fluxes = {}, {}
    for equation in statement.equations:
        u, body = equation.field, equation.body
        for axis in axes if equation.kind == "evolution" else ():
            if is_upwind or any(wall.flux is not None for wall in conditions.of(u, axis) or ()):
                body = conservative(body, u, axis)
        fluxes[u] = wall_fluxes(problem, conditions, replace(equation, body=body))
        bodies[u] = written_out(body, conditions)
    characteristics = []
    if is_upwind:
        upwinding = Upwinding(problem, conditions, {u: bodies[u] for u in statement.evolving})
        for equation in (each for each in statement.equations if each.kind == "constraint"):
            upwinding.constraint(replace(equation, body=bodies[equation.field]))
        bodies, characteristics = bodies | upwinding.bodies, upwinding.characteristics
    equations, inflows = {}, {}
    for equation in statement.equations:
        body, inflows[equation.field] = closed(bodies[equation.field], fluxes[equation.field], axes)
        equations[equation.field] = replace(equation, body=body)
    return Discretization(conditions, equations, inflows, characteristics)


def version_1_discretization(problem: PDEProblem) -> Discretization:
    """Return the differences and shared conditions from which old files took their lifts."""
    statement = statement_of(problem)
    equations = {e.field: replace(e, body=e.body.resolved()) for e in statement.equations}
    return Discretization(Conditions(statement, shares_walls=True), equations, {}, [], False)
