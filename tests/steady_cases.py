"""Short ways to state steady problems, and their discrete truths in plain NumPy."""

import numpy as np

from qiskit_qvpde import Axis, Dirichlet, Grid, SteadyProblem, VariationalSolver, solve_classically

FIXED = Dirichlet(0)
BRATU_PEAKS = 0.640147, 1.975267


def line(boundary="periodic", qubits=6, start=0, stop=1):
    return Grid(x=Axis(start, stop, qubits, boundary))


def bratu(guess=None, qubits=6, strength=3):
    return SteadyProblem("u_xx + a*exp(u) = 0", line(FIXED, qubits), guess, {"a": strength})


def trap(strength=0, qubits=6, half=6, guess=None, **options):
    equation = "mu*psi = -psi_xx/2 + x**2*psi/2 + g*abs(psi)**2*psi"
    grid = line("periodic", qubits, -half, half)
    return SteadyProblem(equation, grid, guess, {"g": strength}, eigenvalue="mu", **options)


def solve(problem, ansatz=None, **options):
    return VariationalSolver(ansatz, **options).solve(problem)


SOLVERS = [solve, solve_classically]


def laplacian(axis, ghost=None):
    """The second difference. A ghost cell is `ghost` times its edge cell, or else wraps round."""
    size = axis.size
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    for end in (0, -1):
        matrix[end, -1 - end if ghost is None else end] += 1 if ghost is None else ghost
    return matrix / axis.spacing**2
