"""Warns when the error estimate of a run in time passes the tolerance."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, cast

from ..._ansatz.models import embedded
from ..._ansatz.representation import Representation
from ..._compiler.identity import StateId, previous
from ..._devices.mitigation.drift import largest_drift
from ..._engines.choice import Engines
from ..._engines.engine import Report
from ..._optimizers.optimizer import Fitted
from ..._results.log import RunLog
from ..._results.solution import history_of
from ..._results.storage import Record
from ..._settings import Settings
from ..._states.trained_state import TrainedState
from ..check import Check, StepReport
from ..fit_warnings import FitWarnings
from .error_model import ErrorModel
from .field_error import findings
from .screen import SCREEN_MARGIN, Tally, quickening, shrinkage

# An error may be this many times the tolerance for a while, unless each step costs shots. One in
# the read-in is forgiven if it has fallen to the second share of the tolerance by the end.
_TRANSIENT_SLACK, _FORGIVEN_READ_IN = 2.25, 0.25


def passing_slack(settings: Settings) -> float:
    """Return how many times the tolerance an error may be before the run's end."""
    return 1 if settings.is_measured else _TRANSIENT_SLACK


class ErrorCheck(Check):
    """Propagates the run's errors at once where they may matter, and otherwise only on demand.

    If it `is_silent`, it follows them at once and warns of none.
    """

    def __init__(
        self,
        engines: Engines,
        log: RunLog,
        warnings: FitWarnings,
        tally: Tally,
        is_silent: bool = False,
    ) -> None:
        self._workspace, self._settings = engines.workspace, engines.workspace.settings
        self._log, self._warnings, self._tally = log, warnings, tally
        self._error_model = ErrorModel(engines, (lambda time: None) if is_silent else self._judge)
        self._is_screened = not (is_silent or self._settings.is_measured)
        self._first: dict[str, TrainedState] = {}
        self._measured: dict[StateId, Fitted] = {}
        log.accuracy = self._error_model.accuracy
        # Beside slow fits the estimate costs little, so it is not put off.
        self._patience = SCREEN_MARGIN * self._settings.fit_tolerance * engines.is_quick

    def inherited(self, family: str) -> float:
        """Return the noise that a family's latest fits took over from others of the same step."""
        return self._error_model.inherited.get(family, 0.0)

    def start(self, report: StepReport) -> None:
        """Take up the errors of the read-in."""
        workspace, tally = self._workspace, self._tally
        self._take_first({f: workspace.states[previous(f)] for f in workspace.plan.fields})
        self._error_model.start(self._first, self._misfits)
        tally.add(sum(self._misfits.values()) if self._is_screened else math.inf)
        samples = map(workspace.sample, map(previous, self._first))
        tally.offset = max(shrinkage(each, each, 1) for each in samples)

    def see(self, report: Report) -> None:
        """Add a fit's relative residual to the tally."""
        fit, residual = report.fit, report.fitted.residual
        if fit.has_spikes or report.excess is not None:
            # A residual with spikes is reported only in part.
            residual = math.inf if fit.has_spikes else cast(float, report.excess)
        size = self._warnings.size
        self._tally.add(residual / max([size(name.family) for name in fit.unknowns]))
        if report.is_measured:
            self._measured[fit.unknowns[0]] = report.fitted
        if report.polynomial is not None:
            self._tally.add(report.polynomial.error)

    def step(self, report: StepReport) -> None:
        """Record the tasks that advanced the fields."""
        self._record(is_advance=True)
        self._tally.lasting *= self._tally.survival

    def observe(self, report: StepReport) -> None:
        """Record the tasks that trained the named intermediates."""
        self._record(is_advance=False)

    def resize(self, models: Mapping[str, Representation]) -> None:
        """Propagate the errors so far, while the states still have their old size."""
        self._first = {
            f: TrainedState(models[f], embedded(state.x, state.model, models[f]), state.lift)
            for f, state in self._first.items()
        }
        self._error_model.resize(self._first)

    def finish(self) -> None:
        """Make sure that an estimate that was put off could not have given a warning."""
        error_model, workspace, layout = self._error_model, self._workspace, self._workspace.layout
        if not error_model.is_behind:
            return
        last = {field: workspace.states[previous(field)] for field in self._first}
        patience = self._patience / max(
            shrinkage(
                self._first[f].sample(layout), s.sample(layout), self._warnings.size(f) / s.norm
            )
            if s.norm
            else math.inf
            for f, s in last.items()
        )
        series = [self._log.parameters[f] for f in last if last[f].model.is_linear]
        growth = quickening(series, self._log.times)
        bound = self._tally.bound
        if bound(growth) > patience or bound(error_model.growth(last)) > patience:
            error_model.catch_up()

    def memory(self) -> dict[str, Any]:
        """Return the errors so far."""
        return {"estimate": self._error_model.memory(), "tally": asdict(self._tally)}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up the errors so far, if the checkpoint's release followed them."""
        vars(self._tally).update(memory.get("tally", {}))
        history, fields = history_of(self._log.evolution()), self._workspace.plan.fields
        self._take_first({field: cast(TrainedState, history.state(field, 0)) for field in fields})
        self._error_model.start(self._first, {})
        self._error_model.resume(memory.get("estimate"), record.accuracy, len(record.times))

    def _take_first(self, states: dict[str, TrainedState]) -> None:
        self._first = states
        self._misfits = {field: float(self._log.residuals[field][0]) for field in states}

    def _record(self, is_advance: bool) -> None:
        tally, measured, self._measured = self._tally, self._measured, {}
        self._error_model.record(is_advance, measured, tally)
        if tally.bound() * tally.offset > self._patience:
            self._error_model.catch_up()

    def _judge(self, time: float) -> None:
        workspace, error_model, warnings = self._workspace, self._error_model, self._warnings
        done, problem = workspace.share_done(time), workspace.problem
        warnings.drift(largest_drift(workspace.device.calibrations))
        for field, misfit in self._misfits.items() if done == 1 else ():
            if error_model.field_errors[field].row()[0] > _FORGIVEN_READ_IN * warnings.tolerance:
                warnings.read_in(problem, field, workspace.models[field], misfit)
        for found in findings(
            workspace, error_model.field_errors, error_model.own, done, f" at t = {time:g}"
        ):
            slack = max(found.slack, passing_slack(self._settings) if done < 1 else 1)
            if found.error > slack * warnings.tolerance and found.family in self._misfits:
                # A poor read-in is named as soon as the error matters.
                field = found.family
                warnings.read_in(problem, field, workspace.models[field], self._misfits[field])
            warnings.judge(replace(found, slack=slack), self._settings)
