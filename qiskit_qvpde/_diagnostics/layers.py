"""Finds a layer that the grid cannot hold in a constraint's solution, or a wall that it defies."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._compiler.identity import current
from .._compiler.steady_transport import drift
from .._engines.workspace import Workspace
from .._errors import ResolutionWarning, warn
from .._problem.boundaries import Flux, Outflow
from .._problem.problem import PDEProblem, statement_of
from .._states.trained_state import LEAST_SAMPLE
from .causes import OSCILLATORY_PECLET
from .check import Check, StepReport
from .oscillations import LEAST_ZIGZAG, zigzag
from .overdetermined import conditions_of, first_order_constraints, fixes_value
from .reflections import Reflections

# A sawtooth counts above this fraction of the slope, so that a slope may be given to three digits.
_LEAST_SAWTOOTH = 0.01


class Layers:
    """Watches the constraints whose drift outweighs their diffusion over a cell. It warns once."""

    def __init__(self, problem: PDEProblem) -> None:
        self._axes, self._reflections = problem.grid.axes, Reflections(problem)
        self._suspects = [
            (equation.field, x, found.peclet)
            for equation in statement_of(problem).constraints
            for x in (self._axes if problem.advection == "central" else ())
            if (found := drift(problem, equation, x)) and found.peclet > OSCILLATORY_PECLET
        ]
        self._surplus = [
            (field, axis, x)
            for field, _, axis, x in first_order_constraints(problem)
            for walls in [conditions_of(problem, field, axis)]
            if walls and not any(isinstance(wall, Flux | Outflow) for wall in walls)
            if sum(map(fixes_value, walls)) < 2
        ]

    @property
    def has_suspects(self) -> bool:
        """Whether anything is left to watch."""
        return bool(self._suspects or self._surplus or self._reflections.ends)

    def check(self, sample: Callable[[str], np.ndarray]) -> None:
        """Judge one level, given a way to read a field by name."""
        self._check_surplus(sample)
        self._reflections.check(sample)
        for field, x, peclet in self._suspects:
            values, axis = sample(field), list(self._axes).index(x)
            span = max(np.ptp(values.real), np.ptp(values.imag))
            if values.shape[axis] < LEAST_SAMPLE or not span > 1e-9 * np.abs(values).max():
                continue
            if (fraction := zigzag(values, axis).max() / span) > LEAST_ZIGZAG:
                self._suspects = []
                qubits = self._axes[x].num_qubits + math.ceil(math.log2(peclet / 2))
                return warn(
                    f"{field} oscillates along {x}, by {fraction:.0%} of its range: its constraint "
                    f"makes a layer too thin to hold, at a cell Péclet number of {peclet:.3g}. To "
                    'stop that, pass advection="upwind" to the problem, or use '
                    f"num_qubits={qubits} or more on axis {x}.",
                    ResolutionWarning,
                )

    def _check_surplus(self, sample: Callable[[str], np.ndarray]) -> None:
        """Look for the sawtooth that a second condition leaves if it contradicts the equation."""
        for field, axis, x in self._surplus:
            slopes = np.diff(sample(field).swapaxes(0, axis), axis=0)
            if len(slopes) + 1 < LEAST_SAMPLE:
                continue
            teeth = np.abs(np.diff(slopes, 4, axis=0)) / 16
            smooth = np.abs(slopes[1:] + slopes[:-1]).max() / 2
            # A slope that agrees with the equation misses it by the spacing times its own change.
            bend = np.abs(slopes[2:] - slopes[:-2]).max() / 2
            if max(teeth[0].max(), teeth[-1].max()) > _LEAST_SAWTOOTH * smooth + bend:
                self._surplus = []
                return warn(
                    f"The equation for {field} is overdetermined: it is of first order in {x}, so "
                    f"it takes one condition, and the slope given at a wall contradicts it. That "
                    f"leaves a sawtooth in {field}. Keep one value, as in boundary={{{field!r}: "
                    "(Dirichlet(0), Outflow()), ...}.",
                    ResolutionWarning,
                )


class LayerCheck(Check):
    """Shows the constraints of each step of a variational run to `Layers`."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._layers = workspace, Layers(workspace.problem)

    def step(self, report: StepReport) -> None:
        """Judge the constraints that the step started from."""
        if self._layers.has_suspects:
            self._layers.check(lambda field: self._workspace.sample(current(field)))
