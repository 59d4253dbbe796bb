"""Finds a layer that the grid cannot hold in the solution of a constraint."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._compiler.steady_transport import drift
from .._errors import ResolutionWarning, warn
from .._problem.problem import PDEProblem, statement_of
from .oscillations import ZIGZAG, zigzag


class Layers:
    """Watches the constraints whose drift outweighs their diffusion over a cell. It warns once."""

    def __init__(self, problem: PDEProblem) -> None:
        self._axes = problem.grid.axes
        self._suspects = [
            (equation.field, x, found.peclet)
            for equation in statement_of(problem).equations
            for x in (self._axes if problem.advection == "central" else ())
            if (found := drift(problem, equation, x)) and found.peclet > 2.1
        ]

    def check(self, sample: Callable[[str], np.ndarray]) -> None:
        """Judge one level, given a way to read a field by name."""
        for field, x, peclet in self._suspects:
            values, axis = sample(field), list(self._axes).index(x)
            span = max(np.ptp(values.real), np.ptp(values.imag))
            if values.shape[axis] < 8 or not span > 1e-9 * np.abs(values).max():
                continue
            if (share := zigzag(values, axis).max() / span) > ZIGZAG:
                self._suspects = []
                qubits = self._axes[x].num_qubits + math.ceil(math.log2(peclet / 1.8))
                return warn(
                    f"{field} oscillates along {x}, by {share:.0%} of its range: its constraint "
                    f"makes a layer too thin to hold, at a cell Péclet number of {peclet:.3g}. To "
                    'stop that, pass advection="upwind" to the problem, or use '
                    f"num_qubits={qubits} or more on axis {x}.",
                    ResolutionWarning,
                )
