"""A number that is a sum of overlaps, from readings of its states."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Total
from ..._devices.device import Device, Measurement
from ..._representations.state import TrainedState
from ..._representations.vectors import Vectors
from ..hadamard.construction import Part
from .state_reader import Reading, StateReader

_NOISE_DRAWS = 12


class ReadoutTotal:
    """Finds a `Total` from the same counts that serve the step's fits."""

    def __init__(
        self, task: Total, states: Mapping[StateId, TrainedState], reader: StateReader
    ) -> None:
        self._task, self._reader = task, reader
        self._states = {name: states[name] for tree in task.trees for name in sorted(tree.states)}

    @property
    def parts(self) -> list[Part]:
        """The circuits that it still needs, which a forecast may then take as run."""
        tests = self._reader.unread([self._states])
        self._reader.read([self._states], self._states.values(), is_ideal=True)
        return [Part(next(iter(self._states)), slice(None), test) for test in tests]

    def measure(self, device: Device) -> Measurement:
        """Read the states, in at most one call to the device."""
        (readings,), rng = (
            self._reader.read([self._states], self._states.values()),
            np.random.default_rng(0),
        )
        value, misses = self._value(readings), []
        for _ in range(_NOISE_DRAWS):
            moved = {reading: reading.perturbed(rng) for reading in readings.values()}
            misses.append(self._value({n: moved[each] for n, each in readings.items()}) - value)
        return Measurement(value, float(np.sqrt(np.mean(np.square(misses)))))

    def _value(self, readings: Mapping[StateId, Reading]) -> float:
        samples, states = self._reader.samples, self._states
        vectors = Vectors(samples, lambda n, by: readings[n].on(samples.mesh, states[n].lift, by))
        products = (np.conj(vectors(bra)) * vectors(ket) for bra, ket in self._task.overlaps)
        return float(sum(samples.mesh.total(product) for product in products).real)
