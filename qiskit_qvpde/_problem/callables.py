"""A user's callable: which variable each of its parameters takes, and what it may return."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, require_unmasked


class UserFunction:
    """A callable whose parameters are matched to the axes and to time.

    Attributes:
        function: What the user gave.
        axes: The names of the grid's axes.
        role: What it is for, in errors.
        variables: The names that it takes: axes in the grid's order, and then `t`.
    """

    def __init__(self, function: Callable[..., ArrayLike], axes: Sequence[str], role: str) -> None:
        self.function, self.role, self.axes = function, role, list(axes)
        self._positional, self._keywords = _matched(function, self.axes, role)
        taken = {*self._positional, *self._keywords}
        self.variables = [name for name in (*axes, "t") if name in taken]

    def __call__(self, points: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the values at broadcastable points, with one call for each time among them."""
        arrays = dict(zip(points, np.broadcast_arrays(*points.values()), strict=True))
        shape, time = next(iter(arrays.values())).shape, np.asarray(points.get("t", 0.0), float)
        if time.size == 1 or "t" not in self.variables:
            return self._at_time(arrays, time.flat[0], shape)
        times, flat = arrays["t"].ravel(), {name: x.ravel() for name, x in arrays.items()}
        order = np.argsort(times)
        parts = [
            self._at_time({n: x[rows] for n, x in flat.items()}, times[rows[0]], rows.shape)
            for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1)
        ]
        return np.concatenate(parts)[np.argsort(order)].reshape(shape)

    def _at_time(
        self, arrays: Mapping[str, np.ndarray], time: float, shape: tuple[int, ...]
    ) -> np.ndarray:
        given = {x: time if x == "t" else np.array(arrays[x], ndmin=1) for x in self.variables}
        try:
            data = self.function(
                *(given[x] for x in self._positional), **{x: given[x] for x in self._keywords}
            )
        except InputError:
            raise
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.role} must be a function of the arrays ({', '.join(self.axes)}), written "
                f"with NumPy and defined from wall to wall; calling it raised {error!r}. To take "
                "only some axes, or the time, name the parameters after those axes and t."
            ) from error
        values = as_numbers(data, self.role)
        if values.shape not in (shape or (1,), ()):
            raise InputError(
                f"{self.role} has shape {values.shape}, but the grid has shape {shape} where it "
                "was called. Return one value for each point."
            )
        return np.broadcast_to(values, shape or (1,)).reshape(shape)


def _matched(
    function: Callable[..., ArrayLike], axes: list[str], role: str
) -> tuple[list[str], list[str]]:
    """Return the variables to pass by position, and those to pass by keyword.

    Other parameters keep their defaults, or else share out the axes that are left, in order.
    """
    try:
        inner = function.pyfunc if isinstance(function, np.vectorize) else function
        parameters = list(inspect.signature(inner).parameters.values())
    except (TypeError, ValueError):
        return axes, []
    named = [each.name for each in parameters if _is_variable(each, axes)]
    left = [name for name in axes if name not in named]
    others = [
        each.name
        for each in parameters
        if each.kind < each.VAR_POSITIONAL and each.default is each.empty and each.name not in named
    ]
    has_rest = any(each.kind == each.VAR_POSITIONAL for each in parameters)
    is_shared_out = len(others) in (0, len(left)) or (has_rest and len(others) < len(left))
    if "t" in named and not is_shared_out:
        raise InputError(
            f"{role} takes {', '.join(others)} beside t, and it is unclear what to pass there. "
            f"Name each parameter after an axis ({', '.join(axes)}), or give it a default."
        )
    if not (named and is_shared_out):
        return axes, []
    positional, keywords, by_position = list[str](), list[str](), True
    for each in parameters:
        if each.name in named:
            by_position &= each.kind != each.KEYWORD_ONLY
            (positional if by_position else keywords).append(each.name)
        elif each.name in others:
            positional.append(left.pop(0))
        elif each.kind == each.VAR_POSITIONAL and by_position:
            positional += left
        else:
            by_position = False
    return positional, keywords


def _is_variable(parameter: Parameter, axes: list[str]) -> bool:
    """Whether a parameter is matched by name. `t=t0` and `partial(f, y=0)` bind a value instead."""
    if parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD):
        return False
    if parameter.default is Parameter.empty:
        return parameter.name in (*axes, "t")
    return parameter.name in axes and parameter.kind != Parameter.KEYWORD_ONLY


def as_numbers(data: object, role: str) -> np.ndarray:
    """Copy data into an array of real or complex doubles."""
    require_unmasked(data, role)
    try:
        given = np.asarray(data)
        return given.astype(float if given.dtype.kind in "biuf" else complex, order="C")
    except (TypeError, ValueError):
        raise InputError(
            f"{role} must be text, a function of the coordinates or an array of numbers; got "
            f"{data!r:.80}."
        ) from None
