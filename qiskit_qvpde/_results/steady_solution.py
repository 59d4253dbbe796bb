"""What variational and classical steady results share: a solution without its time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem.steady import Relaxation, steady_problem_of
from .budget.error_budget import ErrorBudget, budget_of
from .budget.outcome import Outcome
from .history import Fields
from .solution import Solution, history_of

if TYPE_CHECKING:
    from xarray import Dataset

    from .plots.canvas import Panels


class SteadySolution:
    """A steady problem's fields.

    Attributes:
        problem: The problem that was solved.
        eigenvalue: The ground state's eigenvalue, or `None` if the problem has none.
    """

    def __init__(self, inner: Solution, eigenvalue: float | None) -> None:
        self._inner, self.eigenvalue = inner, eigenvalue
        self.problem = steady_problem_of(cast(Relaxation, inner.problem))

    def values(self, field: str | None = None) -> np.ndarray:
        """Return a field or a named intermediate, shaped as the grid.

        The name may be left out where there is only one unknown.
        """
        return self._inner.values(field, -1)

    def interpolate(self, name: str | None = None, /, **coordinates: ArrayLike) -> np.ndarray:
        """Return a field or a derivative, such as `"u_x"`, at any points, building no grid.

        Args:
            name: It may be left out where there is only one unknown.
            **coordinates: A number or an array for each axis, walls included. They broadcast.
        """
        if "t" in coordinates:
            raise InputError("A steady result has no time. Leave t out.")
        return self._inner.interpolate(name, **coordinates)

    def error(
        self, reference: SteadyTruth, field: str | None = None, *, relative_to: str = "norm"
    ) -> float:
        """Return the relative error ‖values − reference‖/‖reference‖.

        A complex ground state has a free phase, so it is compared at the nearest one.

        Args:
            reference: Another result on the same grid, text in the coordinates and the constants,
                or an array of the grid's shape. An evolution counts by its last step.
            field: As in `values`.
            relative_to: Only `"norm"`, since a steady state has no initial data to change from.
        """
        if not (isinstance(relative_to, str) and relative_to == "norm"):
            raise InputError(
                "A steady state has no initial data to change from, so relative_to must be "
                f"'norm'; got {relative_to!r:.80}."
            )
        history, truth = history_of(self._inner), _unwrapped(reference, field)
        name = history.name(field)
        if self.eigenvalue is None or history.dtype(name).kind != "c":
            return float(self._inner.error(truth, field))
        plain = history_of(truth) if isinstance(truth, Solution) else truth
        expected = history.reference(plain, name, 0)
        phase = np.exp(1j * np.angle(np.vdot(expected, self.values(name))))
        return float(self._inner.error(phase * expected, field))

    def error_budget(self, name: str | None = None, /, **coordinates: ArrayLike) -> ErrorBudget:
        """Estimate the distance from the PDE's true solution, as `PDEResult.error_budget` does.

        Args:
            name: A field; with coordinates, a derivative too; or the eigenvalue's name, for the
                absolute error of that number.
            **coordinates: None for the whole field, or else a number or an array for each axis.
        """
        return budget_of(self._outcome(), name, coordinates)

    def plot(
        self,
        field: Fields = None,
        *,
        reference: SteadyTruth | Mapping[str, SteadyTruth] | None = None,
        part: str | None = None,
        at: Mapping[str, float] | None = None,
        ax: Panels = None,
    ) -> Any:
        """Draw a profile in 1D, the field in 2D, and three middle slices in 3D or more.

        The arguments and the Axes returned are those of `PDEResult.plot`.
        """
        if isinstance(reference, Mapping):
            plain: Any = {name: _unwrapped(each, name) for name, each in reference.items()}
        else:
            name = field if isinstance(field, str) else None
            plain = None if reference is None else _unwrapped(reference, name)
        return self._inner.plot(field, reference=plain, part=part, at=at, ax=ax)

    def to_xarray(self, field: Fields = None) -> Dataset:
        """Return a Dataset with a variable for each field, and any eigenvalue as an attribute."""
        data = self._inner.to_xarray(field).isel(t=0, drop=True)
        return data if self.eigenvalue is None else data.assign_attrs(eigenvalue=self.eigenvalue)

    def _outcome(self) -> Outcome:
        return replace(self._inner._outcome(), eigenvalue=self.eigenvalue, scheme=None)

    def __repr__(self) -> str:
        found = f"; {self.problem.eigenvalue} = {self.eigenvalue:.9g}" if self.eigenvalue else ""
        return f"<steady solution: {', '.join(self.problem.fields)}{found}>"


SteadyTruth = SteadySolution | Solution | str | ArrayLike


def _unwrapped(reference: SteadyTruth, field: str | None) -> Solution | str | ArrayLike:
    if isinstance(reference, SteadySolution):
        return reference._inner
    return reference.values(field, -1) if isinstance(reference, Solution) else reference
