"""Equations of second order in time, as systems for a field u and its velocity, named `u_t`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import sympy

from .formulas import TIME, smooth_slope
from .reader import BUILT_IN, Difference, Reader
from .syntax import Tree
from .walls import Wall

Rules = dict[tuple[str | None, int], tuple[Wall, Wall]]


def velocity_of(field: str) -> str:
    """Name a field's time derivative."""
    return f"{field}_t"


def time_orders(tree: Tree, reader: Reader, outer: int = 0) -> Iterator[tuple[str, int, int]]:
    """Yield each name under a time derivative, with the derivative's order and its position."""
    if tree.kind == "name" and not reader.is_known(tree.text):
        base, variables = reader.split(tree.text) or (tree.text, [])
        if (order := outer + variables.count("t")) and (variables or base not in BUILT_IN):
            yield base, order, tree.position
    elif tree.kind == "call" and tree.text == "diff":
        operand, order = tree.children[0], outer + _order_in_time(tree.children[1:], reader)
        if order and operand.text in BUILT_IN and not reader.is_known(operand.text):
            yield operand.text, order, tree.position
        yield from time_orders(operand, reader, order)
    else:
        for child in tree.children:
            yield from time_orders(child, reader, outer)


def first_order(expression: sympy.Expr, fields: Collection[str]) -> sympy.Expr:
    """Write the first time derivative of each of these fields as its velocity."""

    def slowed(operand: sympy.Expr) -> sympy.Expr | None:
        if operand.is_Symbol and operand.name in fields:
            return sympy.Symbol(velocity_of(operand.name))
        if isinstance(operand, Difference) and operand.args[1] != TIME:
            inner = slowed(operand.args[0])
            return None if inner is None else Difference(inner, *operand.args[1:])
        return None

    def lowered(operand: sympy.Expr, variable: sympy.Symbol, order: int) -> sympy.Expr:
        if variable != TIME or (velocity := slowed(operand)) is None:
            return Difference(operand, variable, order)
        return velocity if order == 1 else Difference(velocity, TIME, order - 1)

    return expression.replace(Difference, lowered) if fields else expression


def with_velocities(rules: Rules, fields: Collection[str], axes: Sequence[str]) -> Rules:
    """Give each velocity the time derivative of its field's conditions, and any given flux."""
    added: Rules = {}
    for field in fields:
        for axis, x in enumerate(axes):
            if walls := rules.get((field, axis), rules.get((None, axis))):
                added[velocity_of(field), axis] = _rate(walls[0]), _rate(walls[1])
                added[field, axis] = replace(walls[0], flux=None), replace(walls[1], flux=None)
            if walls := rules.get((f"{field}_{x}{x}", axis)):
                added[f"{velocity_of(field)}_{x}{x}", axis] = _rate(walls[0]), _rate(walls[1])
    return added | {key: walls for key, walls in rules.items() if key[0] not in fields}


def _rate(wall: Wall) -> Wall:
    if wall.relation is None:
        return wall
    a, b, value = wall.relation
    return Wall(wall.reflection, smooth_slope(wall.offset, TIME), (a, b, smooth_slope(value, TIME)))


def _order_in_time(arguments: Sequence[Tree], reader: Reader) -> int:
    total = 0
    for variable, following in zip(arguments, [*arguments[1:], None], strict=False):
        if variable.text == "t":
            count = following and reader.constants.get(following.text, following.text)
            total += int(str(count)) if str(count).isdecimal() else 1
    return total
