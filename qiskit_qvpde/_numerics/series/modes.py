"""Orthonormal bases of one axis, each function a sum of at most two plane waves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._memory import require_memory

# A basis function's sign under reflection in the lower and in the upper face of the axis.
PARITIES = {
    "cosine": (1, 1),
    "sine": (-1, -1),
    "quarter_wave": (1, -1),
    "quarter_wave_sine": (-1, 1),
}

_DENSE_ENTRIES = 2**20
_QUARTERS = np.array([1, 1j, -1, -1j])


@dataclass(frozen=True)
class Modes:
    """The first `count` functions of an orthonormal basis on `size` points.

    With N = `size`, j the point, x = (j + ½)/N and i = 0, 1, … the function:

    | kind | function i, before normalization |
    | --- | --- |
    | `fourier` | 1, cos(2πj/N), sin(2πj/N), cos(4πj/N), … |
    | `exponential` | exp(2πi·kj/N), with k the two's complement reading of i modulo `count` |
    | `cosine` | cos(πix) |
    | `sine` | sin(π(i + 1)x) |
    | `quarter_wave` | cos(π(i + ½)x) |
    | `quarter_wave_sine` | sin(π(i + ½)x) |
    """

    kind: str
    size: int
    count: int

    @property
    def is_real(self) -> bool:
        """Whether the functions are real."""
        return self.kind != "exponential"

    @cached_property
    def quarter_turns(self) -> np.ndarray:
        """Each function's frequency, in quarter turns over the whole axis."""
        index = np.arange(self.count)
        if self.kind == "fourier":
            return 4 * ((index + 1) // 2)
        if self.kind == "exponential":
            return 4 * np.where(2 * index < self.count, index, index - self.count)
        return 2 * index + {"cosine": 0, "sine": 2}.get(self.kind, 1)

    @cached_property
    def wavenumbers(self) -> np.ndarray:
        """Each function's phase advance θ from one point to the next."""
        return self.quarter_turns * (np.pi / 2 / self.size)

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """The numbers a for which function i is a·exp(iθj), or the real part of that."""
        if not self.is_real:
            return np.full(self.count, self.size**-0.5, dtype=complex)
        if self.kind == "fourier":
            index = np.arange(self.count)
            phases = np.where((index % 2 == 0) & (index > 0), -1j, 1)
        else:
            phases = np.exp(0.5j * self.wavenumbers) * (1 if PARITIES[self.kind][0] > 0 else -1j)
        constant_modulus = self.quarter_turns % (2.0 * self.size) == 0
        return phases * np.sqrt(np.where(constant_modulus, 1, 2) / self.size)

    def at(self, points: np.ndarray, amplitudes: np.ndarray | None = None) -> np.ndarray:
        """Return the functions at `points`, which may lie off the axis, shaped (count, points).

        Here and below, `amplitudes` replaces the basis's own. Multiplying those by a stencil's
        symbol differences every function without any cancellation.
        """
        amplitudes = self.amplitudes if amplitudes is None else amplitudes
        values = amplitudes[:, None] * self._waves(np.asarray(points))
        return np.ascontiguousarray(values.real) if self.is_real else values

    def functions(self, picks: np.ndarray) -> np.ndarray:
        """Return some of the functions at every point, with no table of the others."""
        values = self.amplitudes[picks, None] * self._waves(np.arange(self.size), picks)
        return values.real if self.is_real else values

    def synthesize(
        self, coefficients: np.ndarray, amplitudes: np.ndarray | None = None
    ) -> np.ndarray:
        """Sum the series whose coefficients run along the last axis."""
        if amplitudes is None and self.is_small:
            return coefficients @ self._matrix
        if self.is_real and np.iscomplexobj(coefficients):
            real, imag = (self.synthesize(c, amplitudes) for c in _parts(coefficients))
            return real + 1j * imag
        weights = coefficients * (self.amplitudes if amplitudes is None else amplitudes)
        if self._period:
            spectrum = np.zeros((*weights.shape[:-1], self._period), complex)
            # A cosine and its sine share a frequency, and lie next to each other.
            for half in (slice(0, None, 2), slice(1, None, 2)):
                spectrum[..., self._slots[half]] += weights[..., half]
            values = np.fft.ifft(spectrum, norm="forward")[..., : self.size]
            return values.real if self.is_real else values
        coarse, fine = self._factors
        blocks = weights[..., None, :] * coarse
        if self.is_real:
            values = np.concatenate(_parts(blocks), axis=-1) @ np.vstack([fine.real, -fine.imag])
        else:
            values = blocks @ fine
        return values.reshape(*coefficients.shape[:-1], self.size)

    def analyze(self, values: np.ndarray, amplitudes: np.ndarray | None = None) -> np.ndarray:
        """Take each function's inner product with the values along the last axis."""
        if amplitudes is None and self.is_small:
            return values @ self._matrix.conj().T
        if self.is_real and np.iscomplexobj(values):
            real, imag = (self.analyze(part, amplitudes) for part in _parts(values))
            return real + 1j * imag
        if self._period:
            sums = np.fft.fft(values, self._period)[..., self._slots]
        else:
            coarse, fine = self._factors
            blocks = values.reshape(*values.shape[:-1], len(coarse), -1)
            sums = ((blocks @ fine.real.T - 1j * (blocks @ fine.imag.T)) * coarse.conj()).sum(-2)
        sums *= np.conj(self.amplitudes if amplitudes is None else amplitudes)
        return sums.real if self.is_real else sums

    def weighted_sums(self, factors: np.ndarray) -> np.ndarray:
        """Sum each function over the axis, under real weights given as for `wave_sums`."""
        sums = self.amplitudes * wave_sums(self.quarter_turns, factors)
        return sums.real if self.is_real else sums

    def weighted_products(self, factors: np.ndarray, conjugate_first: bool) -> np.ndarray:
        """Do the same for the product of each two functions, shaped (count, count)."""
        require_memory(64.0 * self.count**2, f"Pairing {self.count:,} modes", "Use fewer modes.")
        turns, amplitudes = self.quarter_turns, self.amplitudes
        # The sums and differences of two frequencies are all even.
        top = int(np.abs(turns).max())
        sums = wave_sums(2 * np.arange(-top, top + 1), factors)

        def paired(sign: int) -> np.ndarray:
            first = amplitudes.conj() if sign < 0 else amplitudes
            return np.outer(first, amplitudes) * sums[top + np.add.outer(sign * turns, turns) // 2]

        if self.is_real:
            return (paired(-1) + paired(1)).real / 2
        return paired(-1 if conjugate_first else 1)

    @property
    def is_small(self) -> bool:
        """Whether a table of every function at every point is worth keeping."""
        return self.size * self.count <= (_DENSE_ENTRIES // 16 if self._period else _DENSE_ENTRIES)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.at(np.arange(self.size))

    @cached_property
    def _period(self) -> int:
        """The length of an FFT that holds every function, or 0 for few modes."""
        period = 4 * self.size // max(int(np.gcd.reduce(np.r_[self.quarter_turns, 4])), 1)
        return period if self.count >= 128 * period // self.size else 0

    @cached_property
    def _slots(self) -> np.ndarray:
        return self.quarter_turns // (4 * self.size // self._period) % self._period

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """exp(iθj) as a product over j's high and low bits, so that tables hold √N points."""
        block = 2 ** (self.size.bit_length() // 2)
        return self._waves(np.arange(0, self.size, block)).T, self._waves(np.arange(block))

    def _waves(self, points: np.ndarray, picks: np.ndarray | slice = slice(None)) -> np.ndarray:
        return plane_waves(self.quarter_turns[picks], points, self.size)

    def __reduce__(self) -> tuple[type[Modes], tuple[str, int, int]]:
        return Modes, (self.kind, self.size, self.count)


def plane_waves(quarter_turns: np.ndarray, points: np.ndarray, size: int) -> np.ndarray:
    """Return exp(iπ/2·qj/N) for each q and j.

    Whole quarter turns are taken out exactly, so a sine beside either wall keeps all its digits.
    """
    if points.dtype.kind == "f" or size.bit_count() > 1:
        return np.exp((0.5j * np.pi / size) * (np.outer(quarter_turns, points) % (4.0 * size)))
    # Unsigned products wrap modulo 2⁶⁴, which up to 62 qubits is a number of whole turns.
    turns = np.outer(quarter_turns.astype(np.uint64), points.astype(np.uint64))
    quarters, rest = np.divmod(turns + np.uint64(size // 2), np.uint64(size))
    rest = rest.astype(np.int64) - size // 2
    return _QUARTERS[quarters & np.uint64(3)] * np.exp((0.5j * np.pi / size) * rest)


def wave_sums(quarter_turns: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return Σⱼ w(j)·exp(iπ/2·qj/N) for each q, where w is a product over the bits of j.

    A plane wave is such a product too, so this geometric sum takes one factor a qubit, not 2ⁿ
    terms, and divides by nothing that may vanish.

    Args:
        quarter_turns: The frequencies q.
        factors: Each bit's factor in w where it is 0 and where it is 1, least significant bit
            first, shaped (…, n, 2).
    """
    n = factors.shape[-2]
    sums = np.ones((*factors.shape[:-2], len(quarter_turns)), dtype=complex)
    for bit, wave in enumerate(plane_waves(quarter_turns, 2 ** np.arange(n), 2**n).T):
        sums *= factors[..., bit, :1] + factors[..., bit, 1:] * wave
    return sums


def _parts(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.ascontiguousarray(array.real), np.ascontiguousarray(array.imag)


def synthesize(basis: Sequence[Modes], coefficients: np.ndarray) -> np.ndarray:
    """Sum a series in a product basis, over the trailing axes."""
    for axis, modes in enumerate(basis, start=-len(basis)):
        coefficients = modes.synthesize(coefficients.swapaxes(axis, -1)).swapaxes(axis, -1)
    return coefficients


def analyze(basis: Sequence[Modes], values: np.ndarray) -> np.ndarray:
    """Project values on a product basis, over the trailing axes."""
    for axis, modes in enumerate(basis, start=-len(basis)):
        values = modes.analyze(values.swapaxes(axis, -1)).swapaxes(axis, -1)
    return values


def in_basis(coefficients: np.ndarray, old: Sequence[Modes], new: Sequence[Modes]) -> np.ndarray:
    """Return rows of coefficients for more or fewer modes of the same kinds."""
    for axis, (before, after) in enumerate(zip(old, new, strict=True), -len(old)):
        keys = [
            # A cosine and a sine of one wavenumber differ in phase.
            (m.quarter_turns % (4 * m.size)) + 1j * (m.kind == "fourier") * (m.amplitudes.imag != 0)
            for m in (before, after)
        ]
        coefficients = np.tensordot(coefficients, keys[0][:, None] == keys[1], (axis, 0))
        coefficients = np.moveaxis(coefficients, -1, axis)
    return coefficients
