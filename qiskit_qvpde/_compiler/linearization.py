"""How an implicit stage makes a product of undifferentiated fields linear.

It replaces p(u) by p(ũ) + A·(u − ũ), where ũ is the stage before. Lagging all factors but one, as
in ũ²·u for u³, is Picard's choice of A. It is the slope of a chord from u = 0, so it depends on
where zero lies: for (u − 300)³ it is 90,000 where the true slope is 3, and the field stalls.

So the chord starts at the polynomial's own centre, which moves with the zero. Where there is no
centre, or its chord would not serve, A is the true slope, as in Newton's method.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy

from .._problem.polynomial import Derivative, Factor, Field, Polynomial
from .._problem.problem import PDEProblem
from .levels import Level, carrier_last, is_unknown
from .products import Probes, Term, centre_of, degree_of, gathered, slope, terms_in, variables

# A chord this many times steeper than the true slope holds the field back.
_TOO_STEEP = 4
# A reaction is stiff if it changes its field by more e-foldings than this over the run.
_STIFF = 20

Centre = Mapping[Field, sympy.Expr]


def change_of(field: str) -> str:
    """Name the factor that stands for u − ũ in a `correction`."""
    return f"Δ {field}"


def correction(problem: PDEProblem, body: Polynomial, level: Level, is_newton: bool) -> Polynomial:
    """Return what to add to a body in which each term lags all its factors but one.

    It is linear in the fields' changes, and so vanishes as a step shrinks or a solution settles.
    If it `is_newton`, every product takes its true slopes.
    """
    probes = Probes(problem)
    terms = [term for term in terms_in(body, probes.fields) if _holds_carrier(term, level)]
    groups = [group for group in gathered(terms) if degree_of(group[0]) > 1]
    centres = [_chord_start(problem, probes, p, each[0].order, level) for p, each in groups]
    # Polynomials that share a factor may cancel one another, so all take true slopes if one does.
    if is_newton or None in centres:
        centres = [None] * len(centres)
    result = Polynomial()
    for (_, group), centre in zip(groups, centres, strict=True):
        for term in group:
            product = Polynomial.single(*term.powers)
            for field in _unknowns(product, level):
                wanted = _slope(product, field, centre, level)
                missing = wanted + _slope(product, field, {}, level).scaled(sympy.S.NegativeOne)
                change = Polynomial.single(replace(field, name=change_of(field.name)))
                result += term.with_product(missing * change)
    return result


def _holds_carrier(term: Term, level: Level) -> bool:
    """Whether the factor that stays unknown would be one of a term's undifferentiated fields."""
    if any(is_unknown(factor, level) for factor in term.others):
        return False
    for operator, others, _ in term.enclosures:
        carrier = carrier_last(tuple(sorted((operator, *others), key=str)), level)[-1][0]
        if not isinstance(operator, Derivative) or carrier != operator:
            return False
    return True


def _unknowns(polynomial: Polynomial, level: Level) -> list[Field]:
    return [field for field in variables(polynomial) if is_unknown(field, level)]


def _slope(polynomial: Polynomial, field: Field, centre: Centre | None, level: Level) -> Polynomial:
    """Return what multiplies a field's change: the chord from a centre, or else the true slope."""
    if centre is None:
        return slope(polynomial, field)

    def moved(sign: int, each: Polynomial) -> Polynomial:
        def shift(factor: Factor) -> Polynomial:
            distance = centre.get(factor, sympy.S.Zero) if isinstance(factor, Field) else 0
            return Polynomial.of([((factor,), sympy.S.One), ((), sign * distance)])

        return each.mapped(shift)

    terms = []
    for factors, coefficient in moved(1, polynomial).terms:
        ordered = [factor for factor, _ in carrier_last(factors, level)]
        if ordered[-1:] == [field]:
            terms.append((tuple(ordered[:-1]), coefficient))
    return moved(-1, Polynomial.of(terms))


def _chord_start(
    problem: PDEProblem, probes: Probes, polynomial: Polynomial, order: int, level: Level
) -> Centre | None:
    """Return where a polynomial's chords start, or `None` if it needs its true slopes."""
    centre = centre_of(polynomial, probes)
    if centre is None or len([m for m, _ in polynomial.terms if m]) == 1:
        return centre
    longest = max(axis.stop - axis.start for axis in problem.grid.axes.values()) / math.pi
    # A slope of this size changes the longest wave e-fold over the run.
    slow = longest**order / abs(problem.t_span[1] - problem.t_span[0])
    for field in _unknowns(polynomial, level):
        true, chord, from_zero = (
            probes.value(_slope(polynomial, field, each, level)) for each in (None, centre, {})
        )
        if np.abs(chord).max() > _TOO_STEEP * max(np.abs(true).max(), slow):
            return None
        # A far centre makes part of a linear term lag, which a stiff one cannot afford.
        if np.linalg.norm(chord - true) > 2 * np.linalg.norm(from_zero - true):
            if order or field.name != level.own:
                return {} if degree_of(polynomial) == 2 else None
            if np.abs(true).max() > _STIFF * slow:
                return None
    return centre
