"""Finds a wave that reaches an `Outflow` end for which no radiation condition is known."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import sympy

from .._compiler.conditions import Conditions
from .._compiler.radiation import OpenEnd, open_ends, radiation_terms
from .._errors import ResolutionWarning, warn
from .._problem.problem import PDEProblem, statement_of
from .._problem.walls import SIDES

# A wave has arrived once the outermost part of the axis bends by this fraction of the field's most.
_OUTERMOST, _ARRIVED = 1 / 32, 0.05
_ROUNDING = 1e-9
# A layer of this strength, in units of speed over width, damps a wave by exp(−40/3) on one pass.
_ABSORPTION = 40


class Reflections:
    """Watches the open ends that reflect. Until a wave arrives there, they do no harm.

    Attributes:
        ends: Those that are still watched.
    """

    def __init__(self, problem: PDEProblem) -> None:
        statement, self._axes = statement_of(problem), problem.grid.axes
        conditions = Conditions(statement)
        radiating = radiation_terms(problem, conditions)
        self.ends = [
            end
            for end in (() if statement.is_steady else open_ends(problem, conditions))
            if end.field in statement.evolving
            and (end.field, end.axis, end.side) not in radiating
            and _carries_waves(end, statement.evolving)
        ]
        self._most: dict[tuple[str, str], float] = {}

    def check(self, sample: Callable[[str], np.ndarray]) -> None:
        """Judge one level, given a way to read a field by name."""
        for end in self.ends:
            field, x = (*end.partners, end.field)[0], end.axis
            values = sample(field).swapaxes(0, list(self._axes).index(x))
            bends = np.abs(np.diff(values, 2, axis=0))[:: 1 - 2 * end.side]
            most = self._most[field, x] = bends.max(initial=self._most.get((field, x), 0.0))
            outer = bends[: max(round(_OUTERMOST * len(values)), 1)].max(initial=0.0)
            if outer > _ARRIVED * most + _ROUNDING * np.abs(values).max():
                self.ends = []
                return warn(self._message(end), ResolutionWarning)

    def _message(self, end: OpenEnd) -> str:
        line, u, x = self._axes[end.axis], end.field, end.axis
        width = (line.stop - line.start) / 4
        inner = (line.start + width, line.stop - width)[end.side]
        depth = (f"({inner:g} - {x})", f"({x} - {inner:g})")[end.side].replace("- -", "+ ")
        return (
            f"A wave has reached the {SIDES[end.side]} end of {x}, where Outflow() reflects it. "
            "Outflow() lets out a wave only if the equation gives it one known speed, as "
            f"u_tt = c**2*u_xx does. Absorb it before the wall: add '- g*max(0, {depth}/{width:g})"
            f"**2*{u}' to {u}_t, and likewise to each field that carries the wave, with g about "
            f"{_ABSORPTION / width:.3g} times the wave's speed. Or widen the axis."
        )


def _carries_waves(end: OpenEnd, evolving: tuple[str, ...]) -> bool:
    """Whether the second derivatives in an equation make its field oscillate, and not diffuse."""
    own = end.coefficient(end.field, 2)
    if own == 0:
        return bool(end.partners) and set(end.partners) <= set(evolving)
    number = own.xreplace(dict.fromkeys(own.free_symbols, sympy.S.Half))
    return bool(number.is_finite and abs(sympy.im(number)) > abs(sympy.re(number)))
