"""A field's error as a fraction of how far its reference has moved."""

from __future__ import annotations

import numpy as np

from .._errors import InputError
from .._problem.problem import statement_of
from .history import History, Reference

# A change below this fraction of the field is rounding.
_ROUNDING = 1e-13


def error_of_change(history: History, reference: Reference, name: str, level: int) -> float:
    """Return ‖values − reference‖/‖reference − its initial data‖ at one level."""
    (values,), truth = history.values(name, [level]), history.reference(reference, name, level)
    change = np.linalg.norm(truth - _initial(history, reference, name))
    if change <= _ROUNDING * np.linalg.norm(truth):
        raise InputError(
            f"At t = {history.times[level]:g} the reference for {name} still equals its initial "
            "data, so there is no change to divide by. Use relative_to='norm'."
        )
    return float(np.linalg.norm(values - truth) / change)


def _initial(history: History, reference: Reference, name: str) -> np.ndarray:
    """Return a reference's first level, or else the nearest thing that the problem knows."""
    problem, start = history.problem, history.problem.t_span[0]
    if isinstance(reference, History) and reference.times[0] == start:
        own = reference.name(name if name in reference.problem.fields else None)
        return reference.values(own, [0])[0]
    if name in problem.initial:
        return np.asarray(problem.initial[name])
    if isinstance(reference, str):
        return statement_of(problem).evaluated(reference, start, "the reference", None)
    if history.times[0] != start:
        raise InputError(
            f"{name} has no initial data, and neither this result nor the reference holds "
            f"t = {start:g}. Pass a whole result as the reference, or use relative_to='norm'."
        )
    return history.values(name, [0])[0]
