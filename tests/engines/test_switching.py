"""Kinks and bounds against NumPy, SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import StatevectorEstimator
from scipy.optimize import brentq, nnls
from scipy.special import erf

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    SteadyProblem,
    SteadyResult,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._engines.readout.state_reader import Reading
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz

RING = Grid(x=Axis(0, 2 * np.pi, 4))
X, H = RING.coordinates["x"], np.pi / 8
U = np.sin(X) + np.cos(2 * X) * np.sin(X) / 3
EYE = np.eye(16)
FIRST = (np.roll(EYE, -1, 0) - np.roll(EYE, 1, 0)) / (2 * H)
SECOND = (np.roll(EYE, -1, 0) + np.roll(EYE, 1, 0) - 2 * EYE) / H**2
SLOPES = (np.roll(U, -1) - U) / H
U[[0, 8]] = 0


def stepped(equation, initial=U, scheme="backward_euler", **options):
    problem = PDEProblem(equation, RING, initial, (0, 1), **options)
    return solve_classically(problem, num_timesteps=1, scheme=scheme).values("u", -1)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("abs(u - cos(x))", np.abs(U - np.cos(X))),
        ("sign(u)", np.sign(U)),
        ("Heaviside(u)", np.heaviside(U, 0.5)),
        ("Heaviside(u, 1)", np.heaviside(U, 1)),
        ("max(u, u_x, 0.2, cos(x))", np.max([U, FIRST @ U, 0.2 + 0 * U, np.cos(X)], 0)),
        ("min(max(u, -0.3), u**2)", np.minimum(np.maximum(U, -0.3), U**2)),
        ("exp(-abs(u))", np.exp(-np.abs(U))),
        ("integral(max(u, 0))", H * np.maximum(U, 0).sum()),
        ("diff(max(u, 0.4), x, 2)", SECOND @ np.maximum(U, 0.4)),
        ("diff(sign(u), x)", FIRST @ np.sign(U)),
        ("diff(abs(u_x)*u_x, x)", (abs(SLOPES) * SLOPES - np.roll(abs(SLOPES) * SLOPES, 1)) / H),
    ],
)
def test_a_kinked_term_is_the_function_itself(text, truth):
    assert stepped(f"u_t = {text}", scheme="forward_euler") - U == pytest.approx(truth, abs=1e-11)


def test_an_implicit_step_takes_the_branch_of_its_own_solution():
    u = stepped("u_t = max(u_xx, 5*u_xx) + 3*cos(3*x)")
    assert u - U == pytest.approx(np.maximum(SECOND @ u, 5 * SECOND @ u) + 3 * np.cos(3 * X))


def test_stiff_drag_stays_drag_when_the_flow_turns():
    assert stepped("u_t = -10*abs(u)*u - 5", 1) == pytest.approx(-4 / 11)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_bounded_step_solves_the_complementarity_problem(seed):
    bound, source = np.random.default_rng(seed).normal(size=(2, 16))
    u = stepped("u_t = u_xx + 3*f", constants={"g": bound, "f": source}, lower_bound="g")
    root = np.linalg.cholesky(EYE - SECOND)
    gap, _ = nnls(root.T, np.linalg.solve(root, U + 3 * source) - root.T @ bound)
    assert u == pytest.approx(bound + gap, abs=1e-9)


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
def test_an_explicit_step_stops_at_a_moving_bound():
    u = stepped("u_t = -1", scheme="rk4", lower_bound="t - 2")
    assert u == pytest.approx(np.maximum(U - 1, -1))


def test_a_hot_wall_melts_ice_as_stefan_found():
    """The enthalpy is below the kink everywhere at first, and above it only at the wall."""
    grid = Grid(x=Axis(0, 2, 7, (Dirichlet(2), Neumann(0))))
    problem = PDEProblem("e_t = diff(max(e - 1, 0), x, 2)", grid, 0, (0, 0.5))
    speed = brentq(lambda z: z * np.exp(z * z) * erf(z) - np.pi**-0.5, 0.1, 2)
    found = solve_classically(problem, num_timesteps=40).interpolate(x=0.4)
    assert found - 1 == pytest.approx(1 - erf(0.2 / 0.5**0.5) / erf(speed), abs=0.01)


def string(qubits):
    return SteadyProblem(
        "u_xx = 0", Grid(x=Axis(-2, 2, qubits, Dirichlet(0))), lower_bound="1 - x**2"
    )


def taut(x):
    contact = 2 - 3**0.5
    return np.where(abs(x) < contact, 1 - x**2, 2 * contact * (2 - abs(x)))


@pytest.mark.parametrize(
    ("qubits", "options", "tolerance"),
    [
        (12, None, 1e-6),
        (7, {}, 2e-4),
        (9, {"ansatz": SpectralAnsatz(9, 5, "sine")}, 5e-3),
        (7, {"ansatz": MatrixProductAnsatz(7, 8)}, 5e-4),
        (5, {"shots": 10**9, "seed": 1}, 0.01),
    ],
    ids=["classical", "series", "short series", "matrix product", "shots"],
)
def test_a_string_lies_over_an_obstacle(qubits, options, tolerance):
    problem = string(qubits)
    result = (
        solve_classically(problem)
        if options is None
        else VariationalSolver(**options).solve(problem)
    )
    assert result.values() == pytest.approx(taut(problem.grid.coordinates["x"]), abs=tolerance)


def test_the_contact_is_found_in_strides_and_stored(tmp_path):
    result = VariationalSolver().solve(string(8))
    # One cell a solve would take 47.
    assert result.usage.cost_evaluations < 25
    result.save(tmp_path / "string.npz")
    assert SteadyResult.load(tmp_path / "string.npz").problem.lower_bound == "1 - x**2"


@pytest.mark.parametrize("equation", ["u_xx = 2", "-u_xx = -2", "u_xx = 2 + integral(u) - 1/12"])
def test_a_string_sags_onto_a_floor_whichever_way_it_is_typed(equation):
    grid = Grid(x=Axis(-1, 1, 6, Dirichlet(0.25)))
    values = solve_classically(SteadyProblem(equation, grid, lower_bound=0)).values()
    assert values == pytest.approx(np.maximum(abs(grid.coordinates["x"]) - 0.5, 0) ** 2, abs=1e-3)


def test_a_bound_holds_up_a_field_that_nothing_else_does():
    problem = SteadyProblem("u_xx = 0.3", RING, lower_bound="cos(x)")
    u = VariationalSolver().solve(problem).values()
    assert np.minimum(0.3 - SECOND @ u, u - np.cos(X)) == pytest.approx(0, abs=1e-6)


def test_a_membrane_on_a_plane():
    axis = Axis(-1, 1, 5, Dirichlet(0))
    grid = Grid(x=axis, y=axis)
    u = solve_classically(
        SteadyProblem("laplace(u) = 1", grid, lower_bound="0.3 - x**2 - 2*y**2")
    ).values()
    second = (np.eye(32, k=1) + np.eye(32, k=-1) - np.diag([3, *[2] * 30, 3])) * 16**2
    x, y = grid.coordinates.values()
    gap = u - (0.3 - x**2 - 2 * y**2)
    assert np.minimum(1 - second @ u - u @ second, gap) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("solve", [solve_classically, VariationalSolver().solve])
def test_a_steady_equation_with_kinks(solve):
    u = solve(SteadyProblem("min(u_xx, 3*u_xx) - u*abs(u) - u = 4*sin(x)", RING)).values()
    side = np.minimum(SECOND @ u, 3 * SECOND @ u) - u * abs(u) - u
    assert side == pytest.approx(4 * np.sin(X), abs=1e-6)


def test_an_american_put_on_64_points_from_shots():
    grid = Grid(S=Axis(0, 128, 6, (Dirichlet(40), Dirichlet(0))))
    equation = "V_t + 0.02*S**2*V_SS + 0.06*S*V_S - 0.06*V = 0"
    problem = PDEProblem(equation, grid, "max(40 - S, 0)", (1, 0), lower_bound="40 - S")
    exact = VariationalTimeStepper(num_timesteps=10).evolve(problem)
    stepper = VariationalTimeStepper(num_timesteps=10, shots=10**7, seed=1)
    result, estimate = stepper.evolve(problem), stepper.estimate(problem)
    assert result.interpolate(S=36) == pytest.approx(exact.interpolate(S=36), rel=0.02)
    assert result.error(exact) / 3 < result.error_estimate() < 3 * result.error(exact) < 0.01
    assert estimate.min_shots <= result.usage.shots <= estimate.shots


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
def test_a_measured_switch_follows_the_reading_and_the_estimate_sees_it_err(monkeypatch):
    true = Reading.on
    monkeypatch.setattr(Reading, "on", lambda *arguments: -true(*arguments))
    problem = PDEProblem("u_t = 0", RING, U, (0, 1), events={1: "max(u, 0)"})
    stepper = VariationalTimeStepper(SpectralAnsatz(4, 4), num_timesteps=1, shots=10**9, seed=1)
    result = stepper.evolve(problem)
    assert result.values(step=-1) == pytest.approx(np.minimum(U, 0), abs=0.01)
    assert result.error_estimate() > 0.5


@pytest.mark.parametrize(
    ("equation", "grid", "options", "words"),
    [
        ("u_t = abs(u)", Grid(x=Axis(0, 1, 23)), {}, "at most 22 qubits"),
        ("u_t = abs(u_x)", Grid(x=Axis(0, 1, 3, "mirror")), {}, r"boundary=Neumann\(0\)"),
        ("u_t = I*u", RING, {"lower_bound": 0}, "needs a real field"),
        ("u_t = u", RING, {"lower_bound": "log(x - 1)"}, "real and finite"),
        ("u_t = u", RING, {"lower_bound": "u/2"}, "comes from the equations"),
        ("u_t = u", RING, {"lower_bound": U}, "goes in constants"),
    ],
)
def test_what_a_switch_cannot_do_is_refused_by_name(equation, grid, options, words):
    with pytest.raises(InputError, match=words):
        solve_classically(PDEProblem(equation, grid, 1, (0, 1), **options), num_timesteps=1)


def test_more_refusals():
    with pytest.raises(InputError, match="Estimator gives no counts"):
        VariationalSolver(estimator=StatevectorEstimator()).solve(string(3))
    with pytest.raises(InputError, match="stiff spring"):
        PDEProblem("u_tt = -1", RING, {"u": 1, "u_t": 0}, (0, 1), lower_bound=0)
    with pytest.raises(InputError, match="ground state"):
        SteadyProblem("E*u = -u_xx", RING, eigenvalue="E", lower_bound=0)
    with pytest.raises(InputError, match="cannot name t"):
        SteadyProblem("u = u_xx", RING, lower_bound="t")
