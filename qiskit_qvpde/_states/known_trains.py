"""Known functions as tensor trains."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np
import sympy

from .._numerics.tensors import search, trains
from .._numerics.tensors.cross import interpolated
from .._numerics.tensors.sums import summed
from .._numerics.tensors.trains import Rounded, Train
from .._problem.data import require_finite
from .._problem.grid import Grid, coordinates_at, layout_of
from .._problem.tabulated import Tabulated
from .known_function import KnownFunction

Numbers = Mapping[str, float]

# Data may differ in any one cell, and a function that the cross fails on is better truncated.
_SCANNED_POINTS = 2**22
_CROSS_FAILED = 1e-9


class KnownTrains:
    """Turns formulas into trains, and keeps each until the numbers in it change.

    Args:
        grid: Where they are taken.
        bond: The largest bond.
        role: What to call them in errors, if not by their text.
    """

    def __init__(self, grid: Grid, bond: int, role: str = "") -> None:
        self._grid, self._bond, self._role = grid, bond, role
        self._qubits = dict(zip(grid.axes, layout_of(grid).qubits, strict=True))
        self._latest: dict[tuple[sympy.Expr, int | None], tuple[list[float], Rounded]] = {}

    def __call__(self, formula: sympy.Expr, numbers: Numbers, face: int | None = None) -> Rounded:
        """Return a formula in the coordinates and in some named `numbers`, such as the time.

        Along the axis at position `face`, it is taken at each cell's upper face.
        """
        weight, parts = 1.0, []
        for names, factor in _factors(formula, tuple(self._qubits)):
            if not names:
                weight *= self._values(factor, numbers, (), None, np.zeros(0, int)).item()
                continue
            values = [numbers[name] for name in sorted(numbers) if name in _symbols(factor)]
            if (factor, face) not in self._latest or self._latest[factor, face][0] != values:
                cores, loss = self._factor(factor, numbers, names, face)
                self._latest[factor, face] = values, Rounded(self._spread(cores, names), loss)
            parts.append(self._latest[factor, face][1])
        train, loss = parts.pop() if parts else (trains.constant(1.0, self._grid.num_qubits), 0.0)
        for part in parts:
            train, lost = summed([(trains.diagonal(part.train), train)], self._bond)
            loss += part.loss + lost
        return Rounded(trains.scaled(train, weight), loss)

    def _factor(
        self, formula: sympy.Expr, numbers: Numbers, names: tuple[str, ...], face: int | None
    ) -> Rounded:
        known, qubits = KnownFunction(formula, self._grid), [self._qubits[name] for name in names]
        function = partial(self._values, formula, numbers, names, face)
        can_scan = 2 ** sum(qubits) <= _SCANNED_POINTS
        if not (can_scan and formula.has(Tabulated)):

            def guide(part: KnownFunction, points: np.ndarray) -> np.ndarray:
                values = part.at(self._positions(names, points), numbers, face)
                return np.log(np.abs(values) + 1e-300)

            guides = [partial(guide, part) for part in known.guides()]
            # On one axis, the guides find all that a text places.
            marks = [known.marks(x, numbers) for x in names if names[1:] or formula.has(Tabulated)]
            found = interpolated(function, qubits, self._bond, guides, marks)
            if found.loss < _CROSS_FAILED or not can_scan or 2 ** sum(qubits) <= search.FEW_POINTS:
                return found
        return trains.from_values(function(search.every_point(qubits)), self._bond)

    def _positions(self, names: tuple[str, ...], points: np.ndarray) -> list[np.ndarray]:
        """Return an index for every axis, given rows of indices along some."""
        first = np.zeros((), int)
        return [points[..., names.index(x)] if x in names else first for x in self._qubits]

    def _values(
        self,
        formula: sympy.Expr,
        numbers: Numbers,
        names: tuple[str, ...],
        face: int | None,
        points: np.ndarray,
    ) -> np.ndarray:
        positions = self._positions(names, points)
        values = KnownFunction(formula, self._grid).at(positions, numbers, face)
        if not np.isfinite(values).all():
            when = f" at t = {numbers['t']:g}" if "t" in _symbols(formula) else ""
            role = self._role or f"The coefficient or boundary value {formula}{when}"
            places = coordinates_at(self._grid, positions, face)
            require_finite(values, {name: places[name] for name in names}, role)
        return values

    def _spread(self, own: Train, names: tuple[str, ...]) -> Train:
        """Add the cores of the axes that a function does not vary in."""
        cores, remaining = list[np.ndarray](), iter(own)
        for name, count in self._qubits.items():
            if name in names:
                cores += itertools.islice(remaining, count)
            else:
                bond = cores[-1].shape[2] if cores else 1
                cores += [np.eye(bond)[:, None].repeat(2, axis=1)] * count
        return cores


@lru_cache(maxsize=1024)
def _symbols(formula: sympy.Expr) -> frozenset[str]:
    return frozenset(symbol.name for symbol in formula.free_symbols)


@lru_cache(maxsize=256)
def _factors(
    formula: sympy.Expr, axes: tuple[str, ...]
) -> list[tuple[tuple[str, ...], sympy.Expr]]:
    """Split a product into factors that share no axis, each with its axes."""
    groups: list[tuple[frozenset[str], list[sympy.Expr]]] = []
    for factor in sympy.Mul.make_args(formula):
        names, members = _symbols(factor).intersection(axes), [factor]
        for group in [group for group in groups if group[0] & names or group[0] == names]:
            groups.remove(group)
            names, members = names | group[0], group[1] + members
        groups.append((names, members))
    return [
        (tuple(axis for axis in axes if axis in names), sympy.Mul(*members, evaluate=False))
        for names, members in groups
    ]


def working_bond(bond: int) -> int:
    """Return the bond of known functions and partial results, in a run whose states have `bond`."""
    return max(2 * bond + 16, 32)
