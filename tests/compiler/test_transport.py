"""Upwinding and outflow against plain NumPy and the method of characteristics."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_numpy import divergence, shift
from scipy.optimize import brentq

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    Neumann,
    Outflow,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)

RING = Axis(0, 2 * np.pi, 4)
X, H = RING.points, RING.spacing
U = 1 + np.sin(X) + (np.arange(16) % 3) / 2


def upwind(equations, axis, initial, end, start=0):
    return PDEProblem(equations, Grid(x=axis), initial, (start, end), advection="upwind")


def evolve(problem, steps, scheme="forward_euler"):
    return VariationalTimeStepper(num_timesteps=steps, scheme=scheme).evolve(problem)


def one_sided(a):
    return np.where(a > 0, U - shift(U, -1), shift(U, 1) - U) * a / H


def donor_cell(a):
    return divergence(a * np.where(a > 0, U, shift(U, 1)), H)


@pytest.mark.parametrize("sign", [1, -1], ids=["forwards", "backwards"])
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("2*u_x", lambda s: one_sided(np.full(16, 2 * s))),
        ("cos(x)*u_x", lambda s: one_sided(s * np.cos(X))),
        ("diff(cos(x)*u, x)", lambda s: donor_cell(s * np.cos(X + H / 2))),
        ("diff(cos(x)*u, x) - u_x/2", lambda s: donor_cell(s * (np.cos(X + H / 2) - 0.5))),
    ],
)
def test_a_known_velocity_takes_the_cell_that_the_flow_comes_from(text, truth, sign):
    values = evolve(upwind(f"u_t + {text} = 0", RING, U, sign * 0.01), 1).values()
    assert (values[0] - values[1]) / 0.01 == pytest.approx(truth(sign), abs=1e-10)


@pytest.mark.parametrize(
    "equations", ["u_t = -u*u_x", "u_t = -diff(u**2, x)/2", ["f = u**2/2", "u_t = -f_x"]], ids=str
)
def test_a_nonlinear_flux_is_that_of_lax_and_friedrichs(equations):
    values, ahead = evolve(upwind(equations, RING, U, 0.01), 1).values("u"), shift(U, 1)
    flux = (U**2 + ahead**2) / 4 - np.abs(U).max() * (ahead - U) / 2
    assert (values[0] - values[1]) / 0.01 == pytest.approx(divergence(flux, H), abs=1e-10)


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler", "crank_nicolson", "rk4"])
def test_inviscid_burgers_finds_the_entropy_solution(scheme):
    axis = Axis(0, 2 * np.pi, 8)
    values = evolve(upwind("u_t = -diff(u**2, x)/2", axis, "sin(x)", 1.5), 300, scheme).values()
    turning = np.arccos(-1 / 1.5)
    feet = [brentq(lambda s, x=x: s + 1.5 * np.sin(s) - x, 0, turning) for x in axis.points[:128]]
    truth = np.r_[np.sin(feet), 0, -np.sin(feet)[:0:-1]]
    assert np.abs(values).max() <= 1 + 1e-12
    assert np.abs(values[-1] - truth).sum() < 0.02 * np.abs(truth).sum()


@given(
    st.sampled_from(["u_x", "(1 + x)*u_x/2", "u*u_x", "diff(u*(1 - u), x)", "diff(sin(u), x)"]),
    st.lists(st.floats(0, 1), min_size=10, max_size=10),
    st.sampled_from([Outflow(), Neumann(0), None]),
)
def test_no_step_makes_a_new_extreme(term, values, upper):
    *start, low, high = np.round(values, 3)
    axis = Axis(0, 1, 3, (Dirichlet(low), upper or Dirichlet(high)))
    problem = upwind(f"u_t = -{term}", axis, np.array(start), 0.9 * 6 / 8)
    found = solve_classically(problem, num_timesteps=6, scheme="forward_euler").values()
    assert min(values) - 1e-3 <= found.min() <= found.max() <= max(values) + 1e-3


def test_a_shock_enters_through_a_wall_at_its_own_speed_and_leaves():
    axis = Axis(0, 1, 7, (Dirichlet(1), Outflow()))
    values = evolve(upwind("u_t = -u*u_x", axis, 0, 3), 400).values()
    assert values[160].mean() == pytest.approx(0.6, abs=0.01)
    assert values[-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("advection", "upper", "left"),
    [("central", Outflow(), 1e-3), ("upwind", Outflow(), 1e-5), ("upwind", Dirichlet(0), 1e-5)],
)
def test_a_pulse_leaves_through_an_open_end(advection, upper, left):
    grid, pulse = Grid(x=Axis(0, 1, 8, (Dirichlet(0), upper))), "exp(-100*(x - 0.5)**2)"
    problem = PDEProblem("u_t = -u_x", grid, pulse, (0, 1), advection=advection)
    values = evolve(problem, 200, "crank_nicolson").values()
    assert values[50].argmax() == pytest.approx(191.5, abs=1)
    assert np.abs(values[-1]).max() < left


def test_a_dam_breaks_into_the_exact_middle_state():
    equations = ["h_t = -q_x", "q_t = -diff(q**2/h + h**2/2, x)"]
    axis = Axis(-1, 1, 8, {"h": Neumann(0), "q": Dirichlet(0)})
    problem = upwind(equations, axis, {"h": "1 + Heaviside(-x)", "q": 0}, 0.4)
    depth = solve_classically(problem, num_timesteps=120, scheme="forward_euler").values("h", -1)
    middle = brentq(lambda h: 2 * (2**0.5 - h**0.5) - (h - 1) * ((h + 1) / (2 * h)) ** 0.5, 1, 2)
    assert depth[128:140] == pytest.approx(middle, rel=2e-3)
    assert depth.mean() == pytest.approx(1.5, rel=1e-12)
    assert np.diff(depth).max() < 1e-3


def test_a_square_is_carried_round_a_plane_within_its_bounds():
    axis = Axis(0, 1, 4)
    square = np.pad(np.ones((6, 6)), 5)
    equation = "u_t = -diff(sin(2*pi*y)*u, x) + u_y"
    problem = PDEProblem(equation, Grid(x=axis, y=axis), square, (0, 0.25), advection="upwind")
    values = evolve(problem, 10).values(step=-1)
    assert -1e-12 < values.min() < values.max() < 1
    assert values.sum() == pytest.approx(36)
    assert values.sum(axis=0) @ axis.points / 36 == pytest.approx(7.5 / 16 - 0.25, abs=0.08)
