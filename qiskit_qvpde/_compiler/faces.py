"""Divergences of fluxes that hold a slope, differenced through the faces between cells.

A slope across a face joins two neighbouring cells, where a central one would skip a cell and so
part the odd cells from the even. Each cell keeps the flux through its upper face.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Protocol

import sympy

from .._numerics.stencil import Stencil
from .._problem.equations import Equation
from .._problem.grid import Grid, layout_of
from .._problem.polynomial import Derivative, Factor, Function, Polynomial
from .._problem.walls import at_wall
from . import nodes
from .divergence import conductance, holds_slope, total_conductivities
from .ghosts import Ghosts
from .levels import Level, carrier_last
from .nodes import Differenced, Node, combine, multiply


class Centres(Protocol):
    """What builds trees at the cells' centres, and trains states."""

    ghosts: Ghosts

    def tree(self, polynomial: Polynomial, level: Level) -> Node:
        """Build a polynomial's tree."""

    def known(self, coefficient: sympy.Expr, level: Level, face: int | None = None) -> Node:
        """Build a coefficient."""

    def state(self, factor: Factor, level: Level, face: str | None = None) -> Node:
        """Return the trained state that holds a factor, at the centres or on one axis's faces."""


class Faces:
    """Builds trees on the faces of one axis."""

    def __init__(
        self, cells: Centres, grid: Grid, name: str, equations: Mapping[str, Equation]
    ) -> None:
        self._cells, self._ghosts, self._name, self._line = (
            cells,
            cells.ghosts,
            name,
            grid.axes[name],
        )
        self._axis = list(grid.axes).index(name) - len(grid.axes)
        self._is_walled = layout_of(grid).walled[self._axis]
        self._totals = total_conductivities(equations, name)

    def divergence(self, derivative: Derivative, level: Level, dirichlet: list[bool]) -> Node:
        """Difference a derivative's operand once.

        Args:
            derivative: The flux, and how it meets the walls.
            level: Where its fields come from.
            dirichlet: Whether each end gives the value of the equation's own field.
        """
        axis, h, flux = self._axis, self._line.spacing, derivative.operand
        backward = Stencil(axis, "step", -h, (0.0, 0.0) if self._is_walled else None)
        inside = self.tree(flux, level, is_plain=derivative.at_faces, spans_walls=False)
        terms = [(-1.0, nodes.differenced(inside, backward))]
        if not self._is_walled:
            return combine(terms)
        ((factors, coefficient),) = flux.terms
        slopes = [factor for factor in factors if self._is_slope(factor)]
        if not slopes:
            # The last cell's upper face is a wall. A slope is 0 there already.
            terms.append((-1 / h, nodes.edge(inside, axis, 1)))
        is_diffusion = any(level.own in Polynomial.single(slope).fields for slope in slopes)
        for side, reach in enumerate(
            derivative.reach if derivative.outer == self._name else (1, 1)
        ):
            if reach is None:
                continue
            # The slope to a given value spans half a cell, so its coefficient belongs midway. One
            # that vanishes with the field then still lets the wall drain or fill the cell.
            fraction = reach / 2 if dirichlet[side] and is_diffusion else reach
            value = multiply(
                self._cells.known(at_wall(coefficient, self._name, self._line, side), level),
                *(
                    self._at_wall(f, each, side, reach, fraction)
                    for f, each in carrier_last(factors, level)
                ),
            )
            terms.append(((2 * side - 1) / h, nodes.edge(value, axis, side)))
        return combine(terms)

    def tree(
        self, polynomial: Polynomial, level: Level, is_plain: bool = False, spans_walls: bool = True
    ) -> Node:
        """Build a polynomial's values on each cell's upper face.

        Args:
            polynomial: What to build.
            level: Where its fields come from.
            is_plain: Take the coefficients as they are, with no regard to jumps.
            spans_walls: Whether the value on the upper wall matters.
        """
        terms, totals = [], self._totals.get(polynomial, {})
        # A state that is trained apart does not know which equation it serves.
        total = totals.get(level.own) if level.own else next(iter(totals.values()), None)
        for factors, coefficient in polynomial.terms:
            if not is_plain and holds_slope(Polynomial.single(*factors), self._name):
                coefficient = conductance(coefficient, self._name, self._line, total)
            parts = [
                self._on_face(f, each, spans_walls) for f, each in carrier_last(factors, level)
            ]
            terms.append((1, multiply(self._cells.known(coefficient, level, self._axis), *parts)))
        return combine(terms)

    def _on_face(self, factor: Factor, level: Level, spans_walls: bool) -> Node:
        if isinstance(factor, Function) and holds_slope(factor.operand, self._name):
            return self._cells.state(factor, level, self._name)
        if across := self._across(factor, partial(self.tree, level=level, spans_walls=spans_walls)):
            return across
        is_slope = self._is_slope(factor)
        stencil = Stencil(self._axis, "step" if is_slope else "mean", self._line.spacing)
        node = self._centred(factor, level)
        if self._is_walled and not spans_walls:
            self._ghosts.require_conditions(Differenced(node, stencil))
            stencil = stencil.between_walls(1, 1)
        return nodes.differenced(node, stencil)

    def _at_wall(
        self, factor: Factor, level: Level, side: int, reach: float, fraction: float
    ) -> Node:
        node = self._centred(factor, level)
        if self._is_slope(factor):
            return combine([((2 * side - 1) * reach, self._ghosts.outward(node, self._axis, side))])
        is_even = not holds_slope(Polynomial.single(factor), self._name)
        return self._ghosts.towards_wall(node, self._axis, side, fraction if is_even else 1)

    def _across(self, factor: Factor, build: Callable[[Polynomial], Node]) -> Node | None:
        """Build a derivative along other axes of something that holds a slope along this one."""
        if not isinstance(factor, Derivative) or self._name in dict(factor.orders):
            return None
        if not holds_slope(factor.operand, self._name):
            return None
        return self._ghosts.derivatives(build(factor.operand), factor)

    def _is_slope(self, factor: Factor) -> bool:
        """Whether a factor is the first difference along the axis of something at the centres."""
        is_odd = isinstance(factor, Derivative) and dict(factor.orders).get(self._name, 0) % 2 == 1
        return is_odd and holds_slope(Polynomial.single(factor), self._name)

    def _centred(self, factor: Factor, level: Level) -> Node:
        """Return a factor at the centres, or for a slope, what it is the slope of."""
        if isinstance(factor, Derivative) and self._is_slope(factor):
            return self._cells.tree(replace(factor, outer=self._name).flux, level)
        if level.unknowns:
            return self._cells.tree(Polynomial.single(factor), level)
        return self._cells.state(factor, level)
