"""Series in real modes, which stay such series under stencils and products.

A product of two series is a series again, in a *band* of modes that their bases fix. So its sums
over a few equal blocks of the grid determine it, however many points the grid has.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..stencil import Stencil
from .modes import PARITIES, Modes

Basis = tuple[Modes, ...]

_KINDS = {signs: kind for kind, signs in PARITIES.items()}


@dataclass(frozen=True, eq=False)
class Waves:
    """A series in real modes. Its coefficients, shaped as the basis's counts, may be complex."""

    basis: Basis
    coefficients: np.ndarray

    @staticmethod
    def one(basis: Basis) -> Waves:
        """Return the function 1, in modes that can be multiplied with those of a basis."""
        modes = tuple(
            Modes("cosine" if m.kind in PARITIES else "fourier", m.size, 1) for m in basis
        )
        return Waves(modes, np.full((1,) * len(basis), math.prod(m.size for m in basis) ** 0.5))

    @staticmethod
    def of_series(
        basis: Basis, coefficients: np.ndarray, is_centred: Sequence[bool]
    ) -> list[Waves]:
        """Split any series into parts of this form.

        Along an axis that `is_centred`, each part is even or odd about each wall. Along any other
        it is in Fourier modes.
        """
        parts = [Waves(basis, coefficients)]
        for axis, modes in enumerate(basis):
            if modes.kind not in PARITIES:
                kinds = ("cosine", "sine") if is_centred[axis] else ("fourier",)
                parts = [part.mapped(axis, kind, None) for part in parts for kind in kinds]
        return parts

    @staticmethod
    def sum(terms: Sequence[tuple[complex, Waves]]) -> Waves:
        """Form a linear combination of series whose modes are of the same kinds."""
        axes = zip(*(waves.basis for _, waves in terms), strict=True)
        basis = tuple(max(axis, key=lambda modes: modes.count) for axis in axes)
        parts = [weight * waves.coefficients for weight, waves in terms]
        total = np.zeros([modes.count for modes in basis], np.result_type(*parts))
        for part in parts:
            total[tuple(map(slice, part.shape))] += part
        return Waves(basis, total)

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kind of each axis's modes."""
        return tuple(modes.kind for modes in self.basis)

    @property
    def norm(self) -> float:
        """The norm over the grid."""
        return float(np.linalg.norm(self.coefficients))

    @property
    def has_constant(self) -> bool:
        """Whether its first mode is the constant."""
        return not any(modes.quarter_turns[0] for modes in self.basis)

    def conjugate(self) -> Waves:
        """Return the complex conjugate."""
        return Waves(self.basis, self.coefficients.conj())

    def unit(self) -> Waves:
        """Return it with norm 1. Zero becomes a slow wave, like the states that follow it."""
        if peak := np.abs(self.coefficients).max():
            scaled = self.coefficients / peak
            return Waves(self.basis, scaled / np.linalg.norm(scaled))
        slow = np.zeros_like(self.coefficients)
        slow.flat[min(int(self.has_constant), slow.size - 1)] = 1
        return Waves(self.basis, slow)

    def shuffled(self, seed: Sequence[int]) -> Waves:
        """Return another series with the same power at each frequency.

        Fourier modes are shifted along their axis, and the others change sign at random. Two
        series that are shuffled with one seed keep their overlap.
        """
        rows = self.coefficients
        for axis, modes in enumerate(self.basis):
            rng, rows = np.random.default_rng([*seed, axis]), rows.swapaxes(axis, -1).copy()
            if modes.kind in PARITIES:
                ranks = modes.quarter_turns // 2
                rows *= np.where(rng.random(ranks[-1] + 1) < 0.5, -1, 1)[ranks]
            else:
                turns = rng.uniform(0, np.pi / 2) * modes.quarter_turns[2::2]
                cosines, sines = rows[..., 1:-1:2].copy(), rows[..., 2::2].copy()
                rows[..., 1:-1:2] = cosines * np.cos(turns) - sines * np.sin(turns)
                rows[..., 2::2] = cosines * np.sin(turns) + sines * np.cos(turns)
            rows = rows.swapaxes(axis, -1)
        return Waves(self.basis, rows)

    def without_mean(self) -> tuple[complex, Waves]:
        """Return the mean of a series that `has_constant`, and the rest."""
        rest = self.coefficients.copy()
        mean, rest.flat[0] = rest.flat[0], 0
        return mean / math.prod(m.size for m in self.basis) ** 0.5, Waves(self.basis, rest)

    def mapped(self, axis: int, kind: str, stencil: Stencil | None) -> Waves:
        """Return its part in one axis's modes of some kind, after any stencil's symbol."""
        target, matrix = _mapping(self.basis[axis], kind, stencil)
        rows = self.coefficients.swapaxes(0, axis)
        rows = (matrix @ rows.reshape(len(rows), -1)).reshape(-1, *rows.shape[1:])
        return Waves(_with_axis(self.basis, axis, target), rows.swapaxes(0, axis))

    def differenced(self, stencil: Stencil) -> list[Waves]:
        """Apply a stencil as if the waves went on past the ends. `wall_terms` gives the rest."""
        kinds = [kind := self.basis[stencil.axis].kind]
        if kind in PARITIES and stencil.kind != "second":
            lower, upper = PARITIES[kind]
            kinds = [_KINDS[-lower, -upper], *([] if stencil.is_central else kinds)]
        return [self.mapped(stencil.axis, each, stencil) for each in kinds]

    def wall_terms(self, stencil: Stencil) -> Iterator[tuple[int, Waves]]:
        """Yield each end at which `differenced` is wrong, and what the edge cell lacks there."""
        axis, modes = stencil.axis, self.basis[stencil.axis]
        parities = PARITIES.get(modes.kind)
        if not (parities or stencil.corners):
            return
        ends = modes.at(np.array([0, modes.size - 1])).T
        for side in (0, 1):
            weight, own, other = stencil.ghost_weight(side), ends[side], ends[1 - side]
            wanted = stencil.corners[side] * own if stencil.corners else weight * other
            if (missing := wanted - weight * (parities[side] * own if parities else other)).any():
                values = np.expand_dims(np.tensordot(self.coefficients, missing, (axis, 0)), axis)
                basis = _with_axis(self.basis, axis, Modes("cosine", modes.size, 1))
                yield side, Waves(basis, values * modes.size**0.5)


def band_of(left: Basis, right: Basis) -> Basis:
    """Return the modes that hold any product of two series in these bases."""
    band = []
    for a, b in zip(left, right, strict=True):
        kind = a.kind
        if kind in PARITIES:
            kind = _KINDS[tuple(np.multiply(PARITIES[a.kind], PARITIES[b.kind]).tolist())]
        band.append(_up_to(kind, a.size, int(a.quarter_turns[-1] + b.quarter_turns[-1])))
    return tuple(band)


@dataclass(frozen=True)
class Blocks:
    """Equal blocks of a grid. Along each axis they are its points, or outnumber a band's modes.

    Attributes:
        shape: Their number along each axis.
    """

    shape: tuple[int, ...]

    def centres(self, waves: Waves) -> np.ndarray:
        """Return a series at the middle of each block."""
        basis, values = waves.basis, waves.coefficients
        for axis, (modes, count) in enumerate(zip(basis, self.shape, strict=True), -len(basis)):
            values = values.swapaxes(axis, -1)
            is_whole = count == modes.size
            values = modes.synthesize(values) if is_whole else values @ _at_centres(modes, count)[0]
            values = values.swapaxes(axis, -1)
        return values

    def sums(self, band: Basis, centres: np.ndarray) -> np.ndarray:
        """Return a function's sum over each block, from its values at their middles."""
        for axis, modes, count in self._coarse(band):
            table, gains = _at_centres(modes, count)
            matrix = table.T * (gains * (modes.size / count)) @ table
            centres = (centres.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)
        return centres

    def coefficients(self, band: Basis, sums: np.ndarray) -> np.ndarray:
        """Return the series, or rows of them, whose sums over the blocks lie nearest to these."""
        for axis, (modes, count) in enumerate(zip(band, self.shape, strict=True), -len(band)):
            sums = sums.swapaxes(axis, -1)
            if count == modes.size:
                sums = modes.analyze(sums)
            else:
                table, gains = _at_centres(modes, count)
                sums = sums @ table.T * (modes.size / count / gains)
            sums = sums.swapaxes(axis, -1)
        return sums

    def _coarse(self, band: Basis) -> Iterator[tuple[int, Modes, int]]:
        for axis, (modes, count) in enumerate(zip(band, self.shape, strict=True), -len(band)):
            if count < modes.size:
                yield axis, modes, count


@lru_cache(maxsize=32)
def _at_centres(modes: Modes, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes at the blocks' middles, and what turns each into its sum over the block."""
    points, turns = modes.size / count, modes.wavenumbers / (2 * np.pi)
    gains = points * np.sinc(points * turns) / np.sinc(turns)
    return modes.at((np.arange(count) + 0.5) * points - 0.5), gains


def _with_axis(basis: Basis, axis: int, modes: Modes) -> Basis:
    changed = list(basis)
    changed[axis] = modes
    return tuple(changed)


def _up_to(kind: str, size: int, top: int) -> Modes:
    """Return the modes of some kind with at most `top` quarter turns."""
    count = {"fourier": top // 2 + 1, "cosine": top // 2 + 1, "sine": top // 2}.get(kind)
    return Modes(kind, size, min(max((top + 1) // 2 if count is None else count, 1), size))


@lru_cache(maxsize=256)
def _mapping(source: Modes, kind: str, stencil: Stencil | None) -> tuple[Modes, Any]:
    """Return the modes of some kind at a source's frequencies, and the sparse map onto them."""
    from scipy.sparse import csr_array

    turns = source.quarter_turns
    target = _up_to(kind, source.size, int(np.abs(turns).max()))
    amplitudes = source.amplitudes * (1 if stencil is None else stencil.symbol(source.wavenumbers))
    # At most two of the target's modes, a cosine and its sine, share one frequency.
    first = np.searchsorted(target.quarter_turns, np.abs(turns))
    rows, columns = np.r_[first, first + 1], np.tile(np.arange(source.count), 2)
    is_match = np.r_[target.quarter_turns, -1, -1][rows] == np.abs(turns)[columns]
    rows, columns = rows[is_match], columns[is_match]

    def projected(values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the waves' real parts."""
        forwards = np.where(turns < 0, values.conj(), values)
        return (forwards[columns] / target.amplitudes[rows]).real

    entries = projected(amplitudes)
    if not source.is_real:
        entries = entries + 1j * projected(-1j * amplitudes)
    return target, csr_array((entries, (rows, columns)), (target.count, source.count))
