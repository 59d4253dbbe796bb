"""Damping-factor error mitigation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .devices import Device, Outcome
from .overlap import Overlap


@dataclass(frozen=True, kw_only=True)
class DampingMitigation:
    """Divides each Hadamard test by its circuit's measured damping factor."""

    def _cost(self, circuits: int, shapes: int, steps: int, shots: int | None) -> tuple[int, int]:
        """Return the circuits and shots of a run that measures `circuits` rows of `shapes` shapes."""
        raise NotImplementedError


class Mitigated:
    """Measures on a device, with mitigation.

    Attributes:
        step: The run's current step, which sets when to recalibrate.
        memory: The calibrations so far, as JSON data for checkpoints.
    """

    def __init__(self, device: Device, settings: DampingMitigation, memory: dict[str, Any]) -> None:
        self.shots, self.step, self.memory = device.shots, 0, memory

    def measure(self, overlaps: Sequence[Overlap]) -> list[Outcome]:
        """Return each row's ⟨Z⟩ and the variance of that estimate, from one batched call."""
        raise NotImplementedError
