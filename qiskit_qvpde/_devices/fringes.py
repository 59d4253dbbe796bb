"""Reading interference circuits on any device that gives counts."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._overlaps.interference import Fringes, Interference
from .request import Histogram, Request


def request_for(test: Interference, shots: np.ndarray) -> Request:
    """Ask for a test's counts, with these shots for its rows."""
    return Request(
        key=test.key,
        width=test.width,
        measured=test.measured,
        shots=shots,
        circuit=test.circuit,
        angles=test.angles,
        probabilities=test.probabilities,
    )


def fringes_of(test: Interference, histograms: Sequence[Histogram]) -> Fringes:
    """Count each reading of the data, with the control's sign and without."""
    size = math.prod(test.shape)
    means, variances = np.empty((2, len(histograms), size))
    for row, histogram in enumerate(histograms):
        (outcomes, counts), shots = histogram, float(histogram.shots)
        places = test.places[outcomes >> 1]
        means[row] = np.bincount(places, counts * (1 - 2 * (outcomes & 1)), size) / shots
        variances[row] = np.bincount(places, counts, size) / shots**2
    return Fringes(means.reshape(-1, *test.shape), variances.reshape(-1, *test.shape))
