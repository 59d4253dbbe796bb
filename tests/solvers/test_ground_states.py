"""Ground states, against NumPy's eigenvalues and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes
from steady_cases import FIXED, SOLVERS, laplacian, line, solve, trap

from qiskit_qvpde import (
    Axis,
    Grid,
    PDEProblem,
    Robin,
    SteadyProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import ZGRQFT


def lowest(problem, density=0):
    axis = problem.grid.axes["x"]
    return np.linalg.eigvalsh(-laplacian(axis) / 2 + np.diag(axis.points**2 / 2 + density))[0]


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 1e3, 1e4]), st.sampled_from([0, 5, 40]))
def test_the_lowest_level_of_a_rough_potential_in_a_magnetic_field(seed, depth, field):
    grid, potential = line(qubits=4), np.random.default_rng(seed).uniform(-depth, 0, 16)
    constants = {"V": potential, "A": field}
    problem = SteadyProblem("E*u = -u_xx + I*A*u_x + V*u", grid, None, constants, eigenvalue="E")
    slope = 8 * (np.roll(np.eye(16), 1, 1) - np.roll(np.eye(16), -1, 1))
    matrix = -laplacian(grid.axes["x"]) + 1j * field * slope + np.diag(potential)
    assert solve(problem).eigenvalue == pytest.approx(np.linalg.eigvalsh(matrix)[0], rel=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("equations", "grid", "guess", "truth"),
    [
        ("u_xx = mu*u", line(FIXED), None, -(np.pi**2)),
        ("u_xx + mu*u = 0", line(FIXED), "sin(2*pi*x)", np.pi**2),
        ("u_xx + mu*u/x**2 = 0", line(FIXED, 6, 1, np.e), None, np.pi**2 + 0.25),
        ("u_xxxx + mu*u_xx = 0", line({"u": FIXED, "u_xx": FIXED}), None, np.pi**2),
        ("mu*u = -u_xx", line((Robin(5, 1, 0), FIXED), 7), None, -25),
        ("mu*u = -u_xx/2 - 2*u**3", line("periodic", 8, -8, 8), None, -0.5),
        (
            "mu*u = -laplace(u)",
            Grid(x=Axis(0, 1, 5, FIXED), y=Axis(0, 2, 4, FIXED)),
            None,
            1.25 * np.pi**2,
        ),
        (["mu*u = -u_xx + 3*v", "mu*v = -v_xx + 3*u"], line(FIXED), None, np.pi**2 - 3),
    ],
)
def test_closed_forms(solver, equations, grid, guess, truth):
    result = solver(SteadyProblem(equations, grid, guess, eigenvalue="mu", norm=1))
    assert result.eigenvalue == pytest.approx(truth, rel=2e-3)
    cell = np.prod([axis.spacing for axis in grid.axes.values()])
    assert sum(
        (result.values(u) ** 2).sum() for u in result.problem.fields
    ) * cell == pytest.approx(1)


@pytest.mark.parametrize(
    ("guess", "ansatz"),
    [(None, None), ("exp(-x**2 + I*x)", None), (None, real_amplitudes(4, reps=5))],
    ids=["real", "complex", "circuit"],
)
def test_a_condensate_is_the_lowest_level_of_its_own_potential(guess, ansatz):
    result = solve(trap(3, 4, 4, guess, norm=2), ansatz)
    assert result.state().norm().value == pytest.approx(2)
    density = 3 * np.abs(result.values()) ** 2
    assert result.eigenvalue == pytest.approx(lowest(result.problem, density), rel=1e-6)
    assert result.eigenvalue_standard_error == 0
    assert result.error(np.abs(result.values())) < 1e-6


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_ground_state_beside_its_periodic_potential(solver):
    equations = ["mu*u = -u_xx/2 + x**2*u/2 + p*u", "p_xx = -5*(u**2 - 1/8)"]
    result = solver(SteadyProblem(equations, line("periodic", 4, -4, 4), eigenvalue="mu"))
    u, p = result.values("u"), result.values("p")
    assert laplacian(result.problem.grid.axes["x"]) @ p == pytest.approx(5 / 8 - 5 * u**2, abs=1e-6)
    assert p.mean() == pytest.approx(0, abs=1e-6)
    assert result.eigenvalue == pytest.approx(lowest(result.problem, p), rel=1e-6)


def test_a_series_finds_the_condensate_on_forty_qubits():
    assert solve(trap(156.855, 40, 16)).eigenvalue == pytest.approx(19.0705, rel=1e-5)


def test_a_ground_state_released_into_time_keeps_its_density():
    ansatz = ZGRQFT(6, 4)
    ground = solve(trap(20), ansatz)
    equation = "I*psi_t = -psi_xx/2 + x**2*psi/2 + 20*abs(psi)**2*psi"
    problem = PDEProblem(equation, ground.problem.grid, ground.state(), (0, 0.5))
    run = VariationalTimeStepper(ansatz, num_timesteps=50, scheme="rk4").evolve(problem)
    assert (run.state(step=0).angles == ground.state().angles).all()
    assert run.error(ground.values() * np.exp(-0.5j * ground.eigenvalue)) < 1e-4


@pytest.mark.parametrize("ansatz", [None, real_amplitudes(4, reps=5)], ids=["series", "circuit"])
@pytest.mark.parametrize("strength", [0, 5])
def test_a_sampled_eigenvalue_lies_within_its_standard_errors(ansatz, strength):
    problem = trap(strength, 4, 4)
    result = solve(problem, ansatz, shots=10**6, seed=3)
    miss = abs(result.eigenvalue - solve_classically(problem).eigenvalue)
    assert 0 < miss < 4 * result.eigenvalue_standard_error < 0.03
