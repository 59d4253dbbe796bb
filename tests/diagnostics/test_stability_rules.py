"""Inputs that the stability checks, the steady checks and the estimate's screen need."""

import re

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from small_cases import line

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    ResolutionWarning,
    Robin,
    StabilityWarning,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

SINE, EULER, CRANK = "sin(2*pi*x)", "forward_euler", "crank_nicolson"


def evolve(problem, ansatz=None, steps=5, callback=None, **options):
    stepper = VariationalTimeStepper(ansatz, num_timesteps=steps, **options)
    return stepper.evolve(problem, callback=callback)


def advised_steps(*arguments, **options):
    with pytest.raises(StabilityWarning) as caught:
        evolve(*arguments, callback=lambda step: pytest.fail("no warning came"), **options)
    return int(re.search(r"num_timesteps=(\d+)", str(caught.value))[1])


def assert_poor_and_warned_of(problem, ansatz, steps, scheme="backward_euler"):
    with pytest.warns(FitWarning):
        result = evolve(problem, ansatz, steps, scheme=scheme)
    assert result.error(solve_classically(problem, num_timesteps=steps, scheme=scheme), "u") > 0.02


def steady(equation, walls, qubits, guess=None):
    return SteadyProblem(equation, Grid(x=Axis(0, 1, qubits, walls)), guess)


def test_slight_spurious_growth_is_not_called_unstable():
    result = evolve(line("u_t = -u_x", SINE, n=4, end=0.05), steps=10, scheme=EULER)
    assert result.error("sin(2*pi*(x - t))") < 0.01


def test_a_scheme_may_overshoot_the_equations_own_growth():
    assert evolve(line("u_t = u - u**3", 0.01, end=15), steps=50).error("1") < 1e-3


def test_a_few_zeros_are_no_empty_region():
    problem = line("u_t = u_xx/500 + u - u**3", f"{SINE}/10", n=4, end=40)
    assert evolve(problem, steps=100).error(solve_classically(problem, num_timesteps=100)) < 1e-6


def narrow_sink(**axes):
    equation = "u_t = -200*exp(-((x - 0.5)/0.002)**2)*u"
    return PDEProblem(equation, Grid(**axes), "cos(pi*x)**4", (0, 1))


def test_a_narrow_sink_is_not_overweighted_on_a_small_oblong_grid():
    problem = narrow_sink(x=Axis(0, 1, 10), y=Axis(0, 1, 1))
    result = evolve(problem, SpectralAnsatz((10, 1), (3, 1)), 4, scheme=EULER)
    assert result.error("cos(pi*x)**4") < 1e-6


def test_a_narrow_sink_is_not_overweighted_on_a_coarsened_grid():
    result = evolve(narrow_sink(x=Axis(0, 1, 13)), SpectralAnsatz(13, 3), 4, scheme=EULER)
    assert result.error("cos(pi*x)**4") < 1e-6


def plate(equations):
    """Heat flow in 32 by 32 sines, and the fewest Euler steps that are stable."""
    axis, ansatz = Axis(0, 1, 8, Dirichlet(0)), SpectralAnsatz((8, 8), (5, 5), "sine")
    problem = PDEProblem(equations, Grid(x=axis, y=axis), "sin(pi*x)*sin(pi*y)", (0, 0.1))
    return problem, ansatz, 0.1 * (512 * np.sin(np.pi / 16)) ** 2


def test_a_step_just_past_the_limit_is_warned_of_on_a_coarsened_grid():
    problem, ansatz, fewest = plate("u_t = laplace(u)")
    assert advised_steps(problem, ansatz, int(0.9 * fewest), scheme=EULER) > fewest


def test_the_advised_count_allows_for_the_coarsened_grid():
    problem, ansatz, fewest = plate(["w = laplace(u)", "u_t = w"])
    assert advised_steps(problem, ansatz) > fewest


def test_growth_in_the_lowest_of_many_modes_is_seen():
    problem = line("u_t = u_xx/5000 + u*(1 - u)", np.eye(128)[0] / 9, n=7, end=60)
    with pytest.raises(StabilityWarning, match="only to rounding"):
        evolve(problem, SpectralAnsatz(7, 7), 200, lambda step: pytest.fail("no warning came"))


def test_fewer_modes_are_advised_in_place_of_billions_of_steps():
    problem = line("u_t = -u_xxxx/1000", SINE, n=10, end=1)
    with pytest.raises(StabilityWarning, match="Use fewer modes"):
        evolve(problem, SpectralAnsatz(10, 10), scheme="rk4")
    result = evolve(problem, RealZGRQFT(10, 1), scheme="rk4")
    assert result.error(f"exp(-16*pi**4*t/1000)*{SINE}") < 1e-3


def test_a_stable_nonlinear_step_is_judged_by_its_tangent():
    result = evolve(line("u_t = -u**3", 1, end=4), steps=8, scheme="rk4")
    assert result.error("1/3") < 1e-3


def test_stiffness_shows_beside_a_source_that_dwarfs_the_field():
    problem = line("u_t = u_xx + 1", f"1e-15*{SINE}", n=3, end=1)
    assert 128 <= advised_steps(problem, SpectralAnsatz(3, 3), scheme=EULER) < 200


def test_a_near_resonance_is_warned_of():
    with pytest.warns(ResolutionWarning, match="resonance"):
        result = solve_classically(steady("u_xx + 9.85*u = 9.85", Dirichlet(0), 6))
    assert result.error("1 - cos(sqrt(9.85)*(x - 0.5))/cos(sqrt(9.85)/2)") > 0.05


def test_a_short_wavelength_that_nothing_drives_is_no_resonance():
    result = solve_classically(steady("u_xx + 400*u = (400 - pi**2)*sin(pi*x)", Dirichlet(0), 4))
    assert result.error("sin(pi*x)") < 1e-3


def test_a_buckled_state_is_no_resonance():
    equation = "u_xx + 20*u - u**3 = 1e-3"
    coarse, fine = (solve_classically(steady(equation, Dirichlet(0), n, 2)) for n in (5, 7))
    assert coarse.interpolate(x=0.5) == pytest.approx(fine.interpolate(x=0.5), rel=0.01)
    assert fine.interpolate(x=0.5) > 3


def test_sampling_noise_is_no_imbalance():
    problem = steady(["p_xx = w - 2", f"w - w_xx/40 = 2 + {SINE}"], "periodic", 6)
    solver = VariationalSolver(SpectralAnsatz(6, 2), shots=10**4, seed=0, fit_tolerance=0.3)
    assert solver.solve(problem).error(solve_classically(problem), "p") < 0.3


def test_a_mean_given_to_four_digits_is_not_refused_on_a_fine_grid():
    with pytest.warns(FitWarning, match="mean was dropped"):
        result = solve_classically(steady("u_xx = exp(x) - 1.718", Neumann(0), 12))
    assert result.error("exp(x) - (E - 1)*(x**2/2 + 5/6) - x + 1/2") < 1e-3


def test_a_mean_given_to_six_digits_is_not_warned_of_on_a_fine_grid():
    result = solve_classically(steady("u_xx = exp(x) - 1.71828", Neumann(0), 12))
    assert result.error("exp(x) - (E - 1)*(x**2/2 + 5/6) - x + 1/2") < 1e-3


def test_a_series_is_not_warned_of_a_pole():
    problem = line("u_t = diff(x**2*u_x, x)/x**2", "1", Neumann(0), n=16)
    assert evolve(problem, SpectralAnsatz(16, 2, "cosine"), 1).error("1") < 1e-6


def test_a_poor_read_in_is_warned_of_before_shots_are_spent():
    problem = line("u_t = 0", f"{SINE} + sin(8*pi*x)/30", n=4)
    with pytest.raises(FitWarning, match="initial data"):
        evolve(problem, RealZGRQFT(4, 1), 5, lambda step: pytest.fail("too late"), shots=10**8)


def test_a_basis_that_misses_the_walls_but_holds_the_solution_is_not_warned_of():
    problem = line("u_t = u_xx", "cos(2*pi*x)", Neumann(0), n=4)
    result = evolve(problem, RealZGRQFT(4, 1))
    assert result.error(solve_classically(problem, num_timesteps=5)) < 1e-6


def test_noise_is_estimated_where_a_fit_leaves_no_residual():
    problem = line("u_t = -u", f"1 + {SINE}", end=1)
    result = evolve(problem, shots=10**6, seed=0, scheme=EULER)
    error = result.error(solve_classically(problem, num_timesteps=5, scheme=EULER))
    assert error / 4 < result.error_estimate() < 4 * error


def test_a_ripple_that_a_constraint_smooths_away_is_not_called_a_mean():
    problem = line(["u_t = 0", f"p_xx = u*({SINE} + sin(8*pi*x)/20)"], 1, n=4)
    result = evolve(problem, RealZGRQFT(4, 1), 1)
    assert result.error(solve_classically(problem, num_timesteps=1), "p") < 0.01


def test_a_loose_polynomial_shows_in_the_estimate():
    problem = line("u_t = sin(3*u)", SINE, n=3, end=0.5)
    result = evolve(problem, function_tolerance=0.1, fit_tolerance=1, scheme=EULER)
    error = result.error(solve_classically(problem, num_timesteps=5, scheme=EULER))
    assert 1e-4 < error < 3 * result.error_estimate()


def test_an_offset_does_not_put_a_warning_off_until_the_end():
    def check(step):
        assert step.index < 5

    with pytest.raises(FitWarning, match="is poor"):
        evolve(line("u_t = sin(6*pi*x)", f"300 + {SINE}", n=4, end=1), RealZGRQFT(4, 1), 10, check)


def test_a_small_misfit_is_warned_of_if_the_field_shrinks_to_it():
    problem = line(f"u_t = -{SINE}", f"{SINE} + sin(6*pi*x)/1000", n=4, end=0.99)
    assert_poor_and_warned_of(problem, RealZGRQFT(4, 1), 3)


def seeded(equations, size, end):
    """A sine, with a small wave that one mode cannot hold, and a clock v that starts at 0."""
    start = f"{SINE} + {size}*sin(6*pi*x)"
    start = start if isinstance(equations, str) else {"u": start, "v": 0}
    return line(equations, start, n=3, end=end), RealZGRQFT(3, 1)


def test_growth_that_begins_in_mid_run_is_seen_by_the_steps():
    equations = [f"u_t = v*(u - (1 - v**3/4 + 3*v/4)*{SINE})", "v_t = 1"]
    assert_poor_and_warned_of(*seeded(equations, 0.004, 2), 10, "rk4")


def test_growth_that_a_coefficient_switches_on_is_seen_at_the_end():
    equation = f"u_t = t*(u - (1 + t)*{SINE}) + {SINE}"
    assert_poor_and_warned_of(*seeded(equation, 1e-3, 3.3), 16, "rk4")


def test_mild_growth_that_no_sample_shows_is_allowed_for():
    equations = [f"u_t = v*(u - {SINE})", "v_t = 1"]
    assert_poor_and_warned_of(*seeded(equations, 0.012, 1.5), 6, "rk4")


def test_a_general_circuit_never_puts_its_estimate_off():
    equations = ["u_t = v*(u - s)", "v_t = 1"]
    s, ripple = np.array([[1.0, 1, -1, -1], [1, -1, 1, -1]])
    problem = line(equations, {"u": s + ripple / 1000, "v": 1e-3}, end=3, constants={"s": s})
    assert_poor_and_warned_of(problem, real_amplitudes(2, reps=0), 12, EULER)


def test_a_misfit_as_small_as_rounding_is_followed_if_the_run_amplifies_it():
    assert_poor_and_warned_of(*seeded(f"u_t = u - {SINE}", 1e-9, 19), 20, "rk4")


def test_residuals_that_die_away_may_leak_into_a_slow_mode():
    equation = f"u_t = u_xx + 38*{SINE} + cos(4*pi*x)/25 + 20*integral(u*cos(4*pi*x)) + 0.01"
    assert_poor_and_warned_of(line(equation, SINE, n=3, end=8), RealZGRQFT(3, 1), 160)


def test_residuals_last_where_the_modes_miss_a_wall():
    problem = line("u_t = u_xx + 39*cos(2*pi*x) + cos(pi*x)/2", "cos(2*pi*x)", Neumann(0), 5, 0.2)
    assert_poor_and_warned_of(problem, RealZGRQFT(5, 2), 40)


def test_a_misfit_beyond_the_band_dies_away():
    problem = line("u_t = -u", f"{SINE} + sin(400*pi*x)/100", n=10, end=2)
    result = evolve(problem, RealZGRQFT(10, 1), 20, scheme=EULER)
    assert result.error_estimate() == pytest.approx(0.01, rel=0.3)


def test_growth_is_assumed_where_the_modes_are_too_many_to_check():
    held = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
    grid = Grid(**dict.fromkeys("xyz", Axis(0, 1, 5, Dirichlet(0))))
    start = f"{held} + sin(20*pi*x)*sin(pi*y)*sin(pi*z)/500"
    problem = PDEProblem(f"u_t = u - {held}", grid, start, (0, 0.95))
    with pytest.warns(FitWarning):
        evolve(problem, SpectralAnsatz((5, 5, 5), (4, 4, 4), "sine"), 1)


def test_the_advised_count_keeps_upwinding_within_its_courant_limit():
    walls = Dirichlet(0), Outflow()
    problem = line("u_t = -u_x", "exp(-50*(x - 0.4)**2)", walls, 5, 1, advection="upwind")
    steps = advised_steps(problem, scheme=EULER)
    assert evolve(problem, steps=steps, scheme=EULER).values().max() <= 1


def test_what_a_series_misses_at_a_robin_wall_is_warned_of():
    problem = line("u_t = u_xx", 1, (Neumann(0), Robin(100, 1, 0)), n=6, end=0.1)
    assert_poor_and_warned_of(problem, SpectralAnsatz(6, 3, "cosine"), 5)


def test_steady_growth_beyond_the_ansatz_is_warned_of():
    equation = f"u_t = u - {SINE}"
    assert_poor_and_warned_of(*seeded(equation, 0.004, 2), 1, "rk4")


def test_a_read_in_that_spoils_most_of_the_run_is_not_forgiven():
    problem = line("u_t = u_xx/500", f"{SINE} + sin(8*pi*x)/25", n=4, end=1)
    with pytest.warns(FitWarning, match="initial data"):
        result = evolve(problem, RealZGRQFT(4, 1))
    errors = result.error(solve_classically(problem, num_timesteps=5), step=None)
    assert errors[-1] < 0.02 < np.median(errors)


def test_a_read_in_whose_error_grows_is_named_as_the_cause():
    with pytest.raises(FitWarning, match="too small for the initial data"):
        evolve(*seeded(f"u_t = u - {SINE}", 0.03, 1))


def test_a_balanced_smooth_source_is_not_warned_of_on_a_coarse_grid():
    result = solve_classically(steady("u_xx = exp(x) - E + 1", Neumann(0), 4))
    assert result.error("exp(x) - (E - 1)*(x**2/2 + 5/6) - x + 1/2") < 0.02


def test_a_slightly_noisy_derivative_that_does_no_harm_is_not_warned_of():
    fine, coarse = (line("u_t = u_x**2/100", f"exp({SINE})", n=n, end=0.01) for n in (18, 6))
    result = evolve(fine, MatrixProductAnsatz(18, 4), 1, scheme=EULER, fit_tolerance=0.004)
    truth = solve_classically(coarse, num_timesteps=1, scheme=EULER).values(step=-1)
    assert result.interpolate(**coarse.grid.coordinates) == pytest.approx(truth, abs=0.004)
