"""Weights on the edge cells' equations, with which a truncated series meets an `Outflow` wall.

Beside diffusion, `Outflow` leaves the edge cell the equation u_t = −v·u_x + …, and that sets the
slope at the wall. A truncated series is flat there, so projected on its modes it would converge to
the solution for `Neumann(0)`. With the edge cell's residual counted D/(v·h) times more, the slope
that the series cannot show drops out of the projection. This is the weak form of Wentzell's
boundary condition. It scales one equation, and so leaves the grid's own solution as it is.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._compiler.conditions import Conditions
from .._compiler.identity import StateId, previous
from .._compiler.nodes import combine, edge
from .._compiler.plan import Fit
from .._compiler.radiation import OpenEnd, open_ends
from .._numerics.meshes.mesh import Mesh, Values
from .._problem.formulas import evaluate
from .._problem.problem import statement_of
from .._states.trained_state import TrainedState
from .workspace import Workspace

# Without a flow, D/v is infinite and the edge cell is held. This many axis lengths hold it to 1 %.
_LONGEST_LAYER = 100
_POINTS_ALONG_WALL = 8

Weights = tuple[tuple[int, int, complex], ...]


class OutflowRows:
    """Weighs the fits of a run's truncated series."""

    def __init__(self, workspace: Workspace) -> None:
        problem, models = workspace.problem, workspace.models
        self._plan, self._models, self._samples = workspace.plan, models, workspace.samples
        self._fields, self._axes = problem.fields, problem.grid.axes
        self._ends = [
            end
            for end in open_ends(problem, Conditions(statement_of(problem)))
            if not end.partners and workspace.settings.optimizer.linearizes
            if self._modes(end) < self._axes[end.axis].size
        ]

    def weighs(self, fit: Fit) -> bool:
        """Whether a fit may have an edge cell to weigh."""
        return bool(self._ends) and fit.kind != "definition"

    def weighted(self, fit: Fit, states: Mapping[StateId, TrainedState]) -> Fit:
        """Return a fit with its edge cells weighted, for the coefficients at the step's start."""
        weights = self._weights(fit, states)
        return _weighted(fit, weights) if any(weights) else fit

    def on_mesh(self, fit: Fit, states: Mapping[StateId, TrainedState], mesh: Mesh) -> list[Values]:
        """Return what `weighted` multiplies each residual by, or nothing if it changes none."""
        weights = self._weights(fit, states)
        return [
            math.prod(1 + weight * mesh.edge(1.0, axis, side) for axis, side, weight in ends)
            for ends in (weights if any(weights) else ())
        ]

    def _weights(self, fit: Fit, states: Mapping[StateId, TrainedState]) -> tuple[Weights, ...]:
        if not self.weighs(fit):
            return ()
        weights = []
        for name in fit.unknowns:
            field = name.family if name.family in self._fields else self._plan.specs[name].parent
            weights.append(tuple(self._weight(e, states) for e in self._ends if e.field == field))
        return tuple(weights)

    def _modes(self, end: OpenEnd) -> int:
        return self._models[end.field].resolution[list(self._axes).index(end.axis)]

    def _weight(
        self, end: OpenEnd, states: Mapping[StateId, TrainedState]
    ) -> tuple[int, int, complex]:
        axis, line = list(self._axes).index(end.axis), self._axes[end.axis]
        middles = (np.arange(_POINTS_ALONG_WALL) + 0.5) / _POINTS_ALONG_WALL
        along = [(middles * size).astype(int) for size in self._samples.shape]
        along[axis] = np.array([end.side * (line.size - 1)])
        points = np.ix_(*along)
        values = defaultdict(lambda: 1.0, self._samples.symbols(0.5, positions=points))
        for symbol, jet in end.jets.items():
            state = None if jet.axes else states.get(previous(jet.field))
            values[symbol.name] = 0.0 if state is None else state.at(points)
        diffusivity, drift = (
            complex(np.mean(evaluate(end.coefficient(end.field, order), values)))
            for order in (2, 1)
        )
        length, speed = line.stop - line.start, (1 - 2 * end.side) * drift
        is_held = abs(diffusivity) > _LONGEST_LAYER * length * abs(speed)
        layer = _LONGEST_LAYER * length if is_held else diffusivity / (speed or 1)
        # Against an inflow the weight is negative. It cancels the modes' own where the layer is
        # half a mode's spacing thick, and a layer that thin holds nothing back.
        if not np.isfinite(layer) or -length / self._modes(end) < layer.real < 0:
            layer = 0
        return axis - len(self._axes), end.side, layer / line.spacing


@lru_cache(maxsize=64)
def _weighted(fit: Fit, weights: tuple[Weights, ...]) -> Fit:
    residuals = []
    for residual, ends in zip(fit.residuals, weights, strict=True):
        for axis, side, weight in ends:
            residual = combine([(1, residual), (weight, edge(residual, axis, side))])
        residuals.append(residual)
    return replace(fit, residuals=tuple(residuals))
