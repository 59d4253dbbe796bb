"""Devices that run real circuits, and what a vendor must supply for one."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.passmanager import BasePassManager

from .._errors import BackendError, InputError
from .._numerics.simulator.skeleton import AngleMap, is_variable
from .._overlaps.overlap import Overlap
from .batch import Batch, JobSize, Limits, Price, into_jobs, no_prices, size_of
from .device import BaseDevice, Load, Outcome, from_counts, require_finite, vendor_errors
from .journal import Journal
from .request import Histogram, Request

Transpiler: TypeAlias = BasePassManager | Callable[[QuantumCircuit], QuantumCircuit]


class _Transpiled(NamedTuple):
    circuit: QuantumCircuit
    angles: AngleMap
    digest: bytes


class CircuitDevice(BaseDevice):
    """Runs real circuits. Each shape is built and transpiled once."""

    def __init__(
        self, shots: int | None, transpiler: Transpiler | None, seed: int | None = None
    ) -> None:
        super().__init__(shots, seed)
        self._transpiler = getattr(transpiler, "run", transpiler)
        self._shapes: dict[str, _Transpiled] = {}

    def circuit(self, test: Overlap | Request) -> QuantumCircuit:
        """Return the circuit that would run for an overlap or a request."""
        return self._shape(test).circuit

    def jobs(self, load: Load, circuits: Mapping[str, QuantumCircuit]) -> list[JobSize]:
        """Return the jobs of one call, as they would be packed."""
        # An angle with many digits takes as much room in a request as a real one.
        batches = [
            Batch(circuits[key], np.full((rows, circuits[key].num_parameters), 0.1234567891))
            for (key, _), rows in load.items()
        ]
        sizes = np.repeat([size_of(batch.circuit) for batch in batches], [*load.values()], axis=0)
        with vendor_errors(self.name):
            packed = self._pack(batches, [shots or 1 for _, shots in load])
        return [
            JobSize(int(sizes[rows, 0].max()), shots, *sizes[rows, 2:].sum(axis=0).tolist())
            for shots, rows in packed
        ]

    def _shape(self, test: Overlap | Request) -> _Transpiled:
        if test.key not in self._shapes:
            circuit, parameters = test.circuit()
            measured = test.measured if isinstance(test, Request) else [0]
            digest = _digest(circuit, measured) if self.is_journalled else b""
            if not isinstance(circuit := self._transpile(circuit, measured), QuantumCircuit):
                raise InputError(f"The transpiler must return a circuit; got {circuit!r:.80}.")
            circuit, expressions = _with_plain_parameters(circuit)
            self._shapes[test.key] = _Transpiled(
                circuit, AngleMap(expressions, list(parameters)), digest
            )
        return self._shapes[test.key]

    def _batches(
        self, tests: Sequence[Overlap | Request], shots: Sequence[Sequence[int] | np.ndarray]
    ) -> tuple[list[Batch], list[int], list[np.ndarray]]:
        """Join the rows that have one circuit and one number of shots.

        Returns:
            The batches, the shots of each, and each test's places among all the batches' rows.
        """
        groups: dict[tuple[str, int], list[tuple[int, np.ndarray]]] = {}
        for position, (test, counts) in enumerate(zip(tests, shots, strict=True)):
            for count in np.unique(counts).tolist():
                rows = np.flatnonzero(np.equal(counts, count))
                groups.setdefault((test.key, int(count)), []).append((position, rows))
        angles = [test.angles() for test in tests]
        require_finite(angles)
        batches, places, done = [], [np.zeros(len(counts), dtype=int) for counts in shots], 0
        for members in groups.values():
            circuit, angle_map, _ = self._shape(tests[members[0][0]])
            values = np.vstack([angles[position][rows] for position, rows in members])
            batches.append(Batch(circuit, angle_map(values)))
            for position, rows in members:
                places[position][rows] = done + np.arange(len(rows))
                done += len(rows)
        if self.journal is not None:
            content = hashlib.sha256()
            for test, values in zip(tests, angles, strict=True):
                # Rounding hides a last-digit difference, and the sum turns −0.0 into 0.0.
                content.update(self._shape(test).digest + (values.round(9) + 0.0).tobytes())
            self.journal.content = content.hexdigest()
        return batches, [count for _, count in groups], places

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        batches, _, places = self._batches(overlaps, [[0] * len(o.weights) for o in overlaps])
        means, variances = self._execute(batches, shots)
        return [(means[rows], variances[rows]) for rows in places]

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        raise NotImplementedError

    def _execute(self, batches: list[Batch], shots: int | None) -> Outcome:
        """Return the control's ⟨Z⟩ and its variance, for all the batches' rows in turn."""
        raise NotImplementedError

    def _pack(self, batches: list[Batch], shots: list[int]) -> list[tuple[int, list[int]]]:
        raise NotImplementedError


def _digest(circuit: QuantumCircuit, measured: Sequence[int]) -> bytes:
    gates = [
        (
            item.name,
            [circuit.find_bit(qubit).index for qubit in item.qubits],
            [None if is_variable(a) else round(float(a), 9) + 0.0 for a in item.params],
        )
        for item in circuit.data
    ]
    return hashlib.sha256(repr((gates, list(map(int, measured)))).encode()).digest()


def _with_plain_parameters(circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[Any]]:
    """Give each varying angle a parameter of its own, since simulators bind those fastest."""
    expressions = [angle for item in circuit.data for angle in item.params if is_variable(angle)]
    fresh, plain = iter(ParameterVector("θ", len(expressions))), circuit.copy_empty_like()
    plain.global_phase = 0
    for item in circuit.data:
        if item.is_parameterized():
            gate = item.operation.copy()
            gate.params = [next(fresh) if is_variable(angle) else angle for angle in item.params]
            item = item.replace(operation=gate)
        plain._append(item)
    return plain, expressions


class Runner(Protocol):
    """What a vendor supplies: gates and counts. The registry says how it is built.

    A subclass needs only `name`, `max_qubits`, `transpile` and `sample`.

    Attributes:
        name: What messages call it.
        limits: What one job may hold.
        journal: Where it records its jobs. The device sets this only if it `is_journalled`.
    """

    name: str
    max_qubits: int
    limits: Limits = Limits()
    is_journalled: bool = False
    journal: Journal | None = None

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Rewrite a measured circuit for the backend."""

    def sample(
        self, batches: Sequence[Batch], shots: Sequence[int], rng: np.random.Generator
    ) -> list[list[Histogram]]:
        """Return each row's histogram, by batch.

        Args:
            batches: Transpiled circuits and the values to run them at.
            shots: For each batch, the shots of each of its rows. The runner splits them, and the
                batches, into jobs that keep to the backend's limits.
            rng: The source of seeds and of any shots that are drawn locally.
        """

    def pack(self, batches: Sequence[Batch], shots: Sequence[int]) -> list[tuple[int, list[int]]]:
        """Return the shots and the rows of each job that `sample` would send."""
        return [(job.shots, job.rows) for job in into_jobs(batches, shots, self.limits)]

    def shots_taken(self, load: Load) -> int:
        """Return the shots that one call takes, with any that the vendor adds."""
        return sum(rows * (shots or 0) for (_, shots), rows in load.items())

    def price(self, job: JobSize) -> Price:
        """Ask the service what a job would cost."""
        raise no_prices(self.name)


class BackendDevice(CircuitDevice):
    """Real shots, on a backend or through a Sampler."""

    def __init__(
        self, runner: Runner, shots: int, transpiler: Transpiler | None, seed: int | None
    ) -> None:
        super().__init__(shots, transpiler, seed)
        self._runner, self.name, self.max_qubits = runner, runner.name, runner.max_qubits
        self.is_journalled = runner.is_journalled

    def use_journal(self, path: Path) -> Journal:
        """Open the journal, and hand it to the runner."""
        self._runner.journal = journal = super().use_journal(path)
        return journal

    def charge(self, load: Load) -> tuple[int, int]:
        """Count one circuit a row, and the shots that the vendor takes."""
        return load.total(), self._runner.shots_taken(load)

    def price(self, job: JobSize) -> Price:
        """Ask the service what a job would cost."""
        with vendor_errors(self.name):
            return self._runner.price(job)

    def _pack(self, batches: list[Batch], shots: list[int]) -> list[tuple[int, list[int]]]:
        return self._runner.pack(batches, shots)

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        # Measurements follow their qubits through any layout and routing.
        circuit = QuantumCircuit(circuit.num_qubits, len(measured)).compose(circuit)
        circuit.measure(list(measured), range(len(measured)))
        if self._transpiler is not None:
            return self._transpiler(circuit)
        with vendor_errors(self.name):
            return self._runner.transpile(circuit)

    def _execute(self, batches: list[Batch], shots: int | None) -> Outcome:
        assert shots is not None
        histograms = self._histograms(batches, [shots] * len(batches))
        ones = np.array([counts @ outcomes for outcomes, counts in histograms])
        return from_counts(ones, np.array([histogram.shots for histogram in histograms]))

    def _sample(self, requests: Sequence[Request]) -> list[list[Histogram]]:
        batches, shots, places = self._batches(requests, [request.shots for request in requests])
        histograms = self._histograms(batches, shots)
        return [[histograms[row] for row in rows] for rows in places]

    def _histograms(self, batches: list[Batch], shots: list[int]) -> list[Histogram]:
        with vendor_errors(self.name):
            found = [row for rows in self._runner.sample(batches, shots, self.rng) for row in rows]
        taken = [histogram.shots for histogram in found]
        if len(found) != sum(len(batch.values) for batch in batches) or not all(taken):
            raise BackendError(f"{self.name} returned no counts for some of its circuits.")
        self._reported_shots = sum(taken)
        return found
