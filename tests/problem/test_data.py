"""Constants that are arrays or callables."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from plain_numpy import first, second

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._problem import formulas
from qiskit_qvpde._problem.formulas import Harmonic, evaluate, has_jumps
from qiskit_qvpde._problem.problem import statement_of
from qiskit_qvpde._problem.tabulated import Tabulated

RING = Grid(x=Axis(0, 2 * np.pi, 4))
X, H = RING.coordinates["x"], RING.axes["x"].spacing
K, U = 1.5 + np.cos(X), 2 + np.sin(X)
PLATE = Grid(x=Axis(0, 1, 3, Dirichlet(0)), y=Axis(1, 3, 2, Neumann(0)))
SYMBOL = formulas.coordinate("x")


def rod(qubits, boundary=None):
    return Grid(x=Axis(0, 1, qubits, boundary or Dirichlet(0)))


def formula(text, grid, k):
    problem = PDEProblem("u_t = 0", grid, 0, (0, 1), {"k": k})
    return statement_of(problem).reader.read_value(text, "a test")


def at(text, grid, k, **points):
    return evaluate(formula(text, grid, k), {n: np.array(x, float) for n, x in points.items()})


def rate(text, k):
    problem = PDEProblem(f"u_t = {text}", RING, U, (0, 1), {"k": k})
    return solve_classically(problem, num_timesteps=1, scheme="forward_euler").values(step=1) - U


@pytest.mark.parametrize("k", [K, list(K), lambda x: 1.5 + np.cos(x)])
@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("k*u_xx/100", K * second(U, H) / 100),
        ("k_x*u + diff(k, x)", first(K, H) * (U + 1)),
        ("laplace(k) + k_xxx", second(K, H) + first(second(K, H), H)),
        ("max(k - 1, 0)*u + 1/k", np.maximum(K - 1, 0) * U + 1 / K),
        ("sin(k*u)/100", np.sin(K * U) / 100),
        ("diff(k**2, x)", 2 * K * first(K, H)),
        ("diff(abs(k - 1), x)", np.sign(K - 1) * first(K, H)),
        ("diff(max(k, 1) - min(k, 1), x)", np.sign(K - 1) * first(K, H)),
        ("heaviside(k - 1)*u", (K > 1) * U),
    ],
)
def test_data_is_a_known_function_in_an_equation(text, truth, k):
    assert rate(text, k) == pytest.approx(truth, abs=1e-9)


def test_complex_data_makes_a_complex_field_and_conjugates():
    k = np.exp(1j * X)
    assert rate("k*u + 2*conj(k*u)", k) == pytest.approx((k + 2 * k.conj()) * U)
    assert not np.iscomplexobj(rate("k*u", K + 0j))
    assert evaluate(formulas.conjugate(formula("k", RING, k)), {"x": X}) == pytest.approx(k.conj())


@pytest.mark.parametrize("as_array", [False, True])
def test_data_serves_in_initial_data_walls_and_references(as_array):
    grid = Grid(x=Axis(0, 1, 3, Dirichlet("k")), y=Axis(1, 3, 2, Dirichlet("k")))
    x, y = grid.coordinates.values()
    k = 1 + x + 2 * y + x * y if as_array else lambda y, x: 1 + x + 2 * y + x * y
    problem = PDEProblem("u_t = laplace(u)", grid, "k", (0, 1), {"k": k})
    result = VariationalTimeStepper(num_timesteps=2).evolve(problem)
    assert result.values(step=-1) == pytest.approx(1 + x + 2 * y + x * y, abs=1e-9)
    assert result.error("k") < 1e-9
    assert list(result.ansatz) == ["u"]


def test_data_on_a_mirror_axis_equals_its_formula():
    grid = rod(4, "mirror")
    runs = [
        VariationalTimeStepper(num_timesteps=3).evolve(
            PDEProblem(
                f"u_t = {k}*u_xx", grid, "cos(pi*x)", (0, 0.1), {"k": 1 + grid.coordinates["x"]}
            )
        )
        for k in ("k", "(1 + x)")
    ]
    assert runs[0].values() == pytest.approx(runs[1].values(), abs=1e-10)


def test_an_array_depends_only_on_the_axes_that_it_varies_along():
    y = formulas.coordinate("y")
    for k in (PLATE.coordinates["y"], PLATE.axes["y"].points):
        assert formula("k", PLATE, k).free_symbols == {y}
    assert formula("k_x", PLATE, PLATE.coordinates["y"]) == 0
    assert (SYMBOL * formula("k", PLATE, k)).as_independent(y)[0] == SYMBOL
    assert formula("k", PLATE, k).xreplace({y: sympy.Float(3)}) == pytest.approx(3)
    assert formula("k", PLATE, k).has(Tabulated)


def test_an_array_is_exact_at_its_points_and_wraps_or_reflects_at_its_ends():
    k = np.array([1e-30, 3, 1e30, 8])
    grid = Grid(x=Axis(0.1, 0.8, 2))
    for turns in (0, -1):
        assert at("k", grid, k, x=grid.coordinates["x"] + 0.7 * turns).tolist() == k.tolist()
    k = [1, 3, 4, 8]
    assert at("k", rod(2, "periodic"), k, x=[0.125, 0.875, 1, -0.125]).tolist() == [2, 4.5, 1, 4.5]
    assert at("k", rod(2, "mirror"), k, x=[0, -0.25, 1, 1.375]).tolist() == [1, 2, 8, 4]


@given(st.floats(0, 5), st.floats(0, 5), st.floats(-4, 4), st.integers(1, 5), st.booleans())
def test_a_line_that_keeps_its_sign_is_exact_everywhere(lower, upper, x, qubits, is_array):
    def line(x):
        assert np.all((x >= 0) & (x <= 1))
        return lower + (upper - lower) * x

    grid = rod(qubits)
    k = line(grid.coordinates["x"]) if is_array else line
    assert at("k", grid, k, x=x) == pytest.approx(lower + (upper - lower) * x, abs=1e-11)
    assert at("k_x", grid, k, x=x) == pytest.approx(upper - lower, abs=1e-10)


@pytest.mark.parametrize(
    ("k", "wall"), [([1, 100, 100, 100], 1), ([100, 1, 1, 1], 100), ([1, 10, 100, 1000], 0)]
)
def test_a_wall_value_neither_overshoots_a_jump_nor_changes_sign(k, wall):
    assert at("k", rod(2), k, x=0) == wall
    assert at("k", rod(2), -np.array(k[::-1]), x=1) == -wall


@pytest.mark.parametrize("text", ["k", "k_x", "k_xx", "k_xxx"])
@pytest.mark.parametrize("is_array", [False, True])
def test_values_and_derivatives_are_of_second_order_up_to_the_walls(text, is_array):
    errors = []
    for grid in (rod(5), rod(6)):
        x = np.arange(-2, 4 * grid.shape[0] + 3) / (4 * grid.shape[0])
        k = np.exp(grid.coordinates["x"]) if is_array else lambda x: np.exp(x)
        errors.append(np.abs(at(text, grid, k, x=x) - np.exp(x)).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_a_callable_is_differentiated_safely_on_any_grid():
    grid = Grid(x=Axis(0, 1, 40, Dirichlet(0)), y=Axis(0, 1, 20, Dirichlet(0)))
    x, y = np.linspace(0, 1, 7)[:, None], np.linspace(0, 1, 5)
    for text, factor in [("k_x", 1), ("k_xy", 2), ("laplace(k)", 5)]:
        values = at(text, grid, lambda x, y: np.exp(x + 2 * y), x=x, y=y)
        assert values == pytest.approx(factor * np.exp(x + 2 * y), rel=1e-5)


def test_a_callable_that_is_not_pointwise_means_its_values_on_the_grid():
    assert rate("k", lambda x: x / x.sum()) == pytest.approx(X / X.sum())
    assert rate("k", lambda x: K) == pytest.approx(K)
    with pytest.raises(InputError, match="that point alone"):
        PDEProblem("u_t = k", rod(40), 0, (0, 1), {"k": lambda x: x / x.sum()})


def test_a_callable_that_has_changed_is_refused_and_one_that_is_bound_is_not():
    a = 1
    loose, bound = (
        PDEProblem("u_t = k", RING, 0, (0, 1), {"k": k})
        for k in (lambda x: a * x, lambda x, a=a: a * x)
    )
    a = 2
    with pytest.raises(InputError, match="has changed"):
        solve_classically(loose, num_timesteps=1)
    assert solve_classically(bound, num_timesteps=1).values(step=1) == pytest.approx(X)


def test_problems_with_different_data_under_one_name_are_never_confused():
    def both(n):
        return rate("k*u", n * K) + rate("k*u", lambda x: n * np.cos(x))

    with ThreadPoolExecutor(3) as pool:
        for n, values in enumerate(pool.map(both, range(6))):
            assert values == pytest.approx(n * (K + np.cos(X)) * U)


def test_data_is_copied_and_dies_with_its_problem():
    grid, k = rod(14), np.ones(2**14)
    problem = PDEProblem("u_t = k*u", grid, "k", (0, 1), {"k": k})
    k[:] = 5
    assert solve_classically(problem, num_timesteps=1, scheme="forward_euler").values().max() == 2
    table = weakref.ref(statement_of(problem).constants["k"])
    del problem
    gc.collect()
    gc.collect()
    assert table() is None


@pytest.mark.parametrize("k", [np.exp(rod(3).coordinates["x"]), np.exp, lambda x: np.exp(x)])
def test_data_is_pickled_and_copied(k):
    problem = PDEProblem(
        "u_t = diff(k*u_x, x) + k_x", rod(3, Dirichlet("k")), "k", (0, 1), {"k": k}
    )
    truth = solve_classically(problem, num_timesteps=2).values()
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert solve_classically(twin, num_timesteps=2).values() == pytest.approx(truth, rel=1e-13)
    slope = pickle.loads(pickle.dumps(formula("k_x", rod(3), k)))
    assert evaluate(slope, {"x": 0.5}) == pytest.approx(np.exp(0.5), rel=0.01)


def test_data_is_shown_briefly_and_exported_as_coordinates():
    constants = {"k": PLATE.coordinates["y"], "c": lambda x, y: x * y, "a": 2}
    problem = PDEProblem("u_t = a*k_y + c", PLATE, 0, (0, 1), constants)
    assert "{'k': <array of shape (1, 4)>, 'c': <function of x, y>, 'a': 2.0}" in repr(problem)
    assert r"k(y)\text{ from data}" in problem._repr_latex_()
    dataset = solve_classically(problem, num_timesteps=1).to_xarray()
    assert (dataset.k == dataset.y).all()
    assert (dataset.c == dataset.x * dataset.y).all()


@pytest.mark.parametrize(
    ("k", "cause"),
    [
        (np.ones(5), r"shape \(5,\), but the grid has shape \(4, 4\)"),
        (np.ones(4), "grid.coordinates"),
        (np.ones((4, 4, 1)), "has shape"),
        (np.array([[1], [1], [np.nan], [1]]), "not finite at x = 0.5"),
        (lambda x, y: np.where(y > 0, 1, np.inf), "not finite at x = 0, y = 0"),
        (lambda a: a, r"function of the arrays \(x, y\)"),
        ("1 + x", "among the equations"),
        (None, "finite number"),
    ],
)
def test_bad_data_is_refused(k, cause):
    with pytest.raises(InputError, match=cause):
        PDEProblem("u_t = k", Grid(x=Axis(0, 1, 2), y=Axis(0, 1, 2)), 0, (0, 1), {"k": k})


@pytest.mark.parametrize(
    ("a", "b", "mean"),
    [(1, 3, 1.5), (-1, -3, -1.5), (0, 3, 0), (3, 0, 0), (0, 0, 0), (-1, 3, 1), (1j, 3j, 1.5j)],
)
def test_the_harmonic_mean(a, b, mean):
    unknown = Harmonic(sympy.Symbol("a"), sympy.Symbol("b"))
    for scale in (1, 1e-200):
        values = evaluate(unknown, {"a": np.array(a * scale), "b": np.array(b * scale)})
        assert values / scale == pytest.approx(mean)
    assert complex(Harmonic(formulas.to_number(a), formulas.to_number(b))) == pytest.approx(mean)


def test_the_harmonic_mean_has_a_slope():
    assert evaluate(Harmonic(SYMBOL, 3).diff(SYMBOL), {"x": np.array(1.0)}) == 2 * 9 / 16


def test_data_and_steps_may_jump_but_kinks_do_not():
    for text in ("k", "heaviside(x)", "sign(x)", "floor(x)", "ceil(x)", "mod(x, 1)", "atan2(x, 1)"):
        assert has_jumps(formula(f"1 + {text}", RING, K))
    assert not has_jumps(formula("abs(x) + max(x, 1)", RING, K))
