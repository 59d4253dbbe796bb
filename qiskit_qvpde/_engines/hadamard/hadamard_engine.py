"""A number that is a sum of overlaps, from Hadamard tests."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import ZERO, Node, State
from ..._compiler.plan import Total
from ..._devices.device import Device, Measurement
from ..._overlaps.overlap import Overlap
from ..._problem.grid import layout_of
from ..._representations.known import Samples
from ..._representations.state import TrainedState
from .construction import Operand, Part
from .expansion import Expanded, Leaf
from .folded import FoldedConstruction, can_fold
from .paper import PaperConstruction


class MeasuredTotal:
    """Expands a `Total`. Only what holds no state at all is summed classically.

    Attributes:
        parts: Its tests, and the numbers that a state's own geometry gives.
    """

    def __init__(
        self, task: Total, samples: Samples, states: Mapping[StateId, TrainedState], folded: bool
    ) -> None:
        mesh, walled = samples.mesh, layout_of(samples.grid).walled
        read = {name: states[name] for tree in task.trees for name in sorted(tree.states)}
        operands = {name: Operand(state.model, state.x) for name, state in read.items()}
        leaves: dict[Node, Leaf] = {
            State(name): Leaf([name], 0 if state.lift is None else state.lift.on(mesh))
            for name, state in read.items()
        }
        folded = folded and all(can_fold(state.model, walled) for state in read.values())
        construction = (FoldedConstruction if folded else PaperConstruction)(
            samples, operands, leaves
        )
        # Folded, a bra's states add up to one series, so the noise scales with their sum.
        expander, leads = construction.expander, () if folded else set(read)
        self.parts: list[Part] = []
        self._known = 0.0
        for bra, ket in task.overlaps:
            left, right = expander.expand(bra), expander.expand(ket)
            self._known += float(np.real(mesh.total(np.conj(left.known) * right.known)))
            for trained, other in ((left.summands, right), (right.summands, Expanded(left.known))):
                if trained and (summands := expander.as_summands(other)):
                    self.parts += construction.parts(trained, ZERO, summands, leads)

    def measure(self, device: Device) -> Measurement:
        """Run the tests, in one call to the device."""
        tests = [part.value for part in self.parts if isinstance(part.value, Overlap)]
        own = (part.value for part in self.parts if isinstance(part.value, np.ndarray))
        value, variance = self._known + sum(float(each.sum()) for each in own), 0.0
        outcomes = device.measure(tests) if tests else []
        for test, (means, variances) in zip(tests, outcomes, strict=True):
            value += float(np.abs(test.weights) @ means)
            variance += float(np.abs(test.weights) ** 2 @ variances)
        return Measurement(value, variance**0.5)
