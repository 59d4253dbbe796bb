"""What a run will need, found by expanding its fits on stand-in states."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._compiler import approximation
from .._compiler.plan import Approximation, Fit, Task, Total
from .._devices.batch import JobSize, size_of
from .._devices.device import Load, Loads, load_of, totals
from .._devices.fringes import request_for
from .._devices.request import Request
from .._optimizers.optimizer import Calls
from .._overlaps.interference import Interference
from .._overlaps.overlap import Overlap
from .._problem.problem import statement_of
from .trainer import Trainer


@dataclass(frozen=True)
class Estimate:
    """What a run will need. Where iteration counts vary, its totals are upper bounds.

    An exact run needs no circuit. An optimizer without a limit on its evaluations gives infinity.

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
        return text


class Forecast:
    """Counts a run's circuits without building any.

    Attributes:
        shapes: One overlap or request of each circuit shape.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._rng = trainer, np.random.default_rng(0)
        self.shapes: dict[str, Overlap | Request] = {}
        trainer.latest = {u: self._generic(trainer.models[u].size) for u in trainer.plan.fields}
        for field, formula in statement_of(trainer.problem).initial.items():
            if formula.is_zero and not trainer.models[field].series:
                # No circuit reads a state of scale 0.
                trainer.latest[field] = trainer.models[field].blank(self._rng)
        self._levels = [each for each in self._schedule() if each[0]]
        trainer.reset()

    def _schedule(self) -> list[tuple[range, Loads, Loads]]:
        """Return runs of steps that are alike, each with the fewest and the most calls of one."""
        trainer, schedule = self._trainer, []
        plan, steps = trainer.plan, trainer.settings.num_timesteps
        # The first step lacks some warm starts, and the second stands for all the rest, unless
        # known functions move: a term that vanishes at some time takes no circuit then.
        alike = max(steps, 2) if plan.has_time else 2
        spans = [*(range(k, k + 1) for k in range(alike)), range(alike, steps + 1)]
        for levels in filter(None, spans):
            least: Loads = []
            most: Loads = []
            trainer.forget_readings()
            if levels.start:
                self._count(plan.advance, least, most)
            trainer.stand_at(levels.start)
            self._count(plan.observe, least, most)
            schedule.append((levels, least, most))
        return schedule

    @property
    def width(self) -> int:
        """The qubits of the widest circuit."""
        return max((overlap.width for overlap in self.shapes.values()), default=0)

    def totals(self, bound: int) -> tuple[float, float]:
        """Return the fewest (0) or the most (1) circuits and shots."""
        return totals(self._trainer.device, self._calls(bound))

    def estimate(self, with_price: bool = False) -> Estimate:
        """Add the gates and the jobs, for which the circuits are built, and perhaps the price."""
        device, calls = self._trainer.device, self._calls(1)
        device.require_width(self.width)
        circuits = {key: device.circuit(test) for key, test in self.shapes.items()}
        sizes = {key: size_of(circuit) for key, circuit in circuits.items()}
        gates = max((size.two_qubit_gates for size in sizes.values()), default=0)
        shots = [(sizes[k], n * rows * s) for c, n in calls for (k, s), rows in c.items() if s]
        jobs, (least_circuits, least_shots) = self._jobs(calls, circuits), self.totals(0)
        estimate = Estimate(
            *self.totals(1),
            self.width,
            gates,
            int(least_circuits),
            int(least_shots),
            jobs=sum(jobs.values()),
            one_qubit_gate_shots=sum(g.one_qubit_gates * n for g, n in shots if g.one_qubit_gates),
            two_qubit_gate_shots=sum(g.two_qubit_gates * n for g, n in shots if g.two_qubit_gates),
        )
        if not with_price:
            return estimate
        bounds = self._jobs(self._calls(0), circuits), jobs
        # With no job to ask about, the smallest still shows whether the device has prices.
        quotes = {job: device.price(job) for job in bounds[0] | jobs or [JobSize(1, 1, 0, 0)]}
        least, most = (
            float(sum(quotes[job].amount * n for job, n in bound.items() if quotes[job].amount))
            for bound in bounds
        )
        unit = next(iter(quotes.values())).unit
        return replace(estimate, price=most, min_price=least, price_unit=unit)

    def _jobs(self, calls: Loads, circuits: dict[str, QuantumCircuit]) -> dict[JobSize, float]:
        """Count the jobs of each size, packing each distinct call once."""
        distinct: dict[tuple[Any, ...], float] = defaultdict(int)
        for load, times in calls:
            distinct[tuple(load.items())] += times
        jobs: dict[JobSize, float] = defaultdict(int)
        for items, times in distinct.items():
            for job in self._trainer.device.jobs(Load(dict(items)), circuits):
                jobs[job] += times
        return jobs

    def _calls(self, bound: int) -> Loads:
        return self._trainer.device.forecast([(steps, c[bound]) for steps, *c in self._levels])

    def _generic(self, size: int) -> np.ndarray:
        return self._rng.uniform(0.5, 1.5, size)

    def _count(self, tasks: Iterable[Task], least: Loads, most: Loads) -> None:
        for fit, is_certain in self._fits(tasks):
            for parts, fewest, limit in self._calls_of(fit):
                # Each entry is one call of the device.
                tests = [part.value for part in parts if not isinstance(part.value, np.ndarray)]
                self.shapes = {test.key: _shape(test) for test in tests} | self.shapes
                least.append((load_of(tests), fewest * is_certain))
                most.append((load_of(tests), limit))

    def _calls_of(self, task: Fit | Total) -> list[Calls]:
        if isinstance(task, Total):
            return [Calls(self._trainer.total(task).parts, 1, 1)]
        fit, optimizer = self._trainer.pose(task)
        posed = self._trainer.measured(fit)
        calls = optimizer.calls(posed, self._generic(len(posed.x0)))
        self._trainer.keep(posed, self._generic(len(posed.x0)))
        return calls

    def _fits(self, tasks: Iterable[Task]) -> Iterator[tuple[Fit | Total, bool]]:
        for task in tasks:
            if isinstance(task, Approximation):
                # The degree follows the state's range, so only the highest is known beforehand.
                longest = approximation.Expansion(
                    self._generic(self._trainer.max_degree + 1), 0.5, 1, 0
                )
                yield from ((fit, False) for fit in approximation.chain(task, longest))
            elif isinstance(task, Fit | Total):
                yield task, True


def _shape(test: Overlap | Interference) -> Overlap | Request:
    return test if isinstance(test, Overlap) else request_for(test, np.ones(len(test.picks)))
