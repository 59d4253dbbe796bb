"""A user's arrays and callables, checked and made into tables."""

from __future__ import annotations

import cmath
import contextlib
import numbers
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, require_unmasked
from .callables import UserFunction, as_numbers
from .grid import Axis, Grid, is_small, probe_indices, probe_points, require_room
from .syntax import normal_name
from .tables import ArrayTable, CallableTable, Table, agree, lies_on, probe_times

Constant = complex | ArrayLike | Callable[..., ArrayLike]


class LoadedArray(np.ndarray):
    """A saved callable at the grid's points, which remembers its values on faces and walls.

    What is computed from it remembers nothing.
    """

    _table: ArrayTable | None = None


def read_constants(constants: object, grid: Grid, span: Axis | None) -> dict[str, complex | Table]:
    """Return each constant as a number or a table. A steady problem has no `span` of time."""
    if not isinstance(constants, Mapping):
        raise InputError(
            f"constants must be a dict of numbers, arrays or callables by name; got {constants!r}."
        )
    for name in constants:
        if not isinstance(name, str) or name == "t" or name in grid.axes:
            raise InputError(f"A constant needs a name that is not t or an axis; got {name!r}.")
    return {
        normal_name(name): _constant(name, value, grid, span) for name, value in constants.items()
    }


def as_given(constant: complex | Table) -> Constant:
    """Return a constant as the user sees it: a number, a read-only array or a callable."""
    if isinstance(constant, CallableTable):
        return constant.function
    if not isinstance(constant, ArrayTable) or constant.is_partial:
        return constant
    if constant.knots is None:
        return constant.values
    values = constant(*constant.grid.coordinates.values()).view(LoadedArray)
    values._table, values.flags.writeable = constant, False
    return values


def table_of(
    function: Callable[..., ArrayLike], grid: Grid, role: str, span: Axis | None = None
) -> Table:
    """Keep a callable as a function if its value at a point depends on that point alone.

    One that draws noise, or normalizes by a sum, has a meaning only on the whole grid.
    """
    call, when = UserFunction(function, list(grid.axes), role), {}
    if "t" in call.variables:
        if span is None:
            raise InputError(
                f"{role} takes t, but a steady problem has no time. Name its parameters after the "
                f"axes ({', '.join(grid.axes)}), or bind t, as in lambda x, t=0: ..."
            )
        when = {"t": np.array(np.median(probe_times(span)))}
    points = probe_points(grid)
    if is_small(grid):
        whole = call(grid.coordinates | when)
        require_finite(whole, grid.coordinates | when, role)
        expected = whole[tuple(probe_indices(grid))]
    with contextlib.suppress(InputError):
        table = CallableTable(grid, function, role, span)
        if not is_small(grid):
            expected = call(points | when)
        few = {name: x[:2:-3] for name, x in points.items()} | when
        if agree(table.at([few[name] for name in table.axes]), expected[:2:-3]):
            return table
    if not is_small(grid):
        # A function that fails on the probe for a plain reason says so here.
        call({name: np.resize(x, (2,) * len(points)) for name, x in points.items()} | when)
        require_room(
            grid,
            f"{role} depends on all the points that it is called with, so it is an array, which",
            "Make its value at a point depend on that point alone.",
        )
        whole = call(grid.coordinates | when)
    if not when:
        return array_table(whole, grid, role)

    def frame(t: float, *coordinates: np.ndarray) -> np.ndarray:
        values = call(grid.coordinates | {"t": t}).copy()
        return ArrayTable(grid, values)(*coordinates)

    return CallableTable(grid, frame, role, span)


def array_table(values: np.ndarray, grid: Grid, role: str) -> ArrayTable:
    """Take over an array that broadcasts to the grid. It is real unless it needs to be complex."""
    values = values.reshape((1,) * (len(grid.axes) - values.ndim) + values.shape)
    table = ArrayTable(grid, narrowed(values))
    if not np.isfinite(values).all():
        places = Grid(**table.axes).coordinates if table.axes else {}
        require_finite(values.squeeze(), places, role)
    return table


def narrowed(values: np.ndarray) -> np.ndarray:
    """Drop an imaginary part that is zero."""
    return values.real.copy() if np.iscomplexobj(values) and not values.imag.any() else values


def require_finite(values: np.ndarray, points: Mapping[str, np.ndarray], role: str) -> None:
    """Refuse values that are not finite, naming the first such point."""
    if np.isfinite(values).all():
        return
    is_bad, *places = np.broadcast_arrays(~np.isfinite(values), *points.values())
    where = ", ".join(
        f"{n} = {x.flat[is_bad.argmax()]:g}" for n, x in zip(points, places, strict=True)
    )
    raise InputError(
        f"{role} is not finite{f' at {where}' if where else ''}. Remove the singularity, or move "
        "the axis off it."
    )


def _constant(name: str, value: object, grid: Grid, span: Axis | None) -> complex | Table:
    role = f"The constant {name}"
    require_unmasked(value, role)
    if isinstance(value, LoadedArray) and value._table and lies_on(value._table.grid, grid):
        return value._table
    if isinstance(value, Table):
        return value
    if callable(value):
        table = table_of(value, grid, role, span)
        if isinstance(table, CallableTable):
            require_finite(table.at(list(table.probes.values())), table.probes, role)
        return table
    if isinstance(value, np.ndarray | np.generic) and not value.ndim:
        value = value.item()
    if isinstance(value, numbers.Complex) and cmath.isfinite(value):
        return complex(value) if value.imag else complex(value).real
    try:
        values = as_numbers(value, role)
    except InputError:
        values = np.zeros(())
    if not values.ndim:
        raise InputError(
            f"{role} must be a finite number, an array of the grid's shape or a function of the "
            f"coordinates; got {value!r:.40}. A formula goes among the equations instead, as in "
            f"'{name} = 1 + {next(iter(grid.axes))}**2'."
        )
    # NumPy would lay a short shape along the last axes, even if it was meant for others.
    starts = range(len(grid.shape) - values.ndim + 1)
    fitting = [
        start
        for start in starts
        if all(n in (1, size) for n, size in zip(values.shape, grid.shape[start:], strict=False))
    ]
    if not fitting or fitting != [starts[-1]]:
        raise InputError(
            f"{role} has shape {values.shape}, but the grid has shape {grid.shape}. Sample it at "
            "grid.coordinates, which has length 1 along the axes that it does not vary in."
        )
    return array_table(values, grid, role)
