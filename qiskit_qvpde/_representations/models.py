"""Ansätze as maps from parameters to values on the grid, and the states that they hold."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._compiler.stencil import Stencil
from .._memory import require_memory
from .._series.modes import Modes
from .._series.series import Series
from .._simulator.kernel import kernel_for
from .._simulator.skeleton import Skeleton
from .._simulator.training import levenberg_marquardt, train
from ..library._series import series_of
from .differenced_basis import differenced_basis

Stencils = tuple[Stencil, ...]
Differences = Callable[[Stencils], np.ndarray]


def differenced(values: np.ndarray, stencils: Stencils) -> np.ndarray:
    """Apply stencils in turn."""
    for stencil in stencils:
        values = stencil.apply(values)
    return values


class Model:
    """An ansatz on a grid. Its real parameters `x` include the scale.

    Attributes:
        size: The number of parameters.
        is_real: Whether its values are.
        basis: Each axis's modes, if it is a series.
    """

    size: int
    is_real: bool
    basis: tuple[Modes, ...] = ()

    def __init__(self, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> None:
        self.ansatz, self.shape = ansatz, shape

    @cached_property
    def skeleton(self) -> Skeleton:
        """The ansatz's elementary gates."""
        return Skeleton(self.ansatz)

    def __reduce__(self) -> tuple[Any, ...]:
        return model_for, (self.ansatz, self.shape)

    def values(self, x: np.ndarray, stencils: Stencils = ()) -> np.ndarray:
        """Return the state on the grid, scale included, after some stencils."""
        raise NotImplementedError

    def tangents(self, x: np.ndarray) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *grid), after any stencils."""
        raise NotImplementedError

    def pullback(self, x: np.ndarray, values: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Return Re⟨stencils ∂ᵢu|values⟩ for every parameter."""
        raise NotImplementedError

    def fit(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Read known values in."""
        raise NotImplementedError

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state, from which training can start."""
        raise NotImplementedError

    def follow(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the parameters whose state is nearest to the tangent's end, u + Σ stepᵢ·∂ᵢu."""
        return x + step

    def tail(self, x: np.ndarray) -> float:
        """Return the norm of the state's part that borders on what the ansatz cannot hold."""
        return 0.0

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Return the scale, followed by the angles in the order of the ansatz's parameters."""
        return x

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`."""
        return angles

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by `x` to one by the scale and the angles."""
        return gradient


class SeriesModel(Model):
    """An ansatz that is linear in its coefficients, which are its parameters."""

    def __init__(self, ansatz: QuantumCircuit, series: Series) -> None:
        super().__init__(ansatz, series.shape)
        self.series, self.basis, self.counts = series, series.basis, series.counts
        self.is_real = series.is_real
        self.size = math.prod(self.counts) * (1 if self.is_real else 2)

    def coefficients(self, x: np.ndarray) -> np.ndarray:
        """View rows of parameters as arrays of coefficients."""
        flat = x if self.is_real else np.ascontiguousarray(x).view(complex)
        return flat.reshape(x.shape[:-1] + self.counts)

    def parameters(self, coefficients: np.ndarray) -> np.ndarray:
        """Invert `coefficients`."""
        flat = coefficients.reshape(*coefficients.shape[: -len(self.counts)], -1)
        return flat.real if self.is_real else np.ascontiguousarray(flat, complex).view(float)

    def values(self, x: np.ndarray, stencils: Stencils = ()) -> np.ndarray:
        """Return the state on the grid, scale included, after some stencils."""
        values = self.coefficients(x)
        for axis, image in differenced_basis(self.basis, stencils):
            values = image.synthesize(values.swapaxes(axis, -1)).swapaxes(axis, -1)
        return values

    def tangents(self, x: np.ndarray) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *grid), after any stencils."""
        identity = np.eye(self.size)
        return lambda stencils: self.values(identity, stencils)

    def pullback(self, x: np.ndarray, values: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Return Re⟨stencils ∂ᵢu|values⟩ for every parameter."""
        for axis, image in reversed(differenced_basis(self.basis, stencils)):
            values = image.analyze(values.swapaxes(axis, -1)).swapaxes(axis, -1)
        return self.parameters(values)

    def fit(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Read known values in."""
        return self.pullback(np.empty(0), values, ())

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state, from which training can start."""
        return np.zeros(self.size)

    def tail(self, x: np.ndarray) -> float:
        """Return the norm of the state's part in the highest modes of each incomplete axis."""
        is_top = np.zeros(self.counts, bool)
        for axis, modes in enumerate(self.basis):
            heights = np.abs(modes.wavenumbers)
            if modes.count < modes.size:
                is_top.swapaxes(axis, -1)[..., heights > 0.7 * heights.max()] = True
        return float(np.linalg.norm(self.coefficients(x)[is_top]))

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Return the scale, followed by the angles in the order of the ansatz's parameters."""
        scale, angles = self.series.angles(self.coefficients(x))
        return np.concatenate([np.asarray(scale)[..., None], angles], axis=-1)

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`."""
        return angles[0] * self.parameters(self.series.coefficients(angles[1:]))

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by `x` to one by the scale and the angles."""
        unit = self.series.coefficients(angles[1:])[None]
        slopes = np.concatenate([unit, angles[0] * self.series.jacobian(angles[1:])])
        return self.parameters(slopes) @ gradient


class CircuitModel(Model):
    """Any other circuit. Its parameters are the scale and the angles."""

    def __init__(self, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> None:
        super().__init__(ansatz, shape)
        self.size = 1 + ansatz.num_parameters
        require_memory(
            64.0 * self.size * math.prod(shape),
            f"Training {ansatz.num_parameters} angles on {ansatz.num_qubits} qubits",
            "Use fewer qubits or layers, or a Fourier or spectral ansatz.",
        )
        self.kernel = kernel_for(ansatz)
        self.is_real = self.kernel.is_real

    def values(self, x: np.ndarray, stencils: Stencils = ()) -> np.ndarray:
        """Return the state on the grid, scale included, after some stencils."""
        return differenced(x[0] * self.kernel.state(x[1:]).reshape(self.shape), stencils)

    def tangents(self, x: np.ndarray) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *grid), after any stencils."""
        state, slopes = self.kernel.jacobian(x[1:])
        rows = np.vstack([state, x[0] * slopes]).reshape(-1, *self.shape)
        return lambda stencils: differenced(rows, stencils)

    def pullback(self, x: np.ndarray, values: np.ndarray, stencils: Stencils) -> np.ndarray:
        """Return Re⟨stencils ∂ᵢu|values⟩ for every parameter."""
        values = differenced(values, tuple(s.adjoint() for s in reversed(stencils))).ravel()
        state, pullback = self.kernel.vjp(x[1:])
        return np.r_[np.vdot(state, values).real, x[0] * pullback(values)]

    def fit(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Read known values in."""
        scale, angles, _ = train(self.kernel, values.real if self.is_real else values, rng=rng)
        return np.r_[scale, angles]

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state, from which training can start."""
        return np.r_[0, rng.normal(0, 0.5, self.size - 1)]

    def follow(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the parameters whose state is nearest to the tangent's end, u + Σ stepᵢ·∂ᵢu."""
        change = step @ self.tangents(x)(()).reshape(self.size, -1)
        end, length = self.values(x).ravel() + change, float(np.linalg.norm(change))

        def miss(y: np.ndarray) -> np.ndarray:
            return self.values(y).ravel() - end

        return levenberg_marquardt(
            miss,
            lambda y: (miss(y), self.tangents(y)(()).reshape(self.size, -1)),
            min(x, x + step, key=lambda y: float(np.linalg.norm(miss(y)))),
            tolerance=1e-4 * length,
            max_iterations=20,
            damping=1e-2,
        ).x


def model_for(ansatz: QuantumCircuit, shape: tuple[int, ...]) -> Model:
    """Wrap an ansatz, with closed forms where it has them."""
    series = series_of(ansatz)
    return SeriesModel(ansatz, series) if series else CircuitModel(ansatz, shape)


@dataclass(frozen=True, eq=False)
class TrainedState:
    """A state: an ansatz at some parameters, plus a known lift.

    Attributes:
        is_blank: Whether it is a start from nothing, whose terms need not be measured.
    """

    model: Model
    x: np.ndarray
    lift: np.ndarray | None = None
    is_blank: bool = False

    @cached_property
    def vector(self) -> np.ndarray:
        """The ansatz's part, on the grid."""
        return self.model.values(self.x)

    def values(self, stencils: Stencils = ()) -> np.ndarray:
        """Return the whole state after some stencils."""
        if stencils and isinstance(self.model, SeriesModel):
            values = self.model.values(self.x, stencils)
        else:
            values = differenced(self.vector, stencils)
        return values if self.lift is None else values + differenced(self.lift, stencils)

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the whole state at some points: one array of indices an axis, which broadcast."""
        return self.values()[tuple(indices)]

    @property
    def resolution(self) -> tuple[int, ...]:
        """The most independent values that it has along each axis: its modes, or its points."""
        return self.model.counts if isinstance(self.model, SeriesModel) else self.model.shape

    @property
    def norm(self) -> float:
        """The whole state's norm."""
        if self.lift is not None:
            return float(np.linalg.norm(self.values()))
        is_series_model = isinstance(self.model, SeriesModel)
        return math.sqrt(self.x @ self.x) if is_series_model else abs(float(self.x[0]))
