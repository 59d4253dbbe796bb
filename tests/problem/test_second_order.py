"""Equations with u_tt, against closed forms."""

import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    InputError,
    PDEProblem,
    PDEResult,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import SpectralAnsatz

STRING = Grid(x=Axis(0, 1, 6, Dirichlet(0)))
AT_REST = {"u": "sin(pi*x)", "u_t": 0}


def solved(equations, initial=AT_REST, grid=STRING, ansatz=None):
    problem = PDEProblem(equations, grid, initial, (0, 0.3))
    return VariationalTimeStepper(ansatz, num_timesteps=30, scheme="crank_nicolson").evolve(problem)


@pytest.mark.parametrize(
    "text",
    ["u_tt = u_xx", "diff(u, t, 2) = u_xx", "diff(u_t, t) = u_xx", "2*u_xx = 2*diff(u, t, t)"],
)
def test_a_string_swings_and_its_velocity_is_a_field(text):
    result = solved(text)
    assert result.problem.fields == ("u", "u_t")
    assert result.error("sin(pi*x)*cos(pi*t)") < 1e-3
    assert result.error("-pi*sin(pi*x)*sin(pi*t)", "u_t") < 1e-3


def test_a_velocity_meets_the_time_derivative_of_a_moving_wall():
    grid = Grid(x=Axis(0, 1, 6, (Dirichlet("3 + exp(t)"), Dirichlet("3 + exp(t + 1)"))))
    result = solved("u_tt = (u_xx + u_xxt)/2", {"u": "3 + exp(x)", "u_t": "exp(x)"}, grid)
    assert result.error("exp(x + t)", "u_t") < 1e-3


def test_a_velocity_may_drive_another_equation():
    result = solved(["c_t = u_t", "u_tt = u_xx"], AT_REST | {"c": 0})
    assert result.error("sin(pi*x)*(cos(pi*t) - 1)", "c") < 1e-3


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.ResolutionWarning")
def test_a_flux_feeds_the_momentum():
    grid = Grid(x=Axis(0, 1, 4, (Flux(2), Flux(0))))
    result = solved("u_tt = u_xx", {"u": 0, "u_t": 0}, grid)
    assert result.values("u_t", -1).mean() == pytest.approx(2 * 0.3)


def test_complex_data_makes_both_fields_complex():
    initial = {"u": "exp(2*pi*I*x)", "u_t": 0}
    result = solved("u_tt = u_xx", initial, Grid(x=Axis(0, 1, 7)))
    assert result.error("-2*pi*exp(2*pi*I*x)*sin(2*pi*t)", "u_t") < 1e-3


def test_a_file_keeps_both_fields(tmp_path):
    result = solved("u_tt = u_xx", ansatz=SpectralAnsatz(6, 2, "sine"))
    result.save(tmp_path / "string.npz")
    assert (PDEResult.load(tmp_path / "string.npz").values("u_t") == result.values("u_t")).all()


@pytest.mark.parametrize(
    ("equations", "initial", "words"),
    [
        ("u_tt = u_xx", "sin(x)", "both u and u_t"),
        ("u_tt = u_xxtt", AT_REST, "u_tt, linearly"),
        (["u_tt = w", "w = diff(u**2, t)"], AT_REST, "product rule"),
    ],
)
def test_what_cannot_be_stepped_is_refused(equations, initial, words):
    with pytest.raises(InputError, match=words):
        solved(equations, initial)
