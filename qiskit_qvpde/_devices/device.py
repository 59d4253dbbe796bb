"""What a solver asks of a device, what all devices share, and the one that only draws shots."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._errors import BackendError, BlowUpError, BudgetError, InputError
from .._overlaps.overlap import Overlap
from .journal import Journal

Outcome = tuple[np.ndarray, np.ndarray]
# Spans of alike time steps, each with one step's rows by the key of their circuit.
RowsByStep = Sequence[tuple[range, Counter[str]]]


class Measurement(NamedTuple):
    """A measured number.

    Attributes:
        value: The estimate.
        standard_error: Its standard error, which is 0 where the evaluation is exact.
    """

    value: Any
    standard_error: float


@dataclass
class Spent:
    """The circuits and shots that a device has run, and the most shots that it may."""

    circuits: int = 0
    shots: int = 0
    budget: int | None = None


class Device(Protocol):
    """Runs batches of Hadamard tests, states its limits, and says how its jobs are journalled.

    Attributes:
        shots: Shots a circuit, or `None` for exact values or an Estimator's own precision.
        max_qubits: The widest test that it can run, or `None`.
        is_journalled: Whether its jobs are paid for, so that a rerun must not repeat them.
        calibrations: What it has learnt of its own noise, as JSON data for checkpoints.
    """

    shots: int | None
    max_qubits: int | None
    is_journalled: bool
    spent: Spent
    calibrations: dict[str, Any]

    def measure(self, overlaps: Sequence[Overlap]) -> list[Outcome]:
        """Return each row's ⟨Z⟩ and the variance of that estimate, from one batched call."""

    def begin(self, step: int, entropy: int) -> None:
        """Start a time step, whose shots and place in the journal depend on no earlier one."""

    def use_journal(self, path: Path) -> Journal:
        """Record its jobs in a file, if it `is_journalled`. The caller closes the journal."""

    def require_width(self, width: int) -> None:
        """Refuse a circuit that is too wide."""

    def circuit(self, overlap: Overlap) -> QuantumCircuit:
        """Return the circuit that would run for an overlap."""

    def forecast(self, rows: RowsByStep) -> tuple[float, float]:
        """Return the circuits and the shots that measuring these rows would take."""


@contextmanager
def journalled(device: Device, path: str | PathLike[str] | None, seed: int | None) -> Iterator[int]:
    """Record a device's jobs at `path`, if it has any, and yield the entropy for the run's shots.

    A journal keeps the entropy of its first run, so that an unseeded run replays identically.
    """
    entropy = secrets.randbits(63) if seed is None else seed
    if path is None or not device.is_journalled:
        yield entropy
        return
    with closing(device.use_journal(Path(path))) as journal:
        yield journal.entropy(entropy)


class BaseDevice:
    """A `Device` that returns its readings as they are. A subclass supplies them in `_run`."""

    name = "this device"
    max_qubits: int | None = None
    is_journalled = False

    def __init__(self, shots: int | None, seed: int | None = None) -> None:
        self.shots, self.rng, self.spent = shots, np.random.default_rng(seed), Spent()
        self.calibrations: dict[str, Any] = {}
        self.journal: Journal | None = None

    def measure(self, overlaps: Sequence[Overlap]) -> list[Outcome]:
        """Measure with the device's own number of shots."""
        return self.run(overlaps, self.shots)

    def begin(self, step: int, entropy: int) -> None:
        """Seed the step's shots, and count its calls in the journal from zero."""
        self.rng = np.random.default_rng([entropy, step, 1])
        if self.journal is not None:
            self.journal.begin(f"step {step}")

    def use_journal(self, path: Path) -> Journal:
        """Open the journal."""
        self.journal = Journal(path)
        return self.journal

    def forecast(self, rows: RowsByStep) -> tuple[float, float]:
        """Count one circuit a row."""
        circuits = sum(len(steps) * counts.total() for steps, counts in rows)
        return circuits, circuits * self.shots if self.shots else 0

    def run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        """Measure with a given number of shots, within the width and the budget."""
        self.require_width(max(overlap.width for overlap in overlaps))
        if not all(np.isfinite(overlap.weights).all() for overlap in overlaps):
            raise BlowUpError(
                "A state is no longer finite, so no more circuits were run. Take more steps, or "
                "give the optimizer a smaller learning rate."
            )
        circuits = sum(len(overlap.weights) for overlap in overlaps)
        wanted, spent = circuits * (shots or 0), self.spent
        if spent.budget is not None and spent.shots + wanted > spent.budget:
            raise BudgetError(
                f"The next batch needs {wanted:,} shots, and {spent.shots:,} of the shot_budget "
                f"of {spent.budget:,} are spent. Raise it; with a checkpoint, the run goes on from "
                "its last step."
            )
        outcomes = self._run(overlaps, shots)
        spent.circuits, spent.shots = spent.circuits + circuits, spent.shots + wanted
        if not all(np.isfinite(means).all() for means, _ in outcomes):
            raise BackendError(f"{self.name} returned expectation values that are not finite.")
        return outcomes

    def require_width(self, width: int) -> None:
        """Refuse a circuit that is too wide."""
        if self.max_qubits is not None and width > self.max_qubits:
            raise InputError(
                f"The widest circuit needs {width} qubits, but {self.name} holds only "
                f"{self.max_qubits}. Use fewer grid qubits or modes; name a high power's factors "
                "as intermediates ('w = u**2'), since each Diagonal takes a register; or pass "
                "shots= alone, which simulates no work qubit."
            )

    def circuit(self, overlap: Overlap) -> QuantumCircuit:
        """Return the circuit that would run for an overlap."""
        return overlap.circuit()[0]

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        raise NotImplementedError


def from_counts(ones: np.ndarray, shots: int) -> Outcome:
    """Return ⟨Z⟩ and its variance, from the number of shots that read 1."""
    means = 1 - 2 * ones / shots
    # A unanimous count is no proof of zero variance.
    return means, np.maximum(1 - means**2, 1 / shots) / shots


class Draws(BaseDevice):
    """A noise-free device's statistics: each test's exact value, then a binomial draw if any."""

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        if shots is None:
            return [(overlap.means(), np.zeros(len(overlap.weights))) for overlap in overlaps]
        chances = (np.clip((1 - overlap.means()) / 2, 0, 1) for overlap in overlaps)
        return [from_counts(self.rng.binomial(shots, chance), shots) for chance in chances]
