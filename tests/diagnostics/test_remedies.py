"""What a run's warnings and refusals advise, followed as a user would follow it."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    EvolutionError,
    FitWarning,
    Grid,
    InputError,
    Neumann,
    NoiseWarning,
    Outflow,
    PDEProblem,
    ResolutionWarning,
    Robin,
    StabilityWarning,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz

WAVE = "1 + sin(2*pi*x)/2"


def line(equations, initial, end, n=5, boundary="periodic", constants=None, **options):
    grid = Grid(x=Axis(0, 1, n, boundary))
    return PDEProblem(equations, grid, initial, (0, end), constants, **options)


def variational(problem, ansatz=None, **options):
    return VariationalTimeStepper(ansatz, **options).evolve(problem)


both = pytest.mark.parametrize("solve", [variational, solve_classically])


def said(category, pattern, solve, *arguments, **options):
    """The one warning of a kind that matches, from a run that may then blow up."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solve(*arguments, **options)
        except EvolutionError:
            assert caught
    texts = [str(each.message) for each in caught if each.category is category]
    (only,) = [text for text in texts if re.search(pattern, text)]
    return only


def number(name, message):
    return int(re.search(rf"{name}=([\d_]+)", message)[1])


@both
@pytest.mark.parametrize(
    ("text", "potential", "scheme"),
    [
        ("u**3", lambda x, u: u**3, "backward_euler"),
        ("u**3", lambda x, u: u**3, "crank_nicolson"),
        ("u**3", lambda x, u: u**3, "forward_euler"),
        ("exp(u)", lambda x, u: np.exp(u), "backward_euler"),
        ("k*u**4", lambda x, u: (2 + np.cos(2 * np.pi * x)) * u**4 / 4, "backward_euler"),
    ],
)
def test_a_stiff_power_is_rewritten_by_the_chain_rule(solve, text, potential, scheme):
    constants = {"k": lambda x: (2 + np.cos(2 * np.pi * x)) / 4}
    film = partial(line, initial=WAVE, end=0.02, constants=constants)
    problem = film(f"u_t = diff({text}, x, 2)")
    message = said(StabilityWarning, "unstable", solve, problem, num_timesteps=12, scheme=scheme)
    term, steps = re.search(r"(diff\(.*\)) in place", message)[1], number("num_timesteps", message)
    assert steps < 400
    assert ("backward_euler" in message) == (scheme == "forward_euler")

    def rate(_, u):
        p = potential(problem.grid.coordinates["x"], u)
        return 32**2 * (np.roll(p, 1) - 2 * p + np.roll(p, -1))

    truth = solve_ivp(rate, (0, 0.02), problem.initial["u"], "LSODA", rtol=1e-6).y[:, -1]
    assert solve(film(f"u_t = {term}"), num_timesteps=12).error(truth) < 0.02
    assert solve_classically(problem, num_timesteps=steps, scheme=scheme).error(truth) < 0.002


def test_a_term_that_is_not_the_stiffest_is_left_alone():
    problem = line(["w = u_xx", "u_t = diff(u**3, x, 2) - w_xx"], WAVE, 0.02)
    message = said(StabilityWarning, "unstable", solve_classically, problem, num_timesteps=10)
    assert "intermediates lag" in message
    assert "in place of" not in message
    solve_classically(line("u_t = diff(u**3, x, 2) - u_xxxx", WAVE, 0.02), num_timesteps=10)


def test_an_instability_that_saturates_is_reported_by_a_classical_run():
    problem = line("u_t = diff(tanh(u_x), x)", WAVE, 0.02, 6)
    message = said(StabilityWarning, "unstable", solve_classically, problem, num_timesteps=20)
    cured = solve_classically(problem, num_timesteps=number("num_timesteps", message))
    assert cured.values().max() <= 1.5


@both
@pytest.mark.parametrize("viscosity", [0, 0.02])
def test_an_inflow_into_a_fluid_at_rest_is_given_few_steps(solve, viscosity):
    equation, walls = f"u_t = {viscosity}*u_xx - diff(u**2, x)/2", (Dirichlet(1), Outflow())
    problem = line(equation, 0, 1, 5, walls, advection="upwind")
    message = said(StabilityWarning, "unstable", solve, problem, num_timesteps=5, scheme="rk4")
    steps = number("num_timesteps", message)
    assert steps < 100
    # The shock moves at half the inflow's speed.
    mass = solve(problem, num_timesteps=steps, scheme="rk4").values(step=-1).mean()
    assert mass == pytest.approx(0.5, abs=0.07)


@both
@pytest.mark.parametrize("walls", [Dirichlet(0), Robin(1, 1, 0)])
def test_a_running_integral_takes_one_value_or_is_differentiated(solve, walls):
    def solved(constraint, boundary):
        problem = line(["u_t = 0", constraint], {"u": "sin(2*pi*x)"}, 1, 6, boundary)
        return solve(problem, num_timesteps=1).error("(1 - cos(2*pi*x))/(2*pi)", "S")

    with pytest.raises(InputError, match=r"\(Dirichlet\(0\), Outflow\(\)\).*S_xx"):
        solved("S_x = u", walls)
    assert solved("S_x = u", {"S": (Dirichlet(0), Outflow())}) < 0.003
    assert solved("S_xx = u_x", Dirichlet(0)) < 0.003


def test_a_first_order_constraint_with_more_terms_is_warned_of():
    relaxing = partial(line, ["u_t = 0", "S_x + S = u"], {"u": 1}, 1)
    said(ResolutionWarning, "Outflow", variational, relaxing(5, Dirichlet(0)), num_timesteps=1)
    cured = variational(relaxing(5, {"S": (Dirichlet(0), Outflow())}), num_timesteps=1)
    assert cured.error("1 - exp(-x)", "S") < 1e-3


def test_a_background_or_a_shorter_run_escapes_rounding():
    seed, front = np.eye(16)[0] / 9, partial(line, "u_t = u_xx/1000 + u*(1 - u)", n=4)
    said(StabilityWarning, "background", variational, front(seed, 60), num_timesteps=60)
    for problem in (front(seed + 1e-6, 60), front(seed, 20)):
        reference = solve_classically(problem, num_timesteps=120)
        assert variational(problem, num_timesteps=120).error(reference, step=None).max() < 1e-6


@pytest.mark.parametrize(
    ("equations", "initial"),
    [("u_t = I*u_xx/200", "{}"), (["u_t = v", "v_t = u_xx"], {"u": "{}", "v": "0"})],
)
def test_a_jump_that_is_smoothed_no_longer_oscillates(equations, initial):
    def run(shape):
        start = shape if isinstance(initial, str) else initial | {"u": shape}
        return variational(line(equations, start, 0.2, 6), num_timesteps=40, scheme="rk4")

    said(ResolutionWarning, "smooth it", run, "sign(sin(2*pi*x))")
    assert np.abs(run("tanh(3*sin(2*pi*x))").values("u")).max() < 1.2


def test_a_basis_that_misses_the_walls_is_replaced():
    problem, options = line("u_t = u_xx", "sin(pi*x)", 0.02, 4, Dirichlet(0)), {"shots": 10**8}
    run = partial(variational, problem, num_timesteps=4, seed=0, **options)
    said(FitWarning, "ansatz=None, or a complete", run, RealZGRQFT(4, 2))
    for ansatz in (None, SpectralAnsatz(4, 4)):
        assert run(ansatz).error("sin(pi*x)*exp(-pi**2*t)") < 0.01


def test_the_advised_shots_lift_a_step_above_its_noise():
    problem = line("u_t = u_xx/50 - u_x", WAVE, 0.2, 4)
    run = partial(variational, problem, SpectralAnsatz(4, 4), num_timesteps=10)
    shots = number("shots", said(NoiseWarning, "Sampling noise", run, shots=30, seed=0))
    assert run(shots=shots, seed=0).error(run()) < 0.03


@pytest.mark.parametrize(
    ("equations", "given", "advice", "added"),
    [
        ("u_t = -diff(2*u_xx + 0.1*x*u_xx, x, 2)", ["u"], "'u': ..., 'u_xx'", "u_xx"),
        (["w = 2*u", "u_t = -diff(w, x, 4)"], ["u", "w"], "'w': ..., 'w_xx'", "w_xx"),
    ],
)
def test_a_missing_second_condition_is_named(equations, given, advice, added):
    def solved(names):
        problem = line(equations, "cos(pi*x)", 1e-3, 3, dict.fromkeys(names, Neumann(0)))
        return variational(problem, num_timesteps=100).error("cos(pi*x)*exp(-2*pi**4*t)", "u")

    with pytest.raises(InputError, match=advice):
        solved(given)
    assert solved([*given, added]) < 0.02
