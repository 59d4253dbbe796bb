"""Judges a classical run once it has ended or stopped."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._compiler.schemes import Tableau
from .._problem.problem import PDEProblem, statement_of
from .lagging import lags
from .layers import Layers
from .oscillations import Oscillations
from .stability import CHECKED_IMPLICIT_POINTS, Linearization


def judge(
    problem: PDEProblem, tableau: Tableau, steps: int, levels: Sequence[Mapping[str, np.ndarray]]
) -> None:
    """Warn if the scheme was unstable, or else if the fields oscillate."""
    states = [{name: level[name] for name in statement_of(problem).evolving} for level in levels]

    def linearized(end: int) -> Linearization:
        return Linearization(problem, tableau, states[end], {}, problem.t_span[end])

    is_small = math.prod(problem.grid.shape) <= CHECKED_IMPLICIT_POINTS
    may_be_unstable = tableau.is_explicit or (is_small and lags(problem))
    if len(states) <= steps:
        if states and linearized(0).check(steps):
            return
    # A run that starts unstable may settle in time, so it is judged where it ended.
    elif may_be_unstable and (last := linearized(-1)).is_unstable(steps):
        # What an instability has grown overstates the stiffness, so the start advises if it can.
        if not linearized(0).check(steps):
            last.check(steps)
        return
    oscillations, layers = Oscillations(problem, tableau, steps), Layers(problem)
    with np.errstate(over="ignore", invalid="ignore"):
        for state, level in zip(states, levels, strict=True):
            oscillations.check(state)
            layers.check(level.__getitem__)
    # An instability that has saturated leaves a zigzag, at which the step looks stable.
    if may_be_unstable and len(states) > steps and oscillations.has_excused:
        linearized(0).check(steps)
