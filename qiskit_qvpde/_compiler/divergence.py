"""An equation's terms, grouped by the flux that they are the divergence of."""

from __future__ import annotations

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import sympy

from .._problem import formulas
from .._problem.grid import Axis
from .._problem.polynomial import Derivative, Factor, Field, Monomial, Polynomial
from .conditions import Conditions

PolynomialTerm = tuple[Monomial, sympy.Expr]
UNWEIGHTED = Polynomial.single()


class Divergence(NamedTuple):
    """A term as weight·coefficient·derivative, where only the weight may vary along the axis."""

    term: PolynomialTerm
    coefficient: sympy.Expr
    derivative: Derivative

    @property
    def flux(self) -> Polynomial:
        """What stands under the derivative, with the coefficient."""
        return self.derivative.flux.scaled(self.coefficient)


def divergences(body: Polynomial, axis: str) -> dict[Polynomial, list[Divergence]]:
    """Group the terms that hold one derivative along an axis by the weight in front of it."""
    groups = defaultdict(list)
    for term in body.terms:
        along = [f for f in term[0] if isinstance(f, Derivative) and f.outer == axis]
        if len(along) == 1:
            coefficient, varying = term[1].as_independent(formulas.coordinate(axis), as_Add=False)
            others = (factor for factor in term[0] if factor is not along[0])
            weight = Polynomial.single(*others, coefficient=varying)
            groups[weight].append(Divergence(term, coefficient, along[0]))
    return dict(groups)


def conservative(body: Polynomial, field: str, axis: str) -> Polynomial:
    """Write each uᵏ·u_x as the derivative of uᵏ⁺¹/(k + 1)."""
    terms = dict(body.terms)
    for weight, group in divergences(body, axis).items():
        ((powers, varying),) = weight.terms
        u = powers[0] if powers else None
        if varying != 1 or not isinstance(u, Field) or u.name != field or set(powers) != {u}:
            continue
        for each in (each for each in group if each.derivative.flux == Polynomial.single(u)):
            flux = Polynomial.single(
                u, *powers, coefficient=terms.pop(each.term[0]) / (len(powers) + 1)
            )
            ((factors, coefficient),) = flux.differentiated(axis, 1).terms
            terms[factors] = terms.get(factors, 0) + coefficient
    return Polynomial.of(terms.items())


def holds_slope(polynomial: Polynomial, axis: str) -> bool:
    """Whether a factor is an odd derivative along an axis, or a function of one."""
    return any(
        holds_slope(factor.operand, axis)
        != (isinstance(factor, Derivative) and dict(factor.orders).get(axis, 0) % 2 == 1)
        for factors, _ in polynomial.terms
        for factor in factors
        if not isinstance(factor, Field) and factor.operand.fields
    )


def written_out(body: Polynomial, conditions: Conditions) -> Polynomial:
    """Replace each named flux that holds a slope by its definition, under its divergence."""
    if body.fields.isdisjoint(conditions.definitions):
        return body

    def inside(factor: Factor, axis: str) -> Polynomial:
        if not isinstance(factor, Field):
            return factor.on(factor.operand.mapped(partial(inside, axis=axis)))
        walls = conditions.given(factor.name, axis) or ()
        # A flux's own condition survives only if it gives the flux's value.
        if factor.name in conditions.definitions and all(wall.is_dirichlet for wall in walls):
            definition = conditions.definitions[factor.name].mapped(partial(inside, axis=axis))
            if holds_slope(definition, axis):
                return definition.conjugate() if factor.conjugated else definition
        return Polynomial.single(factor)

    def outside(factor: Factor) -> Polynomial:
        if isinstance(factor, Derivative) and dict(factor.orders)[factor.outer] == 1:
            return inside(factor, factor.outer)
        return Polynomial.single(factor)

    return body.mapped(outside)


def conductance(formula: sympy.Expr, name: str, axis: Axis) -> sympy.Expr:
    """Return a coefficient of a slope, as a function of the position of a cell's face.

    Across a jump, the two half cells conduct in series, so the face takes their harmonic mean.
    """
    x = formulas.coordinate(name)
    if not (formula.has(x) and formulas.has_jumps(formula)):
        return formula
    # Data are known at the centres. Text is read midway, so that a jump may lie on a centre too.
    offset = axis.spacing / (2 if formula.has(formulas.Tabulated) else 4)
    sides = [x - offset, x + offset]
    if axis.boundary != "periodic":
        low, high = axis.start + offset, axis.stop - offset
        sides = [
            sympy.Max(sides[0], low, evaluate=False),
            sympy.Min(sides[1], high, evaluate=False),
        ]
    return formulas.Harmonic(*(formula.xreplace({x: side}) for side in sides))
