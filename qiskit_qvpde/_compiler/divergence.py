"""An equation's terms, grouped by the flux that they are the divergence of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import sympy

from .._problem import formulas
from .._problem.equations import Equation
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


def conductance(
    formula: sympy.Expr, name: str, axis: Axis, total: sympy.Expr | None = None
) -> sympy.Expr:
    """Return a coefficient of a slope, as a function of the position of a cell's face.

    Across a jump, the two half cells conduct in series, so the face takes their harmonic mean. That
    mean is not additive: a coefficient that is one term of a `total` takes its part of the total's.
    """
    x, whole = formulas.coordinate(name), formula if total is None else total
    if not _may_jump(formula, x):
        return formula
    # Data are known at the centres. Text is read midway, so that a jump may lie on a centre too.
    offset = axis.spacing / (2 if formulas.has_data(whole) else 4)
    sides = [x - offset, x + offset]
    if axis.boundary != "periodic":
        low, high = axis.start + offset, axis.stop - offset
        sides = [
            sympy.Max(sides[0], low, evaluate=False),
            sympy.Min(sides[1], high, evaluate=False),
        ]
    below, above = (formula.xreplace({x: side}) for side in sides)
    if total is None:
        return formulas.Harmonic(below, above)
    weight = formulas.SeriesWeight(*(total.xreplace({x: side}) for side in sides))
    return weight * below + (1 - weight) * above


def total_conductivities(
    equations: Mapping[str, Equation], axis: str
) -> dict[Polynomial, dict[str, sympy.Expr]]:
    """Find the fluxes that share a slope with others, as layers that are written with masks do.

    Returns:
        By such a flux and the field of its equation, the sum of the coefficients of that slope.
    """
    x, found = formulas.coordinate(axis), defaultdict[Polynomial, dict[str, sympy.Expr]](dict)
    # A definition that another equation adds up is met first on its own, and then in that sum.
    for equation in sorted(equations.values(), key=lambda each: each.kind != "definition"):
        groups = defaultdict(list)
        for owner, term in _summands(equation, equations):
            for weight, (one,) in divergences(Polynomial((term,)), axis).items():
                flux = one.derivative.flux
                if len(flux.terms) == 1 and not one.derivative.at_faces:
                    ((factors, coefficient),) = flux.terms
                    slopes = [f for f in factors if holds_slope(Polynomial.single(f), axis)]
                    layer = _Layer(owner, one.derivative, factors, one.coefficient * coefficient)
                    groups[weight, _leading_slope(slopes, axis)].append(layer)
        for layers in (layers for (_, slope), layers in groups.items() if slope):
            jumping = [each for each in layers if _may_jump(each.conductivity, x)]
            # The size of a smooth term in other factors says nothing of the jump.
            parts = {each.factors: list[sympy.Expr]() for each in jumping}
            for each in (each for each in layers if each.factors in parts):
                parts[each.factors].append(each.conductivity)
            shapes = {c.as_independent(x, as_Add=False)[1] for p in parts.values() for c in p}
            sums = [sympy.Add(*each) for each in parts.values()]
            sizes = [sympy.Abs(each, evaluate=False) for each in sums] if sums[1:] else sums
            for each in jumping if len(shapes) > 1 else ():
                found[each.derivative.operand][each.owner] = sympy.Add(*sizes)
    return dict(found)


class _Layer(NamedTuple):
    owner: str
    derivative: Derivative
    factors: Monomial
    conductivity: sympy.Expr


def _summands(
    equation: Equation, equations: Mapping[str, Equation]
) -> Iterator[tuple[str, PolynomialTerm]]:
    """Yield an equation's terms and those of the definitions in it, each with its own field."""
    for factors, coefficient in equation.body.terms:
        inner = factors[0] if len(factors) == 1 else None
        if isinstance(inner, Field) and equations[inner.name].kind == "definition":
            for owner, (own, value) in _summands(equations[inner.name], equations):
                yield owner, (own, coefficient * value)
        else:
            yield equation.field, (factors, coefficient)


def _leading_slope(slopes: list[Factor], axis: str) -> tuple[frozenset[str], int] | None:
    """Name the slope that some factors hold, by its fields and its order."""
    held = Polynomial.single(*slopes)
    orders = [dict(f.orders).get(axis, 0) for f in held.factors() if isinstance(f, Derivative)]
    return (held.fields, max(orders)) if slopes else None


def _may_jump(formula: sympy.Expr, x: sympy.Symbol) -> bool:
    return bool(formula.has(x)) and formulas.has_jumps(formula)
