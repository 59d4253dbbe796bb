"""A state with no ansatz, held by its value at every point."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._numerics.meshes.mesh import Mesh
from .representation import Differences, Representation


class GridValues(Representation):
    """What a classical run holds. Its parameters are the values themselves, shaped as the grid."""

    is_linear, is_centred_by_fits = True, True

    def __init__(self, shape: tuple[int, ...], is_real: bool) -> None:
        self.shape, self.size, self.is_real = shape, math.prod(shape), is_real

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state."""
        return partial(mesh.differenced, x)

    def norm(self, x: np.ndarray) -> float:
        """Return the state's norm."""
        return float(np.linalg.norm(x))

    def __reduce__(self) -> tuple[object, ...]:
        return GridValues, (self.shape, self.is_real)
