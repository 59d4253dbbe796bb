"""A field or its derivatives of a result, between its points and its steps."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.lagrange import values_between
from .._problem.problem import statement_of
from .._problem.syntax import normal_name
from .history import History
from .time_stencils import time_stencils


def interpolate(
    history: History, name: str | None, time: ArrayLike | None, coordinates: Mapping[str, ArrayLike]
) -> np.ndarray:
    """Return a field or a derivative at broadcast coordinates and times."""
    times = history.times
    field, variables = parsed_name(history, name)
    if not len(times):
        raise InputError("This result holds no time yet, so there is nothing to interpolate.")
    shape, (when, *where) = _checked_points(history, time, coordinates)
    levels, weights = time_stencils(history, when, variables.count("t"))
    total = np.zeros(len(when), complex)
    for level in np.unique(levels[weights != 0]):
        rows, columns = np.nonzero((levels == level) & (weights != 0))
        state = history.state(field, int(level))
        values = values_between(state, history.problem.grid, [x[rows] for x in where], variables)
        total[rows] += weights[rows, columns] * values
    return (total if history.dtype(field).kind == "c" else total.real.copy()).reshape(shape)[()]


def parsed_name(history: History, name: str | None) -> tuple[str, list[str]]:
    """Split `V_xx` into the field and the variables that it is differentiated by."""
    fields = history.problem.fields
    if not isinstance(name, str):
        return history.name(name), []
    name = normal_name(name)
    split = None if name in fields else statement_of(history.problem).reader.split(name)
    field, variables = split or (name, [])
    if field not in fields:
        example = f"{fields[0]}_{next(iter(history.problem.grid.axes))}"
        raise InputError(
            f"Name one of the fields {', '.join(fields)}, or a derivative such as {example}; got "
            f"{name!r}."
        )
    return field, variables


def _checked_points(
    history: History, time: ArrayLike | None, coordinates: Mapping[str, ArrayLike]
) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Return the shape that the arguments broadcast to, and the time and each axis's, flat."""
    axes, times = history.problem.grid.axes, history.times
    if set(coordinates) != set(axes):
        raise InputError(
            f"interpolate takes a coordinate for each axis, as in "
            f"interpolate({', '.join(f'{x}={axis.start:g}' for x, axis in axes.items())}); got "
            f"{', '.join(coordinates) or 'none'}."
        )
    arrays = [_within("t", times[-1] if time is None else time, times.min(), times.max(), False)]
    for x, axis in axes.items():
        is_periodic = axis.boundary == "periodic"
        arrays.append(_within(x, coordinates[x], axis.start, axis.stop, is_periodic))
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(f"{x} {a.shape}" for x, a in zip(["t", *axes], arrays, strict=True))
        raise InputError(
            f"The times and coordinates must broadcast together; got the shapes {shapes}. For "
            "every combination, give each its own dimension, as in x[:, None]."
        ) from None
    return shape, [np.broadcast_to(array, shape).ravel() for array in arrays]


def _within(name: str, given: ArrayLike, low: float, high: float, wraps: bool) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must be a finite real number or an array; got {given!r:.80}.")
    values = values.astype(float)
    outside = (values < low) | (values > high)
    if wraps:
        return np.where(outside, low + (values - low) % (high - low), values)
    inside = values.clip(low, high)
    beyond = np.abs(values - inside) > 1e-12 * max(abs(low), abs(high))
    if beyond.any():
        raise InputError(
            f"This result holds {name} from {low:g} to {high:g}; got {values[beyond][0]:.12g}. "
            "Stay within that range, or solve over a wider one."
        )
    return inside
