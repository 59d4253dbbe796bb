"""Finds an open end through which the flow enters, before a run."""

from __future__ import annotations

import numpy as np

from .._compiler.discretization import discretize
from .._errors import ResolutionWarning, warn
from .._problem.boundaries import Outflow
from .._problem.grid import capped, layout_of
from .._problem.problem import PDEProblem, coarsened, statement_of
from .._problem.walls import SIDES
from .causes import DetectedOscillation
from .overdetermined import conditions_of

# The fraction of a field's range that may be made up before it is worth a warning.
_MADE_UP = 0.25
_QUBITS, _FEWEST_POINTS = 12, 8


def check_open_ends(problem: PDEProblem) -> None:
    """Warn where `Outflow` lets in a straight line that the data does not bear out.

    Data that is straight at the wall, as an option's price is far from the strike, goes on so.
    """
    evolving = statement_of(problem).evolving
    ends = [
        (field, axis, x, side)
        for field in evolving
        for axis, x in enumerate(problem.grid.axes)
        for side, wall in enumerate(conditions_of(problem, field, axis))
        # A condition on an intermediate, such as a named flux, may close the end.
        if isinstance(wall, Outflow)
        and all(_is_open(problem, f, axis, side) for f in problem.fields if f not in evolving)
    ]
    # A Lax–Friedrichs flux lets in the end cell's own value, which makes nothing up.
    if not ends or discretize(problem).characteristics:
        return
    qubits = [axis.num_qubits for axis in capped(problem.grid, _QUBITS).axes.values()]
    coarse = coarsened(problem, qubits)
    state = {f: layout_of(coarse.grid).mirrored(u) for f, u in coarse.initial.items()}
    for field, axis, x, side in ends:
        values = state[field]
        if (size := values.shape[axis]) < _FEWEST_POINTS:
            continue
        slopes, bends = (np.abs(np.diff(values, k, axis=axis)).take([-side], axis) for k in (1, 2))
        limit = _MADE_UP * np.abs(values - values.flat[0]).max() + 1e-6 * np.abs(values).max()
        if _made_up(slopes, bends, size) <= limit:
            continue
        seen = DetectedOscillation(problem, state, problem.t_span[0], field, axis, bends, 0.0)
        cells = -seen.outward_speed(side)[0] * abs(np.ptp(problem.t_span))
        if _made_up(slopes, bends, min(max(cells, 0), size)) > limit:
            return warn(
                f"The flow enters through the {SIDES[side]} end of {x}, where Outflow() gives "
                f"{field} no value. What comes in is its data continued as a straight line, though "
                "that data curves there. Give the value that enters, as in Dirichlet(0).",
                ResolutionWarning,
            )


def _is_open(problem: PDEProblem, field: str, axis: int, side: int) -> bool:
    walls = conditions_of(problem, field, axis)
    return not walls or isinstance(walls[side], Outflow)


def _made_up(slopes: np.ndarray, bends: np.ndarray, cells: float) -> float:
    """Return how far a line strays over some cells, both from the wall's value and from a curve."""
    return float(np.minimum(slopes * cells, bends * cells**2 / 2).max())
