"""Residual trees by vector arithmetic: exact, with no ancilla and no N×N matrix."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._compiler.identity import StateId
from .._compiler.nodes import Data, Differenced, Edge, Node, Product, State, Sum, Tangent
from .known import Samples
from .models import Differences, Stencils, differenced


class Vectors:
    """Evaluates trees, their adjoints and their symbols.

    Stencils are handed down to the state that they act on, which may know them in closed form.

    Args:
        samples: The known functions.
        states: Each state's values after any stencils, by name.
        mean_field: Replace each state that multiplies a tangent by its mean. The operator is then
            the ansatz's own geometry, and involves no overlap of two states.
    """

    def __init__(
        self, samples: Samples, states: Callable[[StateId], Differences], mean_field: bool = False
    ) -> None:
        self._samples, self._states, self._mean_field = samples, states, mean_field
        self._shape = samples.shape
        self._multipliers: dict[int, Any] = {}

    def __call__(
        self,
        node: Node,
        tangents: Mapping[StateId, Differences] | None = None,
        stencils: Stencils = (),
    ) -> Any:
        """Evaluate a tree. Tangents that are not given are zero."""
        if isinstance(node, State):
            values = self._states(node.name)(stencils)
            return values.conj() if node.conjugated else values
        if isinstance(node, Sum):
            total: Any = 0.0
            for weight, term in node.terms:
                values = self(term, tangents, stencils)
                total = total + (values if weight == 1 else weight * values)
            return total
        if isinstance(node, Differenced):
            return self(node.operand, tangents, (node.stencil, *stencils))
        if isinstance(node, Tangent):
            return tangents[node.name](stencils) if tangents and node.name in tangents else 0.0
        if isinstance(node, Data):
            values = self._samples(node)
        elif isinstance(node, Edge):
            values = self.edge(self(node.operand, tangents), node)
        elif node.has_tangent:
            values = self.multiplier(node) * self(_carrier(node), tangents)
        else:
            values = self._product(node.children)
        return differenced(self.whole(values), stencils) if stencils else values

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
            values = differenced(values, tuple(s.adjoint() for s in reversed(stencils)))
            if isinstance(node, Edge):
                yield from self.adjoint(node.operand, self.edge(values, node))
            else:
                yield from self.adjoint(_carrier(node), np.conj(self.multiplier(node)) * values)

    def symbol(self, node: Node, name: StateId, wavenumbers: list[np.ndarray]) -> Any:
        """Estimate what a tree multiplies each mode of one tangent by, from mean coefficients."""
        if isinstance(node, Tangent):
            return float(node.name == name)
        if isinstance(node, Sum):
            return sum(weight * self.symbol(term, name, wavenumbers) for weight, term in node.terms)
        if isinstance(node, Differenced):
            own = node.stencil.symbol(wavenumbers[node.stencil.axis])
            return own * self.symbol(node.operand, name, wavenumbers)
        if isinstance(node, Product):
            return np.mean(self.multiplier(node)) * self.symbol(_carrier(node), name, wavenumbers)
        return 0.0

    def whole(self, values: Any) -> np.ndarray:
        """Give values the grid's shape along the trailing axes."""
        shape = np.shape(values)
        if shape[-len(self._shape) :] == self._shape:
            return values
        return np.broadcast_to(values, np.broadcast_shapes(shape, self._shape))

    def multiplier(self, product: Node) -> Any:
        """Return what a product multiplies its tangent by."""
        if id(product) not in self._multipliers:
            others = [factor for factor in product.children if not factor.has_tangent]
            self._multipliers[id(product)] = self._product(others, self._mean_field)
        return self._multipliers[id(product)]

    def _product(self, factors: Any, averaged: bool = False) -> Any:
        product = None
        for factor in factors:
            values = np.mean(self(factor)) if averaged and factor.states else self(factor)
            product = values if product is None else product * values
        return product

    def edge(self, values: Any, edge: Edge) -> np.ndarray:
        """Return values that are zero outside an edge's cells."""
        values = self.whole(values)
        kept = np.zeros(values.shape, np.result_type(values, float))
        kept.swapaxes(edge.axis, -1)[..., -edge.side] = values.swapaxes(edge.axis, -1)[
            ..., -edge.side
        ]
        return kept


def _carrier(product: Node) -> Node:
    return next(factor for factor in product.children if factor.has_tangent)
