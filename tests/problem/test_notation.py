"""Textbook notation: what is read, what is refused with its cause, and what stays a name."""

import numpy as np
import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    solve_classically,
)
from qiskit_qvpde._problem.problem import statement_of

GRID = Grid(x=Axis(0, 1, 2), y=Axis(0, 1, 2))
ROD = Grid(x=Axis(0, 1, 5, Dirichlet(0)))


def normal_form(equations, constants=None):
    return statement_of(PDEProblem(equations, GRID, 1, (0, 1), constants)).equations


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("du/dt = d2u/dx2 - u*du/dx", "u_t = u_xx - u*u_x"),
        ("∂u/∂t = ∂²u/∂x² + ∂^2u/∂y^2", "u_t = u_xx + u_yy"),
        ("∂ u / ∂ t = ∂²u/∂x∂y + d^2u/(dx dy)", "u_t = 2*u_xy"),
        ("du/dt = d/dx(x*du/dx) - ∂(u^2/2)/∂y", "u_t = diff(x*u_x, x) - diff(u**2/2, y)"),
        ("du/dt = (du/dx)^2 + d^2/dx^2 (u^3)", "u_t = u_x**2 + diff(u**3, x, 2)"),
        ("∂_t u = ∂_x^2 u + ∂ₓ(u*∂ₓu) + ∂_xy u", "u_t = u_xx + diff(u*u_x, x) + u_xy"),
        ("u_t + (u^2/2)_x = 0", "u_t + diff(u**2/2, x) = 0"),
        ("u_t = (x*(u^2)_x)_x + sin(u)_yy", "u_t = diff(x*diff(u**2, x), x) + diff(sin(u), y, 2)"),
        ("u_{t} = u_{xx}", "u_t = u_xx"),
        ("u_t = Δu + ∆ u + Δ(u^3)", "u_t = 2*laplace(u) + laplace(u**3)"),
        ("u_t = ∇²u - Δ²u", "u_t = laplace(u) - laplace(laplace(u))"),
        ("DIFF(u, t) = SIN(u) + Exp(x) + Laplacian(u)", "u_t = sin(u) + exp(x) + laplace(u)"),
        ("u_t = u_xx; ", "u_t = u_xx"),
        (["du/dt = Δu + dp/dx", "Δp = -u"], ["u_t = laplace(u) + p_x", "laplace(p) = -u"]),
    ],
)  # fmt: skip
def test_notation_with_one_meaning_is_read(typed, plain):
    assert normal_form(typed) == normal_form(plain)


def test_notation_is_read_in_second_order_steady_and_initial_text():
    wave = PDEProblem("d2u/dt2 = 2", ROD, {"u": "d(SIN(x))/dx;", "u_t": 0}, (0, 1))
    x = ROD.coordinates["x"]
    values = solve_classically(wave, num_timesteps=1, scheme="rk4").values("u", 1)
    assert values == pytest.approx(np.cos(x) + 1)
    for text in ("Δu = -2", "d2u/dx2 + 2 = 0"):
        result = VariationalSolver().solve(SteadyProblem(text, ROD))
        assert result.values("u") == pytest.approx(x * (1 - x), abs=1e-3)


@pytest.mark.parametrize(
    ("typed", "constants", "plain"),
    [
        ("u_t = du/dx + Δu + i + uxx", {"du": 6, "dx": 2, "Δu": 4, "i": 1, "uxx": 1}, "u_t = 9"),
        ("du/dt = dt*Δt + ΔT*Δu", {"dt": 2, "Δt": 3, "ΔT": 5}, "u_t = 6 + 5*laplace(u)"),
        (["Δu = 2", "u_t = Δu"], {}, "u_t = 2"),
        (["Δu = 2", "du/dt = Δu"], {}, "u_t = 2"),
    ],
)
def test_a_name_that_is_given_stays_a_name(typed, constants, plain):
    assert normal_form(typed, constants) == normal_form(plain)


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("u_t = uxx", "underscore: u_xx"),
        ("ut = uxx", "underscore: u_t"),
        ("u_t = -uu_x", "'*': u*u_x"),
        ("u_t = -uux", "'*': u*u_x"),
        ("u_t = cu_xx", "'*': c*u_xx"),
        ("i*u_t = -u_xx", "imaginary unit is I"),
        ("u_t = 2i*u", "imaginary unit as I"),
        ("u_t = U_xx", "did you mean u_xx"),
        ("u_t = u_x_y", "underscore: u_xy"),
        ("u_t = cΔu", "'*': c*Δu"),
        ("u_t = u∂u/∂x", "Write products with '*'"),
        ("u_t = e^u", "Euler's number is E"),
        ("u_t = ΔT*u", "Unknown name 'ΔT'"),
        ("u_t = u''", "prime"),
        ("u_t = ∇·(u*∇u)", "no vectors"),
        ("u_t = w; w = u_x", "as a list"),
        ("du/dt = du/dx^2", "same order"),
        ("du/dt = du/dz", "along t or an axis: x, y"),
        ("u_t = ∂_x u^2", "∂(u²)/∂x"),
        ("u_t = (u^2)_z", "an axis of the grid"),
    ],
)
def test_any_other_is_refused_with_its_cause(typed, cause):
    with pytest.raises(InputError) as caught:
        normal_form(typed, {"c": 2})
    assert cause in str(caught.value)


@pytest.mark.parametrize("typed", ["uxx = -2", "uxx + exp(u) = 0", "u + uxx = 1"])
def test_a_steady_derivative_needs_its_underscore(typed):
    with pytest.raises(InputError, match="u_xx"):
        SteadyProblem(typed, ROD)


def test_a_large_constant_stays_inside_its_exponential():
    problem = PDEProblem("u_t = u*exp(c - u)", GRID, 1000.15, (0, 1e-3), {"c": 1000.15})
    result = solve_classically(problem, num_timesteps=1, scheme="forward_euler")
    assert result.values(step=1) == pytest.approx(1000.15 * 1.001)
