"""The numbers that a step takes from its fields: integrals, and largest speeds of transport."""

from __future__ import annotations

import math

import numpy as np

from .._compiler.plan import LargestSpeed, Total
from .._problem.formulas import TIME, evaluate
from .known import Samples
from .vectors import Vectors


def set_speed(task: LargestSpeed | Total, vectors: Vectors, samples: Samples) -> None:
    """Compute a number, and give it to the known functions."""
    if isinstance(task, Total):
        sums = (vectors.mesh.total(np.conj(vectors(a)) * vectors(b)) for a, b in task.overlaps)
        samples.speeds[task.speed.name] = float(np.real(sum(sums)))
        return
    largest = 0.0
    for place in task.places:
        symbols = {name: vectors(node) for name, node in place.items()}
        for stage in (0, 1) if task.matrix.has(TIME) else (0,):
            entries = [evaluate(entry, samples.symbols(stage) | symbols) for entry in task.matrix]
            largest = max(largest, float(spectral_radii(entries).max()))
    samples.speeds[task.speed.name] = largest


def spectral_radii(entries: list[np.ndarray]) -> np.ndarray:
    """Return the largest modulus of a matrix's eigenvalues at each point, given its entries."""
    size, stacked = math.isqrt(len(entries)), np.stack(np.broadcast_arrays(*entries), axis=-1)
    # Fields that are no longer finite are reported by the step that they spoil.
    stacked = np.where(np.isfinite(stacked).all(axis=-1, keepdims=True), stacked, 0)
    matrices = stacked.reshape(*stacked.shape[:-1], size, size)
    return np.abs(np.linalg.eigvals(matrices) if size > 1 else stacked).max(axis=-1)
