"""Errors of exact runs: the paper's cases, exact boundaries, closed forms and the gallery."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, Robin, VariationalTimeStepper, gallery
from qiskit_qvpde.library import SpectralAnsatz

from . import discretization

# What was measured, its relative error, and its target in percent.
Row = tuple[str, float, float]

PAPER_TARGETS = {"kpz": 0.001, "buckmaster": 0.001, "black-scholes": 1.2, "black-scholes-2d": 2.4}


def run() -> list[tuple[str, str, str]]:
    """Return (what, measured, target) for each relative error, at the last step unless it says."""
    rows = (*_gallery(), *_exact_boundaries(), *_closed_forms())
    errors = [(what, f"{100 * error:.3g} %", f"{target:g} %") for what, error, target in rows]
    return errors + discretization.run()


def _gallery() -> Iterator[Row]:
    for name in gallery.names():
        case = gallery.load(name)
        if isinstance(case, gallery.SteadyCase) or case._closed_form:
            continue
        result, reference = case.stepper().evolve(case.problem), case.reference()
        error = max(result.error(reference, field) for field in case.problem.initial)
        paper = f" (paper: {100 * case.paper_error:#.3g} %)" if case.paper_error else ""
        if case.paper_error:
            paper += _worst(result.error(reference, step=None))
        yield name + paper, error, PAPER_TARGETS.get(name, 0.1)


def _exact_boundaries() -> Iterator[Row]:
    for name, ansatz, size, target in (
        ("black-scholes", SpectralAnsatz(7, 6, "quarter_wave"), "64 modes", 0.05),
        ("black-scholes-2d", SpectralAnsatz((5, 5), (4, 4), "quarter_wave"), "256 parameters", 0.4),
    ):
        case = gallery.load(name)
        reference = case.reference()
        result = case.stepper(ansatz=ansatz).evolve(reference.problem)
        errors = result.error(reference, step=None)
        yield f"{name}, exact boundaries, {size}{_worst(errors)}", errors[-1], target


def _worst(errors: np.ndarray) -> str:
    return f"; {100 * errors.max():.3g} % at the worst, step {errors.argmax()}"


def _closed_forms() -> Iterator[Row]:
    stepper = VariationalTimeStepper(num_timesteps=100, scheme="crank_nicolson")

    ends = Dirichlet("K*exp(-r*(3 - t)) - 1/135"), Dirichlet(0)
    axis = Axis(-np.log(135), np.log(135), 9, ends)
    equation = "V_t = r*V + (s**2/2 - r)*V_x - s**2/2*V_xx"
    market = {"K": 50, "r": 0.3, "s": 0.2}
    put = PDEProblem(equation, Grid(x=axis), "max(K - exp(x), 0)", (3, 0), market)
    strike, spread = 50 * np.exp(-0.3 * 3), 0.2 * np.sqrt(3)
    d = (np.log(strike) - axis.points) / spread
    price = strike * ndtr(d + spread / 2) - np.exp(axis.points) * ndtr(d - spread / 2)
    yield "linear put, 512 points, closed form", stepper.evolve(put).error(price), 0.05

    wave = "exp(-2*x)*cos(8*t - 2*x)"
    for kind, walls, solution in (
        ("nonzero", (Dirichlet(1), Dirichlet(3)), "1 + 2*x + exp(-pi**2*t)*sin(pi*x)"),
        ("moving", (Dirichlet("cos(8*t)"), Dirichlet("exp(-2)*cos(8*t - 2)")), wave),
        ("Robin", (Robin(1, -1, 0), Robin(1, 1, "2*exp(-t)*cos(1)")), "exp(-t)*(cos(x) + sin(x))"),
    ):
        heat = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 6, walls)), solution, (0, 0.25))
        yield (
            f"heat, {kind} ends, 64 points, closed form",
            stepper.evolve(heat).error(solution),
            0.1,
        )
