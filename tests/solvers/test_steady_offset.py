"""A steady search goes on until a field far from zero has settled in its own variation."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from steady_cases import SOLVERS, line

from qiskit_qvpde import Robin, SteadyProblem


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_offset_does_not_end_the_search_early(solver):
    offset, walls = 1e5, (Robin(1, -1, 1e5 + 1), Robin(1, 1, 1e5))
    problem = SteadyProblem(f"u_xx = tanh(u - {offset}) - x/2", line(walls, 5))
    truth = solve_bvp(
        lambda x, y: [y[1], np.tanh(y[0]) - x / 2],
        lambda low, high: [low[0] - low[1] - 1, high[0] + high[1]],
        np.linspace(0, 1, 9),
        np.zeros((2, 9)),
    ).sol(problem.grid.axes["x"].points)[0]
    assert solver(problem).values() - offset == pytest.approx(truth, abs=5e-4)
