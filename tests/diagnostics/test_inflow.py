"""An open end through which the flow enters."""

import numpy as np
import pytest

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Dirichlet, Grid, Outflow, PDEProblem


def variational(problem):
    return qv.VariationalTimeStepper(num_timesteps=10).evolve(problem)


def classical(problem):
    return qv.solve_classically(problem, num_timesteps=10)


def pulse(equation, ends=None, start="exp(-30*(x - 0.2)**2)", advection="upwind", **others):
    grid = Grid(x=Axis(0, 1, 5, ends or Outflow()), **others)
    return PDEProblem(equation, grid, start, (0, 1), advection=advection)


@pytest.mark.parametrize("solve", [variational, classical])
@pytest.mark.parametrize(
    ("problem", "end"),
    [
        (pulse("u_t = -u_x"), "lower"),
        (pulse("u_t = x*u_x", start="x**2"), "upper"),
        (pulse("u_t = u_xx/20 - u*u_x", start="1 + x**2 + x", advection="central"), "lower"),
        (pulse("u_t = -u_x", start="(x - 1)**2*sin(y)**2", y=Axis(0, np.pi, 3)), "lower"),
    ],
)
def test_a_curve_that_is_continued_as_a_line_warns(solve, problem, end):
    with pytest.warns(qv.ResolutionWarning, match=f"enters through the {end} end of x"):
        solve(problem)


def test_the_advice_works():
    result = variational(pulse("u_t = -u_x", (Dirichlet(0), Outflow())))
    assert 0 <= result.values().min() <= result.interpolate(x=0.1) < 1e-3


def test_a_straight_line_may_enter():
    result = variational(pulse("u_t = -u_x", start="2*x"))
    assert result.interpolate(x=0.5) == pytest.approx(-1)


def test_a_calls_price_may_enter_from_far_above_the_strike():
    grid = Grid(x=Axis(-2, 2, 7, Outflow()))
    problem = PDEProblem("V_t = 0.02*V_xx + 0.08*V_x - 0.1*V", grid, "max(exp(x) - 1, 0)", (0, 1))
    assert classical(problem).interpolate(x=1) == pytest.approx(np.e - np.exp(-0.1), rel=1e-3)
