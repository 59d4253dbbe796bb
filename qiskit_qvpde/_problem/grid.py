"""Axes and grids, and how their points lie in a state."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError, whole_number
from .._memory import require_memory
from .boundaries import Condition

Walls = Condition | tuple[Condition, Condition]
_CYCLIC = ("periodic", "mirror")
_MAX_QUBITS = 62
_SMALL_POINTS = 2**22
_PROBES = 1024
# Evaluating a formula holds a few complex arrays at once.
_BYTES_PER_POINT = 48
_INTERPOLATE = "Use fewer qubits, or read a solution at chosen points with result.interpolate."
# NumPy's arrays have no more dimensions.
_MAX_AXES = 64


@dataclass(frozen=True)
class Axis:
    """An interval cut into 2^num_qubits cells.

    A periodic axis has its points at start + k·spacing; any other has them at the cell centres.

    Args:
        start: The lower end.
        stop: The upper end.
        num_qubits: The base-2 logarithm of the number of points.
        boundary: `"periodic"`; `"mirror"`, the paper's reflection, for which the state takes one
            more qubit; one `Dirichlet`, `Neumann`, `Robin`, `Flux` or `Outflow` condition for both
            ends; a (lower, upper) pair of them; or a dict of these by field. A third or
            fourth derivative needs a second condition, under a key such as `"u_xx"`.

    Example:
        >>> from qiskit_qvpde import Axis, Dirichlet
        >>> print(Axis(0, 1, num_qubits=2).points)
        [0.   0.25 0.5  0.75]
        >>> print(Axis(0, 1, num_qubits=2, boundary=Dirichlet(0)).points)
        [0.125 0.375 0.625 0.875]
    """

    start: float
    stop: float
    num_qubits: int
    boundary: str | Walls | Mapping[str, str | Walls] = "periodic"

    def __post_init__(self) -> None:
        ends = (self.start, self.stop)
        if not all(isinstance(end, numbers.Real) and math.isfinite(end) for end in ends):
            raise InputError(f"An Axis needs finite real numbers for start and stop; got {ends}.")
        if self.start >= self.stop:
            raise InputError(f"An Axis needs start < stop; got {ends}. Swap or separate them.")
        num_qubits = whole_number("An Axis's num_qubits", self.num_qubits, 1)
        if num_qubits > _MAX_QUBITS:
            raise InputError(
                f"An Axis of {num_qubits} qubits has 2^{num_qubits} points, past the limit of "
                f"2^{_MAX_QUBITS}. For about {num_qubits} points, use "
                f"num_qubits={num_qubits.bit_length() - 1}."
            )
        object.__setattr__(self, "start", float(self.start))
        object.__setattr__(self, "stop", float(self.stop))
        object.__setattr__(self, "num_qubits", num_qubits)
        object.__setattr__(self, "boundary", _checked_boundary(self.boundary))

    @property
    def size(self) -> int:
        """The number of points."""
        return int(2**self.num_qubits)

    @property
    def spacing(self) -> float:
        """The distance between neighbouring points."""
        return (self.stop - self.start) / self.size

    @property
    def points(self) -> np.ndarray:
        """The coordinates of the points."""
        require_memory(24.0 * self.size, f"An array of 2^{self.num_qubits} points", _INTERPOLATE)
        return points_at(self, np.arange(self.size))


def points_at(axis: Axis, indices: ArrayLike) -> np.ndarray:
    """Return the coordinates of the points with these indices, which may lie beyond the ends."""
    offset = 0.0 if axis.boundary == "periodic" else 0.5
    return axis.start + (np.asarray(indices) + offset) * axis.spacing


def coordinates_at(
    grid: Grid, positions: Sequence[np.ndarray], face: int | None = None
) -> dict[str, np.ndarray]:
    """Return the coordinates at a state's indices, which may be fractional or in a mirror image.

    Along the axis at position `face`, they are those of the cells' upper faces.
    """
    found = {
        name: points_at(
            axis, np.minimum(k, 2 * axis.size - 1 - k) if axis.boundary == "mirror" else k
        )
        for (name, axis), k in zip(grid.axes.items(), positions, strict=True)
    }
    if face is not None:
        name, axis = list(grid.axes.items())[face]
        is_image = (positions[face] >= axis.size - 0.5) & (axis.boundary == "mirror")
        ahead = np.where(is_image, -0.5, 0.5) * axis.spacing
        found[name] = (found[name] + ahead).clip(axis.start, axis.stop)
    return found


def _checked_boundary(boundary: object) -> str | Walls | dict[str, str | Walls]:
    if not isinstance(boundary, Mapping):
        return _checked_walls(boundary)
    by_field = {name: _checked_walls(walls) for name, walls in boundary.items()}
    cyclic = [walls for walls in by_field.values() if isinstance(walls, str)]
    if cyclic and len(set(by_field.values())) > 1:
        raise InputError(
            f"A {cyclic[0]!r} axis is so for every field, since they share its points; got "
            f"{by_field}. Use boundary={cyclic[0]!r}, or give every field conditions."
        )
    return cyclic[0] if cyclic else by_field


def _checked_walls(walls: object) -> str | Walls:
    if isinstance(walls, Condition) or (isinstance(walls, str) and walls in _CYCLIC):
        return walls
    if isinstance(walls, tuple | list) and len(walls) == 2:
        for side, condition in zip(("lower", "upper"), walls, strict=True):
            if not isinstance(condition, Condition):
                raise InputError(
                    f"The {side} end of an axis needs a condition such as Dirichlet(0) or "
                    f"Neumann(0); got {condition!r}."
                )
        return tuple(walls)
    raise InputError(
        "A boundary is 'periodic', 'mirror', a condition such as Dirichlet(0), a (lower, upper) "
        f"pair of conditions, or a dict of these by field; got {walls!r}."
    )


class Grid:
    """A product of named axes, such as `Grid(x=Axis(0, 1, 5), y=Axis(0, 2, 6))`.

    The first axis takes the most significant qubits.

    Attributes:
        axes: The axes by name, in order.

    Example:
        >>> from qiskit_qvpde import Axis, Grid
        >>> grid = Grid(x=Axis(0, 1, 5), y=Axis(0, 2, 6))
        >>> grid.shape, grid.num_qubits
        ((32, 64), 11)
    """

    def __init__(self, /, **axes: Axis) -> None:
        if not axes:
            raise InputError("A Grid needs at least one named axis, as in Grid(x=Axis(0, 1, 5)).")
        if len(axes) > _MAX_AXES:
            raise InputError(f"A Grid has at most {_MAX_AXES} axes; got {len(axes)}. Use fewer.")
        for name, axis in axes.items():
            if not isinstance(axis, Axis):
                raise InputError(f"{name} must be an Axis(start, stop, num_qubits); got {axis!r}.")
            if name == "t" or "_" in name or not name.isidentifier():
                raise InputError(
                    f"An axis cannot be called {name!r}: t is time, and '_' marks a derivative. "
                    "Use a name such as x or S1."
                )
        self.axes: dict[str, Axis] = axes

    @cached_property
    def _layout(self) -> Layout:
        axes = self.axes.values()
        return Layout(
            tuple(axis.num_qubits + (axis.boundary == "mirror") for axis in axes),
            tuple(not isinstance(axis.boundary, str) for axis in axes),
            tuple(axis.boundary == "mirror" for axis in axes),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return tuple(axis.size for axis in self.axes.values())

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Each axis's points, shaped to broadcast against a field."""
        points = (axis.points for axis in self.axes.values())
        return dict(zip(self.axes, np.meshgrid(*points, indexing="ij", sparse=True), strict=True))

    @property
    def num_qubits(self) -> int:
        """The qubits that a state on this grid takes, mirror qubits included."""
        return sum(self._layout.qubits)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and list(self.axes.items()) == list(other.axes.items())

    def __repr__(self) -> str:
        return f"Grid({', '.join(f'{name}={axis!r}' for name, axis in self.axes.items())})"


def layout_of(grid: Grid) -> Layout:
    """Return how a grid's points lie in a state."""
    return grid._layout


def is_small(grid: Grid) -> bool:
    """Whether it costs little to hold a value for every point."""
    return math.prod(grid.shape) <= _SMALL_POINTS


def require_room(grid: Grid, what: str, remedy: str = _INTERPOLATE) -> None:
    """Refuse to build an array of the grid's shape where it cannot fit."""
    points = math.prod(grid.shape)
    what = f"{what} on {grid.num_qubits} qubits ({points:,} points)"
    require_memory(float(_BYTES_PER_POINT * points), what, remedy)


def with_qubits(grid: Grid, qubits: Sequence[int]) -> Grid:
    """Return the same domain and boundaries, with these qubits on its axes."""
    pairs = zip(grid.axes.items(), qubits, strict=True)
    return Grid(**{name: replace(axis, num_qubits=n) for (name, axis), n in pairs})


def capped(grid: Grid, total: int) -> Grid:
    """Coarsen the finest axes until there are at most 2^total points."""
    qubits = [axis.num_qubits for axis in grid.axes.values()]
    while sum(qubits) > max(total, len(qubits)):
        qubits[qubits.index(max(qubits))] -= 1
    return with_qubits(grid, qubits)


def probe_indices(grid: Grid) -> list[np.ndarray]:
    """Return each axis's indices of some points: both ends, the middle, and a seeded scatter."""
    # Checkpoints hold digests of the values here, and only this generator never changes.
    rng = np.random.RandomState(0)
    return [
        np.r_[0, size // 2, size - 1, rng.randint(size, size=_PROBES - 3, dtype=np.int64)]
        for size in grid.shape
    ]


def probe_points(grid: Grid) -> dict[str, np.ndarray]:
    """Return the coordinates of the points that stand for a grid too large to check whole."""
    return dict(
        zip(grid.axes, map(points_at, grid.axes.values(), probe_indices(grid)), strict=True)
    )


class Layout(NamedTuple):
    """How a grid's points lie in a state.

    Attributes:
        qubits: Each axis's qubits, a mirror's one included.
        walled: Whether each axis ends in walls. Any other wraps round.
        mirrors: Whether each axis is followed by its reflection.
    """

    qubits: tuple[int, ...]
    walled: tuple[bool, ...]
    mirrors: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of a state's points along each axis."""
        return tuple(2**qubits for qubits in self.qubits)

    def mirrored(self, values: np.ndarray) -> np.ndarray:
        """Extend values, which may have length 1 along any axis, to a state's points."""
        for position, is_mirror in enumerate(self.mirrors):
            if is_mirror and np.ndim(values) and values.shape[position] > 1:
                values = np.concatenate([values, np.flip(values, position)], axis=position)
        return values

    def physical(self, values: np.ndarray) -> np.ndarray:
        """Drop the reflected halves of a state's values."""
        halves = zip(self.shape, self.mirrors, strict=True)
        return values[tuple(slice(size >> is_mirror) for size, is_mirror in halves)]
