import numpy as np
import pytest

from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper


def test_a_loose_function_tolerance_is_not_taken_for_a_singularity():
    grid = Grid(x=Axis(0, 2 * np.pi, 3))
    start = np.sin(grid.coordinates["x"]) / 2
    stepper = VariationalTimeStepper(num_timesteps=1, function_tolerance=0.05)
    result = stepper.evolve(PDEProblem("u_t = -sin(u)", grid, start, (0, 0.01)))
    assert (start - result.values(step=1)) / 0.01 == pytest.approx(np.sin(start), abs=0.01)
