"""Monotone first derivatives, as central ones plus just enough diffusion.

A known velocity a takes |a|h/2, which makes the difference one-sided. Any other takes αh/2, with α
the largest speed anywhere at the start of the step. That is the flux of Lax and Friedrichs: it is
conservative and, with α a plain number, still a polynomial in the states.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import sympy

from .._errors import InputError
from .._problem.equations import Equation
from .._problem.formulas import Scalar
from .._problem.polynomial import Derivative, Field, Polynomial, Reach
from .._problem.problem import PDEProblem, statement_of
from .conditions import Conditions
from .divergence import PolynomialTerm, divergences
from .jets import Jet, dependencies
from .nodes import RuntimeScalar
from .steady_transport import drift


class Characteristics(NamedTuple):
    """The matrix that multiplies some fields' slopes along an axis. Its eigenvalues are speeds."""

    speed: RuntimeScalar
    axis: str
    matrix: sympy.ImmutableMatrix


class Upwinding:
    """Rewrites the equations of the fields that evolve.

    Attributes:
        bodies: Their right-hand sides.
        characteristics: What each `RuntimeScalar` in those is the largest of.
    """

    def __init__(
        self, problem: PDEProblem, conditions: Conditions, bodies: dict[str, Polynomial]
    ) -> None:
        self._problem, self._conditions, self._jets = problem, conditions, conditions.jets
        self._complex = statement_of(problem).complex_fields
        self.bodies, self.characteristics = dict(bodies), list[Characteristics]()
        self._direction = 1 if problem.t_span[1] > problem.t_span[0] else -1
        for axis in problem.grid.axes:
            moving = {u: self._transport(u, body, axis) for u, body in bodies.items()}
            links = {u: self._slopes(u, terms, axis) for u, terms in moving.items()}
            reached = dependencies(links)
            for u in bodies:
                coupled = [v for v in bodies if v in reached[u] and u in reached[v]]
                if links[u].isdisjoint(coupled) or (
                    coupled == [u] and self._one_sided(u, moving[u], axis, self._direction)
                ):
                    continue
                speed = RuntimeScalar(f"speed of {', '.join(coupled)} along {axis}", real=True)
                if u == coupled[0]:
                    rates = sympy.Matrix([self._jets.expression(moving[v]) for v in coupled])
                    slopes = [self._jets.symbol(Jet(v).along(axis)) for v in coupled]
                    matrix = rates.jacobian(slopes).as_immutable()
                    if matrix.has(Scalar):
                        raise InputError(
                            f"Upwinding needs the speed of {u} before each step, and that speed "
                            "holds an integral or an eigenvalue. Use advection='central'."
                        )
                    self.characteristics.append(Characteristics(speed, axis, matrix))
                self._lax_friedrichs(u, moving[u], speed, axis)

    def constraint(self, equation: Equation) -> None:
        """Add a constraint to the bodies, upwinded where a known drift stands beside diffusion."""
        u = equation.field
        self.bodies[u] = equation.body
        for axis in self._problem.grid.axes:
            if found := drift(self._problem, equation, axis):
                self._one_sided(u, self._transport(u, self.bodies[u], axis), axis, found.sign)

    def _slopes(self, field: str, terms: Polynomial, axis: str) -> set[str]:
        """Return the evolving fields that some terms differentiate just once, along this axis."""
        found: set[str] = set()
        for term in (Polynomial((term,)) for term in terms.terms):
            total, along = self._jets.orders(term), self._jets.reached(term)
            if total.get(field, 0) < 2:
                found |= {j.field for j in along if j.axes == (axis,) and total[j.field] == 1}
        return found & set(self.bodies)

    def _transport(self, field: str, body: Polynomial, axis: str) -> Polynomial:
        terms = (Polynomial((term,)) for term in body.terms)
        return sum((term for term in terms if self._slopes(field, term, axis)), Polynomial())

    def _one_sided(self, field: str, moving: Polynomial, axis: str, direction: int) -> bool:
        """Upwind a field's own slope if its velocity is known, and say whether it is."""
        u = Field(field, field in self._complex)
        own = Polynomial(
            tuple(t for t in moving.terms if field in self._slopes(field, Polynomial((t,)), axis))
        )
        groups = divergences(own, axis)
        fluxes = {w: sum((each.flux for each in g), Polynomial()) for w, g in groups.items()}
        if sum(map(len, groups.values())) < len(own.terms) or any(
            weight.fields or not _is_multiple(flux, u) for weight, flux in fluxes.items()
        ):
            return False
        reach, body = self._reach(field, axis, free=1), self.bodies[field] + own.scaled(-1)
        for weight, flux in fluxes.items():
            ((_, velocity),), ((_, factor),) = flux.terms, weight.terms
            body += weight * _at_faces(flux, axis, reach)
            if not (factor * velocity).has(sympy.I):
                diffusion = self._diffusion(u, _modulus(velocity), axis, reach, direction)
                body += diffusion.scaled(_modulus(factor))
        self.bodies[field] = body
        return True

    def _lax_friedrichs(
        self, field: str, moving: Polynomial, speed: RuntimeScalar, axis: str
    ) -> None:
        reach = self._reach(field, axis, free=0)

        def reaching(term: PolynomialTerm) -> PolynomialTerm:
            along = [f for f in term[0] if isinstance(f, Derivative) and f.outer == axis]
            return tuple(replace(f, reach=reach) if f in along else f for f in term[0]), term[1]

        terms = (reaching(t) if t in moving.terms else t for t in self.bodies[field].terms)
        u = Field(field, field in self._complex)
        diffusion = self._diffusion(u, speed, axis, reach, self._direction)
        self.bodies[field] = Polynomial.of(terms) + diffusion

    def _diffusion(
        self, u: Field, speed: sympy.Expr, axis: str, reach: Reach, direction: int
    ) -> Polynomial:
        length = direction * self._problem.grid.axes[axis].spacing / 2
        flux = Polynomial.single(u).differentiated(axis, 1).scaled(speed)
        return _at_faces(flux, axis, reach).scaled(sympy.Float(length))

    def _reach(self, field: str, axis: str, free: float) -> Reach:
        """Let a given value act as the next cell's, so that it counts only where flow enters."""
        walls = self._conditions.of(field, axis)
        lower, upper = [
            0.5 if w.is_dirichlet else free if w.is_free else 1 for w in walls or ()
        ] or (1, 1)
        return lower, upper


def _is_multiple(flux: Polynomial, u: Field) -> bool:
    """Whether a flux is a known function times a field, from whichever origin."""
    match flux.terms:
        case (((Field() as field,), _),):
            return replace(field, origin=u.origin) == u
    return False


def _modulus(formula: sympy.Expr) -> sympy.Expr:
    return sympy.Abs(formula, evaluate=not formula.free_symbols)


def _at_faces(flux: Polynomial, axis: str, reach: Reach) -> Polynomial:
    """Return the divergence of a flux of one term, with its coefficient taken at the faces."""
    (((derivative,), coefficient),) = flux.differentiated(axis, 1).terms
    assert isinstance(derivative, Derivative)
    varies = derivative.operand.terms[0][1] != 1
    return Polynomial.single(
        replace(derivative, reach=reach, at_faces=varies), coefficient=coefficient
    )
