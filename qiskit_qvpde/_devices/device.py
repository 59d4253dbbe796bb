"""What measures Hadamard tests: binomial draws, an Estimator, or a backend with real shots."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from .._errors import BackendError, BlowUpError, BudgetError, InputError
from .._overlaps.overlap import Overlap
from .._simulator.skeleton import ELEMENTARY, AngleMap, is_variable
from .batch import Batch

Outcome = tuple[np.ndarray, np.ndarray]


class Measurement(NamedTuple):
    """A measured number.

    Attributes:
        value: The estimate.
        standard_error: Its standard error, which is 0 where the evaluation is exact.
    """

    value: Any
    standard_error: float


class Device:
    """Measures overlaps, and counts what that costs.

    Attributes:
        shots: Shots a circuit, or `None` for an Estimator left at its own precision.
        rng: The source of all sampling noise. The stepper sets it anew for each step.
        budget: The most shots that may be spent, or `None`.
        max_qubits: The widest test that it can run, or `None`.
        circuits_run: Circuits so far.
        shots_run: Shots so far.
    """

    name = "this device"
    max_qubits: int | None = None

    def __init__(self, shots: int | None, seed: int | None = None) -> None:
        self.shots, self.rng = shots, np.random.default_rng(seed)
        self.budget: int | None = None
        self.circuits_run = self.shots_run = 0

    def measure(self, overlaps: Sequence[Overlap]) -> list[Outcome]:
        """Return each row's ⟨Z⟩ and the variance of that estimate, from one batched call."""
        return self.run(overlaps, self.shots)

    def run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        """Measure with a given number of shots, within the width and the budget."""
        self.require_width(max(overlap.width for overlap in overlaps))
        if not all(np.isfinite(overlap.weights).all() for overlap in overlaps):
            raise BlowUpError(
                "A state is no longer finite, so no more circuits were run. Take more steps, or "
                "give the optimizer a smaller learning rate."
            )
        circuits = sum(len(overlap.weights) for overlap in overlaps)
        wanted = circuits * (shots or 0)
        if self.budget is not None and self.shots_run + wanted > self.budget:
            raise BudgetError(
                f"The next batch needs {wanted:,} shots, and {self.shots_run:,} of the shot_budget "
                f"of {self.budget:,} are spent. Raise it; with a checkpoint, the run goes on from "
                "its last step."
            )
        outcomes = self._run(overlaps, shots)
        self.circuits_run, self.shots_run = self.circuits_run + circuits, self.shots_run + wanted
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


def _from_counts(ones: np.ndarray, shots: int) -> Outcome:
    means = 1 - 2 * ones / shots
    # A unanimous count is no proof of zero variance.
    return means, np.maximum(1 - means**2, 1 / shots) / shots


class Draws(Device):
    """A noise-free device's statistics: each test's exact value, then a binomial draw if any."""

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        if shots is None:
            return [(overlap.means(), np.zeros(len(overlap.weights))) for overlap in overlaps]
        chances = (np.clip((1 - overlap.means()) / 2, 0, 1) for overlap in overlaps)
        return [_from_counts(self.rng.binomial(shots, chance), shots) for chance in chances]


class _Shape(NamedTuple):
    circuit: QuantumCircuit
    angles: AngleMap


class CircuitDevice(Device):
    """Runs real circuits. Each shape is built and transpiled once."""

    def __init__(self, shots: int | None, transpiler: Any, seed: int | None = None) -> None:
        super().__init__(shots, seed)
        self._transpiler = getattr(transpiler, "run", transpiler)
        self._shapes: dict[str, _Shape] = {}

    def circuit(self, overlap: Overlap) -> QuantumCircuit:
        """Return the circuit that would run for an overlap."""
        return self._shape(overlap).circuit

    def _shape(self, overlap: Overlap) -> _Shape:
        if overlap.key not in self._shapes:
            circuit, parameters = overlap.circuit()
            if not isinstance(circuit := self._transpile(circuit), QuantumCircuit):
                raise InputError(f"The transpiler must return a circuit; got {circuit!r:.80}.")
            circuit, expressions = _with_plain_parameters(circuit)
            self._shapes[overlap.key] = _Shape(circuit, AngleMap(expressions, list(parameters)))
        return self._shapes[overlap.key]

    def _run(self, overlaps: Sequence[Overlap], shots: int | None) -> list[Outcome]:
        groups: dict[str, list[int]] = {}
        for position, overlap in enumerate(overlaps):
            groups.setdefault(overlap.key, []).append(position)
        batches = []
        for positions in groups.values():
            circuit, angles = self._shape(overlaps[positions[0]])
            batches.append(
                Batch(circuit, angles(np.vstack([overlaps[i].angles() for i in positions])))
            )
        outcomes: dict[int, Outcome] = {}
        for positions, outcome in zip(groups.values(), self._execute(batches, shots), strict=True):
            cuts = np.cumsum([len(overlaps[i].weights) for i in positions])[:-1]
            pieces = zip(*(np.split(array, cuts) for array in outcome), strict=True)
            outcomes.update(zip(positions, pieces, strict=True))
        return [outcomes[position] for position in range(len(overlaps))]

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        raise NotImplementedError

    def _execute(self, batches: list[Batch], shots: int | None) -> list[Outcome]:
        raise NotImplementedError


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
    """What a kind of backend must offer."""

    max_qubits: int

    def transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Rewrite a measured circuit for the backend."""

    def count_ones(
        self, batches: Sequence[Batch], shots: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Return, for each batch and each row, how many of `shots` shots read 1."""


class Counts(CircuitDevice):
    """Real shots on a backend."""

    def __init__(
        self, runner: Runner, name: str, shots: int, transpiler: Any, seed: int | None
    ) -> None:
        super().__init__(shots, transpiler, seed)
        self._runner, self.name, self.max_qubits = runner, name, runner.max_qubits

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        measured = QuantumCircuit(circuit.num_qubits, 1).compose(circuit)
        measured.measure(0, 0)
        return (self._transpiler or self._runner.transpile)(measured)

    def _execute(self, batches: list[Batch], shots: int | None) -> list[Outcome]:
        assert shots is not None
        return [
            _from_counts(ones, shots) for ones in self._runner.count_ones(batches, shots, self.rng)
        ]


def transpiler_for(backend: Any) -> Callable[[QuantumCircuit], QuantumCircuit]:
    """Return a reproducible transpiler whose output does not depend on any angle's value."""
    from qiskit.transpiler import generate_preset_pass_manager

    target = backend.target
    # A simulator that takes the gates as they are is spared the loading of Qiskit's plugins.
    if all(
        target.instruction_supported(name) and target.qargs_for_operation_name(name) is None
        for name in ELEMENTARY
    ):
        return lambda circuit: circuit
    return generate_preset_pass_manager(1, target=target, seed_transpiler=0).run
