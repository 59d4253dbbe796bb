import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Operator, Statevector, random_statevector
from qiskit.transpiler.passes import HLSConfig

from qiskit_qvpde._errors import InputError
from qiskit_qvpde.library import AdderGate


def shift_matrix(n, shift):
    return np.eye(2**n)[(np.arange(2**n) + shift) % 2**n]


def controlled(matrix, num_controls, state):
    projector = np.diag(np.arange(2**num_controls) == state) * 1.0
    return np.kron(matrix, projector) + np.kron(
        np.eye(len(matrix)), np.eye(len(projector)) - projector
    )


def compile_with(gate, idle, method="default", **options):
    circuit = QuantumCircuit(gate.num_qubits + idle)
    circuit.append(gate, range(gate.num_qubits))
    config = HLSConfig(qvpde_adder=[method])
    return transpile(
        circuit, basis_gates=["u", "cx"], optimization_level=0, hls_config=config, **options
    )


@pytest.mark.parametrize("n", range(1, 5))
def test_every_shift_with_its_inverse_and_control(n):
    for shift in range(-1, 2**n + 1):
        gate, expected = AdderGate(n, shift), shift_matrix(n, shift)
        assert np.array_equal(np.array(gate), expected)
        assert np.allclose(Operator(gate.definition).data, expected)
        assert np.array_equal(gate.inverse().to_matrix(), expected.T)
        assert np.allclose(Operator(gate.control()).data, controlled(expected, 1, 1))


@given(st.integers(1, 3), st.integers(-9, 9), st.integers(1, 3), st.integers(0, 7))
def test_any_controls(n, shift, count, state):
    state %= 2**count
    gate = AdderGate(n, shift).control(count, ctrl_state=state)
    expected = controlled(shift_matrix(n, shift), count, state)
    assert np.allclose(Operator(compile_with(gate, 0)).data, expected)
    assert np.allclose(Operator(gate.inverse()).data, expected.T)
    assert np.allclose(Operator(gate.control(ctrl_state=0)).data, controlled(expected, 1, 0))


@given(
    st.sampled_from(["default", "qft", "ladder"]),
    st.integers(3, 5),
    st.sampled_from([1, -1, 2, 3, -5, 0]),
    st.integers(0, 3),
    st.booleans(),
)
def test_every_construction_shifts_and_restores_its_ancillas(method, n, shift, idle, control):
    gate, matrix = AdderGate(n, shift), shift_matrix(n, shift)
    if control:
        gate, matrix = gate.control(), controlled(matrix, 1, 1)
    state, clean = random_statevector(len(matrix), seed=0).data, np.eye(2**idle)[0]
    result = Statevector(np.kron(clean, state)).evolve(compile_with(gate, idle, method))
    assert np.allclose(result.data, np.kron(clean, matrix @ state))


def test_dirty_qubits_are_left_alone():
    compiled = compile_with(AdderGate(5), 2, qubits_initially_zero=False)
    assert np.allclose(Operator(compiled).data, np.kron(np.eye(4), shift_matrix(5, 1)))


@pytest.mark.parametrize(
    ("gate", "idle", "method", "count"),
    [
        (AdderGate(2), 0, "default", 1),
        (AdderGate(2).control(), 0, "default", 5),
        (AdderGate(8), 0, "default", 85),
        (AdderGate(8), 1, "default", 68),
        (AdderGate(8), 5, "default", 40),
        (AdderGate(8), 5, "ladder", 40),
        (AdderGate(8), 5, "qft", 85),
        (AdderGate(8).control(), 0, "default", 113),
        (AdderGate(8).control(), 6, "default", 47),
    ],
)
def test_cx_counts(gate, idle, method, count):
    assert compile_with(gate, idle, method).count_ops()["cx"] == count


def test_a_wide_adder_is_simulated_without_its_matrix():
    circuit = QuantumCircuit(16)
    circuit.append(AdderGate(16), range(16))
    assert Statevector(circuit).data[-1] == pytest.approx(1)


def test_gates_differ_by_their_shift():
    assert AdderGate(3) == AdderGate(3) != AdderGate(3, -1)


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (3, 0.5), (3, "1")])
def test_mistakes_are_named(arguments):
    with pytest.raises(InputError, match="must be"):
        AdderGate(*arguments)
