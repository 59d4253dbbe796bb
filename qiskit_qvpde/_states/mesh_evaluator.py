"""Residual trees by vector arithmetic: exact, with no ancilla and no N×N matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from .._ansatz.representation import Differences
from .._compiler.identity import StateId
from .._compiler.nodes import Data, Differenced, Edge, Node, State, Sum, Tangent
from .._compiler.plan import LargestSpeed, Total
from .._numerics.meshes.mesh import Stencils, Values
from .._problem.formulas import evaluate
from .samples import Samples
from .trained_state import TrainedState


class MeshEvaluator:
    """Evaluates trees and their adjoints on the samples' mesh.

    Stencils are handed down to the state that they act on, which may know them in closed form.

    Args:
        samples: The known functions.
        states: Each state's values after any stencils.
        mean_field: Replace each state that multiplies a tangent by its mean. The operator is then
            the ansatz's own geometry, and involves no overlap of two states.
    """

    def __init__(
        self,
        samples: Samples,
        states: Callable[[StateId, Stencils], np.ndarray],
        mean_field: bool = False,
    ) -> None:
        self._samples, self._states, self._mean_field = samples, states, mean_field
        self.mesh = samples.mesh
        self._multipliers: dict[int, Values] = {}

    @classmethod
    def of(
        cls, samples: Samples, states: Mapping[StateId, TrainedState], mean_field: bool = False
    ) -> MeshEvaluator:
        """Evaluate trees at some trained states."""
        mesh = samples.mesh
        return cls(samples, lambda name, stencils: states[name].on(mesh, stencils), mean_field)

    def __call__(
        self,
        node: Node,
        tangents: Mapping[StateId, Differences] | None = None,
        stencils: Stencils = (),
    ) -> Values:
        """Evaluate a tree. Tangents that are not given are zero."""
        if isinstance(node, State):
            values = self._states(node.name, stencils)
            return values.conj() if node.conjugated else values
        if isinstance(node, Sum):
            return self._sum(node, tangents, stencils)
        if isinstance(node, Differenced):
            return self(node.operand, tangents, (node.stencil, *stencils))
        if isinstance(node, Tangent):
            return tangents[node.name](stencils) if tangents and node.name in tangents else 0.0
        if isinstance(node, Data):
            values = self._samples(node)
        elif isinstance(node, Edge):
            values = self.mesh.edge(self(node.operand, tangents), node.axis, node.side)
        elif node.has_tangent:
            values = self.multiplier(node) * self(node.carrier, tangents)
        else:
            values = self._product(node.children)
        return self.mesh.differenced(values, stencils) if stencils else values

    def adjoint(
        self, node: Node, values: np.ndarray, stencils: Stencils = ()
    ) -> Iterator[tuple[StateId, np.ndarray, Stencils]]:
        """Carry values back through a tree that is linear in tangents, to each tangent in it."""
        if isinstance(node, Tangent):
            yield node.name, values, stencils
        elif isinstance(node, Sum):
            for weight, term in node.terms:
                scaled = values if weight == 1 else weight.conjugate() * values
                yield from self.adjoint(term, scaled, stencils)
        elif isinstance(node, Differenced):
            yield from self.adjoint(node.operand, values, (node.stencil, *stencils))
        else:
            values = self.mesh.transposed(values, stencils)
            if isinstance(node, Edge):
                yield from self.adjoint(node.operand, self.mesh.edge(values, node.axis, node.side))
            else:
                yield from self.adjoint(node.carrier, np.conj(self.multiplier(node)) * values)

    def number(self, task: Total | LargestSpeed) -> float:
        """Return a sum of overlaps, or a largest speed of transport."""
        if isinstance(task, Total):
            sums = (self.mesh.total(np.conj(self(bra)) * self(ket)) for bra, ket in task.overlaps)
            return float(np.real(sum(sums)))
        largest = 0.0
        for place in task.places:
            symbols = {name: self(node) for name, node in place.items()}
            for stage in task.stages:
                values = self._samples.symbols(stage) | symbols
                entries = [evaluate(entry, values) for entry in task.matrix]
                largest = max(largest, float(spectral_radii(entries).max()))
        return largest

    def multiplier(self, product: Node) -> Values:
        """Return what a product multiplies its tangent by."""
        if id(product) not in self._multipliers:
            others = [factor for factor in product.children if not factor.has_tangent]
            self._multipliers[id(product)] = self._product(others, self._mean_field)
        return self._multipliers[id(product)]

    def _sum(
        self, node: Sum, tangents: Mapping[StateId, Differences] | None, stencils: Stencils
    ) -> Values:
        if self.mesh.has_cells:
            # A stencil and its wall terms must cancel before another stencil amplifies them.
            node = node.factored
            if stencils and any(isinstance(term, Edge) for term in node.children):
                return self.mesh.differenced(self._sum(node, tangents, ()), stencils)
            return self.mesh.summed([w * self(term, tangents, stencils) for w, term in node.terms])
        total: Values = None
        for weight, term in node.terms:
            values = self(term, tangents, stencils)
            if total is None:
                total = values if weight == 1 else weight * values
            elif weight == -1:
                total = total - values
            else:
                total = total + (values if weight == 1 else weight * values)
        return 0.0 if total is None else total

    def _product(self, factors: Iterable[Node], averaged: bool = False) -> Values:
        product = None
        for factor in factors:
            values = self.mesh.mean(self(factor)) if averaged and factor.states else self(factor)
            product = values if product is None else product * values
        return product


def spectral_radii(entries: list[np.ndarray]) -> np.ndarray:
    """Return the largest modulus of a matrix's eigenvalues at each point, given its entries."""
    size, stacked = math.isqrt(len(entries)), np.stack(np.broadcast_arrays(*entries), axis=-1)
    # Fields that are no longer finite are reported by the step that they spoil.
    stacked = np.where(np.isfinite(stacked).all(axis=-1, keepdims=True), stacked, 0)
    matrices = stacked.reshape(*stacked.shape[:-1], size, size)
    return np.abs(np.linalg.eigvals(matrices) if size > 1 else stacked).max(axis=-1)
