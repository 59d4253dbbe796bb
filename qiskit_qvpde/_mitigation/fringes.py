"""Known states with which to calibrate the readout construction's circuits."""

from __future__ import annotations

import zlib
from dataclasses import replace

import numpy as np

from .._overlaps.interference import Interference


def calibration_of(test: Interference, count: int) -> Interference:
    """Return the same circuit at states whose fringes are known."""
    if test.shape != test.model.shape:
        # A random state leaves no fringe in large blocks, so the test's first state stands in.
        return replace(test, picks=np.zeros(count, int), weights=np.ones(count, complex))
    model, rng = test.model, np.random.default_rng(zlib.crc32(test.key.encode()))
    angles = np.c_[
        np.ones(count + 1), rng.uniform(-np.pi, np.pi, (count + 1, model.ansatz.num_parameters))
    ]
    rows = np.array([model.from_angles(row) for row in angles])
    return replace(
        test,
        states=model.unit_states(rows[1:]),
        picks=np.arange(count),
        weights=np.ones(count, complex),
        reference=test.reference and model.unit_states(rows[:1]),
    )
