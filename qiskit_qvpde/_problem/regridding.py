"""A problem stated again on a finer or a coarser grid."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._errors import InputError
from .._numerics.meshes.lattices import GridArray
from .callables import UserFunction
from .grid import Grid, is_small, layout_of, probe_points, with_qubits
from .initial import Start
from .lagrange import values_between
from .problem import PDEProblem, options_of, statement_of
from .steady import Relaxation
from .tables import ArrayTable, CallableTable, Table, agree
from .tabulated import tables_in

_JUMPING = re.compile(r"\b([Hh]eaviside|sign|floor|ceil|ceiling|mod)\s*\(|[<>]")
# Samples jump where they change by this many times as much as in the two cells beside.
_SUDDEN = 2


def regridded(problem: PDEProblem, qubits: Sequence[int], stop: float) -> PDEProblem:
    """Return the problem on these qubits for each axis, up to the time `stop`.

    Text and callables are read at the new points. An array stands for the smooth function through
    its values, since straight lines between them would add an error as large as the grid's own.
    """
    statement, grid = statement_of(problem), with_qubits(problem.grid, qubits)
    if grid == problem.grid and (statement.is_steady or stop == problem.t_span[1]):
        return problem
    constants = {name: _known(value, grid) for name, value in statement.constants.items()}
    start = problem.t_span[0]
    initial = {name: _initial(each, grid, start) for name, each in statement.starts.items()}
    options = options_of(problem)
    if isinstance(problem, Relaxation):
        eigenvalue, norm = problem.eigenvalue, problem.norm
        return Relaxation(problem.equations, grid, initial, constants, eigenvalue, norm, **options)
    if events := options.get("events"):
        options["events"] = {t: e for t, e in events.items() if (t - stop) * (stop - start) <= 0}
    return PDEProblem(problem.equations, grid, initial, (start, stop), constants, **options)


def has_discontinuity(problem: PDEProblem) -> bool:
    """Whether the problem's text, or the samples of its data, jump somewhere."""
    statement = statement_of(problem)
    known = [*statement.constants.values(), *(each.source for each in statement.starts.values())]
    texts = [problem.equations, options_of(problem), *(k for k in known if isinstance(k, str))]
    if _JUMPING.search(repr(texts)):
        return True
    tables = (each for each in known if isinstance(each, Table) and "t" not in each.axes)
    return is_small(problem.grid) and any(map(_jumps, tables))


def _jumps(table: Table) -> bool:
    values = np.atleast_1d(table(*table.grid.coordinates.values()))
    for axis in (axis for axis, size in enumerate(values.shape) if size > 3):
        steps = np.abs(np.diff(np.moveaxis(values, axis, 0), axis=0))
        is_large = steps[1:-1] > steps.max() / 2
        if (is_large & (steps[1:-1] > _SUDDEN * (steps[:-2] + steps[2:]))).any():
            return True
    return False


def _initial(start: Start, grid: Grid, time: float) -> Any:
    if start.state or _still_gives(start, time):
        return start.state or start.function
    if isinstance(start.source, Table):
        known = _known(start.source, grid)
        return np.broadcast_to(known, grid.shape) if isinstance(known, np.ndarray) else known
    # Text that names an array must be read again, to name the new one.
    return (
        start.source if start.source and tables_in(start.formula) else replace(start, source=None)
    )


def _still_gives(start: Start, time: float) -> bool:
    """Whether the data's callable gives its samples again, at some points on their own.

    It does not if it draws noise, normalizes by a sum, or reads a variable that has since changed.
    """
    if start.function is None or not isinstance(table := start.source, Table):
        return False
    points = {x: each[::3] for x, each in probe_points(table.grid).items()}
    try:
        values = UserFunction(start.function, list(points), "")(points | {"t": time})
    except InputError:
        return False
    return agree(values, np.broadcast_to(table(*points.values()), values.shape))


def _known(value: complex | Table, grid: Grid) -> Any:
    if isinstance(value, CallableTable):
        return value.function
    if not isinstance(value, ArrayTable) or value.grid == grid:
        return value
    if value.knots is not None:
        # A file holds a callable at every point and face, which coarser grids need no more than.
        return _of_coordinates(value)
    if not value.axes:
        return value.values
    own = Grid(**value.axes)
    points = Grid(**{name: grid.axes[name] for name in own.axes}).coordinates.values()
    state = GridArray(layout_of(own).mirrored(value.values.squeeze()))
    smooth = values_between(state, own, np.broadcast_arrays(*points))
    if not value.is_complex and value.values.min() * value.values.max() >= 0:
        # A polynomial overshoots at a jump, which must not turn a diffusivity negative.
        straight = value.at(list(points))
        smooth = smooth.clip(*np.sort([straight / 2, 2 * straight], axis=0))
    return smooth.reshape([axis.size if x in own.axes else 1 for x, axis in grid.axes.items()])


def _of_coordinates(table: ArrayTable) -> Callable[..., np.ndarray]:
    return partial(Table.__call__, table)
