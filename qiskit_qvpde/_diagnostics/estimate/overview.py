"""A run of matrix products on a huge grid, as seen on a grid that is small enough to hold."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Plan, StateSpec
from ..._compiler.step import compile_step
from ..._meshes.lines import PeriodicLine
from ..._meshes.mesh import Mesh
from ..._optimizers.optimizer import Changes, Fitted
from ..._problem.grid import capped, layout_of
from ..._problem.problem import PDEProblem, coarsened
from ..._representations.known import Samples
from ..._representations.protocol import Differences, Representation
from ..._representations.state import TrainedState
from ..._settings import Settings
from ..run import Setting
from ..stability import resampled
from .gauge import Unseen

# The most qubits on which errors are followed at every point, in one dimension and in more.
_QUBITS = (12, 14)


def is_too_large(run: Setting) -> bool:
    """Whether a run holds no function at every point, and its estimate should not either."""
    has_trains = all(model.staircase for model in run.models.values())
    return has_trains and run.problem.grid.num_qubits > _most_qubits(run.problem)


class _Thinned(Representation):
    """Another representation's states, at the points of a coarser grid."""

    def __init__(self, model: Representation, problem: PDEProblem, shape: tuple[int, ...]) -> None:
        self._model, self._problem, self.shape = model, problem, shape
        self.ansatz, self.size, self.is_real = model.ansatz, model.size, model.is_real
        self.staircase = model.staircase

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state."""
        values = resampled(self._problem, TrainedState(self._model, x), self.shape)
        return partial(mesh.differenced, values)

    def norm(self, x: np.ndarray) -> float:
        """Return the state's norm."""
        return float(np.linalg.norm(self.vector(x)))


@dataclass(eq=False)
class Overview:
    """The `Setting` of the same problem on a coarser grid.

    The residuals of an exact run then hold that grid's own error too, so they can only overstate.
    """

    problem: PDEProblem
    plan: Plan
    models: dict[str, Representation]
    samples: Samples
    fine: Sequence[int]
    fine_models: Mapping[str, Representation]

    @classmethod
    def of(cls, run: Setting, options: Settings) -> Overview:
        """Coarsen a run."""
        grid, tau = capped(run.problem.grid, _most_qubits(run.problem)), run.samples.tau
        problem = coarsened(run.problem, [axis.num_qubits for axis in grid.axes.values()])
        shape = layout_of(grid).shape
        models: Mapping[str, Representation] = {
            family: _Thinned(model, run.problem, shape) for family, model in run.models.items()
        }
        plan, samples = compile_step(problem, options.scheme)(tau), Samples(grid, 0.0, tau)
        return cls(problem, plan, dict(models), samples, run.samples.shape, run.models)

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state."""
        return self.plan.specs[name]

    def unseen(self, family: str, x: np.ndarray, residuals: float) -> Unseen:
        """Describe a state's features that fall between the coarser grid's points."""
        model, shape = self.fine_models[family], self.samples.shape
        ratio = (math.prod(shape) / math.prod(self.fine)) ** 0.5
        return Unseen(model.share_beyond(x, shape), ratio * model.norm(x), residuals)

    def thinned(self, fitted: Fitted) -> Fitted:
        """Return what a device told of a fit, for the coarser grid."""
        points = Mesh(tuple(map(PeriodicLine, self.fine, self.samples.shape)))
        ratio = (math.prod(self.samples.shape) / math.prod(self.fine)) ** 0.5

        def at_points(changes: Changes | None) -> Changes | None:
            return changes and (lambda _: changes(points))

        return fitted._replace(
            noise=None if fitted.noise is None else ratio * fitted.noise,
            scatter=at_points(fitted.scatter),
            left=at_points(fitted.left),
        )


def _most_qubits(problem: PDEProblem) -> int:
    return _QUBITS[len(problem.grid.axes) > 1]
