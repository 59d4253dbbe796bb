"""Sommerfeld's radiation condition, by which a wave of second order leaves through `Outflow`.

Take u_t = m·v + … and v_t = a·u_xx + b·v_x + …. Continued as a straight line, u has no curvature in
the edge cell, which then stands still and reflects every wave. So the slope at the wall is set
instead by the characteristic that enters, a·u_x ± c·v, which keeps its initial value. That is what
a straight line beyond the wall would send in.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from .._problem import formulas
from .._problem.grid import is_small
from .._problem.polynomial import Field, Polynomial
from .._problem.problem import PDEProblem, statement_of
from .._problem.tabulated import Tabulated
from .._problem.walls import at_wall
from .conditions import Conditions
from .jets import Jet, Jets

# The places and times along a wall at which an equation's type is tested.
_PROBES = 64


class OpenEnd(NamedTuple):
    """An `Outflow` wall of a field whose equation holds a second derivative across it.

    Attributes:
        axis: The axis's name.
        side: 0 for the lower end, and 1 for the upper.
        coefficients: What multiplies each field and each derivative in the equation, at the wall.
        jets: The field or derivative that each symbol in the coefficients stands for.
    """

    field: str
    axis: str
    side: int
    coefficients: dict[Jet, sympy.Expr]
    jets: dict[sympy.Symbol, Jet]

    def coefficient(self, field: str, order: int) -> sympy.Expr:
        """Return what multiplies one derivative across the wall."""
        return self.coefficients.get(Jet(field).along(self.axis, order), sympy.S.Zero)

    @property
    def partners(self) -> list[str]:
        """The other fields whose second derivative across the wall is in the equation."""
        fields = {jet.field for jet in self.coefficients if jet.axes.count(self.axis) > 1}
        return sorted(fields - {self.field})


def open_ends(problem: PDEProblem, conditions: Conditions) -> Iterator[OpenEnd]:
    """Yield each end at which an equation of second order is given no condition."""
    for x, line in problem.grid.axes.items():
        for side in (0, 1):
            named = {n: b for n, b in conditions.definitions.items() if not conditions.given(n, x)}
            jets = Jets(named)
            for equation in statement_of(problem).equations:
                if equation.kind == "definition" or not conditions.is_open(equation.field, x, side):
                    continue
                orders = jets.orders(equation.body, x)
                curved = [field for field, order in orders.items() if order > 1]
                if curved and all(conditions.is_open(field, x, side) for field in curved):
                    body = jets.expression(equation.body)
                    within = jets.within(body)
                    slopes = {j: at_wall(body.diff(s), x, line, side) for s, j in within.items()}
                    yield OpenEnd(equation.field, x, side, slopes, within)


def radiation_terms(
    problem: PDEProblem, conditions: Conditions
) -> dict[tuple[str, str, int], Polynomial]:
    """Return what lets waves out, by the field, the axis and the side of its edge cell."""
    ends = () if statement_of(problem).is_steady else open_ends(problem, conditions)
    terms = {end[:3]: _radiation(problem, conditions, end) for end in ends}
    return {key: term for key, term in terms.items() if term is not None}


def _radiation(problem: PDEProblem, conditions: Conditions, end: OpenEnd) -> Polynomial | None:
    statement, v, x = statement_of(problem), end.field, end.axis
    if len(end.partners) != 1 or not {v, *end.partners} <= set(statement.evolving):
        return None
    (u,), line, outward = end.partners, problem.grid.axes[x], 2 * end.side - 1
    body = next(equation.body for equation in statement.equations if equation.field == u)
    jets = conditions.jets
    m = at_wall(jets.expression(body).diff(jets.symbol(Jet(v))), x, line, end.side)
    a, b = end.coefficient(u, 2), end.coefficient(v, 1)
    is_second_order = all(jet.axes.count(x) <= 2 for jet in end.coefficients)
    if not (is_second_order and _is_positive(problem, a * m) and _is_positive(problem, 1 + b**2)):
        return None
    if _is_uniform_along(problem, x):
        return None
    forwards = 1 if problem.t_span[1] > problem.t_span[0] else -1
    entering = (outward * b + forwards * sympy.sqrt(b**2 + 4 * a * m)) / 2

    def change(field: str, order: int) -> Polynomial:
        """Return how far a field, or its slope, has moved at the wall since the start."""
        now = Polynomial.single(Field(field, field in statement.complex_fields))
        start = statement.initial[field]
        if order:
            now = now.differentiated(x, 1)
            start = formulas.smooth_slope(start, formulas.coordinate(x))
        return now + Polynomial.single(coefficient=-at_wall(start, x, line, end.side))

    # The straight line lets a·u_x/h into the edge cell, which the first term takes out again.
    at_face = change(v, 0) + _half_cell(statement.complex_fields, v, x, outward * line.spacing / 2)
    total = change(u, 1).scaled(outward * a) + at_face.scaled(entering)
    return total.scaled(sympy.Float(-1 / line.spacing))


def _half_cell(complex_fields: frozenset[str], field: str, x: str, distance: float) -> Polynomial:
    slope = Polynomial.single(Field(field, field in complex_fields)).differentiated(x, 1)
    return slope.scaled(sympy.Float(distance))


def _is_positive(problem: PDEProblem, formula: sympy.Expr) -> bool:
    """Whether an expression is a known function, and positive all along a wall."""
    spans = {"t": sorted(problem.t_span)}
    spans |= {name: [axis.start, axis.stop] for name, axis in problem.grid.axes.items()}
    if any(symbol.name not in spans for symbol in formula.free_symbols):
        return False
    rng = np.random.default_rng(0)
    places = {name: rng.uniform(low, high, _PROBES) for name, (low, high) in spans.items()}
    values = np.asarray(formulas.evaluate(formula, places))
    return bool(np.all((values.imag == 0) & (values.real > 0)))


def _is_uniform_along(problem: PDEProblem, x: str) -> bool:
    """Whether nothing can vary along an axis. A wave then runs beside its walls, and must stay."""
    statement, variable = statement_of(problem), formulas.coordinate(x)
    axis = list(problem.grid.axes).index(x)
    for (_, position), walls in statement.walls.items():
        for wall in walls:
            value = wall.offset if wall.flux is None else wall.flux
            if value.has(variable) or (position == axis and (wall.reflection != 1 or value != 0)):
                return False
    if any(variable in equation.body.symbols for equation in statement.equations):
        return False
    varying = [field for field, start in statement.initial.items() if start.has(variable)]
    if not (is_small(problem.grid) and all(statement.initial[f].has(Tabulated) for f in varying)):
        return not varying
    return not any(np.diff(problem.initial[field], axis=axis).any() for field in varying)
