"""Stiff terms that an implicit step takes partly from the step before, and how to write them."""

from __future__ import annotations

import sympy

from .._compiler.jets import Jets
from .._problem.polynomial import Derivative, Field, Function, Polynomial
from .._problem.problem import PDEProblem, statement_of


def lags(problem: PDEProblem) -> bool:
    """Whether an implicit step takes any of a right-hand side from the step before."""
    statement = statement_of(problem)
    bodies = [each.body for each in statement.equations]
    inner = [f for body in bodies for f in body.factors() if not isinstance(f, Field)]
    return (
        len(bodies) > len(statement.evolving)
        or any(body.integrated for body in bodies)
        or any(isinstance(factor, Function) for factor in inner)
        or any(len(m) > 1 for each in bodies + [f.operand for f in inner] for m, _ in each.terms)
    )


def rewritings(problem: PDEProblem) -> list[str]:
    """Say how to write the stiffest terms so that an implicit step keeps all of their stiffness.

    Under a derivative only one factor of a product stays unknown, and no function of a field does.
    The chain rule moves the slope out, which can stay unknown whole.
    """
    equations = statement_of(problem).equations
    jets = Jets({each.field: each.body for each in equations if each.kind == "definition"})
    named = {each.field for each in equations if each.kind != "evolution"}
    found = []
    for body in (each.body for each in equations if each.kind == "evolution"):
        highest = max(jets.orders(body).values(), default=0)
        for factors, _ in body.terms:
            term = Polynomial.single(*factors)
            if max(jets.orders(term).values(), default=0) < highest:
                continue
            if term.fields & named:
                found.append("no named intermediate in the stiffest term, since intermediates lag")
                continue
            found += [
                f"diff({_flux(factor, jets)}, {factor.outer}) in place of {factor}"
                for factor in factors
                if isinstance(factor, Derivative) and _hides_stiffness(factor, jets)
            ]
    return list(dict.fromkeys(found))


def _hides_stiffness(derivative: Derivative, jets: Jets) -> bool:
    """Whether it is a second derivative of something nonlinear in real, undifferentiated fields."""
    operand = derivative.operand
    if sum(order for _, order in derivative.orders) != 2 or not operand.is_real:
        return False
    ((factors, _),) = operand.terms
    is_linear = len(factors) == 1 and isinstance(factors[0], Field)
    return not is_linear and set(jets.orders(operand).values()) == {0}


def _flux(derivative: Derivative, jets: Jets) -> sympy.Expr:
    flux = jets.expression(derivative.flux)
    names = {
        symbol: sympy.Symbol(f"{jet.field}_{''.join(jet.axes)}" if jet.axes else jet.field)
        for symbol, jet in jets.within(flux).items()
    }
    return flux.xreplace(names)
