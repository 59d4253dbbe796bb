"""Arrays and callables as SymPy functions of the coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy.printing.str import StrPrinter

from .tables import Table


class Column(sympy.AtomicExpr):
    """The real or the imaginary part of a table, or of one of its derivatives.

    It prints as its name, so that a state keeps its name from run to run. It compares by its
    table's key too, so that no cache confuses the data of two problems.
    """

    __slots__ = ("label", "orders", "part", "table")
    is_commutative = True
    is_number = False

    def __new__(cls, label: str, part: str, orders: tuple[int, ...], table: Table) -> Column:
        column: Column = super().__new__(cls)
        column.label, column.part, column.orders, column.table = label, part, orders, table
        return column

    def __getnewargs__(self) -> tuple[str, str, tuple[int, ...], Table]:
        return self.label, self.part, self.orders, self.table

    def __call__(self, *points: ArrayLike) -> np.ndarray:
        """Return the values at one broadcastable coordinate for each of the table's axes."""
        values = self.table.at(points, self.orders)
        return values.imag if self.part == "im" else values.real

    def _hashable_content(self) -> tuple[object, ...]:
        return self.label, self.part, self.orders, self.table.key

    def _sympystr(self, printer: StrPrinter) -> str:
        suffix = "".join(x * n for x, n in zip(self.table.axes, self.orders, strict=True))
        name = f"{self.label}_{suffix}" if suffix else self.label
        return f"{self.part}({name})" if self.table.is_complex else name


class Tabulated(sympy.Function):
    """`Tabulated(column, *coordinates)`: a real function that is known from data.

    Complex data is two of these, as re + I*im, so that I stays the only thing that is not real.
    """

    is_real = True

    @classmethod
    def eval(cls, column: Column, *points: sympy.Expr) -> sympy.Expr | None:
        """Become a number where every coordinate is one."""
        if any(point.free_symbols for point in points):
            return None
        with np.errstate(all="ignore"):
            return sympy.Float(float(column(*map(float, points))))

    def fdiff(self, argindex: int = 2) -> sympy.Expr:
        """Differentiate by one coordinate. SymPy counts the arguments from 1."""
        column, *points = self.args
        orders = tuple(n + (k == argindex - 2) for k, n in enumerate(column.orders))
        return Tabulated(Column(column.label, column.part, orders, column.table), *points)

    @property
    def undifferentiated(self) -> sympy.Expr:
        """The data that this is a derivative of."""
        column, *points = self.args
        return Tabulated(
            Column(column.label, column.part, (0,) * len(points), column.table), *points
        )

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _sympystr(self, printer: StrPrinter) -> str:
        name, *points = map(printer._print, self.args)
        is_plain = points == list(self.args[0].table.axes)
        return str(name) if is_plain else f"{name}({', '.join(points)})"


def tabulated(name: str, table: Table, coordinates: Sequence[sympy.Symbol]) -> sympy.Expr:
    """Apply a table to the symbols of the axes that it varies along."""
    orders = (0,) * len(coordinates)
    real = Tabulated(Column(name, "re", orders, table), *coordinates)
    if not table.is_complex:
        return real
    return real + sympy.I * Tabulated(Column(name, "im", orders, table), *coordinates)


def landmarks_of(formula: sympy.Expr, axis: str) -> list[float]:
    """Return the coordinates along an axis at which a formula's tables have narrow features."""
    return sorted(float(x) for table in tables_in(formula) for x in table.landmarks.get(axis, ()))


def tables_in(formula: sympy.Expr) -> set[Table]:
    """Return the tables that a formula reads."""
    return {column.table for column in formula.atoms(Column)}
