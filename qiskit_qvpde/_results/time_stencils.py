"""The levels and weights that give a field, or its derivative by time, between a result's steps."""

from __future__ import annotations

import math

import numpy as np

from .._problem.lagrange import stencil_width
from .history import History

# A polynomial in time passes through this many levels.
_TIME_NODES = 4
# A level is passed over if it is closer to one already taken than this fraction of the step being
# read, since a polynomial through both would magnify their errors.
_CROWDED = 0.1


def time_stencils(history: History, when: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each time's levels and weights, both shaped (times, width).

    No polynomial reaches across an event, at which a field jumps. A level at an event holds the
    field after it, so the step that leads there is extrapolated from the levels before.
    """
    width = stencil_width("t", order, _TIME_NODES, len(history.times), "Take more steps.")
    sign = math.copysign(1, history.problem.t_span[1] - history.problem.t_span[0])
    times, when = sign * history.times, sign * when
    is_event = np.isin(history.times, list(history.problem.events))
    cuts = np.unique(np.r_[0, np.flatnonzero(is_event), len(times)])
    gaps = np.diff(times, append=np.inf)
    slack = 1e-12 * np.minimum(gaps, np.roll(gaps, 1)).clip(max=np.ptp(times))
    steps = (np.searchsorted(times - slack - 2 * np.spacing(abs(times)), when, "right") - 1).clip(0)
    when = np.where(when - times[steps] <= slack[steps], times[steps], when)
    levels, weights = np.zeros((len(when), width), int), np.zeros((len(when), width))
    by_step = np.argsort(steps, kind="stable")
    for rows in np.split(by_step, np.flatnonzero(np.diff(steps[by_step])) + 1) if len(when) else ():
        step = int(steps[rows[0]])
        piece = np.searchsorted(cuts, step, "right")
        nodes = _nodes(times, step, range(cuts[piece - 1], cuts[piece]), width)
        stencil_width("t", order, 1, len(nodes), "Take more steps between the events.")
        levels[rows, : len(nodes)] = nodes
        weights[rows, : len(nodes)] = sign**order * _lagrange(times[nodes], when[rows], order)
    return levels, weights


def _nodes(times: np.ndarray, step: int, allowed: range, width: int) -> list[int]:
    """Take levels by turns from either side of a step, passing over those that crowd together."""
    ahead = min(step + 1, len(times) - 1)
    least = _CROWDED * (times[ahead] - times[max(ahead - 1, 0)])
    sides = [list[int](), list[int]()]
    for side, levels in zip(
        sides, (range(step + 1, allowed.stop), range(step - 1, allowed.start - 1, -1)), strict=True
    ):
        for level in levels:
            if len(side) == width - 1:
                break
            if abs(times[level] - times[side[-1] if side else step]) >= least:
                side.append(level)
    ranked = sorted(
        (rank, k, level) for k, side in enumerate(sides) for rank, level in enumerate(side)
    )
    return sorted([step, *(level for _, _, level in ranked[: width - 1])])


def _lagrange(nodes: np.ndarray, points: np.ndarray, order: int) -> np.ndarray:
    """Return the derivative of each node's Lagrange polynomial, shaped (points, nodes)."""
    # Each polynomial's Taylor coefficients about each point, built one factor at a time.
    taylor = np.zeros((len(nodes), order + 1, len(points)))
    taylor[:, 0] = 1
    for own, polynomial in zip(nodes, taylor, strict=True):
        for root in nodes[nodes != own]:
            lower = polynomial[:-1].copy()
            polynomial *= points - root
            polynomial[1:] += lower
            polynomial /= own - root
    return math.factorial(order) * taylor[:, order].T
