"""Errors relative to the change of the field."""

import numpy as np
import pytest

import qiskit_qvpde as qv

GRID = qv.Grid(x=qv.Axis(0, 2 * np.pi, 3))
TRUTH = "(2 + sin(x))*exp(-t)"


def solved(equation):
    problem = qv.PDEProblem(equation, GRID, "2 + sin(x)", (0, 0.2))
    return qv.solve_classically(problem, num_timesteps=2, scheme="forward_euler")


def test_the_error_is_divided_by_the_change():
    result, x = solved("u_t = -u"), GRID.coordinates["x"]
    expected = (np.exp(-0.2) - 0.81) / (1 - np.exp(-0.2))
    for reference in TRUTH, "(2 + sin(x))*exp(-0.2)", (2 + np.sin(x)) * np.exp(-0.2):
        assert result.error(reference, relative_to="change") == pytest.approx(expected)
    errors = result.error(TRUTH, step=None, relative_to="change")
    assert errors == pytest.approx([0, (np.exp(-0.1) - 0.9) / (1 - np.exp(-0.1)), expected])


def test_a_run_that_stands_still_scores_one():
    still = solved("u_t = -1e-12*u")
    assert still.error(solved("u_t = -u"), relative_to="change") == pytest.approx(1)


def test_mistakes_are_refused():
    result = solved("u_t = -u")
    with pytest.raises(qv.InputError, match="'norm' or 'change'"):
        result.error(TRUTH, relative_to="max")
    with pytest.raises(qv.InputError, match="no change to divide by"):
        result.error("2 + sin(x)", relative_to="change")
    steady = qv.solve_classically(qv.SteadyProblem("u - u_xx = sin(x)", GRID))
    with pytest.raises(qv.InputError, match="steady state"):
        steady.error("sin(x)/2", relative_to="change")
