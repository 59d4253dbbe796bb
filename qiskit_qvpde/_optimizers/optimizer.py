"""What a solver asks of an optimizer."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._compiler.plan import Fit
from .._engines.hadamard.construction import Part
from .._engines.hadamard.hadamard_fit import MeasuredFit
from .._engines.mesh.exact_fit import ExactFit
from .._engines.mesh.normal_equations import NormalEquations
from .fitted import Fitted


@dataclass
class Memory:
    """What one fit passes to the same fit of the next step. `solvers` can always be rebuilt."""

    damping: dict[str, float] = field(default_factory=dict)
    solvers: dict[str, tuple[Fit, NormalEquations]] = field(default_factory=dict)


class Calls(NamedTuple):
    """One kind of call to a device, and the fewest and the most times that a fit makes it."""

    parts: list[Part]
    fewest: int
    most: float


class Optimizer(Protocol):
    """Minimizes a fit from its warm start. It keeps no state, apart from what is in `memory`."""

    @property
    def linearizes(self) -> bool:
        """Whether it works on the residual's derivatives, and not on the cost alone.

        If so, it needs no warm start, solves a linear fit outright, and takes a projected fit.
        """

    def minimize_exact(self, problem: ExactFit, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Minimize a fit whose overlaps are computed."""

    def minimize_measured(
        self, measured: MeasuredFit, memory: Memory, rng: np.random.Generator
    ) -> Fitted:
        """Minimize a fit whose overlaps come from a device."""

    def calls(self, measured: MeasuredFit, elsewhere: np.ndarray) -> list[Calls]:
        """Foretell `minimize_measured`. `elsewhere` stands for any point but the warm start."""

    def identity(self) -> Any:
        """Return JSON data that is the same in every process and changes with the settings."""
