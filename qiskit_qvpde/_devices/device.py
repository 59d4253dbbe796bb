"""What a solver asks of a device, what all devices share, and the one that only draws shots."""

from __future__ import annotations

import math
import secrets
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._errors import (
    BackendError,
    BlowUpError,
    BudgetError,
    InputError,
    QVPDEError,
    QVPDEWarning,
    warn,
)
from .._overlaps.interference import Fringes
from .._overlaps.overlap import Overlap
from .allotment import Allotter, Call, Shots, call_for
from .batch import JobSize, Price, no_prices
from .journal import Journal
from .request import (
    Distribution,
    Fringed,
    Histogram,
    Request,
    control_request,
    fringes_of,
    request_for,
)
from .transpiling import GateVersion

Outcome = tuple[np.ndarray, np.ndarray]
# For each test, the standard deviation that one shot of each row leaves, in any unit that all the
# calls of one task share. A calibration has `None`. If none are given, all rows count alike.
Deviations = Sequence[np.ndarray | None] | None
# The rows of one call, by their circuit's key and their shots. In a `Schedule`, Hadamard tests have
# `None` for shots, which the device decides.
Load = Counter[tuple[str, int | None]]
# Calls, each with the number of times that it is made.
Loads = list[tuple[Load, float]]
# Spans of alike time steps, each with the calls of one step.
Schedule = Sequence[tuple[range, Loads]]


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
    """The circuits and shots that a device has run, and the most shots that it may.

    Attributes:
        added: The most shots that it has taken unannounced: for each one asked for, and a circuit.
    """

    circuits: int = 0
    shots: int = 0
    budget: int | None = None
    added: tuple[float, float] = (0.0, 0.0)


class Device(Protocol):
    """Runs batches of circuits, states its limits, and says how its jobs are journalled.

    `measure` reads the control qubit of Hadamard tests, and `sample` reads any qubits of any
    circuits. Each call of either is one round trip to the device, so ask for as much at once as
    is known. Both keep to the width and the budget, add to `spent`, and are journalled.

    Attributes:
        shots: Shots a circuit, or `None` for exact values or an Estimator's own precision. Once
            it follows an `Allotter`, this is only a typical number.
        task: The name of the fit or the number that it is measuring, which engines set.
        max_qubits: The widest test that it can run, or `None`.
        can_sample: Whether `sample` works. An Estimator gives no counts.
        is_journalled: Whether its jobs are paid for, so that a rerun must not repeat them.
        calibrations: What it has learnt of its own noise, as JSON data for checkpoints.
        gates: The rules by which its circuits are transpiled, which a resumed run keeps to.
    """

    shots: int | None
    task: str
    max_qubits: int | None
    can_sample: bool
    is_journalled: bool
    spent: Spent
    calibrations: dict[str, Any]
    gates: GateVersion

    @property
    def is_allotted(self) -> bool:
        """Whether it follows an allotter, so that the deviations of a call count."""

    def follow(self, allotter: Allotter) -> None:
        """From now on, take every row's shots from an allotter, whatever a call states."""

    def imitated_by(self, other: BaseDevice) -> Device:
        """Return a fresh device that mitigates another's readings as this one does its own."""

    def tariff(self, call: Call, shots: Shots) -> int:
        """Return the most that a call at these shots may add to `spent`."""

    def measure(self, overlaps: Sequence[Overlap], deviations: Deviations = None) -> list[Outcome]:
        """Return each row's ⟨Z⟩ and the variance of that estimate, from one batched call."""

    def sample(
        self, requests: Sequence[Request], deviations: Deviations = None
    ) -> list[list[Histogram]]:
        """Return, for each request, each row's histogram, from one batched call.

        The rows take the shots that their request states, whatever `shots` is. Their counts are
        independent, and are as the device read them: no mitigation acts on them.

        Raises:
            InputError: If a circuit is too wide, or the device cannot sample.
            BlowUpError: If an angle or a probability is not finite.
            BudgetError: If the shots would pass the budget. Nothing has run.
            BackendError: If the device fails.
        """

    def read(
        self,
        tests: Sequence[Fringed],
        shots: Sequence[np.ndarray] | None = None,
        deviations: Deviations = None,
    ) -> list[Fringes]:
        """Return each row's fringes from one batched call, with its own `shots` if given."""

    def begin(self, step: int, entropy: int) -> None:
        """Start a time step, whose shots and place in the journal depend on no earlier one."""

    def use_journal(self, path: Path) -> Journal:
        """Record its jobs in a file, if it `is_journalled`. The caller closes the journal."""

    def require_width(self, width: int) -> None:
        """Refuse a circuit that is too wide."""

    def circuit(self, test: Overlap | Request) -> QuantumCircuit:
        """Return the circuit that would run for an overlap or a request."""

    def forecast(self, schedule: Schedule) -> Loads:
        """Return the calls that would reach the hardware over a whole run, with their shots."""

    def charge(self, load: Load) -> tuple[int, int]:
        """Return the circuits and the shots that one such call adds to `spent`."""

    def jobs(self, load: Load, circuits: Mapping[str, QuantumCircuit]) -> list[JobSize]:
        """Return the jobs of one such call, given what `circuit` returns for each key."""

    def price(self, job: JobSize) -> Price:
        """Ask the service what a job would cost, or raise `InputError` if it names no prices."""


def load_of(tests: Iterable[Overlap | Fringed | Request], shots: int | None = None) -> Load:
    """Count the rows of one call, where each Hadamard test gets `shots`."""
    load = Load()
    for test in tests:
        if isinstance(test, Request):
            load.update((test.key, int(each)) for each in test.shots)
        else:
            load[test.key, shots] += len(test.weights)
    return +load


def load_at(call: Call, shots: Shots) -> Load:
    """Count the rows of a call at the shots that they were allotted."""
    pairs = zip(call.demands, shots, strict=True)
    return Load((demand.key, count) for demand, counts in pairs for count in counts.tolist())


def totals(device: Device, calls: Loads) -> tuple[float, float]:
    """Return the circuits and the shots of a forecast."""
    charges = [(device.charge(load), times) for load, times in calls]
    circuits, shots = (sum(each[i] * n for each, n in charges if each[i]) for i in range(2))
    return circuits, shots


@contextmanager
def vendor_errors(name: str) -> Iterator[None]:
    """Report whatever fails in a vendor's code as a `BackendError`."""
    try:
        yield
    except (QVPDEError, Warning):
        raise
    except Exception as error:
        words = str(error).strip("'\"").rstrip(".")
        raise BackendError(
            f"Running on {name} failed ({type(error).__name__}: {words})."
        ) from error


def require_finite(arrays: Iterable[np.ndarray]) -> None:
    """Stop a run whose circuits have lost their meaning."""
    if not all(np.isfinite(array).all() for array in arrays):
        raise BlowUpError(
            "A state is no longer finite, so no more circuits were run. Take more steps, or "
            "give the optimizer a smaller learning rate."
        )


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
    """A `Device` that returns its readings as they are.

    A subclass supplies them in `_run` and `_sample`.
    """

    name = "this device"
    max_qubits: int | None = None
    can_sample = True
    # What takes shots beyond those of `charge`, if anything does.
    uncounted = ""
    is_journalled = False

    def __init__(self, shots: int | None, seed: int | None = None) -> None:
        self.shots, self.rng, self.spent = shots, np.random.default_rng(seed), Spent()
        self.calibrations: dict[str, Any] = {}
        self.gates = GateVersion()
        self.journal: Journal | None = None
        self.step, self.task = 0, ""
        self._allotter: Allotter | None = None
        # The shots that the last call's results show, which a primitive may have added to.
        self._reported_shots = 0

    @property
    def is_allotted(self) -> bool:
        """Whether it follows an allotter."""
        return self._allotter is not None

    def follow(self, allotter: Allotter) -> None:
        """From now on, take every row's shots from an allotter, whatever a call states."""
        self._allotter = allotter

    def imitated_by(self, other: BaseDevice) -> Device:
        """Return the other device as it is."""
        return other

    def tariff(self, call: Call, shots: Shots) -> int:
        """Return a call's charge, and twice the most that has ever been added unannounced."""
        (rows, charge), (a_shot, a_row) = self.charge(load_at(call, shots)), self.spent.added
        return charge + math.ceil(2 * max(a_shot * charge, a_row * rows))

    def measure(self, overlaps: Sequence[Overlap], deviations: Deviations = None) -> list[Outcome]:
        """Measure with the device's own number of shots."""
        return self.run(overlaps, self.shots, deviations)

    def begin(self, step: int, entropy: int) -> None:
        """Seed the step's shots, and count its calls in the journal from zero."""
        self.step, self.rng = step, np.random.default_rng([entropy, step, 1])
        if self._allotter is not None:
            self._allotter.begin(step)
        if self.journal is not None:
            self.journal.begin(f"step {step}")

    def use_journal(self, path: Path) -> Journal:
        """Open the journal."""
        self.journal = Journal(path)
        return self.journal

    def forecast(self, schedule: Schedule) -> Loads:
        """Give each Hadamard test the device's shots."""
        calls: Loads = []
        for steps, step_calls in schedule:
            for load, times in step_calls:
                sent = Load()
                for (key, shots), rows in load.items():
                    sent[key, shots or self.shots] += rows
                if steps and times and sent:
                    calls.append((sent, len(steps) * times))
        return calls

    def charge(self, load: Load) -> tuple[int, int]:
        """Count one circuit a row."""
        return load.total(), sum(rows * (shots or 0) for (_, shots), rows in load.items())

    def placements(self, tests: Sequence[Overlap | Request]) -> dict[str, str]:
        """Return, by key, where each circuit of the coming call runs, if qubits differ here."""
        return {}

    def jobs(self, load: Load, circuits: Mapping[str, QuantumCircuit]) -> list[JobSize]:
        """Send no job."""
        return []

    def price(self, job: JobSize) -> Price:
        """Refuse, since there is no service to ask."""
        raise no_prices(self.name)

    def run(
        self, overlaps: Sequence[Overlap], shots: int | None, deviations: Deviations = None
    ) -> list[Outcome]:
        """Measure with a given number of shots, within the width and the budget."""
        require_finite(overlap.weights for overlap in overlaps)
        if self._allotter is None:
            with self._spending(overlaps, load_of(overlaps, shots)):
                outcomes = self._run(overlaps, shots)
        elif self.can_sample:
            histograms = self.sample(list(map(control_request, overlaps)), deviations)
            tallies = (
                np.array([(h.counts @ h.outcomes, h.shots) for h in rows]) for rows in histograms
            )
            outcomes = [from_counts(*tally.T) for tally in tallies]
        else:
            outcomes = self._run_by_level(overlaps, deviations)
        if not all(np.isfinite(means).all() for means, _ in outcomes):
            raise BackendError(f"{self.name} returned expectation values that are not finite.")
        return outcomes

    def _run_by_level(self, overlaps: Sequence[Overlap], deviations: Deviations) -> list[Outcome]:
        """Measure on a device that takes one number of shots at a time."""
        allotted = self._allotted(list(map(control_request, overlaps)), deviations)
        counts, outcomes = [int(each.shots[0]) for each in allotted], dict[int, Outcome]()
        for count in dict.fromkeys(counts):
            alike = {i: overlaps[i] for i, each in enumerate(counts) if each == count}
            with self._spending(overlaps, load_of(alike.values(), count)):
                outcomes.update(zip(alike, self._run(list(alike.values()), count), strict=True))
        return [outcomes[index] for index in range(len(overlaps))]

    def _allotted(self, requests: Sequence[Request], deviations: Deviations) -> Sequence[Request]:
        if self._allotter is None or not requests:
            return requests
        tests = [(each.key, len(each.shots), len(each.measured) > 1) for each in requests]
        remaining = (self.spent.budget or 0) - self.spent.shots
        shots = self._allotter.allot(call_for(self.task, tests, deviations), remaining, self.tariff)
        return [replace(each, shots=counts) for each, counts in zip(requests, shots, strict=True)]

    def sample(
        self, requests: Sequence[Request], deviations: Deviations = None
    ) -> list[list[Histogram]]:
        """Return each row's histogram, by request, within the width and the budget."""
        if not self.can_sample:
            raise InputError(
                "This run needs the counts of every outcome, and an Estimator gives only means. "
                "Pass sampler= or backend=, or choose construction='paper'."
            )
        requests = self._allotted(requests, deviations)
        with self._spending(requests, load_of(requests)):
            return self._sample(requests)

    def read(
        self,
        tests: Sequence[Fringed],
        shots: Sequence[np.ndarray] | None = None,
        deviations: Deviations = None,
    ) -> list[Fringes]:
        """Return each row's fringes, within the width and the budget."""
        shots = shots or [np.full(len(test.picks), self.shots or 1) for test in tests]
        histograms = self.sample(list(map(request_for, tests, shots)), deviations)
        return list(map(fringes_of, tests, histograms))

    @contextmanager
    def _spending(self, tests: Sequence[Overlap | Request], load: Load) -> Iterator[None]:
        """Check a call before it is made, and count it once it has been."""
        self.require_width(max((test.width for test in tests), default=0))
        (circuits, wanted), spent = self.charge(load), self.spent
        if spent.budget is not None and spent.shots + wanted > spent.budget:
            raise BudgetError(
                f"The next batch needs {wanted:,} shots, and {spent.shots:,} of the shot_budget "
                f"of {spent.budget:,} are spent. Raise it; with a checkpoint, the run goes on from "
                "its last step."
            )
        self._reported_shots = 0
        yield
        spent.circuits += circuits
        spent.shots += max(wanted, self._reported_shots)
        if self._allotter is not None and (excess := self._reported_shots - wanted) > 0:
            a_shot, a_row = spent.added
            spent.added = max(a_shot, excess / wanted), max(a_row, excess / circuits)
            if spent.budget is not None and spent.shots > spent.budget:
                warn(
                    f"{self.name} took {excess:,} shots more than it was asked for, "
                    f"so the run has spent {spent.shots:,} and passed total_shots.",
                    QVPDEWarning,
                )

    def require_width(self, width: int) -> None:
        """Refuse a circuit that is too wide."""
        if self.max_qubits is not None and width > self.max_qubits:
            raise InputError(
                f"The widest circuit needs {width} qubits, but {self.name} holds only "
                f"{self.max_qubits}. Use fewer grid qubits or modes; name a high power's factors "
                "as intermediates ('w = u**2'), since each Diagonal takes a register; or pass "
                "shots= alone, which simulates no work qubit."
            )

    def circuit(self, test: Overlap | Request) -> QuantumCircuit:
        """Return the circuit that would run for an overlap or a request."""
        return test.circuit()[0]

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        raise NotImplementedError

    def _sample(self, requests: Sequence[Request]) -> list[list[Histogram]]:
        raise NotImplementedError


def from_counts(ones: np.ndarray, shots: int | np.ndarray) -> Outcome:
    """Return ⟨Z⟩ and its variance, from the number of shots that read 1."""
    means = 1 - 2 * ones / shots
    # A unanimous count is no proof of zero variance.
    return means, np.maximum(1 - means**2, 1 / shots) / shots


class Draws(BaseDevice):
    """A noise-free device's statistics: exact probabilities, then a draw if it takes shots."""

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        if shots is None:
            return [(overlap.means(), np.zeros(len(overlap.weights))) for overlap in overlaps]
        chances = (np.clip((1 - overlap.means()) / 2, 0, 1) for overlap in overlaps)
        return [from_counts(self.rng.binomial(shots, chance), shots) for chance in chances]

    def _sample(self, requests: Sequence[Request]) -> list[list[Histogram]]:
        def draw(distribution: Distribution, shots: int) -> Histogram:
            require_finite([distribution.probabilities])
            return distribution.draw(int(shots), self.rng)

        return [
            [draw(*row) for row in zip(request.distributions(), request.shots, strict=True)]
            for request in requests
        ]
