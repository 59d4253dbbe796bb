"""What sharing a total by variance gains, and how well `Estimate.error` foresees the spread."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import qiskit_qvpde as qv
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz

Row = tuple[str, str, str]

SEEDS, TOTAL = 24, 10**6
RING = qv.Grid(x=qv.Axis(0, 2 * np.pi, 3))
TORUS = qv.Grid(x=qv.Axis(0, 2 * np.pi, 3), y=qv.Axis(0, 2 * np.pi, 3))
BURGERS = qv.PDEProblem("u_t = 0.3*u_xx - u*u_x", RING, "1 + sin(x)", (0, 0.4))
CUBIC = qv.PDEProblem(["u_t = 0.1*w_xx + 0.1*u_xx", "w = u**3"], RING, "1 + sin(x)/2", (0, 0.4))
VORTICITY = qv.PDEProblem(
    ["w_t = 0.05*laplace(w) - psi_y*w_x + psi_x*w_y", "laplace(psi) = -w"],
    TORUS,
    {"w": "sin(x) + cos(2*y)"},
    (0, 0.8),
)
STEADY = qv.SteadyProblem("u - u_xx + u**2 = 2 + sin(x)", RING)


def run() -> list[Row]:
    """Return (what, measured, target) for each check."""
    series = SpectralAnsatz(3, 3)
    stepper = partial(qv.VariationalTimeStepper, num_timesteps=4, scheme="forward_euler")
    pointwise = partial(stepper, construction="pointwise")
    cases: list[tuple[str, Any, Callable[..., Any]]] = [
        *(
            (f"Burgers, {name}", BURGERS, partial(stepper, series, construction=name))
            for name in ("pointwise", "folded", "paper", "readout")
        ),
        ("Burgers on a matrix product", BURGERS, partial(stepper, MatrixProductAnsatz(3, 2))),
        ("Burgers by RK4", BURGERS, partial(pointwise, series, num_timesteps=2, scheme="rk4")),
        ("cubic diffusion", CUBIC, partial(pointwise, series)),
        ("vorticity", VORTICITY, partial(pointwise, SpectralAnsatz((3, 3), (3, 3)))),
        ("a steady solve", STEADY, partial(qv.VariationalSolver, series, construction="pointwise")),
    ]
    with warnings.catch_warnings(action="ignore", category=qv.QVPDEWarning):
        return [compared(*case) for case in cases]


def compared(what: str, problem: Any, solver: Callable[..., Any]) -> Row:
    """Spend one total by variance and in equal parts, and foresee the spread of each."""
    shared, circuits, spent = spread(problem, partial(solver, total_shots=TOTAL))
    shots = round(TOTAL / circuits)
    equal, _, equally_spent = spread(problem, partial(solver, shots=shots))
    ratios = [
        solver(**count).estimate(problem).error / found
        for count, found in (({"total_shots": TOTAL}, shared), ({"shots": shots}, equal))
    ]
    measured = (
        f"{100 * shared:.2f} % from {spent:,.0f} shared, {100 * equal:.2f} % from "
        f"{equally_spent:,.0f} equal; foreseen {ratios[0]:.2f}× and {ratios[1]:.2f}×"
    )
    return what, measured, "foreseen within 1.5×"


def spread(problem: Any, solver: Callable[..., Any]) -> tuple[float, float, float]:
    """Return the last field's relative spread over seeds, and the mean circuits and shots."""
    is_steady, name = isinstance(problem, qv.SteadyProblem), problem.fields[0]
    solvers = (solver(seed=seed) for seed in range(SEEDS))
    results = [each.solve(problem) if is_steady else each.evolve(problem) for each in solvers]
    ends = np.array([r.values(name) if is_steady else r.values(name, -1) for r in results])
    circuits, shots = np.mean([(r.usage.circuits, r.usage.shots) for r in results], axis=0)
    return np.sqrt(ends.var(axis=0, ddof=1).sum()) / np.linalg.norm(ends.mean(0)), circuits, shots
