"""Judges a run's fits one by one, and logs the worst of each step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from .._compiler.identity import current, previous
from .._engines.choice import Engines
from .._engines.engine import Report
from .._engines.weighting import wall_fit
from .._problem.problem import statement_of
from .._results.log import RunLog
from .._results.storage import Record
from .check import Check, StepReport
from .estimate.error_check import ErrorCheck, passing_slack
from .estimate.field_error import INTERMEDIATE_SLACK
from .fit_warnings import FitWarnings


class FitCheck(Check):
    """Warns of what is wrong with the read-in or with a single fit.

    Attributes:
        warnings: What the run has been warned of, which other checks add to.
    """

    def __init__(self, engines: Engines, log: RunLog) -> None:
        self._engines, self._workspace, self._log = engines, engines.workspace, log
        self._settings = self._workspace.settings
        self.warnings = FitWarnings(self._settings.fit_tolerance)

    def start(self, report: StepReport) -> None:
        """Judge the read-in, and whether the bases meet the walls."""
        workspace, warnings = self._workspace, self.warnings
        for field in workspace.plan.fields:
            state, misfit = workspace.states[previous(field)], self._log.residuals[field][0]
            warnings.size(field, state.norm)
            if misfit > passing_slack(self._settings) * warnings.tolerance:
                warnings.read_in(workspace.problem, field, state.model, misfit)
            warnings.unread(field, self._engines.unread_share(field, state.x))
        for equation in statement_of(workspace.problem).equations:
            model, spec = workspace.models[equation.field], workspace.spec(current(equation.field))
            is_solved = self._settings.is_measured and equation.kind != "definition"
            if is_solved and wall_fit(model, spec) == "mismatched":
                warnings.mismatch(equation.field, model)

    def see(self, report: Report) -> None:
        """Note the sizes of a fit's unknowns, and warn of what its engine has reported."""
        fit, warnings, states = report.fit, self.warnings, self._workspace.states
        for name in fit.unknowns:
            # A constraint's residual counts against its source.
            norm = states[name].norm if report.source_norm is None else report.source_norm
            warnings.size(name.family, norm)
        family = fit.unknowns[0].family
        if fit.free_constant and not report.is_measured:
            misfit = report.fitted.residual / warnings.size(family)
            if misfit > INTERMEDIATE_SLACK * warnings.tolerance:
                warnings.unsolvable(family, misfit)
        if report.blur or report.doubt:
            warnings.blurred(family, report.blur)
            warnings.unsettled(fit, report.doubt, INTERMEDIATE_SLACK if fit.is_explicit else 1)
        if (polynomial := report.polynomial) is not None:
            tolerance, _ = self._settings.polynomial_limits
            warnings.approximation(family, polynomial.error, tolerance, polynomial.degree)

    def step(self, report: StepReport) -> None:
        """Warn of features too fine for the device to read."""
        for field in self._workspace.plan.fields if self._settings.is_measured else ():
            x = self._workspace.states[current(field)].x
            self.warnings.unread(field, self._engines.unread_share(field, x))

    def memory(self) -> dict[str, Any]:
        """Return the warnings so far."""
        return {"monitor": asdict(self.warnings)}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Issue the stored warnings again."""
        self.warnings.resume(memory["monitor"])


class ResidualLog(Check):
    """Writes each family's worst relative residual and noise of a step into the run's log."""

    def __init__(self, log: RunLog, warnings: FitWarnings, errors: ErrorCheck) -> None:
        self._log, self._size, self._errors = log, warnings.size, errors
        self._worst: dict[str, tuple[float, float]] = {}

    def see(self, report: Report) -> None:
        """Note a fit's residual and noise."""
        names, fitted = report.fit.unknowns, report.fitted
        sizes = [self._size(name.family) for name in names] if names[1:] else [1.0]
        for i, name in enumerate(names):
            # Coupled fields share one residual, in the units of the largest.
            misfit = fitted.residual * sizes[i] / max(sizes)
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            if (earlier := self._worst.get(name.family)) is not None:
                misfit, noise = max(earlier[0], misfit), max(earlier[1], noise)
            self._worst[name.family] = misfit, noise

    def step(self, report: StepReport) -> None:
        """Log the fits since the last event, with the noise that they took over from others."""
        while self._worst:
            family, (misfit, noise) = self._worst.popitem()
            size, noise = self._size(family), math.hypot(noise, self._errors.inherited(family))
            residuals, errors = self._log.residuals[family], self._log.standard_errors[family]
            residuals[-1] = max(residuals[-1], misfit / size)
            errors[-1] = max(errors[-1], noise / size)

    observe = step
