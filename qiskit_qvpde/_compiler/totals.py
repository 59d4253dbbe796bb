"""Sums over the grid, written as overlaps."""

from __future__ import annotations

import math

from .._problem.grid import Grid
from .nodes import ONE, Node, Product, Speed, State, Sum, combine, conjugate, multiply
from .plan import Total


def cell_volume(grid: Grid) -> float:
    """Return what a sum over a state's points is multiplied by to give an integral."""
    return math.prod(a.spacing / (2 if a.boundary == "mirror" else 1) for a in grid.axes.values())


def integral(number: Speed, integrand: Node, grid: Grid) -> Total:
    """Return the task that finds the real part of an integral.

    One factor of each product becomes the bra, so that a product of two takes no Diagonal.
    """
    volume, plain = cell_volume(grid), []
    kets: dict[Node, list[tuple[complex, Node]]] = {}
    for weight, term in integrand.terms if isinstance(integrand, Sum) else [(1, integrand)]:
        if not isinstance(term, Product) or not term.states:
            plain.append((weight, term))
            continue
        *rest, bra = sorted(term.factors, key=_suitability)
        kets.setdefault(conjugate(bra), []).append((weight * volume, multiply(*rest)))
    overlaps = [(bra, combine(terms)) for bra, terms in kets.items()]
    if plain:
        overlaps.append((combine(plain), combine([(volume, ONE)])))
    return Total(number, tuple(overlaps))


def _suitability(factor: Node) -> tuple[bool, bool, bool]:
    is_state = isinstance(factor, State)
    return bool(factor.states), is_state, isinstance(factor, State) and factor.conjugated
