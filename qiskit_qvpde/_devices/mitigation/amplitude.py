"""A Hadamard test's amplitude as a function of its angles, by arithmetic on the data register."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from ..._memory import require_memory
from ..._numerics.series import rotation_tree as tree
from ..._numerics.series.modes import analyze, synthesize
from ..._numerics.simulator.kernel import kernel_for
from ..._numerics.simulator.skeleton import circuit_of, lower
from ..._overlaps.templates import lowest_modes, summed
from ...library import AdderGate, DiagonalGate
from ...library._block_encoding import is_adjoint
from ...library._cell import CellGate
from ...library._diagonal import diagonal_state
from ...library._hadamard_stages import GateOrCircuit, as_circuit
from ...library._series import SeriesAnsatz, series_as_built
from ...library._series_diagonal import SeriesDiagonalGate

Parts = tuple[QuantumCircuit, Sequence[tuple[Any, Sequence[int]]], QuantumCircuit]
"""A test's bra, its operators with their data qubits, and its ket."""

_Map = Callable[[np.ndarray], np.ndarray]


class _Vector(NamedTuple):
    """A vector ψ that depends on some parameters. `vjp` returns it and the map v ↦ Re⟨∂ᵢψ|v⟩."""

    parameters: Sequence[Parameter]
    vjp: Callable[[np.ndarray], tuple[np.ndarray, _Map]]


class _Fixed(NamedTuple):
    """An operator without free angles, which acts along the last axis."""

    apply: _Map
    adjoint: _Map


class Amplitude:
    """⟨bra|operators|ket⟩, with no control or work qubit simulated.

    Args:
        parts: The test. Only its states and Diagonals have free angles.
        parameters: Those angles, in the order in which they are passed.
    """

    def __init__(self, parts: Parts, parameters: Sequence[Parameter]) -> None:
        bra, operators, ket = parts
        require_memory(
            64.0 * (2 + len(operators)) * 2**ket.num_qubits,
            f"Finding the known values that calibrate a test on {ket.num_qubits} data qubits",
            "Use fewer qubits, or no mitigation.",
        )
        self._position = {parameter: i for i, parameter in enumerate(parameters)}
        self._ket = _state(ket)
        self._bra = self._ket if bra is ket else _state(bra)
        self._operators = [(_operator(gate), wires) for gate, wires in reversed(operators)]

    def __call__(self, angles: np.ndarray) -> tuple[complex, np.ndarray]:
        """Return the amplitude a and the gradient of |a|²."""
        pullbacks = []

        def evaluate(vector: _Vector) -> np.ndarray:
            positions = [self._position[parameter] for parameter in vector.parameters]
            values, pullback = vector.vjp(angles[positions])
            pullbacks.append((positions, pullback))
            return values

        def pull(vector: np.ndarray) -> None:
            positions, pullback = pullbacks.pop()
            if positions:
                gradient[positions] += 2 * pullback(vector)

        right, trail, gradient = evaluate(self._ket), [], np.zeros(len(angles))
        for operator, wires in self._operators:
            rows = _gathered(right, wires)
            factor = evaluate(operator) if isinstance(operator, _Vector) else operator
            trail.append((factor, wires, rows))
            rows = factor.apply(rows) if isinstance(factor, _Fixed) else factor * rows
            right = _scattered(rows, wires)
        left = evaluate(self._bra)
        amplitude = complex(np.vdot(left, right))

        pull(right * amplitude.conjugate())
        left = left * amplitude
        for factor, wires, before in reversed(trail):
            rows = _gathered(left, wires)
            if isinstance(factor, _Fixed):
                left = _scattered(factor.adjoint(rows), wires)
            else:
                pull((rows * before.conj()).sum(axis=0))
                left = _scattered(factor.conj() * rows, wires)
        pull(left)
        return amplitude, gradient


def _state(circuit: QuantumCircuit) -> _Vector:
    if not isinstance(circuit, SeriesAnsatz):
        return _Vector(list(circuit.parameters), kernel_for(circuit).vjp)

    # Only a folded test's template comes as a series, and its closed form suits any grid.
    series = series_as_built(circuit)

    def vjp(angles: np.ndarray) -> tuple[np.ndarray, _Map]:
        values = synthesize(series.basis, series.coefficients(angles))
        slopes = series.jacobian(angles).reshape(len(angles), -1).conj()
        return (
            values.ravel(),
            lambda v: (slopes @ analyze(series.basis, v.reshape(values.shape)).ravel()).real,
        )

    return _Vector(list(circuit.parameters), vjp)


def _operator(gate: GateOrCircuit) -> _Vector | _Fixed:
    if isinstance(gate, AdderGate):
        return _Fixed(lambda v: np.roll(v, -gate.shift, -1), lambda v: np.roll(v, gate.shift, -1))
    if isinstance(gate, CellGate):
        mask = np.arange(2 ** (gate.num_qubits - 1)) == gate.index
        return _Fixed(mask.__mul__, mask.__mul__)
    if isinstance(gate, DiagonalGate | SeriesDiagonalGate):
        vector = _state(diagonal_state(gate)) if isinstance(gate, DiagonalGate) else _series(gate)
        return _conjugate(vector) if is_adjoint(gate) else vector
    ops, phase = lower(as_circuit(gate))
    circuit = circuit_of(ops, gate.num_qubits, phase)
    return _Fixed(_evolution(circuit), _evolution(circuit.inverse()))


def _evolution(circuit: QuantumCircuit) -> _Map:
    from qiskit.quantum_info import Statevector

    wires = list(range(circuit.num_qubits))
    return lambda rows: Statevector(rows.ravel()).evolve(circuit, wires).data.reshape(rows.shape)


def _series(gate: SeriesDiagonalGate) -> _Vector:
    """Return the function that the gate multiplies by: each coefficient is a product of trees."""
    qubits, counts = tuple(n for n, _ in gate.axes), [2**m for _, m in gate.axes]

    def vjp(angles: np.ndarray) -> tuple[np.ndarray, _Map]:
        is_split = np.arange(len(angles)) < len(angles) // 2
        roots, moduli = tree.amplitudes(np.stack([angles, angles * is_split]), False)
        slopes = tree.jacobian(angles, False) * moduli
        slopes += tree.jacobian(angles * is_split, False) * is_split[:, None] * roots
        values = summed((roots * moduli).reshape(1, *counts), qubits, "forward")[0]
        return (
            values.ravel(),
            lambda v: (
                (slopes.conj() @ lowest_modes(v.reshape(values.shape), counts).ravel()).real
                * v.size**0.5
            ),
        )

    return _Vector(gate.params, vjp)


def _conjugate(vector: _Vector) -> _Vector:
    def vjp(angles: np.ndarray) -> tuple[np.ndarray, _Map]:
        values, pullback = vector.vjp(angles)
        return values.conj(), lambda v: pullback(v.conj())

    return _Vector(vector.parameters, vjp)


def _axes(size: int, wires: Sequence[int]) -> tuple[tuple[int, ...], list[int], range]:
    n = size.bit_length() - 1
    return (2,) * n, [n - 1 - wire for wire in wires], range(n - 1, n - 1 - len(wires), -1)


def _gathered(vector: np.ndarray, wires: Sequence[int]) -> np.ndarray:
    """View a state as rows along which only `wires` vary."""
    shape, own, last = _axes(vector.size, wires)
    return np.moveaxis(vector.reshape(shape), own, last).reshape(-1, 2 ** len(wires))


def _scattered(rows: np.ndarray, wires: Sequence[int]) -> np.ndarray:
    shape, own, last = _axes(rows.size, wires)
    return np.moveaxis(rows.reshape(shape), last, own).ravel()
