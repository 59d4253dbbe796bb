"""Nonlinear Backward Euler on a series at 2⁴⁰ points: memory, time and accuracy."""

import json
from collections.abc import Iterator

import numpy as np

from .timing import Row, fresh

PROGRAM = """
import json, resource, sys, time
import numpy as np
from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import SpectralAnsatz
qubits, is_walled, options = {qubits}, {is_walled}, {options}
names = "xy"[:len(qubits)]
boundary = Dirichlet(0) if is_walled else "periodic"
grid = Grid(**{{name: Axis(0, 2 * np.pi, n, boundary) for name, n in zip(names, qubits)}})
equation = "u_t = 0.2*laplace(u) - " + " - ".join(f"u*u_{{name}}" for name in names)
problem = PDEProblem(equation, grid, "*".join(f"sin({{name}})" for name in names), (0, 0.2))
ansatz = SpectralAnsatz(qubits, options.pop("modes"), "sine" if is_walled else "fourier")
stepper = VariationalTimeStepper(ansatz, **options)
times = []
for _ in range({repeats}):
    start = time.process_time()
    result = stepper.evolve(problem)
    times.append(time.process_time() - start)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
peak *= 1 if sys.platform == "darwin" else 1024
points = dict(zip(names, np.ix_(*[np.linspace(0.1, 6, 12)] * len(names))))
width = stepper.estimate(problem).width
print(json.dumps([min(times), peak, width, result.interpolate(**points).ravel().tolist()]))
"""


def _solve(
    qubits: tuple[int, ...], is_walled: bool = False, repeats: int = 3, **options: int
) -> tuple[float, float, int, np.ndarray]:
    options = {"num_timesteps": 4, "modes": 5} | options
    program = PROGRAM.format(qubits=qubits, is_walled=is_walled, options=options, repeats=repeats)
    elapsed, peak, width, values = json.loads(fresh(program))
    return elapsed, peak / 1e9, width, np.array(values)


def _distance(values: np.ndarray, truth: np.ndarray) -> str:
    return f"{np.linalg.norm(values - truth) / np.linalg.norm(truth):.0e}"


def run() -> Iterator[Row]:
    """Yield each figure beside its target."""
    # The limit h → 0 is extrapolated from two grids that are small enough to be held whole.
    for huge, small, finer in (((40,), (12,), (13,)), ((20, 20), (6, 6), (7, 7))):
        for is_walled in (False, True):
            name = (
                f"Burgers on {' + '.join(map(str, huge))} qubits, "
                + ("periodic", "walled")[is_walled]
            )
            elapsed, peak, _, values = _solve(huge, is_walled)
            brief, _, _, coarse = _solve(small, is_walled)
            middle = _solve(finer, is_walled, 1)[3]
            yield f"{name}: memory", f"{peak:.2f} GB", "< 0.5 GB"
            yield f"{name}: time over {small}", f"{elapsed / brief:.2f}× ({elapsed:.2f} s)", "≤ 2×"
            yield f"{name}: from h → 0", _distance(values, (4 * middle - coarse) / 3), "1e-06"
            exact = _solve(huge, is_walled, 1, modes=3)[3]
            _, _, width, drawn = _solve(huge, is_walled, 1, modes=3, shots=10**6, seed=0)
            yield f"{name}: from 10⁶ shots", f"{_distance(drawn, exact)} on {width} qubits", "runs"
    (short, few, *_), (long, many, *_) = (
        _solve((16,), repeats=1, num_timesteps=n) for n in (100, 1000)
    )
    figure = f"{long / short:.1f}× the time, {1e3 * (many - few):+.0f} MB"
    yield "1,000 steps over 100, on 2¹⁶ points", figure, "10×, parameters only"
