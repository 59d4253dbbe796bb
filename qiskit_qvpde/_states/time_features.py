"""Finds the brief pulses of a problem's known functions, which a long step could pass over."""

from __future__ import annotations

import numpy as np

from .._compiler.nodes import Data
from .._compiler.plan import Plan
from .._problem.formulas import evaluate
from .._problem.grid import points_at
from .._problem.problem import PDEProblem

# Each function is read at this many intervals of time, and at this many scattered points.
_INTERVALS, _POINTS = 2**12, 32
# A stretch of time is smooth if a line through this many of its intervals misses no more than this
# fraction of the function's range.
_PIECES, _MISSED = 2, 0.1


def feature_times(problem: PDEProblem, plan: Plan) -> list[float]:
    """Return times between which every source, coefficient and boundary value varies gently."""
    nodes = (node for tree in plan.trees for node in tree.walk())
    formulas = {node.formula for node in nodes if isinstance(node, Data) and node.has_time}
    times, rng = np.linspace(*problem.t_span, _INTERVALS + 1), np.random.default_rng(0)
    shares = (np.arange(_POINTS) + 0.5) / _POINTS
    points = {
        x: points_at(axis, np.floor(rng.permutation(shares) * axis.size))
        for x, axis in problem.grid.axes.items()
    }
    cuts = set[int]()
    for formula in formulas:
        numbers = {symbol.name: 1.0 for symbol in formula.free_symbols}
        with np.errstate(all="ignore"):
            values = evaluate(formula, numbers | points | {"t": times[:, None]})
        if np.ndim(values) == 2 and np.isfinite(values).all():
            values = np.asarray(values)
            allowed = _MISSED * np.abs(values - values[0]).max() + 1e-12 * np.abs(values).max()
            cuts |= _cuts(values, 0, _INTERVALS, allowed)
    return times[sorted(cuts)].tolist()


def _cuts(values: np.ndarray, first: int, last: int, allowed: float) -> set[int]:
    """Halve a stretch of rows until straight lines follow each part."""
    if last - first <= _PIECES:
        return set()
    width = (last - first) // _PIECES
    knots, shares = values[first : last + 1 : width], np.arange(width)[:, None] / width
    lines = knots[:-1, None] + shares * np.diff(knots, axis=0)[:, None]
    if np.abs(lines.reshape(last - first, -1) - values[first:last]).max() <= allowed:
        return set()
    middle = (first + last) // 2
    return {middle} | _cuts(values, first, middle, allowed) | _cuts(values, middle, last, allowed)
