"""What a run will need, found by a dry run of its first steps."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

from qiskit.circuit import QuantumCircuit

from .._compiler.identity import current, previous
from .._compiler.newton_step import SteadyPlan, copy_of
from .._compiler.nodes import ZERO, State, combine
from .._compiler.plan import Task
from .._devices.allotment import LEAST_CALIBRATION_SHOTS, LEAST_SHOTS, LEVELS, ShotPlan
from .._devices.batch import JobSize, size_of
from .._devices.device import Load, Loads, load_at, totals
from .._diagnostics.check import Check
from .._engines.dry_run import DryRun
from .._engines.workspace import Workspace
from .._errors import InputError
from .._numerics.simulator.skeleton import is_variable
from .._problem.problem import statement_of
from .._results.accuracy import percent
from .._results.log import RunLog
from .loop import run
from .moves import distance, mixing
from .newton import Newton
from .search_rules import AVERAGED
from .shot_planning import Rehearsals
from .steady_search import most_iterations
from .time_steps import TimeSteps

# Spans of steps that are alike, each with the fewest and the most calls of one step.
_Spans = list[tuple[range, Loads, Loads]]

# IonQ's native gates take their angles in turns.
_IN_TURNS = ("gpi", "gpi2", "ms", "zz")


class _OnDemand:
    """A number that may be given as a function, which is called when the number is first read."""

    def __get__(self, owner: object, kind: object = None) -> Any:
        if owner is None:
            return self
        if callable(value := vars(owner).get("error", 0.0)):
            value = vars(owner)["error"] = value()
        return value

    def __set__(self, owner: object, value: float | Callable[[], float]) -> None:
        vars(owner)["error"] = value


@dataclass(frozen=True)
class Estimate:
    """What a run will need. Where iteration counts vary, its totals are upper bounds.

    An exact run needs no circuit. An optimizer without a limit on its evaluations gives infinity.
    Under `total_shots`, a price for varying iterations is that of a rehearsal, and so no bound.

    Attributes:
        circuits: The most circuits, calibrations included.
        shots: The most shots in all.
        width: The qubits of the widest circuit.
        two_qubit_gates: The two-qubit gates of the deepest circuit, as transpiled for the backend.
        min_circuits: The fewest circuits.
        min_shots: The fewest shots in all.
        jobs: The most jobs. Drawn shots take none.
        one_qubit_gate_shots: Each circuit's one-qubit gates times its shots, summed over the run.
            Gates count as they are sent, before a service compiles or a primitive mitigates.
        two_qubit_gate_shots: The same for two-qubit gates, by which services mostly bill.
        price: The service's own price for the most jobs, if it was asked for.
        min_price: Its price for the fewest.
        price_unit: The unit that the service names, such as its currency.
        depth: The layers of two-qubit gates in the circuit that has most of them.
        rotations: That circuit's gates whose angle is free, or no multiple of a quarter turn.
        error: The sampling error to expect at the last time, relative to the norm of the field for
            which it is largest. It is the spread of 8 to 32 runs on drawn shots, which are made
            when it is first read, and infinite if half of them fail. Gate noise adds to it.
    """

    circuits: int | float
    shots: int | float
    width: int
    two_qubit_gates: int
    min_circuits: int
    min_shots: int
    jobs: int | float = 0
    one_qubit_gate_shots: int | float = 0
    two_qubit_gate_shots: int | float = 0
    price: float | None = None
    min_price: float | None = None
    price_unit: str = ""
    depth: int = 0
    rotations: int = 0
    error: float = field(default=0.0, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"error": self.error}

    def __str__(self) -> str:
        def between(least: float, most: float, form: str = ",") -> str:
            return f"{most:{form}}" if least == most else f"{least:{form}} to {most:{form}}"

        text = (
            f"{between(self.min_circuits, self.circuits)} circuits and "
            f"{between(self.min_shots, self.shots)} shots, on up to {self.width} qubits with up to "
            f"{self.two_qubit_gates:,} two-qubit gates"
        )
        bill = []
        if self.shots:
            ones, twos = self.one_qubit_gate_shots, self.two_qubit_gate_shots
            bill.append(f"{ones:,} one-qubit and {twos:,} two-qubit gate-shots")
        if self.jobs:
            bill.append(f"{self.jobs:,} job{'s' * (self.jobs != 1)}")
        if bill:
            text += f"; {'at most ' * (self.min_circuits != self.circuits)}{' in '.join(bill)}"
        if self.price is not None and self.min_price is not None:
            text += f"; priced at {between(self.min_price, self.price, ',.2f')} {self.price_unit}"
        if isinstance(vars(self).get("error"), float) and self.error:
            sampling = f"a sampling error of about {percent(self.error)}"
            text += f"; {sampling if self.error < math.inf else 'its rehearsals fail'}"
        return text


Estimate.error = _OnDemand()  # type: ignore[assignment]


class Forecast:
    """Counts a run's circuits without building any.

    Attributes:
        shapes: One overlap or request of each circuit shape.
    """

    def __init__(self, workspace: Workspace) -> None:
        dry, is_steady = DryRun(workspace), statement_of(workspace.problem).is_steady
        schedule = (_iterations if is_steady else _time_steps)(dry)
        self._device, self.shapes = workspace.device, dry.shapes
        self._levels = [each for each in schedule if each[0]]
        self._settings, self._rehearsals = workspace.settings, Rehearsals(workspace)
        workspace.reset()

    @property
    def width(self) -> int:
        """The qubits of the widest circuit."""
        return max((overlap.width for overlap in self.shapes.values()), default=0)

    def totals(self, bound: int) -> tuple[float, float]:
        """Return the fewest (0) or the most (1) circuits and shots."""
        return totals(self._device, self._calls(bound))

    @cached_property
    def plan(self) -> ShotPlan:
        """How the run's `total_shots` are shared out. Reading it rehearses the run."""
        total, mitigation = self._settings.total_shots or 0, self._settings.mitigation
        (fewest, _), (most, _) = self.totals(0), self.totals(1)
        rows = sum(
            len(span) * n * load.total() for span, calls, _ in self._levels for load, n in calls
        )
        rows *= 1 if mitigation is None else 2
        least = LEAST_SHOTS * rows
        if mitigation is not None:
            each = max(LEAST_CALIBRATION_SHOTS // (2 * mitigation.num_points), LEAST_SHOTS)
            least += (fewest - rows) * each
        if least <= total:
            plan = self._rehearsals.plan(total, rows * (1 if fewest == most else 2), fewest == most)
            if (least := plan.least) <= total:
                return plan
        raise InputError(
            f"total_shots={total:,} is too few; nothing was run. This run needs at least "
            f"{int(least):,} to give each circuit {LEAST_SHOTS} shots"
            f"{f' and each calibration {LEAST_CALIBRATION_SHOTS:,}' * bool(mitigation)}, and many "
            "times that for a useful answer. Raise it, or take fewer steps, modes or iterations."
        )

    def estimate(self, with_price: bool = False) -> Estimate:
        """Add the gates and the jobs, for which the circuits are built, and perhaps the price."""
        device, total = self._device, self._settings.total_shots
        device.require_width(self.width)
        plan = self.plan if total else None
        shapes = self._rehearsals.shapes | self.shapes
        circuits = {key: device.circuit(test) for key, test in shapes.items()}
        sizes = {key: size_of(circuit) for key, circuit in circuits.items()}
        bounds = self._calls(0), self._calls(1)
        if plan is not None:
            foreseen = plan.foresee(total or 0, device.tariff)
            planned: Loads = [(load_at(*each), 1) for each in foreseen]
            bounds = planned, planned
        (least_circuits, least_shots), (most_circuits, most_shots) = (
            totals(device, calls) for calls in bounds
        )
        shots = [(sizes[k], n * rows * s) for c, n in bounds[1] for (k, s), rows in c.items() if s]
        jobs = self._jobs(bounds[1], circuits)
        most_jobs = sum(jobs.values())
        ones = sum(g.one_qubit_gates * n for g, n in shots if g.one_qubit_gates)
        twos = sum(g.two_qubit_gates * n for g, n in shots if g.two_qubit_gates)
        gates = max((size.two_qubit_gates for size in sizes.values()), default=0)
        if plan is not None and total and plan.reserve:
            # The run may iterate more or less than its rehearsal did.
            least_circuits, most_circuits = self.totals(0)[0], self.totals(1)[0]
            least_shots, most_shots = LEAST_SHOTS * least_circuits, total
            most_circuits = min(most_circuits, total // LEAST_SHOTS)
            most_jobs += LEVELS * sum(self._jobs(self._calls(1), circuits).values())
            ones = total * max((size.one_qubit_gates for size in sizes.values()), default=0)
            twos = total * gates
        prices = self._prices(self._jobs(bounds[0], circuits), jobs) if with_price else {}
        depth, rotations = max(map(_depth_and_rotations, circuits.values()), default=(0, 0))
        error: Any = self._rehearsals.spread
        if plan is not None and total:
            # Whoever states a total plans by its error, so that is found at once. The shots that a
            # primitive adds for its own mitigation do not lower it.
            asked = sum(int(each.sum()) for _, shots in foreseen for each in shots)
            error = error(plan, total * asked // (int(totals(device, bounds[1])[1]) or 1))
        return Estimate(
            most_circuits,
            most_shots,
            self.width,
            gates,
            int(least_circuits),
            int(least_shots),
            jobs=most_jobs,
            one_qubit_gate_shots=ones,
            two_qubit_gate_shots=twos,
            depth=depth,
            rotations=rotations,
            error=error,
            **prices,
        )

    def _prices(self, fewest: dict[JobSize, float], most: dict[JobSize, float]) -> dict[str, Any]:
        # With no job to ask about, the smallest still shows whether the device has prices.
        quotes = {job: self._device.price(job) for job in fewest | most or [JobSize(1, 1, 0, 0)]}
        low, high = (
            float(sum(quotes[job].amount * n for job, n in bound.items() if quotes[job].amount))
            for bound in (fewest, most)
        )
        return {"price": high, "min_price": low, "price_unit": next(iter(quotes.values())).unit}

    def _jobs(self, calls: Loads, circuits: dict[str, QuantumCircuit]) -> dict[JobSize, float]:
        """Count the jobs of each size, packing each distinct call once."""
        distinct: dict[tuple[Any, ...], float] = defaultdict(int)
        for load, times in calls:
            distinct[tuple(load.items())] += times
        jobs: dict[JobSize, float] = defaultdict(int)
        for items, times in distinct.items():
            for job in self._device.jobs(Load(dict(items)), circuits):
                jobs[job] += times
        return jobs

    def _calls(self, bound: int) -> Loads:
        return self._device.forecast([(steps, c[bound]) for steps, *c in self._levels])


def _depth_and_rotations(circuit: QuantumCircuit) -> tuple[int, int]:
    """Count a circuit's layers of two-qubit gates, and its rotations by general angles."""
    rotations = 0
    for item in (item for item in circuit.data if item.name != "delay"):
        quarter = 0.25 if item.name in _IN_TURNS else math.pi / 2
        rotations += any(
            is_variable(angle)
            or (isinstance(angle, float) and abs(math.remainder(angle, quarter)) > 1e-9)
            for angle in item.params
        )
    return circuit.depth(lambda item: len(item.qubits) > 1 and item.name != "barrier"), rotations


def _time_steps(dry: DryRun) -> _Spans:
    workspace, steps = dry.workspace, len(dry.workspace.schedule)
    policy = TimeSteps(dry, RunLog(workspace), Check())
    # The first step lacks some warm starts, and the second stands for all the rest, unless known
    # functions move or the steps differ: a term that vanishes takes no circuit.
    last = steps if workspace.plan.has_time or not workspace.schedule.is_uniform else min(steps, 2)
    del policy.times[last + 1 :]
    run(policy)
    spans = [*(range(k, k + 1) for k in range(last)), range(last, steps + 1)]
    return [(span, *calls) for span, calls in zip(spans, dry.steps, strict=False)]


def _iterations(dry: DryRun) -> _Spans:
    settings, plan = dry.workspace.settings, cast(SteadyPlan, dry.workspace.plan)
    run(_CostliestIterations(dry, RunLog(dry.workspace), Check()))
    _, first, later, ends = dry.steps
    most = most_iterations(plan, settings.max_iterations)
    least = min(1 + AVERAGED[1] * bool(plan.seeds and dry.workspace.device.shots), most)
    return [
        (range(1), *ends),
        (range(1, 2), *first),
        (range(2, least + 1), *later),
        (range(least + 1, most + 1), [], later[1]),
    ]


class _CostliestIterations(Newton):
    """Takes two iterations with every task that a search may need, in place of its decisions."""

    engines: DryRun

    @property
    def index(self) -> int:
        return len(self.engines.steps)

    @property
    def is_over(self) -> bool:
        return self.index > 2

    def start(self) -> None:
        for name in self._plan.fields:
            self.engines.read_in(name)
        self.workspace.stand_at(0.0)

    def step(self) -> None:
        plan, sums = self._plan, list[Task]()
        steps = {u: distance(current(u), previous(u)) for u in plan.fields}
        self.engines.count([*plan.advance, *steps.values(), *plan.observe])
        for u in plan.fields if not plan.is_linear or plan.is_degenerate else ():
            parts = [current(u), previous(u), *(border.responses[u] for border in plan.borders)]
            total = combine([*((0.3, State(name)) for name in parts), (1, plan.seeds.get(u, ZERO))])
            sums += [mixing(copy_of(u, "sum"), total)] * 2 + [steps[u]]
        self.engines.count(sums, is_certain=False)

    def conclude(self) -> None:
        self.engines.count([*self._plan.closing, *self._plan.observe])
