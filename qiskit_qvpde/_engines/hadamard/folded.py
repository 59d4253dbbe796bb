"""The folded construction of a cost's Hadamard tests, whose shots do not grow with the grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import Node
from ..._overlaps.operators import Ramp, SeriesDiagonal
from ..._overlaps.overlap import Overlap
from ..._overlaps.templates import FourierTemplate
from ..._problem.grid import layout_of
from ..._representations.protocol import Representation
from ..._representations.series import SeriesModel
from ..._series.modes import PARITIES
from ..posed import Part
from .construction import Construction
from .expansion import MovedState, Summands
from .plane_waves import PlaneWaves
from .regrouping import Combination, FoldedTerm, folded_product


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
        for signs in itertools.product(*choices):
            ramps = [Ramp(i, int(offsets[i]), sign) for i, sign in enumerate(signs)]
            operators = (*(ramp for ramp in ramps if ramp != Ramp(ramp.axis)), *diagonals)
            yield Part(
                name, rows, Overlap(qubits, bra_state, operators, ket_state, weight * norms + 0j)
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
