"""The transpilers save gates, and leave each outcome's chance as it was."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap, InstructionProperties, generate_preset_pass_manager

from qiskit_qvpde._devices.ionq.gates import to_ionq
from qiskit_qvpde._devices.partial_angles import angle_map
from qiskit_qvpde._devices.transpiling import GateVersion, transpiler_for
from qiskit_qvpde._numerics.series.modes import Modes
from qiskit_qvpde._numerics.simulator.skeleton import Skeleton, circuit_of
from qiskit_qvpde.library import UniversalLayeredAnsatz
from qiskit_qvpde.library._interference import interference_ops
from qiskit_qvpde.library._preparation import shallowest

ANGLES = ParameterVector("a", 3)
# A line of five with a spur, as at a corner of IBM's heavy hexagons.
LINKS = [(0, 1), (1, 2), (2, 3), (3, 4), (2, 5)]


def device(links=LINKS, entangler="cz", is_fractional=False):
    width, gates = 1 + np.max(links), ["rz", "sx", "x", entangler]
    backend = GenericBackendV2(int(width), gates, coupling_map=CouplingMap(links), seed=1)
    if is_fractional:
        backend.target.add_instruction(RZZGate(Parameter("θ")), dict(backend.target["cz"]))
        backend.target.add_instruction(RXGate(Parameter("θ")), dict(backend.target["sx"]))
    return backend


def newest(backend, **options):
    return transpiler_for(backend, gates=GateVersion(2), **options)


REWRITES = {
    "standard": lambda circuit: to_ionq(circuit, None, None, 2),
    "zz": lambda circuit: to_ionq(circuit, "zz", None, 2),
    "ms": lambda circuit: to_ionq(circuit, "ms", None, 2),
    "zz on a line": lambda circuit: to_ionq(circuit, "zz", LINKS, 2),
    "cz": newest(device()),
    "ecr": newest(device(entangler="ecr")),
    "fractional": newest(device(is_fractional=True)),
}


@st.composite
def circuits(draw):
    measured = draw(st.permutations(range(4)))[: draw(st.integers(1, 4))]
    circuit = QuantumCircuit(4, len(measured))
    fixed = st.sampled_from([0.0, np.pi / 2, -np.pi / 2, np.pi, 0.3, -7.0])
    angles = fixed | st.sampled_from([*ANGLES, ANGLES[1] / 2 - ANGLES[2] + 1])

    def add(name, one, other):
        arguments = {"cx": [one, other], "h": [one], "x": [one]}.get(name) or [draw(angles), one]
        getattr(circuit, name)(*arguments)

    def tilt():
        for qubit in draw(st.sampled_from([range(4), range(4), range(2), []])):
            circuit.rx(0.4 + qubit, qubit)
            circuit.ry(1.1 - qubit, qubit)

    tilt()
    for _ in range(draw(st.integers(1, 7))):
        control, target, third, _ = draw(st.permutations(range(4)))
        circuit.cx(control, target)
        for name in draw(st.lists(st.sampled_from(["rx", "ry", "rz", "h", "x", "cx"]), max_size=3)):
            add(name, *draw(st.permutations([target, control, third]))[:2])
        if draw(st.integers(0, 3)) < 3:
            circuit.cx(control, target)
    tilt()
    circuit.measure(measured, range(len(measured)))
    return circuit


def bound(circuit, values):
    free = list(circuit.parameters)
    return circuit.assign_parameters(angle_map(circuit, free, ANGLES)(np.array([values]))[0])


def chances(circuit):
    reads = {
        circuit.find_bit(item.clbits[0]).index: circuit.find_bit(item.qubits[0]).index
        for item in circuit.data
        if item.name == "measure"
    }
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    return state.probabilities([reads[bit] for bit in sorted(reads)])


def pairs_of(circuit):
    gates = (item for item in circuit.data if len(item.qubits) == 2)
    return [(item, tuple(circuit.find_bit(qubit).index for qubit in item.qubits)) for item in gates]


VALUES = st.lists(
    st.floats(-10, 10) | st.sampled_from([0, np.pi / 2, -np.pi / 2, np.pi]), min_size=3, max_size=3
)


@pytest.mark.parametrize("name", REWRITES)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(circuits(), VALUES)
def test_outcomes_keep_their_chances_and_angles_their_range(name, circuit, values):
    written = bound(REWRITES[name](circuit), values)
    np.testing.assert_allclose(chances(written), chances(bound(circuit, values)), atol=1e-7)
    for item, qubits in pairs_of(written):
        assert name in ("standard", "zz", "ms") or tuple(sorted(qubits)) in LINKS
        if name != "standard" and item.params:
            most = np.pi / 2 if item.name == "rzz" else 0.25
            assert 0 <= item.params[-1] <= most + 1e-12


def measured(ops, width):
    circuit = circuit_of(ops, width)
    circuit.measure_all()
    return circuit


def readout():
    skeleton = Skeleton(UniversalLayeredAnsatz(4, 3))
    count = len(skeleton.variable)
    free = list(ParameterVector("a", 2 * count + 1))
    return measured(interference_ops(skeleton, free[:count], free[count:-1], free[-1], []), 5)


def pointwise(n):
    basis = (Modes("fourier", 2**n, 15),)
    preparation = shallowest((basis, basis), True)
    return measured(preparation.ops(list(ParameterVector("a", preparation.num_angles))), n + 1)


@pytest.mark.parametrize(
    ("circuit", "most"), [(pointwise(4), 19), (pointwise(5), 29), (readout(), 62)]
)
def test_partial_angles_save_native_gates(circuit, most):
    assert to_ionq(circuit, "zz", None, 2).count_ops()["zz"] <= most
    assert to_ionq(circuit, "zz", None, 1).count_ops()["zz"] == circuit.count_ops()["cx"]


def test_a_line_takes_fewer_gates_than_qiskit_finds():
    backend = device(LINKS[:4])
    level_2 = generate_preset_pass_manager(2, backend, seed_transpiler=0).run
    assert len(pairs_of(newest(backend)(readout()))) < 0.85 * len(pairs_of(level_2(readout())))
    assert len(pairs_of(newest(backend)(pointwise(4)))) == 19


def test_fractional_gates_are_used_unless_gates_are_twirled():
    backend, twirling = (
        device(is_fractional=True),
        {"options": {"twirling": {"enable_gates": True}}},
    )
    fractional, whole = newest(backend)(readout()), newest(backend, primitive=twirling)(readout())
    assert "rzz" not in whole.count_ops()
    assert len(pairs_of(fractional)) < len(pairs_of(whole))


def test_an_estimator_finds_its_qubit_after_routing():
    circuit = readout().remove_final_measurements(inplace=False)
    values = np.random.default_rng(0).normal(size=circuit.num_parameters)
    values = dict(zip(circuit.parameters, values, strict=True))
    written = newest(device())(circuit).assign_parameters(values)
    np.testing.assert_allclose(
        Statevector(written).probabilities(written.layout.final_index_layout()[:5]),
        Statevector(circuit.assign_parameters(values)).probabilities(),
        atol=1e-9,
    )


@pytest.mark.parametrize(
    ("gate", "qubits", "error"), [("cz", (2, 3), 1.0), ("cz", (2, 3), 0.05), ("measure", (3,), 0.4)]
)
@pytest.mark.parametrize("circuit", [pointwise(4), readout()], ids=["pointwise", "readout"])
def test_a_poor_link_or_readout_is_avoided(gate, qubits, error, circuit):
    backend = device([(qubit, qubit + 1) for qubit in range(8)])
    backend.target.update_instruction_properties(gate, qubits, InstructionProperties(error=error))
    written = newest(backend)(circuit)
    costs = [
        backend.target[item.name][tuple(written.find_bit(q).index for q in item.qubits)].error
        for item in written.data
    ]
    assert max(costs) < 0.01


def test_a_broken_link_is_used_where_no_other_is_left():
    backend = device(LINKS[:4])
    backend.target.update_instruction_properties("cz", (1, 2), InstructionProperties(error=1.0))
    assert len(pairs_of(newest(backend)(pointwise(4)))) == 19


def test_a_broken_link_is_not_routed_over_where_it_would_save_swaps():
    star, backend = QuantumCircuit(4), device()
    for _ in range(3):
        star.ry(Parameter(f"θ{len(star)}"), range(4))
        star.cx(0, [1, 2, 3])
    backend.target.update_instruction_properties("cz", (2, 5), InstructionProperties(error=1.0))
    assert all(5 not in qubits for _, qubits in pairs_of(newest(backend)(star)))
