"""The cases with no time, and the string, against closed forms and plain NumPy."""

import numpy as np
import pytest
from steady_cases import BRATU_PEAKS, laplacian

from qiskit_qvpde import gallery

X = (np.arange(32) + 0.5) / 32
ANGLE = 2 * np.pi * np.arange(32) / 32


def solved(name, **options):
    case = gallery.load(name)
    return case.solver(**options).solve(case.problem)


@pytest.mark.parametrize(
    ("name", "source", "ghost"),
    [
        ("poisson-periodic", 40 * np.cos(ANGLE) * np.exp(np.sin(ANGLE)), None),
        ("poisson-dirichlet", np.exp(X), -1),
        ("poisson-neumann", np.sign(0.5 - X), 1),
    ],
)
def test_poisson(name, source, ghost):
    result = solved(name)
    matrix = -laplacian(result.problem.grid.axes["x"], ghost)
    assert result.error(np.linalg.lstsq(matrix, source, rcond=1e-10)[0]) < 1e-3


def test_bratu_also_runs_in_a_loop_over_steppers():
    case = gallery.load("bratu")
    result = case.stepper().evolve(case.problem)
    assert result.values().max() == pytest.approx(BRATU_PEAKS[0], rel=5e-4)
    assert result.error(case.reference()) < 1e-6


@pytest.mark.parametrize("name", ["condensate", "fine-condensate"])
def test_the_condensates_chemical_potential(name):
    assert solved(name).eigenvalue == pytest.approx(19.0705, rel=1e-4)


def test_the_string_follows_dalembert():
    def shape(x):
        x = (x + 1) % 2 - 1
        return np.sign(x) * (0.3 + 0.4 * abs(x) - 0.04 * np.log(2 * np.cosh((abs(x) - 0.3) / 0.04)))

    case = gallery.load("string")
    x = case.problem.grid.axes["x"].points
    assert case.stepper().evolve(case.problem).error((shape(x - 0.8) + shape(x + 0.8)) / 2) < 1e-3
