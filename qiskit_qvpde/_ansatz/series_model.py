"""The Fourier and spectral ansätze, held by their coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._numerics.meshes.mesh import Mesh, Stencils
from .._numerics.series.modes import Modes
from .._numerics.series.series import Series, series_at
from ..library import SpectralAnsatz
from ..library._series import series_as_built, series_of
from .differenced_basis import differenced_basis
from .representation import Differences, Frame, Representation

# A series has the same tangents at any parameters.
_ANYWHERE = np.empty(0)


class SeriesModel(Representation):
    """Its parameters are its coefficients, in which it is linear. It needs no whole grid."""

    series: Series
    is_linear = True

    def __init__(self, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> None:
        self.ansatz, self.series = ansatz, series_as_built(ansatz)
        self.shape, self.is_real = self.series.shape, self.series.is_real
        self.size = math.prod(self.series.counts) * (1 if self.is_real else 2)
        self.takes_lift = isinstance(ansatz, SpectralAnsatz)

    @classmethod
    def of(cls, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> SeriesModel | None:
        """Represent a series ansatz that has not been altered."""
        return cls(ansatz, shape) if series_of(ansatz) else None

    @property
    def basis(self) -> tuple[Modes, ...]:
        """Each axis's modes."""
        return self.series.basis

    @property
    def resolution(self) -> tuple[int, ...]:
        """The number of modes along each axis."""
        return self.series.counts

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state, or rows of states."""
        return partial(self._summed, self.series.unflattened(x), mesh)

    def tangents(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *mesh)."""
        return self.differences(np.eye(self.size), mesh)

    def pullback(
        self, x: np.ndarray, values: np.ndarray, stencils: Stencils, mesh: Mesh
    ) -> np.ndarray:
        """Multiply the values with each differenced mode's conjugate, and sum the real part."""
        for axis, modes in reversed(differenced_basis(self.series, stencils, mesh)):
            values = modes.analyze(values, axis)
        return self.series.flattened(values)

    def fit(self, values: np.ndarray, mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
        """Project known values on the modes."""
        return self.pullback(_ANYWHERE, mesh.counted(values), (), mesh)

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state."""
        return np.zeros(self.size)

    def frame(self, x: np.ndarray) -> Frame:
        """Return the modes, which are orthonormal."""
        identity = np.eye(self.size)
        return Frame(
            self.unit_states(identity), x, identity, np.ones(self.size), lambda: identity, x.__add__
        )

    def at(self, x: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the state at some points: one array of indices an axis, which broadcast."""
        return series_at(self.basis, self.series.unflattened(x), indices)

    def norm(self, x: np.ndarray) -> float:
        """Return the state's norm."""
        return math.sqrt(x.dot(x))

    def normalized(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split rows of parameters into scales, and the parameters of unit states."""
        if self.size == 1:
            # The lone mode of a series without angles keeps its sign in the scale.
            return super().normalized(rows)
        norms = np.linalg.norm(rows, axis=1)
        return norms, unit_rows(rows, norms)

    def units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each parameter moves the state, and which parameters are angles."""
        return np.ones(self.size), np.zeros(self.size, bool)

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Return the scale, followed by the angles in the order of the ansatz's parameters."""
        scale, angles = self.series.angles(self.series.unflattened(x))
        return np.concatenate([np.asarray(scale)[..., None], angles], axis=-1)

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`."""
        return angles[0] * self.series.flattened(self.series.coefficients(angles[1:]))

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by `x` to one by the scale and the angles."""
        unit = self.series.coefficients(angles[1:])[None]
        slopes = np.concatenate([unit, angles[0] * self.series.jacobian(angles[1:])])
        return self.series.flattened(slopes) @ gradient

    def _summed(self, values: np.ndarray, mesh: Mesh, stencils: Stencils) -> np.ndarray:
        for axis, modes in differenced_basis(self.series, stencils, mesh):
            values = modes.synthesize(values, axis)
        return values


def unit_rows(rows: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Scale rows to length 1. A zero row, whose test has no weight, becomes the first mode."""
    units = rows / np.where(norms, norms, 1)[:, None]
    units[norms == 0, 0] = 1
    return units
