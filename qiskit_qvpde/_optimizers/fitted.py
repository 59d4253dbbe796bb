"""What every optimizer returns for a fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engines.posed import PosedFit
from .._meshes.mesh import Mesh

# Returns rows of changes of each unknown, on any mesh that holds them.
Changes = Callable[[Mesh], list[np.ndarray]]


class Fitted(NamedTuple):
    """Where a fit ended. All but the first two tell what a device has measured.

    Attributes:
        residual: ‖r‖ if exact. If measured, the length of the step that was still called for.
        noise: Each unknown's standard error, in norm.
        scatter: Changes that the noise is a sum of, each with a random sign.
        left: The error that was seen to remain, as one row.
        sees_all: Whether that is the whole residual, divided by its operator's averaged symbol.
        damping: The reach below which directions were held back, for fear of their noise.
        is_cut_short: Whether it ran out of iterations.
    """

    x: np.ndarray
    residual: float
    noise: np.ndarray | None = None
    scatter: Changes | None = None
    left: Changes | None = None
    sees_all: bool = False
    damping: float = 0.0
    is_cut_short: bool = False


def changes_of(posed: PosedFit, x: np.ndarray, steps: np.ndarray) -> Changes:
    """Return what rows of steps from x do to the unknowns, to first order."""
    parts = [(model, posed.spans[name]) for name, model in posed.models.items()]

    def on(mesh: Mesh) -> list[np.ndarray]:
        return [
            model.differences(steps[:, span], mesh)(())
            if model.series
            else np.tensordot(steps[:, span], model.tangents(x[span], mesh)(()), 1)
            for model, span in parts
        ]

    return on
