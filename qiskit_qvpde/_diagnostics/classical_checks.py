"""Judges a classical run once it has ended or stopped."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._compiler.schedule import Schedule
from .._compiler.schemes import Tableau
from .._engines.engine import Report
from .._engines.workspace import Workspace
from .._errors import FitWarning, warn
from .._problem.problem import PDEProblem, statement_of
from .._results.log import RunLog
from .check import Check
from .lagging import lags
from .layers import Layers
from .oscillations import Oscillations
from .stability import CHECKED_IMPLICIT_POINTS, STRETCHES, Linearization


def judge(
    problem: PDEProblem,
    tableau: Tableau,
    steps: Schedule,
    levels: Sequence[Mapping[str, np.ndarray]],
    is_rehearsed: bool = False,
) -> None:
    """Warn of steps that were unstable, unless a rehearsal chose them, or else of oscillation."""
    states = [{name: level[name] for name in statement_of(problem).evolving} for level in levels]

    def linearized(end: int) -> Linearization:
        return Linearization(problem, tableau, states[end], {}, float(steps.times[end]))

    is_small = math.prod(problem.grid.shape) <= CHECKED_IMPLICIT_POINTS
    may_be_unstable = not is_rehearsed and (tableau.is_explicit or (is_small and lags(problem)))
    is_over = len(states) > len(steps)
    if not steps.is_uniform:
        stretches = steps.stretches(STRETCHES).items() if may_be_unstable else ()
        for first, part in (each for each in stretches if each[0] < len(states)):
            # A stretch is judged where it starts, and excused if it has settled where it ends.
            last = first + len(part)
            is_suspect = last >= len(states) or linearized(last).is_unstable(part)
            if is_suspect and linearized(first).check(part):
                return
    elif not is_over:
        if states and linearized(0).check(steps):
            return
    # A run that starts unstable may settle in time, so it is judged where it ended.
    elif may_be_unstable and (end := linearized(-1)).is_unstable(steps):
        # What an instability has grown overstates the stiffness, so the start advises if it can.
        if not linearized(0).check(steps):
            end.check(steps)
        return
    oscillations, layers = Oscillations(problem, tableau, steps), Layers(problem)
    with np.errstate(over="ignore", invalid="ignore"):
        for state, level in zip(states, levels, strict=True):
            oscillations.check(state)
            layers.check(level.__getitem__)
    # An instability that has saturated leaves a zigzag, at which the step looks stable.
    if may_be_unstable and is_over and steps.is_uniform and oscillations.has_excused:
        linearized(0).check(steps)


class MeanCheck(Check):
    """Warns, once a classical run has ended, of each constraint whose source has a mean."""

    def __init__(self) -> None:
        self._unsolvable = set[str]()

    def see(self, report: Report) -> None:
        """Note such a constraint."""
        if report.drops_mean:
            self._unsolvable.add(report.fit.unknowns[0].family)

    def finish(self) -> None:
        """Warn of them."""
        for name in sorted(self._unsolvable):
            warn(
                f"The constraint on {name} has no solution, since its source has a nonzero mean. "
                "That mean was dropped; subtract it in the equation.",
                FitWarning,
            )


class SchemeCheck(Check):
    """Judges a classical run by its stored levels, since no step of it has cost any shots."""

    def __init__(self, workspace: Workspace, log: RunLog) -> None:
        self._workspace, self._log = workspace, log

    def finish(self) -> None:
        """Warn of an unstable scheme or an oscillation."""
        run, levels = self._workspace, self._log.levels()
        is_rehearsed = run.settings.tolerance is not None
        judge(run.problem, run.settings.scheme, run.schedule, levels, is_rehearsed)

    explain = finish
