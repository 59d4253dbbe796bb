"""Warns, before the first step, of a step too long for the scheme."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from .._compiler.identity import previous
from .._engines.choice import Engines
from .._engines.weighting import wall_fit
from .._errors import StabilityWarning, warn
from .._results.storage import Record
from .check import Check, StepReport
from .estimate.screen import Tally
from .stability import in_steps, linearized

# No explicit scheme bears a step this many times the shortest waves' own time.
_SURELY_UNSTABLE = 5


class StabilityCheck(Check):
    """Linearizes the equations at the initial data, and tells the tally how errors will grow.

    Attributes:
        is_unstable: Whether it has warned.
    """

    def __init__(self, engines: Engines, tally: Tally) -> None:
        self._engines, self._tally, self.is_unstable = engines, tally, False

    def start(self, report: StepReport) -> None:
        """Judge the step's length on the modes that the ansätze hold."""
        workspace = self._engines.workspace
        problem, scheme = workspace.problem, workspace.settings.scheme
        states = {field: workspace.states[previous(field)] for field in workspace.plan.fields}
        if any(state.overview != state.resolution for state in states.values()):
            # A matrix product holds waves of two cells, which no coarser grid shows.
            return self._check_shortest_waves()
        bases = {field: state.model.basis for field, state in states.items()}
        # Coefficients that move are judged at both ends of the run.
        times = problem.t_span[: 1 + (workspace.plan.has_time and scheme.is_explicit)]
        ends = [each for t in times if (each := linearized(problem, scheme, states, bases, t))]
        if not ends:
            return
        steps = workspace.settings.num_timesteps
        worst = max(ends, key=lambda each: each.radius(steps))
        self.is_unstable, self._tally.gain = worst.check(steps), worst.gain(steps)
        # Modes that miss a wall leave an error in the slow modes too.
        if all(
            wall_fit(s.model, workspace.spec(previous(f))) == "matched" for f, s in states.items()
        ):
            slowest = min(min(each.decay.values()) for each in ends)
            self._tally.survival = 1 / (1 + abs(workspace.samples.tau) * slowest)

    def memory(self) -> dict[str, Any]:
        """Return its verdict."""
        return {"is_unstable": self.is_unstable}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up its verdict."""
        self.is_unstable = memory.get("is_unstable", False)

    def _check_shortest_waves(self) -> None:
        workspace = self._engines.workspace
        steps = workspace.settings.num_timesteps
        rate = self._engines.stiffness() if workspace.settings.scheme.is_explicit else 0.0
        if (gain := rate * abs(workspace.samples.tau)) > _SURELY_UNSTABLE:
            self.is_unstable = True
            warn(
                f"With {in_steps(steps)} the scheme is unstable on a grid this fine: a step "
                f"multiplies the shortest waves by about {gain:.2g}. Use "
                "scheme='crank_nicolson' or 'backward_euler', or about "
                f"num_timesteps={math.ceil(steps * gain):_}.",
                StabilityWarning,
            )
