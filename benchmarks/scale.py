"""Nonlinear Backward Euler at a million points: memory, time and accuracy."""

import json
from collections.abc import Iterator

import numpy as np

from .timing import Row, fresh

PROGRAM = """
import json, resource, sys, time
from qiskit_qvpde import *
from qiskit_qvpde.library import SpectralAnsatz
qubits, steps = {qubits}, {steps}
names = "xy"[:len(qubits)]
grid = Grid(**{{name: Axis(0, 6.283185307179586, n) for name, n in zip(names, qubits)}})
equation = "u_t = 0.2*laplace(u) - " + " - ".join(f"u*u_{{name}}" for name in names)
problem = PDEProblem(equation, grid, "*".join(f"sin({{name}})" for name in names), (0, 0.2))
stepper = VariationalTimeStepper(SpectralAnsatz(qubits, 5), num_timesteps=steps)
warm_up = PDEProblem("u_t = u*u_x", Grid(x=Axis(0, 1, 2)), 1, (0, 1))
VariationalTimeStepper(num_timesteps=1).evolve(warm_up)
start = time.perf_counter()
result = stepper.evolve(problem)
elapsed = time.perf_counter() - start
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
values = result.values(step=-1)[tuple(slice(None, None, 2 ** (n - 5)) for n in qubits)]
print(json.dumps([elapsed, peak, values.ravel().tolist()]))
"""


def _solve(*qubits: int, steps: int = 4) -> tuple[float, float, np.ndarray]:
    elapsed, peak, values = json.loads(fresh(PROGRAM.format(qubits=qubits, steps=steps)))
    return elapsed, peak / 1e9, np.array(values)


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    elapsed, peak, values = _solve(20)
    yield "Burgers on 2²⁰ points, 4 steps", f"{peak:.2f} GB, {elapsed:.1f} s", "< 2 GB"
    yield "its time over that on 2¹⁶ points", f"{elapsed / _solve(16)[0]:.1f}×", "≤ 25×"
    coarse, middle = _solve(11)[2], _solve(12)[2]
    limit = middle + (middle - coarse) / 3
    error = np.linalg.norm(values - limit) / np.linalg.norm(limit)
    yield "its distance from the h → 0 limit of coarse grids", f"{error:.0e}", "no loss"
    elapsed, peak, _ = _solve(10, 10)
    yield "Burgers on 10 + 10 qubits, 4 steps", f"{peak:.2f} GB, {elapsed:.1f} s", "< 2 GB"
    (short, small, _), (long, large, _) = _solve(16, steps=100), _solve(16, steps=1000)
    figure = f"{long / short:.1f}× the time, {1e3 * (large - small):+.0f} MB"
    yield "1,000 steps over 100, on 2¹⁶ points", figure, "10×, parameters only"
