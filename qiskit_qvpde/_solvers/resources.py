"""What a run will need, found by expanding its fits on stand-in states."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from .._compiler import approximation
from .._compiler.plan import Approximation, Fit, Task
from .._devices.device import Calls, load_of, totals
from .._devices.request import Request
from .._overlaps.overlap import Overlap
from .trainer import Trainer


@dataclass(frozen=True)
class Estimate:
    """What a run will need. Where iteration counts vary, `circuits` and `shots` are upper bounds.

    An exact run needs no circuit. An optimizer without a limit on its evaluations gives infinity.

    Attributes:
        circuits: The most circuits, calibrations included.
        shots: The most shots in all.
        width: The qubits of the widest circuit.
        two_qubit_gates: The two-qubit gates of the deepest circuit, as transpiled for the backend.
        min_circuits: The fewest circuits.
        min_shots: The fewest shots in all.
    """

    circuits: int | float
    shots: int | float
    width: int
    two_qubit_gates: int
    min_circuits: int
    min_shots: int

    def __str__(self) -> str:
        def between(least: float, most: float) -> str:
            return f"{most:,}" if least == most else f"{least:,} to {most:,}"

        return (
            f"{between(self.min_circuits, self.circuits)} circuits and "
            f"{between(self.min_shots, self.shots)} shots, on up to {self.width} qubits with up to "
            f"{self.two_qubit_gates:,} two-qubit gates"
        )


class Forecast:
    """Counts a run's circuits without building any.

    Attributes:
        shapes: One overlap or request of each circuit shape.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self._rng = trainer, np.random.default_rng(0)
        self.shapes: dict[str, Overlap | Request] = {}
        plan, steps = trainer.plan, trainer.settings.num_timesteps
        trainer.latest = {field: self._generic(trainer.models[field].size) for field in plan.fields}
        # The first step lacks some warm starts, and the second stands for all the rest, unless
        # known functions move: a term that vanishes at some time takes no circuit then.
        alike = max(steps, 2) if plan.has_time else 2
        spans = [*(range(k, k + 1) for k in range(alike)), range(alike, steps + 1)]
        self._levels: list[tuple[range, Calls, Calls]] = []
        for levels in filter(None, spans):
            least: Calls = []
            most: Calls = []
            if levels.start:
                self._count(plan.advance, least, most)
            trainer.stand_at(levels.start)
            self._count(plan.observe, least, most)
            self._levels.append((levels, least, most))
        trainer.reset()

    @property
    def width(self) -> int:
        """The qubits of the widest circuit."""
        return max((overlap.width for overlap in self.shapes.values()), default=0)

    def totals(self, bound: int) -> tuple[float, float]:
        """Return the fewest (0) or the most (1) circuits and shots."""
        return totals(self._trainer.device, self._calls(bound))

    def estimate(self) -> Estimate:
        """Add the gate counts, for which the circuits are built."""
        device = self._trainer.device
        device.require_width(self.width)
        circuits = (device.circuit(overlap) for overlap in self.shapes.values())
        gates = max((circuit.num_nonlocal_gates() for circuit in circuits), default=0)
        least_circuits, least_shots = self.totals(0)
        return Estimate(*self.totals(1), self.width, gates, int(least_circuits), int(least_shots))

    def _calls(self, bound: int) -> Calls:
        return self._trainer.device.forecast([(steps, c[bound]) for steps, *c in self._levels])

    def _generic(self, size: int) -> np.ndarray:
        return self._rng.uniform(0.5, 1.5, size)

    def _count(self, tasks: Iterable[Task], least: Calls, most: Calls) -> None:
        for fit, is_certain in self._fits(tasks):
            fit, optimizer = self._trainer.pose(fit)
            posed = self._trainer.measured(fit)
            calls = optimizer.calls(posed, self._generic(len(posed.x0)))
            for parts, fewest, limit in calls:
                # Each entry is one call of the device. A part is a request, or may hold a test.
                values = (part if isinstance(part, Request) else part.value for part in parts)
                tests = [value for value in values if isinstance(value, Overlap | Request)]
                self.shapes = {test.key: test for test in tests} | self.shapes
                least.append((load_of(tests), fewest * is_certain))
                most.append((load_of(tests), limit))
            self._trainer.keep(posed, self._generic(len(posed.x0)))

    def _fits(self, tasks: Iterable[Task]) -> Iterator[tuple[Fit, bool]]:
        for task in tasks:
            if isinstance(task, Approximation):
                # The degree follows the state's range, so only the highest is known beforehand.
                longest = approximation.Expansion(
                    self._generic(self._trainer.max_degree + 1), 0.5, 1, 0
                )
                yield from ((fit, False) for fit in approximation.chain(task, longest))
            elif isinstance(task, Fit):
                yield task, True
