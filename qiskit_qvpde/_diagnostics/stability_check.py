"""Warns, before they are taken, of steps too long for the scheme."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._compiler.identity import previous
from .._compiler.schedule import Schedule
from .._engines.choice import Engines
from .._engines.weighting import wall_fit
from .._errors import StabilityWarning, warn
from .._results.storage import Record
from .check import Check, StepReport
from .estimate.screen import Tally
from .stability import STRETCHES, in_steps, linearized, shorter_steps

# No explicit scheme bears a step this many times the shortest waves' own time.
_SURELY_UNSTABLE = 5


class StabilityCheck(Check):
    """Linearizes the equations ahead of the steps, and tells the tally how errors will grow.

    Equal steps are all judged at the initial data, and so are any whose operator cannot change.
    Steps that a rehearsal has chosen are known to serve, and draw no warning.

    Attributes:
        is_unstable: Whether it has warned.
    """

    def __init__(self, engines: Engines, tally: Tally) -> None:
        self._engines, self._tally, self.is_unstable = engines, tally, False
        workspace = engines.workspace
        plan, self._slowest = workspace.plan, 0.0
        may_change = plan.has_time or any(tree.has_diagonal for tree in plan.trees)
        self._stretches = workspace.schedule.stretches(STRETCHES if may_change else 1)
        self._may_warn = workspace.settings.tolerance is None

    def start(self, report: StepReport) -> None:
        """Judge the first steps' lengths on the modes that the ansätze hold."""
        self._judge(self._stretches[0])
        self._expect_step(0)

    def observe(self, report: StepReport) -> None:
        """Judge the next stretch of unequal steps, if one starts here."""
        if report.index and report.index in self._stretches and not self.is_unstable:
            self._judge(self._stretches[report.index])
        self._expect_step(report.index)

    def memory(self) -> dict[str, Any]:
        """Return its verdict."""
        return {"is_unstable": self.is_unstable, "slowest_decay": self._slowest}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up its verdict."""
        self.is_unstable = memory.get("is_unstable", False)
        self._slowest = memory.get("slowest_decay", 0.0)

    def _expect_step(self, level: int) -> None:
        lengths = self._engines.workspace.schedule.lengths
        if self._slowest and level < len(lengths):
            self._tally.survival = 1 / (1 + abs(lengths.item(level)) * self._slowest)

    def _judge(self, steps: Schedule) -> None:
        workspace = self._engines.workspace
        problem, scheme = workspace.problem, workspace.settings.scheme
        states = {field: workspace.states[previous(field)] for field in workspace.plan.fields}
        if any(state.overview != state.resolution for state in states.values()):
            # A matrix product holds waves of two cells, which no coarser grid shows.
            return self._check_shortest_waves(steps)
        bases = {field: state.model.basis for field, state in states.items()}
        parts = [(steps.times[0], steps)]
        if workspace.plan.has_time and scheme.is_explicit:
            # Coefficients that move are judged at both ends, each with the steps that it meets.
            parts = [(steps.times[0], steps.like(0)), (steps.times[-1], steps.like(-1))]
        ends = [
            (each, part)
            for time, part in parts
            if (each := linearized(problem, scheme, states, bases, float(time)))
        ]
        if not ends:
            return
        worst, part = max(ends, key=lambda end: end[0].e_foldings(end[1]))
        self.is_unstable = self._may_warn and worst.check(part)
        self._tally.gain = min(self._tally.gain * worst.gain(part), math.exp(300))
        # Modes that miss a wall leave an error in the slow modes too.
        if all(
            wall_fit(s.model, workspace.spec(previous(f))) == "matched" for f, s in states.items()
        ):
            self._slowest = min(min(each.decay.values()) for each, _ in ends)
            self._tally.survival = 1.0

    def _check_shortest_waves(self, steps: Schedule) -> None:
        workspace = self._engines.workspace
        is_judged = self._may_warn and workspace.settings.scheme.is_explicit
        rate = self._engines.stiffness() if is_judged else 0.0
        if (gain := rate * np.abs(steps.lengths).max()) > _SURELY_UNSTABLE:
            self.is_unstable, span = True, float(np.ptp(workspace.problem.t_span))
            count = math.ceil(span * rate)
            remedy = shorter_steps(steps, span, count)
            if steps.is_uniform and steps.is_whole:
                remedy = f"about num_timesteps={count:_}"
            warn(
                f"With {in_steps(steps)} the scheme is unstable on a grid this fine: a step "
                f"multiplies the shortest waves by about {gain:.2g}. Use "
                f"scheme='crank_nicolson' or 'backward_euler', or {remedy}.",
                StabilityWarning,
            )
