"""A basis after stencils, found from their symbols so that fine grids lose nothing."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from .._numerics.meshes.lines import Line
from .._numerics.meshes.mesh import Mesh, Stencils
from .._numerics.series.modes import PARITIES, Modes
from .._numerics.series.series import Series
from .._numerics.stencil import Stencil


class DifferencedModes:
    """The functions of one axis's basis after some stencils: waves, plus values in a few cells."""

    def __init__(self, modes: Modes, stencils: Stencils, line: Line) -> None:
        self._modes, self._amplitudes = modes, modes.amplitudes
        self._cells: dict[int, np.ndarray] = {}
        parities = PARITIES.get(modes.kind)
        for stencil in stencils:
            self._apply(stencil, parities)
            if parities and stencil.kind != "second":
                parities = (-parities[0], -parities[1]) if stencil.is_central else None
        self._matrix = None
        if modes.is_small or not line.is_whole:
            self._matrix = line.table(modes, self._amplitudes)
            for cell, values in self._cells.items():
                self._matrix[:, line.slot(cell)] += values

    def synthesize(self, coefficients: np.ndarray, axis: int = -1) -> np.ndarray:
        """Sum the functions, with coefficients along one axis."""
        if axis != -1:
            return self.synthesize(coefficients.swapaxes(axis, -1)).swapaxes(axis, -1)
        if self._matrix is not None:
            # For one short row, `dot` has half the overhead.
            return (
                coefficients.dot(self._matrix)
                if coefficients.ndim == 1
                else coefficients @ self._matrix
            )
        values = self._modes.synthesize(coefficients, self._amplitudes)
        for cell, column in self._cells.items():
            values[..., cell] += coefficients @ column
        return values

    def analyze(self, values: np.ndarray, axis: int = -1) -> np.ndarray:
        """Take each function's inner product with the values along one axis."""
        if axis != -1:
            return self.analyze(values.swapaxes(axis, -1)).swapaxes(axis, -1)
        if self._matrix is not None:
            return values.dot(self._adjoint) if values.ndim == 1 else values @ self._adjoint
        coefficients = self._modes.analyze(values, self._amplitudes)
        for cell, column in self._cells.items():
            coefficients += values[..., cell, None] * column.conj()
        return coefficients

    @cached_property
    def _adjoint(self) -> np.ndarray:
        assert self._matrix is not None
        return self._matrix.T if self._modes.is_real else self._matrix.T.conj()

    def _apply(self, stencil: Stencil, parities: tuple[int, int] | None) -> None:
        size = self._modes.size
        additions = [
            (row, weight * values)
            for cell, values in self._cells.items()
            for row, weight in stencil.column(cell, size).items()
        ]
        # The waves continue past each end; the stencil wants its own ghost cell there instead.
        ends = self._modes.at(np.array([0, size - 1, -1, size]), self._amplitudes).T
        for side in (0, 1):
            continued = parities[side] * ends[side] if parities else ends[2 + side]
            weight = stencil.ghost_weight(side)
            wanted = (
                stencil.corners[side] * ends[side] if stencil.corners else weight * ends[1 - side]
            )
            if (missing := wanted - weight * continued).any():
                additions.append((side * (size - 1), missing))
        self._cells = {}
        for cell, values in additions:
            self._cells[cell] = self._cells.get(cell, 0) + values
        self._amplitudes = self._amplitudes * stencil.symbol(self._modes.wavenumbers)


@lru_cache(maxsize=64)
def differenced_basis(
    series: Series, stencils: Stencils, mesh: Mesh
) -> list[tuple[int, DifferencedModes]]:
    """Return each axis's position, counted from the end, and its modes on a mesh."""
    return [
        (
            axis,
            _differenced_modes(
                modes, tuple(s for s in stencils if s.axis == axis), mesh.lines[axis]
            ),
        )
        for axis, modes in enumerate(series.basis, -len(series.basis))
    ]


_differenced_modes = lru_cache(maxsize=64)(DifferencedModes)
