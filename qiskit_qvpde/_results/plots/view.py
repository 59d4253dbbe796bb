"""What a picture shows of a solution: which fields, steps, part and cut, thinned to a screen."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ..._errors import InputError
from ..._numerics.meshes.lattices import lattice, lattice_size
from ..._problem.grid import Axis, points_at
from ..._problem.problem import statement_of
from ..history import Fields, History, Reference, Steps
from .canvas import symbol

_PARTS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], str]] = {
    "abs": (np.abs, "|{}|"),
    "real": (np.real, "Re {}"),
    "imag": (np.imag, "Im {}"),
    "phase": (np.angle, "arg {}"),
}
_LINE_BUCKETS, _PIXELS = 1024, 512
# A picture reads every point of a small grid. Of a larger one it reads what the modes call for.
_SMALL_GRID, _POINTS_A_MODE, _MOST_QUBITS = 2**20, 8, 22
# The more points a step takes, the fewer steps a picture affords.
_POINT_BUDGET, _FEWEST_STEPS = 2**25, 24


class View:
    """A solution, with a picture's arguments checked.

    Attributes:
        names: The fields to draw.
        free: The axes that `at` leaves free.
        levels: The steps that can be drawn, which are those that a reference has too.
    """

    def __init__(
        self,
        history: History,
        field: Fields,
        reference: Reference | Mapping[str, Reference] | None = None,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> None:
        if not len(history.times):
            raise InputError("This result holds no time yet, so there is nothing to draw.")
        if part is not None and not (isinstance(part, str) and part in _PARTS):
            raise InputError(f"part is one of {', '.join(map(repr, _PARTS))}; got {part!r}.")
        self.history, self.grid, self._part = history, history.problem.grid, part
        self.names = history.names(field, statement_of(history.problem).evolving)
        self._fixed = self._indices({} if at is None else at)
        self.free = [name for name in self.grid.axes if name not in self._fixed]
        self._references = {} if reference is None else self._by_field(reference)
        self.has_reference = reference is not None
        self.levels = np.arange(len(history.times))
        for each in self._references.values():
            self._keep_levels_of(each)

    @property
    def has_equal_steps(self) -> bool:
        """Whether the levels that can be drawn are equally far apart in time."""
        gaps = np.diff(self.history.times[self.levels])
        return bool(np.allclose(gaps, gaps[:1], rtol=1e-3, atol=0))

    def spread(self, most: int) -> list[int]:
        """Return up to `most` steps, evenly spread in time and ending at the last."""
        affordable = max(_POINT_BUDGET // math.prod(self._counts.values()), _FEWEST_STEPS)
        count = min(most, affordable, len(self.levels))
        places = np.linspace(len(self.levels) - 1, 0, count)[::-1].round().astype(int)
        if not self.has_equal_steps and 1 < count < len(self.levels):
            times = self.history.times[self.levels]
            places = np.unique(nearest(times, np.linspace(times[0], times[-1], count)))
            # Where steps are long some coincide, and the widest gaps in the levels are filled.
            while len(places) < count:
                k = int(np.diff(places).argmax())
                places = np.insert(places, k + 1, (places[k] + places[k + 1]) // 2)
        return [int(level) for level in self.levels[places]]

    def steps(self, step: Steps, default: int) -> list[int]:
        """Return the steps that were asked for, or else `default` of them."""
        if step is None:
            return self.spread(default)
        levels = self.history.levels(step)
        if len(levels) > 1 and any(map(self._is_snapshot, self._references.values())):
            raise InputError(
                f"A reference of shape {self.grid.shape} stands for one step; got {len(levels)} "
                "steps. Draw one, or pass a reference with every time."
            )
        return levels

    def reference(self, name: str, level: int) -> Reference:
        """Return a field's reference for one step."""
        reference = self._references[name]
        if isinstance(reference, np.ndarray) and not self._is_snapshot(reference):
            return reference[level]
        return reference

    def points(self, kept: str) -> np.ndarray:
        """Return the coordinates at which a profile is read."""
        return points_at(self.grid.axes[kept], self._lattice(kept, 1))

    def layers(self, name: str, level: int, kept: Sequence[str]) -> list[np.ndarray]:
        """Return the drawn part of a field, and then of its reference if there is one.

        The axes that are not `kept` are held where `at` says, or else at their middle.
        """
        held = self._held(kept)
        lines = ([held[x]] if x in held else self._lattice(x, len(kept)) for x in self.grid.axes)
        mesh = np.ix_(*lines)
        layers = [self.history.at(name, level, mesh)]
        if self.has_reference:
            layers.append(self.history.reference(self.reference(name, level), name, level, mesh))
        cut = tuple(0 if x in held else slice(None) for x in self.grid.axes)
        return [_PARTS[self.part(name)][0](layer[cut]) for layer in layers]

    def part(self, name: str) -> str:
        """Return the part to draw: by default, a complex field's modulus."""
        return self._part or ("abs" if self.history.dtype(name).kind == "c" else "real")

    def label(self, name: str) -> str:
        """Name the drawn part of a field."""
        is_whole = self.part(name) == "real" and self.history.dtype(name).kind != "c"
        text = self.symbol(name)
        return text if is_whole else _PARTS[self.part(name)][1].format(text)

    def symbol(self, name: str) -> str:
        """Typeset a state's name, which may be that of a derivative."""
        return symbol(name, ("t", *self.grid.axes))

    def time(self, level: int) -> str:
        """Caption a step."""
        if statement_of(self.history.problem).is_steady:
            return "steady state"
        times = self.history.times
        # Enough digits to tell neighbouring steps apart, however late the run starts.
        span = float(np.ptp(self.history.problem.t_span))
        digits = 3 + max(int(np.log10(np.abs(times).max() / span or 1) + 0.5), 0)
        return f"t = {float(f'{times[level]:.{digits}g}'):.15g}"

    def place(self, kept: Iterable[str]) -> list[str]:
        """Caption the axes that `layers` holds."""
        held, axes = self._held(kept), self.grid.axes
        return [f"{symbol(x)} = {points_at(axes[x], k):.3g}" for x, k in held.items()]

    def edges(self, name: str) -> tuple[float, float]:
        """Return where an axis's first cell begins and its last one ends."""
        axis = self.grid.axes[name]
        offset = axis.spacing / 2 * (axis.boundary == "periodic")
        return axis.start - offset, axis.stop - offset

    @cached_property
    def _counts(self) -> dict[str, int]:
        """How many points along each axis show all that the fields and their references hold."""
        axes = self.grid.axes
        if math.prod(self.grid.shape) <= _SMALL_GRID:
            return {x: axis.size for x, axis in axes.items()}
        shown = [(self.history, name) for name in self.names]
        for name, each in self._references.items():
            if isinstance(each, History) and name in each.problem.fields:
                shown.append((each, name))
        modes = np.max([history.state(name, 0).overview for history, name in shown], axis=0)
        fewest = 2 * _LINE_BUCKETS if len(self.free) == 1 else _PIXELS
        return {
            x: lattice_size(axis.size, max(_POINTS_A_MODE * int(count), fewest))
            for (x, axis), count in zip(axes.items(), modes, strict=True)
        }

    def _lattice(self, name: str, dimensions: int) -> np.ndarray:
        count = min(self._counts[name], 2 ** (_MOST_QUBITS // dimensions))
        return lattice(self.grid.axes[name].size, count)

    def _held(self, kept: Iterable[str]) -> dict[str, int]:
        axes = self.grid.axes.items()
        return {n: self._fixed.get(n, axis.size // 2) for n, axis in axes if n not in kept}

    def _indices(self, at: Mapping[str, float]) -> dict[str, int]:
        axes = self.grid.axes
        if not isinstance(at, Mapping) or not set(at) < set(axes):
            raise InputError(
                f"at is a dict of coordinates for some, but not all, of the axes "
                f"{', '.join(axes)}; got {at!r:.80}."
            )
        for name, value in at.items():
            start, stop = axes[name].start, axes[name].stop
            if not isinstance(value, numbers.Real) or not start <= float(value) <= stop:
                raise InputError(f"at needs {name} from {start:g} to {stop:g}; got {value!r}.")
        return {name: _nearest(axes[name], at[name]) for name in at}

    def _by_field(self, reference: Reference | Mapping[str, Reference]) -> dict[str, Reference]:
        if not isinstance(reference, Mapping):
            if len(self.names) > 1 and not isinstance(reference, History):
                raise InputError(
                    f"Text or an array is the reference of one field, but {', '.join(self.names)} "
                    "are drawn. Name one field, or pass a dict of references by field."
                )
            reference = dict.fromkeys(self.names, reference)
        if missing := [name for name in self.names if name not in reference]:
            raise InputError(f"The reference has no entry for {missing[0]}; got {list(reference)}.")
        return {name: self._checked(reference[name]) for name in self.names}

    def _checked(self, reference: Reference) -> Reference:
        if isinstance(reference, str | History):
            return reference
        whole = (len(self.history.times), *self.grid.shape)
        array = np.asarray(reference)
        if array.dtype.kind not in "iufc" or array.shape not in (whole, whole[1:]):
            raise InputError(
                f"A reference is a result on the same grid, text, or an array of shape "
                f"{whole[1:]} or {whole}; got {type(reference).__name__} of shape "
                f"{array.shape}."
            )
        return array

    def _is_snapshot(self, reference: Reference) -> bool:
        return isinstance(reference, np.ndarray) and reference.shape == self.grid.shape

    def _keep_levels_of(self, reference: Reference) -> None:
        if self._is_snapshot(reference):
            self.levels = self.levels[-1:]
        elif isinstance(reference, History):
            self.levels = self.levels[self.history.matches(reference, self.levels) >= 0]
            if not len(self.levels):
                raise InputError(
                    "The reference has none of this result's times. Solve it over the same t_span."
                )


def _nearest(axis: Axis, coordinate: float) -> int:
    below = int((coordinate - points_at(axis, 0)) // axis.spacing)
    pair = np.clip([below, below + 1], 0, axis.size - 1)
    return int(pair[np.abs(points_at(axis, pair) - coordinate).argmin()])


def outline(points: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thin a long curve to each stretch's extremes, so that no spike or oscillation is lost."""
    if len(values) <= 2 * _LINE_BUCKETS:
        return points, values.copy()
    buckets = values.reshape(_LINE_BUCKETS, -1)
    starts = np.arange(0, len(values), buckets.shape[1])
    ends = [0, len(values) - 1]
    kept = np.unique([*ends, *starts + buckets.argmin(axis=1), *starts + buckets.argmax(axis=1)])
    return points[kept], values[kept]


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the index of the time nearest to each wanted one."""
    return np.abs(times - wanted[:, None]).argmin(axis=1)


def pixels(values: np.ndarray, part: str) -> np.ndarray:
    """Average a large array over blocks, since taking every k-th point would alias."""
    counts = [min(size, _PIXELS) for size in values.shape]
    shape = [n for c, size in zip(counts, values.shape, strict=True) for n in (c, size // c)]
    blocks, within = values.reshape(shape), tuple(range(1, len(shape), 2))
    return np.angle(np.exp(1j * blocks).mean(within)) if part == "phase" else blocks.mean(within)
