"""What an error budget needs of a result, and of whatever solves its problem again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..._ansatz.representation import Representation
from ..._compiler.schemes import Tableau
from ..history import History

Qubits = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one run found, and how.

    Attributes:
        scheme: `None` for a steady solve, and in the file of an earlier release.
        models: Each state's ansatz. A classical run has none.
        is_measured: Whether its fits came from circuits.
        residuals: The sum of all its fits' relative residuals.
        estimate: Gives a field's `error_estimate`, or `None` where there is none.
    """

    history: History
    eigenvalue: float | None = None
    scheme: Tableau | None = None
    models: Mapping[str, Representation] = field(default_factory=dict)
    is_measured: bool = False
    residuals: float = 0.0
    estimate: Callable[[str], float | None] = lambda _: 0.0

    @property
    def qubits(self) -> Qubits:
        """The qubits of each axis."""
        return tuple(axis.num_qubits for axis in self.history.problem.grid.axes.values())

    @property
    def is_explicit(self) -> bool:
        """Whether it was stepped by an explicit scheme."""
        return self.scheme is not None and self.scheme.is_explicit

    @property
    def is_truncated(self) -> bool:
        """Whether an ansatz holds fewer modes than the grid does."""
        return any(model.resolution != model.shape for model in self.models.values())


class Solver(Protocol):
    """Solves a result's problem again, exactly and in silence. The solvers' folder supplies it.

    Attributes:
        failure: What stopped the last run that failed.
    """

    failure: Exception | None

    def solve(
        self, qubits: Qubits, times: np.ndarray, scheme: Tableau | None, on_ansatz: bool
    ) -> Outcome | None:
        """Return the last few levels of a run, or `None` if it fails.

        It holds a value at every point, or else, `on_ansatz`, the result's own modes or bond.
        """

    def is_wave(self, first: Outcome, second: Outcome, field: str) -> bool:
        """Whether two runs on one grid end apart by something that turns faster than it decays."""
