"""Steady problems and ground states, against NumPy and published values."""

import json
from collections.abc import Iterator

import numpy as np
from qiskit.circuit.library import real_amplitudes

from qiskit_qvpde import (
    Axis,
    Grid,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    gallery,
)
from qiskit_qvpde.library import ZGRQFT

from .timing import Row, fresh

SEEDS, BRATU, MU = range(10), 0.640147, 19.0705
GHOSTS = {"periodic": None, "dirichlet": -1, "neumann": 1}
CONDENSATE = """
import json, resource, sys, time
from qiskit_qvpde import Axis, Grid, SteadyProblem, VariationalSolver
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz
equation = "mu*psi = -psi_xx/2 + x**2*psi/2 + 156.855*psi**3"
problem = SteadyProblem(equation, Grid(x=Axis(-16, 16, {qubits})), eigenvalue="mu")
start = time.process_time()
result = VariationalSolver({ansatz}).solve(problem)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
figures = result.eigenvalue, len(result.residuals["psi"]), time.process_time() - start, peak / 1e9
print(json.dumps(figures))
"""


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    yield from _poisson()
    case = gallery.load("bratu")
    peak = case.stepper().evolve(case.problem).values().max()
    yield (
        "Bratu's maximum on 256 points",
        f"{_percent(abs(peak / BRATU - 1))} from {BRATU}",
        "0.05 %",
    )
    for qubits, ansatz in (
        (10, "SpectralAnsatz(10, 7, 'fourier')"),
        (40, "SpectralAnsatz(40, 7, 'fourier')"),
        (10, "MatrixProductAnsatz(10, 8)"),
        (24, "MatrixProductAnsatz(24, 8)"),
    ):
        mu, count, spent, peak = json.loads(fresh(CONDENSATE.format(qubits=qubits, ansatz=ansatz)))
        figure = f"{_percent(abs(mu / MU - 1))}; {count} iterations, {spent:.1f} s, {peak:.2f} GB"
        yield f"the condensate's μ on {ansatz}", figure, "0.01 %, under 1 GB"
    yield from _calibration()
    yield from _in_time()


def _percent(share: float) -> str:
    return f"{100 * share:.2g} %"


def _second_difference(size: int, spacing: float, ghost: int | None) -> np.ndarray:
    matrix = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    for end in (0, -1):
        matrix[end, -1 - end if ghost is None else end] += 1 if ghost is None else ghost
    return matrix / spacing**2


def _poisson() -> Iterator[Row]:
    for ends, ghost in GHOSTS.items():
        case = gallery.load(f"poisson-{ends}")
        x = case.problem.grid.axes["x"].points
        ring = 40 * np.cos(2 * np.pi * x) * np.exp(np.sin(2 * np.pi * x))
        source = {"periodic": ring, "dirichlet": np.exp(x), "neumann": np.sign(0.5 - x)}[ends]
        truth = np.linalg.lstsq(-_second_difference(32, 1 / 32, ghost), source, rcond=1e-10)[0]
        yield (
            f"Poisson, {ends}, exact",
            _percent(case.stepper().evolve(case.problem).error(truth)),
            "0.1 %",
        )
        runs = [case.stepper(shots=10**6, seed=seed).evolve(case.problem) for seed in SEEDS]
        worst, most = max(r.error(truth) for r in runs), max(r.usage.circuits for r in runs)
        yield f"Poisson, {ends}, 10⁶ shots", f"{_percent(worst)}, on {most} circuits", "2 %"


def _calibration() -> Iterator[Row]:
    axis = Axis(-4, 4, 4)
    problem = SteadyProblem("E*u = -u_xx/2 + x**2*u/2", Grid(x=axis), eigenvalue="E")
    matrix = np.diag(axis.points**2) - _second_difference(16, axis.spacing, None)
    truth = np.linalg.eigvalsh(matrix / 2)[0]
    for name, ansatz in (("a series", None), ("real_amplitudes", real_amplitudes(4, reps=5))):
        runs = [VariationalSolver(ansatz, shots=10**6, seed=seed).solve(problem) for seed in SEEDS]
        found = np.array([(r.eigenvalue, r.eigenvalue_standard_error) for r in runs], float)
        miss, error = np.sqrt(np.mean((found - [truth, 0]) ** 2, axis=0))
        figure = f"{_percent(miss / truth)}, {miss / error:.1f} standard errors"
        yield f"an oscillator's energy on {name}, 10⁶ shots", figure, "about 1 standard error"


def _in_time() -> Iterator[Row]:
    case = gallery.load("condensate")
    ansatz = ZGRQFT(10, 6)
    ground = case.stepper(ansatz=ansatz).evolve(case.problem)
    equation = "I*psi_t = -psi_xx/2 + x**2*psi/2 + 156.855*abs(psi)**2*psi"
    motion = PDEProblem(equation, case.problem.grid, ground.state(), (0, 1))
    stepper = VariationalTimeStepper(ansatz, num_timesteps=200, scheme="rk4")
    before, after = ground.values() ** 2, np.abs(stepper.evolve(motion).values(step=-1)) ** 2
    change = np.linalg.norm(after - before) / np.linalg.norm(before)
    yield "the condensate's density, after three turns of its phase", _percent(change), "unchanged"

    def shape(x: np.ndarray) -> np.ndarray:
        y = abs((x + 1) % 2 - 1)
        height = 0.3 + 0.4 * y - 0.04 * np.log(2 * np.cosh((y - 0.3) / 0.04))
        return np.sign((x + 1) % 2 - 1) * height

    case = gallery.load("string")
    x = case.problem.grid.axes["x"].points
    error = case.stepper().evolve(case.problem).error((shape(x - 0.8) + shape(x + 0.8)) / 2)
    yield "a plucked string, against d'Alembert", _percent(error), "0.1 %"
