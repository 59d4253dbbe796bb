"""Exact boundaries against plain NumPy and closed forms."""

import gallery_truth as truth
import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from scipy.special import ndtr

from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, Robin, VariationalTimeStepper, gallery
from qiskit_qvpde.library import SpectralAnsatz


def distance(values, reference):
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def price_with_exact_boundaries(name, ansatz):
    case = gallery.load(name)
    return case.stepper(ansatz=ansatz).evolve(case.reference().problem).values("V", -1)


def test_nonlinear_black_scholes_on_64_modes():
    price = price_with_exact_boundaries("black-scholes", SpectralAnsatz(7, 6, "quarter_wave"))
    assert distance(price, truth.black_scholes()["V"]) < 5e-4
    assert distance(price, truth.black_scholes(0)["V"]) > 5e-3


def test_two_asset_black_scholes_on_256_parameters():
    ansatz = SpectralAnsatz((5, 5), (4, 4), "quarter_wave")
    assert ansatz.num_parameters + 1 == 256
    price = price_with_exact_boundaries("black-scholes-2d", ansatz)
    assert distance(price, truth.black_scholes_2d()["V"]) < 4e-3


def crank_nicolson(problem):
    stepper = VariationalTimeStepper(num_timesteps=100, scheme="crank_nicolson")
    return stepper.evolve(problem).values(step=-1)


def test_linear_put_follows_the_black_scholes_formula():
    ends = Dirichlet("50*exp(-0.3*(3 - t)) - 1/135"), Dirichlet(0)
    axis = Axis(-np.log(135), np.log(135), 9, ends)
    equation = "V_t = 0.3*V - 0.28*V_x - 0.02*V_xx"
    price = crank_nicolson(PDEProblem(equation, Grid(x=axis), "max(50 - exp(x), 0)", (3, 0)))
    d1 = (axis.points - np.log(50) + 0.32 * 3) / (0.2 * 3**0.5)
    formula = 50 * exp(-0.9) * ndtr(0.2 * 3**0.5 - d1) - exp(axis.points) * ndtr(-d1)
    assert distance(price, formula) < 5e-4


@pytest.mark.parametrize(
    ("ends", "solution"),
    [
        ((Dirichlet(1), Dirichlet(3)), lambda x, t: 1 + 2 * x + exp(-(pi**2) * t) * sin(pi * x)),
        (
            (Dirichlet("cos(8*t)"), Dirichlet("exp(-2)*cos(8*t - 2)")),
            lambda x, t: exp(-2 * x) * cos(8 * t - 2 * x),
        ),
        (
            (Robin(1, -1, 0), Robin(1, 1, "2*exp(-t)*cos(1)")),
            lambda x, t: exp(-t) * (cos(x) + sin(x)),
        ),
    ],
    ids=["nonzero", "moving", "robin"],
)
def test_heat_follows_its_closed_form(ends, solution):
    x = (np.arange(64) + 0.5) / 64
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 6, ends)), solution(x, 0), (0, 0.25))
    assert distance(crank_nicolson(problem), solution(x, 0.25)) < 1e-3
