"""The matrix-product ansatz as a circuit, against NumPy's SVD and simulated states."""

import copy
import doctest
import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from qiskit_qvpde import InputError
from qiskit_qvpde._numerics.simulator.skeleton import count_cx, lower
from qiskit_qvpde.library import HadamardTest, MatrixProductAnsatz, _deferred, _matrix_product
from qiskit_qvpde.library._branches import Branches
from qiskit_qvpde.library._matrix_product import staircase_of
from qiskit_qvpde.library._recipe import recipe_of

both_kinds = pytest.mark.parametrize("is_complex", [False, True])
COPIES = [lambda c: c.copy(), copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]


def random_values(shape, is_complex, seed=0):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1] if is_complex else parts[0]


def prepared(ansatz, values):
    scale, angles = ansatz.read_in(values)
    return scale * Statevector(ansatz.assign_parameters(angles)).data


@given(
    st.lists(st.integers(1, 3), min_size=1, max_size=3),
    st.sampled_from([1, 2, 4, 16]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_read_in_is_the_truncated_svd(qubits, bond, is_complex, seed):
    ansatz = MatrixProductAnsatz(tuple(qubits), bond, complex_valued=is_complex)
    values = expected = random_values([2**n for n in qubits], is_complex, seed)
    for cut in range(1, sum(qubits)):
        left, sizes, right = np.linalg.svd(expected.reshape(2**cut, -1), full_matrices=False)
        expected = left[:, :bond] * sizes[:bond] @ right[:bond]
    assert np.allclose(prepared(ansatz, values), expected.ravel(), atol=1e-9)
    found = ansatz.read_out(*ansatz.read_in(values.ravel()))
    assert found.shape == values.shape
    assert np.iscomplexobj(found) == is_complex
    assert np.allclose(found.ravel(), expected.ravel(), atol=1e-9)


K = np.arange(64)
OF_BOND_TWO = {
    "zero": 0.0 * K,
    "negative constant": -np.ones(64),
    "exponential": np.exp(-K),
    "sine": np.sin(0.3 * K + 1),
    "step": np.where(K < 23, 1.0, -0.5),
    "GHZ": (K == 0) * 1.0 - (K == 63),
    "W": np.isin(K, 2 ** np.arange(6)) * 1.0,
    "tiny ramp": 1e-300 * K,
    "huge ramp": 1e300 * K,
}


@both_kinds
@pytest.mark.parametrize("bond", [2, 4, 8])
@pytest.mark.parametrize("name", OF_BOND_TWO)
def test_functions_of_low_rank_are_held_to_rounding(name, bond, is_complex):
    values = OF_BOND_TWO[name] * (np.exp(2j) if is_complex else 1)
    found = prepared(MatrixProductAnsatz(6, bond, complex_valued=is_complex), values)
    assert abs(found - values).max() <= 1e-12 * abs(values).max()


@both_kinds
@pytest.mark.parametrize(("bond", "count"), [(1, 0), (2, 17), (4, 83), (8, 281)])
def test_each_parameter_is_one_rotation_between_few_cx(bond, count, is_complex):
    ansatz = MatrixProductAnsatz(10, bond, complex_valued=is_complex)
    planned = ansatz.num_parameters
    assert set(ansatz.count_ops()) <= {"ry", "rz", "cx"}
    assert ansatz.count_ops().get("cx", 0) == count
    assert [angle for gate in ansatz.data for angle in gate.params] == list(ansatz.parameters)
    assert ansatz.num_parameters == planned


def test_bond_two_needs_only_a_line_of_qubits():
    ops, _ = lower(MatrixProductAnsatz(9, 2, complex_valued=True))
    assert {abs(op.qubits[0] - op.qubits[1]) for op in ops if op.name == "cx"} == {1}


@both_kinds
def test_two_states_share_their_gates(is_complex):
    ansatz = MatrixProductAnsatz(5, 2, complex_valued=is_complex)
    angles = np.random.default_rng(0).uniform(-3, 3, (2, ansatz.num_parameters))
    bra, ket = (ansatz.assign_parameters(row) for row in angles)
    found = Statevector(HadamardTest(bra, [], ket)).expectation_value(Pauli("Z"), [0])
    assert found == pytest.approx(Statevector(bra).inner(Statevector(ket)).real)
    branches = Branches(6)
    wide = [QuantumCircuit(6).compose(each, range(1, 6)) for each in (bra, ket)]
    branches.choose(lower(wide[0])[0], lower(wide[1])[0], range(1, 6))
    assert count_cx(branches.ops) <= 7 + ansatz.num_parameters + 1


@pytest.mark.parametrize("route", COPIES)
def test_a_large_one_is_sized_copied_and_named_without_its_gates(route, monkeypatch):
    monkeypatch.delattr(_deferred, "numbered_parameters")
    ansatz = route(MatrixProductAnsatz((20, 20), 32))
    assert (ansatz.num_qubits, ansatz.num_clbits, ansatz.num_parameters) == (40, 0, 31743)
    assert staircase_of(ansatz).shape == (2**20, 2**20)
    name, settings = json.loads(json.dumps(recipe_of(ansatz)))
    assert name == "MatrixProductAnsatz"
    assert staircase_of(MatrixProductAnsatz(**settings)) == staircase_of(ansatz)


@pytest.mark.parametrize("route", COPIES)
@pytest.mark.parametrize("is_built", [False, True])
def test_copies_are_equal_and_independent(route, is_built):
    ansatz = MatrixProductAnsatz(4, 2)
    ansatz.metadata = {"tags": []}
    assert not is_built or len(ansatz)
    twin = route(ansatz)
    assert twin.parameters[:] == ansatz.parameters[:]
    assert twin == ansatz
    assert staircase_of(twin) is not None
    twin.x(0)
    twin.metadata["tags"].append("changed")
    assert (len(twin), ansatz.metadata) == (len(ansatz) + 1, {"tags": []})
    assert set(MatrixProductAnsatz(4, 2).parameters).isdisjoint(ansatz.parameters)


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c.x(0),
        lambda c: c.clear(),
        lambda c: c.measure_all(),
        lambda c: c.data.pop(2),
        lambda c: c.data.insert(0, c.data.pop(2)),
        lambda c: setattr(c, "global_phase", 1),
        lambda c: c.assign_parameters(np.ones(11), inplace=True),
        lambda c: c.assign_parameters(c.parameters[::-1], inplace=True),
        lambda c: c.assign_parameters({c.parameters[0]: 2 * c.parameters[0]}, inplace=True),
    ],
)
def test_closed_forms_refuse_a_changed_circuit(change):
    ansatz = MatrixProductAnsatz(4, 2)
    change(ansatz)
    assert staircase_of(ansatz) is None
    assert recipe_of(ansatz) is None
    with pytest.raises(InputError, match="original ansatz"):
        ansatz.read_in(np.ones(16))


def test_circuits_derived_from_an_unbuilt_one_are_not_taken_for_it():
    for name in ("copy_empty_like", "inverse", "reverse_bits", "reverse_ops"):
        assert staircase_of(getattr(MatrixProductAnsatz(4, 2), name)()) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MatrixProductAnsatz(4, 3), "power of two.*Use 2 or 4"),
        (lambda: MatrixProductAnsatz(4, 0), "bond_dimension"),
        (lambda: MatrixProductAnsatz((4, 0), 2), "num_qubits"),
        (lambda: MatrixProductAnsatz(4, 2, complex_valued="yes"), "True or False"),
        (lambda: MatrixProductAnsatz(4, 2, parameter_prefix=3), "text"),
        (lambda: MatrixProductAnsatz(2, 2).read_in(np.ones(5)), "each grid point"),
        (lambda: MatrixProductAnsatz(1, 2).read_in([1, 1j]), "complex_valued=True"),
        (lambda: MatrixProductAnsatz(1, 2).read_in([1, np.nan]), "finite"),
        (lambda: MatrixProductAnsatz(2, 2).read_out(1, [0]), "3 real angles"),
        (lambda: MatrixProductAnsatz(60, 1).read_out(1, np.zeros(60)), "memory"),
        (lambda: MatrixProductAnsatz(60, 2**20).parameters, "memory"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_docstrings_example():
    assert doctest.testmod(_matrix_product) == (0, 4)
