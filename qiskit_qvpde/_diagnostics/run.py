"""What the checks read of a run and of its options."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from .._compiler.identity import StateId
from .._compiler.plan import Plan, StateSpec
from .._compiler.schemes import Tableau
from .._optimizers.optimizer import Optimizer
from .._problem.problem import PDEProblem
from .._representations.known import Samples
from .._representations.protocol import Representation
from .._representations.state import TrainedState


class Options(Protocol):
    """The options of a run that bear on its checks."""

    @property
    def num_timesteps(self) -> int: ...
    @property
    def scheme(self) -> Tableau: ...
    @property
    def optimizer(self) -> Optimizer: ...
    @property
    def shots(self) -> int | None: ...
    @property
    def is_measured(self) -> bool: ...
    @property
    def mitigation(self) -> object: ...
    @property
    def has_raw_noise(self) -> bool: ...
    @property
    def fit_tolerance(self) -> float: ...


class Setting(Protocol):
    """A compiled problem with its ansätze."""

    problem: PDEProblem
    plan: Plan
    models: dict[str, Representation]
    samples: Samples

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state."""


class Run(Setting, Protocol):
    """A run at its current step.

    Attributes:
        noises: The standard error of each number that was measured.
    """

    times: np.ndarray
    states: dict[StateId, TrainedState]
    noises: dict[str, float]
    function_tolerance: float

    @property
    def bias(self) -> float:
        """The share of each reading by which the device may be off, the same way every time."""

    @property
    def sampling_fraction(self) -> float:
        """The fraction of the device's standard errors that more shots would lower."""

    @property
    def drift(self) -> tuple[float, float] | None:
        """A damping factor before and after the last calibration, if it has drifted."""

    def unread_share(self, family: str, x: np.ndarray) -> float:
        """Return the share of a state that is too fine for the device's readings to show."""

    def stiffness(self) -> float:
        """Return roughly the fastest rate at which the equations change a wave of two cells."""
