"""The folded construction: an inner product of summands as a few overlaps of whole series."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

from ..._compiler.identity import StateId
from ..._compiler.nodes import Differenced, Node, Sum, terms_of
from .expansion import Expanded, Expander, MovedState, Summands, common_cells

Combination = dict[MovedState, complex]


class FoldedTerm(NamedTuple):
    """Re⟨bra|diagonals|ket⟩, where bra and ket are each a sum of states under stencils.

    Attributes:
        cells: The cell that it is confined to along each axis, if any.
        parities: The integrand's sign under reflection in each axis's upper face, or 0.
    """

    bra: Combination
    diagonals: tuple[MovedState, ...]
    ket: Combination
    cells: tuple[int | None, ...]
    parities: tuple[int, ...]


def folded_product(
    expander: Expander, bra: Summands, node: Node, extra: Summands, leads: Collection[StateId]
) -> list[FoldedTerm]:
    """Expand Re⟨bra|node + extra⟩. Each bra summand holds one of `leads`."""
    single = {summand: weight for summand, weight in bra.items() if len(summand.factors) == 1}
    several = {summand: weight for summand, weight in bra.items() if summand not in single}
    pairs = list(_moved_to_bra(expander, single, node, extra)) if single else []
    if several:
        pairs.append((several, expander.summands_of(node, extra)))
    return [term for left, right in pairs for term in _paired(expander, left, right, leads)]


def _moved_to_bra(
    expander: Expander, bra: Summands, node: Node, extra: Summands
) -> Iterator[tuple[Summands, Summands]]:
    """Move each stencil on a product over to the bra, where it needs no product rule."""
    staying = []
    for weight, term in terms_of(node):
        if isinstance(term, Differenced) and term.has_diagonal:
            moved = expander.differenced(bra, term.stencil.adjoint())
            yield from _moved_to_bra(expander, moved, Sum(((weight, term.operand),)), {})
        else:
            staying.append((weight, term))
    rest = expander.expand(Sum(tuple(staying)))
    yield bra, expander.as_summands(expander.add([(1, Expanded(0, extra)), (1, rest)]))


def _paired(
    expander: Expander, bra: Summands, ket: Summands, leads: Collection[StateId]
) -> Iterator[FoldedTerm]:
    kets = _grouped(expander, ket, ())
    for (left_rest, left_cells, *_), left in _grouped(expander, bra, leads).items():
        for (right_rest, right_cells, *_), right in kets.items():
            if (cells := common_cells(left_cells, right_cells)) is None:
                continue
            diagonals = (*map(expander.conjugate, left_rest), *right_rest)
            factors = (next(iter(left)), *diagonals, next(iter(right)))
            parities = tuple(expander.parity(factors, axis, 1) for axis in range(len(cells)))
            yield FoldedTerm(left, diagonals, right, cells, parities)


def _grouped(
    expander: Expander, summands: Summands, leads: Collection[StateId]
) -> dict[tuple, Combination]:
    """Sum the summands that differ in one factor only, where that factor's parities agree."""
    groups: dict[tuple, Combination] = defaultdict(dict)
    for (factors, cells), weight in summands.items():
        lead = max(factors, key=lambda f: (f.name in leads, not f.name.link, f.moves))
        rest = list(factors)
        rest.remove(lead)
        parities = [
            expander.parity([lead], axis, side)
            for axis, cell in enumerate(cells)
            for side in (0, 1)
            if cell is None
        ]
        # Known functions may fill the whole spectrum, so they stay out of the trained states' sums.
        kind = lead.name if lead.name in leads else lead.name in expander.data
        groups[tuple(rest), cells, kind, *parities][lead] = weight
    return groups
