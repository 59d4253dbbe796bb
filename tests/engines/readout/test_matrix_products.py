"""The readout construction on the matrix-product ansatz, whose tangents need no simulation."""

import numpy as np
import pytest
from small_cases import FEATURES

from qiskit_qvpde import (
    Axis,
    DampingMitigation,
    Dirichlet,
    GaussNewton,
    Grid,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._overlaps.interference import Interference
from qiskit_qvpde._problem.problem import statement_of
from qiskit_qvpde.library import MatrixProductAnsatz
from qiskit_qvpde.testing import IonQStandIn

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")


def burgers(n, viscosity=0.15, end=0.5):
    equation = f"u_t = {viscosity}*u_xx - diff(u**2, x)/2"
    return PDEProblem(equation, Grid(x=Axis(0, 2 * np.pi, n)), "1 + sin(x)/2", (0, end))


@pytest.mark.parametrize(
    "name", ["robin and source", "complex", "system", "constraint", "analytic"]
)
def test_features_step_from_shots(name):
    problem, _, scheme = FEATURES[name]
    ansatz = MatrixProductAnsatz(2, 2, complex_valued=bool(statement_of(problem).complex_fields))
    options = {"num_timesteps": 2, "scheme": scheme}
    result = VariationalTimeStepper(ansatz, shots=10**14, seed=0, **options).evolve(problem)
    assert result.error(solve_classically(problem, **options), "u") < 1e-5


def test_the_noise_does_not_grow_with_the_grid():
    errors = []
    for n in (5, 10):
        stepper = VariationalTimeStepper(
            MatrixProductAnsatz(n, 4), num_timesteps=5, shots=10**6, seed=0
        )
        errors.append(
            stepper.evolve(burgers(n)).error(solve_classically(burgers(n), num_timesteps=5))
        )
    assert max(errors) < 0.005


def test_thirty_qubits_between_walls_follow_the_closed_form():
    grid = Grid(x=Axis(0, 1, 30, (Dirichlet(1), Dirichlet(2))))
    problem = PDEProblem("u_t = u_xx", grid, "1 + x + sin(pi*x)", (0, 0.04))
    stepper = VariationalTimeStepper(
        MatrixProductAnsatz(30, 4), num_timesteps=2, shots=10**8, seed=0
    )
    x = np.linspace(0, 1, 21)
    truth = 1 + x + np.sin(np.pi * x) / (1 + 0.02 * np.pi**2) ** 2
    np.testing.assert_allclose(stepper.evolve(problem).interpolate(x=x), truth, atol=3e-3)
    assert stepper.estimate(problem).width == 31


def test_noise_that_scatters_outcomes_does_not_drain_the_field(monkeypatch):
    clean = Interference.probabilities

    def scattered(test):
        for row in clean(test):
            pairs = row.reshape(-1, 2)
            yield (0.9 * pairs + 0.1 * pairs.mean(axis=0)).ravel()

    monkeypatch.setattr(Interference, "probabilities", scattered)
    options = {"shots": 10**8, "seed": 0, "optimizer": GaussNewton(max_iterations=1)}
    result = VariationalTimeStepper(MatrixProductAnsatz(5, 2), num_timesteps=5, **options).evolve(
        burgers(5, 0.3)
    )
    assert result.values(step=-1).mean() == pytest.approx(1, abs=0.01)


def test_mitigation_undoes_a_devices_damping_and_a_rerun_pays_nothing(tmp_path):
    problem, ansatz = burgers(3, 0.3), MatrixProductAnsatz(3, 2)
    options = {"num_timesteps": 2, "optimizer": GaussNewton(max_iterations=1), "seed": 0}
    exact = VariationalTimeStepper(ansatz, num_timesteps=2).evolve(problem)
    with IonQStandIn(seed=1) as service:
        options |= {"backend": service.backend("ionq_qpu.forte-1"), "shots": 10**5}
        raw = VariationalTimeStepper(ansatz, journal=tmp_path / "raw", **options).evolve(problem)
        stepper = VariationalTimeStepper(
            ansatz, mitigation=DampingMitigation(), journal=tmp_path / "jobs", **options
        )
        mitigated, jobs = stepper.evolve(problem), len(service.jobs)
        assert np.array_equal(stepper.evolve(problem).values(), mitigated.values())
        assert len(service.jobs) == jobs
        assert mitigated.usage.shots == stepper.estimate(problem).shots
    assert mitigated.error(exact) < raw.error(exact) / 2
