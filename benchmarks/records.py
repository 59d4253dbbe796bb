"""What keeping a record costs, in time and on disk."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from qiskit_aer import AerSimulator

from qiskit_qvpde import Axis, Grid, PDEProblem, QVPDEWarning, VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT

from .timing import Row

BURGERS = PDEProblem("u_t = 0.3*u_xx - u*u_x", Grid(x=Axis(0, 2 * np.pi, 5)), "sin(x)", (0, 0.8))


def _timed(**options: object) -> tuple[float, int]:
    """Return a run's processor time and its circuits."""
    stepper = VariationalTimeStepper(
        RealZGRQFT(5, 3), num_timesteps=8, scheme="forward_euler", shots=10**4, seed=1, **options
    )
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=QVPDEWarning):
        result = stepper.evolve(BURGERS)
    return time.process_time() - start, result.usage.circuits


def run() -> Iterator[Row]:
    """Run Burgers' equation on Aer without a record and with one, and replay that."""
    _timed(backend=AerSimulator(), construction="pointwise")
    for construction in ("folded", "pointwise"):
        with tempfile.TemporaryDirectory() as folder:
            plain, circuits = _timed(backend=AerSimulator(), construction=construction)
            recorded, _ = _timed(backend=AerSimulator(), construction=construction, record=folder)
            replayed, _ = _timed(backend="offline", record=folder)
            size = sum(path.stat().st_size for path in Path(folder).rglob("*.*"))
        what = f"{construction}, {circuits} circuits"
        yield f"{what}: time with a record, over that without", f"{recorded / plain:.2f}", ""
        yield f"{what}: time of a replay, over that of the run", f"{replayed / plain:.3f}", ""
        yield f"{what}: size of a circuit", f"{size / circuits / 1000:.0f} kB", ""
