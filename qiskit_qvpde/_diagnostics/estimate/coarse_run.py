"""A run of matrix products on a huge grid, as seen on a grid that is small enough to hold."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..._ansatz.representation import Differences, Representation
from ..._compiler.step import compile_step
from ..._engines.workspace import Workspace
from ..._numerics.meshes.lines import PeriodicLine
from ..._numerics.meshes.mesh import Mesh
from ..._optimizers.optimizer import Changes, Fitted
from ..._problem.grid import capped
from ..._problem.problem import PDEProblem, coarsened
from ..._states.samples import Samples
from ..._states.trained_state import TrainedState
from ..stability import resampled
from .field_error import UnresolvedError

# The most qubits on which errors are followed at every point, in one dimension and in more.
_QUBITS = (12, 14)


def is_too_large(run: Workspace) -> bool:
    """Whether a run holds no function at every point, and its estimate should not either."""
    return not run.needs_mesh and run.problem.grid.num_qubits > _most_qubits(run.problem)


class _Thinned(Representation):
    """Another representation's states, at the points of a coarser grid."""

    def __init__(self, model: Representation, problem: PDEProblem, shape: tuple[int, ...]) -> None:
        self._model, self._problem, self.shape = model, problem, shape
        self.ansatz, self.size, self.is_real = model.ansatz, model.size, model.is_real
        self.needs_mesh, self.is_centred_by_fits = model.needs_mesh, model.is_centred_by_fits
        self.has_unit_reach = model.has_unit_reach

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state."""
        values = resampled(self._problem, TrainedState(self._model, x), self.shape)
        return partial(mesh.differenced, values)

    def norm(self, x: np.ndarray) -> float:
        """Return the state's norm."""
        return float(np.linalg.norm(self.vector(x)))


class CoarseRun(Workspace):
    """The workspace of the same problem on a coarser grid.

    The residuals of an exact run then hold that grid's own error too, so they can only overstate.
    """

    def __init__(self, run: Workspace) -> None:
        grid, settings = capped(run.problem.grid, _most_qubits(run.problem)), run.settings
        problem = coarsened(run.problem, [axis.num_qubits for axis in grid.axes.values()])
        samples = Samples(grid, 0.0, run.samples.tau)
        models: dict[str, Representation] = {
            f: _Thinned(model, run.problem, samples.shape) for f, model in run.models.items()
        }
        super().__init__(problem, settings, compile_step(problem, settings.scheme), models, samples)
        self.fine, self.fine_models = run.samples.shape, run.models

    def unseen(self, family: str, x: np.ndarray, residuals: float) -> UnresolvedError:
        """Describe a state's features that fall between the coarser grid's points."""
        model, shape = self.fine_models[family], self.samples.shape
        ratio = (math.prod(shape) / math.prod(self.fine)) ** 0.5
        return UnresolvedError(model.share_beyond(x, shape), ratio * model.norm(x), residuals)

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
