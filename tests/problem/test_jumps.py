"""Materials that jump: layers written with masks, and derivatives of data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_numpy import first, second

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._problem.problem import coarsened, require_problem
from qiskit_qvpde.library import MatrixProductAnsatz

ENDS = (Dirichlet(0), Dirichlet(1))
SLAB = Grid(x=Axis(0, 1, 5, ENDS))
X, H = SLAB.coordinates["x"], SLAB.axes["x"].spacing
LEFT = X < 0.5


def in_series(conductivity):
    """Return the steady profile from 0 to 1 across cells of these conductivities."""
    resistance = 1 / np.asarray(conductivity, float)
    return (np.cumsum(resistance) - resistance / 2) / resistance.sum()


def settled(equations, constants=None, grid=SLAB, steps=1):
    problem = PDEProblem(equations, grid, "x", (0, 1e9), constants)
    return solve_classically(problem, num_timesteps=steps).values("u", -1)


def rate(text, constants, grid=SLAB):
    problem = PDEProblem(f"u_t = {text}", grid, 0, (0, 1), constants)
    return solve_classically(problem, num_timesteps=1, scheme="forward_euler").values(step=1)


@pytest.mark.parametrize(
    "equations",
    [
        "u_t = diff(Heaviside(0.5 - x)*u_x, x) + 4*diff(Heaviside(x - 0.5)*u_x, x)",
        "u_t = diff(a*u_x, x) + diff(4*Heaviside(x - 0.5)*u_x, x)",
        "u_t = u_xx + diff(3*b*u_x, x)",
        "(1 + x)*u_t = diff(a*u_x, x) + diff(4*b*u_x, x)",
        ["J = -a*u_x", "K = -4*b*u_x", "u_t = -J_x - K_x"],
    ],
)
def test_layers_written_with_masks_conduct_in_series(equations):
    values = settled(equations, {"a": LEFT, "b": lambda x: x > 0.5})
    assert values == pytest.approx(in_series(np.where(LEFT, 1, 4)), abs=1e-7)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 2), min_size=32, max_size=32), st.floats(0.01, 100))
def test_any_partition_into_masks_is_one_material(labels, contrast):
    masks = {name: np.equal(labels, k) for k, name in enumerate("abc")}
    values = settled(
        "u_t = diff(a*u_x, x) + diff(k*b*u_x, x) + 2*diff(c*u_x, x)", masks | {"k": contrast}
    )
    assert values == pytest.approx(in_series(np.array([1, contrast, 2])[labels]), abs=1e-6)


def test_layers_that_are_named_apart_conduct_in_series():
    equations = ["p = diff(a*u_x, x)", "q = diff(b*u_x, x)", "u_t = p + 4*q"]
    start = in_series(np.where(LEFT, 1, 4))
    problem = PDEProblem(equations, SLAB, start, (0, 1e-4), {"a": LEFT, "b": ~LEFT})
    result = solve_classically(problem, num_timesteps=1, scheme="forward_euler")
    assert result.values("u", -1) == pytest.approx(start, abs=1e-12)


def test_layers_with_different_laws_pass_their_flux():
    grid = Grid(x=Axis(0, 1, 6, (Dirichlet(1), Dirichlet(2))))
    equation = "diff(Heaviside(0.5 - x)*u*u_x, x) + diff(Heaviside(x - 0.5)*u_x, x) = 0"
    result = VariationalSolver().solve(SteadyProblem(equation, grid))
    # At the interface, (u² − 1)/2 = 2 − u.
    assert result.interpolate(x=0.75) == pytest.approx((6**0.5 + 1) / 2, abs=3e-3)


@pytest.mark.parametrize(
    ("equation", "power"),
    [
        ("u_t = k*u_xx + k_x*u_x", 1),
        ("u_t = u_xx + k_x*u_x/k", 1),
        ("k*u_t = 2*(k*u_xx + k_x*u_x)", 1),
        ("u_t = k**2*u_xx + diff(k**2, x)*u_x", 2),
        ("u_t = u_xx - k_x*u_x/k", -1),
    ],
)
@pytest.mark.parametrize("given_as", ["array", "callable", "text"])
def test_a_divergence_that_is_multiplied_out_is_folded_back(equation, power, given_as):
    k = np.where(LEFT, 1.0, 20.0)
    if given_as == "text":
        values = settled(["k = 1 + 19*Heaviside(x - 0.5)", equation])
    else:
        data = k if given_as == "array" else lambda x: np.where(x < 0.5, 1.0, 20.0)
        values = settled(equation, {"k": data})
    assert values == pytest.approx(in_series(k**power), abs=1e-7)


@pytest.mark.parametrize(
    "equation",
    ["k*laplace(u) + k_x*u_x + k_y*u_y", "diff(a*u_x, x) + 9*diff((1 - a)*u_x, x) + u_yy"],
)
@pytest.mark.parametrize("ansatz", [None, MatrixProductAnsatz(5, 4)])
def test_layers_in_a_steady_plate(equation, ansatz):
    grid = Grid(y=Axis(0, 1, 2, Neumann(0)), x=Axis(0, 1, 3, ENDS))
    constants = {"k": lambda x: np.where(x < 0.5, 1, 9), "a": lambda x: x < 0.5}
    result = VariationalSolver(ansatz).solve(
        SteadyProblem(f"{equation} = 0", grid, None, constants)
    )
    assert result.values() == pytest.approx(np.tile(in_series([1] * 4 + [9] * 4), (4, 1)), abs=1e-5)


def test_layers_from_shots():
    grid = Grid(x=Axis(0, 1, 3, ENDS))
    equation = "u_t = diff(Heaviside(0.5 - x)*u_x, x) + diff(3*Heaviside(x - 0.5)*u_x, x)"
    stepper = VariationalTimeStepper(num_timesteps=4, shots=10**12, seed=1)
    result = stepper.evolve(PDEProblem(equation, grid, "x", (0, 2)))
    assert result.values(step=-1) == pytest.approx(in_series([1] * 4 + [3] * 4), abs=5e-3)


def test_a_step_in_a_potential_is_refused_and_its_advice_gives_boltzmanns_ratio():
    grid, constants = Grid(x=Axis(0, 1, 5, Neumann(0))), {"V": 3.0 * ~LEFT}
    with pytest.raises(InputError, match=r"V jumps at x = 0\.5") as caught:
        settled("u_t = u_xx + diff(V_x*u, x)", constants, grid)
    advised = "diff(exp(-V)*diff(exp(V)*u, x), x)"
    assert advised in str(caught.value)
    values = settled(f"u_t = {advised}", constants, grid)
    assert values[-1] / values[0] == pytest.approx(np.exp(-3))


@pytest.mark.parametrize(
    ("refused", "advised", "truth"),
    [
        ("u_xx + k_x*u_x", "exp(-k)*diff(exp(k)*u_x, x)", in_series(np.exp(4 - 3 * LEFT))),
        ("k*u_xx + 2*k_x*u_x + k_xx*u", "diff(k*u, x, 2)", 4 * X / (4 - 3 * LEFT)),
    ],
)
def test_other_products_with_a_spike_are_solved_as_advised(refused, advised, truth):
    constants = {"k": 4.0 - 3 * LEFT}
    with pytest.raises(InputError, match="spike") as caught:
        settled(f"u_t = {refused}", constants)
    assert advised in str(caught.value)
    assert settled(f"u_t = {advised}", constants) == pytest.approx(truth, abs=1e-7)


def test_a_function_of_a_jump_is_differentiated_as_advised():
    k = np.where(LEFT, 1.0, 20.0)
    with pytest.raises(InputError, match="compute that function first"):
        rate("diff(log(k), x)", {"k": k})
    assert H * rate("g_x", {"g": np.log(k)}).sum() == pytest.approx(np.log(20))
    weak = rate("diff(log(k), x)", {"k": np.where(LEFT, 1, 1.1)})
    assert H * weak.sum() == pytest.approx(np.log(1.1), rel=0.01)
    assert H * rate("diff(k**2, x) + abs(k_x)", {"k": k}).sum() == pytest.approx(399 + 19)


def test_a_jump_is_told_from_a_steep_front_on_a_large_grid():
    grid = Grid(x=Axis(0, 1, 26, ENDS))
    step, front = (
        PDEProblem("u_t = u_xx + k_x*u_x", grid, 0, (0, 1), {"k": k})
        for k in (lambda x: 500.0 * (x > 0.3), lambda x: 500 * np.tanh((x - 0.3) * 2**18))
    )
    with pytest.raises(InputError, match=r"jumps at x = 0\.3"):
        require_problem(step)
    for smooth in (front, coarsened(front, [6])):
        require_problem(smooth)


RING = Grid(x=Axis(0, 2 * np.pi, 5))
ANGLE, STEP = RING.coordinates["x"], RING.axes["x"].spacing


@pytest.mark.parametrize(
    "k",
    [
        2 + np.sin(4 * ANGLE),
        11 + 10 * np.tanh(np.sin(ANGLE) / (1.5 * STEP)),
        1 + np.abs(ANGLE - np.pi),
        1 + 1e-15 * (ANGLE > 3),
    ],
)
def test_smooth_data_is_differenced_as_written(k):
    u = np.cos(ANGLE)
    problem = PDEProblem("u_t = k*u_xx + 3*k_x*u_x", RING, u, (0, 1e-4), {"k": k})
    change = solve_classically(problem, num_timesteps=1, scheme="forward_euler").values(step=1) - u
    truth = k * second(u, STEP) + 3 * first(k, STEP) * first(u, STEP)
    assert change / 1e-4 == pytest.approx(truth, abs=1e-9)


def test_a_weak_jump_is_accepted_since_it_comes_out_right():
    k = 0.3 * ~LEFT
    assert settled("u_t = u_xx + k_x*u_x", {"k": k}) == pytest.approx(
        in_series(np.exp(k)), abs=2e-3
    )
