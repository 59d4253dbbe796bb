"""Options with early exercise, a barrier or an uncertain volatility, against published prices."""

from collections.abc import Iterator

import numpy as np

import qiskit_qvpde as qv
from qiskit_qvpde import gallery

from .timing import Row

BLACK_SCHOLES = "V_t + sigma**2*S**2*V_SS/2 + r*S*V_S - r*V = 0"
GAMMA = 1 - 0.5**0.5
SDIRK = qv.Tableau([[GAMMA, 0], [1 - GAMMA, GAMMA]], [1 - GAMMA, GAMMA], order=2)
SEEDS, TOTAL_SHOTS = range(9), 10**8


def put(qubits: int, **options: object) -> qv.PDEProblem:
    """Return a put with K = 40, r = 0.06, σ = 0.2 and a year to run."""
    grid = qv.Grid(S=qv.Axis(0, 128, qubits, (qv.Dirichlet("K"), qv.Dirichlet(0))))
    market = {"K": 40, "r": 0.06, "sigma": 0.2}
    return qv.PDEProblem(BLACK_SCHOLES, grid, "max(K - S, 0)", (1, 0), market, **options)


def barrier_call() -> qv.PDEProblem:
    """Return a call with K = 100, r = 0.1, σ = 0.2 and half a year, which dies below 95."""
    grid = qv.Grid(S=qv.Axis(70, 198, 9, (qv.Dirichlet(0), qv.Neumann(1))))
    market = {"K": 100, "r": 0.1, "sigma": 0.2}
    dates = {k / 50: "V*Heaviside(S - 95)" for k in range(1, 26)}
    return qv.PDEProblem(BLACK_SCHOLES, grid, "max(S - K, 0)", (0.5, 0), market, events=dates)


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    dates = {k / 50: "max(V, K - S)" for k in range(1, 51)}
    for what, problem, steps, spot, price in (
        ("put with 50 exercise dates", put(8, events=dates), 100, 36, 4.4779),
        ("barrier watched 25 times", barrier_call(), 200, 100, 6.6316),
    ):
        result = qv.VariationalTimeStepper(num_timesteps=steps, scheme=SDIRK).evolve(problem)
        yield _row(what, result.interpolate(S=spot), price, "0.1 %")
    for name, spot, price, target in (
        ("american-put", 36, 4.4867, "0.1 %"),
        ("uncertain-butterfly", 100, 2.2977, "0.5 %"),
    ):
        case = gallery.load(name)
        yield _row(name, case.stepper().evolve(case.problem).interpolate(S=spot), price, target)
    problem = put(6, lower_bound="K - S")
    exact = qv.VariationalTimeStepper(num_timesteps=10).evolve(problem)
    runs = [
        qv.VariationalTimeStepper(num_timesteps=10, total_shots=TOTAL_SHOTS, seed=s).evolve(problem)
        for s in SEEDS
    ]
    for what, errors in (
        ("price", [abs(each.interpolate(S=36) / exact.interpolate(S=36) - 1) for each in runs]),
        ("field", [each.error(exact) for each in runs]),
    ):
        yield (
            f"American put on 64 points from {TOTAL_SHOTS:.0e} shots: its {what}",
            f"median {np.median(errors):.2%}, worst {max(errors):.2%} from the exact run",
            "2 %",
        )


def _row(what: str, found: float, price: float, target: str) -> Row:
    return what, f"{found:.4f}, {abs(found / price - 1):.3%} from {price}", target
