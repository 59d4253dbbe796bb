"""Ghost cells of any expression, and the boundary terms that they add to its derivatives.

Beyond a wall, an expression is `reflection`·(its edge cell) + `remainder`. A product's ghost is
the product of its factors' ghosts, so a condition on a field holds under any derivative of it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import sympy

from .._errors import InputError
from .._problem import formulas
from .._problem.grid import Grid, layout_of
from .._problem.walls import Wall
from . import nodes
from .nodes import ZERO, Data, Differenced, Edge, Node, Product, State, Sum, combine, multiply
from .stencil import Stencil


class Ghost(NamedTuple):
    """The value beyond one wall, as reflection·(edge cell) + remainder."""

    reflection: float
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
        slopes: For f(z): the node of z, and the states of f'(z) and f''(z).
    """

    family: str
    stage: float
    walls: dict[int, tuple[Wall, Wall]] = field(default_factory=dict)
    curvatures: dict[int, tuple[Wall, Wall]] = field(default_factory=dict)
    definition: Node | None = None
    slopes: tuple[Node, Node, Node] | None = None


class Ghosts:
    """Derives ghost cells from the states' origins."""

    def __init__(self, grid: Grid, origins: dict[str, Origin]) -> None:
        self._origins = origins
        self._names, self._axes = list(grid.axes), list(grid.axes.values())
        self._walled = layout_of(grid).walled

    def derivative(self, node: Node, axis: int, order: int) -> Node:
        """Difference a node, leaving its boundary terms to `close`."""
        if isinstance(node, Sum):
            return combine((w, self.derivative(term, axis, order)) for w, term in node.terms)
        if isinstance(node, Data):
            variable = formulas.coordinate(self._names[axis])
            return nodes.known(formulas.differentiate(node.formula, variable, order), node.stage)
        for piece in [2] * (order // 2) + [1] * (order % 2):
            node = Differenced(node, Stencil(axis, piece, self._axes[axis].spacing))
        return node

    def close(self, node: Node) -> Node:
        """Give each stencil on a walled axis its reflections and its terms in the edge cells."""
        if isinstance(node, Sum):
            return combine((weight, self.close(term)) for weight, term in node.terms)
        if isinstance(node, Product):
            return multiply(*map(self.close, node.factors))
        if not isinstance(node, Differenced):
            return node
        stencil, axis = node.stencil, node.stencil.axis
        if not self._walled[axis]:
            return nodes.apply(node, self.close(node.operand))
        self._require_conditions(node)
        lower, upper = (self.ghost(node.operand, axis, side) for side in (0, 1))
        stencil = replace(stencil, reflections=(lower.reflection, upper.reflection))
        terms = [(1.0, nodes.apply(Differenced(ZERO, stencil), self.close(node.operand)))]
        for side, ghost in enumerate((lower, upper)):
            edge = nodes.apply(Edge(ZERO, axis, side), self.close(ghost.remainder))
            terms.append((stencil.ghost_weight(side), edge))
        return combine(terms)

    def ghost(self, node: Node, axis: int, side: int) -> Ghost:
        """Return a node's ghost cell beyond one wall."""
        if isinstance(node, State):
            reflection, remainder = self._of_state(node.name, axis, side)
            return Ghost(reflection, _conjugate(remainder) if node.conjugated else remainder)
        if isinstance(node, Data):
            return self._of_data(node, axis, side)
        if isinstance(node, Differenced):
            return self._of_derivative(node, axis, side)
        ghosts = [self.ghost(child, axis, side) for child in node.children]
        if isinstance(node, Sum):
            return _of_sum(node, ghosts)
        return _of_product(node.children, ghosts)

    def orders(self, node: Node, axis: int) -> dict[str, int]:
        """Return the highest derivative along an axis of each state that gives its own ghost."""
        if isinstance(node, State):
            origin = self._origins[node.name]
            source = origin.slopes[0] if origin.slopes else origin.definition
            return (
                {node.name: 0} if axis in origin.walls or not source else self.orders(source, axis)
            )
        if self._curvature(node, axis):
            return {}
        own = isinstance(node, Differenced) and node.stencil.axis == axis and node.stencil.order
        found: dict[str, int] = {}
        for child in node.children:
            for name, order in self.orders(child, axis).items():
                found[name] = max(found.get(name, 0), order + own)
        return found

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

    def _require_conditions(self, node: Differenced) -> None:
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
            w = named[0] if named else f"{u}_{x}{x}"
            remedy = f"Give both on axis {x}: boundary={{{u!r}: ..., {w!r}: ...}}."
            inner = node.operand
            if not named and not (
                isinstance(inner, Differenced)
                and isinstance(inner.operand, State)
                and inner.stencil.order == 2
            ):
                w = "the expression under the outer derivative"
                remedy = f"Name it, as in 'w = ...', and use boundary={{{u!r}: ..., 'w': ...}}."
            raise InputError(
                f"A derivative of {u} of order {order} along {x} needs a second boundary condition "
                f"at each end, on {w}, and none was given. {remedy}"
            )

    def _of_state(self, name: str, axis: int, side: int) -> Ghost:
        origin = self._origins[name]
        if axis in origin.walls:
            wall = origin.walls[axis][side]
            return Ghost(wall.reflection, nodes.known(wall.offset, origin.stage))
        if origin.slopes:
            # Two Taylor terms leave an error of third order, as small as the ghost's own.
            argument, first, second = origin.slopes
            jump = self._jump(argument, axis, side)
            return Ghost(
                1, combine([(1, multiply(first, jump)), (0.5, multiply(second, jump, jump))])
            )
        return self.ghost(origin.definition, axis, side) if origin.definition else Ghost(1, ZERO)

    def _of_data(self, node: Data, axis: int, side: int) -> Ghost:
        line = self._axes[axis]
        beyond = (line.start, line.stop)[side] + (side - 0.5) * line.spacing
        outside = node.formula.xreplace(
            {formulas.coordinate(self._names[axis]): sympy.Float(beyond)}
        )
        return Ghost(1, nodes.known(outside - node.formula, node.stage))

    def _of_derivative(self, node: Differenced, axis: int, side: int) -> Ghost:
        stencil = node.stencil
        reflection, remainder = self.ghost(node.operand, axis, side)
        if stencil.axis != axis:
            return Ghost(reflection, self.derivative(remainder, stencil.axis, stencil.order))
        if (state := self._curvature(node, axis)) is not None:
            origin = self._origins[state.name]
            wall = origin.curvatures[axis][side]
            offset = nodes.known(wall.offset, origin.stage)
            return Ghost(wall.reflection, _conjugate(offset) if state.conjugated else offset)
        if stencil.order == 2:
            # `close` refuses to use this ghost; it only tells which basis suits the node.
            return Ghost(reflection, ZERO)
        # The slope is extrapolated through its value at the face.
        doubled = (4 * side - 2) / stencil.spacing, self._jump(node.operand, axis, side)
        if reflection == -1:
            return Ghost(1, combine([doubled, (-2, node)]))
        return Ghost(-1, combine([doubled]))

    def _jump(self, node: Node, axis: int, side: int) -> Node:
        reflection, remainder = self.ghost(node, axis, side)
        return combine([(reflection - 1, node), (1, remainder)])


def _of_sum(node: Sum, ghosts: list[Ghost]) -> Ghost:
    pairs = list(zip(node.terms, ghosts, strict=True))
    shared = {ghost.reflection for (_, term), ghost in pairs if term.states}
    reflection = shared.pop() if len(shared) == 1 else 1
    terms = [(weight * (ghost.reflection - reflection), term) for (weight, term), ghost in pairs]
    terms += [(weight, ghost.remainder) for (weight, _), ghost in pairs]
    return Ghost(reflection, combine(terms))


def _of_product(factors: tuple[Node, ...], ghosts: list[Ghost]) -> Ghost:
    reflections = [ghost.reflection for ghost in ghosts]
    whole = [
        combine([(g.reflection, f), (1, g.remainder)]) for f, g in zip(factors, ghosts, strict=True)
    ]
    telescoped = (
        (math.prod(reflections[:i]), multiply(*factors[:i], ghost.remainder, *whole[i + 1 :]))
        for i, ghost in enumerate(ghosts)
    )
    return Ghost(math.prod(reflections), combine(telescoped))


def _conjugate(node: Node) -> Node:
    if isinstance(node, State):
        return State(node.name, not node.conjugated)
    if isinstance(node, Data):
        return Data(formulas.conjugate(node.formula), node.stage)
    if isinstance(node, Sum):
        return combine((weight.conjugate(), _conjugate(term)) for weight, term in node.terms)
    if isinstance(node, Differenced):
        return nodes.apply(node, _conjugate(node.operand))
    return multiply(*map(_conjugate, node.children))
