"""Whether an exact run's residuals are so small that its estimate can wait to be asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Below this, residuals are rounding errors, even after the run has amplified them.
_ROUNDING_RESIDUALS = 1e-8
# The share of the tolerance that the bound may reach, since growth is only sampled.
SCREEN_MARGIN = 0.25
# The share of an error beyond a series that may leak into slow modes before it has died away.
_LEAK_TO_SLOW_MODES = 0.02


@dataclass
class Tally:
    """Adds up a run's relative residuals. It holds plain data, for checkpoints.

    Attributes:
        gain: The most that the whole run multiplies one of the ansätze's modes by.
        survival: The share of an error beyond a series' modes that outlasts a step.
        offset: The initial data's norm over its variation, or 1 if that is more.
        total: The sum of the residuals.
        lasting: That sum, less what has died away.
    """

    gain: float = 1.0
    survival: float = 1.0
    offset: float = 1.0
    total: float = 0.0
    lasting: float = 0.0

    def add(self, residual: float) -> None:
        """Count one fit's."""
        self.total += residual
        self.lasting += residual

    @property
    def is_rounding(self) -> bool:
        """Whether there is no error to propagate."""
        return self.total * self.gain < _ROUNDING_RESIDUALS

    def bound(self, growth: float = 1.0) -> float:
        """Return a generous guess of the error. What grows may be just what seemed to die away."""
        return self.lasting + (_LEAK_TO_SLOW_MODES + growth - 1) * self.total


def shrinkage(first: np.ndarray, last: np.ndarray, peak_over_norm: float) -> float:
    """Return a field's largest norm over what its final error is judged against, or more."""
    norm, offset = float(np.linalg.norm(last)), first.mean()
    swing = float(max(np.linalg.norm(first - offset), np.linalg.norm(last - offset)))
    return peak_over_norm * (max(norm / swing, 1) if swing > 1e-12 * norm else 1)


def quickening(histories: Sequence[Sequence[np.ndarray]], times: Sequence[float]) -> float:
    """Return the most that a series' rate of change has grown.

    A step obeys the linearized equations, so this shows growth that begins in mid-run.
    """
    if not histories:
        return 1.0
    steps = np.linalg.norm(np.diff(np.hstack(histories), axis=0), axis=1) / np.abs(np.diff(times))
    steps = steps + 1e-12 * steps.max(initial=0)
    if not np.isfinite(steps).all():
        return math.inf
    return float((steps / np.minimum.accumulate(steps)).max()) if steps.any() else 1.0
