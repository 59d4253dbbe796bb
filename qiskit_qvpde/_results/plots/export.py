"""A solution as an xarray Dataset."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._problem.problem import statement_of
from ..._problem.tables import Table
from ..history import Fields, History, Steps

if TYPE_CHECKING:
    from xarray import Dataset


def to_xarray(history: History, field: Fields, step: Steps) -> Dataset:
    """Return fields as variables over `t` and the grid's axes."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "to_xarray() needs xarray, which is not installed. It comes with the extra `all`: "
            "pip install 'qiskit-qvpde[all]'."
        ) from error
    problem, axes = history.problem, history.problem.grid.axes
    names, levels = history.names(field, problem.fields), history.levels(step)
    fewer = "Export fewer, as in to_xarray(step=range(0, len(result.times), 100))."
    history.require_room(names, len(levels), fewer)
    variables = {name: (("t", *axes), history.values(name, levels)) for name in names}
    coordinates = {"t": history.times[levels]} | {n: a.points for n, a in axes.items()}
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
