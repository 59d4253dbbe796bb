import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2
from small_cases import WAVE, line

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Grid,
    InputError,
    PDEProblem,
    VariationalTimeStepper,
    read_in_circuit,
)
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz

CASES = {
    "real": (line("u_t = u_x", WAVE, n=3), RealZGRQFT(3, 1)),
    "complex": (line("u_t = I*u_xx", WAVE), None),
    "real part": (line("u_t = u_x", WAVE), ZGRQFT(2, 0)),
    "lifted": (line("u_t = u_xx", "x**2", (Dirichlet(1), Dirichlet("t"))), None),
    "mirror": (line("u_t = x*u_x", "x**2", "mirror"), UniversalLayeredAnsatz(3, 2)),
    "plane": (
        PDEProblem("u_t = u_y", Grid(x=Axis(0, 1, 2), y=Axis(-1, 2, 1, "mirror")), "x + y", (0, 1)),
        None,
    ),
}


def solved(name):
    problem, ansatz = CASES[name]
    return VariationalTimeStepper(ansatz, num_timesteps=1, fit_tolerance=1).evolve(problem)


@pytest.mark.parametrize("run", [{}, {"estimator": EstimatorV2()}], ids=["exact", "circuits"])
@pytest.mark.parametrize("name", CASES)
def test_circuits_read_out_what_the_values_give(name, run):
    result = solved(name)
    state, values, axes = result.state(), result.values(step=-1), result.problem.grid.axes.values()
    volume, powers = np.prod([axis.spacing for axis in axes]), (2, 1)[: len(axes)]
    weight = volume * np.prod(
        np.broadcast_arrays(*map(pow, result.problem.grid.coordinates.values(), powers)), axis=0
    )
    assert state.value_at(*(axis.points[1] for axis in axes), **run).value == pytest.approx(
        values[(1,) * len(axes)]
    )
    assert state.integral(**run).value == pytest.approx(volume * values.sum())
    assert state.norm(**run).value == pytest.approx(volume**0.5 * np.linalg.norm(values))
    assert state.moment(powers, **run).value == pytest.approx((weight * values).sum())
    assert state.moment(powers, density=True, **run).value == pytest.approx(
        (weight * abs(values) ** 2).sum()
    )


def test_read_out_from_real_shots_carries_its_standard_error():
    state = solved("real").state()
    value, error = state.moment(1, backend=AerSimulator(), shots=4000, seed=1)
    assert 0 < abs(value - state.moment(1).value) < 4 * error < 0.05


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda state: state.value_at(7), r"x in \[0, 1\]"),
        (lambda state: state.moment((1, 1)), "one order for each"),
        (lambda state: state.integral(shot=5), "keywords"),
    ],
)
def test_a_bad_read_out_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call(solved("real").state())


def target():
    circuit = QuantumCircuit(2)
    circuit.ry(0.7, 0)
    circuit.cx(0, 1)
    circuit.ry(-1.9, 1)
    return circuit


@pytest.mark.parametrize("method", ["overlap", "swap"])
@pytest.mark.parametrize(
    "ansatz",
    [UniversalLayeredAnsatz(2, 1), SpectralAnsatz(2, 2, "sine"), ZGRQFT(2, 1)],
    ids=["layered", "sine", "complex"],
)
@pytest.mark.parametrize(
    ("run", "tolerance"),
    [({"estimator": EstimatorV2()}, 1e-9), ({"shots": 10**5, "seed": 0}, 1e-3)],
    ids=["circuits", "shots"],
)
def test_an_ansatz_reads_in_a_circuit(ansatz, method, run, tolerance):
    scale, angles = read_in_circuit(ansatz, target(), method=method, **run)
    overlap = np.sign(scale) * Statevector(ansatz.assign_parameters(angles)).inner(
        Statevector(target())
    )
    assert (abs(overlap) if method == "swap" else overlap.real) > 1 - tolerance


def test_a_circuit_that_the_ansatz_cannot_hold_warns():
    with pytest.warns(FitWarning, match="overlap of only"):
        read_in_circuit(SpectralAnsatz(2, 1), target(), estimator=StatevectorEstimator())
    with pytest.raises(InputError, match="3 qubits"):
        read_in_circuit(RealZGRQFT(3, 1), target())
