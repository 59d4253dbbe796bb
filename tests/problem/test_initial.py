"""Initial data stay functions, on a grid of any size."""

import pickle
import tracemalloc

import numpy as np
import pytest

from qiskit_qvpde import Axis, Dirichlet, Grid, InputError, PDEProblem, solve_classically
from qiskit_qvpde._problem.formulas import evaluate
from qiskit_qvpde._problem.grid import points_at
from qiskit_qvpde._problem.problem import coarsened, statement_of

LINE = Grid(x=Axis(0, 1, 40))
LARGE = [LINE, Grid(x=Axis(0, 1, 62, Dirichlet(0))), Grid(x=Axis(0, 1, 20), y=Axis(0, 1, 20))]
X = np.array([0.1, 0.25, 0.9])


def wave(x, y=0):
    return 6 * np.sin(x)


def sampled(problem):
    return evaluate(statement_of(problem).initial["u"], {"x": X, "y": 0.5})


@pytest.mark.parametrize("grid", LARGE)
@pytest.mark.parametrize("initial", ["a*t*sin(x)", wave, "k"])
def test_a_large_problem_is_stated_restated_and_pickled_without_an_array(grid, initial):
    tracemalloc.start()
    problem = PDEProblem("u_t = k*u_xx", grid, initial, (2, 3), {"a": 3, "k": wave})
    again = PDEProblem("u_t = u", grid, problem.initial, (0, 1), {"a": 5})
    twins = [problem, again, *pickle.loads(pickle.dumps([problem, again]))]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22
    for twin in twins:
        assert sampled(twin) == pytest.approx(6 * np.sin(X))
        assert "u" in twin.initial
        assert list(twin.initial) == ["u"]


def test_arrays_that_cannot_fit_are_refused_at_once():
    problem = PDEProblem("u_t = u", Grid(x=Axis(0, 1, 25), y=Axis(0, 1, 25)), "1", (0, 1))
    with pytest.raises(InputError, match=r"50 qubits .* GiB"):
        solve_classically(problem, num_timesteps=1)
    for build in (
        lambda: problem.initial["u"],
        lambda: statement_of(problem).evaluated("x", 0, "the reference"),
        lambda: LINE.coordinates,
        lambda: LINE.axes["x"].points,
    ):
        with pytest.raises(InputError, match=r"GiB.*result\.interpolate"):
            build()
    assert points_at(LINE.axes["x"], [0, 2**39]).tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("initial", "cause"),
    [
        ("1/x", "not finite at x = 0"),
        ("sqrt(0.7 - x)", "not finite"),
        ("1e200*x", "Choose units"),
        (lambda x, y: x, "function of the arrays"),
        (lambda x: x - x.mean(), "that point alone"),
        (np.ones(4), "has shape"),
    ],
)
def test_bad_data_on_a_large_grid_is_refused(initial, cause):
    with pytest.raises(InputError, match=cause):
        PDEProblem("u_t = u", LINE, initial, (0, 1))


def test_a_probe_misjudges_neither_a_narrow_peak_nor_its_phase():
    for text in ("I*exp(-1e12*(x - 0.3)**2)", "I*exp(-8000*(x - 1.2)**2 - 10)"):
        assert statement_of(PDEProblem("u_t = u", LINE, text, (0, 1))).complex_fields == {"u"}


def test_values_are_those_of_numpy_to_the_last_bit():
    grid = Grid(x=Axis(0.1, 1.3, 5, Dirichlet(0)))
    x = grid.coordinates["x"]
    for initial, truth in [
        ("sin(x + t)", np.sin(x + 0.3)),
        ("exp(I*x) + exp(-I*x)", 2 * np.exp(1j * x).real),
        (lambda x: x / x.sum(), x / x.sum()),
        (np.exp(1j * x), np.exp(1j * x)),
        (0.1, np.full(32, 0.1)),
    ]:
        problem = PDEProblem("u_t = u", grid, initial, (0.3, 1))
        again = PDEProblem("u_t = u", grid, problem.initial, (0, 1))
        assert problem.initial["u"].tobytes() == again.initial["u"].tobytes() == truth.tobytes()
        values = evaluate(statement_of(problem).initial["u"], grid.coordinates)
        assert np.broadcast_to(values, 32).tobytes() == truth.tobytes()


def test_a_coarsened_problem_has_the_same_functions():
    problem = PDEProblem("u_t = k", LINE, wave, (0, 1), {"k": np.cos}, advection="upwind")
    coarse, x = coarsened(problem, [3]), np.arange(8) / 8
    assert coarse.advection == "upwind"
    values = solve_classically(coarse, num_timesteps=1).values(step=1)
    assert values == pytest.approx(wave(x) + np.cos(x))
    small = PDEProblem("u_t = k", Grid(x=Axis(0, 1, 2)), [1, 2, 3, 4], (0, 1), {"k": [5, 6, 7, 8]})
    values = solve_classically(coarsened(small, [1]), num_timesteps=1).values(step=1)
    assert values == pytest.approx([6, 10])
