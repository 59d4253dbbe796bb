"""Ready-made problems, each with settings that solve it.

Example:
    >>> from qiskit_qvpde import gallery
    >>> case = gallery.load("kpz")
    >>> result = case.stepper().evolve(case.problem)
    >>> result.error(case.reference()) < case.paper_error
    True
"""

from __future__ import annotations

import difflib

from .._errors import InputError
from ._case import Case, SteadyCase
from ._catalog import RECIPES as _RECIPES

__all__ = ["Case", "SteadyCase", "load", "names"]


def names() -> tuple[str, ...]:
    """Return the names of the cases, the paper's four first."""
    return tuple(_RECIPES)


def load(name: str) -> Case:
    """Build a case afresh. One with no time is a `SteadyCase`.

    Raises:
        InputError: If `name` is not among `names()`.
    """
    if not isinstance(name, str) or name not in _RECIPES:
        close = difflib.get_close_matches(str(name).lower(), _RECIPES, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise InputError(
            f"The gallery has no case {name!r:.80}. {hint}Its cases are: {', '.join(_RECIPES)}."
        )
    return _RECIPES[name].build()
