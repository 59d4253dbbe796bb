"""`ResolutionWarning`: when it comes, which cause it names, and that each remedy works."""

import re
import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes

from qiskit_qvpde import (
    Axis,
    BlowUpError,
    Dirichlet,
    FitWarning,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    ResolutionWarning,
    StabilityWarning,
    Tableau,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz

PULSE = "exp(-100*(x - 0.5)**2)"
ROUGH = np.random.default_rng(0).random(64)


def line(equations, initial, end, n=6, boundary="periodic", **options):
    return PDEProblem(equations, Grid(x=Axis(0, 1, n, boundary)), initial, (0, end), **options)


def variational(problem, ansatz=None, **options):
    return VariationalTimeStepper(ansatz, **options).evolve(problem)


both = pytest.mark.parametrize("solve", [variational, solve_classically])


def message_of(solve, problem, steps, scheme, **options):
    """The one ResolutionWarning of a run. A poor fit may come with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResolutionWarning)
        warnings.simplefilter("ignore", FitWarning)
        solve(problem, num_timesteps=steps, scheme=scheme, **options)
    (only,) = [str(each.message) for each in caught if each.category is ResolutionWarning]
    return only


def number(name, message):
    return int(re.search(rf"{name}=(\d+)", message)[1])


@both
def test_a_shock_is_reported_and_upwinding_cures_it(solve):
    shock = partial(line, "u_t = -diff(u**2, x)/2", "sin(2*pi*x)", 0.25)
    message = message_of(solve, shock(), 50, "rk4")
    assert re.search(r'x = 0\.[45].*shock.*advection="upwind".*add diffusion', message)
    cured = solve(shock(advection="upwind"), num_timesteps=50, scheme="rk4")
    assert np.abs(cured.values()).max() <= 1 + 1e-9


def test_a_viscous_shock_is_given_qubits_that_resolve_it():
    shock = partial(line, "u_t = u_xx/700 - u*u_x", "sin(2*pi*x)", 0.4)
    message = message_of(solve_classically, shock(6), 100, "crank_nicolson")
    finer = shock(number("num_qubits", message))
    cured = solve_classically(finer, num_timesteps=100, scheme="crank_nicolson")
    assert np.abs(cured.values()).max() <= 1 + 1e-9


@settings(max_examples=10)
@given(st.floats(3, 60), st.sampled_from([-1, 1]), st.integers(-(10**6), 10**6), st.integers(-9, 9))
def test_a_layer_is_reported_with_its_peclet_number_at_any_offset_and_scale(
    peclet, direction, offset, power
):
    low, high = offset * 10.0**power, (offset + 1) * 10.0**power
    walls = (Dirichlet(low), Dirichlet(high))[::direction]
    layer = partial(line, f"u_t = u_xx/{64 * peclet} - {direction}*u_x", low, 3, boundary=walls)
    message = message_of(solve_classically, layer(n=6), 10, "backward_euler")
    assert ("upper end" if direction > 0 else "lower end") in message
    assert float(re.search(r"number of ([\d.]+):", message)[1]) == pytest.approx(peclet, rel=0.02)
    for cured in (layer(n=number("num_qubits", message)), layer(advection="upwind")):
        values = (solve_classically(cured, num_timesteps=10).values() - low) / (high - low)
        assert -1e-3 < values.min() <= values.max() < 1.001


@both
@pytest.mark.parametrize("initial", [PULSE, f"{PULSE}*exp(3*I*x)"])
def test_a_value_forced_on_an_outflow_is_reported_and_outflow_cures_it(solve, initial):
    def pulse(end):
        return line("u_t = -u_x", initial, 1, 7, (Dirichlet(0), end))

    message = message_of(solve, pulse(Dirichlet(0)), 100, "crank_nicolson")
    assert "upper end of x" in message
    assert "Outflow()" in message
    cured = solve(pulse(Outflow()), num_timesteps=100, scheme="crank_nicolson")
    assert np.abs(cured.values(step=-1)).max() < 0.01


@pytest.mark.parametrize("options", [{}, {"shots": 10**8, "seed": 0}])
def test_a_short_series_rings_in_its_highest_modes_at_a_forced_outflow(options):
    problem = line("u_t = -u_x", PULSE, 0.6, 9, Dirichlet(0))
    ansatz = SpectralAnsatz(9, 5, "sine")
    message = message_of(variational, problem, 80, "rk4", ansatz=ansatz, **options)
    assert re.search(r"highest modes.*upper end.*Outflow\(\)", message)


def test_the_axis_and_the_field_are_named_in_a_system_that_runs_backwards():
    grid = Grid(x=Axis(0, 1, 3), y=Axis(0, 1, 6, Dirichlet(0)))
    equations = ["a_t = -laplace(a)", "b_t = -b_y - b_xx + a/1e9"]
    initial = {"a": "1e6*sin(pi*y)", "b": "exp(-100*(y - 0.5)**2)*(2 + sin(2*pi*x))"}
    problem = PDEProblem(equations, grid, initial, (0.6, 0))
    message = message_of(solve_classically, problem, 100, "backward_euler")
    assert re.search(r"b oscillates.*lower end of y", message)


@pytest.mark.parametrize(
    ("equations", "initial", "cause"),
    [
        (["u_t = v_x", "v_t = u_x"], {"u": "floor(2*x)", "v": 0}, "shock or layer"),
        (["u_t = v", "v_t = u_xx"], {"u": "floor(2*x)", "v": 0}, "smooth it"),
        ("u_t = I*u_xx/200", "floor(2*x)", "smooth it"),
        ("u_t = u_xxx/1e4", "floor(2*x)", "smooth it"),
    ],
)
def test_a_jump_that_nothing_damps_is_reported(equations, initial, cause):
    assert cause in message_of(solve_classically, line(equations, initial, 0.2), 40, "rk4")


@pytest.mark.filterwarnings("ignore:.*ever faster")
def test_a_blow_up_from_an_unresolved_front_comes_after_its_cause():
    front = line("u_t = -diff(u**2, x)/2", "sin(2*pi*x)", 2)
    with (
        pytest.warns(ResolutionWarning, match="shock"),
        pytest.raises(BlowUpError, match="earlier warning"),
    ):
        solve_classically(front, num_timesteps=1000, scheme="rk4")


@both
def test_a_layer_on_eight_points_is_reported(solve):
    layer = partial(line, "u_t = u_xx/500 - u_x", 0, 5, 3, (Dirichlet(0), Dirichlet(1)))
    assert "upper end of x" in message_of(solve, layer(), 10, "backward_euler")
    assert solve(layer(advection="upwind"), num_timesteps=10).values().min() > -1e-12


@both
@pytest.mark.parametrize("constraint", ["u_xx/200 - u_x = 0", "u_x = u_xx/200"])
def test_a_layer_in_a_constraint_is_reported_and_each_remedy_cures_it(solve, constraint):
    walls = Dirichlet(0), Dirichlet(1)
    layer = partial(line, ["c_t = 0", constraint], {"c": 1}, 1, boundary=walls)
    message = message_of(solve, layer(n=5), 1, "backward_euler")
    assert "Péclet number of 6.25" in message
    for cured in (layer(n=number("num_qubits", message)), layer(n=5, advection="upwind")):
        values = solve(cured, num_timesteps=1).values("u", -1)
        assert np.diff(values).min() > -1e-9
        assert values == pytest.approx(np.exp(200 * (cured.grid.coordinates["x"] - 1)), abs=0.25)


def put():
    walls = Dirichlet("100*exp(-0.05*t)"), Dirichlet(0)
    text = "V_t = 0.02*x**2*V_xx + 0.05*x*V_x - 0.05*V"
    return PDEProblem(text, Grid(x=Axis(0, 400, 9, walls)), "max(100 - x, 0)", (0, 1))


@both
def test_ringing_after_a_kink_is_reported_and_each_remedy_cures_it(solve):
    message = message_of(solve, put(), 20, "crank_nicolson")
    assert re.search(r"x = (99|100).*rings", message)
    damped = eval(re.search(r"Tableau\(.*\)", message)[0], {"Tableau": Tableau})
    enough = number("num_timesteps", message)
    assert enough < 200
    for steps, scheme, error in (
        (enough, "crank_nicolson", 3e-3),
        (20, damped, 3e-3),
        (20, "backward_euler", 0.03),
    ):
        gamma = solve(put(), num_timesteps=steps, scheme=scheme).interpolate("V_xx", x=100)
        assert gamma == pytest.approx(0.018762, rel=error)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (line("u_t = u_xx", "300 + I*abs(x - 0.5)", 0.1), {}),
        (line("u_t = -u_xxxx", "abs(x - 0.5)", 1e-4), {}),
        (line("u_t = u_xx", "floor(2*x)", 0.1, 5), {"shots": 10**10, "seed": 0}),
        (line("u_t = u_xx", "abs(x - 0.5)", 0.1, 12), {"ansatz": RealZGRQFT(12, 5)}),
        (line("u_t = u_xx", 0, 1, 6, Dirichlet("Heaviside(t - 0.52)")), {}),
        (
            PDEProblem(
                "u_t = laplace(u)", Grid(x=Axis(0, 1, 5), y=Axis(0, 1, 5)), "abs(y - 0.5)", (0, 0.2)
            ),
            {},
        ),
    ],
    ids=["complex", "fourth order", "shots", "series", "switched on", "plane"],
)
def test_any_ringing_is_given_a_count_that_ends_it(problem, options):
    message = message_of(variational, problem, 10, "crank_nicolson", **options)
    steps = number("num_timesteps", message)
    variational(problem, num_timesteps=steps, scheme="crank_nicolson", **options)


STEP = "floor(2*x)"
INNOCENT = {
    "a jump diffuses": (line("u_t = u_xx/99 - u_x/2", STEP, 0.5), "backward_euler"),
    "noise diffuses": (line("u_t = u_xx/1e4", ROUGH, 0.5), "crank_nicolson"),
    "noise is carried": (line("u_t = -u_x", ROUGH, 0.5), "rk4"),
    "noise passes to another field": (
        line(["u_t = v_x", "v_t = u_x"], {"u": ROUGH, "v": 0}, 0.5),
        "crank_nicolson",
    ),
    "a short wave is carried": (line("u_t = -u_x", "sin(48*pi*x)", 0.5), "rk4"),
    "a jump is upwinded": (line("u_t = -u_x", STEP, 0.5, advection="upwind"), "forward_euler"),
    "a sawtooth is upwinded": (
        line("u_t = -diff(u**2, x)/2", "x - 0.5", 0.5, advection="upwind"),
        "forward_euler",
    ),
    "a steady kink": (
        line("u_t = diff((1 + 99*floor(2*x))*u_x, x)", "x", 2, 6, (Dirichlet(0), Dirichlet(1))),
        "backward_euler",
    ),
    "a rough source": (line("u_t = u_xx/1e4 + s", 0, 1, constants={"s": ROUGH}), "rk4"),
    "a rough rotation": (line("u_t = I*s*u", 1, 1, constants={"s": ROUGH}), "rk4"),
    "rounding errors": (line(["u_t = v", "v_t = u_xx"], {"u": 300, "v": 0}, 0.5), "rk4"),
    "a wall starts to move": (
        line("u_t = u_xx/5", 1, 2, 5, (Dirichlet("1 + sin(t)/4"), Dirichlet(1))),
        "crank_nicolson",
    ),
    "a source is a field of one mode": (
        line(["u_t = u_xx + s", "s_t = 0"], {"u": 0, "s": "cos(pi*x)"}, 1, 5, Neumann(0)),
        "backward_euler",
    ),
    "a coarse grid": (line("u_t = -u*u_x", "sin(2*pi*x)", 0.1, 3), "rk4"),
}


@both
@pytest.mark.parametrize("name", INNOCENT)
def test_what_the_grid_did_not_cause_is_not_reported(solve, name):
    problem, scheme = INNOCENT[name]
    solve(problem, num_timesteps=40, scheme=scheme)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.NoiseWarning", "ignore::qiskit_qvpde.FitWarning")
@pytest.mark.parametrize(
    ("ansatz", "shots"), [(SpectralAnsatz(4, 4), 30), (real_amplitudes(4, reps=1), None)]
)
def test_noise_and_poor_fits_are_not_blamed_on_the_grid(ansatz, shots):
    problem = line("u_t = -u_x", "2 + sin(2*pi*x)", 0.5, 4)
    variational(problem, ansatz, num_timesteps=20, scheme="crank_nicolson", shots=shots, seed=0)


@both
def test_an_unstable_step_is_not_blamed_on_the_grid(solve):
    with pytest.warns(StabilityWarning):
        solve(line("u_t = -u_x", STEP, 0.2), num_timesteps=10, scheme="forward_euler")


@pytest.mark.parametrize("stop", [2, 19])
def test_a_resumed_run_warns_as_an_unbroken_one_does(stop, tmp_path):
    def interrupt(step):
        if step.index == stop:
            raise KeyboardInterrupt

    def resumed(problem, **options):
        stepper, path = VariationalTimeStepper(**options), tmp_path / "run.npz"
        with warnings.catch_warnings(action="ignore"), pytest.raises(KeyboardInterrupt):
            stepper.evolve(problem, callback=interrupt, checkpoint=path)
        stepper.evolve(problem, checkpoint=path)

    arguments = line("u_t = u_xx", STEP, 0.1), 20, "crank_nicolson"
    assert message_of(resumed, *arguments) == message_of(variational, *arguments)
