"""What an optimizer is, what it may ask of a problem, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._numerics.meshes.mesh import Mesh

# Returns rows of changes of each unknown, on any mesh that holds them.
Changes = Callable[[Mesh], list[np.ndarray]]


class Fitted(NamedTuple):
    """Where a fit ended. All but the first two tell what a device has measured.

    Attributes:
        residual: ‖r‖ if exact. If measured, the length of the step that was still called for.
        noise: Each unknown's standard error, in norm.
        scatter: Changes that the noise is a sum of, each with a random sign.
        left: The error that was seen to remain, as one row.
        sees_all: Whether that is the whole residual, divided by its operator's averaged symbol.
        ridge: The reach below which directions were held back, for fear of their noise.
        is_cut_short: Whether it ran out of iterations.
    """

    x: np.ndarray
    residual: float
    noise: np.ndarray | None = None
    scatter: Changes | None = None
    left: Changes | None = None
    sees_all: bool = False
    ridge: float = 0.0
    is_cut_short: bool = False


@dataclass
class Memory:
    """What a fit passes to the same fit of the next step, by the fit's name.

    Attributes:
        ridge: The Levenberg–Marquardt parameter at which it ended.
        solvers: Its factorized normal equations, which can always be rebuilt.
    """

    ridge: dict[str, float] = field(default_factory=dict)
    solvers: dict[str, Any] = field(default_factory=dict)


class Calls(NamedTuple):
    """One kind of call to a device, and the fewest and the most times that a fit makes it."""

    parts: Sequence[Any]
    fewest: int
    most: float


class LeastSquares(Protocol):
    """The cost ‖r(x)‖² of a fit, whether it is computed or measured.

    Attributes:
        x0: The warm start.
        spans: Where in x each state's parameters lie.
        has_shots: Whether its values carry sampling noise.
    """

    x0: np.ndarray
    spans: dict[Any, slice]
    has_shots: bool

    def costs(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """Return the cost at each point, perhaps less a part that is the same at all."""

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""

    def typical_cost(self) -> float:
        """Return about how far the cost can fall from the warm start, without spending shots."""

    def norm(self, x: np.ndarray) -> float:
        """Return the joint norm of the states at x."""

    def gauss_newton(self, limit: int | None, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Take at most `limit` Gauss–Newton steps, or by default as many as suit the problem."""

    def assess(self, x: np.ndarray, cost: float) -> Fitted:
        """Say how far from the minimum a search has stopped, given the cost that it saw there."""

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Convert x to each state's scale and angles."""

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`."""

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by x to one by the scales and the angles."""


class MeasuredLeastSquares(LeastSquares, Protocol):
    """A cost that can also list the circuits behind its values, for a forecast."""

    def cost_parts(self, x: np.ndarray) -> Sequence[Any]:
        """Return the circuits of the cost at x."""

    def gradient_parts(self, x: np.ndarray) -> Sequence[Any]:
        """Return the circuits of the gradient at x."""

    def gauss_newton_calls(self, limit: int | None, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls that `gauss_newton` would make."""


class Optimizer(Protocol):
    """Minimizes a cost from its warm start. It keeps no state, apart from what is in `memory`."""

    @property
    def linearizes(self) -> bool:
        """Whether it works on the residual's derivatives, and not on the cost alone.

        If so, it needs no warm start, solves a linear fit outright, and takes a projected fit.
        """

    def minimize(self, problem: LeastSquares, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Return the best point that it finds."""

    def calls(self, problem: MeasuredLeastSquares, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls that `minimize` would make. `elsewhere` is any point but the start."""

    def identity(self) -> Any:
        """Return JSON data that is the same in every process and changes with the settings."""
