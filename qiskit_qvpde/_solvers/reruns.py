"""A result's problem solved again, exactly and in silence, for its error budget."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._ansatz.other_grids import on_other_grid
from .._compiler.schemes import Tableau
from .._diagnostics.blow_up import BlowUpCheck
from .._diagnostics.check import Check, Checks, StepReport
from .._diagnostics.rates import Rates
from .._diagnostics.stability import resampled
from .._engines.choice import Engines
from .._engines.preparation import classical_workspace, variational_workspace
from .._engines.workspace import Workspace
from .._errors import QVPDEError, silenced
from .._problem.grid import capped, is_small, layout_of
from .._problem.problem import PDEProblem, statement_of
from .._problem.regridding import regridded
from .._results.budget.outcome import Outcome, Qubits
from .._results.budget.quantities import on_points_of
from .._results.log import RunLog
from .._results.solution import ClassicalResult, history_of
from .._settings import Settings
from .._states.samples import Samples
from .loop import Policy, run
from .moves import Moves
from .newton import Newton
from .steady_search import Search
from .time_steps import TimeSteps

# A derivative by time at the last level reads no more levels than these.
_KEPT_LEVELS = 6
# The equations' own rates are taken on at most this many qubits.
_JUDGED_QUBITS = 14


class _Reruns:
    """The `Solver` of an error budget."""

    def __init__(self, result: Outcome) -> None:
        self._result, self._problems = result, dict[Qubits, PDEProblem]()
        self._compiled: dict[object, Workspace] = {}
        self._runs: dict[object, Outcome | None] = {}
        self.failure: Exception | None = None

    def solve(
        self, qubits: Qubits, times: np.ndarray, scheme: Tableau | None, on_ansatz: bool
    ) -> Outcome | None:
        """Return the last few levels of a run, or `None` if it fails."""
        if (key := (qubits, len(times), scheme, on_ansatz)) not in self._runs:
            self._runs[key] = self._attempt(qubits, times, scheme, on_ansatz)
        return self._runs[key]

    def is_wave(self, first: Outcome, second: Outcome, field: str) -> bool:
        """Whether two runs on one grid end apart by something that turns faster than it decays."""
        problem, times = second.history.problem, second.history.times
        shape = layout_of(capped(problem.grid, _JUDGED_QUBITS)).shape
        other, state = (
            {
                name: resampled(problem, each.history.state(name, len(times) - 1), shape)
                for name in statement_of(problem).evolving
            }
            for each in (first, second)
        )
        rates = Rates(problem, state, float(times[-1]))
        change = apart = {name: other[name] - state[name] for name in state}
        for _ in range(2):
            size = max(np.linalg.norm(change[name]) / rates.sizes[name] for name in state) or 1
            change = rates.response({name: values / size for name, values in change.items()})
        # A second derivative by time opposes a wave, and follows a decay.
        return bool(np.vdot(apart[field], change[field]).real < 0)

    def _attempt(
        self, qubits: Qubits, times: np.ndarray, scheme: Tableau | None, on_ansatz: bool
    ) -> Outcome | None:
        # A run that the user never asked for is judged by its difference from the others alone.
        with silenced():
            try:
                workspace = self._workspace(qubits, times, scheme, on_ansatz)
                return None if workspace is None else self._run(workspace)
            except QVPDEError as error:
                self.failure = error
                return None

    def _workspace(
        self, qubits: Qubits, times: np.ndarray, scheme: Tableau | None, on_ansatz: bool
    ) -> Workspace | None:
        steps: dict[str, Any] = {"num_timesteps": None, "times": times[1:], "scheme": scheme}
        settings = Settings(**steps if scheme else {}, is_classical=not on_ansatz)
        if (compiled := self._compiled.get(key := (qubits, scheme, on_ansatz))) is not None:
            grid, mesh = compiled.problem.grid, compiled.samples.mesh
            samples = Samples(grid, times[0], settings.schedule(compiled.problem).lengths[0], mesh)
            return replace(compiled, settings=settings, samples=samples)
        if qubits not in self._problems:
            self._problems[qubits] = regridded(self._result.history.problem, qubits, times[-1])
        problem, models = self._problems[qubits], self._result.models
        if on_ansatz:
            wires, named = layout_of(problem.grid).qubits, models.keys() & problem.fields
            ansatz = {name: on_other_grid(models[name].ansatz, wires) for name in named}
            if any(circuit is None for circuit in ansatz.values()):
                return None
            self._compiled[key] = variational_workspace(problem, settings, kept=ansatz)
        else:
            self._compiled[key] = classical_workspace(problem, settings)
        return self._compiled[key]

    def _run(self, workspace: Workspace) -> Outcome:
        engines, log, problem = Engines(workspace), RunLog(workspace), workspace.problem
        is_classical = workspace.settings.is_classical
        policy: Policy
        if statement_of(problem).is_steady:
            policy = _Continuation(engines, log, self._guess(workspace), self._result.eigenvalue)
        elif is_classical:
            blow_up = BlowUpCheck(workspace, lambda name: workspace.states[name].x, True)
            policy = TimeSteps(engines, log, Checks(blow_up, _Forgetting(log)))
        else:
            policy = TimeSteps(engines, log, BlowUpCheck(workspace, workspace.sample, True))
        run(policy)
        if is_classical:
            history = history_of(ClassicalResult(problem, np.array(log.times), log.levels()))
        else:
            history = history_of(log.evolution())
        return Outcome(history, log.eigenvalue[0] if log.eigenvalue else None)

    def _guess(self, workspace: Workspace) -> Mapping[str, np.ndarray]:
        """Start from the result, so that the search ends on the same solution of several."""
        # A run that began there is quicker to read than a series on a huge grid.
        runs = [each for each in self._runs.values() if each and each.qubits < self._result.qubits]
        is_huge = not is_small(self._result.history.problem.grid)
        history = (runs[0] if runs and is_huge else self._result).history
        grid, guess = workspace.problem.grid, {}
        for field in workspace.plan.fields if workspace.settings.is_classical else ():
            indices = [np.arange(size) for size in grid.shape]
            values = on_points_of(grid, indices, history.state(field, 0), history.problem.grid)
            values = values.real if workspace.models[field].is_real else values.astype(complex)
            guess[field] = layout_of(grid).mirrored(values)
        return guess


class _Continuation(Newton):
    """A search that starts beside its solution, and looks for no lower state elsewhere."""

    def __init__(
        self,
        engines: Engines,
        log: RunLog,
        guess: Mapping[str, np.ndarray],
        eigenvalue: float | None,
    ) -> None:
        super().__init__(engines, log, Check())
        self.guess = guess
        if guess and eigenvalue is not None:
            moves = Moves(self._problem, self._plan, self._fitter)
            self._search = Search(moves, self._plan.dispersion.direction * eigenvalue)


class _Forgetting(Check):
    """Frees a classical run's early levels, each of which holds the whole grid."""

    def __init__(self, log: RunLog) -> None:
        self._log = log

    def step(self, report: StepReport) -> None:
        """Drop the oldest."""
        for rows in self._log.parameters.values():
            if len(rows) > _KEPT_LEVELS:
                rows[-_KEPT_LEVELS - 1] = np.empty(0)
