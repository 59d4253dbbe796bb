"""Whether counts that someone has brought can have come from a batch's circuits.

Counts do not name their circuits, so they are held against the noise-free outcomes. Both are taken
as parities: the mean of ±1 over a set of bits, for every set. Noise shrinks a parity towards zero,
and neither enlarges it much nor turns its sign. Nothing that is computed here enters a result.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..._errors import InputError
from ..request import Distribution, Histogram, Request
from .rows import Row

# Only so many of an outcome's lowest bits are compared.
_COMPARED_BITS = 12
_SIGMAS = 6
# What readout bias and coherent errors may add to a parity, on a device that is of any use.
_SYSTEMATIC_ERROR = 0.5
# Two orders of the bits can be told apart if their parities differ by this much in a circuit.
_DISTINCT = 0.3
# Counts are reversed if they lean this far that way, on a scale from −1 (right) to 1 (reversed).
_LEANING = 0.25
# Even a simulator with a fixed seed gives other counts once so many shots should differ.
_CHANGED_SHOTS = 100


def objection(rows: Sequence[Row], histograms: Sequence[Histogram]) -> str | None:
    """Say why these are not the circuits' counts, if that can be told."""
    try:
        ideals = list(_ideals(rows))
    except InputError:
        # They are too large to compute.
        return None
    contradicted, lean, spread, shots = [], 0.0, 0.0, 0
    for index, (row, ideal, histogram) in enumerate(zip(rows, ideals, histograms, strict=True)):
        seen, own = _parities(*histogram, row.bits), _parities(*ideal, row.bits)
        excess = np.abs(seen - np.clip(seen, np.minimum(own, 0), np.maximum(own, 0))).max()
        if excess > _SYSTEMATIC_ERROR + _SIGMAS * histogram.shots**-0.5:
            contradicted.append(index)
        if row.bits > 1:
            mirrored = _reversed(ideal.outcomes, row.bits)
            change = _parities(mirrored, ideal.probabilities, row.bits) - own
            lean += histogram.shots * seen @ change
            spread += histogram.shots * change @ change
            shots += histogram.shots
    if spread > _DISTINCT**2 * shots and lean > max(_LEANING * spread / 2, _SIGMAS * spread**0.5):
        return (
            "they fit the circuits only with each bit string reversed. Write classical bit 0 on "
            "the right, as Qiskit does"
        )
    if contradicted:
        return (
            f"no noise would give them. {len(contradicted)} of the {len(rows)} are far from their "
            f"circuit's outcomes, first that of circuit {contradicted[0]}. They may be another "
            "run's or another batch's, or out of order. Run this batch's circuits, and save their "
            "counts in the same order"
        )
    return None


def cannot_repeat(
    rows: Sequence[Row], histograms: Sequence[Histogram], listed: Sequence[Mapping[str, Any]]
) -> bool:
    """Whether some listed circuits differ too much from these to have given the same counts."""
    changed = 0.0
    for row, histogram, other in zip(rows, histograms, listed, strict=True):
        changed += histogram.shots * (row.distance(other) or 0)
        if changed > _CHANGED_SHOTS:
            return True
    return False


def _ideals(rows: Sequence[Row]) -> Iterator[Distribution]:
    for test in (row.test for row in rows if not row.place):
        if isinstance(test, Request):
            yield from test.distributions()
        else:
            for mean in test.means():
                yield Distribution(np.arange(2), np.array([1 + mean, 1 - mean]) / 2)


def _parities(outcomes: np.ndarray, weights: np.ndarray, bits: int) -> np.ndarray:
    """Return the Walsh–Hadamard transform of the outcomes' frequencies."""
    bits = min(bits, _COMPARED_BITS)
    shares = np.bincount(outcomes % 2**bits, weights, 2**bits) / weights.sum()
    return np.fft.fftn(shares.reshape((2,) * bits)).real.ravel()


def _reversed(outcomes: np.ndarray, bits: int) -> np.ndarray:
    return sum(((outcomes >> k & 1) << bits - 1 - k for k in range(bits)), 0 * outcomes)
