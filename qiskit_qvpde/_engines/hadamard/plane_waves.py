"""States as sums of plane waves, on which every folded stencil is a multiplication."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, get_args

import numpy as np

from ..._numerics.meshes.extension import extended
from ..._numerics.meshes.mesh import Mesh
from ..._numerics.series.modes import Modes, plane_waves
from ..._numerics.stencil import Kind, Stencil
from .expansion import MovedState

# Known functions are cut off where their coefficients fall below this fraction of the largest.
_CUTOFF = 1e-11


@dataclass(frozen=True)
class PlaneWaves:
    """Rows of functions Σ c·exp(iπ/2·Σ qj/N), over a lattice of quarter turns q on each axis.

    Attributes:
        turns: Each axis's lattice: ascending, and symmetric about 0.
        values: The coefficients c, shaped (rows, *lattice).
    """

    turns: tuple[np.ndarray, ...]
    values: np.ndarray

    @staticmethod
    def of_series(
        basis: Sequence[Modes], coefficients: np.ndarray, walled: Sequence[bool]
    ) -> PlaneWaves:
        """Expand rows of coefficients in a product basis."""
        turns = []
        for axis, (modes, is_walled) in enumerate(zip(basis, walled, strict=True), 1):
            lattice, coefficients = _on_lattice(modes, is_walled, coefficients, axis)
            turns.append(lattice)
        return PlaneWaves(tuple(turns), coefficients)

    @staticmethod
    def of_values(values: np.ndarray, mesh: Mesh, walled: Sequence[bool]) -> PlaneWaves:
        """Expand a known function: in cosines between walls, and in Fourier modes elsewhere."""
        from scipy import fft

        lines, lattices = list(enumerate(zip(mesh.lines, walled, strict=True))), {}
        for axis, (line, is_walled) in lines:
            if len(line.cells):
                lattices[axis], values = extended(line, values.swapaxes(axis, -1), is_walled)
                values = values.swapaxes(axis, -1)
            else:
                values = (fft.dct if is_walled else fft.fft)(values, axis=axis, norm="ortho")
                values = values * (line.size / line.length) ** 0.5
        matters = np.abs(values) > _CUTOFF * np.abs(values).max()
        for axis, (line, is_walled) in (each for each in lines if each[0] not in lattices):
            used = np.flatnonzero(matters.swapaxes(0, axis).reshape(line.length, -1).any(axis=1))
            highest = int((used if is_walled else np.minimum(used, line.length - used)).max())
            count = highest + 1 if is_walled else min(2 * highest + 1, line.length)
            modes = Modes("cosine" if is_walled else "exponential", line.size, count)
            values = values.take(np.arange(count) if is_walled else modes.quarter_turns // 4, axis)
            lattices[axis], values = _on_lattice(modes, is_walled, values, axis)
        return PlaneWaves(tuple(lattices[axis] for axis, _ in lines), values[None])

    def moved(
        self, factor: MovedState, cells: Sequence[int | None], lines: Sequence[tuple[int, float]]
    ) -> PlaneWaves:
        """Apply a factor's moves, and sum out the axes that are confined to one cell.

        Args:
            factor: The moves, and whether to conjugate first.
            cells: The cell of each confined axis.
            lines: Each axis's number of points and spacing.
        """
        values = self.values
        if factor.conjugated:
            values = np.flip(values, tuple(range(1, values.ndim))).conj()
        for axis in reversed(range(len(cells))):
            (size, spacing), move, cell = lines[axis], factor.moves[axis], cells[axis]
            theta = self.turns[axis] * (np.pi / 2 / size)
            place = np.array([move.shift + (cell or 0)])
            symbol = np.cos(theta) ** move.sides * plane_waves(self.turns[axis], place, size)[:, 0]
            for kind in get_args(Kind):
                if count := getattr(move, kind):
                    symbol *= Stencil(axis, kind, spacing).symbol(theta) ** count
            values = values * symbol.reshape((-1,) + (1,) * (values.ndim - 2 - axis))
            values = values if cell is None else values.sum(axis + 1)
        kept = tuple(t for t, cell in zip(self.turns, cells, strict=True) if cell is None)
        return PlaneWaves(kept, values)

    @staticmethod
    def sum(terms: Sequence[tuple[complex, PlaneWaves]]) -> PlaneWaves:
        """Form a linear combination of spectra whose lattices are nested."""
        turns = tuple(max(each, key=len) for each in zip(*(s.turns for _, s in terms), strict=True))
        values = np.zeros((len(terms[0][1].values), *map(len, turns)), dtype=complex)
        for weight, spectrum in terms:
            margins = [(len(a) - len(b)) // 2 for a, b in zip(turns, spectrum.turns, strict=True)]
            values[(slice(None), *(slice(m, -m or None) for m in margins))] += (
                weight * spectrum.values
            )
        return PlaneWaves(turns, values)

    @property
    def offsets(self) -> np.ndarray:
        """Along each axis, 1 if the waves are quarter waves and 0 otherwise."""
        return np.array([turns[0] % 2 for turns in self.turns], dtype=int)

    def index_qubits(self, walled: Sequence[bool], qubits: Sequence[int]) -> tuple[int, ...]:
        """Count the qubits that hold each axis's signed frequencies."""
        return tuple(
            min(int(max(-k[0] - 1, k[-1])).bit_length() + (len(k) > 1), n)
            for k, n in zip(self._frequencies(walled), qubits, strict=True)
        )

    def packed(self, walled: Sequence[bool], index_qubits: Sequence[int]) -> np.ndarray:
        """Return the coefficients in FFT order on the doubled walled axes, less their offsets."""
        packed = np.zeros((len(self.values), *(2**w for w in index_qubits)), dtype=complex)
        slots = (k % 2**w for k, w in zip(self._frequencies(walled), index_qubits, strict=True))
        np.add.at(packed, np.ix_(np.arange(len(packed)), *slots), self.values)
        return packed

    def _frequencies(self, walled: Sequence[bool]) -> list[np.ndarray]:
        return [t // (2 if w else 4) for t, w in zip(self.turns, walled, strict=True)]


def _on_lattice(
    modes: Modes, is_walled: bool, coefficients: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray]:
    (lattice, matrix), moved = _waves(modes, is_walled), coefficients.swapaxes(0, axis)
    waves = (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:])
    return lattice, waves.swapaxes(0, axis)


@lru_cache(maxsize=64)
def _waves(modes: Modes, is_walled: bool) -> tuple[np.ndarray, Any]:
    """Return an axis's lattice, and the sparse map from a basis's coefficients onto it."""
    from scipy.sparse import csr_array

    turns, amplitudes, columns = modes.quarter_turns, modes.amplitudes, np.arange(modes.count)
    if modes.is_real:
        turns, columns = np.r_[turns, -turns], np.r_[columns, columns]
        amplitudes = np.r_[amplitudes, amplitudes.conj()] / 2
    top, step = np.abs(turns).max(), 2 if is_walled else 4
    lattice = np.arange(-top, top + 1, step)
    return lattice, csr_array(
        (amplitudes, ((turns + top) // step, columns)), (len(lattice), modes.count)
    )
