"""The engine for matrix products, which holds no value for every point."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import sympy

from ..._ansatz.matrix_product_model import MatrixProductModel
from ..._compiler.approximation import Expansion, expand
from ..._compiler.plan import Approximation, Fit, Total
from ..._numerics.tensors import points, search, trains
from ..._numerics.tensors.trains import Train
from ..._optimizers.optimizer import Fitted
from ..._problem.formulas import evaluate
from ..._states.mesh_evaluator import MeshEvaluator, spectral_radii
from ..engine import Number, Report
from ..jacobian import joined
from ..posed import PosedFit
from ..switching import Switching
from ..workspace import Workspace
from .blur import SLIGHT_BLUR
from .leaves import TrainLeaves
from .swept_fits import minimize
from .train_evaluator import TrainEvaluator


class TensorEngine:
    """Contracts tensors for its overlaps, and minimizes by sweeps over them."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, models = workspace, workspace.models.items()
        self._models = {family: m for family, m in models if isinstance(m, MatrixProductModel)}
        bond = max((model.bond for model in self._models.values()), default=1)
        self._leaves = TrainLeaves(workspace, bond)

    def solve(self, fit: Fit) -> Report:
        """Train a fit's unknowns. Each core that a sweep visits counts as one evaluation."""
        workspace = self._workspace
        workspace.states |= {name: workspace.warm_start(name, fit, False) for name in fit.unknowns}
        posed = PosedFit(fit, workspace.samples, workspace.states)
        models = {name: self._models[name.family] for name in fit.unknowns}
        solution = minimize(fit, self._leaves, {name: m.bond for name, m in models.items()})
        # The part of a source that no solution can meet is its mean.
        fraction = max(solution.doubt, solution.drift / math.hypot(1, solution.drift))
        parameters, size = [], 0.0
        for name, (train, loss) in solution.states.items():
            if not workspace.spec(name).is_complex and any(map(np.iscomplexobj, train)):
                train = trains.rounded(trains.real_part(train), models[name].bond).train
            parameters.append(models[name].parameters(train))
            fraction, size = max(fraction, loss), max(size, abs(trains.inner(train, train)) ** 0.5)
        x, error = joined(parameters), fraction * size
        if solution.blur >= SLIGHT_BLUR:
            # A blur counts against what a state was, since it may have wiped that out.
            error = max(error, solution.blur * max(size, posed.norm(posed.x0)))
        workspace.keep_solution(posed, x)
        fitted = Fitted(x, error)
        return Report(fit, fitted, solution.visits, doubt=solution.doubt, blur=solution.blur)

    def number(self, task: Number) -> None:
        """Contract a sum of overlaps, search for a largest speed, or set switches at each point."""
        if isinstance(task, Switching):
            samples = self._workspace.samples
            return task.compute(MeshEvaluator.of(samples, self._workspace.states), samples)
        trees, qubits, value = TrainEvaluator(self._leaves), self._leaves.qubits, 0.0
        if isinstance(task, Total):
            value = sum(trains.inner(*map(trees.value, pair)).real for pair in task.overlaps)
        else:
            for place in task.places:
                found = {name: trees.value(node) for name, node in place.items()}
                for stage in task.stages:
                    speeds = partial(self._speeds, task.matrix, found, stage)
                    value = max(value, speeds(search.telling_points(qubits, [speeds])).max())
        self._workspace.samples.scalars[task.name] = float(value)

    def approximate(self, task: Approximation) -> Expansion:
        """Return a polynomial that follows a function between its argument's extremes."""
        train, qubits = TrainEvaluator(self._leaves).value(task.argument), self._leaves.qubits
        values = partial(points.at, train, qubits)
        phases = (1, -1, 1j, -1j) if any(map(np.iscomplexobj, train)) else (1, -1)
        heights = [lambda where, phase=phase: (phase * values(where)).real for phase in phases]
        extremes = values(search.telling_points(qubits, heights))
        return expand(task, extremes, *self._workspace.settings.polynomial_limits)

    def stiffness(self) -> float:
        """Return roughly the fastest rate at which the equations change a wave of two cells."""
        workspace, gains = self._workspace, []
        plan, states = workspace.plan, workspace.states
        fits = [task for task in plan.advance if isinstance(task, Fit) and task.kind == "evolution"]
        # A coefficient that is not trained yet counts as the latest of its family, or else as 0.
        starts = {name: workspace.warm_start(name, fits[0], False) for name in plan.specs}
        workspace.states = starts | states
        for fit in fits:
            for name, residual in zip(fit.unknowns, fit.residuals, strict=True):
                own = {state for state in residual.states if state.family == name.family}
                sizes = TrainEvaluator(self._leaves).sizes(residual, own.__contains__)
                gains.append(sum(abs(s) * 4 ** (sum(q) // 2) for q, s in sizes.items() if any(q)))
        workspace.states = states
        return max(gains) / abs(workspace.samples.tau)

    def _speeds(
        self, matrix: sympy.Matrix, found: dict[str, Train], stage: float, where: np.ndarray
    ) -> np.ndarray:
        symbols = self._workspace.samples.symbols(stage, None, list(np.moveaxis(where, -1, 0)))
        symbols |= {n: points.at(train, self._leaves.qubits, where) for n, train in found.items()}
        radii = spectral_radii([evaluate(entry, symbols) for entry in matrix])
        return np.broadcast_to(radii, where.shape[:-1])
