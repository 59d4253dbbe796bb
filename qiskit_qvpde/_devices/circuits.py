"""Devices that run real circuits, and what a vendor must supply for one."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.passmanager import BasePassManager
from qiskit.providers import BackendV2

from .._errors import BackendError, InputError
from .._numerics.simulator.skeleton import is_variable
from .._overlaps.overlap import Overlap
from .batch import Batch, JobSize, Limits, Price, Sent, into_jobs, no_prices, size_of
from .device import BaseDevice, Draws, Load, Outcome, from_counts, require_finite, vendor_errors
from .journal import Journal
from .partial_angles import angle_map
from .placement import placement_of
from .records.circuit_files import Transpiled
from .records.record_folder import RecordFolder
from .records.recorded_batch import Kept, Reading, RecordedBatch, recorded_placements
from .records.rows import measured_by, rows_of
from .request import Histogram, Request
from .transpiling import GateVersion

Transpiler: TypeAlias = BasePassManager | Callable[[QuantumCircuit], QuantumCircuit]
Tests: TypeAlias = Sequence[Overlap | Request]
# For each test, the shots of each of its rows. An Estimator's own precision is 0.
Shots: TypeAlias = Sequence[Sequence[int] | np.ndarray]


class CircuitDevice(BaseDevice):
    """Runs real circuits. Each shape is built and transpiled once."""

    def __init__(
        self, shots: int | None, transpiler: Transpiler | None, seed: int | None = None
    ) -> None:
        super().__init__(shots, seed)
        self._transpiler = getattr(transpiler, "run", transpiler)
        self._shapes: dict[tuple[str, int], Transpiled] = {}
        self._record: RecordFolder | None = None
        self.backend: BackendV2 | None = None

    def use_record(self, record: RecordFolder | None) -> None:
        """Give the journal that it will open a record, in which to keep every call."""
        self._record = record

    def use_journal(self, path: Path) -> Journal:
        """Open the journal, and keep to the gates that its run began with."""
        # With no jobs to fetch again, a journal only gives a record's batches their places.
        journal = self.journal = Journal(path if self.is_journalled else None)
        journal.record = self._record
        if self._record is not None and self._record.manifest is not None:
            self.gates.keep_to(self._record.manifest["gates"])
        self.gates.keep_to(journal.gate_version(self.gates.number))
        return journal

    def placements(self, tests: Tests) -> dict[str, str]:
        """Return, by key, where each circuit of the coming call runs, or ran if it is replayed."""
        journal = self.journal
        if journal is not None and (recorded := recorded_placements(journal)) is not None:
            return recorded
        for shape in (shapes := {test.key: self._shape(test) for test in tests}).values():
            if shape.placement is None:
                shape.placement = placement_of(shape.circuit, self.backend)
        today = {key: shape.placement or "" for key, shape in shapes.items()}
        return today if journal is None else journal.placed(today)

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

    def _shape(self, test: Overlap | Request) -> Transpiled:
        if (key := (test.key, self.gates.number)) not in self._shapes:
            circuit, parameters = test.circuit()
            measured = measured_by(test)
            digest = _digest(circuit, measured) if self.is_journalled else b""
            if not isinstance(circuit := self._transpile(circuit, measured), QuantumCircuit):
                raise InputError(f"The transpiler must return a circuit; got {circuit!r:.80}.")
            circuit, expressions = _with_plain_parameters(circuit)
            angles = angle_map(circuit, expressions, list(parameters))
            self._shapes[key] = Transpiled(circuit, angles, digest)
        return self._shapes[key]

    def _batches(self, tests: Tests, shots: Shots) -> tuple[list[Batch], list[int], np.ndarray]:
        """Join the rows that have one circuit and one number of shots.

        Returns:
            The batches, the shots of each, and the place of each test's rows among theirs.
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
            shape = self._shape(tests[members[0][0]])
            values = np.vstack([angles[position][rows] for position, rows in members])
            batches.append(Batch(shape.circuit, shape.angles(values)))
            for position, rows in members:
                places[position][rows] = done + np.arange(len(rows))
                done += len(rows)
        if self.journal is not None:
            content = hashlib.sha256()
            for test, values in zip(tests, angles, strict=True):
                # Rounding hides a last-digit difference, and the sum turns −0.0 into 0.0.
                content.update(self._shape(test).digest + (values.round(9) + 0.0).tobytes())
            self.journal.content = content.hexdigest()
        return batches, [count for _, count in groups], np.concatenate(places)

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        counts = [np.full(len(overlap.weights), shots or 0) for overlap in overlaps]
        return list(map(_outcome, self._readings(overlaps, counts)))

    def _sample(self, requests: Sequence[Request]) -> list[list[Histogram]]:
        return cast(Any, self._readings(requests, [request.shots for request in requests]))

    def _readings(self, tests: Tests, shots: Shots) -> list[list[Reading]]:
        """Return what each test's rows give, by way of the run's record if it has one."""
        is_recorded = self.journal is not None and self.journal.record is not None
        take = self._recorded if is_recorded else self._take
        found = iter(take(tests, shots) if any(map(len, shots)) else ())
        return [list(islice(found, len(counts))) for counts in shots]

    def _recorded(self, tests: Tests, shots: Shots) -> list[Reading]:
        journal = self.journal
        assert journal is not None
        require_finite(angles := [test.angles() for test in tests])
        rows, position = rows_of(tests, shots, angles), journal.position
        _, asked = self.charge(Load((row.test.key, row.shots or None) for row in rows))
        batch = RecordedBatch(journal, rows)
        if (kept := batch.recall()) is None:
            batch.begin([self._shape(row.test) for row in rows], self.task)
            readings = self._take(tests, shots)
            taken, state = max(asked, self._reported_shots), self.rng.bit_generator.state
            kept = Kept(readings, taken, dict(state))
            batch.keep(kept, self.name, self._jobs_of(tests, shots))
        elif kept.generator is not None:
            # Otherwise a run that goes on in mid-step would draw this batch's noise again.
            self.rng.bit_generator.state = kept.generator
        if journal.position == position:
            journal.advance()
        # The caller adds the larger of the shots asked and those reported.
        self._reported_shots = kept.shots
        self.spent.shots -= max(asked - kept.shots, 0)
        return kept.readings

    def _take(self, tests: Tests, shots: Shots) -> list[Reading]:
        """Run every test's rows, and return what each gave in turn."""
        batches, counts, places = self._batches(tests, shots)
        found = self._execute(batches, counts)
        return [found[place] for place in places]

    def _jobs_of(self, tests: Tests, shots: Shots) -> list[Sent]:
        """Return the jobs that `_take` has just sent, with their places among the tests' rows."""
        batches, counts, places = self._batches(tests, shots)
        order = np.argsort(places)
        return [job._replace(rows=order[job.rows].tolist()) for job in self._sent(batches, counts)]

    def _sent(self, batches: list[Batch], counts: list[int]) -> list[Sent]:
        # Row by row, no runner judges the size of one by that of another.
        singles = [Batch(circuit, row[None]) for circuit, values in batches for row in values]
        each = np.repeat(counts, [len(batch.values) for batch in batches]).clip(1).tolist()
        with vendor_errors(self.name):
            return [Sent(None, *job) for job in self._pack(singles, each)]

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        raise NotImplementedError

    def _execute(self, batches: list[Batch], shots: list[int]) -> Sequence[Reading]:
        """Return what all the batches' rows give in turn, each batch with its own shots."""
        raise NotImplementedError

    def _pack(self, batches: list[Batch], shots: list[int]) -> list[tuple[int, list[int]]]:
        raise NotImplementedError


def _outcome(readings: Sequence[Reading]) -> Outcome:
    """Return the control's ⟨Z⟩ and its variance, for each row."""
    if histograms := [each for each in readings if isinstance(each, Histogram)]:
        ones = np.array([counts @ outcomes for outcomes, counts in histograms])
        return from_counts(ones, np.array([histogram.shots for histogram in histograms]))
    means, variances = np.array(readings, float).reshape(-1, 2).T.copy()
    return means, variances


def _with_measurements(circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
    circuit = QuantumCircuit(circuit.num_qubits, len(measured)).compose(circuit)
    circuit.measure(list(measured), range(len(measured)))
    return circuit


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
        sent: The last call's jobs, if it names them and they are not in the journal.
        gates: The rules that `transpile` follows. The device sets this.
    """

    name: str
    max_qubits: int
    limits: Limits = Limits()
    is_journalled: bool = False
    journal: Journal | None = None
    sent: list[Sent] = []  # noqa: RUF012
    gates: GateVersion = GateVersion()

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
        self.is_journalled, runner.gates = runner.is_journalled, self.gates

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

    def _sent(self, batches: list[Batch], counts: list[int]) -> list[Sent]:
        return self._runner.sent or super()._sent(batches, counts)

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        # Measurements follow their qubits through any layout and routing.
        circuit = _with_measurements(circuit, measured)
        if self._transpiler is not None:
            return self._transpiler(circuit)
        with vendor_errors(self.name):
            return self._runner.transpile(circuit)

    def _execute(self, batches: list[Batch], shots: list[int]) -> list[Histogram]:
        with vendor_errors(self.name):
            found = [row for rows in self._runner.sample(batches, shots, self.rng) for row in rows]
        taken = [histogram.shots for histogram in found]
        if len(found) != sum(len(batch.values) for batch in batches) or not all(taken):
            raise BackendError(f"{self.name} returned no counts for some of its circuits.")
        self._reported_shots = sum(taken)
        return found


class OfflineDevice(CircuitDevice):
    """Runs nothing. Its counts come from a record, which asks the user for those that it lacks."""

    name = "offline"

    def use_record(self, record: RecordFolder | None) -> None:
        """Stand in for the record's own device, which may have been an Estimator."""
        super().use_record(record)
        if record is not None and record.manifest is not None:
            self.can_sample = record.manifest["device"]["gives_counts"]

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        circuit = _with_measurements(circuit, measured)
        return circuit if self._transpiler is None else self._transpiler(circuit)

    def _pack(self, batches: list[Batch], shots: list[int]) -> list[tuple[int, list[int]]]:
        return [(job.shots, job.rows) for job in into_jobs(batches, shots, Limits())]

    def _take(self, tests: Tests, shots: Shots) -> list[Reading]:
        raise InputError(
            "backend='offline' serves only evolve and solve, whose batches a record keeps. To "
            "measure anything else, pass a real backend or shots= alone."
        )


class RecordedDraws(CircuitDevice):
    """The shots that `Draws` would give, with the circuits that they stand for."""

    name = "drawn shots"

    def _transpile(self, circuit: QuantumCircuit, measured: Sequence[int]) -> QuantumCircuit:
        return _with_measurements(circuit, measured)

    def _pack(self, batches: list[Batch], shots: list[int]) -> list[tuple[int, list[int]]]:
        return []

    def _take(self, tests: Tests, shots: Shots) -> list[Reading]:
        draws, found = Draws(self.shots), list[Reading]()
        draws.rng = self.rng
        for test, counts in zip(tests, shots, strict=True):
            if isinstance(test, Request):
                found += draws._sample([test])[0]
            else:
                ones = self.rng.binomial(counts, np.clip((1 - test.means()) / 2, 0, 1))
                found += [
                    Histogram.of([0, 1], pair) for pair in zip(counts - ones, ones, strict=True)
                ]
        return found
