"""Which checks watch which kind of run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._diagnostics.blow_up import BlowUpCheck
from .._diagnostics.check import Check, Checks
from .._diagnostics.classical_checks import MeanCheck, SchemeCheck
from .._diagnostics.estimate.error_check import ErrorCheck
from .._diagnostics.estimate.screen import Tally
from .._diagnostics.estimate.steady_error_check import SteadyErrorCheck
from .._diagnostics.fit_checks import FitCheck, ResidualLog
from .._diagnostics.inflow import check_open_ends
from .._diagnostics.layers import LayerCheck
from .._diagnostics.oscillations import OscillationCheck
from .._diagnostics.overdetermined import check_constraints
from .._diagnostics.stability_check import StabilityCheck
from .._diagnostics.steady_checks import SolvabilityCheck
from .._diagnostics.tolerance_check import ToleranceCheck
from .._diagnostics.well_posedness import check_well_posed
from .._engines.choice import Engines
from .._engines.workspace import Workspace
from .._problem.problem import PDEProblem
from .._results.log import RunLog
from .ground_check import GroundStateCheck


def evolution_checks(engines: Engines, log: RunLog) -> Check:
    """Return the checks of a variational run in time, once its problem has been judged."""
    workspace, fits, tally = engines.workspace, FitCheck(engines, log), Tally()
    held = np.max([workspace.models[field].resolution for field in workspace.plan.fields], axis=0)
    is_hopeless = is_ill_posed(workspace.problem, held)
    engines.check_coefficients()
    errors = ErrorCheck(engines, log, fits.warnings, tally, is_silent=is_hopeless)
    residuals = ResidualLog(log, fits.warnings, errors)
    blow_up = BlowUpCheck(workspace, workspace.sample, has_warned=is_hopeless)
    if is_hopeless:
        # Nothing else that could be advised helps such a problem.
        return Checks(fits, errors, residuals, blow_up, LayerCheck(workspace))
    stability = StabilityCheck(engines, tally)
    oscillations = OscillationCheck(workspace, log, stability)
    layers, tolerance = LayerCheck(workspace), ToleranceCheck(workspace, log)
    return Checks(fits, stability, errors, residuals, blow_up, oscillations, layers, tolerance)


def classical_checks(workspace: Workspace, log: RunLog) -> Check:
    """Return the checks of a classical run in time, once its problem has been judged."""
    is_hopeless = is_ill_posed(workspace.problem, workspace.problem.grid.shape)
    checks = (
        BlowUpCheck(workspace, lambda name: workspace.states[name].x, is_hopeless),
        MeanCheck(),
    )
    return Checks(*checks) if is_hopeless else Checks(*checks, SchemeCheck(workspace, log))


def steady_checks(engines: Engines, log: RunLog) -> Check:
    """Return the checks of a variational steady solve."""
    solvability = SolvabilityCheck(engines.workspace)
    engines.check_coefficients()
    errors = SteadyErrorCheck(engines, log)
    ground = GroundStateCheck(engines, log, errors)
    return Checks(solvability, errors, ground, ToleranceCheck(engines.workspace, log))


def is_ill_posed(problem: PDEProblem, modes: Sequence[int]) -> bool:
    """Refuse or warn of what no run can mend, and say whether short waves grow without bound."""
    check_constraints(problem)
    check_open_ends(problem)
    return check_well_posed(problem, modes)
