"""How a run's total of shots is shared among the rows of its calls to a device.

A row whose single shot leaves a standard deviation d adds d²/n to the variance when it gets n
shots. For a given total, the sum is least when n is proportional to d: Neyman's allocation.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import BudgetError

# Fewer shots than this say too little of their own variance.
LEAST_SHOTS = 8
# With these in all, a damping factor of one half is known to a tenth of itself.
LEAST_CALIBRATION_SHOTS = 1024
# Each distinct number of shots is a job that services bill for, so rows share this many numbers.
LEVELS = 4
# A call may outweigh the heaviest that its task made in the rehearsal, or the lightest it, by this.
_SURPRISE = 3

# The shots of each row, by test.
Shots = list[np.ndarray]


class Demand(NamedTuple):
    """What one test of a call asks for.

    Attributes:
        key: Names its circuit.
        deviations: For each row, the standard deviation that one shot leaves.
        is_calibration: Whether it measures a damping factor, which tests of its key then use.
        reads_data: Whether it reads more than one qubit.
    """

    key: str
    deviations: np.ndarray
    is_calibration: bool = False
    reads_data: bool = False


class Call(NamedTuple):
    """One round trip to a device: the task that makes it, and what it asks for."""

    task: str
    demands: Sequence[Demand]

    @property
    def tests(self) -> list[Demand]:
        """Its demands, less the calibrations."""
        return [demand for demand in self.demands if not demand.is_calibration]

    @property
    def calibrated(self) -> list[str]:
        """The keys that it calibrates."""
        return list(dict.fromkeys(d.key for d in self.demands if d.is_calibration))

    @property
    def weight(self) -> float:
        """The sum of its tests' deviations."""
        return float(sum(demand.deviations.sum() for demand in self.tests))

    @property
    def rows(self) -> int:
        """The rows of its tests."""
        return sum(len(demand.deviations) for demand in self.tests)

    @property
    def outline(self) -> list[tuple[str, int]]:
        """Each test's circuit and rows."""
        return [(demand.key, len(demand.deviations)) for demand in self.demands]

    def floors(self) -> Shots:
        """Return the fewest shots that each row may get."""
        points = Counter[str]()
        for demand in self.demands:
            points[demand.key] += len(demand.deviations) * demand.is_calibration
        return [
            np.full(
                len(deviations),
                max(LEAST_SHOTS, is_calibration and LEAST_CALIBRATION_SHOTS // points[key]),
            )
            for key, deviations, is_calibration, _ in self.demands
        ]


# Returns what a device takes for a call at some shots, with any that it adds.
Tariff = Callable[[Call, Shots], int]


class Allotter(Protocol):
    """Decides the shots of every call to a device."""

    def begin(self, step: int) -> None:
        """Start a step."""

    def allot(self, call: Call, remaining: int, tariff: Tariff) -> Shots:
        """Return each row's shots, which cost no more than those remaining."""


def shared_out(call: Call, weights: Sequence[np.ndarray], total: int) -> Shots:
    """Share a total among a call's rows by their weights, at few distinct numbers of shots.

    Rows within a factor of two form a level. No row falls below its floor, whatever the total.
    """
    ends = np.cumsum([len(each) for each in weights])
    flat, floors = np.concatenate(weights), np.concatenate(call.floors())
    flat = flat / flat.max() if 0 < flat.max() < np.inf else np.ones(len(flat))
    # Rounding must not split rows whose weights stand in a ratio of exactly two.
    halvings = np.floor(1e-6 - np.log2(np.maximum(flat, 2.0 ** (1 - LEVELS)))).astype(int)
    _, first, level, sizes = np.unique(
        LEVELS * floors + halvings, return_index=True, return_inverse=True, return_counts=True
    )
    wishes, floors = np.sqrt(np.bincount(level, flat**2) / sizes), floors[first]
    is_held = wishes == 0
    for _ in sizes:
        free = total - sizes @ (floors * is_held)
        counts = np.where(is_held, floors, wishes * free / (sizes @ (wishes * ~is_held) or 1))
        is_held |= counts < floors
    counts = np.maximum(counts * (1 - 1e-14), floors).astype(np.int64)
    for index in np.argsort(-sizes, kind="stable"):
        counts[index] += max(total - int(sizes @ counts), 0) // sizes[index]
    return np.split(counts[level], ends[:-1])


@dataclass
class PlannedStep:
    """The calls of a rehearsed step, and what they are worth to the run.

    Attributes:
        worth: By task, the run's relative error for each unit of the task's own deviations.
        calibrations: By key, the share of a calibration that the step makes.
    """

    calls: list[Call] = field(default_factory=list)
    worth: dict[str, float] = field(default_factory=dict)
    calibrations: dict[str, float] = field(default_factory=dict)

    def share_of(self, call: Call) -> float:
        """Return the share of a call's tests."""
        return self.worth[call.task] * call.weight

    @property
    def share(self) -> float:
        """The share of the whole step."""
        return sum(map(self.share_of, self.calls)) + sum(self.calibrations.values())


class ShotPlan:
    """Gives each call its share of the shots that remain, against the calls still expected.

    What a call gets depends only on the shots spent and on its own step, so a resumed run takes
    the shots that an unbroken one would.

    Args:
        steps: The rehearsed steps. The last stands for any that follow.
        reserve: The share held back for calls that the rehearsal did not make. With none, the
            calls are certain, and those that match the rehearsal get exactly the shots planned.
        tariff: What calls cost.
        by_row: Whether the rows of one test can have different shots.
    """

    def __init__(
        self, steps: Sequence[PlannedStep], reserve: float, tariff: Tariff, by_row: bool
    ) -> None:
        self.steps, self.reserve, self._by_row = steps, reserve, by_row
        self._least = [[tariff(call, call.floors()) for call in step.calls] for step in steps]
        self._shares_from = _sums_from([step.share for step in steps])
        self._least_from = _sums_from(list(map(sum, self._least)))
        rows = sum(call.rows for step in steps for call in step.calls)
        self._row_share = self._shares_from[0] / (rows or 1) or 1.0
        self.begin(0)

    @property
    def least(self) -> int:
        """The shots that the rehearsed calls take when every row is at its floor."""
        return int(self._least_from[0])

    def begin(self, step: int) -> None:
        """Start a step, and give up what the last one left unused to those that follow."""
        index = min(step, len(self.steps) - 1)
        self._step, self._made = self.steps[index], Counter[str]()
        self._rest, self._owed = self._shares_from[index], self._least_from[index]
        self._due = dict(self._step.calibrations)
        self._expected: dict[str, list[tuple[Call, int]]] = {}
        for call, least in zip(self._step.calls, self._least[index], strict=True):
            self._expected.setdefault(call.task, []).append((call, least))
        self._shares = {
            task: sorted(self._step.share_of(call) for call, _ in calls)
            for task, calls in self._expected.items()
        }

    def allot(self, call: Call, remaining: int, tariff: Tariff) -> Shots:
        """Return each row's shots, which cost no more than those remaining."""
        call = self._strike_off(call)
        weights, least = self._weights(call), tariff(call, call.floors())
        if least > remaining:
            raise BudgetError(
                f"The next batch needs at least {least:,} shots, and only {max(remaining, 0):,} of "
                "total_shots are left: the run has taken more iterations or shots than its "
                "rehearsal did. Raise total_shots, or limit the iterations. The steps so far are "
                "in error.result."
            )
        own = float(sum(each.sum() for each in weights))
        others = self._rest * (self._rest > 1e-9 * self._shares_from[0]) + self.reserve
        spare = int(max(remaining - least - self._owed, 0))
        allowance = total = least + min(int(spare * (own / (own + others or 1))), spare)
        if not self._by_row:
            weights = [np.full(len(each), np.sqrt(np.mean(each**2))) for each in weights]
        while (cost := tariff(call, shots := shared_out(call, weights, total))) > allowance:
            total = min(total * allowance // cost, total * 99 // 100)
        return shots

    def foresee(self, total: int, tariff: Tariff) -> list[tuple[Call, Shots]]:
        """Return the shots that the rehearsed calls would get."""
        found = []
        for index, step in enumerate(self.steps):
            self.begin(index)
            for call in step.calls:
                found.append((call, self.allot(call, total, tariff)))
                total -= tariff(*found[-1])
        return found

    def _strike_off(self, call: Call) -> Call:
        """Expect a call no longer, and return the one whose deviations are to count."""
        expected, count = self._expected.get(call.task, []), self._made[call.task]
        self._made[call.task] += 1
        if count >= len(expected):
            return call
        planned, least = expected[count]
        self._rest, self._owed = self._rest - self._step.share_of(planned), self._owed - least
        return planned if not self.reserve and planned.outline == call.outline else call

    def _weights(self, call: Call) -> list[np.ndarray]:
        """Return each row's share of the whole run."""
        share = call.rows * self._row_share
        if shares := self._shares.get(call.task):
            share = min(shares[-1] * _SURPRISE, self._step.share_of(call))
            share = max(shares[0] / _SURPRISE, share)
        points, worth = Counter[str](), dict[str, float]()
        for key in call.calibrated:
            self._rest -= self._due.get(key, 0.0)
            worth[key] = self._due.pop(key, share / len(call.demands))
        for demand in call.demands:
            points[demand.key] += len(demand.deviations) * demand.is_calibration
        scale = share / call.weight
        return [
            deviations * (worth[key] / points[key] if is_calibration else scale)
            for key, deviations, is_calibration, _ in call.demands
        ]


def call_for(
    task: str,
    tests: Sequence[tuple[str, int, bool]],
    deviations: Sequence[np.ndarray | None] | None,
) -> Call:
    """Describe a call, given each test's key, its rows and whether it reads the data.

    A test whose deviations are `None` is a calibration. Rows count alike unless some deviation is
    positive and all are finite.
    """
    stated = [np.abs(each) for each in deviations or () if each is not None]
    is_alike = not 0 < sum(each.sum() for each in stated) < np.inf
    demands = []
    for index, (key, rows, reads_data) in enumerate(tests):
        own = np.ones(rows) if deviations is None else deviations[index]
        weights = np.ones(rows) if own is None or is_alike else np.broadcast_to(np.abs(own), rows)
        demands.append(Demand(key, weights, own is None, reads_data))
    return Call(task, demands)


def _sums_from(values: Sequence[float]) -> list[float]:
    return list(accumulate(reversed(values)))[::-1]
