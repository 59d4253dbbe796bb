"""The engine that sets switches in a measured run."""

from __future__ import annotations

from typing import Any

from .._errors import InputError
from .._problem.problem import statement_of
from .._states.mesh_evaluator import MeshEvaluator
from .readout.readout_engine import ReadoutEngine
from .switching import Switching
from .workspace import Workspace


def require_counts(workspace: Workspace) -> None:
    """Refuse a device that cannot read the states on which a problem's switches depend."""
    if workspace.settings.estimator is not None and statement_of(workspace.problem).has_switches:
        raise InputError(
            "lower_bound, and max, min, abs, sign and Heaviside of a field, choose a branch from "
            "the counts of a reading, and an Estimator gives no counts. Use sampler=, backend= or "
            "shots=."
        )


class SwitchEngine(ReadoutEngine):
    """Chooses each branch from the device's readings of the states, never from their parameters.

    It shares its readings with another engine, so that no state is read twice in a step.
    """

    def __init__(self, readout: ReadoutEngine) -> None:
        vars(self).update(vars(readout))

    def number(self, task: Any) -> None:
        """Read the states in some switches' arguments, and set the switches."""
        assert isinstance(task, Switching)
        states, samples = self._workspace.states, self.reader.samples
        read = {name: states[name] for tree in task.trees for name in sorted(tree.states)}
        (readings,) = self.reader.read([read], read.values())
        values = MeshEvaluator(
            samples, lambda name, by: readings[name].on(samples.mesh, read[name].lift, by)
        )
        task.read(values, samples)
