import json
import pickle
from io import BytesIO

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Operator, Statevector
from scipy.optimize import least_squares
from scipy.stats import special_ortho_group

from qiskit_qvpde._errors import FitWarning, InputError
from qiskit_qvpde._numerics.simulator.kernel import kernel_for
from qiskit_qvpde.library._layered import UniversalLayeredAnsatz

ANGLES = np.random.default_rng(0).uniform(-3, 3, 12)


def unitary(circuit, angles=ANGLES):
    return Operator(circuit.assign_parameters(angles)).data


@given(st.integers(2, 7), st.integers(1, 3))
def test_is_a_brick_wall_of_six_angle_blocks(num_qubits, reps):
    ansatz = UniversalLayeredAnsatz(num_qubits, reps)
    blocks = (num_qubits - 1) * reps
    assert ansatz.num_parameters == 6 * blocks
    assert ansatz.count_ops() == {"ry": 6 * blocks, "cx": 2 * blocks}
    assert ansatz.depth() == 5 * reps * min(num_qubits - 1, 2)


@pytest.mark.parametrize("seed", range(3))
def test_one_block_reaches_any_rotation_of_four_dimensions(seed):
    block, target = UniversalLayeredAnsatz(2, 1), special_ortho_group.rvs(4, random_state=seed)
    fit = least_squares(lambda x: (unitary(block, x).real - target).ravel(), ANGLES[:6])
    assert np.allclose(unitary(block, fit.x), target, atol=1e-6)


def through_qpy(circuit):
    file = BytesIO()
    qpy.dump(circuit, file)
    return qpy.load(BytesIO(file.getvalue()))[0]


@pytest.mark.parametrize(
    "journey",
    [
        lambda circuit: QuantumCircuit(3).compose(circuit),
        lambda circuit: circuit.inverse().inverse(),
        lambda circuit: transpile(circuit, basis_gates=["rz", "sx", "cz"]),
        lambda circuit: pickle.loads(pickle.dumps(circuit)),
        through_qpy,
    ],
)
def test_survives_qiskit(journey):
    ansatz = UniversalLayeredAnsatz(3, 1)
    assert np.allclose(unitary(journey(ansatz)), unitary(ansatz))


def test_survives_openqasm():
    ansatz = UniversalLayeredAnsatz(2, 1)
    loaded = qasm3.loads(qasm3.dumps(ansatz))
    assert np.allclose(unitary(loaded, ANGLES[:6]), unitary(ansatz, ANGLES[:6]))


def test_inverts_controls_and_draws():
    ansatz = UniversalLayeredAnsatz(3, 1)
    assert np.allclose(unitary(ansatz.inverse()), unitary(ansatz).T)
    expected = np.kron(np.eye(8), np.diag([1, 0])) + np.kron(unitary(ansatz), np.diag([0, 1]))
    assert np.allclose(unitary(ansatz.control(1, annotated=False)), expected)
    assert "Ry(θ[11])" in str(ansatz.draw("text"))


def test_two_ansatze_share_a_circuit_under_different_prefixes():
    both = UniversalLayeredAnsatz(2, 1).compose(UniversalLayeredAnsatz(2, 1, parameter_prefix="φ"))
    assert both.num_parameters == 12


def test_settings_rebuild_it():
    ansatz = UniversalLayeredAnsatz(np.int64(3), 1, parameter_prefix="a")
    rebuilt = UniversalLayeredAnsatz(**json.loads(json.dumps(ansatz._settings)))
    assert str(rebuilt.draw("text")) == str(ansatz.draw("text"))


def test_copies_and_renamings_are_intact():
    ansatz = UniversalLayeredAnsatz(3, 1)
    assert ansatz.copy()._is_intact()
    assert pickle.loads(pickle.dumps(ansatz))._is_intact()
    assert ansatz.assign_parameters(ParameterVector("a", 12))._is_intact()


def flip_a_cx(circuit):
    circuit.data[2] = circuit.data[2].replace(qubits=circuit.data[2].qubits[::-1])


@pytest.mark.parametrize(
    "change",
    [
        flip_a_cx,
        lambda c: c.h(0),
        lambda c: c.data.pop(2),
        lambda c: setattr(c, "global_phase", 0.3),
        lambda c: c.assign_parameters({c.parameters[0]: 0.3}, inplace=True),
        lambda c: c.assign_parameters([2 * a for a in ParameterVector("a", 12)], inplace=True),
        lambda c: c.assign_parameters(ParameterVector("a", 12)[::-1], inplace=True),
    ],
)
def test_a_changed_copy_is_simulated_as_it_now_stands(change):
    original = UniversalLayeredAnsatz(3, 1)
    changed = original.copy()
    change(changed)
    assert original._is_intact()
    assert not changed._is_intact()
    angles = ANGLES[: changed.num_parameters]
    assert np.allclose(kernel_for(changed).state(angles), unitary(changed, angles)[:, 0])


@pytest.mark.parametrize("size", [1e-200, 1, 1e200])
def test_read_in_is_exact_when_the_ansatz_is_large_enough(size):
    ansatz, values = UniversalLayeredAnsatz(4, 3), np.random.default_rng(1).normal(size=(4, 4))
    scale, angles = ansatz.read_in(size * values)
    state = Statevector(ansatz.assign_parameters(angles)).data
    assert np.abs(scale / size * state - values.ravel()).max() < 1e-10
    assert np.allclose(ansatz.read_out(scale, angles) / size, values.ravel())


def test_read_in_repeats_unless_the_seed_changes():
    ansatz, values = UniversalLayeredAnsatz(3, 2), np.arange(8)
    assert np.array_equal(ansatz.read_in(values)[1], ansatz.read_in(values)[1])
    assert not np.allclose(ansatz.read_in(values)[1], ansatz.read_in(values, seed=5)[1])


def test_read_in_warns_with_its_residual():
    ansatz, values = UniversalLayeredAnsatz(5, 1), np.random.default_rng(0).normal(size=32)
    with pytest.warns(FitWarning, match="more reps") as caught:
        fit = ansatz.read_in(values)
    miss = np.linalg.norm(ansatz.read_out(*fit) - values) / np.linalg.norm(values)
    assert f"{100 * miss:.3g} %" in str(caught[0].message)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: UniversalLayeredAnsatz(1, 1), "num_qubits"),
        (lambda: UniversalLayeredAnsatz(3, 0), "reps"),
        (lambda: UniversalLayeredAnsatz(3, 1.5), "reps"),
        (lambda: UniversalLayeredAnsatz(3, 1, parameter_prefix=1), "text"),
        (lambda: UniversalLayeredAnsatz(2, 1).read_in(np.ones(5)), "holds 4 values; got 5"),
        (lambda: UniversalLayeredAnsatz(2, 1).read_in([1, 1, np.nan, 1]), "finite"),
        (lambda: UniversalLayeredAnsatz(2, 1).read_in([1, 1j, 1, 1]), "only real"),
        (lambda: UniversalLayeredAnsatz(2, 1).read_in("sin(x)"), "array of numbers"),
        (lambda: UniversalLayeredAnsatz(2, 1).read_in(np.ones(4), seed=-1), "seed"),
        (lambda: UniversalLayeredAnsatz(2, 1).read_out(1, np.ones(5)), "6 parameters"),
    ],
)
def test_mistakes_are_explained(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
