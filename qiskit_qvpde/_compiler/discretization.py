"""The equations as they are differenced: fluxes written out, upwinded, and closed at walls."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._problem.equations import Equation
from .._problem.polynomial import Field, Polynomial, RealIntegral
from .._problem.problem import PDEProblem, statement_of
from .._problem.steady import Relaxation, volume_of
from .balance import closed, wall_fluxes
from .conditions import Conditions
from .dispersion import Dispersion
from .divergence import conservative, written_out
from .origins import about, find_origins
from .products import Probes
from .upwind import Characteristics, Upwinding


@dataclass(frozen=True)
class Discretization:
    """What the trees of a step are built from.

    Attributes:
        equations: Each field's equation.
        inflows: For each field, what its closed walls add in their edge cells: (axis, side, value).
        characteristics: What each speed in the equations is the largest of.
        has_faces: Whether fluxes that hold a slope are taken on the cells' faces.
        free: The steady fields that their equations fix only up to a constant.
        pinned: The same beside a ground state, whose eigenvalue would take that constant up. Each
            one's equation gains a term that holds its mean at zero.
    """

    conditions: Conditions
    equations: dict[str, Equation]
    inflows: dict[str, list[tuple[str, int, Polynomial]]]
    characteristics: list[Characteristics]
    has_faces: bool = True
    free: frozenset[str] = frozenset()
    pinned: frozenset[str] = frozenset()


def discretize(problem: PDEProblem) -> Discretization:
    """Decide how each term is differenced, and what crosses each wall."""
    statement, axes = statement_of(problem), problem.grid.axes
    conditions, is_upwind = Conditions(statement), problem.advection == "upwind"
    bodies, fluxes, stated = {}, {}, statement.equations
    free = pinned = frozenset[str]()
    if isinstance(problem, Relaxation):
        dispersion = Dispersion(problem, conditions)
        stated, integrated = dispersion.equations, [each.body.integrated for each in stated]
        free = frozenset(filter(dispersion.ignores_constant, statement.evolving))
        free = free.difference(*integrated, statement.bounds)
        if problem.eigenvalue:
            free, pinned = pinned, free
            stated = tuple(
                _pinned(e, problem, dispersion) if e.field in pinned else e for e in stated
            )
    origins = find_origins(stated, Probes(problem), statement.is_steady)
    for equation in stated:
        u, body = equation.field, equation.body
        for axis in axes if equation.kind == "evolution" else ():
            if is_upwind or any(wall.flux is not None for wall in conditions.of(u, axis) or ()):
                body = conservative(body, u, axis)
        body = about(body, origins)
        fluxes[u] = wall_fluxes(problem, conditions, replace(equation, body=body))
        bodies[u] = about(written_out(body, conditions), origins)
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
    return Discretization(conditions, equations, inflows, characteristics, free=free, pinned=pinned)


def _pinned(equation: Equation, problem: Relaxation, dispersion: Dispersion) -> Equation:
    u, strength = equation.field, dispersion.rate(equation.field) / volume_of(problem.grid)
    total = RealIntegral(Polynomial.single(Field(u, u in statement_of(problem).complex_fields)))
    return replace(equation, body=equation.body + Polynomial.single(coefficient=-strength * total))


def version_1_discretization(problem: PDEProblem) -> Discretization:
    """Return the differences and shared conditions from which old files took their lifts."""
    statement = statement_of(problem)
    equations = {e.field: replace(e, body=e.body.resolved()) for e in statement.equations}
    return Discretization(Conditions(statement, shares_walls=True), equations, {}, [], False)
