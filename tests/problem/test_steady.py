"""Stating a steady problem."""

import pickle

import numpy as np
import pytest
from steady_cases import FIXED, bratu, line, solve, trap

from qiskit_qvpde import (
    Dirichlet,
    InputError,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)


@pytest.mark.parametrize(
    ("equations", "fields"),
    [
        ("u = u_xx + 1", ("u",)),
        ("u = sin(x)", ("u",)),
        (["J = -u_x", "J_x = 1"], ("u", "J")),
        (["k = 1 + x", "diff(k*u_x, x) = 1"], ("u",)),
        (["a + b_xx = 0", "a_xx + b = 1"], ("b", "a")),
        ("E_xx = E", ("E",)),
    ],
)
def test_each_equation_goes_to_the_field_that_it_differentiates_most(equations, fields):
    assert SteadyProblem(equations, line(FIXED)).fields == fields


@pytest.mark.parametrize(
    ("equations", "options", "words"),
    [
        ("u_t = u_xx", {}, "has no time"),
        ("u_xx = sin(t)", {}, "has no time"),
        ("u_xx = f", {}, "Unknown name 'f'"),
        (["u_xx = 1", "u_x = 2"], {}, "no new field"),
        ("integral(u) = 1", {}, "under an integral"),
        ("u_xx = 1", {"guess": {"v": 0}}, "for any of"),
        (["u_xx = v", "v_xx = u"], {"guess": "x"}, "dict by field"),
        ("u_xx = 1", {"guess": "1/(x - x)"}, "guess for u"),
        ("u_xx = 1", {"norm": 2}, "eigenvalue="),
        ("mu*u = u_xx", {"eigenvalue": "mu", "norm": -1}, "positive"),
        ("mu*u = u_xx", {"eigenvalue": 1}, "a name"),
        ("u = u_xx", {"eigenvalue": "mu"}, "multiplies no field"),
        ("mu*u = u_xx", {"eigenvalue": "mu", "constants": {"mu": 1}}, "remove it from constants"),
        ("mu*u = u_xx", {"eigenvalue": "mu", "guess": "mu*x"}, "only in an equation"),
        ("mu*u = u_xx", {"eigenvalue": "mu", "guess": 0}, "cannot be normalized"),
        ("k**2*u = -u_xx", {"eigenvalue": "k"}, "first power"),
        ("k*exp(u) = -u_xx", {"eigenvalue": "k"}, "linear in the fields"),
    ],
)
def test_a_mistake_is_named(equations, options, words):
    with pytest.raises(InputError, match=words):
        solve(SteadyProblem(equations, line(FIXED, 3), **options))


def test_a_wall_cannot_move():
    with pytest.raises(InputError, match="cannot name t"):
        SteadyProblem("u_xx = 0", line(Dirichlet("sin(t)")))


def test_each_solver_refuses_the_others_problems_and_options():
    with pytest.raises(InputError, match="VariationalSolver solves"):
        VariationalTimeStepper(num_timesteps=1).evolve(bratu())
    with pytest.raises(InputError, match="VariationalTimeStepper evolves"):
        solve(PDEProblem("u_t = u", line(), 1, (0, 1)))
    with pytest.raises(InputError, match="no time"):
        solve_classically(bratu(), num_timesteps=3)
    for option, words in (("scheme", "has no time"), ("shot", "no solver does")):
        with pytest.raises(InputError, match=words):
            VariationalSolver(**{option: 1})


def test_a_problem_pickles_prints_and_typesets():
    problem = pickle.loads(pickle.dumps(trap(1, 3, guess=lambda x: np.exp(-(x**2)), norm=2)))
    assert (problem.eigenvalue, problem.norm, problem.guess["psi"].max()) == ("mu", 2, 1)
    assert "eigenvalue='mu', norm=2" in repr(problem)
    assert r"\mu" in problem._repr_latex_()
    assert "t:" not in problem._repr_latex_()
    assert not bratu().guess
