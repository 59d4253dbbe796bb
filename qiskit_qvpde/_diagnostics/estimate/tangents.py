"""A tree's derivative by everything that a run can get wrong: its states and its numbers."""

from __future__ import annotations

from dataclasses import replace

from ..._compiler.identity import StateId
from ..._compiler.nodes import (
    ZERO,
    Data,
    Node,
    Speed,
    State,
    Sum,
    Tangent,
    Unary,
    apply,
    combine,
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
    if node.states <= fixed and numbers.isdisjoint(node.speeds):
        return ZERO
    if isinstance(node, State):
        return Tangent(conjugate_of(node.name) if node.conjugated else node.name)
    if isinstance(node, Data):
        return combine(
            (1, multiply(replace(node, formula=node.formula.diff(each)), Tangent(number_of(each))))
            for each in sorted(node.speeds & numbers, key=str)
        )
    if isinstance(node, Sum):
        return combine((weight, variation(term, numbers, fixed)) for weight, term in node.terms)
    if isinstance(node, Unary):
        return apply(node, variation(node.operand, numbers, fixed))
    factors = node.children
    return combine(
        (1, multiply(*factors[:i], *factors[i + 1 :], variation(factor, numbers, fixed)))
        for i, factor in enumerate(factors)
    )
