"""Which runs an error budget makes: the cheapest first, and finer ones while they leave doubt."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..._compiler.schemes import SCHEMES, Tableau
from ..._problem.grid import capped
from ..._problem.regridding import has_discontinuity
from .ladders import Ladder, Part, rescaled
from .outcome import Outcome, Qubits, Solver
from .quantities import FieldValues, Quantity
from .richardson import SLOWEST_ORDER

# Differences of every kind are of second order at best.
_GRID_ORDER = 2
# Up to this many qubits, a classical step costs much the same on any grid.
_CHEAP_QUBITS = 11
# A larger grid is first studied on this many qubits, and none is solved classically on more than
# the second, unless the result itself was.
_BASE_QUBITS, _MOST_QUBITS = 12, 18
# Data with a jump is also solved with at least this many more qubits on each axis in turn.
_FAR_RUNGS = 3
# An axis of fewer qubits has too few points to halve twice, and a run of fewer steps likewise.
_FEW_QUBITS, _FEW_STEPS = 4, 16
# A level must have at most this fraction of the steps of the next, which events may prevent.
_THINNING = 0.7
# Grids are compared at the fewest steps that keep a field within this fraction of itself.
_FAITHFUL = 0.05
# Runs follow the nominal order if they show it within a margin, and leave this fraction in doubt.
_ORDER_MARGIN, _CLOSELY = 0.5, 0.15
# A mode that decays by this many e-foldings a step stands for the stiffest.
_STIFF = 1e4
# Finer runs are made while the doubt exceeds this fraction of the error.
_DOUBT_ALLOWED = 0.5
# A difference this many times the steps' own error may be a wave that they have damped away.
_LOST = 5
# Relative differences below this may be rounding errors, which follow no order.
ROUNDING = 1e-10

_GAMMA = 1 - 0.5**0.5
# Alexander's L-stable scheme of second order, which is stable on any grid and does not ring.
_DAMPED = Tableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA], order=2)


class NoRunsError(Exception):
    """The runs that a study needs have failed."""


@dataclass(frozen=True)
class Findings:
    """What the ladders show of one quantity.

    Attributes:
        exact: What an exact run with the result's grid and steps would give.
        grid: A part for each group of axes.
        time: One part, or none in a steady problem.
    """

    exact: np.ndarray
    grid: list[Part]
    time: list[Part]


class ConvergenceStudy:
    """A ladder of steps and ladders of grids around one base grid.

    The errors of the grid and of the step add up to first order. So steps may be compared on a
    coarser grid than the result's, and grids at fewer steps, which is what makes a budget cheap.

    Args:
        result: What is judged.
        solver: What makes the other runs.
        whole: The field, by which those runs are judged.
        base: The qubits of the base grid.
        on_ansatz: Whether the runs keep the result's ansatz, in place of a value at every point.

    Raises:
        NoRunsError: If the runs fail.
    """

    def __init__(
        self, result: Outcome, solver: Solver, whole: FieldValues, base: Qubits, on_ansatz: bool
    ) -> None:
        self.result, self.base, self.on_ansatz = result, base, on_ansatz
        self._solver, self._whole, self._scheme = solver, whole, result.scheme
        self._run = cache(self._solve)
        self._times = cache(partial(rescaled, result.history.times, result.history.problem.events))
        # An explicit scheme is stable at fewer steps only on a coarser grid.
        self._is_staggered = result.is_explicit and not on_ansatz and min(base) > _FEW_QUBITS
        self._has_jumps = has_discontinuity(result.history.problem)
        self._is_staggered &= not self._has_jumps
        self.anchor = self._anchor()
        self._lay_out()
        self._lost_waves = self._look_for_lost_waves()

    def findings(self, quantity: Quantity) -> Findings:
        """Return what the runs so far show."""
        grid = [ladder.part(quantity) for ladder in self._grids]
        time = [ladder.part(quantity) for ladder in self._steps]
        if self._lost_waves:
            undamped, damped = map(quantity, self._lost_waves)
            time = [
                time[0]._replace(doubt=np.hypot(time[0].doubt, quantity.norm(undamped - damped)))
            ]
        return Findings(quantity(self.anchor) + sum(part.shift for part in grid), grid, time)

    def refine(self, quantity: Quantity, is_for_grid: bool = False) -> Findings:
        """Make finer runs until the doubt is small beside the error, or they cost too much."""
        while True:
            found = self.findings(quantity)
            if self._lost_waves:
                return found
            parts = found.grid if is_for_grid else found.grid + found.time
            sizes = [quantity.norm(part.error) for part in parts]
            sizes += [quantity.norm(quantity(self.result) - found.exact)] * (not is_for_grid)
            allowed = _DOUBT_ALLOWED * max(map(np.linalg.norm, sizes))
            # Runs on the ansatz differ by their fits' errors too, which no finer run removes.
            fit = self.on_ansatz and self.result.estimate(self._whole.field)
            allowed += (ROUNDING + (fit or 0)) * np.linalg.norm(quantity.typical)
            doubts = [float(np.linalg.norm(part.doubt)) for part in parts]
            ladders = self._grids + self._steps
            doubtful = [ladders[k] for k in np.argsort(doubts)[::-1] if doubts[k] > allowed]
            if doubtful and self._is_staggered:
                self._is_staggered = False
                # Grids that do not converge at all may be the sign of steps unstable on the base.
                is_stable = all(np.any(part.observed > SLOWEST_ORDER) for part in found.grid)
                self._lay_out(keeps_steps=is_stable and self._steps[0] not in doubtful)
            elif not any(ladder.refine() for ladder in doubtful):
                return found

    @property
    def groups(self) -> list[list[int]]:
        """The axes that are refined together: those equally far from the result's, and as small."""
        keys = [
            (n - b, b < _FEW_QUBITS) for n, b in zip(self.result.qubits, self.base, strict=True)
        ]
        if self._has_jumps and not self.on_ansatz:
            return [[k] for k in range(len(keys))]
        return [[k for k, each in enumerate(keys) if each == key] for key in dict.fromkeys(keys)]

    def _anchor(self) -> Outcome:
        """Return the run with the result's own steps on the base grid."""
        result = self.result
        self._is_own_anchor = self.base == result.qubits and not result.is_measured
        if result.models and not self.on_ansatz:
            # A few modes can be stable where the whole grid is not, which only a run on it shows.
            may_differ = result.is_explicit and result.is_truncated
            self._is_own_anchor &= result.residuals < ROUNDING and not may_differ
        if (anchor := self._run(self.base, 0, self._scheme)) is None:
            raise NoRunsError
        return anchor

    def _solve(self, qubits: Qubits, level: int, scheme: Tableau | None) -> Outcome | None:
        if self._is_own_anchor and (qubits, level, scheme) == (self.base, 0, self._scheme):
            return self.result
        if min(qubits) < 1:
            return None
        return self._solver.solve(qubits, self._times(level), scheme, self.on_ansatz)

    def _lay_out(self, keeps_steps: bool = False) -> None:
        if not keeps_steps:
            self._steps = [] if self._scheme is None else [self._step_ladder(self._scheme)]
        if not all(ladder.settle() for ladder in self._steps):
            raise NoRunsError
        level, schemes = self._steps_for_grids()
        for scheme in schemes:
            self._grids = [self._grid_ladder(axes, level, scheme) for axes in self.groups]
            if (has_runs := all(ladder.settle() for ladder in self._grids)) and all(
                self._is_regular(ladder) for ladder in self._grids
            ):
                return
        if not has_runs:
            raise NoRunsError

    def _is_regular(self, ladder: Ladder) -> bool:
        """Whether a ladder's fields follow the nominal order closely, or differ by rounding."""
        part, whole = ladder.part(self._whole), self._whole
        if whole.norm(part.error) + part.doubt < ROUNDING * whole.typical:
            return True
        is_nominal = abs(part.observed - ladder.nominal) < _ORDER_MARGIN
        return bool(is_nominal and part.doubt < _CLOSELY * whole.norm(part.error))

    def _look_for_lost_waves(self) -> tuple[Outcome, Outcome] | None:
        """Return a run that keeps waves, with one of the ladder's, if those have all lost some.

        Steps that damp a wave away entirely agree with each other, however wrong they are.
        """
        scheme, whole = self._scheme, self._whole
        if scheme is None or scheme.is_explicit or _rings(scheme):
            return None
        (steps,) = self._steps
        part = steps.part(whole)
        suspect = _LOST * (whole.norm(part.error) + part.doubt + ROUNDING * whole.typical)
        # A wave that N steps damp away turns by about √(8/N) in each, which the first ones show.
        if whole.first_bend() * steps.size(0) / 8 < suspect:
            return None
        # The trapezoidal rule keeps every wave. It also keeps what the equation damps quickly, and
        # what should have left, but less of those as its steps shrink.
        for level in (steps.top - 2, steps.top):
            damped, kept = steps.run(level), self._run(self.base, level, SCHEMES["crank_nicolson"])
            if not (damped and kept) or (lost := whole.norm(whole(kept) - whole(damped))) < suspect:
                return None
            if not self._solver.is_wave(kept, damped, whole.field):
                return None
            suspect, runs = max(suspect, lost / 2), (kept, damped)
        return runs

    def _step_ladder(self, scheme: Tableau) -> Ladder:
        qubits = tuple(n - self._is_staggered for n in self.base)

        def count(level: int) -> int:
            return len(self._times(level)) - 1

        def run(level: int) -> Outcome | None:
            is_thinner = count(level) <= _THINNING * count(level + 1)
            return self._run(qubits, level, scheme) if is_thinner else None

        top = (count(0) < _FEW_STEPS) + (count(0) < _FEW_STEPS // 4)
        return Ladder(run, count, scheme.order, own=0, top=top, highest=top + 2)

    def _steps_for_grids(self) -> tuple[int, list[Tableau | None]]:
        """Return the level of steps at which grids are compared, and the schemes to try in turn."""
        scheme, whole = self._scheme, self._whole
        if scheme is None or self._is_staggered:
            return 0, [scheme]
        (steps,) = self._steps
        scheme = _DAMPED if scheme.is_explicit and not self.on_ansatz else scheme

        def is_faithful(level: int) -> bool:
            run = self._run(self.base, level, scheme)
            return bool(
                run and whole.norm(whole(run) - whole(self.anchor)) <= _FAITHFUL * whole.typical
            )

        fewest = steps.top - 2 if scheme is self._scheme else -2
        level = next(filter(is_faithful, range(fewest, 0)), 0)
        if self.on_ansatz or not _rings(scheme):
            return level, [scheme]
        # Such a scheme rings at a kink, and the more so on a finer grid or with longer steps.
        return level, [scheme, _DAMPED] if self._is_regular(steps) else [_DAMPED]

    def _grid_ladder(self, axes: list[int], level: int, scheme: Tableau | None) -> Ladder:
        base, total = self.base, sum(self.base)

        def run(rung: int) -> Outcome | None:
            return self._run(
                tuple(n + rung * (k in axes) for k, n in enumerate(base)), level, scheme
            )

        def rungs_within(qubits: int) -> int:
            return (qubits - total) // len(axes)

        # Finer grids tell more than coarser ones, so they are taken wherever they are cheap.
        top = max(min(rungs_within(_CHEAP_QUBITS), 2), _FEW_QUBITS - min(base[k] for k in axes), 0)
        top = 0 if self._is_staggered else min(top, 2)
        most = math.inf if self.on_ansatz else rungs_within(max(_MOST_QUBITS, total + 1))
        highest = max(top, min(most, max(top + 1, min(rungs_within(_BASE_QUBITS + 2), top + 3))))
        own = self.result.qubits[axes[0]] - base[axes[0]]
        far = min(most, max(rungs_within(_BASE_QUBITS + 1), _FAR_RUNGS)) * self._has_jumps
        return Ladder(run, lambda rung: 2.0**rung, _GRID_ORDER, own, top, int(highest), int(far))


def bases(result: Outcome) -> list[tuple[Qubits, bool]]:
    """Return the base grids to try in turn, each with whether its runs keep the ansatz."""
    grid, own = result.history.problem.grid, result.qubits
    first = tuple(axis.num_qubits for axis in capped(grid, _BASE_QUBITS).axes.values())
    choices = [(first, False)]
    if first != own and (sum(own) <= _MOST_QUBITS or not result.models):
        # No coarser grid puts a jump where the result's does.
        choices = [*choices[has_discontinuity(result.history.problem) :], (own, False)]
    if not result.models:
        return choices
    # An explicit scheme that is stable for a few modes is unlikely to be so on a large grid.
    is_unstable = result.is_explicit and first != own
    # In three dimensions a sparse factorization costs far more than a few modes that suffice.
    is_cheaper = len(own) > 2 and result.residuals < ROUNDING and not result.is_measured
    if result.is_truncated and (is_unstable or is_cheaper):
        return [(own, True), *choices]
    return [*choices, (own, True)]


def _rings(scheme: Tableau) -> bool:
    """Whether the stiffest modes outlast a step of an implicit scheme."""
    stages = np.linalg.solve(
        np.eye(len(scheme.b)) + _STIFF * np.array(scheme.a), np.ones(len(scheme.b))
    )
    return bool(abs(1 - _STIFF * stages @ scheme.b) > 0.5)
