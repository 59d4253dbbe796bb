"""The balance that an equation with a free constant needs: what enters must leave."""

from __future__ import annotations

from typing import NamedTuple

import sympy

from .._problem.grid import Grid
from .identity import previous
from .nodes import Data, Differenced, Edge, Node, RuntimeScalar, Sum, combine, known
from .plan import Total, cell_volume, integral


class Balance(NamedTuple):
    """The numbers by which an equation's balance is judged.

    Attributes:
        excess: The real and the imaginary part of the equation's integral.
        walls: What each wall lets in.
        squares: The integral of each source's squared modulus.
    """

    excess: list[Total]
    walls: list[Total]
    squares: list[Total]

    @property
    def tasks(self) -> list[Total]:
        """All of them."""
        return [*self.excess, *self.walls, *self.squares]

    @property
    def trees(self) -> list[Node]:
        """All that they read."""
        return [tree for task in self.tasks for tree in task.trees]


def balance(field: str, side: Node, grid: Grid) -> Balance:
    """Sum a closed equation over the grid, leaving out the differences that sum to zero."""
    # The term that pins a free constant would take up any excess.
    pin = {RuntimeScalar(f"integral({field})", real=True): sympy.S.Zero}
    side = combine(
        (weight, known(term.formula.xreplace(pin), 0.0) if isinstance(term, Data) else term)
        for weight, term in _terms(side)
    )
    kept = [(weight, term) for weight, term in _terms(side) if not _telescopes(term)]
    found = Balance([], [], [])

    def number() -> RuntimeScalar:
        return RuntimeScalar(f"balance {len(found.tasks)} of {field}", real=True)

    for phase in (1, -1j):
        found.excess.append(integral(number(), combine((phase * w, t) for w, t in kept), grid))
    for weight, term in kept:
        if isinstance(term, Edge) and not term.states:
            found.walls.append(integral(number(), combine([(abs(weight), term)]), grid))
        elif previous(field) not in term.states and not isinstance(term, Edge):
            square = combine([(abs(weight) ** 2 * cell_volume(grid), term)])
            found.squares.append(Total(number(), ((term, square),)))
    return found


def _terms(node: Node) -> tuple[tuple[complex, Node], ...]:
    return node.terms if isinstance(node, Sum) else ((1, node),)


def _telescopes(node: Node) -> bool:
    if not isinstance(node, Differenced) or not node.stencil.order:
        return False
    stencil = node.stencil
    if stencil.kind == "step" and stencil.corners:
        # A slope is zero on the last cell's upper face, which is the wall.
        inner = (each.stencil for each in node.operand.walk() if isinstance(each, Differenced))
        return any((each.kind, each.axis) == ("step", stencil.axis) for each in inner)
    return not any(sum(stencil.column(cell, 4).values()) for cell in (0, 3))
