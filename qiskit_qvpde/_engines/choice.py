"""Which engine serves which task. Nothing outside this folder makes or asks about that choice."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._ansatz.representation import Representation
from .._compiler.identity import previous
from .._compiler.nodes import Node
from .._compiler.plan import Fit, Switch, Task, Total
from .._errors import InputError
from .._problem.grid import layout_of
from .._problem.problem import statement_of
from .._settings import Settings
from .._states.read_in import read_in
from .._states.selection import describe
from .engine import Engine, Report, run_tasks
from .hadamard.hadamard_engine import HadamardEngine
from .mesh.mesh_engine import MeshEngine, ProjectionEngine
from .optimizing import MeasuringEngine
from .pointwise.pointwise_engine import PointwiseEngine
from .readout.readout_engine import ReadoutEngine
from .sparse import SparseEngine
from .switch_engine import SwitchEngine, require_counts
from .tensor.poles import check_poles
from .tensor.tensor_engine import TensorEngine
from .workspace import Workspace

# Below this many points, BLAS threads cost more than they give.
_FEW_POINTS = 2**16


def construction_for(
    settings: Settings, models: Mapping[str, Representation], has_switches: bool = False
) -> str | None:
    """Return a run's construction, or `None` where each fit takes the one that suits it.

    Raises:
        InputError: If the settings name one that cannot serve the ansätze.
    """
    others = {name: model for name, model in models.items() if not model.is_linear}
    if settings.construction == "pointwise" and others:
        name, model = next(iter(others.items()))
        raise InputError(
            f"construction='pointwise' needs every ansatz to be a series; {name} has "
            f"{describe(model.ansatz)}. Use SpectralAnsatz, RealZGRQFT or ZGRQFT, or leave "
            "construction unset."
        )
    if settings.construction is not None:
        return settings.construction
    if not settings.is_measured or settings.estimator is not None:
        return "folded"
    if has_switches and not others:
        # A switch is a rough coefficient, which costs a folded test much and a weight nothing.
        return "pointwise"
    return None if others else _for_series(settings)


def _for_series(settings: Settings) -> str:
    """Name the default for series that are measured by counts.

    One pointwise circuit serves every mode as well as each folded test serves one, so it is the
    cheaper. A run that states `shots` keeps the construction for which that number was chosen.
    """
    return "folded" if settings.total_shots is None else "pointwise"


class Engines:
    """A run's engines, on one workspace."""

    def __init__(self, workspace: Workspace) -> None:
        require_counts(workspace)
        self.workspace = workspace
        self._chosen: dict[str, tuple[Fit, Engine]] = {}

    def run(self, tasks: Iterable[Task]) -> Iterator[Report]:
        """Carry out some tasks, and yield each fit's report."""
        return run_tasks(tasks, self.engine_for)

    def engine_for(self, task: Task) -> Engine:
        """Return a task's engine. A fit keeps its own from step to step."""
        if not isinstance(task, Fit):
            return self._choose(task)
        chosen = self._chosen.get(task.name)
        if chosen is None or chosen[0] is not task:
            chosen = self._chosen[task.name] = task, self._choose(task)
        return chosen[1]

    def _choose(self, task: Task) -> Engine:
        workspace, settings = self.workspace, self.workspace.settings
        if settings.is_classical:
            return self._sparse
        if settings.is_measured and isinstance(task, Fit | Total):
            return self.measuring(task.trees)
        if settings.is_measured and isinstance(task, Switch):
            return SwitchEngine(self.readout)
        if not isinstance(task, Fit):
            return self.mesh if workspace.needs_mesh else self._tensor
        model = workspace.models[task.unknowns[0].family]
        if not model.needs_mesh:
            return self._tensor
        is_plain = settings.optimizer.linearizes and not self.mesh.outflow_rows.weighs(task)
        if is_plain and ProjectionEngine.solves(task, model):
            return ProjectionEngine(workspace, task)
        return self.mesh

    def measuring(self, trees: Iterable[Node]) -> MeasuringEngine:
        """Return the engine that measures some trees."""
        construction, models = self.workspace.construction, self.workspace.models
        if construction is None:
            is_series = all(models[name.family].is_linear for tree in trees for name in tree.states)
            construction = _for_series(self.workspace.settings) if is_series else "readout"
        if construction == "pointwise":
            return self.pointwise
        return self.readout if construction == "readout" else self.hadamard

    @cached_property
    def mesh(self) -> MeshEngine:
        """The engine that computes a fit of any ansatz."""
        return MeshEngine(self.workspace)

    @cached_property
    def hadamard(self) -> HadamardEngine:
        """The engine of the paper's construction and of the folded one."""
        return HadamardEngine(self.workspace)

    @cached_property
    def pointwise(self) -> PointwiseEngine:
        """The engine of the pointwise construction."""
        return PointwiseEngine(self.workspace)

    @cached_property
    def readout(self) -> ReadoutEngine:
        """The engine of the readout construction."""
        return ReadoutEngine(self.workspace)

    @cached_property
    def _tensor(self) -> TensorEngine:
        return TensorEngine(self.workspace)

    @cached_property
    def _sparse(self) -> SparseEngine:
        return SparseEngine(self.workspace)

    def begin(self, index: int, entropy: int) -> None:
        """Start a step, which then depends on no earlier one's shots or random numbers."""
        self.workspace.begin(index, entropy)
        if "readout" in vars(self):
            self.readout.reader.forget()

    def resize(self, models: Mapping[str, Representation]) -> None:
        """Give the workspace larger models, and drop the engines that were built for the old."""
        workspace = self.workspace
        workspace.resize(models)
        vars(self).clear()
        self.workspace, self._chosen = workspace, {}

    def read_in(self, field: str, is_guess: bool = False) -> float:
        """Fit a field's initial data, and return the relative residual."""
        workspace = self.workspace
        problem, model = workspace.problem, workspace.models[field]
        misfit, spec = 0.0, workspace.spec(previous(field))
        if workspace.settings.is_classical:
            x = layout_of(problem.grid).mirrored(problem.initial[field])
        elif is_guess and statement_of(problem).initial[field] == 0 and not model.takes_lift:
            x = model.blank(workspace.rng)
        else:
            x, misfit = read_in(problem, field, model, spec, workspace.rng)
        workspace.latest[field] = x
        return misfit

    @property
    def is_direct(self) -> bool:
        """Whether a linear fit is solved outright, to rounding."""
        settings = self.workspace.settings
        return (
            self.workspace.is_linear and settings.optimizer.linearizes and not settings.is_measured
        )

    @property
    def is_exact(self) -> bool:
        """Whether each fit gives what a classical solve would."""
        models = self.workspace.models.values()
        return self.is_direct and all(model.resolution == model.shape for model in models)

    @property
    def is_quick(self) -> bool:
        """Whether no fit iterates on a circuit's angles, which is slow."""
        workspace = self.workspace
        has_angles = any(m.needs_mesh and not m.is_linear for m in workspace.models.values())
        return workspace.settings.optimizer.linearizes and not has_angles

    def unread_share(self, family: str, x: np.ndarray) -> float:
        """Return the fraction of a state that is too fine for the device's readings to show."""
        workspace = self.workspace
        engine = workspace.settings.is_measured and self.measuring(workspace.plan.trees)
        if not isinstance(engine, ReadoutEngine):
            return 0.0
        return engine.reader.unread_share(workspace.models[family], x)

    def check_coefficients(self) -> None:
        """Warn of a coefficient that an engine of this run cannot hold well."""
        if not all(model.needs_mesh for model in self.workspace.models.values()):
            check_poles(self.workspace)

    def stiffness(self) -> float:
        """Return roughly the fastest rate at which the equations change a wave of two cells."""
        return self._tensor.stiffness()

    def limit_threads(self) -> contextlib.AbstractContextManager[Any]:
        """Keep BLAS to one thread where more would cost time."""
        workspace, settings = self.workspace, self.workspace.settings
        needs_no_algebra = workspace.is_linear and settings.scheme.is_explicit
        is_large = workspace.needs_mesh and math.prod(workspace.samples.mesh.shape) > _FEW_POINTS
        if needs_no_algebra or is_large or settings.is_classical:
            return contextlib.nullcontext()
        # Only a library that is loaded can be limited.
        import scipy.linalg  # noqa: F401
        from threadpoolctl import threadpool_limits

        return threadpool_limits(1, user_api="blas")
