"""Which boundary condition each field takes, where one is given for the whole axis."""

from __future__ import annotations

from dataclasses import replace

import sympy

from .._errors import InputError
from .._problem.polynomial import Polynomial
from .._problem.statement import Statement
from .._problem.walls import Wall
from .jets import Jets, dependencies

WallPair = tuple[Wall, Wall]
FREE: WallPair = (Wall(), Wall())


class Conditions:
    """Gives a shared condition to the fields that need one, and leaves the others' ends free.

    Args:
        statement: The problem.
        shares_walls: Give it to every field, as the lifts in files of format version 1 assume.

    Attributes:
        definitions: The named intermediates.
        jets: Expressions in the other fields.
    """

    def __init__(self, statement: Statement, shares_walls: bool = False) -> None:
        self._statement, self._shares_walls = statement, shares_walls
        self._axes = list(statement.grid.axes)
        equations = statement.equations
        self.definitions = {e.field: e.body for e in equations if e.kind == "definition"}
        self.jets = Jets(self.definitions)
        self._bodies = {e.field: e.body for e in equations if e.kind != "definition"}
        self._reads = dependencies({f: set(self.jets.orders(b)) for f, b in self._bodies.items()})
        self._found: dict[tuple[str, str], WallPair | None] = {}
        for (name, _), walls in statement.walls.items():
            if name and name not in self._bodies and any(w.flux is not None for w in walls):
                raise InputError(
                    f"Flux is a condition on a field whose equation has a flux, and {name} only "
                    f"names an expression. Give Flux to the field, or Dirichlet to {name}."
                )

    def given(self, field: str | None, axis: str) -> WallPair | None:
        """Return what was given for a field by name, or with `None`, for the whole axis."""
        return self._statement.walls.get((field, self._axes.index(axis)))

    def of(self, field: str, axis: str) -> WallPair | None:
        """Return a field's walls, or `None` if the axis has none or the field lacks them."""
        if (field, axis) not in self._found:
            walls = self.given(field, axis)
            if walls is None and not isinstance(self._statement.grid.axes[axis].boundary, str):
                is_needed = (
                    self._shares_walls or field in self.definitions or self._needs(field, axis)
                )
                walls = self.given(None, axis) if is_needed else FREE
            self._found[field, axis] = walls
        return self._found[field, axis]

    def is_open(self, field: str, axis: str, side: int) -> bool:
        """Whether a field meets a wall that says nothing of its value, its slope or its flux."""
        walls = self.of(field, axis)
        return walls is not None and walls[side].is_free and walls[side].flux is None

    def suggested(self, field: str, axis: str) -> WallPair | None:
        """Return the walls that a field meets unasked, as a string's velocity does."""
        shared = self.given(None, axis)
        if self.of(field, axis) is not FREE or shared is None:
            return None
        linear = (Polynomial.single(*m) for m, _ in self._bodies[field].terms if len(m) == 1)
        if not any(k and k % 2 == 0 for p in linear for k in self.jets.orders(p, axis).values()):
            return None
        return replace(shared[0], offset=sympy.S.Zero), replace(shared[1], offset=sympy.S.Zero)

    def _needs(self, field: str, axis: str) -> bool:
        """Whether a field is carried along an axis, by its own equation or by one that it reads.

        A field that only multiplies another's derivative is a coefficient. Its value at a wall
        follows from its own equation, and a condition would contradict that.
        """
        is_local = not any(self.jets.orders(self._bodies[field], axis).values())
        for owner in self._reads[field]:
            for factors, _ in self._bodies[owner].terms:
                orders = self.jets.orders(Polynomial.single(*factors), axis)
                least = 1 if owner == field else 1 + max(orders.get(owner, 0), is_local)
                if orders.get(field, 0) >= least:
                    return True
        return False
