"""The engines that compute a fit on a mesh: by an optimizer, or by one projection."""

from __future__ import annotations

import numpy as np

from ..._ansatz.representation import Representation
from ..._compiler.nodes import State, combine
from ..._compiler.plan import Fit
from ..._optimizers.optimizer import Fitted
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.trained_state import TrainedState
from ..engine import Number, Report
from ..optimizing import OptimizingEngine
from ..switching import Switching
from ..workspace import Workspace
from .exact_fit import ExactFit, PreconditionedFit

# A fraction of a source that rounding cannot explain.
_INCONSISTENT = 1e-4


class MeshEngine(OptimizingEngine):
    """Forms a fit's residual at the mesh's points. It serves any ansatz that has values there."""

    def posed(self, fit: Fit) -> ExactFit:
        """Return a fit with computed overlaps, preconditioned unless it is solved outright."""
        workspace, names = self._workspace, fit.unknowns
        is_implicit = not (fit.is_explicit or workspace.settings.joint_weight)
        if is_implicit and not all(workspace.models[name.family].is_linear for name in names):
            specs = {name: workspace.spec(name) for name in names}
            return PreconditionedFit(fit, workspace.samples, workspace.states, specs)
        return ExactFit(fit, workspace.samples, workspace.states)

    def number(self, task: Number) -> None:
        """Compute a number from the states' values."""
        samples = self._workspace.samples
        vectors = MeshEvaluator.of(samples, self._workspace.states)
        if isinstance(task, Switching):
            return task.compute(vectors, samples)
        samples.scalars[task.name] = vectors.number(task)

    def _report(self, posed: ExactFit, fitted: Fitted) -> Report:
        fit, report = posed.fit, Report(posed.fit, fitted, posed.evaluations)
        if fit.free_constant and len(fit.unknowns) == 1:
            report.excess = min(posed.centred_norm(fitted.x), fitted.residual)
        if fit.kind != "constraint":
            return report
        report.source_norm = posed.source_norm()
        if not posed.is_linear:
            return report
        # A small residual says little of a stiff fit, where the step that is left says all.
        if not self._workspace.settings.optimizer.linearizes:
            solved = posed.gauss_newton(None, self._workspace.memory, self._workspace.rng)
            report.distance = float(np.linalg.norm(solved.x - fitted.x))
            return report
        report.distance = 0.0
        is_whole = fit.has_spikes or all(m.resolution == m.shape for m in posed.models.values())
        report.is_inconsistent = (
            is_whole
            and not fit.free_constant
            and fitted.residual > _INCONSISTENT * report.source_norm
            # Where a solution is zero, rounding alone is left of the source.
            and fitted.residual > _INCONSISTENT * posed.typical_cost() ** 0.5
        )
        return report


class ProjectionEngine(MeshEngine):
    """Solves one explicit fit of one series, whose minimum is its target's part in the modes.

    That needs no start and no optimizer, which would be most of the cost of a small step.
    """

    def __init__(self, workspace: Workspace, fit: Fit) -> None:
        super().__init__(workspace)
        (self._name,), samples = fit.unknowns, workspace.samples
        self._model, self._spec = workspace.models[self._name.family], workspace.spec(self._name)
        self._target = combine([(1, State(self._name)), (-1, fit.residuals[0])])
        self._vectors = MeshEvaluator(
            samples, lambda n, by: workspace.states[n].on(samples.mesh, by)
        )

    @staticmethod
    def solves(fit: Fit, model: Representation) -> bool:
        """Whether a fit is of this kind, given the model of its first unknown."""
        is_alone = len(fit.unknowns) == 1 and fit.kind != "constraint" and not fit.free_constant
        return is_alone and fit.is_explicit and model.is_linear

    def solve(self, fit: Fit) -> Report:
        """Project the fit's target."""
        workspace, model, mesh = self._workspace, self._model, self._vectors.mesh
        lift = workspace.samples.lift(self._spec) if model.takes_lift else None
        target = self._vectors(self._target)
        x = model.fit(target if lift is None else target - lift.on(mesh), mesh, workspace.rng)
        state = TrainedState(model, x, lift)
        workspace.require_finite(fit, state.norm, x)
        workspace.keep(self._name, state)
        return Report(fit, Fitted(x, mesh.norm(state.on(mesh) - target)), 1)
