"""What the checks read of a run and of its options."""

from __future__ import annotations

from typing import Protocol

from .._compiler.identity import StateId
from .._compiler.plan import Plan, StateSpec
from .._problem.problem import PDEProblem
from .._representations.known import Samples
from .._representations.protocol import Representation


class Setting(Protocol):
    """A compiled problem with its ansätze."""

    problem: PDEProblem
    plan: Plan
    models: dict[str, Representation]
    samples: Samples

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state."""
