"""Which checks watch which kind of run."""

from __future__ import annotations

from .._diagnostics.blow_up import BlowUpCheck
from .._diagnostics.check import Check, Checks
from .._diagnostics.estimate.error_check import ErrorCheck
from .._diagnostics.estimate.screen import Tally
from .._diagnostics.estimate.steady_error_check import SteadyErrorCheck
from .._diagnostics.fit_checks import FitCheck, ResidualLog
from .._diagnostics.hindsight import ClassicalCheck
from .._diagnostics.inflow import check_open_ends
from .._diagnostics.layers import LayerCheck
from .._diagnostics.oscillations import OscillationCheck
from .._diagnostics.poles import check_poles
from .._diagnostics.stability_check import StabilityCheck
from .._diagnostics.steady import SolvabilityCheck
from .._diagnostics.walls import check_constraints
from .._engines.choice import Engines
from .._engines.workspace import Workspace
from .._results.log import RunLog
from .ground_check import GroundStateCheck


def evolution_checks(engines: Engines, log: RunLog) -> Check:
    """Return the checks of a variational run in time, unless its walls make it ill-posed."""
    workspace = engines.workspace
    check_constraints(workspace.problem)
    check_open_ends(workspace.problem)
    check_poles(workspace)
    fits, tally = FitCheck(engines, log), Tally()
    stability = StabilityCheck(engines, tally)
    errors = ErrorCheck(engines, log, fits.warnings, tally)
    return Checks(
        fits,
        stability,
        errors,
        ResidualLog(log, fits.warnings, errors),
        BlowUpCheck(workspace, workspace.sample),
        OscillationCheck(workspace, log, stability),
        LayerCheck(workspace),
    )


def classical_checks(workspace: Workspace, log: RunLog) -> Check:
    """Return the checks of a classical run in time, which has no fit to judge."""
    check_constraints(workspace.problem)
    check_open_ends(workspace.problem)
    blow_up = BlowUpCheck(workspace, lambda name: workspace.states[name].x)
    return Checks(blow_up, ClassicalCheck(workspace, log))


def steady_checks(engines: Engines, log: RunLog) -> Check:
    """Return the checks of a variational steady solve."""
    solvability = SolvabilityCheck(engines.workspace)
    check_poles(engines.workspace)
    errors = SteadyErrorCheck(engines, log)
    return Checks(solvability, errors, GroundStateCheck(engines, log, errors))
