"""What variational and classical results share: times, values, pictures and export."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import InputError
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, statement_of

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from xarray import Dataset

Fields = str | Sequence[str] | None
Steps = int | Iterable[int] | None


class Solution:
    """A problem's fields at a sequence of times.

    Attributes:
        problem: The problem that was solved.
        times: The time of each stored level, the initial one first.
    """

    problem: PDEProblem
    times: np.ndarray

    def values(self, field: str | None = None, step: int | None = None) -> np.ndarray:
        """Return a field on the grid.

        Args:
            field: A field, named intermediate or constraint. It may be left out where only one
                field evolves.
            step: An index into `times`, or `None` for all of them.

        Returns:
            An array shaped (times, *grid), or (*grid) for one step.
        """
        name = self._field(field)
        dtype = complex if name in statement_of(self.problem).complex_fields else float
        levels = range(len(self.times)) if step is None else [self._level(step)]
        array = np.empty((len(levels), *self.problem.grid.shape), dtype)
        for row, level in zip(array, levels, strict=True):
            values = layout_of(self.problem.grid).physical(self._values(name, level))
            row[...] = values if dtype is complex else values.real
        return array if step is None else array[0]

    def error(self, reference: Any, field: str | None = None, step: int | None = -1) -> Any:
        """Return the relative error ‖values − reference‖/‖reference‖.

        Args:
            reference: Another result on the same grid that holds the times asked for, text in the
                coordinates, `t` and the constants, or an array shaped like the values.
            field: As in `values`.
            step: An index into `times`, or `None` for an array with the error at every time.
        """
        if step is None:
            is_history = np.ndim(reference) == len(self.problem.grid.shape) + 1
            if is_history and len(reference) != len(self.times):
                raise InputError(
                    f"The reference has {len(reference)} times, not {len(self.times)}."
                )
            levels = range(len(self.times))
            return np.array(
                [self.error(reference[k] if is_history else reference, field, k) for k in levels]
            )
        truth = self._reference(reference, self._field(field), self._level(step))
        distance = np.linalg.norm(self.values(field, step) - truth)
        return float(distance / (np.linalg.norm(truth) or 1))

    def plot(
        self,
        field: Fields = None,
        *,
        reference: Any = None,
        step: Steps = None,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw profiles over time in 1D, the field in 2D, and three middle slices in 3D or more.

        Args:
            field: A name or a list of them. By default each evolving field gets a panel.
            reference: As in `error`, or a dict of such by field. It is dashed over a profile, and
                stands beside an image, with the difference.
            step: An index into `times`, or several. By default five for profiles, else the last.
            part: `"abs"`, `"real"`, `"imag"` or `"phase"`. By default a complex field's modulus.
            at: Coordinates to hold fixed, such as `{"y": 0.5}`, each at the nearest grid point.
            ax: A Matplotlib Axes for each panel. By default a new figure opens.

        Returns:
            The Axes, or a flat array of them for several panels.
        """
        from .plots.fields import plot_fields
        from .plots.view import View

        return plot_fields(View(self, field, reference, part, at), step, ax)

    def plot_spacetime(
        self,
        field: Fields = None,
        *,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw a map of each field over one axis and time. The arguments are those of `plot`.

        The axis is the first that `at` leaves free. Other free ones are held at their middle.
        """
        from .plots.history import plot_spacetime
        from .plots.view import View

        return plot_spacetime(View(self, field, None, part, at), ax)

    def plot_error(self, reference: Any, field: Fields = None, *, ax: Axes | None = None) -> Axes:
        """Draw each field's relative error against time. The arguments are those of `plot`."""
        from .plots.history import plot_error
        from .plots.view import View

        return plot_error(View(self, field, reference), ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw a variational run's residuals against time, and a sampled one's standard errors."""
        from .plots.history import plot_residuals

        return plot_residuals(self, ax)

    def animate(
        self,
        field: Fields = None,
        *,
        reference: Any = None,
        frames: int = 50,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Any = None,
    ) -> FuncAnimation:
        """Animate what `plot` draws, in at most `frames` evenly spread steps.

        Returns:
            A Matplotlib animation. It plays in Jupyter, and `.save("film.gif")` writes it.
        """
        from .plots.animation import animate
        from .plots.view import View

        return animate(View(self, field, reference, part, at), frames, ax)

    def to_xarray(self, field: Fields = None, *, step: Steps = None) -> Dataset:
        """Return a Dataset with a variable for each field, over `t` and the grid's axes.

        Args:
            field: A name or a list of them; by default all, intermediates included.
            step: An index into `times`, or several; by default all.

        Raises:
            ImportError: If xarray, which the extra `all` brings, is missing.
        """
        from .plots.export import to_xarray

        return to_xarray(self, field, step)

    def _matches(self, other: Solution, levels: Any) -> np.ndarray:
        """Return the step of another result at each level's time, or −1 where it has none."""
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
        slack = 1e-9 * np.ptp(self.problem.t_span)
        nearest = order[np.searchsorted(other.times[order], times - slack).clip(max=len(order) - 1)]
        return np.where(np.abs(other.times[nearest] - times) <= slack, nearest, -1)

    def _reference(self, reference: Any, name: str, level: int) -> np.ndarray:
        time, shape = self.times[level], self.problem.grid.shape
        if isinstance(reference, str):
            return statement_of(self.problem).evaluated(reference, time, "the reference")
        if isinstance(reference, Solution):
            nearest = int(self._matches(reference, level))
            if nearest < 0:
                raise InputError(
                    f"The reference has no step at t = {time:g}. Solve it with the same "
                    "num_timesteps, or a multiple."
                )
            reference = reference.values(
                name if name in reference.problem.fields else None, nearest
            )
        if np.shape(reference) != shape:
            raise InputError(
                "A reference is a result on the same grid, text, or an array of shape "
                f"{shape}; got {type(reference).__name__} of shape {np.shape(reference)}."
            )
        return np.asarray(reference)

    def _values(self, name: str, level: int) -> np.ndarray:
        raise NotImplementedError

    def _field(self, field: str | None) -> str:
        evolving = list(self.problem.initial)
        if field is None and len(evolving) == 1:
            return evolving[0]
        if field not in self.problem.fields:
            raise InputError(
                f"Name one of the fields {', '.join(self.problem.fields)}; got {field!r}."
            )
        return str(field)

    def _fields(self, field: Any, default: Iterable[str]) -> list[str]:
        if field is None:
            return list(default)
        names = field if isinstance(field, list | tuple) and field else [field]
        return list(dict.fromkeys(map(self._field, names)))

    def _steps(self, step: Any) -> list[int]:
        is_many = isinstance(step, Iterable) and not isinstance(step, str)
        levels = [self._level(each) for each in (step if is_many else [step])]
        if not levels:
            raise InputError("step is an index into times, or a list of them; got an empty list.")
        return levels

    def _level(self, step: object) -> int:
        count = len(self.times)
        if not isinstance(step, numbers.Integral) or not -count <= int(step) < count:
            raise InputError(f"step is an index from {-count} to {count - 1}; got {step!r}.")
        return int(step) % count
