"""Robin and Outflow walls on grids that no series holds whole, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    Robin,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import SpectralAnsatz

# So few modes miss the wall by a share that the run may rightly warn of.
few_modes = pytest.mark.filterwarnings("ignore::qiskit_qvpde.FitWarning")


def drifting_line(qubits, equation="u_t = 0.3*u_xx - 2*u_x", exact="3*(x - 2*t)"):
    pipe = Grid(x=Axis(0, 1, qubits, (Dirichlet(exact), Outflow())))
    return PDEProblem(equation, pipe, exact, (0, 0.25))


@pytest.mark.parametrize("qubits", [11, 30])
def test_a_line_drifts_through_outflow_on_the_default_ansatz(qubits):
    result = VariationalTimeStepper(num_timesteps=3).evolve(drifting_line(qubits))
    assert result.interpolate(x=[0.5, 1]) == pytest.approx([0, 1.5], abs=1e-6)


@pytest.mark.parametrize(
    ("qubits", "options"),
    [
        (20, {}),
        (55, {}),
        (8, {"shots": 10**7, "seed": 3}),
        (24, {"shots": 10**7, "seed": 3}),
        (20, {"scheme": "forward_euler", "num_timesteps": 100}),
    ],
)
@few_modes
def test_a_short_series_keeps_its_slope_at_outflow(qubits, options):
    # With no slope at the wall, the value there would be 0.7 too low.
    ansatz = SpectralAnsatz(qubits, 4, "quarter_wave_sine")
    stepper = VariationalTimeStepper(ansatz, **{"num_timesteps": 4} | options)
    inside, wall = stepper.evolve(drifting_line(qubits)).interpolate(x=[0.5, 1])
    assert inside == pytest.approx(0, abs=0.005)
    assert wall == pytest.approx(1.5, abs=0.04)


@pytest.mark.parametrize(
    ("equation", "exact", "wall"),
    [
        ("u_t = 0.3*u_xx - u*u_x", "x/(1 + t)", 0.8),
        ("u_t = 0.3*u_xx + u_x", "x + t", 1.25),
        ("u_t = u_xx + 2", "x + 2*t", 1.5),
        ("u_t = diff((1 + x)*u_x, x)", "x + t", 1.25),
    ],
    ids=["nonlinear", "inflow", "no flow", "divergence"],
)
@few_modes
def test_a_series_converges_at_outflow_whatever_the_flow(equation, exact, wall):
    problem, errors = drifting_line(20, equation, exact), []
    for mode_qubits in (3, 5):
        ansatz = SpectralAnsatz(20, mode_qubits, "quarter_wave_sine")
        stepper = VariationalTimeStepper(ansatz, num_timesteps=3, scheme="crank_nicolson")
        errors.append(abs(stepper.evolve(problem).interpolate(x=1) - wall))
    assert errors[1] < min(0.015, errors[0] / 2)


def test_a_good_run_from_shots_is_not_blamed_for_its_weighted_edge_cell():
    stepper = VariationalTimeStepper(num_timesteps=4, shots=10**10, seed=0)
    result = stepper.evolve(problem := drifting_line(7))
    exact = 3 * (problem.grid.coordinates["x"] - 0.5)
    error = np.linalg.norm(result.values(step=-1) - exact) / np.linalg.norm(exact)
    assert error / 2 < result.error_estimate() < 2 * error < 0.02


@few_modes
def test_a_layer_thinner_than_the_modes_at_an_inflow_is_left_alone():
    # D/v is −1/32 of the axis, at which the weighted edge cell would cancel 16 modes' own weight.
    problem = drifting_line(20, "u_t = u_xx/32 + u_x", "x**2*(3 - 2*x)")
    stepper = VariationalTimeStepper(
        SpectralAnsatz(20, 4, "quarter_wave_sine"), num_timesteps=50, scheme="forward_euler"
    )
    assert abs(stepper.evolve(problem).interpolate(x=1)) < 1.2


@few_modes
def test_a_steady_series_meets_outflow_at_the_lower_end():
    grid = Grid(x=Axis(0, 1, 20, (Outflow(), Dirichlet(0))))
    solver = VariationalSolver(SpectralAnsatz(20, 5, "quarter_wave"))
    result = solver.solve(SteadyProblem("0.5*u_xx + u_x + 2 = 0", grid))
    assert result.interpolate(x=[0, 0.5]) == pytest.approx([2, 1], abs=0.015)


def test_a_call_is_priced_with_outflow_at_the_far_end():
    grid = Grid(S=Axis(0, 4, 11, (Dirichlet(0), Outflow())))
    problem = PDEProblem("V_t = 0.04*(V - S*V_S) - S**2*V_SS/8", grid, "max(S - 1, 0)", (1, 0))
    result = VariationalTimeStepper(num_timesteps=8).evolve(problem)
    spots = np.array([1, 3.5])
    upper = (np.log(spots) + 0.04 + 1 / 8) / 0.5
    prices = spots * norm.cdf(upper) - np.exp(-0.04) * norm.cdf(upper - 0.5)
    assert result.interpolate(S=spots) == pytest.approx(prices, abs=0.004)


@pytest.mark.parametrize(
    ("qubits", "options", "tolerance"),
    [(13, {}, 1e-5), (50, {}, 1e-9), (11, {"shots": 10**7, "seed": 1}, 0.03)],
)
def test_a_robin_wall_binds_a_state(qubits, options, tolerance):
    grid = Grid(x=Axis(0, 2, qubits, (Robin(8, 1, 0), Neumann(0))))
    problem = SteadyProblem("E*psi = -psi_xx", grid, eigenvalue="E")
    found = VariationalSolver(**options).solve(problem).eigenvalue
    assert found == pytest.approx(-64, rel=tolerance)


@pytest.mark.parametrize("qubits", [(12,), (40,), (10, 10), (6, 6, 6)])
def test_the_slowest_mode_of_a_cooled_body_decays_at_its_rate(qubits):
    k, names = brentq(lambda k: k * np.tan(k) - 4, 0, 1.5), "xyz"[: len(qubits)]
    walls = Neumann(0), Robin(4, 1, 4 * 20)
    grid = Grid(**{x: Axis(0, 1, n, walls) for x, n in zip(names, qubits, strict=True)})
    start = "20 + " + "*".join(f"cos({k}*{x})" for x in names)
    problem = PDEProblem("T_t = laplace(T)", grid, start, (0, 0.1))
    result = VariationalTimeStepper(num_timesteps=1).evolve(problem)
    surface = np.cos(k) / (1 + 0.1 * len(qubits) * k**2)
    found = result.interpolate(**dict.fromkeys(names, 0) | {"x": 1}) - 20
    assert found == pytest.approx(surface, rel=1e-6 + 3 * 4.0 ** -qubits[0])
