"""An equation's products of undifferentiated fields, gathered into polynomials in those fields.

In `u**2*v + diff(u**2, x) - 3*u_x`, one polynomial is u²v, and another is the flux u² − 3u.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from .._problem import formulas
from .._problem.grid import points_at
from .._problem.polynomial import Derivative, Factor, Field, Function, Monomial, Polynomial
from .._problem.problem import PDEProblem, statement_of

_PROBES = 256
_ROUNDING = 1e-9

Powers = tuple[Field, ...]


class Probes:
    """Known functions and the initial data, at points scattered over the grid and the run."""

    def __init__(self, problem: PDEProblem) -> None:
        self._problem, self.fields = problem, statement_of(problem).evolving

    @cached_property
    def _points(self) -> dict[str, np.ndarray]:
        rng, shares = np.random.default_rng(0), (np.arange(_PROBES) + 0.5) / _PROBES
        points = {
            x: points_at(axis, np.floor(rng.permutation(shares) * axis.size))
            for x, axis in self._problem.grid.axes.items()
        }
        start, stop = self._problem.t_span
        return points | {"t": start + rng.permutation(shares) * (stop - start)}

    def known(self, formula: sympy.Expr) -> np.ndarray:
        """Evaluate a formula. A number that only the run finds counts as 1."""
        numbers = {symbol.name: 1.0 for symbol in formula.free_symbols}
        values = formulas.evaluate(formula, numbers | self._points)
        return np.broadcast_to(np.where(np.isfinite(values), values, 0), _PROBES)

    def initial(self, field: Field) -> np.ndarray:
        """Return a field's initial data, measured from its origin."""
        values = self.known(statement_of(self._problem).initial[field.name])
        return (values.conj() if field.conjugated else values) - self.known(field.origin)

    def value(self, polynomial: Polynomial) -> np.ndarray:
        """Evaluate a polynomial in undifferentiated fields at the initial data."""
        total = np.zeros(_PROBES)
        for factors, coefficient in polynomial.terms:
            fields = (self.initial(f) for f in factors if isinstance(f, Field))
            total = total + math.prod(fields, start=self.known(coefficient))
        return total


class Enclosure(NamedTuple):
    """A derivative or a function around a product, with the rest of the term that it stands in."""

    operator: Derivative | Function
    others: Monomial
    coefficient: sympy.Expr


@dataclass(frozen=True)
class Term:
    """A product of evolving fields, and where it stands in an equation.

    Attributes:
        powers: The fields, each as often as its power.
        others: The factors beside them.
        coefficient: The known function beside them.
        enclosures: What stands around them, from the outside in.
    """

    powers: Powers
    others: Monomial
    coefficient: sympy.Expr
    enclosures: tuple[Enclosure, ...] = ()

    @property
    def polynomial(self) -> Polynomial:
        """The product, with the coefficients at every depth."""
        outer = sympy.Mul(*(each.coefficient for each in self.enclosures))
        return Polynomial.single(*self.powers, coefficient=outer * self.coefficient)

    @property
    def order(self) -> int:
        """How many times it is differentiated."""
        operators = (each.operator for each in self.enclosures)
        return sum(k for each in operators if isinstance(each, Derivative) for _, k in each.orders)

    def with_product(self, product: Polynomial) -> Polynomial:
        """Put another polynomial in the place of the product, under the same derivatives."""
        terms = []
        for factors, weight in product.terms:
            factors, coefficient = factors + self.others, self.coefficient
            for operator, others, outer in reversed(self.enclosures):
                operand = Polynomial.single(*factors, coefficient=coefficient)
                factors, coefficient = (replace(operator, operand=operand), *others), outer
            terms.append((factors, weight * coefficient))
        return Polynomial.of(terms)


def terms_in(
    polynomial: Polynomial, fields: tuple[str, ...], enclosures: tuple[Enclosure, ...] = ()
) -> Iterator[Term]:
    """Yield each term's product of these fields, and those within its derivatives and functions."""
    for factors, coefficient in polynomial.terms:
        powers = tuple(f for f in factors if isinstance(f, Field) and f.name in fields)
        yield Term(powers, tuple(f for f in factors if f not in powers), coefficient, enclosures)
        for i, factor in enumerate(factors):
            if not isinstance(factor, Field):
                around = Enclosure(factor, factors[:i] + factors[i + 1 :], coefficient)
                yield from terms_in(factor.operand, fields, (*enclosures, around))


def gathered(terms: list[Term]) -> list[tuple[Polynomial, list[Term]]]:
    """Sum the products that stand in the same place. Return each sum with its terms."""
    groups = defaultdict(list)
    for term in terms:
        around = tuple(
            (each.orders if isinstance(each, Derivative) else each, others)
            for each, others, _ in term.enclosures
        )
        groups[term.others, around].append(term)
    return [(_sum_of(group), group) for group in groups.values()]


def _sum_of(terms: list[Term]) -> Polynomial:
    """Add products up, with each field measured from the origin that any of them gives it."""
    total = Polynomial.of(each for term in terms for each in term.polynomial.terms)
    shifted: dict[Factor, Polynomial] = {
        replace(f, origin=sympy.S.Zero): Polynomial.of([((f,), sympy.S.One), ((), f.origin)])
        for f in variables(total)
        if f.origin
    }
    return total.mapped(lambda f: shifted.get(f, Polynomial.single(f))) if shifted else total


def degree_of(polynomial: Polynomial) -> int:
    """Return the most factors in one term."""
    return max((len(factors) for factors, _ in polynomial.terms), default=0)


def slope(polynomial: Polynomial, field: Field) -> Polynomial:
    """Differentiate a polynomial in undifferentiated fields by one of them."""
    return Polynomial.of(
        (factors[:i] + factors[i + 1 :], coefficient)
        for factors, coefficient in polynomial.terms
        for i, factor in enumerate(factors)
        if factor == field
    )


def variables(polynomial: Polynomial, least_degree: int = 1) -> list[Field]:
    """Return the fields in the terms of at least this degree."""
    terms = (factors for factors, _ in polynomial.terms if len(factors) >= least_degree)
    return list(dict.fromkeys(f for factors in terms for f in factors if isinstance(f, Field)))


def centre_of(polynomial: Polynomial, probes: Probes) -> Mapping[Field, sympy.Expr] | None:
    """Return the one point about which a polynomial has no terms of the next degree to its highest.

    For one field that is the mean of the roots, so it moves with the field's zero. There is none
    for (u − v)³, which is the same all along u = v, nor for (u − x)³, whose centre varies.
    """
    degree = degree_of(polynomial)
    fields = variables(polynomial, degree)
    if not set(variables(polynomial, 2)) <= set(fields):
        return None
    highest = Polynomial(tuple(term for term in polynomial.terms if len(term[0]) == degree))
    columns = [dict(slope(highest, field).terms) for field in fields]
    rows, given = list(dict.fromkeys(m for each in columns for m in each)), dict(polynomial.terms)
    if len(highest.terms) == 1 and given.keys().isdisjoint(rows):
        return dict.fromkeys(fields, sympy.S.Zero)
    system = np.array(
        [[probes.known(each.get(m, sympy.S.Zero)) for m in rows] for each in (*columns, given)]
    )
    # Rows and columns are scaled, so that the fields' units do not decide the rank.
    system = system / np.maximum(np.abs(system[:-1]).max(axis=(0, 2), keepdims=True), 1e-300)
    matrix, target = system[:-1].reshape(len(fields), -1).T, -system[-1].ravel()
    sizes = np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    scaled, _, rank, _ = np.linalg.lstsq(matrix / sizes, target, rcond=_ROUNDING)
    size, missed = np.abs(target).max(), np.abs(matrix / sizes @ scaled - target).max()
    if rank < len(fields) or missed > _ROUNDING * size:
        return None
    scaled[np.abs(scaled) < 1e-14 * size] = 0
    return dict(zip(fields, map(short_number, scaled / sizes), strict=True))


def short_number(value: complex, digits: int = 14) -> sympy.Expr:
    """Round to a fraction, so that a centre of 300 is exactly that and terms cancel exactly."""
    decimals = digits - 1 - math.floor(math.log10(abs(value) or 1))
    real, imag = (sympy.Rational(repr(round(float(p), decimals))) for p in (value.real, value.imag))
    return real + imag * sympy.I
