import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import RXXGate, UnitaryGate, XGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2

from qiskit_qvpde._errors import InputError
from qiskit_qvpde._numerics.simulator.skeleton import (
    ELEMENTARY,
    Skeleton,
    append_ops,
    count_cx,
    lower,
)
from qiskit_qvpde.library import (
    ZGRQFT,
    AdderGate,
    DiagonalGate,
    HadamardTest,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)
from qiskit_qvpde.library._cell import CellGate
from qiskit_qvpde.library._hadamard import hadamard_ops
from qiskit_qvpde.library._series_diagonal import SeriesDiagonalGate


def own_circuit(prefix):
    a, b, c = ParameterVector(prefix, 3)
    circuit = QuantumCircuit(3, global_phase=b / 3 + 0.2)
    circuit.rz(c, 2)
    circuit.rx(a, 0)
    circuit.ry(a * b, 0)
    circuit.rx(0.3, 0)
    circuit.rx(c, 0)
    circuit.cry(b, 0, 1)
    circuit.h(2)
    circuit.cp(c, 1, 2)
    circuit.u(a, 0.4, c, 1)
    return circuit


FAMILIES = [
    lambda prefix: RealZGRQFT(3, 1, parameter_prefix=prefix),
    lambda prefix: ZGRQFT(3, 1, parameter_prefix=prefix),
    lambda prefix: ZGRQFT((1, 2), 0, parameter_prefix=prefix),
    lambda prefix: SpectralAnsatz(3, 2, "quarter_wave", parameter_prefix=prefix),
    lambda prefix: UniversalLayeredAnsatz(3, 1, parameter_prefix=prefix),
    own_circuit,
]
OPERATORS = [
    lambda prefix: AdderGate(3),
    lambda prefix: AdderGate(3, -3),
    lambda prefix: (AdderGate(2, -1), [2, 0]),
    lambda prefix: DiagonalGate(FAMILIES[0](prefix)),
    lambda prefix: DiagonalGate(FAMILIES[1](prefix)).inverse(),
    lambda prefix: DiagonalGate(own_circuit(prefix)),
    lambda prefix: (DiagonalGate(UniversalLayeredAnsatz(2, 1, parameter_prefix=prefix)), (1, 2)),
    lambda prefix: CellGate(3, 5),
    lambda prefix: (CellGate(2, 0).inverse(), (0, 1)),
    lambda prefix: SeriesDiagonalGate((3,), (2,), ParameterVector(prefix, 7)),
    lambda prefix: SeriesDiagonalGate((1, 2), (1, 1), ParameterVector(prefix, 7)).inverse(),
    lambda prefix: SeriesDiagonalGate((3,), (0,), ParameterVector(prefix, 1)),
    lambda prefix: SeriesDiagonalGate((3,), (0,), ParameterVector(prefix, 1)).inverse(),
    own_circuit,
    lambda prefix: (XGate(), [1]),
    lambda prefix: (RXXGate(Parameter(prefix)), [0, 2]),
    lambda prefix: (UnitaryGate(random_unitary(4, seed=1)), [1, 0]),
]


def measured(circuit):
    return Statevector(circuit).expectation_value(Pauli("Z"), [0]).real


def bound(ansatz, seed):
    angles = np.random.default_rng(seed).uniform(-3, 3, ansatz.num_parameters)
    return ansatz.assign_parameters(angles)


def in_circuit(operator):
    if isinstance(operator, QuantumCircuit):
        return operator
    circuit = QuantumCircuit(operator.num_qubits)
    circuit.append(operator, circuit.qubits)
    return circuit


def bind(part, values):
    circuit = in_circuit(part).assign_parameters(values, strict=False)
    return circuit if isinstance(part, QuantumCircuit) else circuit.data[0].operation


def overlap(bra, operators, ket):
    """The overlap from each operator's own matrix, cut to its block with work qubits at 0."""
    state = Statevector(ket)
    for operator, qubits in reversed(operators):
        size = 2 ** len(qubits)
        state = state.evolve(Operator(in_circuit(operator)).data[:size, :size], list(qubits))
    return np.vdot(Statevector(bra).data, state.data)


def check_every_route(bra, operators, ket, seed):
    test = HadamardTest(bra, operators, ket)
    rng = np.random.default_rng(seed)
    values = {parameter: rng.uniform(-3, 3) for parameter in test.parameters}
    fixed = bind(bra, values), [(bind(o, values), q) for o, q in test.operators], bind(ket, values)
    expected = overlap(*fixed)
    assert measured(test.assign_parameters(values)) == pytest.approx(expected.real, abs=1e-10)
    assert measured(HadamardTest(*fixed, "imag")) == pytest.approx(expected.imag, abs=1e-10)

    phase = Parameter("phase")
    ops, width = hadamard_ops(bra, operators, ket, phase)
    assert {op.name for op in ops} <= set(ELEMENTARY)
    assert width == test.num_qubits
    flat = QuantumCircuit(width)
    append_ops(flat, ops)
    value = measured(flat.assign_parameters({**values, phase: 0.7}))
    assert value == pytest.approx((np.exp(0.7j) * expected).real, abs=1e-10)


@pytest.mark.parametrize("operator", range(len(OPERATORS)))
@pytest.mark.parametrize("offset", [0, 1])
def test_each_operator_between_like_and_unlike_states(operator, offset):
    bra, ket = (FAMILIES[(operator + i) % len(FAMILIES)](p) for i, p in ((0, "b"), (offset, "k")))
    check_every_route(bra, [OPERATORS[operator]("o")], ket, seed=operator)


@given(
    st.sampled_from(FAMILIES),
    st.sampled_from(["itself", "its like", *FAMILIES[::2]]),
    st.lists(st.sampled_from(OPERATORS), max_size=3),
    st.integers(0, 2**16),
)
def test_any_product_of_operators(family, other, makers, seed):
    ket = family("k")
    bra = ket if other == "itself" else (family if other == "its like" else other)("b")
    check_every_route(bra, [make(f"o{i}") for i, make in enumerate(makers)], ket, seed)


@given(st.integers(0, 2**16))
def test_random_circuits(seed):
    bra, middle, factor, ket = (random_circuit(3, 3, seed=seed + i) for i in range(4))
    test = HadamardTest(bra, [middle, DiagonalGate(factor)], ket)
    product = Operator(middle).data @ (Statevector(factor).data * Statevector(ket).data)
    assert measured(test) == pytest.approx(np.vdot(Statevector(bra).data, product).real, abs=1e-10)


@pytest.mark.parametrize("angle", [0, 1e-14, 1e-11, 1e-8, np.pi / 2, np.pi - 1e-8, np.pi])
def test_angles_near_those_that_save_a_gate(angle):
    factor = ZGRQFT(2, 1).assign_parameters([angle] * 7)
    bra, ket = bound(ZGRQFT(2, 0), 0), bound(ZGRQFT(2, 1), 1)
    test = HadamardTest(bra, [DiagonalGate(factor)], ket)
    assert measured(test) == pytest.approx(overlap(bra, test.operators, ket).real, abs=1e-11)


@pytest.mark.parametrize("bra", [ZGRQFT((2, 3), (0, 1)), ZGRQFT((2, 3), 1), RealZGRQFT(5, 1)])
@pytest.mark.parametrize("change", [None, "before", "after"])
def test_adders_on_a_complex_fourier_series(bra, change):
    ket, turn = ZGRQFT((2, 3), (0, 1), parameter_prefix="k"), QuantumCircuit(5)
    turn.ry(0.7, 0)
    if change:
        ket.compose(turn, front=change == "before", inplace=True)
    x, y = (AdderGate(2, -1), (3, 4)), (AdderGate(3, 3), (0, 1, 2))
    check_every_route(bra, [(AdderGate(3), (2, 1, 0)), y, x, y], ket, seed=0)


def test_skeleton_circuits_carry_their_phase():
    skeleton = Skeleton(SpectralAnsatz(3, 2, "sine", complex_valued=True))
    bra, factor, ket = (skeleton.circuit(ParameterVector(p, 7)) for p in "bfk")
    check_every_route(bra, [AdderGate(3), DiagonalGate(factor)], ket, seed=0)


def test_clashing_names_become_one_vector_in_the_order_written():
    bra, factor, ket = (RealZGRQFT(3, 1) for _ in range(3))
    test = HadamardTest(bra, [DiagonalGate(factor), AdderGate(3)], ket)
    assert [p.name for p in test.parameters] == [f"angle[{i}]" for i in range(6)]
    angles = np.random.default_rng(0).uniform(-3, 3, (3, 2))
    left, middle, right = (bra.read_out(1, row) for row in angles)
    expected = left @ (middle * np.roll(right, -1))
    assert measured(test.assign_parameters(angles.ravel())) == pytest.approx(expected)
    assert (test.bra, test.ket, test.part) == (bra, ket, "real")
    assert [qubits for _, qubits in test.operators] == [(0, 1, 2)] * 2


def test_parameters_that_do_not_matter_can_still_be_bound():
    ansatz = ZGRQFT(3, 1)
    test = HadamardTest(ansatz, [], ansatz)
    assert list(test.parameters) == list(ansatz.parameters)
    assert count_cx(lower(test)[0]) == 0
    assert measured(bound(test, 0)) == pytest.approx(1)


def cx_count(circuit):
    return (
        transpile(circuit, basis_gates=["u", "cx"], optimization_level=1).count_ops().get("cx", 0)
    )


def test_equal_angles_cost_nothing():
    state = bound(UniversalLayeredAnsatz(3, 2), 0)
    test = HadamardTest(state, [AdderGate(3)], state.copy())
    assert cx_count(test) <= cx_count(state) + cx_count(in_circuit(AdderGate(3).control()))


def test_the_shared_tail_is_dropped():
    counts = {cx_count(HadamardTest(ZGRQFT(n, 2), [], ZGRQFT(n, 2))) for n in (3, 6, 20)}
    assert len(counts) == 1


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize(
    ("ansatz", "limit"),
    [
        (UniversalLayeredAnsatz(2, 1), 0.5),
        (UniversalLayeredAnsatz(6, 3), 0.5),
        (RealZGRQFT(3, 1), 0.25),
        (RealZGRQFT(8, 4), 0.25),
        (ZGRQFT(2, 0), 0.25),
        (ZGRQFT(8, 3), 0.25),
        (ZGRQFT(10, 0), 0.25),
    ],
)
def test_is_far_shallower_than_controlling_both_circuits(ansatz, limit, shifted):
    bra, ket, n = bound(ansatz, 0), bound(ansatz, 1), ansatz.num_qubits
    operators = [AdderGate(n)] * shifted
    plain = QuantumCircuit(n + 1)
    for gate in (ket.to_gate(), *operators, bra.inverse().to_gate()):
        plain.append(gate.control(annotated=False), plain.qubits)
    assert cx_count(HadamardTest(bra, operators, ket)) <= limit * cx_count(plain)


def test_a_diagonal_adds_few_gates_to_its_own_state():
    factor = ZGRQFT(5, 3, parameter_prefix="f")
    bra, ket = ZGRQFT(5, 1, parameter_prefix="b"), ZGRQFT(5, 1, parameter_prefix="k")
    without = cx_count(HadamardTest(bra, [], ket)) + cx_count(ket)
    assert cx_count(HadamardTest(bra, [DiagonalGate(factor)], ket)) <= (
        without + cx_count(factor) + 5 * 5
    )


def test_aer_binds_every_angle():
    # Aer runs a parameterized controlled rotation as angle 0.
    bra, factor, ket = (own_circuit(prefix) for prefix in "bfk")
    test = HadamardTest(bra, [own_circuit("o"), DiagonalGate(factor), AdderGate(3)], ket)
    compiled = transpile(test, AerSimulator())
    free = {each.name for each in compiled.data if each.is_parameterized()}
    assert not free & {"cry", "crx", "crz", "cp"}
    angles = np.random.default_rng(0).uniform(-3, 3, test.num_parameters)
    observable = SparsePauliOp("I" * 6 + "Z").apply_layout(compiled.layout)
    value = EstimatorV2().run([(compiled, observable, angles)]).result()[0].data.evs
    assert value == pytest.approx(measured(test.assign_parameters(angles)))


def measuring():
    circuit = QuantumCircuit(3)
    circuit.measure_all()
    return circuit


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"part": "both"}, "'real' or 'imag'"),
        ({"bra": ZGRQFT(2, 0)}, "same number of qubits; got 2 and 3"),
        ({"ket": np.ones(8)}, "must be a QuantumCircuit"),
        ({"ket": measuring()}, "unitary"),
        ({"operators": AdderGate(3)}, "must be a list"),
        ({"operators": [np.eye(8)]}, "UnitaryGate"),
        ({"operators": [measuring()]}, "unitary"),
        ({"operators": [AdderGate(2)]}, "acts on 2 data qubits; got 3"),
        ({"operators": [(AdderGate(2), [0, 0])]}, "distinct integers from 0 to 2"),
        ({"operators": [(AdderGate(2), [2, 3])]}, "distinct integers from 0 to 2"),
    ],
)
def test_mistakes_are_named(change, message):
    arguments = {"bra": QuantumCircuit(3), "operators": [], "ket": QuantumCircuit(3)}
    with pytest.raises(InputError, match=message):
        HadamardTest(**arguments | change)
