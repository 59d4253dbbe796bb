"""The modes in which a state's stencils are diagonal, and how counts are turned into them."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache

import numpy as np

from ..._ansatz.representation import Shape
from ..._ansatz.series_model import SeriesModel
from ..._numerics.series.modes import Modes, analyze, synthesize
from ..._numerics.series.series import Series

# A mode counts by itself above this many variances beyond the largest that chance would give, and
# beside one that counts above the second number.
_ALONE, _BESIDE = 12, 6


class Spectrum(SeriesModel):
    """A complex series that no circuit prepares: it holds what counts say of a state.

    Attributes:
        outcomes: The blocks into which the measured qubits cut each axis.
    """

    def __init__(self, kinds: tuple[str, ...], shape: Shape, outcomes: Shape) -> None:
        # Blocks blur the modes that are nearly as fine as themselves.
        counts = [n if n == size else n // 4 for n, size in zip(outcomes, shape, strict=True)]
        basis = tuple(map(Modes, kinds, shape, counts))
        self.series = Series(basis, False, np.arange(math.prod(counts)))
        self.shape, self.outcomes, self.is_real = shape, outcomes, False
        self._coarse = tuple(map(Modes, kinds, outcomes, counts))

    def of_blocks(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return a smooth function's coefficients, from its overlaps with the blocks."""
        return analyze(self._coarse, amplitudes.astype(complex)) / self._blur

    def on_blocks(self, coefficients: np.ndarray) -> np.ndarray:
        """Apply the adjoint of `of_blocks`."""
        return synthesize(self._coarse, coefficients / self._blur.conj())

    def seen(self, coefficients: np.ndarray, variance: float) -> np.ndarray:
        """Say which modes stand out from the noise, or lie next to one that does."""
        from scipy import ndimage

        # In ascending order of frequency, neighbouring modes are neighbours in the array.
        waves = [axis for axis, modes in enumerate(self.basis) if not modes.is_real]
        floor = variance + (1e-14 * np.abs(coefficients).max()) ** 2
        power = np.fft.fftshift(np.abs(coefficients) ** 2, waves)
        around = np.ones((3,) * power.ndim, bool)
        alone = (power > (2 * math.log(power.size) + _ALONE) * floor) | np.fft.fftshift(
            self.ranks == 0, waves
        )
        beside = ndimage.binary_dilation(alone | (power > _BESIDE * floor), around)
        return np.fft.ifftshift(ndimage.binary_propagation(alone, around, beside), waves)

    @cached_property
    def ranks(self) -> np.ndarray:
        """How many modes lie below each one, along the axis where that is most."""
        turns = (np.abs(modes.quarter_turns) for modes in self.basis)
        ranks = np.ix_(*((each - each.min()) // 2 for each in turns))
        return np.max(np.broadcast_arrays(*ranks), axis=0)

    @cached_property
    def _blur(self) -> np.ndarray:
        """What averaging over a block multiplies each mode by."""
        factors = []
        for modes, count in zip(self.basis, self.outcomes, strict=True):
            points, half = modes.size // count, modes.wavenumbers / 2
            shift = 1 if modes.is_real else np.exp(1j * half * (points - 1))
            factors.append(shift * np.sinc(half * points / np.pi) / np.sinc(half / np.pi))
        return math.prod(np.ix_(*factors), start=np.ones(()))


spectrum_for = lru_cache(maxsize=16)(Spectrum)
