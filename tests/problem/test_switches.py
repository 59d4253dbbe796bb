"""The advice for a kink or a switch in a field, followed as written."""

import re
from itertools import pairwise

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
    VariationalTimeStepper,
    solve_classically,
)


def advice(equation, grid, initial=1, constants=None):
    """Return the advised term, and the text of what its array s holds."""
    with pytest.raises(InputError, match="not analytic") as caught:
        PDEProblem(equation, grid, initial, (0, 1), constants)
    return re.search(r"Write '(.*?)' instead.* array of (.*?) at the", str(caught.value)).groups()


@pytest.mark.parametrize(
    "text",
    ["sign(v)", "Heaviside(v - x)", "abs(v - x)", "max(x - v, 0)", "min(v, x)", "max(v, x, 0.5)"],
)
def test_the_advised_term_equals_the_refused_one(text):
    grid = Grid(x=Axis(0, 1, 3))
    x = grid.coordinates["x"]
    names = {"x": x, "v": np.cos(9 * x), "sign": np.sign, "Heaviside": lambda z: 1.0 * (z > 0)}
    names |= {"max": lambda *a: np.max(np.broadcast_arrays(*a), 0), "min": np.minimum}
    term, switch = advice(f"v_t = {text}", grid)
    assert eval(term, names | {"s": eval(switch, names)}) == pytest.approx(eval(text, names))


def stepped(equation, grid, start, span, steps, switch):
    times = np.linspace(0, span, steps + 1)
    result = solve_classically(PDEProblem("V_t = 0", grid, start, (0, 1)), num_timesteps=1)
    for pair in pairwise(times):
        problem = PDEProblem(equation, grid, start, pair, {"s": switch(result)})
        result = VariationalTimeStepper(num_timesteps=1).evolve(problem)
        start = result.state()
    return result


def test_an_american_put():
    grid = Grid(S=Axis(20, 84, 6, (Dirichlet(20), Dirichlet(0))))
    spot, european = grid.coordinates["S"], "V_t = 0.02*S**2*V_SS + 0.06*S*V_S - 0.06*V"
    term, _ = advice(f"{european} + 1000*max(40 - S - V, 0)", grid)
    result = stepped(
        f"{european} + 1000*{term}",
        grid,
        "max(40 - S, 0)",
        1,
        25,
        lambda last: 40 - spot - last.values(step=-1) > 0,
    )
    # Without early exercise, the put is worth 3.84.
    assert result.interpolate(S=36) == pytest.approx(4.487, abs=0.05)


def test_a_butterfly_under_uncertain_volatility():
    grid = Grid(S=Axis(60, 140, 6, Dirichlet(0)))
    spot, rest = grid.coordinates["S"], "V_t = 0.1*S*V_S - 0.1*V + 0.02125*S**2*V_SS"
    term, _ = advice(f"{rest} - 0.01*S**2*abs(V_SS)", grid)
    result = stepped(
        f"{rest} - 0.01*S**2*{term}",
        grid,
        "max(10 - abs(S - 100), 0)",
        0.25,
        50,
        lambda last: np.sign(last.interpolate("V_SS", S=spot)),
    )
    assert result.interpolate(S=100) == pytest.approx(2.298, abs=0.07)


def test_a_string_that_sags_onto_a_floor():
    grid = Grid(x=Axis(-1, 1, 6, Dirichlet(0.25)))
    term, _ = advice("u_t = u_xx - 2 + 1e6*max(-u, 0)", grid)
    touches = np.zeros(64, bool)
    for _ in range(32):
        problem = SteadyProblem(f"u_xx - 2 + 1e6*{term} = 0", grid, constants={"s": touches})
        values = VariationalSolver().solve(problem).values()
        if np.array_equal(touches, touches := values < 0):
            break
    truth = np.maximum(np.abs(grid.coordinates["x"]) - 0.5, 0) ** 2
    assert values == pytest.approx(truth, abs=1e-3)
