"""Residual trees by the arithmetic of tensor trains.

A difference of order q on 2ⁿ points multiplies a train's rounding by 2^qn, so on a fine axis no
stencil acts bare. Each is joined to a smoothing (1 − ℓ²Δ)⁻¹ before either becomes a train:

- An implicit fit's whole residual is preconditioned by one, with ℓ the distance that diffusion
  covers in a step. That changes no solution, and serves every stencil outside a product.
- Any other stencil takes a *filter*, whose ℓ is too short for the solution to feel. Under a
  product with a coefficient, only the coefficient's departure from its mean needs one.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import reduce
from typing import NamedTuple

from ..._compiler.identity import StateId
from ..._compiler.nodes import ONE, Data, Differenced, Edge, Node, Product, State, Sum
from ..._numerics.tensors import trains
from ..._numerics.tensors.kernels import Cascade, EdgeCell, Smoothing
from ..._numerics.tensors.sums import TrainTerm, summed
from ..._numerics.tensors.trains import Rounded, Train, TrainOperator
from .cascades import (
    WeightedActions,
    cells_read,
    derivative_of,
    has_edge,
    is_coarse,
    operators_of,
    reads_wall_flux,
    taps_of,
)
from .forms import Form, OperatorProduct, StencilFilters, filter_length, order
from .leaves import TrainLeaves

Cascades = tuple[Cascade, ...]
Orders = tuple[int, ...]


_LARGE_OPERATOR = 48
# A filter's lengths start just below the one asked for and fall by a ratio, so that none equals
# another or a preconditioner's: partial fractions need distinct poles.
_JUST_BELOW, _LENGTH_RATIO = 0.999, 0.7


class _Piece(NamedTuple):
    """A weight, times a cascade along each axis, on a state, a known function or a product."""

    weight: complex
    cascades: Cascades
    leaf: Node


class TrainEvaluator:
    """Evaluates the trees of one task."""

    def __init__(self, leaves: TrainLeaves, unknowns: Collection[StateId] = ()) -> None:
        self._leaves, self._unknowns, self._qubits = leaves, frozenset(unknowns), leaves.qubits
        self._axes, self._sites = range(-len(self._qubits), 0), sum(self._qubits)
        self._bare: Cascades = ((),) * len(self._qubits)
        self._unsmoothed = (Smoothing(),) * len(self._qubits)
        self._multipliers: dict[tuple[int, Cascades], Train] = {}

    def plain(self, node: Node) -> StencilFilters:
        """Return the treatment of a tree that no preconditioner multiplies."""
        lengths = (filter_length(order(node, a), self._qubits[a]) for a in self._axes)
        return StencilFilters(self._unsmoothed, tuple(lengths))

    def value(self, node: Node, treatment: StencilFilters | None = None) -> Train:
        """Return a tree with no unknown in it."""
        return self.total(self.form(node, treatment or self.plain(node)).terms)

    def rounded(self, form: Form, bond: int, factor: complex = 1.0) -> Rounded:
        """Return the nearest train to a multiple of a form's known terms."""
        if not form.terms:
            return Rounded(trains.constant(0.0, self._sites), 0.0)
        train, loss = summed(form.terms, bond)
        return Rounded(trains.scaled(train, factor), loss)

    def total(self, terms: list[TrainTerm]) -> Train:
        """Add up some terms."""
        if not terms:
            return trains.constant(0.0, self._sites)
        (operator, train), *more = terms
        if not more and trains.largest_bond(operator) == 1:
            return [op[0, :, :, 0] @ core for op, core in zip(operator, train, strict=True)]
        return summed(terms, self._leaves.bond).train

    def form(self, node: Node, treatment: StencilFilters, edges: Cascades | None = None) -> Form:
        """Return a tree's operators and terms, or those of its values in some edge cells."""
        pieces = list(self._pieces(node, 1.0, edges or self._bare, treatment))
        filtered = [self._filtered(node, pieces, treatment, axis) for axis in self._axes]
        groups: dict[tuple[Node, StencilFilters | None, Cascades], list[WeightedActions]] = (
            defaultdict(list)
        )
        for weight, cascades, leaf in pieces:
            smoothings = zip(cascades, filtered, treatment.smoothings, strict=True)
            factors = tuple((new if cascade else old, cascade) for cascade, new, old in smoothings)
            if isinstance(leaf, Product):
                # A wall's slope is that of a state, and not of a product's values on the faces.
                factors = tuple((s._replace(span=0), cascade) for s, cascade in factors)
                groups[leaf, *self._inside(cascades, treatment)].append((weight, factors))
            else:
                groups[leaf, None, ()].append((weight, factors))
        form = Form()
        for (leaf, inside, cells), monomials in groups.items():
            number, operators = operators_of(tuple(monomials), self._qubits)
            if not operators:
                continue
            if isinstance(leaf, Product) and inside is not None:
                self._add_product(form, number, operators, leaf, treatment, inside, cells)
            elif isinstance(leaf, State) and leaf.name in self._unknowns:
                form.operators[leaf.name] += [(operator,) for operator in operators]
            else:
                form.terms += [(operator, self._leaf(leaf)) for operator in operators]
        return form

    def sizes(self, node: Node, counts: Callable[[StateId], bool]) -> dict[Orders, complex]:
        """Return roughly what a tree multiplies some states' differences by, for each order.

        Differences are not divided by the spacing here. Moduli add, so that no term hides another.
        """
        found: dict[Orders, list[complex]] = defaultdict(list)
        unfiltered = StencilFilters(self._unsmoothed, (0.0,) * len(self._qubits))
        for weight, cascades, leaf in self._pieces(node, 1.0, self._bare, unfiltered):
            if not any(map(counts, leaf.states)) or any(map(has_edge, cascades)):
                continue
            inner: dict[Orders, complex] = {(0,) * len(cascades): 1.0}
            if isinstance(leaf, Product):
                multiplier = self._multiplier(leaf, self._bare)
                square = abs(trains.inner(multiplier, multiplier)) / 2**self._sites
                weight *= cmath.rect(square**0.5, cmath.phase(trains.mean(multiplier)))
                inner = self.sizes(self._carrier(leaf), counts)
            own, factors = zip(*map(derivative_of, cascades), strict=True)
            for orders, size in inner.items():
                total = tuple(a + b for a, b in zip(orders, own, strict=True))
                found[total].append(weight * size * math.prod(factors))
        return {q: cmath.rect(sum(map(abs, s)), cmath.phase(sum(s))) for q, s in found.items()}

    def ghosts(self, node: Node, axis: int) -> tuple[float, float] | None:
        """Return how to close a smoothing so that it tames a tree's terms in the edge cells."""
        if not self._leaves.is_walled(axis):
            return None
        total, stencils = order(node, axis), []
        while node.children:
            if isinstance(node, Differenced) and node.stencil.axis == axis:
                stencils.append(node.stencil)
            node = max(node.children, key=lambda c: (order(c, axis), bool(c.states)))
        closed = next((taps_of(s)[1].ghosts for s in stencils if s.order == 2), None)
        if not isinstance(node, State) or total < 2:
            return closed or (1, 1)
        signs = closed or self._leaves.ghosts(node.name, axis)
        lower, upper = (
            -1 if self._leaves.is_open(node.name, axis, s) else signs[s] for s in (0, 1)
        )
        return lower, upper

    def _pieces(
        self, node: Node, weight: complex, cascades: Cascades, treatment: StencilFilters
    ) -> Iterator[_Piece]:
        if isinstance(node, Sum):
            for fraction, term in node.terms:
                yield from self._pieces(term, weight * fraction, cascades, treatment)
        elif isinstance(node, Differenced | Edge):
            longer = list(cascades)
            if isinstance(node, Edge):
                longer[node.axis] += (EdgeCell(node.side),)
            else:
                scale, taps = taps_of(node.stencil)
                longer[node.stencil.axis] += (taps,)
                weight *= scale
            yield from self._pieces(node.operand, weight, tuple(longer), treatment)
        elif isinstance(node, Data) and node.is_uniform:
            yield _Piece(weight * self._leaves.number(node), cascades, ONE)
        elif isinstance(node, Product):
            varying = [factor for factor in node.factors if not factor.is_uniform]
            for factor in node.factors:
                if isinstance(factor, Data) and factor.is_uniform:
                    weight *= self._leaves.number(factor)
            if len(varying) < 2:
                yield from self._pieces((*varying, ONE)[0], weight, cascades, treatment)
                return
            inside, cells = self._inside(cascades, treatment)
            for axis in self._axes:
                if inside.filters[axis] and reads_wall_flux(cascades[axis]) and order(node, axis):
                    # A filter would let flux leak through the wall, so that face goes without.
                    for is_kept in (True, False):
                        longer = list(cascades)
                        longer[axis] += (EdgeCell(1, is_kept),)
                        yield from self._pieces(node, weight, tuple(longer), treatment)
                    return
            yield _Piece(weight, cascades, node)
            if mean := self._mean(node, treatment, inside, cells):
                yield from self._pieces(self._carrier(node), weight * mean, cascades, treatment)
        else:
            yield _Piece(weight, cascades, node)

    def _filtered(
        self, node: Node, pieces: list[_Piece], treatment: StencilFilters, axis: int
    ) -> Smoothing:
        """Return the smoothing of the pieces with a stencil along an axis, or its wall terms."""
        smoothing, length = treatment.smoothings[axis], treatment.filters[axis]
        if not length:
            return smoothing
        highest = max((derivative_of(piece.cascades[axis])[0] for piece in pieces), default=0)
        missing = (highest + 1) // 2 - len(smoothing.lengths)
        if missing <= 0:
            return smoothing
        # No two lengths may be equal, and a preconditioner's is hardly ever such a multiple.
        lengths = tuple(length * _JUST_BELOW * _LENGTH_RATIO**k for k in range(missing))
        ghosts = smoothing.ghosts if smoothing.lengths else self.ghosts(node, axis)
        return Smoothing(smoothing.lengths + lengths, ghosts)

    def _inside(
        self, cascades: Cascades, treatment: StencilFilters
    ) -> tuple[StencilFilters, Cascades]:
        """Return the treatment of a product's carrier, and the edge cells that it is wanted in."""
        pairs = zip(cascades, treatment.filters, strict=True)
        filters = tuple(0.0 if has_edge(cascade) else length for cascade, length in pairs)
        cells = tuple(map(cells_read, cascades))
        smoothings = tuple(Smoothing(span=s.span) for s in treatment.smoothings)
        return StencilFilters(smoothings, filters), cells

    def _mean(
        self, node: Product, outside: StencilFilters, inside: StencilFilters, cells: Cascades
    ) -> complex:
        """Return the part of a coefficient whose stencils the preconditioner takes unfiltered."""
        is_worthwhile = any(
            outside.smoothings[a].lengths and inside.filters[a] and order(self._carrier(node), a)
            for a in self._axes
        )
        return trains.mean(self._multiplier(node, cells)) if is_worthwhile else 0.0

    def _carrier(self, product: Product) -> Node:
        """Return the factor with the unknown, or else the last of the highest derivatives."""

        def rank(factor: Node) -> tuple[bool, int]:
            orders = sum(order(factor, axis) for axis in self._axes)
            return not self._unknowns.isdisjoint(factor.states), orders

        return max((f for f in reversed(product.factors) if not f.is_uniform), key=rank)

    def _multiplier(self, product: Product, cells: Cascades) -> Train:
        """Return the product of the factors that vary, but for the carrier."""
        if (id(product), cells) not in self._multipliers:
            factors = [factor for factor in product.factors if not factor.is_uniform]
            factors.remove(self._carrier(product))
            values = [
                self.total(self.form(f, self._inside(cells, self.plain(f))[0], cells).terms)
                for f in factors
            ]
            while values[1:]:
                values[:2] = [self.total([(trains.diagonal(values[0]), values[1])])]
            self._multipliers[id(product), cells] = values[0]
        return self._multipliers[id(product), cells]

    def _add_product(
        self,
        form: Form,
        number: complex | None,
        outer: list[TrainOperator],
        product: Product,
        outside: StencilFilters,
        inside: StencilFilters,
        cells: Cascades,
    ) -> None:
        multiplier = self._multiplier(product, cells)
        if mean := self._mean(product, outside, inside, cells):
            terms = trains.added([multiplier, trains.constant(-mean, self._sites)])
            multiplier = trains.rounded(terms, self._leaves.bond).train
        inner, diagonal = (
            self.form(self._carrier(product), inside, cells),
            trains.diagonal(multiplier),
        )
        for name, operators in inner.operators.items():
            merged = trains.added([reduce(self._composed, layers) for layers in operators])
            form.operators[name] += [_fused(operator, diagonal, merged) for operator in outer]
        if not inner.terms:
            return
        carrier = self.total(inner.terms)
        if number is not None:
            form.terms.append((trains.scaled(diagonal, number), carrier))
        else:
            values = self.total([(diagonal, carrier)])
            form.terms += [(operator, values) for operator in outer]

    def _composed(self, outer: TrainOperator, inner: TrainOperator) -> TrainOperator:
        product = trains.composed(outer, inner)
        is_large = trains.largest_bond(product) > _LARGE_OPERATOR
        return trains.compressed(product) if is_large and is_coarse(self._qubits) else product

    def _leaf(self, leaf: Node) -> Train:
        if isinstance(leaf, State):
            train = self._leaves.state(leaf.name)
            return trains.conjugated(train) if leaf.conjugated else train
        assert isinstance(leaf, Data)
        return trains.constant(1.0, self._sites) if leaf == ONE else self._leaves.known(leaf)


def _fused(*operators: TrainOperator) -> OperatorProduct:
    """Multiply out those neighbours of which one has no bond, since that costs nothing."""
    layers = [operators[0]]
    for operator in operators[1:]:
        if 1 in map(trains.largest_bond, (layers[-1], operator)):
            layers[-1] = trains.composed(layers[-1], operator)
        else:
            layers.append(operator)
    return tuple(layers)
