"""Initial data, kept as functions and sampled on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .._errors import InputError
from .data import array_table, narrowed, require_finite, table_of
from .formulas import at_time, evaluate, formula_of
from .grid import Grid, is_small, probe_points, require_room
from .reader import Reader
from .syntax import normal_name
from .tables import ArrayTable, Table, as_numbers, call, lies_on

Initial = str | Callable[..., ArrayLike] | ArrayLike


@dataclass(frozen=True)
class Start:
    """One field's initial data.

    Attributes:
        formula: The data, in the coordinates.
        source: The text or the table that gives this formula in this problem, if there is one.
    """

    formula: sympy.Expr
    is_complex: bool
    source: str | Table | None


class InitialValues(Mapping[str, np.ndarray]):
    """Each evolving field's initial values on the grid, which are computed when asked for."""

    def __init__(self, grid: Grid, starts: dict[str, Start]) -> None:
        self._grid, self._starts = grid, starts

    def __getitem__(self, name: str) -> np.ndarray:
        start, grid = self._starts[name], self._grid
        require_room(grid, _role(name))
        if isinstance(start.source, ArrayTable) and start.source.knots is None:
            values = start.source.values
        else:
            values = narrowed(np.asarray(evaluate(start.formula, grid.coordinates)))
            require_finite(values, grid.coordinates, _role(name))
        return np.broadcast_to(values, grid.shape)

    def __iter__(self) -> Iterator[str]:
        return iter(self._starts)

    def __len__(self) -> int:
        return len(self._starts)

    def __contains__(self, name: object) -> bool:
        return name in self._starts

    def __or__(self, other: Mapping[str, Initial]) -> dict[str, Initial]:
        return {**self, **other}

    def __ror__(self, other: Mapping[str, Initial]) -> dict[str, Initial]:
        return {**other, **self}

    def __repr__(self) -> str:
        shown = (f"{name} = {start.formula}" for name, start in self._starts.items())
        return f"<initial values of shape {self._grid.shape}: {', '.join(shown)}>"


def read_initial(
    initial: object, evolving: Sequence[str], grid: Grid, reader: Reader, time: float
) -> dict[str, Start]:
    """Check each evolving field's initial data: at every point, or at some if the grid is large."""
    if isinstance(initial, InitialValues) and lies_on(initial._grid, grid):
        values = initial
        initial = {name: _carried_over(values, name, reader, time) for name in values}
    if not isinstance(initial, Mapping) and len(evolving) == 1:
        initial = {evolving[0]: initial}
    given = (
        {normal_name(str(n)): initial[n] for n in initial} if isinstance(initial, Mapping) else {}
    )
    if set(given) != set(evolving):
        raise InputError(
            f"initial must be a dict with exactly the fields that evolve, {list(evolving)}; "
            f"got {list(given) if isinstance(initial, Mapping) else type(initial).__name__}. "
            "Intermediates and constraints follow from those."
        )
    return {name: _start(name, given[name], grid, reader, time) for name in evolving}


def _role(name: str) -> str:
    return f"The initial data of {name}"


def _read(name: str, text: str, reader: Reader, time: float) -> sympy.Expr:
    return at_time(reader.read_value(text, f"the initial data of {name}"), time)


def _carried_over(values: InitialValues, name: str, reader: Reader, time: float) -> object:
    """Keep another problem's data as it is, though its text may mean something else here."""
    start = values._starts[name]
    try:
        if isinstance(start.source, Table) or (
            start.source is not None and _read(name, start.source, reader, time) == start.formula
        ):
            return start.source
    except InputError:
        pass
    return values[name] if is_small(values._grid) else replace(start, source=None)


def _start(name: str, data: object, grid: Grid, reader: Reader, time: float) -> Start:
    if isinstance(data, Start):
        return data
    role = _role(name)
    if isinstance(data, str):
        source: str | Table = data
        formula = _read(name, data, reader, time)
    else:
        source = table = data if isinstance(data, Table) else _table(data, grid, role)
        formula = formula_of(f"{name}₀", table)
    is_whole = isinstance(source, ArrayTable) and source.knots is None
    if isinstance(source, ArrayTable) and is_whole:
        values = source.values
    else:
        points = grid.coordinates if is_small(grid) else probe_points(grid)
        values = np.asarray(evaluate(formula, points))
        require_finite(values, points, role)
    # A probe may miss a narrow peak, or the only place where there is an imaginary part.
    is_whole |= is_small(grid)
    if (peak := np.abs(values).max()) >= 1e140 or (is_whole and 0 < peak <= 1e-140):
        raise InputError(
            f"{role} peaks at {peak:.3g}, whose square a cost cannot hold in floating point. "
            "Choose units that bring it nearer to 1."
        )
    if is_whole and np.iscomplexobj(values) and not values.imag.any():
        return Start(sympy.re(formula, evaluate=False), False, source)
    return Start(formula, np.iscomplexobj(values), source)


def _table(data: object, grid: Grid, role: str) -> Table:
    if callable(data) and not is_small(grid):
        return table_of(data, grid, role)
    values = call(data, grid.coordinates, role) if callable(data) else as_numbers(data, role)
    if values.shape not in (grid.shape, ()):
        raise InputError(
            f"{role} has shape {values.shape}, but the grid has shape {grid.shape}. Sample it at "
            "np.broadcast_arrays(*grid.coordinates.values()), or pass a function of the "
            "coordinates."
        )
    return array_table(values, grid, role)
