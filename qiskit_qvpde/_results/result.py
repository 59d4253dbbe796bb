"""What a variational run found."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast, overload

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.representation import Representation
from .._compiler.identity import StateId, current, previous
from .._compiler.plan import StateSpec
from .._compiler.step import compile_rates
from .._errors import InputError
from .._numerics.meshes.mesh import Mesh
from .._problem.problem import PDEProblem, problem_latex, statement_of
from .._states.samples import Samples
from .._states.selection import describe
from .._states.sizing import mesh_of_state
from .._states.trained_state import TrainedState, make_state
from .accuracy import NO_ESTIMATE, Accuracy, estimate_text
from .budget.outcome import Outcome
from .field_state import FieldState
from .problem_format import Json
from .provenance import UNKNOWN, Provenance
from .solution import Solution, history_of
from .steady_solution import SteadySolution
from .storage import Record, library_versions, read, write

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Usage:
    """What a run spent.

    Attributes:
        cost_evaluations: Evaluations of a cost, its residual or its gradient.
        circuits: Hadamard tests run or drawn, calibrations included.
        shots: Their shots in all.
    """

    cost_evaluations: int
    circuits: int
    shots: int


class PDEResult(Solution):
    """A variational solution. It keeps parameters only, and builds values on demand.

    Results come from `VariationalTimeStepper.evolve` and from `load`; the constructor is private.

    Attributes:
        problem: The problem that was solved.
        times: The time of each stored level, the initial one first.
        residuals: For each field and intermediate, each time's residual relative to the state's
            largest norm so far. A field's first entry is that of its read-in. A measured run does
            not measure residuals: it holds what its fits still had to do when they stopped.
        standard_errors: Likewise, the error that each step's sampling noise left in the state,
            that of its intermediates included. `error_estimate` adds both up over the run.
        usage: The cost evaluations, circuits and shots spent.

    Example:
        >>> from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
        >>> problem = PDEProblem("u_t = -u_x", Grid(x=Axis(0, 1, 6)), "sin(2*pi*x)", (0, 0.25))
        >>> result = VariationalTimeStepper(num_timesteps=10, scheme="rk4").evolve(problem)
        >>> result.times.shape, result.values().shape
        ((11,), (11, 64))
        >>> print(f"{result.interpolate(x=0.5):.3f}, {result.error('sin(2*pi*(x - t))'):.2%}")
        1.000, 0.25%
    """

    _provenance = UNKNOWN

    def __init__(
        self,
        problem: PDEProblem,
        times: np.ndarray,
        models: Mapping[str, Representation],
        parameters: Mapping[str, np.ndarray],
        residuals: dict[str, np.ndarray],
        standard_errors: dict[str, np.ndarray],
        usage: Usage,
        *,
        shares_walls: bool = False,
        accuracy: Accuracy | Callable[[], Accuracy | None] | None = None,
        provenance: Provenance = UNKNOWN,
    ) -> None:
        self.problem, self.times, self.usage = problem, times, usage
        self.residuals, self.standard_errors = residuals, standard_errors
        self._models, self._parameters = dict(models), dict(parameters)
        self._shares_walls, self._meshes = shares_walls, dict[str, Mesh]()
        self._known_accuracy, self._provenance = accuracy, provenance

    @property
    def ansatz(self) -> dict[str, QuantumCircuit]:
        """The ansatz of each field and intermediate, whether given or chosen."""
        return {family: model.ansatz for family, model in self._models.items()}

    @property
    def settings(self) -> dict[str, Any]:
        """The run's options that decide its numbers, by name, as plain data.

        A backend or a primitive is given by its name, and `construction` is the one that ran. The
        files of earlier releases hold none.
        """
        return copy.deepcopy(dict(self._provenance.settings))

    @property
    def damping_factors(self) -> list[dict[str, Any]]:
        """What `DampingMitigation` measured, as one dict for each calibration.

        Each has the `circuit`'s name, the `step` or iteration, the `factor` and its
        `standard_error`.
        """
        return [dict(each) for each in self._provenance.damping_factors]

    @cached_property
    def versions(self) -> dict[str, str]:
        """The versions of the libraries that computed it."""
        return library_versions()

    @overload
    def error_estimate(self, field: str | None = None, step: int = -1) -> float: ...
    @overload
    def error_estimate(self, field: str | None = None, *, step: None) -> np.ndarray: ...
    @overload
    def error_estimate(self, field: str | None, step: None) -> np.ndarray: ...
    def error_estimate(self, field: str | None = None, step: int | None = -1) -> float | np.ndarray:
        """Return the run's own estimate of `error(solve_classically(...))`, without that solve.

        It leaves out the error of the grid and of the time step, which that solve shares, and
        which `error_budget` adds. Gate noise that was not mitigated cannot be known, and is counted
        as if it halved every reading.

        Args:
            field: As in `values`.
            step: An index into `times`, or `None` for an array with the estimate at every time.

        Raises:
            InputError: If the result comes from a file of an earlier release, which holds none.
        """
        history = history_of(self)
        name, level = history.name(field), None if step is None else history.level(step)
        if (accuracy := self._accuracy) is None:
            raise InputError(f"{NO_ESTIMATE}. Solve the problem again to get one.")
        errors = accuracy.tables[name][:, 0]
        return errors.copy() if level is None else float(errors[level])

    def state(self, field: str | None = None, step: int = -1) -> FieldState:
        """Return a field at one time as a scale and a bound circuit, with read-out by circuits."""
        history = history_of(self)
        name = history.name(field)
        state = self._state(name, history.level(step))
        return FieldState(
            state, self.problem.grid, name in statement_of(self.problem).complex_fields
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file to exactly this path, atomically and without pickle."""
        write(path, record_of(self))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> PDEResult:
        """Read a file that `save` or a checkpoint wrote. A steady solve's gives a `SteadyResult`.

        Raises:
            InputError: If the file is missing, truncated, foreign or of a newer format.
        """
        record = read(path)
        is_steady = statement_of(record.problem).is_steady
        return cast(PDEResult, SteadyResult(record)) if is_steady else result_from(record)

    @property
    def _accuracy(self) -> Accuracy | None:
        """The error estimate, which a run with small residuals works out only when asked."""
        if callable(self._known_accuracy):
            self._known_accuracy = self._known_accuracy()
        return self._known_accuracy

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known_accuracy": self._accuracy}

    @cached_property
    def _specs(self) -> dict[StateId, StateSpec]:
        return compile_rates(self.problem, shares_walls=self._shares_walls).specs

    def _state(self, name: str, level: int) -> TrainedState:
        spec = self._specs[
            previous(name) if name in statement_of(self.problem).evolving else current(name)
        ]
        grid, model = self.problem.grid, self._models[name]
        may_lift = model.needs_mesh and (spec.remainders or spec.free_constant)
        if name not in self._meshes and may_lift:
            self._meshes[name], _ = mesh_of_state(grid, self.problem.t_span, model, spec.remainders)
        samples = Samples(grid, float(self.times[level]), 0.0, self._meshes.get(name))
        return make_state(model, self._parameters[name][level], spec, samples)

    def _values(self, name: str, level: int) -> np.ndarray:
        return self._state(name, level).values()

    def _fits(self) -> tuple[Mapping[str, np.ndarray], Mapping[str, np.ndarray]]:
        return self.residuals, self.standard_errors

    def _estimates(self) -> Mapping[str, np.ndarray]:
        return (
            {f: rows[:, 0] for f, rows in self._accuracy.tables.items()} if self._accuracy else {}
        )

    def _outcome(self) -> Outcome:
        def estimate(name: str) -> float | None:
            return float(rows[-1]) if (rows := self._estimates().get(name)) is not None else None

        return Outcome(
            history_of(self),
            scheme=self._provenance.scheme,
            models=self._models,
            is_measured=self.usage.circuits > 0,
            residuals=sum(float(rows.sum()) for rows in self.residuals.values()),
            estimate=estimate,
        )

    def _verdict(self) -> str:
        if self._accuracy is None:
            return "no error estimate, since an earlier release began the run"
        fields = statement_of(self.problem).evolving
        found = "; ".join(f"error estimate of {f}: {estimate_text_of(self, f)}" for f in fields)
        steps = " and the time step" * (not statement_of(self.problem).is_steady)
        return f"{found} (without the error of the grid{steps}, which error_budget() adds)"

    def _summary(self) -> list[tuple[str, ...]]:
        return [
            (name, describe(model.ansatz), f"{self.residuals[name].max(initial=0):.1e}")
            for name, model in self._models.items()
        ]

    def _method(self) -> list[str]:
        """Return the lines of a notebook's display that say how it was obtained."""
        return ["", f"Run with {text}."] if (text := str(self._provenance)) else []

    def __repr__(self) -> str:
        states = "; ".join(f"{name} on {ansatz}" for name, ansatz, _ in self._summary())
        facts = filter(None, (states, self._verdict(), str(self._provenance), str(self.usage)))
        return f"<PDEResult at {len(self.times)} times: {'; '.join(facts)}>"

    def _repr_markdown_(self) -> str:
        rows = ["| `{}` | `{}` | {} |".format(*row) for row in self._summary()]
        usage = self.usage
        return "\n".join(
            [
                problem_latex(self.problem),
                "",
                "| state | ansatz | largest residual |",
                "| --- | --- | --- |",
                *rows,
                "",
                f"At the last step, {self._verdict()}.",
                "",
                f"{max(len(self.times) - 1, 0):,} steps, {usage.cost_evaluations:,} cost "
                f"evaluations, {usage.circuits:,} circuits, {usage.shots:,} shots.",
                *self._method(),
            ]
        )


class SteadyResult(SteadySolution):
    """A variational steady solution. It keeps parameters only, and builds values on demand.

    Results come from `VariationalSolver.solve` and from `load`; the constructor is private.

    Attributes:
        problem: The problem that was solved.
        eigenvalue: The ground state's eigenvalue, or `None` if the problem has none.
        eigenvalue_standard_error: Its standard error from sampling: 0 in an exact solve.
        residuals: For each field, after each iteration, its estimated distance from the solution
            relative to its norm. For each intermediate, its fit's relative residual.
        standard_errors: Likewise, the error that sampling noise left in each state.
        usage: The cost evaluations, circuits and shots spent.
        ansatz: The ansatz of each field and intermediate, whether given or chosen.
        versions: The versions of the libraries that computed it.
    """

    _inner: PDEResult

    def __init__(self, record: Record) -> None:
        inner, (value, error) = result_from(record), record.eigenvalue or (None, None)
        super().__init__(inner, value)
        self._record, self.eigenvalue_standard_error = replace(record, checkpoint=None), error
        self.residuals, self.standard_errors = inner.residuals, inner.standard_errors
        self.usage, self.ansatz, self.versions = inner.usage, inner.ansatz, inner.versions

    @property
    def settings(self) -> dict[str, Any]:
        """The solve's options, as for a `PDEResult`."""
        return self._inner.settings

    @property
    def damping_factors(self) -> list[dict[str, Any]]:
        """What `DampingMitigation` measured, as for a `PDEResult`."""
        return self._inner.damping_factors

    def state(self, field: str | None = None) -> FieldState:
        """Return a field as a scale and a bound circuit, with read-out by circuits."""
        return self._inner.state(field)

    def error_estimate(self, field: str | None = None) -> float:
        """Return its own estimate of `error(solve_classically(...))`, without that solve."""
        return self._inner.error_estimate(field)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw the residuals against the iterations, and a sampled solve's standard errors."""
        return self._inner.plot_residuals(ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file to exactly this path, atomically and without pickle."""
        write(path, self._record)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> SteadyResult:
        """Read a file that `save` or a checkpoint wrote, as `PDEResult.load` does."""
        return cast(SteadyResult, PDEResult.load(path))

    def _findings(self) -> str:
        count = len(next(iter(self.residuals.values())))
        found = f"{count:,} iteration{'s' * (count != 1)}; {self._inner._verdict()}"
        if self.eigenvalue is None:
            return found
        error = self.eigenvalue_standard_error
        value = f"{self.eigenvalue:.6g} ± {error:.2g}" if error else f"{self.eigenvalue:.9g}"
        return f"{self.problem.eigenvalue} = {value}; {found}"

    def __repr__(self) -> str:
        states = "; ".join(f"{u} on {describe(self.ansatz[u])}" for u in self.problem.fields)
        facts = states, self._findings(), str(self._inner._provenance), str(self.usage)
        return f"<SteadyResult: {'; '.join(filter(None, facts))}>"

    def _repr_markdown_(self) -> str:
        lasts = {u: self.residuals[u][-1:].max(initial=0) for u in self.problem.fields}
        rows = [f"| `{u}` | `{describe(self.ansatz[u])}` | {r:.1e} |" for u, r in lasts.items()]
        spent = f"{self.usage.circuits:,} circuits, {self.usage.shots:,} shots"
        table = ["| state | ansatz | last residual |", "| --- | --- | --- |", *rows]
        latex = problem_latex(self._inner.problem)
        return "\n".join(
            [latex, "", *table, "", f"{self._findings()}, {spent}.", *self._inner._method()]
        )


def estimate_text_of(result: PDEResult | SteadyResult, field: str) -> str:
    """Give a field's last error estimate and its largest share, in a few words."""
    inner = result._inner if isinstance(result, SteadyResult) else result
    return estimate_text(inner._accuracy, field)


def record_of(
    result: PDEResult | SteadyResult, checkpoint: dict[str, Json] | None = None
) -> Record:
    """Return a result as a file holds it."""
    if isinstance(result, SteadyResult):
        return replace(result._record, checkpoint=checkpoint)
    return Record(
        result.problem,
        result.times,
        result._models,
        result._parameters,
        result.residuals,
        result.standard_errors,
        asdict(result.usage),
        result.versions,
        checkpoint,
        result._shares_walls,
        accuracy=result._accuracy,
        provenance=result._provenance,
    )


def result_from(record: Record) -> PDEResult:
    """Return the result that a file holds."""
    result = PDEResult(
        record.problem,
        record.times,
        record.models,
        record.parameters,
        record.residuals,
        record.standard_errors,
        Usage(**record.usage),
        shares_walls=record.shares_walls,
        accuracy=record.accuracy,
        provenance=record.provenance,
    )
    result.versions = record.versions
    return result


@dataclass(frozen=True)
class Step:
    """What a callback is told of a step that has just been computed.

    Attributes:
        index: The step's number, from 1. It indexes the result's `times`.
        time: The time that it reached.
    """

    index: int
    time: float
    _result: PDEResult = field(repr=False)

    @property
    def residuals(self) -> dict[str, float]:
        """The step's relative residuals, by state."""
        return {name: float(values[-1]) for name, values in self._result.residuals.items()}

    @property
    def usage(self) -> Usage:
        """What the run has spent so far."""
        return self._result.usage

    def values(self, field: str | None = None) -> np.ndarray:
        """Return a field on the grid."""
        return self._result.values(field, -1)

    def state(self, field: str | None = None) -> FieldState:
        """Return a field as a scale and a bound circuit."""
        return self._result.state(field)


@dataclass(frozen=True)
class Iteration:
    """What a callback is told of an iteration of a steady solve.

    Attributes:
        index: The iteration's number, from 1.
        result: The iterate, with its residuals, eigenvalue and usage so far.
    """

    index: int
    result: SteadyResult = field(repr=False)

    @property
    def residuals(self) -> dict[str, float]:
        """The iteration's relative residuals, by state."""
        return {name: float(values[-1]) for name, values in self.result.residuals.items()}

    @property
    def usage(self) -> Usage:
        """What the solve has spent so far."""
        return self.result.usage

    def values(self, field: str | None = None) -> np.ndarray:
        """Return a field on the grid."""
        return self.result.values(field)

    def state(self, field: str | None = None) -> FieldState:
        """Return a field as a scale and a bound circuit."""
        return self.result.state(field)
