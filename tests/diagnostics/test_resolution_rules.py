"""Inputs that need the rules of the resolution and blow-up checks."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from small_cases import line

from qiskit_qvpde import (
    Axis,
    BlowUpError,
    Dirichlet,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    ResolutionWarning,
    StabilityWarning,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz

ROUGH = np.random.default_rng(0).random(32)
OPEN = Dirichlet(0), Outflow()


def variational(problem, ansatz=None, **options):
    return VariationalTimeStepper(ansatz, **options).evolve(problem)


def said(problem, steps, scheme="rk4", solve=solve_classically, **options):
    """The ResolutionWarnings of a run, a line each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solve(problem, num_timesteps=steps, scheme=scheme, **options)
    return "\n".join(str(each.message) for each in caught if each.category is ResolutionWarning)


def last(problem, steps, scheme="rk4", field="u"):
    return solve_classically(problem, num_timesteps=steps, scheme=scheme).values(field, -1)


def test_a_source_that_flips_each_step_is_not_blamed_on_the_scheme():
    problem = line("u_t = u_xx + cos(10*pi*t)*sin(2*pi*x)", 0, n=4, end=1)
    assert not said(problem, 10, "backward_euler")


def test_a_rough_rotation_that_diffuses_is_not_blamed_on_the_grid():
    assert not said(line("u_t = I*s*u + u_xx/1e4", 1, n=5, end=1, constants={"s": ROUGH}), 10)


def test_a_zigzag_far_from_a_forced_outflow_is_not_blamed_on_it():
    problem = line("u_t = -u_x", "1 - floor(2*x)", (Dirichlet(1), Dirichlet(0)), 6, 0.1)
    assert "shock or layer" in said(problem, 10)


def test_an_end_that_is_open_is_not_told_to_open():
    problem = line("u_t = -u_x", "Heaviside(x - 0.88)", OPEN, 5, 0.1)
    assert "shock or layer" in said(problem, 10)


def constrained(constraint, source, walls, n=5, **options):
    return line(["c_t = 0", constraint], {"c": source}, walls, n, 1, **options)


def test_a_short_wave_in_a_resolved_constraint_is_no_layer():
    last(constrained("u_xx - u_x = c", "sin(24*pi*x)", Dirichlet(0)), 1, "backward_euler")


def test_a_short_wave_in_an_upwinded_constraint_is_no_layer():
    problem = constrained("u_xx/200 - u_x = c", "sin(24*pi*x)", Dirichlet(0), advection="upwind")
    last(problem, 1, "backward_euler")


def test_a_constraint_on_two_points_is_solved():
    problem = constrained("u_xx/20 - u_x = c", 1, Dirichlet(0), 1)
    assert np.isfinite(last(problem, 1, "backward_euler")).all()


def test_a_drift_that_makes_no_layer_is_not_reported():
    problem = constrained("u_x - u_xx/200 = c", 1, (Dirichlet(0), Dirichlet(1)))
    assert last(problem, 1, "backward_euler") == pytest.approx(problem.grid.coordinates["x"])


def test_a_surplus_slope_on_four_points_is_solved():
    problem = constrained("u_x = c", 1, (Dirichlet(0), Neumann(1)), 2)
    assert last(problem, 1, "backward_euler") == pytest.approx(problem.grid.coordinates["x"])


def test_a_surplus_slope_that_is_right_to_three_digits_is_allowed():
    problem = constrained("u_x = c", "1/3", (Dirichlet(0), Neumann(0.333)))
    x = problem.grid.coordinates["x"]
    assert last(problem, 1, "backward_euler") == pytest.approx(x / 3, abs=1e-4)


def test_the_running_integral_of_a_zigzag_is_not_overdetermined():
    last(constrained("u_x = c", "1 + sin(32*pi*x)", OPEN), 1, "backward_euler")


def test_an_open_end_on_two_points_is_solved():
    problem = line("u_t = -u_x", "x", Outflow(), 1, 0.1)
    assert last(problem, 2) == pytest.approx(problem.grid.coordinates["x"] - 0.1)


def test_a_condition_on_a_named_flux_closes_an_open_end():
    walls = {"u": Outflow(), "q": OPEN}
    problem = line(["q = u", "u_t = -q_x"], "exp(-30*(x - 0.2)**2)", walls, 5, 0.5)
    assert "enters" not in said(problem, 20)


def test_a_curve_that_is_level_at_the_wall_may_enter():
    problem = line("u_t = -u_x", "cos(pi*x)", Outflow(), 7, 0.5, advection="upwind")
    assert np.abs(last(problem, 5, "backward_euler")).max() < 1.05


def test_a_value_that_overflows_is_a_blow_up():
    with pytest.raises(BlowUpError):
        last(line("u_t = exp(u)", 800, end=1), 1, "forward_euler")


def test_a_change_of_sign_near_the_initial_size_is_no_blow_up():
    assert last(line("u_t = -3", 1, end=1), 1) == pytest.approx(-2)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.StabilityWarning")
def test_an_instability_that_flips_each_step_stops_the_run_early():
    with pytest.raises(BlowUpError):
        last(line("u_t = u_xx", "floor(2*x)", n=4, end=0.04), 10, "forward_euler")


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.StabilityWarning")
def test_an_instability_that_keeps_its_sign_stops_the_run():
    with pytest.raises(BlowUpError):
        last(line("u_t = u_xx", "floor(2*x)", n=4, end=0.1), 10, "rk4")


def test_a_run_that_grows_into_instability_is_reported():
    problem = line("u_t = u*u_xx + 10", "1 + sin(2*pi*x)/9", n=3, end=0.1)
    with pytest.warns(StabilityWarning, match="unstable"):
        last(problem, 16, "forward_euler")


def test_a_rough_source_in_a_resolved_flow_is_not_blamed_on_the_grid():
    last(line("u_t = u_xx/500 - u_x/10 + s", 0, n=5, end=0.2, constants={"s": ROUGH}), 5)


def test_shot_noise_is_not_taken_for_ringing():
    problem = line("u_t = u_xx", "2 + sin(2*pi*x)", n=4, end=0.2)
    options = {"ansatz": SpectralAnsatz(4, 4), "shots": 10**4, "seed": 0}
    assert not said(problem, 8, "crank_nicolson", variational, **options)


def test_mild_ringing_that_outlasts_the_run_is_reported():
    problem = line("u_t = u_xx", "sin(2*pi*x) + 0.015*abs(x - 0.5)", n=6, end=0.02)
    assert "rings" in said(problem, 4, "crank_nicolson")


def test_a_smooth_source_on_eight_points_is_no_shock():
    problem = line("u_t = -u_x + sin(2*pi*x) + sin(6*pi*x)/3", 0, n=3, end=0.01)
    x = problem.grid.coordinates["x"]
    truth = sum((np.cos(k * (x - 0.01)) - np.cos(k * x)) / k**2 for k in (2 * np.pi, 6 * np.pi))
    assert last(problem, 2) == pytest.approx(2 * np.pi * truth, abs=3e-4)


def test_a_short_wave_on_a_coarse_axis_does_not_hide_a_shock_on_a_fine_one():
    grid = Grid(x=Axis(0, 1, 3), y=Axis(0, 1, 5))
    problem = PDEProblem("u_t = -u_y", grid, "floor(2*y) + sin(6*pi*x)/2", (0, 0.1))
    assert "shock" in said(problem, 5)


def test_a_lone_jump_in_the_data_does_not_excuse_the_zigzag_that_it_sheds():
    assert "oscillates" in said(line("u_t = -u_x", "x/4 - floor(2*x)", n=6, end=0.1), 10)


def test_faint_ringing_on_a_field_that_has_flattened_is_not_reported():
    problem = line("u_t = u_xx", "sin(2*pi*x) + 1e-5*abs(x - 0.5)", n=5, end=0.5)
    assert last(problem, 20, "crank_nicolson") == pytest.approx(0, abs=1e-5)


def test_a_smooth_wave_that_turns_fast_is_not_taken_for_a_kinks_ringing():
    problem = line("u_t = (I + 1/20)*u_xx", "exp(8*pi*I*x)", n=5, end=0.3)
    assert "kink" not in said(problem, 10, "crank_nicolson")


def test_a_short_series_is_not_told_to_upwind_which_would_not_help():
    shock = partial(line, "u_t = -u*u_x", "sin(2*pi*x)", n=9, end=0.25)
    options = {"ansatz": RealZGRQFT(9, 3), "fit_tolerance": 1}
    message = said(shock(), 10, "crank_nicolson", variational, **options)
    assert "more modes" in message
    assert "upwind" not in message
    with warnings.catch_warnings(action="ignore"):
        upwinded = variational(shock(advection="upwind"), num_timesteps=20, **options)
    assert upwinded.values().max() > 1.1


def test_a_rough_exchange_between_fields_is_not_blamed_on_the_grid():
    equations = ["u_t = s*v", "v_t = -s*u"]
    problem = line(equations, {"u": 1, "v": 0}, n=5, end=1, constants={"s": ROUGH})
    assert last(problem, 10) == pytest.approx(np.cos(ROUGH), abs=1e-5)


def test_a_true_surplus_slope_is_allowed_on_a_coarse_grid():
    problem = constrained("u_x = c", "cos(pi*x)", (Dirichlet(0), Neumann(-1)), 3)
    truth = np.sin(np.pi * problem.grid.coordinates["x"]) / np.pi
    assert last(problem, 1, "backward_euler") == pytest.approx(truth, abs=0.02)


def test_a_lax_friedrichs_flux_lets_in_no_straight_line():
    equations, start = ["u_t = -u_x - v_x/2", "v_t = -v_x - u_x/2"], {"u": "(1 - x)**2", "v": 0}
    problem = line(equations, start, Outflow(), 4, 1, advection="upwind")
    assert last(problem, 10, "backward_euler").max() <= 1


def test_a_large_wave_that_passes_through_zero_is_no_blow_up():
    problem = line(["u_t = 3*u + 10*v", "v_t = 3*v - 10*u"], {"u": 1, "v": 0}, end=2)
    assert last(problem, 40) == pytest.approx(np.exp(6) * np.cos(20), rel=0.05)


def test_growth_that_quickens_near_the_initial_size_is_no_singularity():
    assert last(line("u_t = t*u", 1, end=1.5), 3) == pytest.approx(np.exp(1.125), rel=1e-2)


def test_a_source_that_stirs_a_field_at_zero_is_no_blow_up():
    problem = line("u_t = 4*t**3*sin(10*t) + 10*t**4*cos(10*t)", 0, end=1)
    assert last(problem, 20) == pytest.approx(np.sin(10), rel=1e-3)


def test_a_zigzag_is_reported_beside_an_axis_of_one_mode():
    grid = Grid(x=Axis(0, 1, 5), y=Axis(0, 1, 5))
    problem = PDEProblem("u_t = -u_x + u_yy/50", grid, "floor(2*x)", (0, 0.1))
    ansatz = SpectralAnsatz((5, 5), (5, 0))
    assert "oscillates" in said(problem, 5, "crank_nicolson", variational, ansatz=ansatz)


def test_a_series_that_rings_is_given_a_count_that_ends_it():
    problem = line("u_t = u_xx", "floor(2*x)", n=9, end=0.002)
    options = {"scheme": "crank_nicolson", "solve": variational, "ansatz": RealZGRQFT(9, 4)}
    message = said(problem, 4, **options)
    assert "rings" in message
    assert not said(problem, int(re.search(r"num_timesteps=(\d+)", message)[1]), **options)


def test_a_shock_is_given_qubits_for_its_fastest_cell():
    walls = Dirichlet(1), Dirichlet(-1)
    shock = partial(line, "u_t = u_xx/400 - u*u_x", "-tanh(9*(x - 0.51))", walls, end=0.2)
    qubits = int(re.search(r"num_qubits=(\d+)", said(shock(n=4), 4, "crank_nicolson"))[1])
    assert np.abs(last(shock(n=qubits), 10, "backward_euler")).max() < 1.001


def test_what_an_instability_has_grown_does_not_inflate_the_advised_steps():
    problem = line("u_t = diff(u_x + u_x**3, x)", "sin(2*pi*x)/50 + floor(2*x)/500", n=4, end=0.02)
    with pytest.warns(StabilityWarning, match="unstable") as caught:
        last(problem, 5, "forward_euler")
    steps = int(re.search(r"num_timesteps=(\d+)", str(caught[-1].message))[1])
    assert steps < 30
    assert np.abs(last(problem, steps, "forward_euler")).max() < 0.02
