"""The numbers that a step takes from its fields: integrals, and largest speeds of transport."""

from __future__ import annotations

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
    largest, size = 0.0, task.matrix.rows
    for place in task.places:
        symbols = {name: vectors(node) for name, node in place.items()}
        for stage in (0, 1) if task.matrix.has(TIME) else (0,):
            entries = [evaluate(entry, samples.symbols(stage) | symbols) for entry in task.matrix]
            matrices = np.stack(np.broadcast_arrays(*entries), axis=-1).reshape(-1, size, size)
            # Fields that are no longer finite are reported by the step that they spoil.
            matrices = matrices[np.isfinite(matrices).all(axis=(1, 2))]
            speeds = np.linalg.eigvals(matrices) if size > 1 else matrices
            largest = max(largest, float(np.abs(speeds).max(initial=0)))
    samples.speeds[task.speed.name] = largest
