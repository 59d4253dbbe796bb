"""Equations as ordinary expressions, in one symbol for each field and each derivative of it.

These show what the differenced form hides: the speed at which a field is carried, and the flux that
a wall's conditions leave.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy

from .._problem import formulas
from .._problem.polynomial import ARGUMENT, Derivative, Factor, Field, Polynomial


class Jet(NamedTuple):
    """A field, or its conjugate, differentiated once along each of `axes`."""

    field: str
    axes: tuple[str, ...] = ()
    conjugated: bool = False

    def along(self, axis: str, order: int = 1) -> Jet:
        """Differentiate further."""
        return self._replace(axes=tuple(sorted(self.axes + (axis,) * order)))


class Jets:
    """Applies the chain rule.

    Args:
        definitions: The intermediates to write out.
    """

    def __init__(self, definitions: Mapping[str, Polynomial]) -> None:
        self._definitions = definitions
        self._jets: dict[sympy.Symbol, Jet] = {}

    def symbol(self, jet: Jet) -> sympy.Symbol:
        """Return a jet's symbol."""
        symbol = sympy.Symbol(repr(tuple(jet)))
        self._jets[symbol] = jet
        return symbol

    def within(self, expression: sympy.Expr) -> dict[sympy.Symbol, Jet]:
        """Return the jets that an expression holds."""
        return {s: jet for s, jet in self._jets.items() if s in expression.free_symbols}

    def expression(self, polynomial: Polynomial) -> sympy.Expr:
        """Write a polynomial out."""
        return sympy.Add(*(c * sympy.Mul(*map(self._factor, m)) for m, c in polynomial.terms))

    def reached(self, polynomial: Polynomial) -> set[Jet]:
        """Return the highest derivatives that a polynomial takes of each of its fields."""
        found = set()
        for factor in (factor for factors, _ in polynomial.terms for factor in factors):
            if isinstance(factor, Field):
                definition = self._definitions.get(factor.name)
                found |= self.reached(definition) if definition else {Jet(factor.name)}
                continue
            inner = self.reached(factor.operand)
            for axis, order in factor.orders if isinstance(factor, Derivative) else ():
                inner = {jet.along(axis, order) for jet in inner}
            found |= inner
        return found

    def orders(self, polynomial: Polynomial, axis: str | None = None) -> dict[str, int]:
        """Return each field's highest derivative along one axis, or along all together."""
        found: dict[str, int] = {}
        for jet in self.reached(polynomial):
            order = jet.axes.count(axis) if axis else len(jet.axes)
            found[jet.field] = max(found.get(jet.field, 0), order)
        return found

    def _factor(self, factor: Factor) -> sympy.Expr:
        if isinstance(factor, Field):
            if (definition := self._definitions.get(factor.name)) is None:
                return self.symbol(Jet(factor.name, (), factor.conjugated)) - factor.origin
            definition = definition.conjugate() if factor.conjugated else definition
            return self.expression(definition) - factor.origin
        expression = self.expression(factor.operand)
        if not isinstance(factor, Derivative):
            return factor.formula.xreplace({ARGUMENT: expression})
        for axis in (axis for axis, order in factor.orders for _ in range(order)):
            chained = [
                partial_derivative(expression, symbol) * self.symbol(jet.along(axis))
                for symbol, jet in self.within(expression).items()
            ]
            own = formulas.smooth_slope(expression, formulas.coordinate(axis))
            expression = sympy.Add(own, *chained)
        return expression


def dependencies(links: Mapping[str, set[str]]) -> dict[str, set[str]]:
    """Return all that each name reaches through its links, itself included."""
    reached = {name: {name} | linked for name, linked in links.items()}
    for via in reached:
        for names in reached.values():
            if via in names:
                names |= reached[via]
    return reached


def partial_derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Return `expression.diff(symbol)`, whose checks cost far more than a polynomial's rules."""
    if expression == symbol:
        return sympy.S.One
    if symbol not in expression.free_symbols:
        return sympy.S.Zero
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(partial_derivative(part, symbol) for part in parts))
    if expression.is_Mul:
        slopes = enumerate(partial_derivative(part, symbol) for part in parts)
        terms = (math.prod((*parts[:k], s, *parts[k + 1 :])) for k, s in slopes if s != 0)
        return sympy.Add(*terms)
    if expression.is_Pow and parts[1].is_Integer:
        return expression * (partial_derivative(parts[0], symbol) * parts[1] / parts[0])
    return expression.diff(symbol)
