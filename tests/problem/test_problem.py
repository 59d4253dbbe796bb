import pickle

import numpy as np
import pytest

from qiskit_qvpde import Axis, Dirichlet, Grid, InputError, Neumann, PDEProblem, Robin

GRID = Grid(x=Axis(0, 1, 2), y=Axis(0, 2, 1, Dirichlet(0)))


def test_points_start_at_the_end_when_periodic_and_at_cell_centres_otherwise():
    assert Axis(0, 1, 2).points.tolist() == [0, 0.25, 0.5, 0.75]
    assert Axis(0, 1, 1, "mirror").points.tolist() == [0.25, 0.75]
    assert Grid(x=Axis(0, 1, 3, "mirror"), y=Axis(0, 1, 2)).num_qubits == 6


@pytest.mark.parametrize(
    "initial",
    [
        "x + c*y",
        lambda x, y: x + 10 * y,
        lambda y, x: x + 10 * y,
        [[5, 15], [5.25, 15.25], [5.5, 15.5], [5.75, 15.75]],
    ],
)
def test_initial_data_may_be_text_a_function_or_an_array_and_pickles(initial):
    problem = pickle.loads(pickle.dumps(PDEProblem("u_t = u", GRID, initial, (0, 1), {"c": 10})))
    assert np.array_equal(problem.initial["u"], np.add.outer(np.arange(4) / 4, [5, 15]))


def test_a_problem_displays_its_equation_with_derivatives_last_and_its_constants():
    problem = PDEProblem("u_t = max(x, nu)*u_xx", GRID, 1, (0, 1), {"nu": 1e-5})
    assert r"\max\left(\nu, x\right)\, \partial_{x}^{2} u" in problem._repr_latex_()
    assert r"\nu = 1\cdot 10^{-5}" in problem._repr_latex_()


def test_initial_data_is_copied():
    values = np.ones((4, 2))
    problem = PDEProblem("u_t = u", GRID, values, (0, 1))
    values[:] = 0
    assert problem.initial["u"].sum() == 8


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"initial": "1/x"}, "not finite at x = 0"),
        ({"initial": np.full((4, 2), np.nan)}, "not finite"),
        ({"initial": None}, "not finite|must be text"),
        ({"initial": np.ones(8)}, r"shape \(8,\), but the grid has shape \(4, 2\)"),
        ({"initial": lambda a: a}, r"function of the arrays \(x, y\)"),
        ({"initial": "1e-200"}, "Choose units"),
        ({"initial": "z"}, "Unknown name 'z'"),
        ({"initial": {"v": "1"}}, "exactly the fields"),
        ({"equations": ["u_t = v", "v_t = u"]}, "must be a dict"),
        ({"equations": []}, "list of texts"),
        ({"t_span": (1, 1)}, "two different finite times"),
        ({"t_span": 3}, "two different finite times"),
        ({"constants": {"k": np.inf}}, "finite number"),
        ({"constants": {"x": 1}}, "not t or an axis"),
        ({"constants": {"u": 1}}, "also a constant"),
        ({"grid": Axis(0, 1, 2)}, "must be a Grid"),
        ({"grid": Grid(x=Axis(0, 1, 2, {"w": Neumann(0)}))}, "'w', which is no field"),
        ({"grid": Grid(x=Axis(0, 1, 2, Dirichlet("q")))}, "boundary condition of axis x"),
        ({"grid": Grid(x=Axis(0, 1, 2, Robin("t", 1, 0)))}, "real constants"),
        ({"grid": Grid(x=Axis(0, 1, 2, Robin(8, 1, 0)))}, "ghost cell undetermined"),
    ],
)
def test_a_bad_problem_is_refused(changes, cause):
    arguments = {"equations": "u_t = u", "grid": GRID, "initial": "1", "t_span": (0, 1)}
    with pytest.raises(InputError, match=cause):
        PDEProblem(**arguments | changes)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Axis(1, 0, 3), "start < stop"),
        (lambda: Axis(0, np.inf, 3), "finite"),
        (lambda: Axis(0, 1, 2.5), "whole number"),
        (lambda: Axis(0, 1, 128), "num_qubits=7"),
        (lambda: Axis(0, 1, 3, "dirichlet"), r"Dirichlet\(0\)"),
        (lambda: Axis(0, 1, 3, (Dirichlet(0), None)), "upper end"),
        (lambda: Axis(0, 1, 3, {"u": "periodic", "v": Neumann(0)}), "every field"),
        (lambda: Grid(), "at least one"),
        (lambda: Grid(t=Axis(0, 1, 3)), "t is time"),
        (lambda: Dirichlet(np.nan), "finite number"),
        (lambda: Robin(0, 0, 1), "nonzero"),
    ],
)
def test_a_bad_grid_is_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
