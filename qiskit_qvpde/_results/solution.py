"""What variational and classical results share: times, values, pictures and export."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from .._compiler.schemes import Tableau
from .._errors import InputError
from .._numerics.meshes.lattices import GridArray, GridFunction
from .._problem.problem import PDEProblem
from .budget.error_budget import ErrorBudget, budget_of
from .budget.outcome import Outcome
from .change import error_of_change
from .history import Fields, History, Reference, Steps
from .interpolation import interpolate

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from xarray import Dataset

    from .plots.canvas import Panels
    from .plots.view import View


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

        Raises:
            InputError: If that array cannot fit in memory. `interpolate` reads any grid.
        """
        history = history_of(self)
        if step is None:
            return history.values(history.name(field), range(len(self.times)))
        return history.values(history.name(field), [history.level(step)])[0]

    def interpolate(
        self, name: str | None = None, /, *, t: ArrayLike | None = None, **coordinates: ArrayLike
    ) -> np.ndarray:
        """Return a field or a derivative at any points and times, without building the grid.

        It evaluates a polynomial through the nearest points and steps, so it returns the stored
        values where there are any, and is of second order or better between them.

        Args:
            name: A field, named intermediate or constraint, or a derivative of one, such as
                `"V_xx"`, `"u_xy"` or `"u_t"`. It may be left out where only one field evolves.
            t: Times within those stored. By default the last.
            **coordinates: A number or an array for each axis, walls included. A periodic axis
                wraps round.

        Returns:
            An array of the shape that `t` and the coordinates broadcast to, or a number.

        Example:
            >>> from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, solve_classically
            >>> rod = Grid(x=Axis(0, 1, 6, Dirichlet(0)))
            >>> problem = PDEProblem("u_t = u_xx", rod, "sin(pi*x)", (0, 0.1))
            >>> result = solve_classically(problem, num_timesteps=20, scheme="crank_nicolson")
            >>> print(result.interpolate("u_x", x=[0, 1], t=0.05).round(2))
            [ 1.92 -1.92]
        """
        return interpolate(history_of(self), name, t, coordinates)

    @overload
    def error(
        self, reference: Truth, field: str | None = None, step: int = -1, *, relative_to: str = ...
    ) -> float: ...
    @overload
    def error(
        self, reference: Truth, field: str | None = None, *, step: None, relative_to: str = ...
    ) -> np.ndarray: ...
    @overload
    def error(
        self, reference: Truth, field: str | None, step: None, *, relative_to: str = ...
    ) -> np.ndarray: ...
    def error(
        self,
        reference: Truth,
        field: str | None = None,
        step: int | None = -1,
        *,
        relative_to: str = "norm",
    ) -> float | np.ndarray:
        """Return the relative error ‖values − reference‖/‖reference‖.

        Args:
            reference: Another result on the same grid that holds the times asked for, text in the
                coordinates, `t` and the constants, or an array shaped like the values.
            field: As in `values`.
            step: An index into `times`, or `None` for an array with the error at every time.
            relative_to: `"norm"`, or `"change"` to divide by the reference's distance from its
                initial data, so that a run which never moves scores 1. At the initial time, where
                nothing has changed yet, both divide by the norm.
        """
        if not (isinstance(relative_to, str) and relative_to in ("norm", "change")):
            raise InputError(f"relative_to must be 'norm' or 'change'; got {relative_to!r:.80}.")
        history, truth = history_of(self), _plain(reference)
        name, truths = history.name(field), [truth] * len(self.times)
        is_array = step is None and not isinstance(truth, History)
        if is_array and np.ndim(truth) == len(self.problem.grid.shape) + 1:  # type: ignore[arg-type]
            truths = list(np.asanyarray(truth))
        if len(truths) != len(self.times):
            raise InputError(f"The reference has {len(truths)} times, not {len(self.times)}.")
        errors = [
            error_of_change(history, truths[k], name, k)
            if relative_to == "change" and self.times[k] != self.problem.t_span[0]
            else history.error(truths[k], name, k)
            for k in (range(len(truths)) if step is None else [history.level(step)])
        ]
        return np.array(errors) if step is None else errors[0]

    def error_budget(self, name: str | None = None, /, **coordinates: ArrayLike) -> ErrorBudget:
        """Estimate the distance from the PDE's true solution at the last time, by source.

        It compares a few exact runs at other resolutions, so it takes about as long as an exact
        run, and spends no shots. A `ResolutionWarning` says if they are too coarse to tell.

        Args:
            name: A field, or with coordinates anything that `interpolate` takes.
            **coordinates: None for the whole field, or else a number or an array for each axis.

        Returns:
            The parts `grid`, `time_step` and `fit`, and their `total`: relative norms, or with
            coordinates the absolute errors of `interpolate` there.

        Raises:
            InputError: If the result's file lacks what it takes to solve its problem again.
            EvolutionError: If the runs at other resolutions all fail.

        Example:
            >>> from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, solve_classically
            >>> rod = Grid(x=Axis(0, 1, 4, Dirichlet(0)))
            >>> problem = PDEProblem("u_t = u_xx", rod, "sin(pi*x)", (0, 0.1))
            >>> result = solve_classically(problem, num_timesteps=50)
            >>> truth = "sin(pi*x)*exp(-pi**2*t)"
            >>> print(f"{result.error_budget().total:.1%}, {result.error(truth):.1%}")
            1.3%, 1.3%
        """
        return budget_of(self._outcome(), name, coordinates)

    def plot(
        self,
        field: Fields = None,
        *,
        reference: Truths | None = None,
        step: Steps = None,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Panels = None,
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

        return plot_fields(self._view(field, reference, part, at), step, ax)

    def plot_spacetime(
        self,
        field: Fields = None,
        *,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Panels = None,
    ) -> Any:
        """Draw a map of each field over one axis and time. The arguments are those of `plot`.

        The axis is the first that `at` leaves free. Other free ones are held at their middle.
        """
        from .plots.timelines import plot_spacetime

        return plot_spacetime(self._view(field, None, part, at), ax)

    def plot_error(
        self, reference: Truths | None = None, field: Fields = None, *, ax: Axes | None = None
    ) -> Axes:
        """Draw each field's relative error against time, and a variational run's own estimate.

        The arguments are those of `plot`. Without a reference, only the estimate is drawn.
        """
        from .plots.timelines import plot_error

        return plot_error(self._view(field, reference), self._estimates(), ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw a variational run's residuals and error estimate, and any standard errors."""
        from .plots.timelines import plot_residuals

        return plot_residuals(self._view(self.problem.fields), *self._fits(), self._estimates(), ax)

    def animate(
        self,
        field: Fields = None,
        *,
        reference: Truths | None = None,
        frames: int = 50,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Panels = None,
    ) -> FuncAnimation:
        """Animate what `plot` draws, in at most `frames` evenly spread steps.

        Returns:
            A Matplotlib animation. It plays in Jupyter, and `.save("film.gif")` writes it.
        """
        from .plots.animation import animate

        return animate(self._view(field, reference, part, at), frames, ax)

    def to_xarray(self, field: Fields = None, *, step: Steps = None) -> Dataset:
        """Return a Dataset with a variable for each field, over `t` and the grid's axes.

        Args:
            field: A name or a list of them; by default all, intermediates included.
            step: An index into `times`, or several; by default all.

        Raises:
            ImportError: If xarray, which the extra `all` brings, is missing.
        """
        from .plots.export import to_xarray

        return to_xarray(history_of(self), field, step)

    def _view(
        self,
        field: Fields,
        reference: Truths | None = None,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
    ) -> View:
        from .plots.view import View

        if isinstance(reference, Mapping):
            references = {name: _plain(each) for name, each in reference.items()}
            return View(history_of(self), field, references, part, at)
        plain = None if reference is None else _plain(reference)
        return View(history_of(self), field, plain, part, at)

    def _fits(self) -> tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]:
        """Return each state's residuals, and its standard errors."""
        raise InputError(
            "Residuals belong to a variational result; a classical one has no fits. "
            "Use plot_error(reference) instead."
        )

    def _estimates(self) -> Mapping[str, np.ndarray]:
        """Return each field's error estimate at every time, if there is one."""
        return {}

    def _outcome(self) -> Outcome:
        """Return what an error budget needs to know."""
        raise NotImplementedError

    def _values(self, name: str, level: int) -> np.ndarray:
        raise NotImplementedError

    def _state(self, name: str, level: int) -> GridFunction:
        return GridArray(self._values(name, level))


Truth = Solution | str | ArrayLike
Truths = Truth | Mapping[str, Truth]


def history_of(solution: Solution) -> History:
    """Return a result as plain data."""
    return History(solution.problem, solution.times, solution._state, solution._values)


def _plain(reference: Truth) -> Reference:
    return history_of(reference) if isinstance(reference, Solution) else reference


class ClassicalResult(Solution):
    """What `solve_classically` returns: the times, values and plots of a `PDEResult`."""

    # An earlier release's pickle holds none.
    _scheme: Tableau | None = None

    def __init__(
        self,
        problem: PDEProblem,
        times: np.ndarray,
        levels: list[dict[str, np.ndarray]],
        scheme: Tableau | None = None,
    ) -> None:
        self.problem, self.times, self._levels = problem, times[: len(levels)], levels
        self._scheme = scheme

    def _outcome(self) -> Outcome:
        return Outcome(history_of(self), scheme=self._scheme)

    def _values(self, name: str, level: int) -> np.ndarray:
        return self._levels[level][name]

    def __repr__(self) -> str:
        return f"<ClassicalResult: {', '.join(self.problem.fields)} at {len(self.times)} times>"
