"""Drift beside diffusion in an equation without time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._problem import formulas
from .._problem.equations import Equation
from .._problem.problem import PDEProblem
from .jets import Jet, Jets

_PROBES = 1024


class Drift(NamedTuple):
    """How a constraint carries its field along one axis.

    Attributes:
        sign: The sign of its diffusion, which tells upstream from downstream.
        peclet: The largest of speed·spacing/diffusivity.
    """

    sign: int
    peclet: float


def drift(problem: PDEProblem, equation: Equation, axis: str) -> Drift | None:
    """Describe a constraint of second order whose velocity and diffusivity are known and real."""
    jets = Jets({})
    if equation.kind != "constraint" or jets.orders(equation.body, axis).get(equation.field) != 2:
        return None
    expression = jets.expression(equation.body)
    slopes = [expression.diff(jets.symbol(Jet(equation.field).along(axis, k))) for k in (1, 2)]
    if slopes[0] == 0 or any(map(jets.within, slopes)):
        return None
    rng, axes = np.random.default_rng(0), problem.grid.axes
    spans = {"t": sorted(problem.t_span)} | {x: [a.start, a.stop] for x, a in axes.items()}
    points = {name: rng.uniform(low, high, _PROBES) for name, (low, high) in spans.items()}
    try:
        velocity, diffusivity = (np.asarray(formulas.evaluate(each, points)) for each in slopes)
    except InputError:
        return None
    if np.iscomplexobj(velocity * diffusivity) or not diffusivity.min() * diffusivity.max() > 0:
        return None
    peclet = float(np.abs(velocity / diffusivity).max()) * axes[axis].spacing
    return Drift(int(np.sign(diffusivity.max())), peclet)
