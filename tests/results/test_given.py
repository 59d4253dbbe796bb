"""States and bound circuits as initial data."""

import pickle

import numpy as np
import pytest
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Statevector

from qiskit_qvpde import Axis, Dirichlet, Grid, InputError, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import ZGRQFT, MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz


def run(initial, ansatz=None, qubits=3, boundary="periodic", equation="u_t = -u"):
    problem = PDEProblem(equation, Grid(x=Axis(0, 1, qubits, boundary)), initial, (0, 0.01))
    return VariationalTimeStepper(ansatz, num_timesteps=1).evolve(problem)


def doubled():
    circuit, (a, b) = QuantumCircuit(3), (Parameter("a"), Parameter("b"))
    circuit.ry(2 * a + 1, 0)
    circuit.cry(a - b, 0, 2)
    return circuit


ANSATZE = [real_amplitudes(3), RealZGRQFT(3, 1), ZGRQFT(3, 1), MatrixProductAnsatz(3, 2), doubled()]


@pytest.mark.parametrize("ansatz", ANSATZE, ids=lambda ansatz: ansatz.name)
def test_a_bound_circuit_and_a_state_start_a_run_at_their_own_angles(ansatz):
    angles = np.random.default_rng(0).uniform(0.2, 1.2, ansatz.num_parameters)
    circuit = ansatz.assign_parameters(angles)
    first = run(circuit, ansatz)
    assert first.values(step=0) == pytest.approx(Statevector(circuit).data)
    assert first.residuals["u"][0] == 0
    if not isinstance(ansatz, MatrixProductAnsatz):
        assert first.state(step=0).angles == pytest.approx(angles)
    second = run(first.state(), ansatz)
    assert (second.state(step=0).angles == first.state().angles).all()


def test_any_other_circuit_is_read_in():
    circuit = QuantumCircuit(3)
    circuit.h([0, 2])
    result = run(circuit)
    assert result.values(step=0) == pytest.approx(Statevector(circuit).data.real)
    assert result.values().dtype == float
    copy = pickle.loads(pickle.dumps(result.problem))
    assert copy.initial["u"] == pytest.approx(result.values(step=0))


@pytest.mark.parametrize("qubits", [9, 40])
def test_a_coarse_answer_starts_a_fine_run(qubits):
    coarse = run("1 + x + sin(pi*x)", qubits=5, boundary=Dirichlet("1 + x"), equation="u_t = 0")
    ansatz = SpectralAnsatz(qubits, 3, "sine")
    fine = run(coarse.state(), ansatz, qubits, Dirichlet("1 + x"), "u_t = u_xx")
    assert fine.interpolate(x=0.3, t=0) == pytest.approx(1.3 + np.sin(0.3 * np.pi), abs=1e-4)


def test_a_state_on_forty_qubits_continues_unrefitted():
    ansatz = RealZGRQFT(40, 2)
    first = run("2 + sin(2*pi*x)", ansatz, 40)
    for start in (first.state(), first.state().circuit):
        assert run(start, ansatz, 40).state(step=0).angles == pytest.approx(first.state().angles)


def test_coefficients_are_not_kept_beside_other_boundary_values():
    ansatz, options = SpectralAnsatz(3, 3, "sine"), {"equation": "u_t = u_xx"}
    first = run("1 + sin(pi*x)", ansatz, boundary=Dirichlet(1), **options)
    second = run(first.state(), ansatz, boundary=Dirichlet(1.1), **options)
    assert second.values(step=0) == pytest.approx(first.values(step=-1))


def test_an_unbound_circuit_and_a_state_of_another_domain_are_refused():
    for circuit in (real_amplitudes(3), QuantumCircuit(4)):
        with pytest.raises(InputError, match="bound circuit on the grid's 3 qubits"):
            run(circuit)
    state = run("x", boundary="mirror").state()
    with pytest.raises(InputError, match="does not cover"):
        PDEProblem("u_t = 0", Grid(x=Axis(0, 2, 3)), state, (0, 1))
