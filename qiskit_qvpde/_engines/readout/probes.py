"""Circuits against a frame's states, and the weights that turn their counts into overlaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._overlaps.interference import Fringes, Interference
from ..._representations.frames import Frame

# No circuit gets less than this share of the run's shots a circuit.
_LEAST_SHARE = 1 / 16


@dataclass(frozen=True, eq=False)
class Probe:
    """Finds Re Σⱼ conj(stateⱼ)·weightsⱼ·referenceⱼ for each of a frame's states.

    Attributes:
        own: The frame and its scale, if the reference is the frame's own state. The overlap along
            that state is then its own geometry, and is computed. Gate noise would do most harm
            there, by scattering the state's largest modes into those with large weights.
    """

    test: Interference
    weights: np.ndarray
    own: tuple[Frame, float] | None = None

    def overlaps(self, fringes: Fringes) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's overlap, and its variance."""
        weights, picks = self._row_weights(), self.test.picks
        means, variances = (each.reshape(len(picks), -1) for each in fringes)
        values = (means * weights).sum(axis=1)
        # The outcomes compete for the same shots.
        spreads = (variances * weights**2).sum(axis=1) - values**2 * variances.sum(axis=1)
        means, variances = np.bincount(picks, values), np.bincount(picks, spreads.clip(0))
        if self.own is None:
            return means, variances
        frame, scale = self.own
        mix = frame.directions @ frame.own @ frame.directions / scale**2
        known = self.weights.real.ravel() @ self.test.reference_chances / scale
        return means + frame.own * (known - mix @ means), variances

    def spreads(self) -> np.ndarray:
        """Foretell each row's variance for one shot."""
        return (self.test.chances[self.test.picks] * self._row_weights() ** 2).sum(axis=1)

    def _row_weights(self) -> np.ndarray:
        return (self.weights.ravel() * self.test.weights[:, None]).real


def allotted(probes: Sequence[tuple[Probe, Frame]], shots: int) -> list[np.ndarray]:
    """Share out the same total of shots, in proportion to each row's error in the step.

    Shares are powers of two of one another, since each distinct number is a job of its own.
    """
    errors = []
    for probe, frame in probes:
        # Directions that the parameters hardly reach will be damped.
        gains = frame.reaches**2 / (frame.reaches**2 + 1e-3)
        leverage = ((gains[:, None] * frame.directions) ** 2).sum(axis=0)
        errors.append(np.sqrt(leverage[probe.test.picks] * probe.spreads()))
    shares = np.concatenate(errors)
    shares = np.maximum(shares / (shares.mean() or 1), _LEAST_SHARE)
    shares = 2 ** np.round(np.log2(shares))
    counts = np.maximum(shares / shares.mean() * shots, 1).astype(np.int64)
    counts = (
        counts if counts.sum(dtype=float) <= shots * len(counts) else np.full(len(counts), shots)
    )
    return np.split(counts, np.cumsum([len(each) for each in errors])[:-1])
