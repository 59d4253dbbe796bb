"""Equations rewritten about the value that a field stays near, where that is far from zero.

Multiplied out, (u − 300)³ is a sum of terms near 10⁷ that cancel to about 1. Rounding, shot noise
and the grid's error in each term would swamp that sum. So u − 300 becomes a factor of its own.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import sympy

from .._problem.polynomial import (
    FAR,
    MAX_TERMS,
    Derivative,
    Factor,
    Field,
    Function,
    Monomial,
    Polynomial,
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


def find_origins(bodies: Iterable[Polynomial], probes: Probes) -> dict[str, sympy.Expr]:
    """Return an origin for each field whose products cancel one another at its initial data."""
    origins: dict[str, sympy.Expr] = {}
    groups = [g for body in bodies for g in gathered(list(terms_in(body, probes.fields)))]
    for polynomial, terms in sorted(groups, key=lambda group: -degree_of(group[0])):
        if len(polynomial.terms) < 2 or not any(map(_is_multiplied, terms)):
            continue
        centre = centre_of(polynomial, probes) or _where_it_cancels(polynomial, probes)
        for field, value in centre.items():
            distance = np.abs(probes.initial(field) - complex(value)).max()
            if not field.conjugated and FAR * distance < abs(complex(value)):
                origins.setdefault(field.name, value)
    return origins


def about(polynomial: Polynomial, origins: Origins, is_factor: bool = False) -> Polynomial:
    """Write each field that is multiplied by anything but a number as origin + (field − origin)."""
    if polynomial.fields.isdisjoint(origins):
        return polynomial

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


def _is_multiplied(term: Term) -> bool:
    """Whether a product's error grows with its fields' distance from zero."""
    varies = term.order > 0 and not term.coefficient.is_number
    return bool(term.powers) and (len(term.powers + term.others) > 1 or varies)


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
