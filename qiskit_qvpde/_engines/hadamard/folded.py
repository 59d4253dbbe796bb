"""The folded construction of a cost's Hadamard tests, whose shots do not grow with the grid."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..._ansatz.representation import Representation
from ..._ansatz.series_model import SeriesModel
from ..._compiler.identity import StateId
from ..._compiler.nodes import Differenced, Node, Sum, terms_of
from ..._numerics.series.modes import PARITIES
from ..._overlaps.label import Label
from ..._overlaps.operators import Ramp, SeriesDiagonal
from ..._overlaps.overlap import Overlap
from ..._overlaps.templates import FourierTemplate
from ..._problem.grid import layout_of
from ..posed import Part
from .construction import Construction
from .expansion import Expanded, Expander, MovedState, Summands, common_cells
from .plane_waves import PlaneWaves


def can_fold(model: Representation, walled: tuple[bool, ...]) -> bool:
    """Whether stencils map an ansatz's states to series again."""
    return isinstance(model, SeriesModel) and all(
        is_walled or modes.kind not in PARITIES
        for modes, is_walled in zip(model.basis, walled, strict=True)
    )


class FoldedConstruction(Construction):
    """Whole stencils folded into Fourier states, and Diagonals block-encoded from coefficients.

    A walled axis is doubled, so that its cosines and sines are Fourier modes. The sum over its
    physical half is half the whole sum, with a sign on the other half if the summand is odd.
    """

    is_folded = True

    def parts(
        self, bra: Summands, node: Node, extra: Summands, leads: Collection[StateId]
    ) -> Iterator[Part]:
        """Expand Re⟨bra|node + extra⟩, where each bra summand holds one of `leads`."""
        for term in folded_product(self.expander, bra, node, extra, leads):
            yield from self._term_parts(term)

    def _term_parts(self, term: FoldedTerm) -> Iterator[Part]:
        name = next(iter(term.bra)).name
        bra, ket = self._combined(term.bra, term.cells), self._combined(term.ket, term.cells)
        factors = [self._moved(factor, term.cells) for factor in term.diagonals]
        free = [axis for axis, cell in enumerate(term.cells) if cell is None]
        if not free:
            # Confined to one point, each state is a number that its own coefficients give.
            product = math.prod(spectrum.values[0] for spectrum in (*factors, ket))
            yield Part(name, slice(None), (bra.values.conj() * product).real)
            return
        walled = [layout_of(self._grid).walled[axis] for axis in free]
        qubits = tuple(
            layout_of(self._grid).qubits[axis] + layout_of(self._grid).walled[axis] for axis in free
        )
        widths = zip(
            bra.index_qubits(walled, qubits), ket.index_qubits(walled, qubits), strict=True
        )
        template = FourierTemplate(qubits, tuple(max(1, *pair) for pair in widths))
        coefficients = bra.packed(walled, template.index_qubits)
        sizes = np.abs(coefficients).reshape(len(coefficients), -1).max(axis=1)
        # A mode that the stencil annihilates takes no circuit.
        is_tangent = self._operands[name].is_tangent
        rows = np.flatnonzero(sizes > 1e-14 * sizes.max()) if is_tangent else np.arange(1)
        if not len(rows):
            return
        norms, bra_state = template.at(coefficients[rows])
        (norm,), ket_state = template.at(ket.packed(walled, template.index_qubits))
        diagonals = [
            SeriesDiagonal(f.packed(walled, f.index_qubits(walled, qubits))[0]) for f in factors
        ]
        weight = norm * 2.0 ** (sum(qubits) - sum(walled)) * math.prod(d.norm for d in diagonals)
        offsets = sum(spectrum.offsets for spectrum in (*factors, ket)) - bra.offsets
        choices = [
            ([term.parities[axis]] if term.parities[axis] else [1, -1]) if is_walled else [1]
            for axis, is_walled in zip(free, walled, strict=True)
        ]
        between = "".join(f"diagonal({factor.name.key})|" for factor in term.diagonals)
        kets = " + ".join(dict.fromkeys(factor.name.key for factor in term.ket))
        label = Label(f"Re<{name.key}|{between}{kets}>")
        for signs in itertools.product(*choices):
            ramps = [Ramp(i, int(offsets[i]), sign) for i, sign in enumerate(signs)]
            operators = (*(ramp for ramp in ramps if ramp != Ramp(ramp.axis)), *diagonals)
            yield Part(
                name,
                rows,
                Overlap(qubits, bra_state, operators, ket_state, weight * norms + 0j, label),
            )

    def _combined(self, combination: Combination, cells: tuple[int | None, ...]) -> PlaneWaves:
        return PlaneWaves.sum(
            [(w, self._moved(factor, cells)) for factor, w in combination.items()]
        )

    def _moved(self, factor: MovedState, cells: tuple[int | None, ...]) -> PlaneWaves:
        if (factor, cells) not in self._cache:
            spacings = (axis.spacing for axis in self._grid.axes.values())
            lines = list(zip(layout_of(self._grid).shape, spacings, strict=True))
            self._cache[factor, cells] = self._spectrum(factor.name).moved(factor, cells, lines)
        return self._cache[factor, cells]

    def _spectrum(self, name: StateId) -> PlaneWaves:
        if name not in self._cache:
            if name in self._operands:
                model, x, is_tangent = self._operands[name]
                assert isinstance(model, SeriesModel)
                coefficients = model.series.unflattened(
                    np.eye(model.size) if is_tangent else x[None]
                )
                self._cache[name] = PlaneWaves.of_series(
                    model.basis, coefficients, layout_of(self._grid).walled
                )
            else:
                self._cache[name] = PlaneWaves.of_values(
                    self.expander.data[name], self._mesh, layout_of(self._grid).walled
                )
        return self._cache[name]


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
