"""A problem with the settings that solve it, and the recipe that builds one on demand."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

import qiskit_qvpde as qv

if TYPE_CHECKING:
    from qiskit.circuit import QuantumCircuit

    from .._results.solution import ClassicalResult
    from .._results.steady_solution import SteadySolution

_MOST_QUBITS = 22


@dataclass(frozen=True)
class ClosedForm:
    """The true value of a field or a derivative, at one point at the last time."""

    name: str
    point: Mapping[str, float]
    value: float

    def read(self, result: qv.PDEResult) -> float:
        """Return what a run found there."""
        return float(result.interpolate(self.name, **self.point))

    def __str__(self) -> str:
        return f"{self.name} at {', '.join(f'{x} = {at:g}' for x, at in self.point.items())}"


@dataclass(frozen=True)
class Case:
    """A problem with the settings that solve it.

    Attributes:
        name: Its name in `names()` and on the command line.
        description: What it shows, in one line.
        problem: The equations, grid, initial data and time span.
        ansatz: A circuit, a dict of circuits by state, or `None` to have one chosen.
        num_timesteps: The number of steps.
        scheme: The time-stepping scheme.
        paper_error: The paper's relative error at the last step, as a fraction, if it ran the case.
    """

    name: str
    description: str
    problem: qv.PDEProblem
    ansatz: QuantumCircuit | Mapping[str, QuantumCircuit] | None = field(default=None, repr=False)
    num_timesteps: int = field(kw_only=True)
    scheme: str = field(kw_only=True)
    paper_error: float | None = field(default=None, kw_only=True)
    _options: Mapping[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    _closed_form: ClosedForm | None = field(default=None, kw_only=True, repr=False)
    _reference_problem: qv.PDEProblem | None = field(default=None, kw_only=True, repr=False)

    def stepper(self, **overrides: Any) -> qv.VariationalTimeStepper:
        """Return a stepper with this case's settings.

        Args:
            **overrides: Arguments of `VariationalTimeStepper` to add or replace, such as `shots`.
        """
        own = {"ansatz": self.ansatz, "num_timesteps": self.num_timesteps, "scheme": self.scheme}
        return qv.VariationalTimeStepper(**{**own, **self._options, **overrides})

    def reference(self) -> ClassicalResult:
        """Solve the case classically, on the same points and steps.

        A mirror only approximates the boundary conditions, so the reference for a mirrored problem
        imposes them exactly.

        Raises:
            InputError: If the case's grid is too large for a classical solution.
        """
        if self._closed_form and self.problem.grid.num_qubits > _MOST_QUBITS:
            raise qv.InputError(
                f"The case {self.name} has 2^{self.problem.grid.num_qubits} points, too many to "
                f"solve classically. Compare with the closed form, by which {self._closed_form} "
                f"ends at {self._closed_form.value}, or replace its problem with a coarser one."
            )
        problem = self._reference_problem or self.problem
        return qv.solve_classically(problem, num_timesteps=self.num_timesteps, scheme=self.scheme)


@dataclass(frozen=True)
class SteadyCase(Case):
    """A case whose `problem` is a `SteadyProblem`. It takes no steps, and has no scheme."""

    problem: qv.SteadyProblem  # type: ignore[assignment]
    num_timesteps: int = field(default=0, kw_only=True, repr=False)
    scheme: str = field(default="", kw_only=True, repr=False)

    def solver(self, **overrides: Any) -> qv.VariationalSolver:
        """Return a solver with this case's settings.

        Args:
            **overrides: Arguments of `VariationalSolver` to add or replace, such as `shots`.
        """
        return qv.VariationalSolver(**{"ansatz": self.ansatz, **self._options, **overrides})

    def stepper(self, **overrides: Any) -> Any:
        """Return the solver with `evolve` for `solve`, so that one loop can run every case."""
        solver = self.solver(**overrides)
        return SimpleNamespace(evolve=solver.solve, costs=solver.costs, estimate=solver.estimate)

    def reference(self) -> SteadySolution:  # type: ignore[override]
        """Solve the case classically: on the same points, or on fewer if those are too many."""
        return qv.solve_classically(cast(qv.SteadyProblem, self._reference_problem or self.problem))


def closed_form_of(case: Case) -> ClosedForm | None:
    """Return what stands in for the reference of a case too large to solve classically."""
    return case._closed_form


MakeCase = Callable[..., Case]


@dataclass(frozen=True)
class Recipe:
    """What a listing shows of a case. Only `build` parses equations and makes circuits."""

    name: str
    description: str
    complete: Callable[[MakeCase], Case]
    kind: type[Case] = Case

    def build(self) -> Case:
        """Build the case."""
        return self.complete(partial(self.kind, self.name, self.description))


def recipe(name: str, description: str) -> Callable[[Callable[[MakeCase], Case]], Recipe]:
    """Make a `Recipe` of a function that supplies the rest of `Case`'s arguments."""
    return partial(Recipe, name, description)


def steady_recipe(name: str, description: str) -> Callable[[Callable[[MakeCase], Case]], Recipe]:
    """Make the `Recipe` of a `SteadyCase`."""
    return partial(Recipe, name, description, kind=SteadyCase)
