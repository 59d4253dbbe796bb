"""Analytic functions of a state, as short chains of fits with one Diagonal each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._errors import EvolutionError
from .._problem.advice import WIDTH
from .._problem.formulas import evaluate
from .._problem.polynomial import ARGUMENT
from .nodes import ONE, ZERO, Node, State, combine, multiply
from .plan import Approximation, Fit

_SAMPLES = 512
_USELESS = 1e-2


@dataclass(frozen=True)
class Expansion:
    """A polynomial in (z − centre)/radius: a Chebyshev series for real z, else a power series.

    Attributes:
        error: A bound on its distance from the function, relative to the function's largest value.
    """

    coefficients: np.ndarray
    centre: complex
    radius: float
    error: float

    @property
    def degree(self) -> int:
        """The polynomial's degree."""
        return len(self.coefficients) - 1


def expand(task: Approximation, values: np.ndarray, tolerance: float, max_degree: int) -> Expansion:
    """Find the lowest degree that meets the tolerance over the range of `values`."""
    values = values.real if task.is_real_argument else values
    centre = (values.real.max() + values.real.min()) / 2
    if not task.is_real_argument:
        centre = centre + 0.5j * (values.imag.max() + values.imag.min())
    radius = float(np.abs(values - centre).max())
    circle = np.exp(2j * np.pi * np.arange(_SAMPLES) / _SAMPLES)
    points = centre + radius * (circle.real if task.is_real_argument else circle)
    samples = np.broadcast_to(evaluate(task.formula, {ARGUMENT.name: points}), points.shape)
    error = np.inf
    if np.isfinite(samples).all():
        series: np.ndarray = np.fft.fft(samples) / _SAMPLES
        if task.is_real_argument:
            series = np.r_[series[0], 2 * series[1 : _SAMPLES // 2 + 1]]
        series = series if np.iscomplexobj(samples) else series.real
        tails = np.cumsum(np.abs(series[:0:-1]))[::-1] / (np.abs(samples).max() or 1)
        degree = min(int(np.count_nonzero(tails > min(tolerance, _USELESS))), max_degree)
        error = float(tails[degree])
    if error > _USELESS:
        raise EvolutionError(
            f"No polynomial of degree {max_degree} follows {task.name} while its argument ranges "
            f"over {centre:.3g} ± {radius:.3g}: the function is singular or too steep there. Give "
            "a switch tanh(a/width) a width, or keep a away from a singularity as in "
            f"sqrt(a + offset) by a distance, that is {WIDTH}."
        )
    return Expansion(series[: degree + 1], centre, radius or 1.0, error)


def chain(task: Approximation, expansion: Expansion) -> Iterator[Fit]:
    """Yield Clenshaw's (or Horner's) recurrence as fits. The last one trains the task's state."""
    scale = 1 / expansion.radius
    variable = combine([(scale, task.argument), (-scale * complex(expansion.centre), ONE)])
    degree = expansion.degree
    near: Node = ZERO
    far: Node = ZERO
    for k in range(degree, -1, -1):
        doubling, memory = (2 if k else 1, -1) if task.is_real_argument else (1, 0)
        constant = complex(expansion.coefficients[k])
        value = combine([(constant, ONE), (doubling, multiply(variable, near)), (memory, far)])
        if k == 0 or k < degree - 1:
            name = replace(task.name, link=k)
            yield Fit((name,), (combine([(1, State(name)), (-1, value)]),), "definition")
            value = State(name)
        near, far = value, near
