"""An optimizer's settings as plain data, by which a checkpoint recognizes it."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import math
import types
from typing import Any

import numpy as np

from .external import is_qiskit_optimizer

_MAX_DEPTH = 8
_SCALARS = (type(None), bool, int, float, str, np.generic)
_LONG = 32


def plain(value: object, depth: int = 0) -> Any:
    """Return JSON data that holds no memory address and no hash order."""
    if isinstance(value, np.ndarray) and value.size > _LONG and value.dtype != object:
        return hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return repr(value)
    if isinstance(value, _SCALARS):
        return value
    if depth > _MAX_DEPTH:
        return _name(type(value))
    inner = functools.partial(plain, depth=depth + 1)
    if isinstance(value, dict):
        # A callback watches a fit without steering it.
        kept = sorted(value.keys() - {"callback"}, key=str)
        return {str(key): inner(value[key]) for key in kept}
    if isinstance(value, list | tuple):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(inner, value), key=repr)
    return inner(_parts(value))


def _parts(value: Any) -> Any:
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"method": value.__name__, "of": value.__self__}
    if isinstance(value, types.CodeType):
        return [value.co_names, value.co_consts]
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if hasattr(value, "__qualname__"):
        return _name(value)
    if is_qiskit_optimizer(value):
        settings = _qiskit_settings(value)
    elif dataclasses.is_dataclass(value):
        settings = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    else:
        settings = _fixed(getattr(value, "__dict__", {}))
    return {"class": type(value).__qualname__, "settings": settings}


def _qiskit_settings(optimizer: Any) -> dict[str, Any]:
    try:
        settings = dict(optimizer.settings)
    except NotImplementedError:
        return _fixed(vars(optimizer)) | optimizer._options
    if is_qiskit_optimizer(optimizer, "SPSA"):
        # Its `settings` leaves this one out.
        settings["last_avg"] = optimizer.last_avg
    return settings


def _function_parts(function: types.FunctionType) -> Any:
    """A user's wrapper keeps its settings in its literals, defaults and enclosed variables."""
    if function.__module__ and function.__module__.startswith(("scipy.", "numpy.")):
        return f"{function.__module__.partition('.')[0]}.{function.__qualname__}"
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {
        "function": function.__qualname__,
        "code": function.__code__,
        "defaults": [function.__defaults__, function.__kwdefaults__],
        "enclosed": _fixed({name: cell.cell_contents for name, cell in cells}),
    }


def _fixed(variables: dict[str, Any]) -> dict[str, Any]:
    """Keep what looks like a setting, and leave lists and the like, which tend to be logs."""
    return {
        name: value
        for name, value in variables.items()
        if isinstance(value, (*_SCALARS, tuple))
        or (isinstance(value, dict) and all(isinstance(v, _SCALARS) for v in value.values()))
        or callable(value)
        or is_qiskit_optimizer(value)
    }


def _name(value: Any) -> str:
    return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
