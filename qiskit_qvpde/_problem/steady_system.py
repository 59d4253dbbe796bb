"""Which field each equation without time is for."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import sympy

from .._errors import InputError
from .equations import Equation, System, relation
from .polynomial import expand
from .reader import BUILT_IN, Difference, Integral, Reader
from .second_order import time_orders

_ABSENT = -1000.0


class SteadySystem(System):
    """Equations with no time.

    `w = …` names an intermediate. Each other equation goes to the field that it differentiates
    most often, and is kept as the right-hand side that must vanish.
    """

    def _claim(self, reader: Reader) -> tuple[str, ...]:
        names = [self._unknowns(index, reader) for index in range(len(self._sides))]
        every = list(dict.fromkeys(name for each in names for name in each))
        reader = replace(reader, fields=every)
        definitions: dict[str, sympy.Expr] = {}
        for index, (left, right) in enumerate(self._sides):
            if left.kind == "name" and left.text in every and left.text not in definitions:
                value = reader.read(right, self._sources[index])
                is_last = len(definitions) == len(self._sides) - 1
                if not is_last and left.text not in _orders(value, definitions):
                    definitions[left.text], self._owner[left.text] = value, index
        rows = [index for index in range(len(self._sides)) if index not in self._owner.values()]
        orders = [_orders(self._residual(index, reader), definitions) for index in rows]
        matched = _matched(orders, [name for name in every if name not in definitions])
        self._owner = {name: rows[row] for row, name in matched} | self._owner
        return tuple(name for _, name in matched)

    def _unknowns(self, index: int, reader: Reader) -> list[str]:
        source, names = self._sources[index], []
        timed = [each[2] for side in self._sides[index] for each in time_orders(side, reader)]
        for tree in (tree for tree in self._walk(index) if tree.kind == "name"):
            if tree.text == "t" or tree.position in timed:
                raise source.error(
                    "A steady equation has no time. Remove it, or use PDEProblem.", tree.position
                )
            if not reader.is_known(tree.text) and tree.text not in BUILT_IN:
                names.append((reader.split(tree.text) or (tree.text,))[0])
        return [name for name in names if not reader.is_known(name)]

    def _classified(
        self, name: str, residual: sympy.Expr, complex_fields: Collection[str]
    ) -> list[Equation]:
        if name not in self.evolving:
            return [relation(name, residual, complex_fields)]
        body = expand(-residual, complex_fields)
        if not body.fields:
            raise InputError(
                f"This equation cannot determine {name}, which cancels or stands only under an "
                "integral. To fix an integral of a field, add it to the field's own equation, as "
                f"in '... + 1 - integral({name}) = 0'."
            )
        return [Equation(name, "evolution", body)]


def _orders(expression: sympy.Expr, definitions: Mapping[str, sympy.Expr]) -> dict[str, float]:
    """Return each field's highest derivative. Under an integral a field counts for less than 0."""
    if expression.is_Symbol:
        if expression.name in definitions:
            return _orders(definitions[expression.name], definitions)
        return {} if expression.is_real else {expression.name: 0}
    own = int(expression.args[2]) if isinstance(expression, Difference) else 0
    found: dict[str, float] = {}
    for part in expression.args:
        for name, order in _orders(part, definitions).items():
            order = -0.5 if isinstance(expression, Integral) else order + own
            found[name] = max(found.get(name, order), order)
    return found


def _matched(orders: list[dict[str, float]], names: list[str]) -> list[tuple[int, str]]:
    """Pair equations with names so that their orders sum to the most, and else as they come."""
    scores = np.array([[row.get(name, _ABSENT) for name in names] for row in orders], float)
    if not scores.size:
        return []
    rows, columns = np.indices(scores.shape)
    scores -= 1e-3 * (rows - columns) ** 2
    if len(orders) == 1:
        return [(0, names[int(scores.argmax())])]
    from scipy.optimize import linear_sum_assignment

    pairs = zip(*linear_sum_assignment(scores, maximize=True), strict=True)
    return [(int(row), names[column]) for row, column in pairs if names[column] in orders[row]]
