"""Equations that amplify short waves without bound, and others that only look as if they did."""

import re
import warnings

import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    EvolutionError,
    Grid,
    Outflow,
    PDEProblem,
    StabilityWarning,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT

WAVE = "sin(2*pi*x)"


def variational(problem, ansatz=None, **options):
    return VariationalTimeStepper(ansatz, **options).evolve(problem)


def messages(solve, problem, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solve(problem, **{"num_timesteps": 4} | options)
        except EvolutionError:
            assert caught
    return [f"{each.category.__name__}: {each.message}" for each in caught]


def ring(equations, initial=WAVE, span=(0, 0.1), axes="x"):
    return PDEProblem(equations, Grid(**dict.fromkeys(axes, Axis(0, 1, 5))), initial, span)


def put(span):
    grid = Grid(S=Axis(0, 300, 7, (Dirichlet("100*exp(0.05*(t - 1))"), Outflow())))
    return PDEProblem("V_t + 0.02*S**2*V_SS + 0.05*S*V_S = 0.05*V", grid, "max(100 - S, 0)", span)


@pytest.mark.parametrize("solve", [variational, solve_classically])
@pytest.mark.parametrize("scheme", ["backward_euler", "crank_nicolson", "rk4"])
def test_an_option_priced_forwards_in_time_is_told_only_to_turn_round(solve, scheme):
    (message,) = messages(solve, put((0, 1)), num_timesteps=20, scheme=scheme)
    assert re.match("StabilityWarning: .*ill-posed.*backward diffusion", message)
    span = tuple(map(float, re.search(r"t_span to \((.*?), (.*?)\)", message).groups()))
    # Black and Scholes' formula gives 5.5735.
    assert solve(put(span), num_timesteps=100).interpolate(S=100) == pytest.approx(5.5735, abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"ansatz": MatrixProductAnsatz(5, 2)},
        {"ansatz": RealZGRQFT(5, 2), "shots": 10**5, "seed": 0},
    ],
)
def test_any_ansatz_is_told(options):
    (message,) = messages(variational, ring("u_t = -u_xx/20"), **options)
    assert "ill-posed" in message


@pytest.mark.parametrize(
    ("problem", "is_reversed"),
    [
        (ring("u_t = u_xx", span=(1, 0.9)), True),
        (ring("u_t = u_xxxx/1e4 + u_xx"), True),
        (ring("u_t = -u_xx/50 - u*u_x - u_xxx/100"), True),
        (ring("u_t = (I - 0.01)*u_xx"), True),
        (ring("u_t = -diff((1 + u**2)*u_x, x)"), True),
        (ring(["J = u_x", "u_t = -J_x"]), True),
        (ring(["u_t = p_xxxx", "p - p_xx = u"]), True),
        (ring("u_t = cos(2*pi*x)*u_xx"), False),
        (ring("u_t = (0.05 - t)*u_xx"), False),
        (ring("u_t = diff(u*u_x, x)"), False),
        (ring("u_tt = -u_xx", {"u": WAVE, "u_t": 0}), False),
        (ring(["u_t = v_x", "v_t = -u_x"], {"u": WAVE, "v": 0}), False),
        (ring(["u_t = u_xx + 2*v_xx", "v_t = v_xx + 2*u_xx"], {"u": WAVE, "v": 0}), False),
        (ring("u_t = u_xx - u_yy", axes="xy"), False),
        (ring("u_t = laplace(u) + 3*u_xy", axes="xy"), False),
    ],
    ids=lambda each: str(getattr(each, "equations", "")),
)
def test_time_is_turned_round_only_where_that_helps(problem, is_reversed):
    (message,) = messages(solve_classically, problem)
    assert "ill-posed" in message
    assert ("Reverse t_span" in message) == is_reversed


@pytest.mark.parametrize(
    "problem",
    [
        ring("u_t = -u_xx", span=(0.1, 0)),
        ring("u_t = -u_xx/100 - u_xxxx/1e8 - u*u_x"),
        ring("u_t = u_xx + 100*u"),
        ring("u_t = I*diff((2 + cos(2*pi*x))*u_x, x)"),
        ring("u_t = diff((2 + cos(2*pi*x))*u, x, 3)"),
        ring("u_tt = -diff((2 + cos(2*pi*x))*u_xx, x, 2)", {"u": WAVE, "u_t": 0}),
        ring("u_t = laplace(u) + 2*u_xy", axes="xy"),
        ring(["u_t = (c - 1)*u_xx", "c - c_xx = 3 + u"]),
        ring("u_t = (1 + u_xx/20)*u_xx", "-abs(x - 0.5)"),
        ring("u_t = -u_xx", span=(0, 1e-5)),
    ],
    ids=lambda each: str(each.equations),
)
def test_bounded_growth_is_not_called_ill_posed(problem):
    assert not any("ill-posed" in each for each in messages(solve_classically, problem))


def test_a_few_modes_may_go_a_short_way_back():
    problem = ring("u_t = u_xx", span=(0, -5e-4))
    result = variational(problem, RealZGRQFT(5, 1), num_timesteps=4)
    assert result.error(f"exp(-4*pi**2*t)*{WAVE}") < 1e-3
    with pytest.warns(StabilityWarning, match="ill-posed"):
        solve_classically(problem, num_timesteps=4)
