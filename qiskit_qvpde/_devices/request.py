"""Circuits whose outcomes are wanted in full, and the histograms and fringes that come back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from .._errors import InputError
from .._overlaps.interference import Fringes, Interference
from .._overlaps.label import UNLABELLED, Label
from .._overlaps.overlap import Overlap
from .._overlaps.wave_product import WaveProduct

# An outcome is a signed 64-bit integer.
MAX_MEASURED = 63
# A circuit whose counts are read as fringes.
Fringed = Interference | WaveProduct


class Distribution(NamedTuple):
    """One circuit's outcome probabilities.

    Attributes:
        outcomes: Distinct integers, whose bit k is the k-th measured qubit. Others never occur.
        probabilities: The chance of each. They add up to 1.
    """

    outcomes: np.ndarray
    probabilities: np.ndarray

    def draw(self, shots: int, rng: np.random.Generator) -> Histogram:
        """Take shots. Of outcomes 0 and 1, the ones are `rng.binomial(shots, chance of 1)`."""
        chances = np.clip(self.probabilities[::-1], 0, None)
        if not abs((total := chances.sum()) - 1) < 1e-6:
            raise ValueError(f"Outcome probabilities must add up to 1; got {total}.")
        return Histogram.of(self.outcomes, rng.multinomial(shots, chances / total)[::-1])

    def rounded(self, shots: int) -> Histogram:
        """Return the counts that these shares of `shots` stand for, which add up to `shots`."""
        running = np.rint(np.cumsum(self.probabilities[::-1]) * shots)
        return Histogram.of(self.outcomes, np.diff(running, prepend=0)[::-1])


class Histogram(NamedTuple):
    """What the shots of one circuit read.

    Attributes:
        outcomes: The outcomes seen, as ascending `int64`. Bit k is the k-th measured qubit.
        counts: How many shots gave each, as positive `int64`.
    """

    outcomes: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, outcomes: Sequence[int] | np.ndarray, counts: Sequence[int] | np.ndarray
    ) -> Histogram:
        """Sort the outcomes, add up those that repeat, and drop those never seen."""
        tally = np.asarray(counts, dtype=np.int64)
        seen, tally = np.asarray(outcomes, dtype=np.int64)[tally > 0], tally[tally > 0]
        if (seen[1:] > seen[:-1]).all():
            return cls(seen, tally)
        distinct, places = np.unique(seen, return_inverse=True)
        totals = np.zeros(len(distinct), dtype=np.int64)
        np.add.at(totals, places, tally)
        return cls(distinct, totals)

    @property
    def shots(self) -> int:
        """The shots taken. Divide by this: a device may take more than it was asked for."""
        return int(self.counts.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """One parameterized circuit, to be run at rows of parameter values.

    Nothing is built before it is needed. Drawn shots call only `probabilities`. A real device
    calls `circuit` once for each key and `angles` once for each request. A forecast calls at most
    `circuit`.

    Attributes:
        key: Names the circuit and its measured qubits, alike in every process. Requests with one
            key differ only in their angles and shots.
        width: The circuit's qubits.
        measured: The qubits to measure, from 1 to 63 of them, as numbered in `circuit`. Bit k of
            an outcome is qubit `measured[k]`, wherever a transpiler moves it.
        shots: The shots of each row, and so also the number of rows. A job has one number of
            shots, and services bill by the job, so keep the distinct numbers in one call few.
        circuit: Builds the circuit without measurements or classical bits, and lists its
            parameters. It holds RX, RY, RZ, H, X and CX gates, as `circuit_of` writes them.
        angles: Returns the values, shaped (rows, parameters), in the order of that list.
        probabilities: Yields each row's exact distribution in turn: a `Distribution`, or a flat
            array with the probability of every outcome.
        label: What it measures, for a record.
    """

    key: str
    width: int
    measured: Sequence[int]
    shots: Sequence[int] | np.ndarray
    circuit: Callable[[], tuple[QuantumCircuit, Sequence[Parameter]]]
    angles: Callable[[], np.ndarray]
    probabilities: Callable[[], Iterable[Distribution | np.ndarray]]
    label: Label = UNLABELLED

    def __post_init__(self) -> None:
        if len(self.measured) > MAX_MEASURED:
            raise InputError(
                f"A circuit can measure at most {MAX_MEASURED} qubits; this one measures "
                f"{len(self.measured)}. Use fewer grid qubits."
            )
        if not 0 < len(self.measured) == len(set(self.measured) & set(range(self.width))):
            raise ValueError(f"Measure distinct qubits below {self.width}; got {self.measured}.")
        shots = np.asarray(self.shots)
        if shots.ndim != 1 or (shots < 1).any() or (shots % 1).any():
            raise ValueError(f"Each row needs a whole, positive number of shots; got {shots}.")

    def distributions(self) -> Iterable[Distribution]:
        """Yield each row's `probabilities` as a `Distribution`."""
        for row in self.probabilities():
            yield row if isinstance(row, Distribution) else Distribution(np.arange(len(row)), row)


def as_data(histograms: Iterable[Histogram]) -> list[list[list[int]]]:
    """Return histograms as JSON data, for a journal."""
    return [[outcomes.tolist(), counts.tolist()] for outcomes, counts in histograms]


def from_data(data: Iterable[list[list[int]]]) -> list[Histogram]:
    """Return the histograms that `as_data` wrote."""
    return [Histogram.of(outcomes, counts) for outcomes, counts in data]


def request_for(test: Fringed, shots: np.ndarray) -> Request:
    """Ask for a test's counts, with these shots for its rows."""
    return Request(
        key=test.key,
        width=test.width,
        measured=test.measured,
        shots=shots,
        circuit=test.circuit,
        angles=test.angles,
        probabilities=test.probabilities,
        label=test.label,
    )


def control_request(test: Overlap) -> Request:
    """Ask for the counts of a Hadamard test's control qubit, with one shot a row."""
    return Request(
        key=test.key,
        width=test.width,
        measured=[0],
        shots=np.ones(len(test.weights), int),
        circuit=test.circuit,
        angles=test.angles,
        probabilities=lambda: (1 + np.outer(test.means(), [1, -1])) / 2,
        label=test.label,
    )


def fringes_of(test: Fringed, histograms: Sequence[Histogram]) -> Fringes:
    """Count each reading of the data, with the control's sign and without."""
    size = math.prod(test.shape)
    means, variances = np.empty((2, len(histograms), size))
    for row, histogram in enumerate(histograms):
        (outcomes, counts), shots = histogram, float(histogram.shots)
        places = test.places[outcomes >> 1]
        means[row] = np.bincount(places, counts * (1 - 2 * (outcomes & 1)), size) / shots
        variances[row] = np.bincount(places, counts, size) / shots**2
    return Fringes(means.reshape(-1, *test.shape), variances.reshape(-1, *test.shape))
