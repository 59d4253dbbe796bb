"""A result as plain data: its fields by name and step, and references to hold against them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.schedule import SAME_TIME
from .._errors import InputError, require_unmasked
from .._memory import require_memory
from .._numerics.meshes.lattices import GridFunction
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, statement_of
from .._problem.second_order import velocity_of

Fields = str | Sequence[str] | None
Steps = int | Iterable[int] | None

# Building one step takes a few arrays beside the one that is returned.
_WORKING_BYTES = 32


@dataclass(frozen=True, eq=False)
class History:
    """A problem's fields at a sequence of times. A level is a step's index from 0 up.

    Attributes:
        state: A field at one level, to be read at chosen points.
        array: The same on all of a state's points.
    """

    problem: PDEProblem
    times: np.ndarray
    state: Callable[[str, int], GridFunction]
    array: Callable[[str, int], np.ndarray]

    def name(self, field: object) -> str:
        """Check a field's name, which may be `None` where only one evolves."""
        evolving = statement_of(self.problem).evolving
        main = set(evolving) - set(map(velocity_of, evolving))
        if field is None and len(main) == 1:
            return main.pop()
        if field not in self.problem.fields:
            raise InputError(
                f"Name one of the fields {', '.join(self.problem.fields)}; got {field!r}."
            )
        return str(field)

    def names(self, field: Fields, default: Iterable[str]) -> list[str]:
        """Check one name or a list of them."""
        if field is None:
            return list(default)
        names = field if isinstance(field, list | tuple) and field else [field]
        return list(dict.fromkeys(map(self.name, names)))

    def level(self, step: object) -> int:
        """Check an index into the times."""
        count = len(self.times)
        if not isinstance(step, numbers.Integral) or not -count <= int(step) < count:
            raise InputError(f"step is an index from {-count} to {count - 1}; got {step!r}.")
        return int(step) % count

    def levels(self, step: Steps) -> list[int]:
        """Check one index or several. `None` stands for all."""
        if step is None:
            return list(range(len(self.times)))
        steps = step if isinstance(step, Iterable) and not isinstance(step, str) else [step]
        levels = [self.level(each) for each in steps]
        if not levels:
            raise InputError("step is an index into times, or a list of them; got an empty list.")
        return levels

    def dtype(self, name: str) -> np.dtype:
        """Return the type of a field's values."""
        return np.dtype(complex if name in statement_of(self.problem).complex_fields else float)

    def require_room(self, names: Sequence[str], count: int, fewer: str) -> None:
        """Refuse whole arrays of `count` levels that cannot fit. `fewer` says how to take less."""
        points = math.prod(self.problem.grid.shape)
        remedy = "Read the points that you need with result.interpolate, which builds no grid."
        bytes_each = sum(self.dtype(name).itemsize for name in names)
        for times, advice in ((1, remedy), (count, f"{fewer} Or use result.interpolate.")):
            require_memory(
                float(points) * (times * bytes_each + _WORKING_BYTES),
                f"{', '.join(names)} at {times:,} time{'s' * (times > 1)} on {points:,} points",
                advice,
            )

    def values(self, name: str, levels: Sequence[int]) -> np.ndarray:
        """Return a field on the whole grid, shaped (levels, *grid)."""
        self.require_room([name], len(levels), "Take one time, as in values(step=-1).")
        array = np.empty((len(levels), *self.problem.grid.shape), self.dtype(name))
        for row, level in zip(array, levels, strict=True):
            row[...] = self._typed(
                name, layout_of(self.problem.grid).physical(self.array(name, level))
            )
        return array

    def at(self, name: str, level: int, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return a field at some of the grid's points."""
        return self._typed(name, self.state(name, level).at(indices))

    def error(self, reference: Reference, name: str, level: int) -> float:
        """Return a field's relative distance from a reference, over the whole grid."""
        (values,), truth = self.values(name, [level]), self.reference(reference, name, level)
        return float(np.linalg.norm(values - truth) / (np.linalg.norm(truth) or 1))

    def reference(
        self,
        reference: Reference,
        name: str,
        level: int,
        indices: Sequence[np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return a reference for one level, at some points or else on the whole grid."""
        time, shape = self.times[level], self.problem.grid.shape
        if isinstance(reference, History):
            nearest = int(self.matches(reference, level))
            if nearest < 0:
                raise InputError(
                    f"The reference has no step at t = {time:g}. Solve it with the same "
                    "num_timesteps or a multiple, or with times=result.times."
                )
            name = reference.name(name if name in reference.problem.fields else None)
            if indices is None:
                return reference.values(name, [nearest])[0]
            return reference.at(name, nearest, indices)
        if isinstance(reference, str):
            return statement_of(self.problem).evaluated(reference, time, "the reference", indices)
        require_unmasked(reference, "The reference")
        if np.shape(reference) != shape:
            raise InputError(
                "A reference is a result on the same grid, text, or an array of shape "
                f"{shape}; got {type(reference).__name__} of shape {np.shape(reference)}."
            )
        return np.asarray(reference)[() if indices is None else tuple(indices)]

    def matches(self, other: History, levels: int | np.ndarray) -> np.ndarray:
        """Return the level of another result at each level's time, or −1 where it has none."""
        mine, theirs = self.problem.grid.axes.values(), other.problem.grid.axes.values()
        layouts = [
            [(a.start, a.stop, a.size, a.boundary == "periodic") for a in axes]
            for axes in (mine, theirs)
        ]
        if layouts[0] != layouts[1]:
            raise InputError(
                f"A reference result needs the points of {self.problem.grid!r}; got those of "
                f"{other.problem.grid!r}. Solve it on the same grid."
            )
        times, order = self.times[levels], np.argsort(other.times)
        if not len(order):
            return np.full(np.shape(times), -1)
        # Unequal steps may be far shorter than the span.
        gaps = np.abs(np.diff(self.times, prepend=np.inf, append=np.inf))
        nearby = SAME_TIME * np.minimum(gaps[:-1], gaps[1:])[levels]
        slack = np.minimum(1e-9 * np.ptp(self.problem.t_span), nearby + 1e-14 * np.abs(times))
        nearest = order[np.searchsorted(other.times[order], times - slack).clip(max=len(order) - 1)]
        return np.where(np.abs(other.times[nearest] - times) <= slack, nearest, -1)

    def _typed(self, name: str, values: np.ndarray) -> np.ndarray:
        """Drop the imaginary part that a complex ansatz leaves in a real field."""
        return values if self.dtype(name).kind == "c" else values.real


Reference = History | str | ArrayLike
