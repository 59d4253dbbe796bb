"""Angles at which a circuit's value is known and far from 0, and the damping that they show."""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit

from ..._numerics.simulator.skeleton import circuit_of
from ..._overlaps.interference import Interference
from ..._overlaps.label import CALIBRATION, Label
from ..._overlaps.overlap import Overlap
from ..._overlaps.wave_product import WaveProduct
from ...library._hadamard import hadamard_ops
from ...library._hadamard_stages import work_qubits
from ..device import Outcome
from .amplitude import Amplitude, Parts

# Nearer 1, the two branches hold one state, which errors on data qubits hardly damp.
_GOAL = 0.6
_MAX_ITERATIONS = 40
# A lower maximum is often a local one, so this many starts are tried for each point.
_STARTS = 2
_ZERO = 1e-9

_Read = TypeVar("_Read", Interference, WaveProduct)


@dataclass(frozen=True, eq=False)
class FreeTest:
    """A Hadamard test with free angles.

    Attributes:
        key: Names its gates, alike in every process.
    """

    key: str
    parts: Parts
    parameters: Sequence[Parameter]

    @classmethod
    def of(cls, overlap: Overlap) -> FreeTest:
        """Return an overlap's circuit, without any of its angles."""
        parameters = list(ParameterVector("a", overlap.angles().shape[1] - 1))
        return cls(overlap.key, overlap.parts(iter(parameters)), parameters)

    @cached_property
    def amplitude(self) -> Amplitude:
        """Its amplitude as a function of the angles."""
        return Amplitude(self.parts, self.parameters)

    def calibration(self, count: int) -> Points:
        """Return generic points with large, known values. They depend on the shape alone."""
        rng, found = np.random.default_rng(zlib.crc32(self.key.encode())), []
        for _ in range(_STARTS * count):
            found.append(self._climb(rng.uniform(-2 * np.pi, 2 * np.pi, len(self.parameters))))
            if sum(size >= _GOAL for size, _ in found) == count:
                break
        best = sorted(found, key=lambda point: -min(point[0], _GOAL))[:count]
        rows = np.array([angles for _, angles in best])
        amplitudes = np.array([self.amplitude(angles)[0] for angles in rows])
        return Points(self, rows, np.exp(-1j * np.angle(amplitudes)))

    def _climb(self, start: np.ndarray) -> tuple[float, np.ndarray]:
        """Raise the amplitude's modulus only as far as the goal, so the angles stay generic."""
        from scipy.optimize import minimize

        best: list[Any] = [0.0, start]

        def shortfall(angles: np.ndarray) -> tuple[float, np.ndarray]:
            amplitude, gradient = self.amplitude(angles)
            size = max(abs(amplitude), _ZERO**2)
            if size > best[0]:
                best[:] = size, angles.copy()
            if size >= _GOAL or not len(angles):
                raise StopIteration
            return -np.log(size), -gradient / (2 * size**2)

        with contextlib.suppress(StopIteration):
            options = {"maxfun": _MAX_ITERATIONS, "ftol": 1e-3}
            minimize(shortfall, start, jac=True, method="L-BFGS-B", options=options)
        return best[0], best[1]


@dataclass(frozen=True, eq=False)
class Points:
    """A shape at rows of angles. A device measures it as it does an `Overlap`.

    Attributes:
        weights: Each row's phase on the control qubit, as a complex number.
    """

    shape: FreeTest
    rows: np.ndarray
    weights: np.ndarray
    label: Label = CALIBRATION

    @property
    def key(self) -> str:
        """Names the circuit's shape."""
        return self.shape.key

    @property
    def width(self) -> int:
        """The circuit's qubits."""
        _, operators, ket = self.shape.parts
        return int(1 + ket.num_qubits + sum(work_qubits(gate) for gate, _ in operators))

    def means(self) -> np.ndarray:
        """Return each row's exact ⟨Z⟩ on the control qubit."""
        return (self.weights * [self.shape.amplitude(angles)[0] for angles in self.rows]).real

    def angles(self) -> np.ndarray:
        """Return each row's values for the parameters of `circuit`."""
        return np.c_[self.rows, np.angle(self.weights)]

    def circuit(self) -> tuple[QuantumCircuit, list[Any]]:
        """Build the test in elementary gates, with all its angles free."""
        phase = Parameter("phase")
        ops, width = hadamard_ops(*self.shape.parts, phase)
        return circuit_of(ops, width), [*self.shape.parameters, phase]


class Damping(NamedTuple):
    """How a device damps one circuit: it reads `factor` times the true value.

    Attributes:
        variance: The factor's.
        scatter: The variance of a reading about that line, beyond what sampling explains.
        known: The root mean square of the calibration's known values.
        total: The factor for the sum of a row's fringes, if that has one of its own. The sum is
            read from the control alone, so errors on the data qubits damp it less.
    """

    factor: float
    variance: float
    scatter: float
    known: float
    total: float | None = None

    @classmethod
    def of(cls, points: Points | Interference | WaveProduct, readings: Outcome) -> Damping:
        """Fit the flat readings of a calibration."""
        if not isinstance(points, WaveProduct):
            return cls.fit(points.means(), readings)
        known, means, variances = (
            each.reshape(len(points.picks), -1) for each in (points.means(), *readings)
        )
        ripples = (rows - rows.mean(axis=1, keepdims=True) for rows in (known, means))
        damping = cls.fit(next(ripples).ravel(), (next(ripples).ravel(), readings[1]))
        # The sum's factor lies between the ripples' and 1, and is the former unless rows show more.
        sums, prior = known.sum(axis=1), ((1 - damping.factor) / 2) ** 2
        excess = prior * sums @ (means.sum(axis=1) - damping.factor * sums)
        doubt = prior * sums @ sums + variances.sum(axis=1).mean()
        return damping._replace(total=float(damping.factor + excess / doubt))

    @classmethod
    def fit(cls, known: np.ndarray, outcome: Outcome) -> Damping:
        """Regress readings on their known values, through the origin."""
        (means, variances), size = outcome, float(np.sqrt(np.mean(known**2)))
        if size < _ZERO:
            # This circuit's value is 0 at all angles, and no factor would change that.
            return cls(1.0, 0.0, 0.0, 0.0)
        factor, sampling = known @ means / (known @ known), variances.mean()
        scatter = 0.0
        if freedom := len(known) - 1:
            # The residuals of sampling alone vary by √(2/freedom), which is not scatter.
            chance = sampling * (1 + (2 / freedom) ** 0.5)
            scatter = max(np.sum((means - factor * known) ** 2) / freedom - chance, 0.0)
        variance = (sampling + scatter) / (known @ known)
        return cls(float(factor), float(variance), float(scatter), size)

    def undo(self, outcome: Outcome) -> Outcome:
        """Divide readings by the factor, and add the calibration's error to their variances."""
        values = outcome[0] / self.factor
        if self.total is not None:
            means = outcome[0].mean(axis=tuple(range(1, values.ndim)), keepdims=True)
            values = values + means * (1 / self.total - 1 / self.factor)
        return values, (outcome[1] + self.scatter + values**2 * self.variance) / self.factor**2


def calibration_of(test: _Read, count: int) -> _Read:
    """Return the same circuit at states whose fringes are known."""
    test = replace(test, label=CALIBRATION)
    if isinstance(test, WaveProduct):
        # Noise damps fine ripples more than slow ones, so the states keep the test's spectra.
        # Every other pair keeps its overlap too, and the rest show how another one is damped.
        (a, b), seed = test.pairs[0], zlib.crc32(test.key.encode())
        pairs = tuple(
            (a.shuffled([seed, row, 0]), b.shuffled([seed, row, row % 2])) for row in range(count)
        )
        weights = np.resize(test.weights, count)
        changes: dict[str, Any] = {"pairs": pairs, "picks": np.arange(count), "weights": weights}
        return replace(test, **changes)
    if test.shape != test.model.shape:
        # A random state leaves no fringe in large blocks, so the test's first state stands in.
        return replace(test, picks=np.zeros(count, int), weights=np.ones(count, complex))
    model, rng = test.model, np.random.default_rng(zlib.crc32(test.key.encode()))
    angles = np.c_[
        np.ones(count + 1), rng.uniform(-np.pi, np.pi, (count + 1, model.ansatz.num_parameters))
    ]
    rows = np.array([model.from_angles(row) for row in angles])
    return replace(
        test,
        states=model.unit_states(rows[1:]),
        picks=np.arange(count),
        weights=np.ones(count, complex),
        reference=test.reference and model.unit_states(rows[:1]),
    )
