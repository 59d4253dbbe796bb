"""The walls that no basis of waves matches, and whether a matrix product serves there.

Each wave is flat or zero at a wall. Where the solution is neither, a truncated series misses the
wall's value by about 2·slope·length/(π²·modes), however fine the grid.
"""

from __future__ import annotations

import numpy as np
import sympy

from .._compiler.conditions import Conditions
from .._compiler.divergence import holds_slope
from .._compiler.nodes import Data, Differenced
from .._compiler.plan import Plan
from .._compiler.radiation import open_ends
from .._problem.formulas import evaluate
from .._problem.polynomial import Derivative
from .._problem.problem import PDEProblem, statement_of
from .._problem.walls import Wall

# Beside a second derivative, `Outflow` divides a matrix product's rounding errors by the spacing.
# On a finer axis they outgrow what a series misses, and much sooner if fluxes are taken on faces.
_FINEST_OPEN_QUBITS, _FINEST_OPEN_QUBITS_ON_FACES = 40, 20
_POINTS_ALONG_WALL = 16


def unmatched_axes(problem: PDEProblem, plan: Plan) -> set[int]:
    """Return the axes with a wall at which a field may have both a value and a slope."""
    stencils = (n.stencil for t in plan.trees for n in t.walk() if isinstance(n, Differenced))
    drifting = {s.axis % len(problem.grid.axes) for s in stencils if s.kind == "first"}
    return {
        axis
        for (_, axis), walls in statement_of(problem).walls.items()
        if any(_is_unmatched(wall, axis in drifting) for wall in walls)
    }


def _is_unmatched(wall: Wall, has_drift: bool) -> bool:
    if wall.flux is not None:
        return has_drift or wall.flux != 0
    return wall.is_free or abs(wall.reflection) != 1


def thinnest_bound_layer(problem: PDEProblem, axis: int) -> float:
    """Return the decay length of a state that a Robin wall binds, as a fraction of the axis."""
    line = list(problem.grid.axes.values())[axis]
    lengths = [
        abs(b / a)
        for (_, position), walls in statement_of(problem).walls.items()
        for side, wall in enumerate(walls if position == axis else ())
        for a, b, _ in ([wall.relation] if wall.relation else ())
        if (2 * side - 1) * a * b < 0
    ]
    return min(lengths, default=np.inf) / (line.stop - line.start)


def suits_matrix_product(problem: PDEProblem, plan: Plan) -> bool:
    """Whether the equations are of a kind on which sweeps keep more digits than a series."""
    statement, axes = statement_of(problem), problem.grid.axes
    conditions = Conditions(statement)
    bodies = [equation.body for equation in statement.equations]
    if any(
        k > 2 for body in bodies for x in axes for k in conditions.jets.orders(body, x).values()
    ):
        return False
    derivatives = [f for body in bodies for f in body.factors() if isinstance(f, Derivative)]
    for end in open_ends(problem, conditions):
        has_faces = any(holds_slope(each.operand, end.axis) for each in derivatives)
        finest = _FINEST_OPEN_QUBITS_ON_FACES if has_faces else _FINEST_OPEN_QUBITS
        if axes[end.axis].num_qubits > finest:
            return False
    # On several axes, products of fields need a bond that the data does not foretell.
    if len(axes) > 1 and any(len(factors) > 1 for body in bodies for factors, _ in body.terms):
        return False
    known = {node.formula for tree in plan.trees for node in tree.walk() if isinstance(node, Data)}
    return not any(_has_pole_at_wall(problem, formula) for formula in known)


def _has_pole_at_wall(problem: PDEProblem, formula: sympy.Expr) -> bool:
    axes, middles = problem.grid.axes, (np.arange(_POINTS_ALONG_WALL) + 0.5) / _POINTS_ALONG_WALL
    values: dict[str, object] = {symbol.name: 1.0 for symbol in formula.free_symbols}
    values |= {x: line.start + (line.stop - line.start) * middles for x, line in axes.items()}
    values["t"] = problem.t_span[-1]
    return not all(
        np.isfinite(evaluate(formula, values | {x: np.array([[line.start], [line.stop]])})).all()
        for x, line in axes.items()
    )
