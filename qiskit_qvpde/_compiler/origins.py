"""Equations rewritten about the value that a field stays near, where that is far from zero.

Multiplied out, (u − 300)³ is a sum of terms near 10⁷ that cancel to about 1. Rounding, shot noise
and the grid's error in each term would swamp that sum. So u − 300 becomes a factor of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from .._problem.equations import Equation
from .._problem.polynomial import (
    FAR,
    MAX_TERMS,
    Derivative,
    Factor,
    Field,
    Function,
    Monomial,
    Polynomial,
    RealIntegral,
)
from .products import (
    Probes,
    Term,
    centre_of,
    degree_of,
    gathered,
    short_number,
    terms_in,
    variables,
)

# A sum of floating-point coefficients that is this small beside its parts is rounding error.
_ROUNDING = 1e-14

Origins = Mapping[str, sympy.Expr]


def find_origins(
    equations: Sequence[Equation], probes: Probes, is_steady: bool
) -> dict[str, sympy.Expr]:
    """Return an origin for each field whose products would cancel one another."""
    bodies = [each.body for each in equations]
    bodies += [each.integrand for body in bodies for each in _integrals(body)]
    origins: dict[str, sympy.Expr] = {}
    for polynomial in _multiplied(bodies, probes.fields):
        centre = centre_of(polynomial, probes)
        # A field may start anywhere and still be drawn to the centre of a high power.
        is_power = centre and _is_power_about(polynomial, centre, is_steady)
        for field, value in (centre or _where_it_cancels(polynomial, probes)).items():
            distance = 1 if is_power else np.abs(probes.initial(field) - complex(value)).max()
            if not field.conjugated and FAR * distance < abs(complex(value)):
                origins.setdefault(field.name, value)
    # Other fields have no initial data, so only their terms can show an offset.
    named = tuple(each.field for each in equations if _may_be_far(each))
    for polynomial in _multiplied(bodies, named + tuple(origins)) if named else ():
        if degree_of(polynomial) > 1:
            for field, value in (centre_of(polynomial, probes) or {}).items():
                if not field.conjugated and abs(complex(value)) > FAR:
                    origins.setdefault(field.name, value)
    return origins


def about(polynomial: Polynomial, origins: Origins, is_factor: bool = False) -> Polynomial:
    """Write each field that is multiplied by anything but a number as origin + (field − origin)."""
    if (polynomial.fields | polynomial.integrated).isdisjoint(origins):
        return polynomial
    integrals = {s: RealIntegral(about(s.integrand, origins)) for s in _integrals(polynomial)}
    polynomial = Polynomial.of((m, c.xreplace(integrals)) for m, c in polynomial.terms)

    def shifted(factor: Factor) -> Polynomial:
        if isinstance(factor, Derivative):
            return _differenced(factor, about(factor.operand, origins, is_factor=True))
        if isinstance(factor, Function):
            return Polynomial.single(replace(factor, operand=about(factor.operand, origins)))
        if factor.origin or factor.name not in origins:
            return Polynomial.single(factor)
        origin = origins[factor.name].conjugate() if factor.conjugated else origins[factor.name]
        return Polynomial.of([((replace(factor, origin=origin),), sympy.S.One), ((), origin)])

    parts = [Polynomial((term,)).mapped(shifted) for term in polynomial.terms]
    result = _summed(term for part in parts for term in part.terms)
    # A field that stands alone needs no state beside its own.
    return result if is_factor else _summed(t for term in result.terms for t in _plain(*term))


def _integrals(polynomial: Polynomial) -> list[RealIntegral]:
    return sorted((each for each in polynomial.symbols if isinstance(each, RealIntegral)), key=str)


def _may_be_far(equation: Equation) -> bool:
    """Whether an equation gives a field of its own, other than a flux or a slope."""
    has_slope = any(isinstance(factor, Derivative) for factor in equation.body.factors())
    return equation.kind == "constraint" or (equation.kind == "definition" and not has_slope)


def _multiplied(bodies: list[Polynomial], fields: tuple[str, ...]) -> list[Polynomial]:
    """Return the polynomials in some fields whose terms may cancel, the highest degree first."""
    groups = (group for body in bodies for group in gathered(list(terms_in(body, fields))))
    found = (p for p, terms in groups if p.terms[1:] and any(map(_is_multiplied, terms)))
    return sorted(found, key=degree_of, reverse=True)


def _is_multiplied(term: Term) -> bool:
    """Whether a product's error grows with its fields' distance from zero."""
    varies = term.order > 0 and not term.coefficient.is_number
    return bool(term.powers) and (len(term.powers + term.others) > 1 or varies)


def _is_power_about(
    polynomial: Polynomial, centre: Mapping[Field, sympy.Expr], is_steady: bool
) -> bool:
    """Whether most of a cubic's or higher polynomial's terms come from multiplying out an offset.

    A steady problem's guess says little of its solution, so there any such term counts.
    """
    if degree_of(polynomial) < 3:
        return False
    moved = about(polynomial, {f.name: value for f, value in centre.items() if not f.conjugated})
    before, after = (sum(bool(factors) for factors, _ in p.terms) for p in (polynomial, moved))
    return after * (1 if is_steady else 2) < before


def _where_it_cancels(polynomial: Polynomial, probes: Probes) -> dict[Field, sympy.Expr]:
    """Return the initial data's mean, if a polynomial with no centre is small beside its terms."""
    parts = np.array([probes.value(Polynomial((term,))) for term in polynomial.terms])
    if np.abs(parts.sum(axis=0)).max() * FAR ** degree_of(polynomial) >= np.abs(parts).max():
        return {}
    return {f: short_number(probes.initial(f).mean(), 6) for f in variables(polynomial)}


def _plain(factors: Monomial, coefficient: sympy.Expr) -> list[tuple[Monomial, sympy.Expr]]:
    match factors:
        case (Field() as field,):
            return list(field.written_out.scaled(coefficient).terms)
    return [(factors, coefficient)]


def _differenced(derivative: Derivative, operand: Polynomial) -> Polynomial:
    """Take a derivative's differences of each term, with the numbers drawn out in front.

    A constant term stays, since it is part of the flux that a wall may give.
    """
    result = Polynomial()
    for term in operand.terms:
        for factors, coefficient in _plain(*term) if term[1].is_number else [term]:
            number, rest = _monic(coefficient)
            inner = Polynomial.single(*factors, coefficient=rest)
            result += Polynomial.single(replace(derivative, operand=inner), coefficient=number)
    return result


def _monic(formula: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """Split a formula into a number and a rest that is the same for all its multiples."""
    if formula.is_number:
        return formula, sympy.S.One
    if formula.is_Mul:
        numbers, rests = zip(*map(_monic, formula.args), strict=True)
        return sympy.Mul(*numbers), sympy.Mul(*rests)
    if not formula.is_Add:
        return sympy.S.One, formula
    parts = sorted(map(_monic, formula.args), key=lambda part: sympy.default_sort_key(part[1]))
    ratios = [(number / parts[0][0], rest) for number, rest in parts]
    rounded = (rest * (k if k.is_Rational else short_number(complex(k))) for k, rest in ratios)
    return parts[0][0], sympy.Add(*rounded)


def _multiplied_out(product: sympy.Expr) -> sympy.Expr:
    """Expand a short product such as (300 + x)³, whose large parts can then cancel exactly."""
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(product))
    sums = [len(base.args) ** int(k) for base, k in powers if base.is_Add and k.is_Integer]
    if not sums or min(sums) < 1 or math.prod(sums) > MAX_TERMS:
        return product
    factors = (sympy.expand_multinomial(f, deep=False) for f in sympy.Mul.make_args(product))
    choices = itertools.product(*map(sympy.Add.make_args, factors))
    return sympy.Add(*(sympy.Mul(*choice) for choice in choices))


def _summed(terms: Iterable[tuple[Monomial, sympy.Expr]]) -> Polynomial:
    """Collect like terms, without those that cancel but for rounding."""
    numbers: dict[tuple[Monomial, sympy.Expr], list[sympy.Expr]] = {}
    for factors, coefficient in terms:
        sums = map(_multiplied_out, sympy.Add.make_args(coefficient))
        for part in itertools.chain(*map(sympy.Add.make_args, sums)):
            number, rest = part.as_coeff_Mul()
            numbers.setdefault((factors, rest), []).append(number)
    kept = []
    for (factors, rest), parts in numbers.items():
        total = sympy.Add(*parts)
        if not total.is_Float or abs(total) > _ROUNDING * sum(map(abs, parts)):
            kept.append((factors, total * rest))
    return Polynomial.of(kept)
