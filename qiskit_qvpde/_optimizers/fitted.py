"""What every optimizer returns for a fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Fitted(NamedTuple):
    """Where a fit ended.

    Attributes:
        residual: ‖r‖ if exact. If measured, the length of the step that was still called for.
        noise: If measured, each unknown's standard error, in norm.
    """

    x: np.ndarray
    residual: float
    noise: np.ndarray | None = None
