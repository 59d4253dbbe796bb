"""What the engines that hand a fit to an optimizer share: its start and its weights."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

from .._compiler.approximation import Expansion, expand
from .._compiler.plan import Approximation, Fit, LargestSpeed, Total
from .._devices.device import Measurement
from .._optimizers.dispatch import DEFAULT_OPTIMIZER
from .._optimizers.optimizer import Fitted, Optimizer
from .._states.mesh_evaluator import MeshEvaluator
from .engine import Report
from .outflow_rows import OutflowRows
from .posed import MeasuredFit, Part
from .weighting import balanced, projected
from .workspace import Workspace


class OptimizingEngine(ABC):
    """Poses a fit as a least-squares problem, and has the run's optimizer minimize it."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace

    @cached_property
    def outflow_rows(self) -> OutflowRows:
        """The weights that a truncated series needs at `Outflow` walls."""
        return OutflowRows(self._workspace)

    @abstractmethod
    def posed(self, fit: Fit) -> Any:
        """Return a prepared fit as a `PosedFit` that follows `LeastSquares`."""

    def solve(self, fit: Fit) -> Report:
        """Train a fit's unknowns."""
        workspace = self._workspace
        fit, optimizer = self.prepare(fit)
        posed = self.posed(fit)
        fitted = optimizer.minimize(posed, workspace.memory, workspace.rng)
        workspace.keep_solution(posed, fitted.x)
        return self._report(posed, fitted)

    def approximate(self, task: Approximation) -> Expansion:
        """Return a polynomial that follows a function over its argument's values on the mesh."""
        workspace = self._workspace
        values = MeshEvaluator.of(workspace.samples, workspace.states)(task.argument)
        return expand(task, values, *workspace.settings.polynomial_limits)

    def prepare(self, fit: Fit, is_plain: bool = False) -> tuple[Fit, Optimizer]:
        """Put a fit's unknowns at their warm starts, and return it as it will be minimized.

        Other optimizers search near their start, so a state's very first fit is Gauss–Newton's.
        A plain fit is never projected, so that its gradient is that of its cost.
        """
        workspace, optimizer = self._workspace, self._workspace.settings.optimizer
        states, plan = workspace.states, workspace.plan
        fit = self.outflow_rows.weighted(fit, states)
        is_cold = any(name.line not in workspace.latest for name in fit.unknowns)
        if is_cold and not optimizer.linearizes:
            optimizer = DEFAULT_OPTIMIZER
        for name in fit.unknowns:
            states[name] = workspace.warm_start(name, fit, optimizer.linearizes)
        is_coupled = fit.unknowns[1:] and all(name.family in plan.fields for name in fit.unknowns)
        if is_coupled and workspace.needs_mesh:
            fit = balanced(fit, workspace.samples, states, workspace.sizes)
        if optimizer.linearizes and not (fit.is_explicit or is_plain):
            fit = projected(fit, {name: states[name].model for name in fit.unknowns}, plan.specs)
        return fit, optimizer

    @abstractmethod
    def _report(self, posed: Any, fitted: Fitted) -> Report:
        """Say how a fit went."""


class MeasuringEngine(OptimizingEngine):
    """Takes every overlap of two states from the device. Each construction is one of these."""

    def solve(self, fit: Fit) -> Report:
        """Train a fit's unknowns."""
        self._workspace.device.task = fit.name
        return super().solve(fit)

    @abstractmethod
    def number_parts(self, task: Total) -> list[Part]:
        """Return the circuits that `number` would run, for a forecast."""

    def number(self, task: Total | LargestSpeed) -> None:
        """Measure a sum of overlaps."""
        assert isinstance(task, Total)
        workspace, name = self._workspace, task.name
        workspace.device.task = name
        workspace.samples.scalars[name], workspace.noises[name] = self._measure(task)

    @abstractmethod
    def _measure(self, task: Total) -> Measurement:
        """Return a sum of overlaps, from at most one call to the device."""

    def _report(self, posed: MeasuredFit, fitted: Fitted) -> Report:
        return Report(posed.fit, fitted, posed.evaluations, is_measured=True)
