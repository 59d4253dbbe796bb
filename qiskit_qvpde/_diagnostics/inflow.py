"""Finds an open end through which the flow enters, before a run."""

from __future__ import annotations

import numpy as np

from .._errors import ResolutionWarning, warn
from .._problem.boundaries import Outflow
from .._problem.grid import capped, layout_of
from .._problem.problem import PDEProblem, coarsened, statement_of
from .._problem.walls import SIDES
from .causes import Sighting
from .walls import conditions_of

# The share of a field's range that may be made up before it is worth a warning.
_MADE_UP = 0.25
_QUBITS, _FEWEST_POINTS = 12, 8


def check_open_ends(problem: PDEProblem) -> None:
    """Warn where `Outflow` lets in a straight line that the data does not bear out.

    Data that is straight at the wall, as an option's price is far from the strike, goes on so.
    """
    ends = [
        (field, axis, x, side)
        for field in statement_of(problem).evolving
        for axis, x in enumerate(problem.grid.axes)
        for side, wall in enumerate(conditions_of(problem, field, axis))
        if isinstance(wall, Outflow)
    ]
    if not ends:
        return
    qubits = [axis.num_qubits for axis in capped(problem.grid, _QUBITS).axes.values()]
    coarse = coarsened(problem, qubits)
    state = {f: layout_of(coarse.grid).mirrored(u) for f, u in coarse.initial.items()}
    for field, axis, x, side in ends:
        values = state[field]
        if (size := values.shape[axis]) < _FEWEST_POINTS:
            continue
        bends = np.abs(np.diff(values, 2, axis=axis)).take([-side], axis)
        limit = _MADE_UP * np.abs(values - values.flat[0]).max() + 1e-6 * np.abs(values).max()
        if bends.max() * size**2 / 2 <= limit:
            continue
        seen = Sighting(problem, state, problem.t_span[0], field, axis, bends, 0.0)
        cells = -seen.outward_speed(side)[0] * abs(np.ptp(problem.t_span))
        if bends.max() * np.clip(cells, 0, size) ** 2 / 2 > limit:
            return warn(
                f"The flow enters through the {SIDES[side]} end of {x}, where Outflow() gives "
                f"{field} no value. What comes in is its data continued as a straight line, though "
                "that data curves there. Give the value that enters, as in Dirichlet(0).",
                ResolutionWarning,
            )
