"""The package's exceptions and warnings."""

from __future__ import annotations

import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np


class QVPDEError(Exception):
    """Base of every error that the package raises."""


class InputError(QVPDEError, ValueError):
    """A mistake in what the user passed. The message names the cause and the remedy."""


class EvolutionError(QVPDEError, RuntimeError):
    """A run that cannot go on.

    Attributes:
        result: The steps completed so far, or `None` outside a run.
    """

    result: Any = None


class BlowUpError(EvolutionError):
    """The solution has grown without bound or is no longer finite."""


class BackendError(EvolutionError):
    """A backend refused, failed, cancelled or did not finish a job, or is too noisy to trust."""


class BudgetError(EvolutionError):
    """The next batch of circuits would exceed the shot budget."""


class CountsNeeded(EvolutionError):
    """A run with `backend="offline"` has reached a batch of circuits whose counts it lacks.

    Run the circuits anywhere, save their counts, and make the same call again.

    Attributes:
        circuits: The circuits, with their angles bound and their measurements added.
        shots: The shots that each circuit is to take.
        path: The file in which to put a JSON list of counts, with one dict for each circuit.
    """

    circuits: list[Any]
    shots: list[int]
    path: Path


class QVPDEWarning(UserWarning):
    """Base of every warning that the package issues."""


class FitWarning(QVPDEWarning):
    """A fit stalled, or an ansatz is too small for what it must hold."""


class StabilityWarning(QVPDEWarning):
    """The time step amplifies modes that the equation itself does not."""


class NoiseWarning(QVPDEWarning):
    """Sampling noise threatens the result."""


class ResolutionWarning(QVPDEWarning):
    """The grid or the time step cannot hold the solution."""


_IS_SILENT = ContextVar("is_silent", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the package's warnings in this thread alone, which `catch_warnings` cannot do."""
    token = _IS_SILENT.set(True)
    try:
        yield
    finally:
        _IS_SILENT.reset(token)


def warn(message: str, category: type[QVPDEWarning]) -> None:
    """Issue a warning that points at the user's own line, however deep the caller is."""
    if _IS_SILENT.get():
        return
    package, level = os.path.dirname(__file__) + os.sep, 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return `value` as an `int`, or say why it is not a whole number of at least `minimum`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if isinstance(value, int) and abs(value) > sys.float_info.max:
            raise InputError(f"{name} has {value.bit_length():,} bits. Pass a smaller number.")
        number = float(value)
        if number.is_integer() and number >= minimum:
            return int(number)
    raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")


def require_unmasked(data: object, role: str) -> None:
    """Refuse masked entries, whose hidden values a plain array would expose."""
    if isinstance(data, list | tuple):
        for row in data:
            require_unmasked(row, role)
    elif isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        raise InputError(
            f"{role} is a masked array with {np.ma.count_masked(data)} masked entries, but every "
            "point needs a value. Say what they stand for, as in array.filled(0)."
        )


def require_kind(name: str, value: object, kind: type, example: str) -> None:
    """Refuse an optional argument of the wrong class."""
    if value is not None and not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, such as {example}; got {value!r:.80}.")
