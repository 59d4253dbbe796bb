"""Damping-factor error mitigation."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from ..._errors import BackendError, InputError, whole_number
from ..._overlaps.interference import Fringes
from ..._overlaps.overlap import Overlap
from ...library import HadamardTest
from ..circuits import Transpiler
from ..device import BaseDevice, Deviations, Device, Load, Loads, Outcome, Schedule, journalled
from ..placement import forget_moved, note_placements
from ..registry import device_for, warn_of_ignored
from ..request import Fringed, request_for
from .calibration import Damping, FreeTest, Points, calibration_of
from .drift import remember
from .user_test import ParameterValues, point_of

# Past this relative error of a factor, dividing by it is biased and the error bars fail.
_MAX_RELATIVE_ERROR = 0.2


class MitigatedValue(NamedTuple):
    """The outcome of one mitigated Hadamard test.

    Attributes:
        value: `raw` over `factor`.
        standard_error: The value's, from its own shots and from the calibration.
        raw: The reading before the division. Flipping has already removed its readout offset.
        factor: The circuit's measured damping factor.
    """

    value: float
    standard_error: float
    raw: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class DampingMitigation:
    """Divides each Hadamard test by its circuit's measured damping factor.

    The factor comes from the same transpiled circuit at other angles, whose values are known and
    far from 0. Every test spends half of its shots with its outcome flipped, which turns unequal
    readout error into damping. An odd number of shots is rounded up.

    Args:
        interval: The time steps for which a calibration serves, or `None` for the whole run.
        num_points: The tests in one circuit's calibration, each with the run's `shots`. Under
            `total_shots`, they share what the calibration is worth to the run.
        min_factor: The least factor to trust. A smaller one stops the run.

    Raises:
        InputError: For a mistake in any of these.

    Example:
        This test's exact value is 0.55.

        >>> from qiskit_aer import AerSimulator
        >>> from qiskit_qvpde import DampingMitigation
        >>> from qiskit_qvpde.library import AdderGate, HadamardTest, UniversalLayeredAnsatz
        >>> from qiskit_qvpde.testing import trapped_ion_noise
        >>> state = UniversalLayeredAnsatz(2, 1).assign_parameters([0.9, 0.4, 1.2, 0.3, 0.7, 0.5])
        >>> test = HadamardTest(state, [AdderGate(2)], state)
        >>> noisy = AerSimulator(noise_model=trapped_ion_noise(two_qubit_error=0.03))
        >>> found = DampingMitigation().run(test, backend=noisy, shots=20_000, seed=1)
        >>> found.raw < 0.5, abs(found.value - 0.55) < 0.03
        (True, True)
    """

    interval: int | None = 10
    num_points: int = 8
    min_factor: float = 0.1

    def __post_init__(self) -> None:
        least = self.min_factor
        if not (isinstance(least, numbers.Real) and 0 < least < 1):
            raise InputError(f"min_factor must be a number between 0 and 1; got {least!r}.")
        object.__setattr__(self, "min_factor", float(least))
        object.__setattr__(self, "num_points", whole_number("num_points", self.num_points, 1))
        if self.interval is not None:
            object.__setattr__(self, "interval", whole_number("interval", self.interval, 1))

    def run(
        self,
        test: HadamardTest,
        parameter_values: ParameterValues = None,
        *,
        estimator: BaseEstimatorV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        backend: BackendV2 | None = None,
        shots: int | None = None,
        seed: int | None = None,
        transpiler: Transpiler | None = None,
        journal: str | os.PathLike[str] | None = None,
        timeout: float | None = 86_400,
        job_limits: Mapping[str, int] | None = None,
    ) -> MitigatedValue:
        """Measure one test and its calibration, for (1 + num_points)·shots shots in all.

        Args:
            test: A test as it was built, from bound circuits or with free parameters.
            parameter_values: Its free parameters' values, in their order or as a dict.
            estimator: Any `BaseEstimatorV2`.
            sampler: Any `BaseSamplerV2`.
            backend: Any `BackendV2`.
            shots: Shots a test; 10,000 by default on a backend.
            seed: Makes simulated shots reproducible.
            transpiler: A pass manager, or a function from circuit to circuit.
            journal: A file that records a service's jobs, so that the same call never pays again.
            timeout: The most seconds to wait for those jobs.
            job_limits: As for the stepper.

        Raises:
            InputError: If the test was bound or changed after it was built, or for a mistake in
                another argument. Nothing has run.
            BackendError: If the backend fails, or the factor is too small or uncertain to trust.
        """
        point = point_of(test, parameter_values)
        if estimator is None and sampler is None and backend is None and shots is None:
            raise InputError("An exact value has no noise to mitigate. Add backend= or estimator=.")
        seed = None if seed is None else whole_number("seed", seed, 0)
        device = device_for(
            estimator=estimator,
            sampler=sampler,
            backend=backend,
            shots=shots,
            transpiler=transpiler,
            timeout=timeout,
            job_limits=job_limits,
            seed=seed,
        )
        warn_of_ignored(device, journal, timeout)
        with journalled(device, journal, seed) as entropy:
            device.rng = np.random.default_rng(entropy)
            device.require_width(point.width)
            points = point.shape.calibration(self.num_points)
            raw, readings = _symmetrized(device, [point, points])
        damping = self._trusted(points, readings, device)
        (value,), (variance,) = damping.undo(raw)
        return MitigatedValue(float(value), float(variance**0.5), float(raw[0][0]), damping.factor)

    def _trusted(self, points: Points | Fringed, readings: Outcome, device: BaseDevice) -> Damping:
        """Fit a calibration, or say why its factor cannot be used."""
        damping = Damping.of(points, readings)
        factor, error = damping.factor, damping.variance**0.5
        if factor >= self.min_factor and error <= _MAX_RELATIVE_ERROR * factor:
            return damping
        shape = points if isinstance(points, Points) else request_for(points, np.ones(1))
        gates = device.circuit(shape).num_nonlocal_gates()  # type: ignore[arg-type]
        found = (
            f"On {device.name}, a circuit of {points.width} qubits and {gates} two-qubit gates has "
            f"a damping factor of {factor:.3f} ± {error:.3f}"
        )
        shallower = "Use fewer qubits, modes or layers, or a less noisy backend"
        shots = "total_shots" if device.is_allotted else "shots"
        if factor < self.min_factor and error < self.min_factor:
            raise BackendError(
                f"{found}, below min_factor={self.min_factor:g}: noise leaves too little of the "
                f"signal to trust. {shallower}; or lower min_factor and raise {shots}."
            )
        remedy = "Raise total_shots" if device.is_allotted else "Raise shots or num_points"
        if damping.scatter > 3 * readings[1].mean():
            remedy = f"Noise damps its states unequally, which more shots cannot cure. {shallower}"
        raise BackendError(
            f"{found}, which is too uncertain to divide by; the known values were about "
            f"{damping.known:.2g}. {remedy}."
        )

    def _period(self, level: int) -> int:
        """Number the spans that share a calibration. Level 0 belongs to the first step's."""
        return 0 if self.interval is None else max(level - 1, 0) // self.interval


class Mitigated:
    """A `Device` that divides another's readings by their damping factors."""

    def __init__(
        self, device: BaseDevice, settings: DampingMitigation, calibrations: dict[str, Any]
    ) -> None:
        self._device, self._settings, self.calibrations = device, settings, calibrations
        self.shots, self.max_qubits, self.spent = device.shots, device.max_qubits, device.spent
        self.is_journalled, self.use_journal = device.is_journalled, device.use_journal
        self.require_width, self.circuit = device.require_width, device.circuit
        self.can_sample, self.sample, self.charge = device.can_sample, device.sample, device.charge
        self.jobs, self.price, self.gates = device.jobs, device.price, device.gates
        self.follow, self.tariff = device.follow, device.tariff
        self.step, self._points = 0, dict[str, Points]()

    @property
    def task(self) -> str:
        """The name of the fit or the number that is being measured."""
        return self._device.task

    @task.setter
    def task(self, name: str) -> None:
        self._device.task = name

    @property
    def is_allotted(self) -> bool:
        """Whether the device follows an allotter."""
        return self._device.is_allotted

    def imitated_by(self, other: BaseDevice) -> Device:
        """Return another device under the same mitigation, which reuses the calibration points."""
        imitation = Mitigated(other, self._settings, {})
        imitation._points = self._points
        return imitation

    def begin(self, step: int, entropy: int) -> None:
        """Start a time step, which sets when to recalibrate."""
        self.step = step
        self._device.begin(step, entropy)

    def forecast(self, schedule: Schedule) -> Loads:
        """Run each test upright and flipped, and calibrate a circuit in its first call a period."""
        settings, half = self._settings, self.shots and _half(self.shots)
        calls: Loads = []
        calibrated = set[tuple[str, int]]()
        for steps, step_calls in schedule:
            for load, times in step_calls if steps else ():
                tests = {key: rows for (key, shots), rows in load.items() if shots is None}
                sent = Load({row: count for row, count in load.items() if row[1] is not None})
                sent.update({(key, half): 2 * rows for key, rows in tests.items()})
                repeats = len(steps) * times
                for period in range(settings._period(steps[0]), settings._period(steps[-1]) + 1):
                    if times and (due := {(key, period) for key in tests} - calibrated):
                        calibrated |= due
                        points = Load({(key, half): 2 * settings.num_points for key, _ in due})
                        calls.append((sent + points, 1))
                        repeats -= 1
                calls.append((sent, repeats))
        return [(load, times) for load, times in calls if load and times]

    def measure(self, overlaps: Sequence[Overlap], deviations: Deviations = None) -> list[Outcome]:
        """Return each row's ⟨Z⟩ and the variance of that estimate, from one batched call."""
        period, memory = self._settings._period(self.step), self.calibrations
        self._device.require_width(max(overlap.width for overlap in overlaps))
        forget_moved(memory, placements := self._device.placements(overlaps))
        due = {o.key: o for o in overlaps if memory.get(o.key, {}).get("period") != period}
        for key, overlap in due.items():
            if key not in self._points:
                self._points[key] = FreeTest.of(overlap).calibration(self._settings.num_points)
        sent = [*overlaps, *(self._points[key] for key in due)]
        outcomes = _symmetrized(self._device, sent, _halved(overlaps, deviations, len(due)))
        for key, readings in zip(due, outcomes[len(overlaps) :], strict=True):
            damping = self._settings._trusted(self._points[key], readings, self._device)
            remember(memory, key, period, damping, readings[1], self._settings.interval != 1)
        note_placements(memory, placements)
        return [
            Damping(**memory[overlap.key]["damping"]).undo(outcome)
            for overlap, outcome in zip(overlaps, outcomes, strict=False)
        ]

    def read(
        self,
        tests: Sequence[Fringed],
        shots: Sequence[np.ndarray] | None = None,
        deviations: Deviations = None,
    ) -> list[Fringes]:
        """Return each row's fringes, from one batched call."""
        settings, period = self._settings, self._settings._period(self.step)
        memory, each = self.calibrations, self.shots or 1
        self._device.require_width(max(test.width for test in tests))
        placements = self._device.placements([request_for(t, np.ones(1)) for t in tests])
        forget_moved(memory, placements)
        due = {t.key: t for t in tests if memory.get(t.key, {}).get("period") != period}
        points = [calibration_of(cast(Any, test), settings.num_points) for test in due.values()]
        counts = [
            *(shots or (np.full(len(t.picks), each) for t in tests)),
            *(np.full(len(p.picks), each) for p in points),
        ]
        sent = [*tests, *points]
        halves = [(count + 1) // 2 for count in counts]
        both = self._device.read(
            [*sent, *map(_flipped, sent)], 2 * halves, _halved(tests, deviations, len(points))
        )
        found = [
            Fringes(*_difference(up, down))
            for up, down in zip(both[: len(sent)], both[len(sent) :], strict=True)
        ]
        for test, (means, variances) in zip(points, found[len(tests) :], strict=True):
            damping = settings._trusted(test, (means.ravel(), variances.ravel()), self._device)
            remember(memory, test.key, period, damping, variances, settings.interval != 1)
        note_placements(memory, placements)
        pairs = zip(tests, found, strict=False)
        return [Fringes(*Damping(**memory[test.key]["damping"]).undo(each)) for test, each in pairs]


def _half(shots: int) -> int:
    return (shots + 1) // 2


def _halved(tests: Sequence[Any], deviations: Deviations, calibrations: int) -> Deviations:
    """Return the deviations of some tests and calibrations, upright and then flipped."""
    stated = deviations or [np.ones(len(test.weights)) for test in tests]
    return 2 * [*(each if each is None else each / 2 for each in stated), *[None] * calibrations]


def _flipped(test: Any) -> Any:
    """Turn the control's phase by π, which flips the outcome with no gate added."""
    label = test.label._replace(is_flipped=True)
    return replace(test, weights=-np.asarray(test.weights), label=label)


def _symmetrized(
    device: BaseDevice, tests: Sequence[Any], deviations: Deviations = None
) -> list[Outcome]:
    """Measure each test upright and flipped, so that a readout offset cancels."""
    shots = device.shots and _half(device.shots)
    outcomes = device.run([*tests, *map(_flipped, tests)], shots, deviations)
    return list(map(_difference, outcomes[: len(tests)], outcomes[len(tests) :]))


def _difference(up: Outcome, down: Outcome) -> Outcome:
    return (up[0] - down[0]) / 2, (up[1] + down[1]) / 4
