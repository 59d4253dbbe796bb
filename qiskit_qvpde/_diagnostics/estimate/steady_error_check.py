"""Estimates the error of a steady solve once it has converged, and warns of it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from ..._compiler.identity import StateId, previous
from ..._compiler.newton_step import SteadyPlan
from ..._devices.mitigation.drift import largest_drift
from ..._engines.choice import Engines
from ..._engines.engine import Report
from ..._engines.weighting import wall_fit
from ..._errors import EvolutionError
from ..._optimizers.optimizer import Fitted
from ..._results.accuracy import Accuracy
from ..._results.log import RunLog
from ..._results.storage import Record
from ..check import Check, Convergence, StepReport
from ..fit_warnings import FitWarnings
from .coarse_run import is_too_large
from .field_error import FieldError, findings
from .fixed_point import FixedPoint

# Past this, what the ansatz or the optimizer misses leaves no answer.
_USELESS = 0.25
# The least shift at which the error is followed, over the first. An ansatz's eigenvalue is too far
# from the true one for a smaller shift to mean anything.
_LEAST_SHIFT = 0.03


class SteadyErrorCheck(Check):
    """Until the search has converged, its estimate is only what the search itself has seen."""

    def __init__(self, engines: Engines, log: RunLog) -> None:
        self._engines, self._workspace, self._log = engines, engines.workspace, log
        self._plan = cast(SteadyPlan, self._workspace.plan)
        self._measured: dict[StateId, Fitted] = {}
        self._polynomials: dict[str, tuple[float, int]] = {}
        self._field_errors: dict[str, FieldError] = {}
        self._own: dict[str, np.ndarray] = {}
        self._convergence: Convergence | None = None
        log.accuracy = self._accuracy

    def start(self, report: StepReport) -> None:
        """Note where the search stands."""
        self._convergence = report.convergence

    def see(self, report: Report) -> None:
        """Note what the device told of a fit, and how well a polynomial follows its function."""
        name, polynomial = report.fit.unknowns[0], report.polynomial
        if report.is_measured and report.fit.kind != "evolution":
            self._measured[name] = report.fitted
        if polynomial is not None:
            self._polynomials[name.family] = polynomial.error, polynomial.degree

    def step(self, report: StepReport) -> None:
        """Propagate the errors of the last iterate, unless the search has seen all of them."""
        workspace, state = self._workspace, cast(Convergence, report.convergence)
        self._convergence = state
        if not state.is_done or is_too_large(workspace) or self._engines.is_exact:
            return
        shift = state.shift and max(state.shift, _LEAST_SHIFT * state.first_shift)
        errors = FixedPoint(workspace, self._plan, self._measured, shift)
        with np.errstate(all="ignore"):
            self._field_errors, self._own = (
                errors.field_errors(state.scatter),
                errors.propagator.own,
            )
        for field in self._plan.fields:
            field_error, rows = self._field_errors[field], self._log.residuals[field]
            rows[-1] = max(rows[-1], field_error.shares[0] / (field_error.norm or 1))

    def finish(self) -> None:
        """Warn of the error, or raise if it leaves no answer."""
        workspace, plan, settings = self._workspace, self._plan, self._workspace.settings
        warnings, (tolerance, _) = FitWarnings(settings.fit_tolerance), settings.polynomial_limits
        for family, (error, degree) in self._polynomials.items():
            warnings.approximation(family, error, tolerance, degree)
        for field in plan.fields:
            model, x = workspace.models[field], self._log.parameters[field][0]
            if wall_fit(model, plan.specs[previous(field)]) == "mismatched":
                warnings.mismatch(field, model)
            warnings.unread(field, self._engines.unread_share(field, x))
        warnings.drift(largest_drift(workspace.device.calibrations))
        field_errors = self.field_errors
        for found in findings(workspace, field_errors, self._own, 1.0, ""):
            is_useless = field_errors[found.family].row()[0] > max(_USELESS, settings.fit_tolerance)
            if is_useless and found.family in plan.fields and not found.is_noise:
                raise EvolutionError(
                    f"The solve did not converge. {warnings.message(found, settings)} The error's "
                    "result holds the best state."
                )
            warnings.judge(found, settings)

    def memory(self) -> dict[str, Any]:
        """Return the polynomials' errors, and the estimate if there is one."""
        return {
            "functions": self._polynomials,
            "gauges": {
                field: asdict(field_error) for field, field_error in self._field_errors.items()
            },
            "own": {field: sizes.tolist() for field, sizes in self._own.items()},
        }

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Invert `memory`."""
        self._polynomials = memory["functions"]
        self._field_errors = {
            field: FieldError(**each) for field, each in memory.get("gauges", {}).items()
        }
        self._own = {field: np.array(each) for field, each in memory.get("own", {}).items()}

    def _accuracy(self, levels: slice) -> Accuracy:
        tables = {
            u: np.array([field_error.row()])[levels] for u, field_error in self.field_errors.items()
        }
        return Accuracy(tables, self._workspace.settings.has_raw_noise)

    @property
    def field_errors(self) -> dict[str, FieldError]:
        """Each field's error as it was propagated, or else as the search has seen it."""
        state, fields, names = self._convergence, self._plan.fields, self._workspace.problem.fields
        if self._field_errors or state is None:
            return self._field_errors or {u: FieldError() for u in names}
        misfit = max(state.misfits[u] for u in fields)
        return {
            u: FieldError.of(
                max(state.misfits[u], misfit),
                state.scatter * (u in fields) or state.errors[u],
                state.remaining,
                self._workspace.bias,
            )
            for u in names
        }

    @field_errors.setter
    def field_errors(self, field_errors: dict[str, FieldError]) -> None:
        self._field_errors = field_errors
