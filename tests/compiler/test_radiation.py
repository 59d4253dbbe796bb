"""Waves at an Outflow wall: they leave as d'Alembert's formula says, or the run warns."""

import re
import warnings

import numpy as np
import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    Outflow,
    PDEProblem,
    ResolutionWarning,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import SpectralAnsatz

PULSE = "exp(-4*x**2)"
AT_REST = {"u": PULSE, "u_t": 0}


def line(qubits=7, walls=None):
    return Grid(x=Axis(-2, 2, qubits, walls or Outflow()))


def last(equations, grid, start, stop, steps=100, scheme="crank_nicolson"):
    problem = PDEProblem(equations, grid, start, (0, stop))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return solve_classically(problem, num_timesteps=steps, scheme=scheme).values("u", step=-1)


def test_a_pulse_half_way_out_follows_dalembert_to_second_order():
    errors = []
    for qubits in (6, 7):
        x = line(qubits).coordinates["x"]
        exact = (np.exp(-4 * (x - 2.2) ** 2) + np.exp(-4 * (x + 2.2) ** 2)) / 2
        found = last("u_tt = 4*u_xx", line(qubits), AT_REST, 1.1, 2**qubits)
        errors.append(np.abs(found - exact).max())
    assert errors[1] < min(0.004, errors[0] / 3.5)


@pytest.mark.parametrize(
    ("equations", "start", "stop", "scheme"),
    [
        ("u_tt = u_xx", AT_REST, 4, "rk4"),
        ("u_tt = u_xx", AT_REST, -4, "crank_nicolson"),
        (["u_t = -2*p", "p_t = -u_xx/2"], {"u": PULSE, "p": 0}, 4, "crank_nicolson"),
        (["w = u_xx", "u_tt = w"], AT_REST, 4, "rk4"),
        ("u_tt = diff((1.2 + x/20)*u_x, x)", AT_REST, 4, "crank_nicolson"),
        ("u_tt = u_xx - u_t/50", AT_REST, 4, "crank_nicolson"),
        ("u_tt = 2*u_xx - u_xt", AT_REST, 4, "crank_nicolson"),
    ],
    ids=["explicit", "backwards", "system", "named", "varying", "damped", "in a current"],
)
def test_a_pulse_leaves(equations, start, stop, scheme):
    assert np.abs(last(equations, line(), start, stop, scheme=scheme)).max() < 0.015


def test_a_driven_wave_runs_out_of_the_far_end():
    grid = line(walls=(Dirichlet("sin(t)**3"), Outflow()))
    found = last("u_tt = u_xx", grid, {"u": 0, "u_t": 0}, 7, 200)
    assert found == pytest.approx(np.sin(5 - grid.coordinates["x"]) ** 3, abs=0.01)


@pytest.mark.parametrize("as_array", [False, True])
def test_a_straight_line_goes_on_as_it_was(as_array):
    x = line(5).coordinates["x"]
    start = {"u": 3 * x if as_array else "3*x", "u_t": 2}
    assert last("u_tt = u_xx", line(5), start, 1, 4) == pytest.approx(3 * x + 2, abs=1e-9)


def test_a_wall_closed_to_the_flux_still_reflects():
    found = last("u_tt = u_xx", line(walls=Flux(0)), AT_REST, 4, 200)
    assert found.max() == pytest.approx(1, abs=0.02)


def test_a_ring_leaves_a_square():
    grid = Grid(x=Axis(-2, 2, 5, Outflow()), y=Axis(-2, 2, 5, Outflow()))
    start = {"u": "exp(-3*(x**2 + y**2))", "u_t": 0}
    assert np.abs(last("u_tt = laplace(u)", grid, start, 6, 40)).max() < 0.02


@pytest.mark.parametrize("as_array", [False, True])
def test_a_wave_that_runs_beside_the_walls_is_not_absorbed(as_array):
    grid = Grid(x=Axis(0, 1, 3, Outflow()), y=Axis(0, 2 * np.pi, 5))
    wave = np.broadcast_to(np.sin(grid.coordinates["y"]), grid.shape)
    start = {"u": wave if as_array else "sin(y)", "u_t": 0}
    assert last("u_tt = laplace(u)", grid, start, np.pi, 30) == pytest.approx(-wave, abs=0.001)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.FitWarning")
@pytest.mark.parametrize(
    ("qubits", "ansatz", "options"),
    [(6, None, {}), (24, SpectralAnsatz(24, 4, "cosine"), {}), (7, None, {"shots": 10**7})],
)
def test_a_pulse_leaves_a_trained_state(qubits, ansatz, options):
    problem = PDEProblem("u_tt = u_xx", line(qubits), AT_REST, (0, 4))
    stepper = VariationalTimeStepper(
        ansatz, num_timesteps=40, scheme="crank_nicolson", seed=1, **options
    )
    assert np.abs(stepper.evolve(problem).interpolate("u", x=np.linspace(-2, 2, 9))).max() < 0.05


PACKET = f"{PULSE}*exp(15*I*x)"


def test_a_matter_wave_is_silent_until_it_arrives_and_then_gets_a_layer_that_works():
    equation = "u_t = I*u_xx/30"
    assert np.abs(last(equation, line(8), PACKET, 0.3, 10)).max() > 0.9
    with pytest.raises(ResolutionWarning, match="upper end of x, where Outflow") as caught:
        last(equation, line(8), PACKET, 5)
    layer, strength = re.search(r"add '(.*)' to u_t.* about (\S+) ", str(caught.value)).groups()
    absorbed = last(f"{equation} {layer.replace('g', strength)}", line(8), PACKET, 5)
    assert np.abs(absorbed).max() < 0.03


@pytest.mark.parametrize(
    ("equations", "start"),
    [
        ("u_tt = (1 + u**2/10)*u_xx", AT_REST),
        (["u_t = -v_xx/2", "v_t = u_xx/2"], {"u": PULSE, "v": 0}),
    ],
)
def test_a_wave_of_no_one_speed_warns_when_it_arrives(equations, start):
    with pytest.raises(ResolutionWarning, match="reflects"):
        last(equations, line(6), start, 2, 20)
