"""Whole evolutions from shots: the median over seeds of the error against the noise-free run."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from qiskit_aer import AerSimulator

import qiskit_qvpde as qv
from qiskit_qvpde import gallery
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz

from .timing import Row

SEEDS = 5


def _median(
    problem: qv.PDEProblem, shots: int, backend: Any = None, **options: Any
) -> tuple[float, int]:
    exact = qv.VariationalTimeStepper(**options).evolve(problem)
    results = [
        qv.VariationalTimeStepper(shots=shots, backend=backend, seed=seed, **options).evolve(
            problem
        )
        for seed in range(SEEDS)
    ]
    errors, circuits = zip(*((r.error(exact), r.usage.circuits) for r in results), strict=True)
    return float(np.median(errors)), int(np.median(circuits))


def _figure(error: float, circuits: int) -> str:
    return f"{100 * error:.2g} %, {circuits:,} circuits"


def run() -> Iterator[Row]:
    """Yield each error and circuit count beside its target."""
    for name, initial, power, target in (
        ("kpz", "exp(-x**2)", 6, "0.4 %, ≤ 20,000 circuits"),
        ("buckmaster", "(2 - sin(x))/3", 5, "0.5 %, ≤ 20,000 circuits"),
    ):
        case = gallery.load(name)
        paper, options = case.problem, {"num_timesteps": case.num_timesteps, "scheme": case.scheme}
        for n in (5, 10):
            grid = qv.Grid(x=qv.Axis(paper.grid.axes["x"].start, paper.grid.axes["x"].stop, n))
            problem = qv.PDEProblem(paper.equations, grid, initial, paper.t_span, paper.constants)
            figure = _figure(*_median(problem, 10**power, ansatz=RealZGRQFT(n, 3), **options))
            yield f"{name}, n = {n}, 10^{power} shots a circuit", figure, target

    grid = qv.Grid(x=qv.Axis(-np.pi, np.pi, 5))
    burgers = qv.PDEProblem("u_t = 0.15*u_xx - u*u_x", grid, "-sin(x)", (0, 1))
    options = {"ansatz": RealZGRQFT(5, 3), "num_timesteps": 20, "scheme": "forward_euler"}
    figure = _figure(*_median(burgers, 10**4, AerSimulator(), **options))
    yield "Burgers on Aer, n = 5, 20 steps to t = 1, 10^4 shots", figure, "2 %"

    grid = qv.Grid(x=qv.Axis(0, 1, 4, qv.Dirichlet(0)))
    heat = qv.PDEProblem("u_t = u_xx", grid, "x*(1 - x)*(1 + 3*x)", (0, 0.1))
    options = {"ansatz": SpectralAnsatz(4, 3, "sine"), "num_timesteps": 20}
    figure = _figure(*_median(heat, 10**4, AerSimulator(), **options))
    yield "heat with Dirichlet ends on Aer, Backward Euler, 10^4 shots", figure, "2 %"

    case = gallery.load("black-scholes")
    yield _budget(
        "nonlinear Black–Scholes, V and χ on RealZGRQFT(8, 6)", case.problem, RealZGRQFT(8, 6), 3
    )


def _budget(what: str, problem: qv.PDEProblem, ansatz: Any, least: int) -> Row:
    """Find the first power of ten of shots a circuit that reaches 1 %."""
    for power in range(least, 17):
        with warnings.catch_warnings(action="ignore", category=qv.QVPDEWarning):
            try:
                error, circuits = _median(problem, 10**power, ansatz=ansatz, num_timesteps=10)
            except qv.BlowUpError:
                continue
        if error < 0.01:
            break
    return what, f"10^{power} shots a circuit: {_figure(error, circuits)}", "the budget for 1 %"
