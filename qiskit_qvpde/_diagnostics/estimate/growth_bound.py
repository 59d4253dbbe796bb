"""How far beyond the ansätze's modes errors are propagated, and how fast they may grow."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

from ..._compiler.identity import previous
from ..._engines.workspace import Workspace
from ..._numerics.meshes.lattices import GridFunction
from ..._numerics.series.modes import Modes
from ..._states.selection import bases_of
from ..stability import Linearization, linearized
from .band import Counts, widths


class ErrorGrowthBound:
    """The equations, linearized on more modes than the ansätze hold.

    An explicit scheme may be stable for a short series and unstable beyond it. The band then ends
    where the scheme does, since that growth is not the equation's.
    """

    def __init__(self, run: Workspace, states: Mapping[str, GridFunction]) -> None:
        self._run, self._options, self._states = run, run.settings, states
        self._steps, self._widths = run.schedule, list(widths(run))

    @property
    def counts(self) -> Counts:
        """The band's modes along each axis."""
        widest, *narrower = self._widths
        return self._band[0] if narrower else widest

    @property
    def decay_rates(self) -> dict[str, float]:
        """How fast each field's error beyond the band dies away."""
        if self.counts == self._run.samples.shape or (start := self._band[1]) is None:
            return {}
        return start.decay

    def growth(self, last: Mapping[str, GridFunction]) -> float:
        """Return how much the whole run may amplify an error, judged at its start.

        Where coefficients move, it is judged at the `last` states too.
        """
        run, (start, stop) = self._run, self._run.problem.t_span
        is_rough = len(run.samples.shape) > 1 and not self._options.scheme.is_explicit
        counts = self._widths[0] if is_rough else self.counts
        ends = [self._linearized(counts, self._states, start, True) if is_rough else self._band[1]]
        if run.plan.has_time:
            ends.append(self._linearized(counts, last, stop, is_rough))
        return max(math.inf if each is None else each.gain(self._steps) for each in ends)

    @cached_property
    def _band(self) -> tuple[Counts, Linearization | None]:
        for counts in self._widths:
            start = self._linearized(counts, self._states, self._run.problem.t_span[0])
            if start is None or not start.is_unstable(self._steps):
                break
        return counts, start

    def _linearized(
        self,
        counts: Counts,
        states: Mapping[str, GridFunction],
        time: float,
        is_rough: bool = False,
    ) -> Linearization | None:
        run = self._run
        bases = {
            field: list(map(Modes, bases_of(run.spec(previous(field))), run.samples.shape, counts))
            for field in states
        }
        return linearized(run.problem, self._options.scheme, states, bases, time, is_rough)
