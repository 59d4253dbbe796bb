"""Mitigate the read-out of one state, by calibrating its circuits at states near it.

Such a state is smooth and is measured against product states, so it is damped less than the
generic angles that calibrate a run's circuits: their factor would overshoot by a third of the loss.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._overlaps.overlap import Overlap
from ..device import BaseDevice
from .calibration import Damping, FreeTest, Points
from .damping import DampingMitigation, Mitigated

# The length of the random change of the angles, in radians. It moves a state by about a quarter.
_DISTANCE = 0.5


@dataclass(frozen=True, eq=False)
class _KnownPoints(Points):
    """Points whose values come from the overlaps' closed forms, which suit any grid."""

    values: np.ndarray = field(kw_only=True)

    def means(self) -> np.ndarray:
        """Return each row's exact ⟨Z⟩ on the control qubit."""
        return (self.weights * self.values).real


class MitigatedNearby(Mitigated):
    """A device for one state's overlaps.

    Args:
        device: What runs them.
        settings: The user's mitigation.
        angles: The state's.
        overlaps_at: Returns the overlaps for the state with other angles.
    """

    def __init__(
        self,
        device: BaseDevice,
        settings: DampingMitigation,
        angles: np.ndarray,
        overlaps_at: Callable[[np.ndarray], Sequence[Overlap]],
    ) -> None:
        super().__init__(device, settings, {})
        rng, shapes = np.random.default_rng(0), {each.key: each for each in overlaps_at(angles)}
        moves = rng.normal(size=(settings.num_points, len(angles))) / max(len(angles), 1) ** 0.5
        nearby = [overlaps_at(angles + _DISTANCE * move) for move in moves]
        for key, overlap in shapes.items():
            picks = (_one_row([o for o in overlaps if o.key == key], rng) for overlaps in nearby)
            rows, values = map(np.array, zip(*picks, strict=True))
            phases = np.exp(-1j * np.angle(values))
            self._points[key] = _KnownPoints(FreeTest.of(overlap), rows, phases, values=values)

    def shared_variance(self, key: str, terms: np.ndarray) -> float:
        """Return what the variance of a sum gains because its terms share one circuit's factor."""
        damping = Damping(**self.calibrations[key]["damping"])
        products = abs(terms.sum()) ** 2 - np.sum(abs(terms) ** 2)
        return float(products * damping.variance / damping.factor**2)


def _one_row(overlaps: Sequence[Overlap], rng: np.random.Generator) -> tuple[np.ndarray, complex]:
    """Draw a row, and return its angles and its amplitude.

    Rows with large values fix the factor. Noise also leaks those values into the other rows, which
    are drawn by their weights so that the calibration's scatter shows it.
    """
    values = np.concatenate([overlap.amplitudes() for overlap in overlaps])
    sizes = np.abs(np.concatenate([overlap.weights for overlap in overlaps]))
    parts = sizes * (np.abs(values) + np.abs(values).max())
    row = rng.choice(len(parts), p=parts / parts.sum() if parts.any() else None)
    return np.vstack([overlap.angles() for overlap in overlaps])[row, :-1], values[row]
