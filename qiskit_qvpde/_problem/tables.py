"""Known functions that are given as an array or as a callable, evaluated at any points."""

from __future__ import annotations

import hashlib
import itertools
import math
import pickle
import uuid
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._numerics.tensors.search import narrow_features
from .boundaries import Outflow
from .callables import UserFunction
from .continuation import continued
from .grid import Axis, Grid, capped, is_small, points_at, probe_points

_EPSILON = float(np.finfo(float).eps)
_STORED_QUBITS, _SCANNED_QUBITS = 16, 20
_MAX_STORED = 2**23
# Time is cut so finely that rounding alone sets the step of a derivative.
_TIME_QUBITS = 40
# A function of time is stored at every step, so on fewer points unless a wall reads it.
_PREVIEW_QUBITS = 10
# The golden ratio scatters these over a span, so no period is likely to hide a change from them.
_PROBED_TIMES = np.sort(np.arange(1, 17) * (5**0.5 - 1) / 2 % 1)


class Table:
    """A known function of the coordinates or time that no formula gives. It never changes.

    Attributes:
        grid: The grid that it was given for.
        axes: The axes that it varies along, by name. Time is the last, as `t`.
        is_complex: Whether it has an imaginary part.
        is_partial: Whether it holds only samples of a callable, too few to solve with.
    """

    grid: Grid
    axes: dict[str, Axis]
    is_complex: bool
    is_partial = False

    @property
    def key(self) -> str:
        """What tells it from every other table."""
        raise NotImplementedError

    @property
    def stored(self) -> ArrayTable:
        """The table as numbers alone, of bounded size, as a file holds it."""
        raise NotImplementedError

    def stored_at(self, times: np.ndarray, is_read_by_walls: bool) -> ArrayTable:
        """Return what a result's file holds of it, given the times of the result."""
        return self.stored

    @property
    def landmarks(self) -> dict[str, np.ndarray]:
        """The coordinates along each axis at which it has features that probes could miss."""
        return {}

    def at(self, points: Sequence[ArrayLike], orders: Sequence[int] = ()) -> np.ndarray:
        """Return the values, or a derivative, at one broadcastable coordinate for each axis."""
        names, orders = list(self.axes), orders or [0] * len(points)

        def beyond(*placed: np.ndarray) -> np.ndarray:
            k = len(placed)
            if k == len(names):
                return self._inside(placed)
            x, step = np.asarray(points[k], float), self._step(names[k], sum(orders))
            return continued(lambda x: beyond(*placed, x), self.axes[names[k]], x, orders[k], step)

        return beyond()

    def __call__(self, *coordinates: ArrayLike) -> np.ndarray:
        """Return the values at one coordinate for each axis of the grid."""
        by_axis = dict(zip(self.grid.axes, coordinates, strict=True))
        return self.at([by_axis[name] for name in self.axes])

    def require_solvable(self, role: str) -> None:
        """Refuse to be solved with, if it is no longer the function that the user stated."""
        if self.is_partial:
            raise InputError(
                f"{role} was a callable of time or on a large grid, of which its file holds only "
                "coarse samples. To solve or resume, state the problem again with the callable "
                "itself."
            )

    def _inside(self, points: Sequence[np.ndarray]) -> np.ndarray:
        raise NotImplementedError

    def _step(self, name: str, order: int) -> float:
        """Return the fewest whole cells over which rounding does not spoil a difference."""
        axis = self.axes[name]
        length = axis.stop - axis.start
        rounding = _EPSILON * max(abs(axis.start) / length, abs(axis.stop) / length, 1)
        return axis.spacing * math.ceil(axis.size * min(rounding ** (1 / (order + 2)), 2**-6))

    def __deepcopy__(self, memo: object) -> Table:
        return self


class ArrayTable(Table):
    """Values that are joined by straight lines.

    Attributes:
        values: Read-only, with length 1 along each of the grid's axes that they do not vary in.
        knots: For the samples of a callable, their coordinates along each axis, from end to end.
            `None` for values at the grid's points.
        span: The axis of time, if the values and the knots end in one more dimension for it.
    """

    def __init__(
        self,
        grid: Grid,
        values: np.ndarray,
        knots: Sequence[np.ndarray] | None = None,
        span: Axis | None = None,
    ) -> None:
        self.grid, self.values, self.knots, self.span = grid, values, knots, span
        values.flags.writeable = False
        sizes = dict(zip(grid.axes, values.shape, strict=False))
        self.axes = {name: axis for name, axis in grid.axes.items() if sizes[name] > 1}
        self.axes |= {"t": span} if span else {}
        self.is_complex = np.iscomplexobj(values)
        self.is_partial = knots is not None and (span is not None or not is_small(grid))

    @cached_property
    def key(self) -> str:
        """A digest of the values and of where they lie."""
        digest = hashlib.sha256(repr((_places(self.grid), self.values.shape)).encode())
        digest.update(np.ascontiguousarray(self.values).data)
        return digest.hexdigest()

    @property
    def stored(self) -> ArrayTable:
        """The table itself."""
        return self

    @cached_property
    def _lattice(self) -> tuple[Sequence[np.ndarray], np.ndarray]:
        """The knots and the values there, both ends of each axis included."""
        values = self.values.squeeze()
        if self.knots is not None:
            return [knots for knots in self.knots if len(knots) > 1], values
        for position, axis in enumerate(self.axes.values()):
            values = np.moveaxis(_with_ends(axis, np.moveaxis(values, position, 0)), 0, position)
        return [_knots(axis) for axis in self.axes.values()], values

    def _inside(self, points: Sequence[np.ndarray]) -> np.ndarray:
        knots, values = self._lattice
        total = np.zeros((), values.dtype)
        for corner in itertools.product(*map(_neighbours, knots, points)):
            indices, weights = zip(*corner, strict=True) if corner else ((), ())
            total = total + math.prod(weights) * values[indices]
        return total

    def _step(self, name: str, order: int) -> float:
        if self.knots is None:
            return self.axes[name].spacing
        if name == "t" or not self.is_partial:
            return super()._step(name, order)
        coarse = self.knots[list(self.grid.axes).index(name)]
        return max(super()._step(name, order), float(coarse[2] - coarse[0]))

    def __repr__(self) -> str:
        if self.is_partial:
            return f"<samples of a function of {', '.join(self.axes)}>"
        return f"<array of shape {self.values.shape if self.knots is None else self.grid.shape}>"

    def __reduce__(self) -> tuple[object, ...]:
        return ArrayTable, (self.grid, self.values, self.knots, self.span)


class CallableTable(Table):
    """A user's function, which is called with arrays of one shape, and only within the domain.

    Attributes:
        function: What the user gave. One that is slow may lower the scan for `landmarks`, by an
            attribute `scanned_qubits`.
    """

    def __init__(
        self, grid: Grid, function: Callable[..., ArrayLike], role: str, span: Axis | None = None
    ) -> None:
        self.grid, self.function, self._role = grid, function, role
        self._call, self._span = UserFunction(function, list(grid.axes), role), span
        domain = grid.axes | ({"t": span} if span else {})
        self.axes = {name: domain[name] for name in self._call.variables}
        self._probed = self._call(self.probes)
        self.is_complex = np.iscomplexobj(self._probed)
        self._frames: dict[tuple[float, bool], np.ndarray] = {}
        # A function may read variables that change, so it is never known to equal another.
        self._key = uuid.uuid4().hex

    @property
    def key(self) -> str:
        """A name of its own."""
        return self._key

    @property
    def probes(self) -> dict[str, np.ndarray]:
        """Some scattered points, and times, by the names of its axes."""
        points = probe_points(self.grid)
        if self._span:
            points["t"] = np.resize(probe_times(self._span), len(next(iter(points.values()))))
        return {name: points[name] for name in self.axes}

    @cached_property
    def stored(self) -> ArrayTable:
        """Its samples at the points and faces of the grid, or of a coarser one if that is large."""
        self.require_solvable(self._role)
        if "t" in self.axes:
            return self.stored_at(probe_times(self.axes["t"]), is_read_by_walls=False)
        knots = self._half_cells(None if is_small(self.grid) else _STORED_QUBITS)
        try:
            return ArrayTable(self.grid, self._sampled(knots), knots)
        except InputError:
            # A function that refuses the walls was of use only to a run that never asked there.
            if not is_small(self.grid):
                raise
            return ArrayTable(self.grid, self(*self.grid.coordinates.values()).copy())

    def stored_at(self, times: np.ndarray, is_read_by_walls: bool) -> ArrayTable:
        """Sample it at these times. A result's values are rebuilt from those that walls read."""
        if (span := self.axes.get("t")) is None:
            return self.stored
        if is_read_by_walls:
            # The velocity of a wall is a difference over this step.
            times = np.add.outer(times, self._step("t", 1) * np.arange(-2, 3))
        times = np.unique(np.r_[span.start, times.ravel(), span.stop].clip(span.start, span.stop))
        knots = self._half_cells(_STORED_QUBITS if is_read_by_walls else _PREVIEW_QUBITS)
        keys = [(time, is_read_by_walls) for time in times.tolist()]
        # A checkpoint asks again after every step.
        self._frames |= {k: self._sampled(knots, k[0]) for k in keys if k not in self._frames}
        values = np.stack([self._frames[key] for key in keys], axis=-1)
        return ArrayTable(self.grid, values, [*knots, times], span)

    def _half_cells(self, qubits: int | None) -> list[np.ndarray]:
        """Return each axis's points and faces, on at most so many qubits in all."""
        own = {name: axis for name, axis in self.axes.items() if name != "t"}
        own = capped(Grid(**own), qubits).axes if own and qubits else own
        knots = {
            name: np.r_[a.start + np.arange(2 * a.size) * (a.spacing / 2), a.stop]
            for name, a in own.items()
        }
        if math.prod(map(len, knots.values())) > _MAX_STORED:
            knots = {name: _knots(axis) for name, axis in own.items()}
        return [knots.get(name, np.array([a.start])) for name, a in self.grid.axes.items()]

    def _sampled(self, knots: Sequence[np.ndarray], time: float = 0.0) -> np.ndarray:
        points = dict(zip(self.grid.axes, np.ix_(*knots), strict=True)) | {"t": np.array(time)}
        with np.errstate(all="ignore"):
            values = self.at([points[name] for name in self.axes])
        return np.broadcast_to(values, tuple(map(len, knots))).copy()

    @cached_property
    def landmarks(self) -> dict[str, np.ndarray]:
        """Where a fine scan along each axis finds it roughest. A small grid is read whole."""
        if is_small(self.grid):
            return {}
        # No symmetry of the function is likely to make it vanish on these lines.
        anchor = {x: points_at(axis, int(0.382 * axis.size)) for x, axis in self.axes.items()}
        scanned, found = getattr(self.function, "scanned_qubits", _SCANNED_QUBITS), {}
        scanned -= (len(anchor) - 1).bit_length()
        for x, axis in ((x, axis) for x, axis in self.axes.items() if x != "t"):

            def along(indices: np.ndarray, x: str = x) -> np.ndarray:
                line = anchor | {x: points_at(self.axes[x], indices[..., 0])}
                return self._inside(list(line.values()))

            with np.errstate(all="ignore"):
                found[x] = points_at(axis, narrow_features(along, axis.num_qubits, scanned))
        return found

    def require_solvable(self, role: str) -> None:
        """Refuse a function whose values have changed since the problem was stated."""
        if not agree(self._call(self.probes), self._probed):
            raise InputError(
                f"{role} has changed since the problem was stated: its callable reads a variable "
                "that now has another value. Bind the value, as in lambda x, a=a: a*x, and state "
                "the problem again."
            )

    def _inside(self, points: Sequence[np.ndarray]) -> np.ndarray:
        values = self._call(dict(zip(self.axes, points, strict=True)))
        if not self.is_complex and values.imag.any():
            raise InputError(
                f"{self._role} gives real numbers at some points and complex ones at others. "
                "Return complex ones throughout, as by adding 0j."
            )
        return values

    def __repr__(self) -> str:
        return f"<function of {', '.join(self.axes)}>"

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        try:
            pickle.dumps(self.function)
        except (AttributeError, TypeError, pickle.PicklingError):
            # A lambda cannot be pickled, but on a small grid its samples serve as well.
            if is_small(self.grid) and "t" not in self.axes:
                return self.stored.__reduce__()
        return CallableTable, (self.grid, self.function, self._role, self._span)


def time_axis(t_span: Sequence[float]) -> Axis:
    """Return a span of time as an axis, so that a table is read and differenced only within it."""
    return Axis(min(t_span), max(t_span), _TIME_QUBITS, Outflow())


def probe_times(span: Axis) -> np.ndarray:
    """Return some times that stand for a whole span."""
    return span.start + (span.stop - span.start) * _PROBED_TIMES


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two evaluations at the same points are equal but for rounding."""
    size = np.abs(second[np.isfinite(second)]).max(initial=0)
    return np.allclose(first, second, rtol=0, atol=1e-12 * size, equal_nan=True)


def lies_on(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same points and the same kinds of end."""
    return _places(first) == _places(second)


def _places(grid: Grid) -> list[tuple[object, ...]]:
    return [
        (name, a.start, a.stop, a.size, a.boundary if isinstance(a.boundary, str) else "walls")
        for name, a in grid.axes.items()
    ]


def _knots(axis: Axis) -> np.ndarray:
    return np.r_[[axis.start][axis.boundary == "periodic" :], axis.points, axis.stop]


def _with_ends(axis: Axis, rows: np.ndarray) -> np.ndarray:
    if axis.boundary == "periodic":
        return np.concatenate([rows, rows[:1]])
    if axis.boundary == "mirror":
        return np.concatenate([rows[:1], rows, rows[-1:]])
    return np.concatenate([[_at_wall(rows[:3])], rows, [_at_wall(rows[::-1][:3])]])


def _at_wall(rows: np.ndarray) -> np.ndarray:
    """Extrapolate half a cell, by a slope that the next cell bears out, and never past zero."""
    if np.iscomplexobj(rows):
        return _at_wall(rows.real) + 1j * _at_wall(rows.imag)
    near, far = rows[0] - rows[1], 2 * (rows[-2] - rows[-1])
    wall = rows[0] + np.clip(near, np.minimum(far, 0), np.maximum(far, 0)) / 2
    return np.where(np.sign(wall) == np.sign(rows[0]), wall, 0)


def _neighbours(knots: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the knots around each point, with their weights.

    A point within rounding of a knot takes that knot alone, however large its neighbour is.
    """
    rounding = 4 * _EPSILON * max(abs(knots[0]), abs(knots[-1]))
    lower = np.searchsorted(knots, x + rounding, "right") - 1
    is_on_knot = x - knots[lower] <= rounding
    if is_on_knot.all():
        return [(lower, np.ones(()))]
    upper = np.where(is_on_knot, lower, np.minimum(lower + 1, len(knots) - 1))
    width = np.where(upper == lower, 1, knots[upper] - knots[lower])
    weight = np.where(is_on_knot, 0, (x - knots[lower]) / width)
    return [(lower, 1 - weight), (upper, weight)]
