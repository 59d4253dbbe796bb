"""Inputs that need the rules of a matrix product's filters and preconditioners."""

import numpy as np
import pytest
from scipy.linalg import solve_banded

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Dirichlet, Grid, Outflow, PDEProblem, Robin
from qiskit_qvpde.library import MatrixProductAnsatz

X, K = np.linspace(0.02, 0.98, 25), 2 * np.pi
SINE, WAVE = "sin(2*pi*x)", np.sin(K * X)


def line(qubits, boundary="periodic"):
    return Grid(x=Axis(0, 1, qubits, boundary))


def step(equations, grid, initial, stop, bond=8, scheme="backward_euler"):
    ansatz = MatrixProductAnsatz(grid.num_qubits, bond)
    stepper = qv.VariationalTimeStepper(ansatz, num_timesteps=1, scheme=scheme)
    return stepper.evolve(PDEProblem(equations, grid, initial, (0, stop)))


def intermediate(derivative, grid, initial, bond=4):
    return step([f"c = {derivative}", "u_t = 1e-30*c**2"], grid, initial, 1, bond)


def error(found, truth):
    return np.abs(found - truth).max() / np.abs(truth).max()


def peak(qubits, width):
    """The diffusivity vanishes at x = 0, where u therefore stays 1."""
    equations = ["a = sin(pi*x/2)**2/10", "u_t = a*u_xx"]
    return step(equations, Grid(x=Axis(-1, 1, qubits)), f"exp(-(x/{width})**2)", 0.2)


def beam(qubits, turns, mean, stop, bond=8):
    """The source holds the wave still."""
    wave = f"sin({2 * turns}*pi*x)"
    equation = f"u_t = -({mean} + cos(2*pi*x))*(u_xxxx - ({2 * turns}*pi)**4*{wave})"
    result = step(equation, line(qubits), wave, stop, bond)
    return error(result.interpolate(x=X), np.sin(turns * K * X))


def test_a_second_trial_sharpens_a_peak_and_the_residual_covers_what_is_left():
    result, x = peak(20, 0.0025), np.linspace(-0.05, 0.05, 2001)
    a = 0.02 * (np.sin(np.pi * x / 2) / (x[1] - x[0])) ** 2
    bands = [np.roll(-a, 1), 1 + 2 * a, np.roll(-a, -1)]
    truth = solve_banded((1, 1), bands, np.exp(-((x / 0.0025) ** 2)))
    missed = np.linalg.norm(result.interpolate(x=x) - truth) / np.linalg.norm(truth)
    assert missed < np.max(result.residuals["u"]) < 0.02


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.FitWarning")
def test_a_filter_shortened_below_one_cell_blurs_nothing():
    assert peak(17, 0.001).interpolate(x=0) == pytest.approx(1, abs=1e-4)


def test_a_trial_that_rounding_spoils_is_rejected():
    assert beam(16, 2, 2, 1e-3) < 2e-3


def test_a_wave_much_longer_than_its_filter_does_not_warn():
    equation = "u_t = 1e-7*(2 + cos(2*pi*x))*(u_xx + (2048*pi)**2*sin(2048*pi*x))"
    result = step(equation, line(26), "sin(2048*pi*x)", 0.01, 4)
    assert error(result.interpolate(x=X), np.sin(1024 * K * X)) < 1e-4


def test_a_fine_wave_that_is_not_differenced_does_not_warn_of_a_blur():
    equations = ["u_t = (2 + cos(2*pi*x))*u_xx + v", "v_t = -v"]
    result = step(equations, line(18), {"u": "1", "v": "sin(2**15*pi*x)"}, 0.01)
    assert error(result.interpolate("u", x=X), 1) < 1e-6


def test_coupled_fields_of_unlike_sizes_each_keep_their_digits():
    initial = {"u": "sin(6*pi*x)", "v": f"1e12*{SINE}"}
    result = step(["u_t = u_xx + 1e-12*v", "v_t = v_xx"], line(20), initial, 0.01)
    truth = np.sin(3 * K * X) / (1 + 0.09 * K**2) + 0.01 * WAVE / (1 + 0.01 * K**2) ** 2
    assert error(result.interpolate("u", x=X), truth) < 1e-8


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler"])
def test_a_short_step_leaves_fine_waves_unfiltered(scheme):
    equation = "u_t = 5e-12*(2 + cos(2*pi*x))*u_xx"
    result = step(equation, line(17), "cos(2**14*pi*x)", 1, scheme=scheme)
    rate = 15e-12 * 2**36 * np.sin(np.pi / 16) ** 2
    truth = 1 - rate if scheme == "forward_euler" else 1 / (1 + rate)
    assert result.interpolate(x=0) == pytest.approx(truth, abs=1e-7)


def test_a_long_step_of_advection_keeps_the_shortest_waves_of_a_jump():
    result = step("u_t = -u_x", line(11), "Heaviside(x - 0.3)", 0.6)
    assert result.error(qv.solve_classically(result.problem, num_timesteps=1)) < 1e-9


@pytest.mark.parametrize(("nu", "dt", "tolerance"), [(1, 10, 1e-6), (1e-3, 1e-3, 1e-9)])
def test_an_open_wall_keeps_its_digits_in_long_steps_and_thin_layers(nu, dt, tolerance):
    result = step(f"u_t = {nu}*u_xx - u_x", line(26, (Dirichlet(0), Outflow())), "x**2", dt)
    a, b = (1 + np.array([-1, 1]) * np.sqrt(1 + 4 * nu / dt)) / (2 * nu)
    x, c = np.r_[X, 1 - 1e-7], 2 * dt * (dt + nu)
    lower, upper = np.linalg.solve([[1, np.exp(-b)], [a**2 * np.exp(a), b**2]], [-c, -2])
    truth = x**2 - 2 * dt * x + c + lower * np.exp(a * x) + upper * np.exp(b * (x - 1))
    assert error(result.interpolate(x=x), truth) < tolerance


def test_a_steady_equation_keeps_its_digits_in_any_units():
    problem = qv.SteadyProblem("1e-18*u_xx = -1e-18*pi**2*sin(pi*x)", line(30, Dirichlet(0)))
    result = qv.VariationalSolver(MatrixProductAnsatz(30, 4)).solve(problem)
    assert error(result.interpolate(x=X), np.sin(np.pi * X)) < 1e-10


def test_one_huge_step_reaches_the_steady_state_between_robin_walls():
    result = step("u_t = u_xx", line(20, (Robin(1, -1, 0), Robin(1, 1, 3))), "x", 1e12)
    assert error(result.interpolate(x=X), 1 + X) < 1e-9


def test_a_weak_fourth_derivative_beside_diffusion_needs_no_filter():
    result = step("u_t = u_xx - 2e-10*u_xxxx", line(20), f"{SINE} + sin(2**19*pi*x)", 0.01)
    assert error(result.interpolate(x=X), WAVE / (1 + 0.01 * K**2 + 2e-12 * K**4)) < 1e-10


def test_a_step_may_diffuse_exactly_as_far_as_a_filter_reaches():
    result = step("u_t = u_xx - 1e-20*u_xxxx", line(28), "sin(512*pi*x)", 2.0**-32, 4)
    assert error(result.interpolate(x=X), np.sin(256 * K * X) / (1 + np.pi**2 / 2**14)) < 2e-5


def test_two_axes_keep_their_walls_on_a_very_fine_grid():
    walls = Robin(1, 0.1, 1)
    result = step(
        "u_t = u_xx + u_yy", Grid(x=Axis(0, 1, 44, walls), y=Axis(0, 1, 3, walls)), 1, 1, 4
    )
    assert error(result.interpolate(x=X, y=0.25), 1) < 1e-9


def test_a_third_derivative_as_an_intermediate():
    result = intermediate("u_xxx", line(24), SINE)
    assert error(result.interpolate("c", x=X), -(K**3) * np.cos(K * X)) < 1e-5


def test_a_varying_fourth_derivative_on_a_fine_axis():
    assert beam(24, 1, 3, 1e-4, 4) < 1e-3


@pytest.mark.parametrize(("qubits", "turns", "bond"), [(10, 64, 2), (16, 4096, 4)])
def test_an_intermediate_keeps_a_wave_of_sixteen_cells(qubits, turns, bond):
    result = intermediate("u_xx", line(qubits), f"cos({2 * turns}*pi*x)", bond)
    assert result.interpolate("c", x=0.5) == pytest.approx(-((K * turns * np.sinc(1 / 16)) ** 2))


@pytest.mark.parametrize(("qubits", "offset", "tolerance"), [(16, 1e3, 9e-5), (24, 1e4, 2e-4)])
def test_an_intermediate_sheds_the_rounding_of_a_large_mean(qubits, offset, tolerance):
    result = intermediate("u_xx", line(qubits), f"{offset:.0f} + {SINE}")
    assert error(result.interpolate("c", x=X), -(K**2) * WAVE) < tolerance


def test_an_intermediate_is_not_filtered_along_a_coarse_axis():
    grid = Grid(x=Axis(0, 1, 20), y=Axis(0, 1, 4))
    result = intermediate("u_xx + u_yy", grid, f"{SINE}*sin(2*pi*y)", 8)
    truth = -(K**2) * (1 + np.sinc(1 / 16) ** 2) * WAVE
    assert error(result.interpolate("c", x=X, y=0.25), truth) < 1e-6


def test_the_gap_to_a_rejected_trial_counts_in_the_residual():
    equation = "u_t = -(1.5 + cos(2*pi*x))*(u_xxxx - (14*pi)**4*sin(14*pi*x))"
    result = step(equation, line(20), "sin(14*pi*x)", 0.01, 4)
    assert np.max(result.residuals["u"]) > error(result.interpolate(x=X), np.sin(7 * K * X)) / 3
