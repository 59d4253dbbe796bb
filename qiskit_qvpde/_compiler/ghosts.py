"""Ghost cells of any expression, and the boundary terms that they add to its derivatives.

A ghost cell is the value one cell beyond a wall, written as `reflection`·(the edge cell) +
`remainder`. A field's comes from its condition, and every other from the fields' in it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import sympy

from .._errors import InputError
from .._numerics.stencil import Stencil
from .._problem import formulas
from .._problem.grid import Grid, layout_of
from .._problem.patterns import Pattern
from .._problem.polynomial import ARGUMENT, WHOLE, Derivative, Reach
from .._problem.walls import Wall, at_wall
from . import nodes
from .identity import StateId
from .nodes import ZERO, Data, Differenced, Edge, Node, Product, State, Sum, combine, multiply

# On a finer axis, a known function's difference loses more to rounding than its derivative misses.
FINE_QUBITS = 17


class Ghost(NamedTuple):
    """The value beyond one wall, as reflection·(edge cell) + remainder."""

    reflection: Fraction | int
    remainder: Node


@dataclass
class Origin:
    """Where a state gets its ghost cells.

    Attributes:
        family: The name that the user knows it by.
        stage: The time at which its boundary values are taken.
        walls: Its own conditions, by axis.
        curvatures: The conditions on its second derivative, by axis.
        definition: What it equals, for axes without a condition of its own.
        function: For f(z): the formula, the node of z, and the states of f'(z) and f''(z).
    """

    family: str
    stage: float
    walls: dict[int, tuple[Wall, Wall]] = field(default_factory=dict)
    curvatures: dict[int, tuple[Wall, Wall]] = field(default_factory=dict)
    definition: Node | None = None
    function: tuple[sympy.Expr, Node, Node, Node] | None = None


class Ghosts:
    """Derives ghost cells from the states' origins."""

    def __init__(self, grid: Grid, origins: dict[StateId, Origin]) -> None:
        self._origins = origins
        self._names, self._axes = list(grid.axes), list(grid.axes.values())
        self._walled = layout_of(grid).walled

    def derivative(self, node: Node, axis: int, order: int, reach: Reach = WHOLE) -> Node:
        """Difference a node centrally, leaving its boundary terms to `close`."""
        if isinstance(node, Sum):
            return combine((w, self.derivative(term, axis, order, reach)) for w, term in node.terms)
        if isinstance(node, Data) and not node.formula.has(Pattern):
            variable = formulas.coordinate(self._names[axis])
            formula = formulas.differentiate(node.formula, variable, order)
            return nodes.known(formula, node.stage, node.face)
        for left in range(order, 0, -2):
            stencil = Stencil(axis, "second" if left > 1 else "first", self._axes[axis].spacing)
            node = Differenced(node, stencil, WHOLE if left > 2 else reach)
        return node

    def derivatives(self, node: Node, derivative: Derivative, done: str = "") -> Node:
        """Take a derivative's central differences of a node, less one along the axis `done`."""
        last = derivative.outer if derivative.reach != WHOLE else ""
        for name, order in sorted(derivative.orders, key=lambda pair: pair[0] == last):
            axis = self._names.index(name) - len(self._names)
            if order := order - (name == done):
                node = self.derivative(
                    node, axis, order, derivative.reach if name == last else WHOLE
                )
        return node

    def close(self, node: Node) -> Node:
        """Give each stencil on a walled axis its reflections and its terms in the edge cells."""
        if isinstance(node, Sum):
            return combine((weight, self.close(term)) for weight, term in node.terms)
        if isinstance(node, Product):
            return multiply(*map(self.close, node.factors))
        if not isinstance(node, Differenced | Edge):
            return node
        operand = self.close(node.operand)
        if isinstance(node, Edge) or node.stencil.corners or not self._walled[node.stencil.axis]:
            return nodes.apply(node, operand)
        self.require_conditions(node)
        stencil, signs, terms = node.stencil, [], []
        for side, reach in enumerate(node.reach):
            if reach is None or not stencil.ghost_weight(side):
                # Nothing crosses a wall at which a slope is reflected, or a value negated.
                signs.append(1 if stencil.order == 2 else -1)
                continue
            reflection, remainder = self._closing(node.operand, stencil, side)
            signs.append(-1 if reflection < 0 else 1)
            excess = float(1 + Fraction(reach) * (reflection - 1) - signs[-1])
            rest = combine([(excess, operand), (reach, self.close(remainder))])
            terms.append((stencil.ghost_weight(side), nodes.edge(rest, stencil.axis, side)))
        return combine([(1, nodes.differenced(operand, stencil.between_walls(*signs))), *terms])

    def ghost(self, node: Node, axis: int, side: int) -> Ghost:
        """Return a node's smooth continuation beyond one wall."""
        if isinstance(node, State):
            reflection, remainder = self._of_state(node.name, axis, side)
            return Ghost(reflection, nodes.conjugate(remainder) if node.conjugated else remainder)
        if isinstance(node, Data):
            return self._of_data(node, axis, side)
        if isinstance(node, Differenced):
            return self._of_derivative(node, axis, side)
        if isinstance(node, Edge):
            if node.axis == axis:
                return Ghost(1, ZERO)
            reflection, remainder = self.ghost(node.operand, axis, side)
            return Ghost(reflection, nodes.apply(node, remainder))
        ghosts = [self.ghost(child, axis, side) for child in node.children]
        if isinstance(node, Sum):
            return _of_sum(node, ghosts)
        return _of_product(node.children, ghosts)

    def towards_wall(self, node: Node, axis: int, side: int, fraction: float = 1) -> Node:
        """Return a node's value at a wall, or a `fraction` of the way there from the edge cell."""
        if isinstance(node, Data) and fraction == 1:
            formula = at_wall(node.formula, self._names[axis], self._axes[axis], side)
            return nodes.known(formula, node.stage, node.face)
        reflection, remainder = self.ghost(node, axis, side)
        return combine(
            [
                (float(1 + Fraction(fraction) * (reflection - 1) / 2), node),
                (fraction / 2, remainder),
            ]
        )

    def outward(self, node: Node, axis: int, side: int) -> Node:
        """Return a node's slope across the face on one side of each cell, away from the cell."""
        step = Stencil(axis, "step", (2 * side - 1) * self._axes[axis].spacing)
        return nodes.differenced(node, step)

    def orders(self, node: Node, axis: int) -> dict[StateId, int]:
        """Return the highest derivative along an axis of each state that gives its own ghost."""
        if isinstance(node, State):
            origin = self._origins[node.name]
            source = origin.function[1] if origin.function else origin.definition
            return (
                {node.name: 0} if axis in origin.walls or not source else self.orders(source, axis)
            )
        if self._curvature(node, axis):
            return {}
        own = isinstance(node, Differenced) and node.stencil.axis == axis and node.stencil.order
        found: dict[StateId, int] = {}
        for child in node.children:
            for name, order in self.orders(child, axis).items():
                found[name] = max(found.get(name, 0), order + own)
        return found

    def require_conditions(self, node: Differenced) -> None:
        """Refuse a difference that needs a boundary condition which was not given."""
        axis, x = node.stencil.axis, self._names[node.stencil.axis]
        for name, order in sorted(self.orders(node, axis).items()):
            u = self._origins[name].family
            if axis not in self._origins[name].walls:
                raise InputError(
                    f"{u} is differentiated along {x}, but axis {x} has no boundary condition for "
                    f"it. Add one at both ends: boundary={{{u!r}: Neumann(0), ...}}."
                )
            if order <= 2:
                continue
            origins = (self._origins[state] for state in sorted(node.states))
            named = [o.family for o in origins if o.definition and o.family.isidentifier()]
            w = next((each for each in named if each != u), f"{u}_{x}{x}")
            remedy = f"Give both on axis {x}: boundary={{{u!r}: ..., {w!r}: ...}}."
            naming = f"Name it, as in 'w = ...', and use boundary={{{u!r}: ..., 'w': ...}}."
            if not set(named) - {u} and not _is_curvature(node.operand):
                if any(map(_is_curvature, node.operand.walk())):
                    remedy += f" The expression under the outer derivative serves too. {naming}"
                else:
                    w, remedy = "the expression under the outer derivative", naming
            raise InputError(
                f"A derivative of {u} of order {order} along {x} needs a second boundary condition "
                f"at each end, on {w}, and none was given. {remedy}"
            )

    def _curvature(self, node: Node, axis: int) -> State | None:
        """Return the state whose second derivative a node is, if that has a condition."""
        if not isinstance(node, Differenced) or not isinstance(node.operand, State):
            return None
        is_second = (node.stencil.axis, node.stencil.order) == (axis, 2)
        return (
            node.operand
            if is_second and axis in self._origins[node.operand.name].curvatures
            else None
        )

    def _closing(self, node: Node, stencil: Stencil, side: int) -> Ghost:
        """Return the ghost that a stencil reads: where a value is given, the one that meets it.

        The smooth continuation would not do. That of u² is even about u = 0, so a wall that drains
        a porous medium would seem closed.
        """
        axis, smooth = stencil.axis, self.ghost(node, stencil.axis, side)
        if isinstance(node, Sum):
            return _of_sum(node, [self._closing(term, stencil, side) for term in node.children])
        if isinstance(node, Product):
            if all(self.ghost(factor, axis, side).reflection != -1 for factor in node.factors):
                return smooth
            value = multiply(*(self.towards_wall(factor, axis, side) for factor in node.factors))
            return Ghost(-1, combine([(2, value)]))
        if not isinstance(node, State) or axis in (origin := self._origins[node.name]).walls:
            return smooth
        if origin.function and stencil.order == 1:
            given = _formula(self.towards_wall(origin.function[1], axis, side))
            if given is not None:
                formula = 2 * origin.function[0].xreplace({ARGUMENT: given})
                return Ghost(-1, nodes.known(formula, origin.stage))
        if origin.definition is None:
            return smooth
        # The correction stays in the definition's own states, so it amplifies no error of the fit.
        exact = self._closing(origin.definition, stencil, side)
        plain = self.ghost(origin.definition, axis, side)
        excess = float(exact.reflection - plain.reflection)
        remainder = combine([(excess, origin.definition), (1, exact.remainder)])
        return Ghost(
            smooth.reflection, nodes.conjugate(remainder) if node.conjugated else remainder
        )

    def _of_wall(self, wall: Wall, node: Node, stage: float, axis: int, side: int) -> Ghost:
        if not wall.is_free:
            return Ghost(wall.reflection, nodes.known(wall.offset, stage))
        spacing = self._axes[axis].spacing
        inward = Stencil(axis, "step", (1 - 2 * side) * spacing).between_walls(1, 1)
        return Ghost(1, combine([(-spacing, Differenced(node, inward))]))

    def _of_state(self, name: StateId, axis: int, side: int) -> Ghost:
        origin = self._origins[name]
        if axis in origin.walls:
            return self._of_wall(origin.walls[axis][side], State(name), origin.stage, axis, side)
        if origin.function:
            # Two Taylor terms leave an error of third order, as small as the ghost's own.
            _, argument, first, second = origin.function
            jump = self._jump(argument, axis, side)
            return Ghost(
                1, combine([(1, multiply(first, jump)), (0.5, multiply(second, jump, jump))])
            )
        return self.ghost(origin.definition, axis, side) if origin.definition else Ghost(1, ZERO)

    def _of_data(self, node: Data, axis: int, side: int) -> Ghost:
        line, variable = self._axes[axis], formulas.coordinate(self._names[axis])
        if node.formula.has(Pattern):
            jump = 2 * (at_wall(node.formula, variable.name, line, side) - node.formula)
        elif line.num_qubits > FINE_QUBITS:
            slope = formulas.smooth_slope(node.formula, variable)
            jump = (2 * side - 1) * line.spacing * at_wall(slope, variable.name, line, side)
        else:
            beyond = (line.start, line.stop)[side] + (side - 0.5) * line.spacing
            jump = node.formula.xreplace({variable: sympy.Float(beyond)}) - node.formula
        return Ghost(1, nodes.known(jump, node.stage, node.face))

    def _of_derivative(self, node: Differenced, axis: int, side: int) -> Ghost:
        stencil = node.stencil
        reflection, remainder = self.ghost(node.operand, axis, side)
        if stencil.axis != axis:
            if stencil.is_central and node.reach == WHOLE:
                return Ghost(reflection, self.derivative(remainder, stencil.axis, stencil.order))
            return Ghost(reflection, nodes.apply(node, remainder))
        if (state := self._curvature(node, axis)) is not None:
            origin, plain = self._origins[state.name], replace(node, operand=State(state.name))
            ghost = self._of_wall(origin.curvatures[axis][side], plain, origin.stage, axis, side)
            return Ghost(ghost[0], nodes.conjugate(ghost[1])) if state.conjugated else ghost
        if stencil.kind != "first":
            # `close` refuses to use this ghost; it only tells which basis suits the node.
            return Ghost(reflection if stencil.is_central else 1, ZERO)
        # The slope is extrapolated through its value at the face.
        doubled = (4 * side - 2) / stencil.spacing, self._jump(node.operand, axis, side)
        if reflection == -1:
            return Ghost(1, combine([doubled, (-2, node)]))
        return Ghost(-1, combine([doubled]))

    def _jump(self, node: Node, axis: int, side: int) -> Node:
        reflection, remainder = self.ghost(node, axis, side)
        if reflection < 0:
            # Written out, the edge cell and the wall's value would cancel to within rounding.
            return combine([(self._axes[axis].spacing, self.outward(node, axis, side))])
        return combine([(float(reflection - 1), node), (1, remainder)])


def _of_sum(node: Sum, ghosts: list[Ghost]) -> Ghost:
    pairs = list(zip(node.terms, ghosts, strict=True))
    shared = {ghost.reflection for (_, term), ghost in pairs if term.states}
    reflection = shared.pop() if len(shared) == 1 else 1
    terms = [(w * float(ghost.reflection - reflection), term) for (w, term), ghost in pairs]
    terms += [(weight, ghost.remainder) for (weight, _), ghost in pairs]
    return Ghost(reflection, combine(terms))


def _of_product(factors: tuple[Node, ...], ghosts: list[Ghost]) -> Ghost:
    reflections = [ghost.reflection for ghost in ghosts]
    whole = [
        combine([(float(g.reflection), f), (1, g.remainder)])
        for f, g in zip(factors, ghosts, strict=True)
    ]
    telescoped = (
        (float(math.prod(reflections[:i])), multiply(*factors[:i], g.remainder, *whole[i + 1 :]))
        for i, g in enumerate(ghosts)
    )
    return Ghost(math.prod(reflections), combine(telescoped))


def _formula(node: Node) -> sympy.Expr | None:
    """Return a sum of known functions as one formula."""
    terms = node.terms if isinstance(node, Sum) else [(1, node)]
    known = [weight * term.formula for weight, term in terms if isinstance(term, Data)]
    return sympy.Add(*known) if len(known) == len(terms) else None


def _is_curvature(node: Node) -> bool:
    return (
        isinstance(node, Differenced)
        and isinstance(node.operand, State)
        and node.stencil.order == 2
    )
