"""The paper's studies, on your own problem. Each result has its data and a `plot()`."""

from ._expressibility import expressibility
from ._gradients import gradient_variance
from ._optimizers import compare_optimizers
from ._shots import shot_error

__all__ = ["compare_optimizers", "expressibility", "gradient_variance", "shot_error"]
