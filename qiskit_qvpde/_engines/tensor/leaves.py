"""A run's states, known functions and numbers, as tensor trains."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import sympy

from ..._compiler.conditions import Conditions
from ..._compiler.identity import StateId
from ..._compiler.nodes import Data, Node
from ..._compiler.plan import Fit, LargestSpeed, Plan, Total
from ..._errors import ResolutionWarning, warn
from ..._problem.formulas import TIME, evaluate
from ..._problem.grid import layout_of
from ..._problem.problem import PDEProblem, statement_of
from ..._representations.known import Samples
from ..._representations.matrix_product.known import KnownTrains
from ..._representations.matrix_product.model import MatrixProductModel
from ..._representations.speeds import spectral_radii
from ..._representations.state import TrainedState
from ..._tensors import points, search, trains
from ..._tensors.trains import Train
from .trees import Trees

# The share of a known function that its train may miss without a warning.
_MISSED = 1e-3


def working_bond(bond: int) -> int:
    """Return the bond of known functions and partial results, in a run whose states have `bond`."""
    return max(2 * bond + 16, 32)


class TrainSources:
    """What the leaves of a run's trees stand for, at its current step.

    Attributes:
        states: The current step's states.
    """

    def __init__(self, problem: PDEProblem, plan: Plan, samples: Samples, bond: int) -> None:
        self._plan, self._samples, self._layout = plan, samples, layout_of(problem.grid)
        self.qubits, self.bond = self._layout.qubits, working_bond(bond)
        self.states: Mapping[StateId, TrainedState] = {}
        self._axes, self._known = list(problem.grid.axes), KnownTrains(problem.grid, self.bond)
        self._statement = statement_of(problem)
        self._trains: dict[StateId, tuple[TrainedState, Train]] = {}
        self._has_warned = False

    def at(self, states: Mapping[StateId, TrainedState]) -> TrainSources:
        """Take up a step's states."""
        self.states = states
        return self

    def state(self, name: StateId) -> Train:
        """Return a trained state, whatever its ansatz."""
        state = self.states[name]
        if name not in self._trains or self._trains[name][0] is not state:
            if isinstance(state.model, MatrixProductModel):
                train = state.model.train(state.x)
            else:
                train = trains.from_values(state.values(), self.bond).train
            self._trains[name] = state, train
        return self._trains[name][1]

    def known(self, data: Data) -> Train:
        """Return a known function, and warn once a run if its train misses much of one."""
        face = None if data.face is None else self._axes[data.face]
        train, missed = self._known(data.formula, self._numbers(data), face)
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

    def extremes(self, node: Node) -> np.ndarray:
        """Return some of a tree's values, among them nearly its largest and its smallest."""
        train = Trees(self).value(node)
        values = partial(points.at, train, self.qubits)
        phases = (1, -1, 1j, -1j) if any(map(np.iscomplexobj, train)) else (1, -1)
        heights = [lambda where, phase=phase: (phase * values(where)).real for phase in phases]
        return values(search.telling_points(self.qubits, heights))

    def gain(self, fit: Fit) -> float:
        """Return roughly the most that a fit's stencils multiply a wave of its own field by."""
        trees, gains = Trees(self), []
        for name, residual in zip(fit.unknowns, fit.residuals, strict=True):
            own = {state for state in residual.states if state.family == name.family}
            sizes = trees.sizes(residual, own.__contains__)
            gains.append(sum(abs(s) * 4 ** (sum(q) // 2) for q, s in sizes.items() if any(q)))
        return max(gains)

    def compute(self, task: LargestSpeed | Total) -> float:
        """Return a number that a step takes from its fields."""
        trees = Trees(self)
        if isinstance(task, Total):
            return sum(trains.inner(*map(trees.value, pair)).real for pair in task.overlaps)
        largest = 0.0
        for place in task.places:
            found = {name: trees.value(node) for name, node in place.items()}
            for stage in (0, 1) if task.matrix.has(TIME) else (0,):
                speeds = partial(self._speeds, task.matrix, found, stage)
                largest = max(largest, speeds(search.telling_points(self.qubits, [speeds])).max())
        return float(largest)

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self._statement)

    def _speeds(
        self, matrix: sympy.Matrix, found: dict[str, Train], stage: float, where: np.ndarray
    ) -> np.ndarray:
        symbols = self._samples.symbols(stage, None, list(np.moveaxis(where, -1, 0)))
        symbols |= {name: points.at(train, self.qubits, where) for name, train in found.items()}
        radii = spectral_radii([evaluate(entry, symbols) for entry in matrix])
        return np.broadcast_to(radii, where.shape[:-1])

    def _numbers(self, data: Data) -> dict[str, float]:
        samples = self._samples
        speeds = {speed.name: samples.speeds[speed.name] for speed in data.speeds}
        return {"t": samples.start + data.stage * samples.tau, **speeds}
