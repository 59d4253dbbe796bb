"""Inputs on which a tuned rule of the error estimate or of its warnings decides the outcome."""

import re
import warnings

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit_aer import AerSimulator
from small_cases import line

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz
from qiskit_qvpde.testing import trapped_ion_noise

SINE = "sin(2*pi*x)"


def run(problem, ansatz, steps=None, scheme="backward_euler", **options):
    """Return a run's true error, its estimate, and its warnings."""
    stepping = {"num_timesteps": steps, "scheme": scheme} if steps else {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        if steps:
            result = VariationalTimeStepper(ansatz, **stepping, **options).evolve(problem)
        else:
            result = VariationalSolver(ansatz, **options).solve(problem)
    with warnings.catch_warnings(action="ignore"):
        error = result.error(solve_classically(problem, **stepping), "u")
    return error, result.error_estimate("u"), [str(each.message) for each in caught]


def advised(name, said):
    return int(re.search(rf"{name}=([\d_]+)", said[0])[1])


def assert_advised_bond_will_do(equation, initial, qubits, bond):
    problem = line(equation, initial, n=qubits, end=1)
    bond = advised("bond_dimension", run(problem, MatrixProductAnsatz(qubits, bond), 1)[2])
    assert run(problem, MatrixProductAnsatz(qubits, bond), 1)[0] < 0.02


def test_the_bond_advised_for_initial_data_holds_a_small_part_that_outlasts_the_rest():
    initial = f"sin(40*pi*x) + cos(74*pi*x)/9 + {SINE}/80"
    assert_advised_bond_will_do("u_t = u_xx/3000", initial, 8, 2)


def test_the_bond_advised_for_a_large_misfit_will_do():
    assert_advised_bond_will_do("u_t = sin(3000*x**2)", "1", 11, 8)


def test_the_bond_advised_in_place_of_a_tiny_one_will_do():
    assert_advised_bond_will_do("u_t = sin(99*x**2)/16", SINE, 8, 2)


def test_a_poor_read_in_does_not_make_every_step_warn_again():
    problem = line("u_t = -u + sin(6*pi*x)/2", f"{SINE} + sin(8*pi*x)/20", n=4, end=1)
    assert len(run(problem, RealZGRQFT(4, 1), 10)[2]) <= 3


def test_noise_is_warned_of_once_with_shots_that_last_the_whole_run():
    arguments = line("u_t = -u_x", SINE, n=3, end=1), SpectralAnsatz(3, 2), 40, "crank_nicolson"
    said = run(*arguments, shots=20, seed=0)[2]
    assert len(said) == 1
    error, _, said = run(*arguments, shots=advised("shots", said), seed=0)
    assert error < 0.02
    assert not said


def test_the_advised_shots_leave_a_margin():
    arguments = line("u_t = u_xx/50", SINE, n=3, end=1), SpectralAnsatz(3, 3), 2
    shots = advised("shots", run(*arguments, shots=300, seed=0)[2])
    error, _, said = run(*arguments, shots=shots, seed=0)
    assert error < 0.02
    assert not said


def test_scatter_is_not_taken_for_a_bias_that_needs_far_more_shots():
    rod = line("u_t = u_xx", "sin(pi*x) + sin(3*pi*x)/2", Dirichlet(0), n=3)
    arguments, options = (rod, real_amplitudes(3, reps=3), 3), {"construction": "readout"}
    shots = advised("shots", run(*arguments, shots=100, seed=1, **options)[2])
    assert 0.02 / 30 < run(*arguments, shots=shots, seed=1, **options)[0] < 0.02


def test_few_shots_on_a_noisy_device_count_once_and_do_not_hide_its_gates():
    backend = AerSimulator(noise_model=trapped_ion_noise(0.02), method="density_matrix")
    problem, options = line("u_t = u_xx/50", SINE, end=0.5), {"shots": 20, "seed": 0}
    error, estimate, said = run(
        problem, SpectralAnsatz(2, 2), 1, "forward_euler", backend=backend, **options
    )
    assert estimate == pytest.approx(error, rel=0.2)
    assert said[0].startswith("Unmitigated gate noise")


@pytest.mark.parametrize("modes", [6, 7])
def test_a_source_somewhat_beyond_a_series_is_carried_off_by_the_flow(modes):
    problem = line("u_t = -u_x + 9*sin(200*pi*x)", SINE, n=10, end=0.1)
    error, estimate, said = run(problem, SpectralAnsatz(10, modes), 2)
    assert estimate == pytest.approx(error, rel=0.2)
    assert not said


def test_a_fast_source_far_beyond_a_series_is_damped_in_a_steady_solve():
    problem = SteadyProblem(f"u_xx - u = {SINE} + sin(400*pi*x)", Grid(x=Axis(0, 1, 10)))
    error, estimate, _ = run(problem, SpectralAnsatz(10, 2))
    assert error < estimate < 1e-3


def test_the_tail_of_a_jump_does_not_pile_up_beyond_the_band():
    problem = line(f"u_t = -u_x + 30*sign({SINE})", SINE, n=10, end=0.1)
    error, estimate, said = run(problem, SpectralAnsatz(10, 5), 60, "crank_nicolson")
    assert estimate == pytest.approx(error, rel=0.2)
    assert not said


def test_the_error_of_the_coarser_grid_is_not_taken_for_a_matrix_products():
    problem = line("u_t = -u_x/1e4 + sin(300*x**2)/1e5", "sin(1000*pi*x)", n=16, end=1)
    error, estimate, _ = run(problem, MatrixProductAnsatz(16, 4), 1)
    assert estimate == pytest.approx(error, rel=0.3)


def test_a_definition_may_miss_more_than_a_field():
    problem = line(["w = u**2", "u_t = u_xx/30 - w_x/50"], f"1 + {SINE}/3", n=4, end=0.1)
    error, _, said = run(problem, RealZGRQFT(4, 1), 2)
    assert error < 1e-3
    assert not said


def test_the_error_of_a_nonlinear_ground_state_is_iterated():
    grid = Grid(x=Axis(0, np.pi, 5, Dirichlet(0)))
    problem = SteadyProblem("mu*u = -u_xx/2 + 40*u**3", grid, "sin(x)", eigenvalue="mu")
    error, estimate, _ = run(problem, SpectralAnsatz(5, 2, "sine"), fit_tolerance=1)
    assert estimate == pytest.approx(error, rel=0.4)


def test_averaging_lowers_the_estimate_of_a_steady_solve():
    problem = SteadyProblem("u_xx - u - u**3 = -1 - sin(x)", Grid(x=Axis(0, 2 * np.pi, 3)))
    error, estimate, _ = run(problem, SpectralAnsatz(3, 3), shots=1000, seed=0)
    assert error / 2 < estimate < 2 * error


def test_a_constant_field_is_judged_by_its_norm():
    problem = line("u_t = diff(exp(x)*u_x, x)/1e3", "1", Neumann(0), n=5, end=1)
    error, _, said = run(problem, SpectralAnsatz(5, 4, "sine"), 2, fit_tolerance=0.3)
    assert error < 0.3
    assert not said


def test_a_field_that_noise_has_swamped_is_known_to_be_lost():
    problem = line("u_t = u_xx", "sin(6*pi*x) + sin(pi*x)/30", Dirichlet(0), n=4)
    error, estimate, _ = run(problem, SpectralAnsatz(4, 4, "sine"), 3, shots=1000, seed=0)
    assert error > 2
    assert estimate == pytest.approx(error, rel=0.3)


def test_a_growing_field_is_judged_by_the_size_that_it_is_heading_for():
    equation = f"u_t = {SINE} + sin(6*pi*x)*exp(-20*t)/9"
    problem = line(equation, f"{SINE}/99 + sin(6*pi*x)/1e6", n=4, end=1)
    error, _, said = run(problem, RealZGRQFT(4, 1), 10, "forward_euler")
    assert error < 0.02
    assert not said


def test_a_field_that_begins_to_vary_late_is_judged_at_the_end():
    problem = line(f"u_t = 5*t**4*{SINE} + exp(-20*t)*sin(6*pi*x)/30", "1", n=4, end=1)
    error, _, said = run(problem, RealZGRQFT(4, 1), 10, "forward_euler", shots=10**8, seed=0)
    assert error < 0.02
    assert not said


def test_a_conductivity_of_great_contrast_is_followed():
    grid = Grid(x=Axis(0, 2 * np.pi, 7))
    problem = SteadyProblem("diff(exp(9*sin(x))*u_x, x) - u = sin(x)", grid)
    error, estimate, _ = run(problem, SpectralAnsatz(7, 5))
    assert estimate == pytest.approx(error, rel=0.2)


def test_a_readout_does_not_blame_the_optimizer_for_an_open_end():
    problem = line("u_t = u_xx/5 - u_x", "x", (Dirichlet("-t"), Outflow()), n=9, end=0.5)
    ansatz = SpectralAnsatz(9, 3, "quarter_wave_sine")
    said = run(problem, ansatz, 3, shots=10**10, seed=0, construction="readout")[2]
    assert "more modes" in said[0]


def test_a_bond_that_holds_the_solution_is_not_blamed_for_noise():
    problem = line("u_t = u_xx/50", SINE, n=4, end=1)
    assert "shots=" in run(problem, MatrixProductAnsatz(4, 2), 2, shots=300, seed=0)[2][0]


def test_the_image_on_a_mirror_axis_adds_no_error():
    problem = line("u_t = u_x", "x**2", "mirror", n=4, end=0.3)
    error, estimate, _ = run(problem, SpectralAnsatz(5, 2), 3)
    assert estimate == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize("second", [1, 1e-12])
def test_a_waves_error_is_judged_alike_in_any_unit_of_time(second):
    grid, span = Grid(x=Axis(0, 1, 4, Dirichlet(0))), 0.25 * second
    start, events = {"u": "sin(pi*x)", "u_t": 0}, {span: "u + sin(11*pi*x)/10"}
    problem = PDEProblem(f"{second**2}*u_tt = u_xx", grid, start, (0, span), events=events)
    stepper = VariationalTimeStepper(SpectralAnsatz(4, 2, "sine"), num_timesteps=4)
    with pytest.warns(FitWarning, match="ansatz"):
        stepper.evolve(problem)
