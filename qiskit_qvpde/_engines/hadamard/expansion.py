"""Residual trees multiplied out into sums of summands: products of moved states.

The paper's construction writes each stencil as a sum of shifts. The folded one leaves it on the
state that it acts on, by the product rule, so that no weight grows with the grid.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import Data, Differenced, Edge, Node, Product, State, Sum, Tangent
from ..._numerics.meshes.extension import is_constant
from ..._numerics.stencil import Stencil
from ..._problem.grid import layout_of
from ..._states.samples import Samples

# Known values that cancel to this fraction of their size are rounding errors.
_ROUNDING = 1e-13
Parities = tuple[tuple[int, int] | None, ...]


class AxisMove(NamedTuple):
    """What acts on a state along one axis: a shift, and how often each folded stencil does.

    `step` and `mean` look ahead. `sides` averages the two neighbours.
    """

    shift: int = 0
    first: int = 0
    second: int = 0
    sides: int = 0
    step: int = 0
    mean: int = 0

    @property
    def parity(self) -> int:
        """What it does to a state's sign under reflection in a face: 0 if it leaves none."""
        return 0 if self.shift or self.step or self.mean else (-1) ** self.first


class MovedState(NamedTuple):
    """One state in a product, with its move along each axis."""

    name: StateId
    conjugated: bool
    moves: tuple[AxisMove, ...]

    def moved(self, axis: int, kind: str, amount: int = 1) -> MovedState:
        """Add to one count of one axis's move."""
        moves = list(self.moves)
        moves[axis] = moves[axis]._replace(**{kind: getattr(moves[axis], kind) + amount})
        return self._replace(moves=tuple(moves))


class Summand(NamedTuple):
    """A pointwise product. Along an axis with a cell, it is zero outside that cell."""

    factors: tuple[MovedState, ...]
    cells: tuple[int | None, ...]

    def pinned(self, axis: int, cell: int, shift: int = 0) -> Summand:
        """Return what holds, at `cell` alone, this one's value `shift` cells further."""
        cells = list(self.cells)
        cells[axis] = cell
        return Summand(tuple(f.moved(axis, "shift", shift) for f in self.factors), tuple(cells))


Summands = dict[Summand, complex]


class Leaf(NamedTuple):
    """What a state stands for: a sum of named states, plus known values."""

    names: Sequence[StateId]
    known: Any = 0


class Traits(NamedTuple):
    """Whether a named state is real, and its signs under reflection in each axis's faces."""

    is_real: bool
    parities: Parities


@dataclass
class Expanded:
    """Known values plus a sum of summands."""

    known: Any = 0
    summands: Summands = field(default_factory=dict)


def collect(pairs: Iterable[tuple[Summand, complex]]) -> Summands:
    """Merge equal summands, and drop those that cancel."""
    sums: Summands = defaultdict(complex)
    sizes: dict[Summand, float] = defaultdict(float)
    for summand, weight in pairs:
        sums[summand] += weight
        sizes[summand] += abs(weight)
    return {
        summand: total for summand, total in sums.items() if abs(total) > 1e-15 * sizes[summand]
    }


def common_cells(left: Sequence[int | None], right: Sequence[int | None]) -> tuple | None:
    """Return the cells of a product of two summands, or `None` if they do not meet."""
    pairs = list(zip(left, right, strict=True))
    if any(a is not None and b is not None and a != b for a, b in pairs):
        return None
    return tuple(b if a is None else a for a, b in pairs)


class Expander:
    """Multiplies trees out.

    Attributes:
        data: The known functions that summands have come to hold as states, by name.
        traits: The traits of every name.
    """

    def __init__(
        self,
        samples: Samples,
        leaves: Mapping[Node, Leaf],
        traits: Mapping[StateId, Traits],
        folded: bool,
    ) -> None:
        self._samples, self._leaves, self._folded = samples, leaves, folded
        self._shape, self._mesh = samples.shape, samples.mesh
        self.traits = dict(traits)
        self.data: dict[StateId, np.ndarray] = {}

    def expand(self, node: Node) -> Expanded:
        """Multiply one tree out."""
        if isinstance(node, State | Tangent):
            conjugated = isinstance(node, State) and node.conjugated
            names, known = self._leaves[State(node.name) if conjugated else node]
            summands: Summands = {self._summand(name, conjugated): 1 for name in names}
            return Expanded(np.conj(known) if conjugated else known, summands)
        if isinstance(node, Data):
            return Expanded(self._samples(node))
        if isinstance(node, Sum):
            terms = (node.factored if self._mesh.has_cells else node).terms
            return self.add([(weight, self.expand(term)) for weight, term in terms])
        if isinstance(node, Product):
            value, *others = map(self.expand, node.factors)
            for other in others:
                value = self._multiply(value, other)
            return value
        assert isinstance(node, Differenced | Edge)
        value = self.expand(node.operand)
        if isinstance(node, Edge):
            return self._edge(value, node.axis, node.side)
        return Expanded(
            self._mesh.differenced(value.known, (node.stencil,)) if np.any(value.known) else 0,
            self.differenced(value.summands, node.stencil),
        )

    def add(self, terms: Sequence[tuple[complex, Expanded]]) -> Expanded:
        """Form a linear combination."""
        parts = [weight * value.known for weight, value in terms if np.any(value.known)]
        known = self._mesh.summed(parts)
        if parts:
            noise = _ROUNDING * max(map(self._mesh.largest, parts))
            first = np.ravel(known)[0]
            if np.abs(known - first).max() <= noise:
                known = first if abs(first) > noise else 0
        pairs = (
            (summand, weight * w)
            for weight, value in terms
            for summand, w in value.summands.items()
        )
        return Expanded(known, collect(pairs))

    def as_summands(self, value: Expanded) -> Summands:
        """Return a value's summands, with each smooth piece of its known part as one more state."""
        pieces = self._mesh.pieces(value.known) if np.any(value.known) else ()
        known = (
            self._summand(self._named(piece), False)._replace(cells=at) for at, piece in pieces
        )
        return value.summands | dict.fromkeys(known, 1)

    def summands_of(self, node: Node, extra: Summands) -> Summands:
        """Multiply a tree out, add more summands, and return the sum as summands alone."""
        return self.as_summands(self.add([(1, self.expand(node)), (1, Expanded(0, extra))]))

    def differenced(self, summands: Summands, stencil: Stencil) -> Summands:
        """Apply a stencil to a sum of summands."""
        return collect(
            (new, weight * factor)
            for summand, weight in summands.items()
            for new, factor in self._differenced(summand, stencil)
        )

    def conjugate(self, factor: MovedState) -> MovedState:
        """Conjugate a factor. A real one stays as it is, so that equal summands look equal."""
        is_real = self.traits[factor.name].is_real
        return factor if is_real else factor._replace(conjugated=not factor.conjugated)

    def parity(self, factors: Iterable[MovedState], axis: int, side: int) -> int:
        """Return a folded product's sign under reflection in one face, or 0 if it has none."""
        return math.prod(
            (self.traits[f.name].parities[axis] or (0, 0))[side] * f.moves[axis].parity
            for f in factors
        )

    def _named(self, known: np.ndarray) -> StateId:
        known = known if known.imag.any() else known.real
        same = (name for name, array in self.data.items() if np.array_equal(array, known))
        name = next(same, StateId("g", link=len(self.data) + 1))
        walled = layout_of(self._samples.grid).walled
        # At every point a function is a sum of cosines. A few waves hold it only if it may be odd.
        are_even = (
            is_walled and (line.is_whole or is_constant(known, axis))
            for axis, (line, is_walled) in enumerate(zip(self._mesh.lines, walled, strict=True))
        )
        self.data[name] = known
        self.traits[name] = Traits(
            np.isrealobj(known), tuple((1, 1) if e else None for e in are_even)
        )
        return name

    def _summand(self, name: StateId, conjugated: bool) -> Summand:
        factor = MovedState(name, False, (AxisMove(),) * len(self._shape))
        return Summand(
            (self.conjugate(factor) if conjugated else factor,), (None,) * len(self._shape)
        )

    def _multiply(self, left: Expanded, right: Expanded) -> Expanded:
        pairs = list(_products(left.summands, right.summands))
        for known, summands in ((left.known, right.summands), (right.known, left.summands)):
            if np.ndim(known) == 0:
                pairs += [(summand, known * weight) for summand, weight in summands.items()]
            elif summands:
                pairs += _products(self.as_summands(Expanded(known)), summands)
        return Expanded(left.known * right.known, collect(pairs))

    def _edge(self, value: Expanded, axis: int, side: int) -> Expanded:
        cell = side * (self._shape[axis] - 1)
        kept = (item for item in value.summands.items() if item[0].cells[axis] in (None, cell))
        return Expanded(
            self._mesh.edge(value.known, axis, side) if np.any(value.known) else 0,
            collect((summand.pinned(axis, cell), weight) for summand, weight in kept),
        )

    def _differenced(self, summand: Summand, stencil: Stencil) -> Iterator[tuple[Summand, float]]:
        axis, size, cell = stencil.axis, self._shape[stencil.axis], summand.cells[stencil.axis]
        if cell is not None:
            for row, weight in stencil.column(cell, size).items():
                yield summand.pinned(axis, row, cell - row), weight
            return
        if self._folded and (stencil.kind != "mean" or len(summand.factors) == 1):
            # A stencil that looks back is the one that looks ahead, reversed or shifted.
            is_shifted = stencil.direction < 0 and not stencil.is_central
            sign = stencil.direction if stencil.order == 1 else 1
            start = tuple(f.moved(axis, "shift", -is_shifted) for f in summand.factors)
            for factors, weight in _product_rule(start, stencil.kind, axis, stencil.spacing**2):
                yield summand._replace(factors=tuple(sorted(factors))), sign * weight
        else:
            for offset, weight in stencil.weights.items():
                factors = tuple(f.moved(axis, "shift", offset) for f in summand.factors)
                yield summand._replace(factors=factors), weight
        # So far the ghost cell holds whatever the states continue with; put the true one in.
        for side, corner in enumerate(stencil.corners or ()):
            edge, weight = side * (size - 1), stencil.ghost_weight(side)
            parity = self.parity(summand.factors, axis, side) if self._folded else 0
            yield summand.pinned(axis, edge), corner - weight * parity
            if not parity:
                yield summand.pinned(axis, edge, 2 * side - 1), -weight


def _products(left: Summands, right: Summands) -> Iterator[tuple[Summand, complex]]:
    for a, weight in left.items():
        for b, other in right.items():
            if (cells := common_cells(a.cells, b.cells)) is not None:
                yield Summand(tuple(sorted(a.factors + b.factors)), cells), weight * other


def _product_rule(
    factors: tuple[MovedState, ...], kind: str, axis: int, squared_spacing: float
) -> Iterator[tuple[tuple[MovedState, ...], float]]:
    """Apply the discrete product rule, which is exact."""
    head, rest = factors[0], factors[1:]
    if not rest or not kind:
        yield ((head.moved(axis, kind),) if kind else factors), 1
        return
    rule = {
        "first": [("first", "sides", 1.0), ("sides", "first", 1.0)],
        "second": [("second", "sides", 1.0), ("", "second", 1.0), ("first", "first", 2.0)],
        "sides": [("sides", "sides", 1.0), ("first", "first", squared_spacing)],
        "step": [("step", "", 1.0), ("shift", "step", 1.0)],
    }
    for on_head, on_rest, weight in rule[kind]:
        for others, inner in _product_rule(rest, on_rest, axis, squared_spacing):
            yield (head.moved(axis, on_head) if on_head else head, *others), weight * inner
