"""A fit whose cost and derivatives come from Hadamard tests alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import Node, State, Tangent, combine, terms_of
from ..._compiler.plan import Fit
from ..._devices.device import Device
from ..._optimizers.optimizer import Calls, Fitted, Memory
from ..._overlaps.overlap import Overlap
from ..._problem.grid import layout_of
from ..._states.samples import Samples
from ..._states.trained_state import TrainedState
from ..posed import MeasuredFit, Part
from .construction import Construction, Operand
from .expansion import Leaf, Summands
from .folded import FoldedConstruction, can_fold
from .paper import PaperConstruction, by_parameter
from .sampled_steps import assessed, in_angles, in_coefficients

# The inverse curvature is symmetric, so its images of random signs show the norms of its columns.
_PROBES = 8


class HadamardFit(MeasuredFit):
    """Measures a fit on a device. Each method makes one call to it.

    Args:
        fit: What to minimize.
        samples: The known functions.
        states: The trained states, and the unknowns at their warm starts.
        device: What runs its Hadamard tests.
        folded: Whether to fold stencils and block-encode Diagonals, where the ansätze allow it.
    """

    def __init__(
        self,
        fit: Fit,
        samples: Samples,
        states: Mapping[StateId, TrainedState],
        device: Device,
        folded: bool,
    ) -> None:
        super().__init__(fit, samples, states, device)
        walled = layout_of(samples.grid).walled
        self.is_folded = folded and all(can_fold(states[n].model, walled) for n in self._names)
        # How far an error in each component of the gradient moves a step, where that is known.
        self._gains = np.ones(len(self.x0))

    def gauss_newton(self, limit: int | None, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Step by measured gradients, in a series' coefficients or else in angles."""
        if not self.is_linear:
            return in_angles(self, self._iterations(limit))
        geometry = self.normal_equations(self.geometry, memory)
        if self.device.is_allotted:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(self.x0)))
            self._gains = np.sqrt(np.mean([geometry.solve(row) ** 2 for row in signs], axis=0))
        return in_coefficients(self, geometry.solve, self._iterations(limit))

    def gauss_newton_calls(self, limit: int | None, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls of `gauss_newton`: a gradient at the start, and then the iterations."""
        calls, more = [Calls(self.gradient_parts(self.x0), 1, 1)], self._iterations(limit) - 1
        if not self.is_linear:
            calls.append(Calls(self.gradient_parts(elsewhere), min(more, 1), more))
        elif self.fit.has_diagonal:
            calls.append(Calls(self.curvature_parts(self.x0, elsewhere), min(more, 1), more))
        return calls

    def assess(self, x: np.ndarray, cost: float) -> Fitted:
        """Measure how far from the minimum a search has stopped."""
        return assessed(self, x)

    def measured_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the cost's gradient, Re⟨∂ᵢr|r⟩, and its variance."""
        return self._by_parameter(x, self.gradient_parts(x))

    def curvature(self, x: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Re⟨∂ᵢr|change of r under a step⟩ and its variance, for a linear fit."""
        return self._by_parameter(x, self.curvature_parts(x, step))

    def measured_costs(self, points: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost at each point, less a part that is the same at all, and its variance."""
        groups = [self.cost_parts(x) for x in points]
        self.evaluations += len(groups)
        results = iter(self.run([part for group in groups for part in group]))
        totals = [sum((np.ravel(next(results)) for _ in group), np.zeros(2)) for group in groups]
        values, variances = np.transpose(totals)
        return values, variances

    def gradient_parts(self, x: np.ndarray) -> list[Part]:
        """Expand the gradient."""
        return self._against_tangents(x, self.fit.residuals, {})

    def curvature_parts(self, x: np.ndarray, step: np.ndarray) -> list[Part]:
        """Expand the curvature along a step."""
        spans = self.spans
        steps = {name: Operand(model, step[spans[name]]) for name, model in self.models.items()}
        return self._against_tangents(x, self.fit.tangents, steps)

    def cost_parts(self, x: np.ndarray) -> list[Part]:
        """Expand the cost."""
        construction, blocks, leads = self.cost_summands(x, self.is_folded)
        return [part for block in blocks for part in construction.parts(*block, leads)]

    def cost_summands(
        self, x: np.ndarray, folded: bool
    ) -> tuple[Construction, list[tuple[Summands, Node, Summands]], set[StateId]]:
        """Write each ‖r‖² as Re⟨v|2r − v⟩ plus a constant, where v is the part of r that varies.

        Folded, only the increments from the warm start vary, so the noise scales with them.
        """
        operands, leaves = self._operands(self.x0 if folded else x, merged=folded)
        leads = {name.change if folded else name for name in self.models}
        for name, model in self.models.items() if folded else ():
            operands[name.change] = Operand(model, (x - self.x0)[self.spans[name]])
            names, lift = leaves[State(name)]
            leaves[State(name)] = Leaf([*names, name.change], lift)
        construction = self._construction(operands, leaves, folded)
        blocks = []
        for tree in self.fit.residuals:
            moving = combine(t for t in terms_of(tree) if not t[1].states.isdisjoint(self.models))
            varying = {
                summand: weight
                for summand, weight in construction.expander.expand(moving).summands.items()
                if any(factor.name in leads for factor in summand.factors)
            }
            blocks.append((varying, combine([(2, tree)]), {w: -c for w, c in varying.items()}))
        return construction, blocks, leads

    def _against_tangents(
        self, x: np.ndarray, trees: Sequence[Node], steps: Mapping[StateId, Operand]
    ) -> list[Part]:
        operands, leaves = self._operands(x, merged=True)
        for name, model in self.models.items():
            operands[name.tangent] = Operand(model, operands[name].x, is_tangent=True)
            leaves[Tangent(name)] = Leaf([name.tangent])
        operands |= {name.change: step for name, step in steps.items()}
        construction = self._construction(operands, leaves, self.is_folded)
        bras = [construction.expander.expand(tree).summands for tree in self.fit.tests]
        leaves |= {Tangent(name): Leaf([name.change]) for name in steps}
        leads = {name.tangent for name in self.models}
        pairs = zip(bras, trees, strict=True)
        return [part for bra, tree in pairs for part in construction.parts(bra, tree, {}, leads)]

    def _operands(
        self, x: np.ndarray, merged: bool
    ) -> tuple[dict[StateId, Operand], dict[Node, Leaf]]:
        """Name the states. Merged, a warm start takes its source's name, and so cancels it."""
        states, operands = self.states(x), dict[StateId, Operand]()
        leaves: dict[Node, Leaf] = {}
        for name in self._names:
            state = states[name]
            same = (other for other, known in operands.items() if merged and known.x is state.x)
            alias = next(same, name)
            operands[name] = Operand(state.model, state.x)
            names = [] if merged and state.is_blank else [alias]
            leaves[State(name)] = Leaf(
                names, 0 if state.lift is None else state.lift.on(self.samples.mesh)
            )
        return operands, leaves

    def _construction(
        self, operands: dict[StateId, Operand], leaves: dict[Node, Leaf], folded: bool
    ) -> Construction:
        kind = FoldedConstruction if folded else PaperConstruction
        return kind(self.samples, operands, leaves)

    def run(
        self, parts: Sequence[Part], leverages: Mapping[StateId, np.ndarray] | None = None
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each part's values and their variances.

        Args:
            parts: What to measure.
            leverages: By bra, how far a unit error in each of its rows moves the fit's result.
        """
        tests, deviations = [], []
        for bra, rows, value in parts:
            if isinstance(value, Overlap):
                tests.append(value)
                deviations.append(
                    np.abs(value.weights) * (leverages[bra][rows] if leverages else 1)
                )
        outcomes = iter(self.device.measure(tests, deviations) if tests else ())
        results = []
        for _, _, value in parts:
            if isinstance(value, Overlap):
                (means, variances), sizes = next(outcomes), np.abs(value.weights)
                results.append((sizes * means, sizes**2 * variances))
            elif isinstance(value, np.ndarray):
                results.append((value, np.zeros_like(value)))
        return results

    def _leverages(self, chains: Mapping[StateId, Any]) -> dict[StateId, np.ndarray]:
        """Return how far an error in each row of the unknowns' tangents moves a step."""
        found = {}
        for name, chain in chains.items():
            gains = self._gains[self.spans[name]]
            found[name.tangent] = gains if chain is None else np.sqrt(chain.power(2).T @ gains**2)
        return found

    def _by_parameter(self, x: np.ndarray, parts: Sequence[Part]) -> tuple[np.ndarray, np.ndarray]:
        self.evaluations += 1
        chains = {
            name: by_parameter(Operand(self.models[name], x[span]))
            for name, span in self.spans.items()
        }
        results = self.run(parts, self._leverages(chains))
        gradient, variance = np.zeros((2, len(x)))
        for name, span in self.spans.items():
            chain = chains[name]
            totals = np.zeros((2, span.stop - span.start if chain is None else chain.shape[1]))
            for part, result in zip(parts, results, strict=True):
                if part.bra == name.tangent:
                    totals[:, part.rows] += result
            gradient[span] = totals[0] if chain is None else chain @ totals[0]
            variance[span] = totals[1] if chain is None else chain.power(2) @ totals[1]
        return gradient, variance
