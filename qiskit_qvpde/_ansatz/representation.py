"""What a run asks of an ansatz: its arithmetic, in whatever form suits it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from types import MappingProxyType

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._numerics.meshes.mesh import Mesh, Stencils, whole_mesh
from .._numerics.series.modes import Modes
from .._numerics.simulator.skeleton import Skeleton

Shape = tuple[int, ...]

# A function, or rows of them, on a mesh after any stencils.
Differences = Callable[[Stencils], np.ndarray]


class Representation:
    """An ansatz on a grid, as a map from real parameters `x`, scale included, to a state.

    The defaults suit x = (scale, *angles).

    Attributes:
        shape: The number of points along each axis.
        size: The number of parameters.
        is_real: Whether its states are.
        takes_lift: Whether a known function carries the boundary values, and it only the rest.
        is_linear: Whether the state is linear in `x`.
        file_flags: What a file must say beside the ansatz, for `x` to be read again.
        needs_mesh: Whether its sums and products are taken at the points of a mesh.
        has_unit_reach: Whether, though it is not linear, a fit moves it as easily in any direction
            that it can take, so that what a fit leaves is beyond the ansatz.
        is_centred_by_fits: Whether a fit with a free constant leaves it with a mean of zero.
    """

    ansatz: QuantumCircuit
    shape: tuple[int, ...]
    size: int
    is_real: bool
    takes_lift: bool = False
    is_linear: bool = False
    file_flags: Mapping[str, bool] = MappingProxyType({})
    needs_mesh: bool = True
    has_unit_reach: bool = False
    is_centred_by_fits: bool = False

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state."""
        raise NotImplementedError

    def tangents(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *mesh)."""
        raise NotImplementedError

    def pullback(
        self, x: np.ndarray, values: np.ndarray, stencils: Stencils, mesh: Mesh
    ) -> np.ndarray:
        """Multiply the values with each differenced tangent's conjugate, and sum the real part."""
        raise NotImplementedError

    def fit(self, values: np.ndarray, mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
        """Read known values in."""
        raise NotImplementedError

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state, from which training can start."""
        raise NotImplementedError

    def frame(self, x: np.ndarray) -> Frame:
        """Return the directions in which the state can move, as circuits can prepare them."""
        raise NotImplementedError

    def unit_state(self, x: np.ndarray) -> tuple[float, UnitStates]:
        """Return the state's scale, and the normalized state that its circuit prepares."""
        (scale,), units = self.normalized(x[None])
        return float(scale), self.unit_states(units)

    def unit_states(self, rows: np.ndarray) -> UnitStates:
        """Wrap rows of parameters whose states have norm 1."""
        return UnitStates.of_vectors(
            len(rows),
            lambda: self.skeleton.angles(np.array([self.to_angles(x)[1:] for x in rows])),
            lambda: np.array([self.vector(x) for x in rows]),
        )

    @cached_property
    def skeleton(self) -> Skeleton:
        """The ansatz's elementary gates."""
        return Skeleton(self.ansatz)

    @property
    def basis(self) -> tuple[Modes, ...]:
        """Each axis's modes, if it is a series."""
        return ()

    @property
    def resolution(self) -> tuple[int, ...]:
        """The most independent values that a state has along each axis."""
        return self.shape

    @property
    def overview(self) -> tuple[int, ...]:
        """The number of points along each axis at which a run's checks look at a state."""
        return self.resolution

    def share_beyond(self, x: np.ndarray, shape: tuple[int, ...]) -> float:
        """Return the fraction of the state that a grid as fine as its `overview` can miss."""
        return 0.0

    def noise(self, x: np.ndarray) -> float:
        """Return a bound on one value's error, over a typical value, if that is beyond rounding."""
        return 0.0

    def vector(self, x: np.ndarray) -> np.ndarray:
        """Return the state at every point."""
        return self.differences(x, whole_mesh(self.shape))(())

    def at(self, x: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the state at some points: one array of indices an axis, which broadcast."""
        return self.vector(x)[tuple(indices)]

    def norm(self, x: np.ndarray) -> float:
        """Return the state's norm."""
        return abs(float(x[0]))

    def normalized(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split rows of parameters into scales, and the parameters of unit states."""
        return rows[:, 0], np.c_[np.ones(len(rows)), rows[:, 1:]]

    def units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each parameter moves the state, and which parameters are angles."""
        is_angle = np.arange(self.size) > 0
        return np.where(is_angle, abs(x[0]) / 2 or 1, 1.0), is_angle

    def follow(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the parameters whose state is nearest to the tangent's end, u + Σ stepᵢ·∂ᵢu."""
        return x + step

    def scaled(self, x: np.ndarray, factor: float) -> np.ndarray:
        """Return the parameters of a multiple of a state."""
        return factor * x if self.is_linear else np.r_[factor * x[0], x[1:]]

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Return the scale, followed by the angles in the order of the ansatz's parameters."""
        return x

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`."""
        return angles

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by `x` to one by the scale and the angles."""
        return gradient

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.ansatz, self.shape)


@dataclass(eq=False, slots=True)
class AnsatzState:
    """An ansatz at some parameters, as a `GridFunction`."""

    model: Representation
    x: np.ndarray

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the state at some points: one array of indices an axis, which broadcast."""
        return self.model.at(self.x, indices)

    @property
    def resolution(self) -> tuple[int, ...]:
        """The most independent values that it has along each axis: its modes, or its points."""
        return self.model.resolution

    @property
    def overview(self) -> tuple[int, ...]:
        """The number of points along each axis at which a run's checks look at it."""
        return self.model.overview

    @property
    def noise(self) -> float:
        """A bound on one value's error, over a typical value, if that is beyond rounding."""
        return self.model.noise(self.x)

    @property
    def norm(self) -> float:
        """The state's norm."""
        return self.model.norm(self.x)


@dataclass(frozen=True, eq=False)
class UnitStates:
    """Rows of normalized states of one ansatz, found on demand.

    Attributes:
        angles: Returns the angles of the skeleton's varying rotations, a row a state.
        blocks: Given how many equal blocks to cut each axis into, returns each state's overlap
            with the uniform state of each block, and its probability of lying in that block. Both
            are shaped (count, *blocks). Blocks of one point give the amplitudes.
    """

    count: int
    angles: Callable[[], np.ndarray]
    blocks: Callable[[Shape], tuple[np.ndarray, np.ndarray]]

    @staticmethod
    def of_vectors(
        count: int, angles: Callable[[], np.ndarray], vectors: Callable[[], np.ndarray]
    ) -> UnitStates:
        """Wrap states whose amplitudes, shaped (count, *grid), can be held."""

        def blocks(shape: Shape) -> tuple[np.ndarray, np.ndarray]:
            values = vectors()
            pairs = [(n, size // n) for n, size in zip(shape, values.shape[1:], strict=True)]
            values = values.reshape(count, *(n for pair in pairs for n in pair))
            within, points = tuple(range(2, values.ndim, 2)), math.prod(n for _, n in pairs)
            return values.sum(within) / points**0.5, (np.abs(values) ** 2).sum(within)

        return UnitStates(count, cache(angles), cache(blocks))


@dataclass(frozen=True, eq=False)
class Frame:
    """Orthonormal directions in which a state can move, as real combinations of some states.

    Attributes:
        states: Those states, each of which the ansatz's own circuit prepares.
        own: The real part of each one's overlap with the state itself, scale included.
        directions: The combinations, a row each.
        reaches: How far a unit change of the parameters moves the state along each direction, in
            its own norm. Where this is small, noise is amplified and the direction soon bends.
        by_parameter: Returns the derivative by each parameter, along the directions.
        moved: Returns the parameters of the nearest state to a step's end along the directions.
    """

    states: UnitStates
    own: np.ndarray
    directions: np.ndarray
    reaches: np.ndarray
    by_parameter: Callable[[], np.ndarray]
    moved: Callable[[np.ndarray], np.ndarray]
