import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_qvpde._devices.ionq.gates import to_native, to_standard

ANGLES = ParameterVector("a", 3)


@st.composite
def circuits(draw):
    circuit = QuantumCircuit(3, 1)
    fixed = st.sampled_from([0.0, np.pi / 2, -np.pi / 2, np.pi, 0.3, -7.0])
    free = st.sampled_from([*ANGLES, -ANGLES[0], ANGLES[1] / 2 - ANGLES[2] + 1])
    for _ in range(draw(st.integers(0, 14))):
        first, second, _ = draw(st.permutations(range(3)))
        name = draw(st.sampled_from(["rx", "ry", "rz", "h", "x", "cx", "sandwich", "sandwich"]))
        if name == "sandwich":
            circuit.cx(first, second)
            rotation = draw(st.sampled_from([circuit.rx, circuit.ry, circuit.rz]))
            rotation(draw(fixed | free), draw(st.sampled_from([second, second, first])))
        if name in ("cx", "sandwich"):
            circuit.cx(first, second)
        else:
            getattr(circuit, name)(*([draw(fixed | free)] if name[0] == "r" else []), first)
    circuit.measure(0, 0)
    return circuit


def unitary(circuit, values):
    bound = circuit.assign_parameters(values[: circuit.num_parameters])
    return Operator(bound.remove_final_measurements(inplace=False)).data


VALUES = st.lists(st.floats(-10, 10), min_size=3, max_size=3)


@given(circuits(), VALUES)
def test_standard_gates_keep_the_unitary(circuit, values):
    standard = to_standard(circuit)
    assert standard.parameters == circuit.parameters
    assert standard.count_ops().keys() <= {"rx", "ry", "rz", "h", "x", "cx", "rzz", "measure"}
    assert np.allclose(unitary(standard, values), unitary(circuit, values))


@pytest.mark.parametrize("entangler", ["ms", "zz"])
@given(circuits(), VALUES)
def test_native_gates_differ_only_by_final_phases(entangler, circuit, values):
    native = to_native(circuit, entangler)
    assert native.parameters == circuit.parameters
    assert native.count_ops().keys() <= {"gpi", "gpi2", entangler, "measure"}
    assert native.count_ops().get(entangler) == circuit.count_ops().get("cx")
    difference = unitary(native, values) @ unitary(circuit, values).conj().T
    assert np.allclose(abs(difference), np.eye(8))


@pytest.mark.parametrize("rotation", ["ry", "rz"])
def test_a_rotation_between_two_cx_is_one_two_qubit_gate(rotation):
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    getattr(circuit, rotation)(Parameter("θ"), 1)
    circuit.cx(0, 1)
    assert to_standard(circuit).num_nonlocal_gates() == 1


def test_rz_costs_no_pulse_and_keeps_its_parameter():
    circuit = QuantumCircuit(1, 1)
    circuit.rz(Parameter("θ"), 0)
    circuit.measure(0, 0)
    native = to_native(circuit, "zz")
    assert native.count_ops() == {"measure": 1}
    assert native.parameters == circuit.parameters


def test_phase_gates_are_lowered():
    circuit = QuantumCircuit(3)
    circuit.p(0.3, 0)
    circuit.cp(ANGLES[0], 0, 1)
    circuit.mcp(0.7, [0, 1], 2)
    standard = to_standard(circuit)
    assert not standard.count_ops().keys() & {"p", "cp", "mcphase"}
    assert np.allclose(unitary(standard, [0.4]), unitary(circuit, [0.4]))
