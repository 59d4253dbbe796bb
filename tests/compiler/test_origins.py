"""An answer does not depend on where a field's zero lies."""

import numpy as np
import pytest
from plain_numpy import as_matrix, first, second

from benchmarks.manufactured import draw
from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    Neumann,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT

RING = Grid(x=Axis(0, 2 * np.pi, 3))
X, H = RING.coordinates["x"], RING.axes["x"].spacing
U = 1 + np.sin(X) / 2


def last(equations, initial, steps, end=1.0, grid=RING, constants=None, **options):
    problem = PDEProblem(equations, grid, initial, (0, end), constants)
    return VariationalTimeStepper(num_timesteps=steps, **options).evolve(problem).values("u", -1)


@pytest.mark.parametrize(
    ("term", "options", "tolerance"),
    [
        ("(u - 273.15)**3", {}, 5e-3),
        ("(u - 273.15)**3", {"scheme": "crank_nicolson"}, 1e-4),
        ("u**3 - 3*c*u**2 + 3*c**2*u - c**3", {}, 5e-3),
        ("(u - c)**3", {"ansatz": MatrixProductAnsatz(3, 2)}, 5e-3),
        ("(u - c)**3", {"shots": 10**9, "seed": 0}, 2e-2),
    ],
)
def test_a_cube_about_an_offset_decays_as_its_closed_form(term, options, tolerance):
    values = last(f"u_t = -({term})", 273.15 + U, 25, 0.5, constants={"c": 273.15}, **options)
    assert values - 273.15 == pytest.approx(U / np.sqrt(1 + U**2), rel=4 * tolerance)


def test_a_high_power_keeps_its_digits_in_an_explicit_step():
    values = last("u_t = -(u - c)**8", 1000.1 + U, 1, 1e-3, constants={"c": 1000.1}, scheme="rk4")
    assert values - 1000.1 == pytest.approx((U**-7 + 7e-3) ** (-1 / 7), rel=1e-6)


def test_a_field_that_starts_at_zero_reaches_a_far_equilibrium():
    values = last("u_t = -(u - 300)**3/10**5", 0, 80, 20)
    assert values - 300 == pytest.approx(-((300**-2 + 4e-4) ** -0.5), rel=0.03)


def test_two_warm_fields_exchange_heat_by_their_difference():
    equations = ["u_t = (v - u)**3", "v_t = (u - v)**3"]
    values = last(equations, {"u": 300 + U, "v": 300 - U}, 8, 0.02, scheme="crank_nicolson")
    assert values - 300 == pytest.approx(U / np.sqrt(1 + 0.32 * U**2), rel=1e-3)


@pytest.mark.parametrize(
    ("equations", "wall"),
    [
        ("u_t = u_xx/9 + W*(1 - W)*(W - 0.3)", "periodic"),
        ("u_t = u_xx/9 - W**2 + W**3/100", "periodic"),
        ("u_t = u_xx/9 - (W - sin(x))**3", "periodic"),
        ("u_t = u_xx/9 - W**2*exp(-W) + 1/(1 + W**2)", "value"),
        ("u_t = diff((1 + x)*W**2*u_x, x)/9", "value"),
        ("u_t = diff(W**2, x, 2)/9", "value"),
        ("u_t = u_xx/3 - diff(W**2, x)/9", "closed"),
        ("J = W**2/9 - u_x/3; u_t = -J_x", "closed"),
        ("I*u_t = -u_xx/9 + abs(W)**2*W", "value"),
        ("u_t = u_xx/9 - integral(W**6)/9", "periodic"),
        ("T = 2*u - c; u_t = u_xx/9 - (T - c)**6/999", "value"),
        ("p - p_xx = u; u_t = -W*(p - c)**5/9", "periodic"),
        ("u_t = u_xx/9 - W*v; v_t = W*v - v**2", "value"),
    ],
)
def test_the_steps_are_the_same_from_any_zero(equations, wall):
    def solved(c):
        ends = {"value": {"u": (Dirichlet(c + 1), Neumann(0))}, "closed": {"u": Flux(0)}}
        grid = Grid(x=Axis(0, 1, 3, ends.get(wall, wall)))
        initial = {"u": "c + 1 + sin(pi*x)**2/2"} | ({"v": 1} if "v_t" in equations else {})
        texts = equations.replace("W", "(u - c)").split(";")
        problem = PDEProblem(texts, grid, initial, (0, 0.2), {"c": c})
        return solve_classically(problem, num_timesteps=4).values("u", -1) - c

    plain = solved(0)
    assert solved(2) == pytest.approx(plain, abs=1e-9)
    assert solved(-10000.15) == pytest.approx(plain, abs=1e-6)


def test_a_varying_drift_of_a_difference_is_differenced_as_that_difference():
    speed = 2 + np.sin(X)
    values = last("u_t = -diff((2 + sin(x))*(u - 300), x)", 300 + U, 1, 0.01)
    step = np.eye(8) + 0.01 * as_matrix(lambda v: first(speed * v, H), 8)
    assert values - 300 == pytest.approx(np.linalg.solve(step, U))


def test_a_steady_high_power_about_an_offset():
    grid = Grid(x=Axis(0, 1, 6, (Dirichlet(1001), Dirichlet("1000 + 2**(-1/3)"))))
    result = VariationalSolver().solve(SteadyProblem("u_xx = 4*(u - 1000)**7/9", grid))
    assert result.values() - 1000 == pytest.approx((1 + grid.coordinates["x"]) ** (-1 / 3), 1e-4)


def test_a_stiff_linear_term_stays_implicit_beside_a_weak_square():
    assert last("u_t = -1000*u + u**2", U, 1) == pytest.approx(0 * U, abs=2e-3)
    step = np.eye(8) - 100 * as_matrix(lambda v: second(v + U * v / 50, H), 8)
    values = last("u_t = diff(u + u**2/50, x, 2)", U, 1, 100)
    assert values == pytest.approx(np.linalg.solve(step, U))


def test_a_weak_cube_does_not_hold_a_square_back():
    assert last("u_t = -u**2 + u**3/10**6", U, 50) == pytest.approx(U / (1 + U), rel=0.02)


def test_logistic_growth_takes_the_circuits_of_one_lagged_factor():
    def overlaps(equation):
        stepper = VariationalTimeStepper(RealZGRQFT(3, 1), num_timesteps=10)
        return len(stepper.costs(PDEProblem(equation, RING, U / 9, (0, 1)))["u"].terms)

    assert overlaps("u_t = u*(1 - u)") == overlaps("u_t = -u**2")


def test_a_high_power_draws_a_field_from_far_away():
    problem = PDEProblem("u_t = -(u - 300)**9", RING, 260, (0, 1e-12))
    values = solve_classically(problem, num_timesteps=1).values(step=1)
    assert values - 300 == pytest.approx(-40 / (1 + 1e-12 * 40**8))


def test_a_steady_search_about_a_far_offset_ends_where_rounding_stops_it():
    case = draw(
        187,
        kind="steady",
        size="2¹² points",
        wall="Dirichlet",
        term="porous medium",
        units="pascals",
        wording="multiplied out",
        ansatz="classical",
        switch="smooth",
    )
    assert case.error() < 0.01
