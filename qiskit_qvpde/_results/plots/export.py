"""A solution as an xarray Dataset."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._memory import require_memory
from ..._problem.problem import statement_of
from ..._problem.tables import Table
from ..solution import Solution


def to_xarray(solution: Solution, field: Any, step: Any) -> Any:
    """Return fields as variables over `t` and the grid's axes."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray() needs xarray, which is not installed. It comes with the extra `all`: "
            "pip install 'qiskit-qvpde[all]'."
        ) from error
    problem, axes = solution.problem, solution.problem.grid.axes
    names = solution._fields(field, problem.fields)
    levels = range(len(solution.times)) if step is None else solution._steps(step)
    kinds = {
        name: np.dtype(complex if name in statement_of(problem).complex_fields else float)
        for name in names
    }
    shape = (len(levels), *problem.grid.shape)
    require_memory(
        float(math.prod(shape)) * sum(kind.itemsize for kind in kinds.values()),
        f"A dataset of {len(levels):,} times on {math.prod(shape[1:]):,} points",
        "Export fewer, as in to_xarray(step=range(0, len(result.times), 100)).",
    )
    variables = {}
    for name, kind in kinds.items():
        values = np.empty(shape, kind)
        for row, level in zip(values, levels, strict=True):
            row[...] = solution.values(name, level)
        variables[name] = (("t", *axes), values)
    coordinates = {"t": solution.times[list(levels)]} | {n: a.points for n, a in axes.items()}
    attributes = {"equations": "; ".join(problem.equations)}
    data = {}
    for name, value in statement_of(problem).constants.items():
        if isinstance(value, Table):
            points = np.ix_(*(coordinates[axis] for axis in value.axes))
            data[name] = (tuple(value.axes), value.at(points))
        else:
            # netCDF has no complex attributes.
            attributes[f"constant_{name}"] = str(value) if isinstance(value, complex) else value
    return xarray.Dataset(variables, {**coordinates, **data}, attributes)
