"""One axis of a mesh: every point of it, or evenly spaced nodes for a periodic function."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..series.modes import Modes
from ..stencil import Stencil


@dataclass(frozen=True)
class Line:
    """Every one of an axis's `size` points. A subclass holds a function by fewer values.

    Methods act along an array's last axis. A position is a point's index, which may be fractional.
    """

    size: int

    @property
    def length(self) -> int:
        """The number of values that hold a function."""
        return self.size

    @property
    def is_whole(self) -> bool:
        """Whether it holds every point."""
        return type(self) is Line

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each value is taken."""
        return np.arange(self.size)

    @cached_property
    def weights(self) -> np.ndarray:
        """How many of the axis's points each value stands for in a sum."""
        return np.full(self.length, self.size / self.length)

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells that may stand out from a smooth function. Their values come last."""
        return np.arange(0)

    @property
    def smooth(self) -> slice:
        """The values of a function's smooth part."""
        return slice(self.length - len(self.cells))

    def slot(self, cell: int) -> int:
        """Return where the value in a cell near one end is held."""
        return cell if 2 * cell < self.size else cell - self.size

    def table(self, modes: Modes, amplitudes: np.ndarray) -> np.ndarray:
        """Return some waves, shaped (modes, length)."""
        return modes.at(self.positions, amplitudes)

    def differenced(self, values: np.ndarray, stencil: Stencil, scale: np.ndarray) -> np.ndarray:
        """Apply a stencil to values whose rounding errors are those of numbers of this `scale`."""
        return stencil.apply(values, -1)

    def transposed(self, values: np.ndarray, stencil: Stencil) -> np.ndarray:
        """Apply the transpose of `differenced`."""
        return self.differenced(values, stencil.adjoint(), np.zeros(1))

    def tail(self, values: np.ndarray) -> float:
        """Return the largest amplitude of the finest detail that the line can hold."""
        return 0.0


@dataclass(frozen=True)
class PeriodicLine(Line):
    """An odd `count` of evenly spaced nodes, which hold as many Fourier modes exactly."""

    count: int

    @property
    def length(self) -> int:
        """The number of nodes."""
        return self.count

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each value is taken."""
        return np.arange(self.count) * (self.size / self.count)

    def differenced(self, values: np.ndarray, stencil: Stencil, scale: np.ndarray) -> np.ndarray:
        """Multiply each mode by the stencil's symbol on the true grid."""
        wavenumbers = np.fft.fftfreq(self.count, self.size / self.count / (2 * np.pi))
        spectrum = np.fft.fft(values)
        # A stencil would amplify the rounding errors in modes that the function lacks.
        spectrum[np.abs(spectrum) < 1e-15 * self.count * scale] = 0
        result = np.fft.ifft(spectrum * stencil.symbol(wavenumbers))
        return result if np.iscomplexobj(values) else result.real

    def tail(self, values: np.ndarray) -> float:
        """Return the largest amplitude of the highest modes."""
        middle = self.count // 2
        return float(np.abs(np.fft.fft(values, norm="forward")[..., middle - 1 : middle + 3]).max())
