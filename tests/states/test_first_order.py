"""Equations of first order and without time, on matrix products, against their closed forms."""

import numpy as np
import pytest

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Dirichlet, Grid, Outflow
from qiskit_qvpde.library import MatrixProductAnsatz

X = np.linspace(0.05, 0.95, 7)


@pytest.mark.parametrize("qubits", [14, 32])
@pytest.mark.parametrize(
    ("equation", "ends", "truth"),
    [
        ("u_x = cos(2*pi*x)", "periodic", np.sin(2 * np.pi * X) / (2 * np.pi)),
        ("u_x = cos(3*x)", (Dirichlet(1), Outflow()), 1 + np.sin(3 * X) / 3),
        ("u_x = 2*u", (Outflow(), Dirichlet(1)), np.exp(2 * X - 2)),
        ("-(1 + x)*u_x = u", (Dirichlet(1), Outflow()), 1 / (1 + X)),
        ("u_x = 1 - u**2", (Dirichlet(0), Outflow()), np.tanh(X)),
    ],
)
def test_a_steady_equation(equation, ends, truth, qubits):
    problem = qv.SteadyProblem(equation, Grid(x=Axis(0, 1, qubits, ends)))
    result = qv.VariationalSolver(MatrixProductAnsatz(qubits, 8)).solve(problem)
    np.testing.assert_allclose(result.interpolate(x=X), truth, atol=1e-7)


def test_a_running_integral_in_an_evolution():
    grid = Grid(x=Axis(0, 1, 30, {"S": (Dirichlet(0), Outflow())}))
    problem = qv.PDEProblem(["S_x = u", "u_t = -u"], grid, {"u": "cos(x)"}, (0, 1))
    result = qv.VariationalTimeStepper(MatrixProductAnsatz(30, 4), num_timesteps=1).evolve(problem)
    np.testing.assert_allclose(result.interpolate("S", x=X), np.sin(X) / 2, atol=1e-8)
