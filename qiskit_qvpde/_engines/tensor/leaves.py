"""A run's states, known functions and numbers, as tensor trains."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._ansatz.matrix_product_model import MatrixProductModel
from ..._compiler.conditions import Conditions
from ..._compiler.identity import StateId
from ..._compiler.nodes import Data
from ..._errors import ResolutionWarning, warn
from ..._numerics.tensors import trains
from ..._numerics.tensors.trains import Train
from ..._problem.grid import layout_of
from ..._problem.problem import statement_of
from ..._states.known_trains import KnownTrains, working_bond
from ..._states.trained_state import TrainedState
from ..workspace import Workspace

# The fraction of a known function that its train may miss without a warning.
_MISSED = 1e-3


class TrainLeaves:
    """What the leaves of a run's trees stand for, at its current step.

    Attributes:
        qubits: Each axis's qubits.
        bond: The largest bond of a known function or a partial result.
    """

    def __init__(self, workspace: Workspace, bond: int) -> None:
        problem, self._workspace, self._samples = workspace.problem, workspace, workspace.samples
        self._plan, self._layout = workspace.plan, layout_of(problem.grid)
        self.qubits, self.bond = self._layout.qubits, working_bond(bond)
        self._axes, self._known = list(problem.grid.axes), KnownTrains(problem.grid, self.bond)
        self._statement = statement_of(problem)
        self._trains: dict[StateId, tuple[TrainedState, Train]] = {}
        self._has_warned = False

    def state(self, name: StateId) -> Train:
        """Return a trained state, whatever its ansatz."""
        state = self._workspace.states[name]
        if name not in self._trains or self._trains[name][0] is not state:
            if isinstance(state.model, MatrixProductModel):
                train = state.model.train(state.x)
            else:
                train = trains.from_values(state.values(), self.bond).train
            self._trains[name] = state, train
        return self._trains[name][1]

    def known(self, data: Data) -> Train:
        """Return a known function, and warn once a run if its train misses much of one."""
        train, missed = self._known(data.formula, self._numbers(data), data.face)
        if missed > _MISSED and not self._has_warned:
            self._has_warned = True
            warn(
                f"The known function {data.formula} needs more than a bond of {self.bond}, which "
                f"misses {missed:.1%} of it. Smooth it, or double the ansatz's bond_dimension.",
                ResolutionWarning,
            )
        return train

    def number(self, data: Data) -> complex:
        """Return a known function that is the same everywhere."""
        return np.asarray(self._samples.at(data, [np.zeros(1)] * len(self.qubits))).item()

    def is_walled(self, axis: int) -> bool:
        """Whether an axis ends in walls."""
        return self._layout.walled[axis]

    def ghosts(self, name: StateId, axis: int) -> tuple[float, float]:
        """Return whether a state is nearer to even (1) or odd (−1) about each wall of an axis."""
        ends = self._plan.specs[name].walls[axis] if name in self._plan.specs else None
        return (1, 1) if ends is None else (1 - 2 * (ends[0][0] < 0), 1 - 2 * (ends[1][0] < 0))

    def is_open(self, name: StateId, axis: int, side: int) -> bool:
        """Whether nothing at all is said of a state at a wall."""
        is_field = name.family in (*self._plan.fields, *self._plan.named)
        walls = self._conditions.of(name.family, self._axes[axis]) if is_field else None
        return walls is not None and walls[side].is_free and walls[side].flux is None

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self._statement)

    def _numbers(self, data: Data) -> dict[str, float]:
        samples = self._samples
        scalars = {scalar.name: samples.scalars[scalar.name] for scalar in data.scalars}
        return {"t": samples.start + data.stage * samples.tau, **scalars}
