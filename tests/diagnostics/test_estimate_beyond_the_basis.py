"""The estimate of what a short series cannot hold, against closed forms and plain NumPy."""

import warnings

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Grid,
    Outflow,
    PDEProblem,
    Robin,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz

X = (np.arange(256) + 0.5) / 256
SHOTS = {"shots": 10**10, "seed": 0}


def assert_seen(run, truth, **points):
    """Check a run's estimate against its distance from the truth, and that a large one warns."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run()
    error = np.linalg.norm(result.interpolate(**points) - truth) / np.linalg.norm(truth)
    assert error > 1e-5
    assert error / 2 < result.error_estimate() < 2 * error
    assert error < 0.04 or any(each.category is FitWarning for each in caught)


def series(qubits, modes=4, basis="quarter_wave_sine"):
    return SpectralAnsatz(qubits, modes, basis)


@pytest.mark.parametrize(
    ("qubits", "modes", "options"),
    [
        (12, 6, {}),
        (30, 4, {"scheme": "crank_nicolson"}),
        (10, 2, {"scheme": "rk4", "num_timesteps": 40}),
        (10, 4, SHOTS),
        (9, 3, {**SHOTS, "construction": "readout"}),
    ],
)
def test_a_ramp_that_leaves_through_an_open_end(qubits, modes, options):
    grid = Grid(x=Axis(0, 1, qubits, (Dirichlet("-t"), Outflow())))
    problem = PDEProblem("u_t = u_xx/5 - u_x", grid, "x", (0, 0.5))
    stepper = VariationalTimeStepper(series(qubits, modes), **{"num_timesteps": 5} | options)
    assert_seen(lambda: stepper.evolve(problem), X - 0.5, x=X)


@settings(max_examples=8, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    st.sampled_from([12, 20]),
    st.floats(0.1, 0.6),
    st.sampled_from([Outflow(), Robin(4, 1, 16 - np.pi / 2)]),
    st.sampled_from([{}, SHOTS]),
)
def test_a_steady_arch(qubits, diffusivity, wall, options):
    grid = Grid(x=Axis(0, 1, qubits, (Dirichlet(4), wall)))
    source = f"4 + ((1 + {diffusivity}*pi**2)*sin(pi*x) + pi*cos(pi*x))/2"
    problem = SteadyProblem(f"{diffusivity}*u_xx - u_x - u + {source} = 0", grid)
    solver = VariationalSolver(series(qubits), **options)
    assert_seen(lambda: solver.solve(problem), 4 + np.sin(np.pi * X) / 2, x=X)


def test_an_open_lower_end_of_a_plane():
    grid = Grid(x=Axis(0, 2 * np.pi, 3), y=Axis(0, 1, 12, (Outflow(), Dirichlet(0))))
    problem = SteadyProblem("u_yy/5 + u_y - u + (2 - y)*(2 + sin(x)) = 0", grid)
    ansatz = SpectralAnsatz((3, 12), (2, 4), ("fourier", "quarter_wave"))
    x, y = grid.axes["x"].points[:, None], X[None]
    assert_seen(
        lambda: VariationalSolver(ansatz).solve(problem), (1 - y) * (2 + np.sin(x)), x=x, y=y
    )


def test_an_open_end_without_a_flow_holds_its_value():
    grid = Grid(x=Axis(0, 1, 11, (Dirichlet(0), Outflow())))
    problem = PDEProblem("u_t = u_xx", grid, "x", (0, 0.3))
    stepper = VariationalTimeStepper(series(11), num_timesteps=5)
    assert_seen(lambda: stepper.evolve(problem), X, x=X)


def test_the_product_of_two_errors_counts():
    # The square of the wave that the ansatz lacks has a mean, which no linearization sees.
    grid = Grid(x=Axis(0, 2 * np.pi, 4))
    problem = PDEProblem("u_t = u_x**2", grid, "1 + sin(3*x)/3", (0, 1))
    u, h = 1 + np.sin(3 * grid.coordinates["x"]) / 3, 2 * np.pi / 16
    for _ in range(4):
        u = u + ((np.roll(u, -1) - np.roll(u, 1)) / (2 * h)) ** 2 / 4
    stepper = VariationalTimeStepper(
        RealZGRQFT(4, 1), num_timesteps=4, scheme="forward_euler", fit_tolerance=9
    )
    assert stepper.evolve(problem).error_estimate() == pytest.approx(
        np.linalg.norm(u - 1) / np.linalg.norm(u), rel=1e-3
    )
