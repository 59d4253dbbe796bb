"""A tree's derivative by everything that a run can get wrong: its states and its numbers."""

from __future__ import annotations

from ..._compiler.identity import StateId
from ..._compiler.nodes import (
    ZERO,
    Node,
    Speed,
    State,
    Tangent,
    by_number,
    combine,
    derivative,
    multiply,
)


def conjugate_of(name: StateId) -> StateId:
    """Name the complex conjugate of a state's change."""
    return name.change


def number_of(speed: Speed) -> StateId:
    """Name the change of an integral."""
    return StateId(speed.name, role="∂")


def variation(node: Node, numbers: frozenset[Speed], fixed: frozenset[StateId]) -> Node:
    """Differentiate by some numbers and by all but the `fixed` states, into `Tangent`s."""

    def rule(leaf: Node) -> Node:
        if isinstance(leaf, State):
            name = conjugate_of(leaf.name) if leaf.conjugated else leaf.name
            return ZERO if leaf.name in fixed else Tangent(name)
        changing = sorted(leaf.speeds & numbers, key=str)
        return combine((1, multiply(by_number(leaf, n), Tangent(number_of(n)))) for n in changing)

    return derivative(node, rule)
