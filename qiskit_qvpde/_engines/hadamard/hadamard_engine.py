"""The engine that measures fits and numbers by Hadamard tests."""

from __future__ import annotations

import numpy as np

from ..._compiler.nodes import ZERO, Node, State
from ..._compiler.plan import Fit, Total
from ..._devices.device import Measurement
from ..._overlaps.overlap import Overlap
from ..._problem.grid import layout_of
from ..optimizing import MeasuringEngine
from ..posed import Part
from .construction import Operand
from .expansion import Expanded, Leaf
from .folded import FoldedConstruction, can_fold
from .hadamard_fit import HadamardFit
from .paper import PaperConstruction


class HadamardEngine(MeasuringEngine):
    """Runs one test for each term and each parameter, folded where the ansätze allow it."""

    def posed(self, fit: Fit) -> HadamardFit:
        """Put a fit on the device."""
        workspace = self._workspace
        folded = workspace.construction != "paper"
        return HadamardFit(fit, workspace.samples, workspace.states, workspace.device, folded)

    def number_parts(self, task: Total) -> list[Part]:
        """Return the tests of a sum of overlaps, and what a state's own geometry adds to it."""
        return self._expanded(task)[1]

    def _measure(self, task: Total) -> Measurement:
        known, parts = self._expanded(task)
        tests = [part.value for part in parts if isinstance(part.value, Overlap)]
        own = (part.value for part in parts if isinstance(part.value, np.ndarray))
        value, variance = known + sum(float(each.sum()) for each in own), 0.0
        deviations = [np.abs(test.weights) for test in tests]
        outcomes = self._workspace.device.measure(tests, deviations) if tests else []
        for test, (means, variances) in zip(tests, outcomes, strict=True):
            value += float(np.abs(test.weights) @ means)
            variance += float(np.abs(test.weights) ** 2 @ variances)
        return Measurement(value, variance**0.5)

    def _expanded(self, task: Total) -> tuple[float, list[Part]]:
        """Return the sum of the overlaps that hold no state at all, and the parts of the others."""
        workspace, samples = self._workspace, self._workspace.samples
        mesh, walled = samples.mesh, layout_of(samples.grid).walled
        read = {name: workspace.states[name] for tree in task.trees for name in sorted(tree.states)}
        operands = {name: Operand(state.model, state.x) for name, state in read.items()}
        leaves: dict[Node, Leaf] = {
            State(name): Leaf([name], 0 if state.lift is None else state.lift.on(mesh))
            for name, state in read.items()
        }
        is_folded = workspace.construction != "paper" and all(
            can_fold(state.model, walled) for state in read.values()
        )
        kind = FoldedConstruction if is_folded else PaperConstruction
        construction = kind(samples, operands, leaves)
        # Folded, a bra's states add up to one series, so the noise scales with their sum.
        expander, leads = construction.expander, () if is_folded else set(read)
        known, parts = 0.0, list[Part]()
        for bra, ket in task.overlaps:
            left, right = expander.expand(bra), expander.expand(ket)
            known += float(np.real(mesh.total(np.conj(left.known) * right.known)))
            for trained, other in ((left.summands, right), (right.summands, Expanded(left.known))):
                if trained and (summands := expander.as_summands(other)):
                    parts += construction.parts(trained, ZERO, summands, leads)
        return known, parts
