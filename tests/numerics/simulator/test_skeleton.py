import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, ParameterVector
from qiskit.circuit.library import QFTGate, SGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Statevector

from qiskit_qvpde._errors import InputError
from qiskit_qvpde._numerics.simulator.skeleton import (
    ELEMENTARY,
    AngleMap,
    Op,
    Skeleton,
    append_ops,
    lower,
    substitute,
)
from qiskit_qvpde.library import RealZGRQFT


def assert_lowers_exactly(circuit):
    ops, phase = lower(circuit)
    rebuilt = QuantumCircuit(circuit.num_qubits, global_phase=phase)
    append_ops(rebuilt, ops)
    assert {op.name for op in ops} <= set(ELEMENTARY)
    assert np.allclose(Operator(rebuilt).data, Operator(circuit).data)


@given(st.integers(0, 2**16))
def test_lowering_keeps_the_unitary_and_its_phase(seed):
    assert_lowers_exactly(random_circuit(3, 4, seed=seed))


def test_annotated_and_open_controlled_gates():
    circuit = QuantumCircuit(3)
    circuit.append(SGate().control(2, annotated=True), range(3))
    circuit.barrier()
    circuit.cx(0, 1, ctrl_state=0)
    circuit.append(QFTGate(3), range(3))
    assert_lowers_exactly(circuit)


@pytest.mark.parametrize("name", ["h", "u", "id", "barrier"])
def test_a_users_gate_is_not_taken_for_its_namesake(name):
    inner, circuit = QuantumCircuit(1, name=name), QuantumCircuit(1)
    inner.ry(0.3, 0)
    circuit.append(inner.to_gate(), [0])
    assert lower(circuit) == ([Op("ry", (0,), 0.3)], 0)


def test_the_gates_do_not_depend_on_the_angles():
    ansatz = RealZGRQFT(4, 2)
    free, zero = lower(ansatz)[0], lower(ansatz.assign_parameters(np.zeros(6)))[0]
    assert [op[:2] for op in free] == [op[:2] for op in zero]


def test_an_opaque_gate_is_refused():
    circuit = QuantumCircuit(1)
    circuit.append(Gate("mystery", 1, []), [0])
    with pytest.raises(InputError, match="'mystery' has no definition"):
        lower(circuit)


def test_substitution_is_simultaneous():
    a, b = ParameterVector("t", 2)
    (swapped,) = substitute([Op("ry", (0,), a - 2 * b)], {a: b, b: a})
    assert substitute([swapped], {a: 1.0, b: 10.0})[0].angle == pytest.approx(8)


def test_angle_map_evaluates_and_differentiates():
    a, b = parameters = ParameterVector("t", 2)
    angles = AngleMap([b, 2 * a - b + 1, a * b.sin()], parameters)
    x, y = values = np.array([0.3, 0.7])
    assert np.allclose(angles(np.array([values] * 2)), [[y, 2 * x - y + 1, x * np.sin(y)]] * 2)
    assert np.allclose(
        angles.jacobian(values).toarray(), [[0, 1], [2, -1], [np.sin(y), x * np.cos(y)]]
    )


def test_a_skeleton_prepares_the_state_with_its_phase():
    circuit = RealZGRQFT(4, 2)
    circuit.p(circuit.parameters[0] ** 2, 1)
    values, skeleton = np.linspace(-2, 2, 6), Skeleton(circuit)
    state = Statevector(skeleton.circuit(skeleton.angles(values))).data
    assert np.allclose(state, Statevector(circuit.assign_parameters(values)).data)
