import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import get_standard_gate_name_mapping, real_amplitudes
from qiskit.quantum_info import Statevector

from qiskit_qvpde._errors import InputError
from qiskit_qvpde._numerics.simulator.kernel import kernel_for, skeleton_states
from qiskit_qvpde._numerics.simulator.skeleton import Skeleton
from qiskit_qvpde.library._layered import UniversalLayeredAnsatz

GATES = {
    name: gate
    for name, gate in get_standard_gate_name_mapping().items()
    if name not in ("measure", "reset", "delay")
}


def simulate(circuit, angles):
    return Statevector(circuit.assign_parameters(angles)).data


def assert_matches_simulation(circuit, angles=None):
    rng = np.random.default_rng(1)
    angles = rng.uniform(-3, 3, circuit.num_parameters) if angles is None else angles
    kernel = pickle.loads(pickle.dumps(kernel_for(circuit)))
    state = simulate(circuit, angles)
    derivatives = np.reshape(
        [
            (simulate(circuit, angles + step) - simulate(circuit, angles - step)) / 2e-6
            for step in 1e-6 * np.eye(len(angles))
        ],
        (len(angles), len(state)),
    )
    vector = rng.normal(size=len(state)) + 1j * rng.normal(size=len(state))
    (first, jacobian), (second, pullback) = kernel.jacobian(angles), kernel.vjp(angles)
    for found in kernel.state(angles), first, second:
        np.testing.assert_allclose(found, state, atol=1e-12)
        assert np.isrealobj(found) == np.isrealobj(jacobian) == kernel.is_real
    np.testing.assert_allclose(jacobian, derivatives, atol=1e-7)
    np.testing.assert_allclose(pullback(vector), (derivatives.conj() @ vector).real, atol=1e-6)
    return kernel


@pytest.mark.parametrize(("num_qubits", "reps"), [(2, 1), (3, 2), (4, 1), (5, 1)])
def test_layered_ansatz(num_qubits, reps):
    assert assert_matches_simulation(UniversalLayeredAnsatz(num_qubits, reps)).is_real


@pytest.mark.parametrize("name", sorted(GATES))
def test_every_standard_gate(name):
    gate, circuit = GATES[name], QuantumCircuit(4)
    for qubit in range(4):
        circuit.u(1 + qubit, 0.3, 0.5 * qubit, qubit)
    circuit.append(gate, [2, 0, 3, 1][: gate.num_qubits])
    assert_matches_simulation(circuit)


@given(st.integers(1, 5), st.integers(0, 25), st.integers(0, 2**32))
def test_random_circuits_with_shared_parameters_and_expressions(width, length, seed):
    rng = np.random.default_rng(seed)
    a, b, c = ParameterVector("p", 3)
    choices = [a, b, c, 0.7, 2 * a - b + 1, a * c, b.sin()]
    gates = [gate for gate in GATES.values() if 0 < gate.num_qubits <= min(width, 3)]
    circuit = QuantumCircuit(width, global_phase=choices[rng.integers(7)])
    for gate in (gates[i] for i in rng.integers(len(gates), size=length)):
        angles = [choices[i] for i in rng.integers(7, size=len(gate.params))]
        circuit.append(gate.base_class(*angles), rng.permutation(width)[: gate.num_qubits].tolist())
    assert_matches_simulation(circuit)


def test_a_long_run_of_gates_on_one_pair():
    assert_matches_simulation(real_amplitudes(2, reps=12))


def test_an_empty_circuit():
    assert assert_matches_simulation(QuantumCircuit(2)).is_real


def test_a_real_state_is_recognized_behind_complex_gates():
    circuit = real_amplitudes(3, reps=1)
    circuit.ccx(0, 1, 2)
    circuit.z(1)
    assert assert_matches_simulation(circuit).is_real
    circuit.rz(Parameter("z"), 0)
    assert not assert_matches_simulation(circuit).is_real


@pytest.mark.parametrize("function", ["log", "arcsin"])
def test_an_expression_with_a_limited_domain(function):
    circuit = QuantumCircuit(1)
    circuit.rx(getattr(Parameter("a"), function)(), 0)
    assert not assert_matches_simulation(circuit, np.array([0.4])).is_real


def test_a_pullback_outlives_changes_to_its_arrays():
    kernel, angles = kernel_for(UniversalLayeredAnsatz(2, 1)), np.arange(6.0)
    expected = kernel.jacobian(angles)[1].sum(axis=1)
    state, pullback = kernel.vjp(angles)
    state[:] = angles[:] = 0
    assert np.allclose([pullback(np.ones(4)), pullback(np.ones(4))], expected)


def test_a_register_too_wide_for_matrices():
    kernel = kernel_for(UniversalLayeredAnsatz(17, 1))
    state, pullback = kernel.vjp(np.linspace(0, 9, 96))
    assert np.linalg.norm(state) == pytest.approx(1)
    assert np.allclose(pullback(state), 0)


@pytest.mark.parametrize("rows", [0, 1, 2000])
def test_skeleton_states_take_an_angle_for_each_gate(rows):
    a = Parameter("a")
    circuit = QuantumCircuit(3, global_phase=a)
    circuit.h([0, 1])
    circuit.cry(a, 0, 2)
    circuit.rzz(2 * a, 1, 2)
    skeleton = Skeleton(circuit)
    angles = np.random.default_rng(0).uniform(-3, 3, (rows, len(skeleton.variable)))
    states = skeleton_states(skeleton, angles)
    assert states.shape == (rows, 8)
    for row, state in zip(angles[::-400], states[::-400], strict=True):
        assert np.allclose(state, Statevector(skeleton.circuit(row)).data)


def test_mistakes_are_explained():
    circuit = real_amplitudes(2, reps=1)
    with pytest.raises(InputError, match="4 parameters"):
        kernel_for(circuit).state(np.zeros(5))
    with pytest.raises(InputError, match=r"\(rows, 4\)"):
        skeleton_states(Skeleton(circuit), np.zeros(4))
    circuit.measure_all()
    with pytest.raises(InputError, match="measure"):
        kernel_for(circuit)
