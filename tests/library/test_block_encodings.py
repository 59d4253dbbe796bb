import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qpy
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Statevector

from qiskit_qvpde._errors import InputError
from qiskit_qvpde.library import ZGRQFT, DiagonalGate, RealZGRQFT
from qiskit_qvpde.library._cell import CellGate
from qiskit_qvpde.library._series_diagonal import (
    SeriesDiagonalGate,
    num_series_diagonal_angles,
    series_diagonal_angles,
)


def assert_multiplies_by(gate, factors):
    size = 2 ** (gate.num_qubits - gate.num_work_qubits)
    assert np.allclose(Operator(gate).data[:size, :size], np.diag(factors))
    assert np.allclose(Operator(gate.inverse()).data[:size, :size], np.diag(np.conj(factors)))


@given(st.integers(1, 2), st.integers(0, 2**16))
def test_diagonal_holds_any_state_with_its_phase(n, seed):
    state = random_circuit(n, 3, seed=seed)
    state.global_phase = seed
    assert_multiplies_by(DiagonalGate(state), Statevector(state).data)


def test_diagonal_takes_its_states_parameters_and_ignores_later_changes():
    state = ZGRQFT(2, 0)
    gate, expected = DiagonalGate(state), state.read_out(1, [0.1, 0.2, 0.3])
    assert gate.params == list(state.parameters)
    state.x(0)
    circuit = QuantumCircuit(4)
    circuit.append(gate, range(4))
    assert_multiplies_by(circuit.assign_parameters([0.1, 0.2, 0.3]).data[0].operation, expected)


def test_qpy_does_not_load_qiskits_diagonal_instead():
    circuit, file = QuantumCircuit(6), io.BytesIO()
    circuit.append(DiagonalGate(RealZGRQFT(3, 1)), range(6))
    # These two angles would also pass for the entries of Qiskit's gate.
    circuit.assign_parameters([1, -1], inplace=True)
    qpy.dump(circuit, file)
    file.seek(0)
    assert Operator(qpy.load(file)[0]) == Operator(circuit)


@pytest.mark.parametrize(("n", "index"), [(1, 0), (1, 1), (3, 0), (3, 6), (3, 7), (6, 37)])
def test_cell_is_a_projector(n, index):
    assert_multiplies_by(CellGate(n, index), np.arange(2**n) == index)


@pytest.mark.parametrize(
    ("sizes", "bands"),
    [((3,), (0,)), ((1,), (1,)), ((4,), (2,)), ((3,), (3,)), ((2, 2), (0, 2)), ((2, 1), (2, 1))],
)
def test_series_multiplies_by_its_function(sizes, bands):
    rng, shape = np.random.default_rng(0), [2**m for m in bands]
    coefficients = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    coefficients.flat[2:3] = 0
    values = coefficients
    for n, m in zip(sizes, bands, strict=True):
        waves = np.exp(2j * np.pi * np.outer(np.fft.fftfreq(2**m, 2.0**-m), np.arange(2**n)) / 2**n)
        values = np.tensordot(values, waves, (0, 0))
    norm, angles = series_diagonal_angles(coefficients)
    assert norm == pytest.approx(np.abs(coefficients).sum())
    assert len(angles) == num_series_diagonal_angles(bands)
    assert_multiplies_by(SeriesDiagonalGate(sizes, bands, angles), values.ravel() / norm)
    assert_multiplies_by(SeriesDiagonalGate(sizes, bands, 0 * angles), np.ones(values.size))


def test_a_zero_series_has_zero_norm_and_angles():
    norm, angles = series_diagonal_angles(np.zeros(4))
    assert norm == 0
    assert not angles.any()


def resetting():
    circuit = QuantumCircuit(1)
    circuit.initialize([0, 1])
    return circuit


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: DiagonalGate([1, -1]), "must be a QuantumCircuit"),
        (lambda: DiagonalGate(resetting()), "unitary"),
        (lambda: CellGate(2, 4), "below 4"),
        (lambda: SeriesDiagonalGate((2,), (3,), [0] * 15), "at most"),
        (lambda: SeriesDiagonalGate((2,), (1,), [0]), "takes 3 angles"),
        (lambda: series_diagonal_angles(np.ones(3)), "power of two"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
