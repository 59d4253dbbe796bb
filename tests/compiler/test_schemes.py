import numpy as np
import pytest
from plain_numpy import as_matrix, distance, first, second
from scipy.integrate import solve_ivp

from qiskit_qvpde import (
    Axis,
    EvolutionError,
    FitWarning,
    Grid,
    InputError,
    PDEProblem,
    Tableau,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz

GRID = Grid(x=Axis(0, 2 * np.pi, 3))
X, H = GRID.coordinates["x"], GRID.axes["x"].spacing
U = 1 + np.sin(X) / 2
GAMMA = 1 - 0.5**0.5


def solve(equations, steps, end=1.0, initial=U, ansatz=None, **options):
    problem = PDEProblem(equations, GRID, initial, (0, end))
    return VariationalTimeStepper(ansatz, num_timesteps=steps, **options).evolve(problem)


@pytest.mark.parametrize(
    ("scheme", "order"),
    [
        ("forward_euler", 1),
        ("backward_euler", 1),
        ("crank_nicolson", 2),
        ("rk4", 4),
        (Tableau([[0, 0, 0], [0.5, 0, 0], [-1, 2, 0]], [1 / 6, 2 / 3, 1 / 6], order=3), 3),
        (Tableau([[GAMMA, 0], [1 - GAMMA, GAMMA]], [1 - GAMMA, GAMMA], order=2), 2),
        (Tableau([[0.5]], [1], order=2), 2),
    ],
)
def test_measured_order_on_a_nonlinear_problem(scheme, order):
    def rate(t, u):
        return 0.2 * second(u, H) - u * first(u, H) + np.cos(t) * first(u, H) ** 2 + np.sin(X + t)

    truth = solve_ivp(rate, (0, 1), U, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    equations = ["w = cos(t)*u_x", "u_t = 0.2*u_xx - u*u_x + w*u_x + sin(x + t)"]
    coarse, fine = (solve(equations, steps, scheme=scheme).error(truth) for steps in (32, 64))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_backward_euler_lags_intermediates_and_nonlinear_factors_but_not_time():
    equations = ["w = t*u_x", "u_t = w*u_xx - u*u_x - u**3 + t"]
    operator = as_matrix(lambda v: 0.5 * first(U, H) * second(v, H) - U * first(v, H) - U**2 * v, 8)
    truth = np.linalg.solve(np.eye(8) - 0.5 * operator, U + 0.5 * 0.5)
    result = solve(equations, 1, 0.5)
    assert result.values("u", -1) == pytest.approx(truth)
    assert result.values("w", -1) == pytest.approx(0.5 * first(truth, H))
    assert solve_classically(result.problem, num_timesteps=1).values("u", -1) == pytest.approx(
        truth
    )


def test_rk4_on_a_system_is_the_taylor_polynomial():
    rate = 0.2 * np.kron([[0, 1], [1, 0]], as_matrix(lambda v: first(v, H), 8))
    step = sum(
        np.linalg.matrix_power(rate, k) / factor for k, factor in enumerate([1, 1, 2, 6, 24])
    )
    result = solve(["u_t = v_x", "v_t = u_x"], 2, 0.4, {"u": U, "v": 0}, scheme="rk4")
    values = np.r_[result.values("u", -1), result.values("v", -1)]
    assert values == pytest.approx(step @ step @ np.r_[U, 0 * U], abs=1e-12)


def test_a_term_stays_unknown_in_the_factor_that_it_is_linear_in():
    result = solve(["u_t = u**2*v", "v_t = -u**2*v"], 1, 5, {"u": U, "v": 1})
    assert result.values("v", -1) == pytest.approx(1 / (1 + 5 * U**2))
    assert result.values("u", -1) + result.values("v", -1) == pytest.approx(U + 1)


@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 1e-12), ({"shots": 10**8, "seed": 0}, 0.002)]
)
@pytest.mark.parametrize("unit", [1e-15, 100, 1e12])
def test_the_units_of_coupled_fields_do_not_matter(unit, options, tolerance):
    def in_units(k, **options):
        equations = [f"u_t = u_xx/9 + 3*v/{k}", f"v_t = v_xx/9 - 3*{k}*u"]
        return solve(equations, 5, 0.5, {"u": U, "v": 0}, **options)

    truth, result = in_units(1), in_units(unit, **options)
    assert result.error(truth, "u") < tolerance * 5
    assert result.error(unit * truth.values("v", -1), "v") < tolerance


def test_coupled_linear_fields_are_implicit_together():
    result = solve(["u_t = v_x", "v_t = u_x"], 3, 30, {"u": U, "v": 0}, scheme="crank_nicolson")
    energy = (result.values("u") ** 2 + result.values("v") ** 2).sum(axis=1)
    assert energy == pytest.approx(energy[0])
    assert np.abs(result.values("v")).max() > 0.1


@pytest.mark.parametrize("ansatz", [None, UniversalLayeredAnsatz(3, 2)])
def test_a_periodic_constraints_free_constant_is_a_zero_mean(ansatz):
    result = solve(["laplace(p) = 1 - u", "u_t = p_x"], 1, 0.1, ansatz=ansatz)
    truth = np.linalg.pinv(as_matrix(lambda v: second(v, H), 8)) @ (1 - U)
    assert result.values("p", 0) == pytest.approx(truth, abs=1e-7)
    assert solve_classically(result.problem, num_timesteps=1).values("p", 0) == pytest.approx(truth)


def test_a_constraint_with_more_than_a_constant_free_takes_the_shortest_solution():
    result = solve(["u*p_x = u*cos(x)", "u_t = p"], 1, 0.1)
    truth = np.linalg.pinv(as_matrix(lambda v: U * first(v, H), 8)) @ (U * np.cos(X))
    assert result.values("p", 0) == pytest.approx(truth)
    assert solve_classically(result.problem, num_timesteps=1).values("p", 0) == pytest.approx(truth)


def test_a_constraint_without_a_solution_is_reported():
    with pytest.warns(FitWarning, match="nonzero mean"):
        result = solve(["p_xx = u", "u_t = p"], 1, 0.1)
    with pytest.warns(FitWarning, match="nonzero mean"):
        solve_classically(result.problem, num_timesteps=1)


@pytest.mark.parametrize(
    ("text", "initial", "truth"),
    [
        ("sin(3*u_x)", U, np.sin(3 * first(U, H))),
        ("exp(-u)", U, np.exp(-U)),
        ("1/(1 + u**2)", 3 * U, 1 / (1 + 9 * U**2)),
        ("tanh(log(u))*u_xx", U, np.tanh(np.log(U)) * second(U, H)),
        ("exp(u)", np.ones(8), np.full(8, np.e)),
        ("sin(u)", U * np.exp(1j * X), np.sin(U * np.exp(1j * X))),
        ("I*u/(1 + abs(u)**2)", U * np.exp(1j * X), 1j * U * np.exp(1j * X) / (1 + U**2)),
    ],
)
@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_an_analytic_function_meets_its_tolerance(text, initial, truth, tolerance):
    result = solve(
        f"u_t = {text}", 1, 0.01, initial, scheme="forward_euler", function_tolerance=tolerance
    )
    assert distance((result.values(step=1) - initial) / 0.01, truth) < 3 * tolerance


def test_a_wider_range_takes_a_higher_degree():
    small, large = (
        solve("u_t = sin(u)", 1, 0.01, size * U).usage.cost_evaluations for size in (1, 10)
    )
    assert large > small + 5


def test_a_function_near_or_across_its_singularity_is_reported():
    with pytest.warns(FitWarning, match="follows sqrt"):
        solve("u_t = sqrt(u)", 1, 0.01, U - 0.4999)
    with pytest.raises(EvolutionError, match="singular or too steep") as caught:
        solve("u_t = 1/u", 1, 0.01, U - 0.9)
    assert len(caught.value.result.times) == 1


@pytest.mark.parametrize(
    "options", [{}, {"shots": 10**18}, {"shots": 10**18, "construction": "paper"}]
)
def test_the_joint_cost_trades_the_intermediates_fit_for_the_fields(options):
    equations, ansatz = (
        ["w = u_x", "u_t = w*u_xx"],
        {"u": RealZGRQFT(3, 1), "w": SpectralAnsatz(3, 3)},
    )
    runs = {
        weight: solve(
            equations, 1, 0.2, ansatz=ansatz, joint_weight=weight, fit_tolerance=0.1, **options
        )
        for weight in (None, 1e4, 1e-3)
    }
    assert runs[1e4].error(runs[None]) < 1e-6
    assert runs[1e-3].error(runs[None]) > 1e-5
    stepper = VariationalTimeStepper(ansatz, num_timesteps=1, joint_weight=2.0, **options)
    cost = stepper.costs(runs[None].problem)["u, w"]
    x = np.random.default_rng(0).uniform(0.5, 1.5, len(cost.initial_point))
    u, w = ansatz["u"].read_out(x[0], x[1:3]), ansatz["w"].read_out(x[3], x[4:])
    truth = np.sum((u - 0.2 * w * second(u, H) - U) ** 2) + 2 * np.sum((w - first(U, H)) ** 2)
    assert cost(x) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Tableau([[0, 1], [0, 0]], [0.5, 0.5], order=2), "lower triangular"),
        (lambda: Tableau([[0], [1, 0]], [0.5, 0.5], order=2), "square"),
        (lambda: Tableau([[0]], [2], order=1), "sum to 1"),
        (lambda: solve("u_t = u", 1, scheme="euler"), "forward_euler"),
        (lambda: solve("u_t = u", 1, joint_weight=1), "have none"),
    ],
)
def test_a_bad_scheme_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
