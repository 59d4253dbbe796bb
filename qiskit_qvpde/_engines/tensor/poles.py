"""Finds a coefficient whose pole at a wall is too tall for a matrix product, before a run."""

from __future__ import annotations

import math

import numpy as np

from ..._compiler.nodes import Data, Product
from ..._errors import ResolutionWarning, warn
from ..._problem.grid import layout_of
from ..workspace import Workspace
from .forms import order

# A train holds a function to a fraction of its norm, which a pole may make this many bits larger
# than the rest. Before a second derivative, a pole is too much on more qubits than the other.
_SPARE_BITS, _QUBITS_FOR_SECOND_DERIVATIVE = 33, 14


def check_poles(run: Workspace) -> None:
    """Warn of the first such coefficient."""
    layout = layout_of(run.problem.grid)
    products = (n for tree in run.plan.trees for n in tree.walk() if isinstance(n, Product))
    for product in dict.fromkeys(products):
        known = [f for f in product.factors if isinstance(f, Data) and not f.is_uniform]
        for axis, x in enumerate(run.problem.grid.axes):
            if not layout.walled[axis] or layout.qubits[axis] <= _QUBITS_FOR_SECOND_DERIVATIVE:
                continue
            power = sum(_power(run, data, axis) for data in known)
            is_second = order(product, axis - len(layout.shape)) > 1
            most = (
                _QUBITS_FOR_SECOND_DERIVATIVE
                if is_second
                else int(_SPARE_BITS / max(power - 0.5, 0.1))
            )
            if power and layout.qubits[axis] > most:
                remedy = (
                    f", or multiply the derivative out: diff({x}*u_{x}, {x})/{x} is "
                    f"u_{x}{x} + u_{x}/{x}"
                )
                return warn(
                    f"A coefficient has a pole at a wall of {x}, which dwarfs the rest of it on a "
                    "grid this fine. A matrix product's fits will be slow, and may be wrong. Use "
                    f"num_qubits={most} or fewer on axis {x}{remedy * is_second}.",
                    ResolutionWarning,
                )


def _power(run: Workspace, data: Data, axis: int) -> int:
    """Return the order of a known function's pole at either wall of an axis, or 0."""
    shape = run.samples.shape
    positions = [np.array([size // 3]) for size in shape]
    positions[axis] = np.array([1, 4, shape[axis] - 2, shape[axis] - 5])
    values = np.abs(np.broadcast_to(run.samples.at(data, np.ix_(*positions)).ravel(), 4))
    # The second cell of each pair is three times as far from the wall as the first.
    ratios = [near / far for near, far in values.reshape(2, 2) if near and far]
    return max(0, round(math.log(max(ratios, default=1), 3)))
