"""The engine that measures fits and numbers by the readout construction."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Fit, Total
from ..._devices.device import Measurement
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.trained_state import TrainedState
from ..optimizing import MeasuringEngine
from ..posed import Part
from ..workspace import Workspace
from .readout_fit import ReadoutFit
from .state_reader import Reading, StateReader

_NOISE_DRAWS = 12


class ReadoutEngine(MeasuringEngine):
    """Reads each state once a step, and serves that step's fits and numbers from the counts.

    Attributes:
        reader: What holds the step's readings.
    """

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.reader = StateReader(workspace, workspace.device)

    def posed(self, fit: Fit, is_plain: bool = False) -> ReadoutFit:
        """Put a fit on the device. A plain one is not preconditioned."""
        workspace, allots = self._workspace, self._workspace.settings.allocate_shots
        return ReadoutFit(fit, workspace.samples, workspace.states, self.reader, allots, is_plain)

    def number_parts(self, task: Total) -> list[Part]:
        """Return the circuits that a number still needs, and from then on take them as run."""
        states = self._states(task)
        tests = self.reader.unread([states])
        self.reader.read([states], states.values(), is_ideal=True)
        return [Part(next(iter(states)), slice(None), test) for test in tests]

    def _measure(self, task: Total) -> Measurement:
        states, samples = self._states(task), self.reader.samples

        def total(readings: Mapping[StateId, Reading]) -> float:
            values = MeshEvaluator(
                samples, lambda n, by: readings[n].on(samples.mesh, states[n].lift, by)
            )
            return values.number(task)

        (readings,), rng = self.reader.read([states], states.values()), np.random.default_rng(0)
        value, misses = total(readings), []
        for _ in range(_NOISE_DRAWS):
            moved = {reading: reading.perturbed(rng) for reading in readings.values()}
            misses.append(total({name: moved[each] for name, each in readings.items()}) - value)
        return Measurement(value, float(np.sqrt(np.mean(np.square(misses)))))

    def _states(self, task: Total) -> dict[StateId, TrainedState]:
        states = self._workspace.states
        return {name: states[name] for tree in task.trees for name in sorted(tree.states)}
