"""Initial data, kept as functions and sampled on demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TypeGuard, Union

import numpy as np
import sympy
from numpy.typing import ArrayLike

from .._errors import InputError
from .callables import UserFunction, as_numbers
from .data import array_table, narrowed, require_finite, table_of
from .formulas import at_time, evaluate, formula_of
from .grid import Grid, is_small, points_at, probe_points, require_room
from .reader import Reader
from .syntax import normal_name
from .tables import ArrayTable, CallableTable, Table, lies_on

if TYPE_CHECKING:
    from qiskit.circuit import QuantumCircuit

    from .given import GivenState, StateOnGrid

Initial = Union[str, Callable[..., ArrayLike], ArrayLike, "StateOnGrid", "QuantumCircuit"]

_BLOCK = 2**20


@dataclass(frozen=True)
class Start:
    """One field's initial data.

    Attributes:
        formula: The data, in the coordinates.
        source: The text or the table that gives this formula in this problem, if there is one.
        state: The state or the circuit that the data came as, if it did.
        function: The callable that it came as, if it did. A small grid's source is only samples.
    """

    formula: sympy.Expr
    is_complex: bool
    source: str | Table | None
    state: GivenState | None = None
    function: Callable[..., ArrayLike] | None = field(default=None, compare=False)

    def __reduce__(self) -> tuple[object, ...]:
        # A lambda cannot be pickled, and the source holds the data without it.
        return Start, (self.formula, self.is_complex, self.source, self.state)


@dataclass(frozen=True)
class _Snapshot:
    """A function of the coordinates and time, at one time."""

    call: UserFunction
    time: float

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        return self.call(dict(zip(self.call.axes, coordinates, strict=True)) | {"t": self.time})


class InitialValues(Mapping[str, np.ndarray]):
    """Each evolving field's initial values on the grid, which are computed when asked for."""

    def __init__(self, grid: Grid, starts: dict[str, Start]) -> None:
        self._grid, self._starts = grid, starts

    def __getitem__(self, name: str) -> np.ndarray:
        require_room(self._grid, _role(name))
        points = self._grid.coordinates
        values = narrowed(_sampled(self._starts[name], points))
        require_finite(values, points, _role(name))
        return np.broadcast_to(values, self._grid.shape)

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
            "Intermediates and constraints follow from those, and u_tt needs both u and u_t."
        )
    return {name: _start(name, given[name], grid, reader, time) for name in evolving}


def source_of(start: Start, grid: Grid) -> str | Table:
    """Return text or a table that gives a field's initial data."""
    if start.source is not None:
        return start.source

    def values(*points: np.ndarray) -> np.ndarray:
        return np.asarray(evaluate(start.formula, dict(zip(grid.axes, points, strict=True))))

    return CallableTable(grid, values, "The initial data")


def blocks(start: Start, grid: Grid) -> Iterator[np.ndarray]:
    """Yield a field's initial values in C order, a few rows at a time."""
    axis, *others = grid.axes.values()
    rows = axis.size if _is_array(start.source) else _BLOCK // math.prod(grid.shape[1:]) or 1
    rest = [other.points for other in others]

    def block(first: int) -> np.ndarray:
        points = np.ix_(points_at(axis, np.arange(first, min(first + rows, axis.size))), *rest)
        values = _sampled(start, dict(zip(grid.axes, points, strict=True)))
        return np.broadcast_to(values, (len(points[0]), *grid.shape[1:]))

    firsts = range(0, axis.size, rows)
    is_complex = start.is_complex and any(block(first).imag.any() for first in firsts)
    return (block(first) if is_complex else block(first).real for first in firsts)


def fingerprint(start: Start, grid: Grid) -> str:
    """Tell one field's initial data from another's, without a value for every point."""
    source = source_of(start, grid)
    return source if isinstance(source, str) else source.stored.key


def _is_array(source: str | Table | None) -> TypeGuard[ArrayTable]:
    return isinstance(source, ArrayTable) and source.knots is None


def _sampled(start: Start, points: dict[str, np.ndarray]) -> np.ndarray:
    """Return the values at some of the grid's points; an array gives them all."""
    if _is_array(start.source):
        return start.source.values
    if isinstance(start.source, Table):
        return start.source(*points.values())
    return np.asarray(evaluate(start.formula, points))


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
    if hasattr(data, "num_parameters") or hasattr(data, "angles"):
        # Reading a circuit takes Qiskit, which nothing else in a problem does.
        from .given import read_given

        state = read_given(data, grid, role)
        start = _start(name, state, grid, reader, time)
        return replace(start, state=state) if callable(state) else start
    if isinstance(data, str):
        source: str | Table = data
        formula = _read(name, data, reader, time)
    else:
        source = table = data if isinstance(data, Table) else _table(data, grid, role, time)
        formula = formula_of(f"{name}₀", table)
    points = grid.coordinates if is_small(grid) else probe_points(grid)
    values = _sampled(Start(formula, False, source), points)
    require_finite(values, points, role)
    # A probe may miss a narrow peak, or the only place where there is an imaginary part.
    is_whole = is_small(grid) or _is_array(source)
    if (peak := np.abs(values).max()) >= 1e140 or (is_whole and 0 < peak <= 1e-140):
        raise InputError(
            f"{role} peaks at {peak:.3g}, whose square a cost cannot hold in floating point. "
            "Choose units that bring it nearer to 1."
        )
    function = data if callable(data) and not isinstance(data, Table) else None
    if is_whole and np.iscomplexobj(values) and not values.imag.any():
        return Start(sympy.re(formula, evaluate=False), False, source, function=function)
    return Start(formula, np.iscomplexobj(values), source, function=function)


def _table(data: object, grid: Grid, role: str, time: float) -> Table:
    if callable(data):
        call = UserFunction(data, list(grid.axes), role)
        if not is_small(grid):
            return table_of(_Snapshot(call, time) if "t" in call.variables else data, grid, role)
        values = call(grid.coordinates | {"t": time})
    else:
        values = as_numbers(data, role)
    if values.shape not in (grid.shape, ()):
        raise InputError(
            f"{role} has shape {values.shape}, but the grid has shape {grid.shape}. Sample it at "
            "np.broadcast_arrays(*grid.coordinates.values()), or pass a function of the "
            "coordinates."
        )
    return array_table(values, grid, role)
