"""A variational run from outside its loop: budgets, the journal, checkpoints and callbacks."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable
from typing import Any

from .._devices.registry import warn_of_ignored
from .._diagnostics.check import Check
from .._engines.choice import Engines
from .._engines.cost import Cost, costs_of
from .._engines.preparation import variational_workspace
from .._engines.workspace import Workspace
from .._errors import InputError, NoiseWarning, QVPDEWarning, warn
from .._problem.problem import PDEProblem, statement_of
from .._results.log import RunLog
from .._results.result import Iteration, Step, record_of
from .._results.storage import write
from .._settings import Settings
from . import checkpoint as checkpoints
from .check_lists import evolution_checks, steady_checks
from .forecast import Estimate, Forecast
from .loop import Policy, keeping_result, run
from .newton import Newton
from .recorded_run import keeping_jobs
from .rehearsal import rehearsed
from .time_steps import TimeSteps

_LOGGER = logging.getLogger("qiskit_qvpde")


def run_variational(
    problem: PDEProblem,
    settings: Settings,
    callback: Callable[[Any], Any] | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Any:
    """Solve a problem in time or a steady one, from its checkpoint if there is one."""
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of one Step; got {callback!r:.80}.")
    with checkpoints.held(checkpoint):
        return _run(problem, settings, callback, checkpoint)


def _run(
    problem: PDEProblem,
    settings: Settings,
    callback: Callable[[Any], Any] | None,
    checkpoint: str | os.PathLike[str] | None,
) -> Any:
    settings = rehearsed(problem, settings, checkpoint)
    workspace, facts, stored = checkpoints.take_up(problem, settings, checkpoint)
    _preflight(workspace)
    with keeping_jobs(workspace, facts, checkpoint, stored) as entropy:
        policy = _policy(workspace)
        log, is_steady = policy.log, statement_of(problem).is_steady
        result = log.steady_state if is_steady else log.evolution
        if stored is None:
            _announce(workspace)
        else:
            memory = (stored.checkpoint or {})["memory"]
            entropy = int(memory["entropy"])
            policy.resume(memory, stored)

        def after_step(index: int) -> None:
            if checkpoint is not None:
                found, memory = result(), {"entropy": str(entropy), **policy.memory()}
                write(checkpoint, record_of(found, {"identity": facts, "memory": memory}))
            if callback is not None and index and is_steady:
                callback(Iteration(index, log.steady_state()))
            elif callback is not None and index:
                callback(Step(index, log.times[index], log.evolution(index)))

        with keeping_result(result):
            run(policy, after_step, entropy=entropy, shows_progress=settings.shows_progress)
    return result()


def first_costs(problem: PDEProblem, settings: Settings) -> dict[str, Cost]:
    """Return the cost of each fit of the first step or iteration."""
    if settings.total_shots:
        raise InputError(
            "total_shots is shared among the circuits of a run, and a cost can be called any "
            "number of times. Pass shots= for measured costs, or neither for exact ones."
        )
    settings = rehearsed(problem, settings)
    policy = _policy(variational_workspace(problem, settings, for_costs=True), is_checked=False)
    return costs_of(policy.engines, policy.first_tasks())


def estimate_run(problem: PDEProblem, settings: Settings, with_price: bool) -> Estimate:
    """Return what a run would need of its device."""
    if settings.is_measured:
        settings = rehearsed(problem, settings)
    workspace = variational_workspace(problem, settings)
    if not settings.is_measured and not with_price:
        return Estimate(0, 0, 0, 0, 0, 0)
    return Forecast(workspace).estimate(with_price)


def _policy(workspace: Workspace, is_checked: bool = True) -> Policy:
    engines, log = Engines(workspace), RunLog(workspace)
    if statement_of(workspace.problem).is_steady:
        return Newton(engines, log, steady_checks(engines, log))
    return TimeSteps(engines, log, evolution_checks(engines, log) if is_checked else Check())


def _preflight(workspace: Workspace) -> None:
    """Refuse, before the first job, a run that is too wide or cannot keep to its budget."""
    settings, budget = workspace.settings, workspace.settings.shot_budget
    warn_of_ignored(workspace.device, settings.journal, settings.timeout)
    fixed = getattr(getattr(settings.backend, "options", None), "seed_simulator", None)
    if fixed is not None and settings.seed is None:
        warn(
            "The backend's seed_simulator is ignored, since it would repeat the same noise in "
            "every call. Pass seed= to the stepper for a reproducible run.",
            NoiseWarning,
        )
    if workspace.device.max_qubits is None and budget is None and not settings.total_shots:
        return
    forecast = Forecast(workspace)
    workspace.device.require_width(forecast.width)
    if settings.total_shots and workspace.device.is_journalled:
        # A service may refuse a job of few shots, which must not come after others were paid for.
        Forecast(variational_workspace(workspace.problem, settings)).estimate()
    if settings.total_shots:
        workspace.device.follow(forecast.plan)
    (_, least), (_, most) = forecast.totals(0), forecast.totals(1)
    if budget is not None and least > budget:
        raise InputError(
            f"This run needs at least {least:,} shots, over the shot_budget of {budget:,}; "
            "nothing was run. Raise the budget, or take fewer shots, steps or modes."
        )
    if budget is not None and most > budget:
        warn(
            f"This run needs {least:,} to {most:,} shots, so it may stop early at the "
            f"shot_budget of {budget:,}. With a checkpoint it can be continued.",
            QVPDEWarning,
        )


def _announce(workspace: Workspace) -> None:
    """Say which ansätze were chosen for the user."""
    for message in workspace.choices.values():
        _LOGGER.info(message)
        if workspace.settings.shows_progress:
            print(message, file=sys.stdout if "ipykernel" in sys.modules else sys.stderr)
