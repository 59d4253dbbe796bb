"""A series that no circuit prepares, in which errors are held."""

from __future__ import annotations

import math

import numpy as np

from .._numerics.meshes.mesh import Mesh, Stencils, Values
from .._numerics.series.modes import Modes
from .._numerics.series.series import Series
from .differenced_basis import differenced_basis
from .representation import Differences
from .series_model import SeriesModel


class Band(SeriesModel):
    """Modes that meet a state's walls, in which stencils keep all their digits on any grid.

    Coefficients are arrays shaped (rows, *counts), and may be complex for a real state.
    """

    def __init__(self, basis: tuple[Modes, ...]) -> None:
        counts = [modes.count for modes in basis]
        self.series = Series(basis, False, np.arange(math.prod(counts)))
        self.shape, self.is_real = self.series.shape, False
        self.is_complete = self.series.counts == self.shape

    def function(self, coefficients: np.ndarray, mesh: Mesh) -> Differences:
        """Return the rows' sums on a mesh, after any stencils."""
        return _Sums(self.series, coefficients, mesh).__getitem__

    def coefficients(self, values: Values, mesh: Mesh) -> np.ndarray:
        """Project values, or rows of them."""
        values = mesh.counted(values)
        for axis, modes in reversed(differenced_basis(self.series, (), mesh)):
            values = modes.analyze(values, axis)
        return values


class _Sums(dict[Stencils, np.ndarray]):
    """Rows of coefficients, summed on a mesh after each set of stencils that is asked for."""

    def __init__(self, series: Series, coefficients: np.ndarray, mesh: Mesh) -> None:
        self._series, self._coefficients, self._mesh = series, coefficients, mesh

    def __missing__(self, stencils: Stencils) -> np.ndarray:
        values = self._coefficients
        for axis, modes in differenced_basis(self._series, stencils, self._mesh):
            values = modes.synthesize(values, axis)
        self[stencils] = values
        return values
