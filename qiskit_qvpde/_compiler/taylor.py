"""Trees expanded to first order: about their states, or in all that a run can get wrong."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from . import nodes
from .identity import StateId
from .nodes import (
    ZERO,
    Node,
    RuntimeScalar,
    State,
    Sum,
    Tangent,
    Unary,
    by_number,
    combine,
    derivative,
    multiply,
    product_rule,
)
from .states import States


class Taylor:
    """Expands closed trees. A stencil keeps its wall terms, so the expansion is exact on the grid.

    Args:
        states: What knows each intermediate's definition.
        replacement: For a field's state or its conjugate, the state that takes its place, and for
            any other `None`.
    """

    def __init__(self, states: States, replacement: Callable[[State], State | None]) -> None:
        self._states, self._replacement = states, replacement

    def expanded(self, node: Node) -> Node:
        """Return F(ũ) + F′(ũ)·(u − ũ). A linear term stays as it is, in the new states."""
        if not node.states:
            return node
        if isinstance(node, Sum):
            return combine((weight, self.expanded(term)) for weight, term in node.terms)
        if isinstance(node, Unary):
            return nodes.apply(node, self.expanded(node.operand))
        if isinstance(node, State):
            if (new := self._replacement(node)) is not None:
                return new
            argument, slope = self._source(node)
            if slope is None:
                return self.expanded(argument)
            ahead, here = multiply(slope, self.expanded(argument)), multiply(slope, argument)
            return combine([(1, node), (1, ahead), (-1, here)])
        terms = product_rule(node, lambda part: self.expanded(part) if part.states else ZERO)
        return combine([*terms, (1 - sum(bool(part.states) for part in node.children), node)])

    def slope(self, node: Node, number: RuntimeScalar | None) -> Node:
        """Return F′(ũ)·v, where v is the new states, plus the derivative by a number."""

        def rule(leaf: Node) -> Node:
            if not isinstance(leaf, State):
                return by_number(leaf, number)
            if (new := self._replacement(leaf)) is not None:
                return new
            argument, slope = self._source(leaf)
            inner = self.slope(argument, number)
            return inner if slope is None else multiply(slope, inner)

        return derivative(node, rule)

    def _source(self, state: State) -> tuple[Node, Node | None]:
        argument, slope = self._states.source(state.name)
        if not state.conjugated:
            return argument, slope
        return nodes.conjugate(argument), slope and nodes.conjugate(slope)


def replaced(node: Node, states: Mapping[StateId, State]) -> Node:
    """Put other states in the place of some."""
    if isinstance(node, State):
        found = states.get(node.name)
        return State(found.name, found.conjugated != node.conjugated) if found else node
    if isinstance(node, Sum):
        return combine((weight, replaced(term, states)) for weight, term in node.terms)
    if isinstance(node, Unary):
        return nodes.apply(node, replaced(node.operand, states))
    return multiply(*(replaced(part, states) for part in node.children)) if node.children else node


def conjugate_of(name: StateId) -> StateId:
    """Name the complex conjugate of a state's change."""
    return name.change


def number_of(scalar: RuntimeScalar) -> StateId:
    """Name the change of an integral."""
    return StateId(scalar.name, role="∂")


def variation(node: Node, numbers: frozenset[RuntimeScalar], fixed: frozenset[StateId]) -> Node:
    """Differentiate by some numbers and by all but the `fixed` states, into `Tangent`s."""

    def rule(leaf: Node) -> Node:
        if isinstance(leaf, State):
            name = conjugate_of(leaf.name) if leaf.conjugated else leaf.name
            return ZERO if leaf.name in fixed else Tangent(name)
        changing = sorted(leaf.scalars & numbers, key=str)
        return combine((1, multiply(by_number(leaf, n), Tangent(number_of(n)))) for n in changing)

    return derivative(node, rule)
