"""The device that a user's arguments call for."""

from __future__ import annotations

import math
from concurrent.futures import Executor
from typing import Any

from qiskit.primitives import BaseEstimatorV2
from qiskit.providers import BackendV2

from .._errors import InputError, require_kind, whole_number
from .backend import BackendRunner
from .device import Counts, Device, Draws, Runner
from .estimator import EstimatorDevice
from .journal import Journal

DEFAULT_SHOTS = 10_000


def checked_shots(estimator: Any, backend: Any, shots: Any, transpiler: Any) -> int | None:
    """Check what is to run the circuits, and return the shots that each one gets."""
    if transpiler is not None and not callable(getattr(transpiler, "run", transpiler)):
        raise InputError(
            "transpiler must be a PassManager, or a function from circuit to circuit; got "
            f"{transpiler!r:.80}."
        )
    require_kind("estimator", estimator, BaseEstimatorV2, "StatevectorEstimator()")
    require_kind("backend", backend, BackendV2, "AerSimulator()")
    if estimator is not None and backend is not None:
        raise InputError("Pass estimator= or backend=, not both: each runs the circuits.")
    precision = getattr(getattr(estimator, "options", None), "default_precision", None)
    if (
        shots is None
        and hasattr(estimator, "backend")
        and isinstance(precision, float)
        and precision
    ):
        # Such an estimator spends real shots, which must be counted.
        return math.ceil(precision**-2)
    if shots is None:
        return None if backend is None else DEFAULT_SHOTS
    if (shots := whole_number("shots", shots, 1)) >= 2**63:
        raise InputError(
            f"shots must be below 2⁶³; got {shots:.3g}. Leave it out for an exact run."
        )
    return int(shots)


def is_ionq(backend: Any) -> bool:
    """Whether a backend is one of qiskit-ionq's, without importing that package."""
    return any(kind.__name__ == "IonQBackend" for kind in type(backend).__mro__)


def device_for(
    *,
    estimator: Any = None,
    backend: Any = None,
    shots: int | None = None,
    seed: int | None = None,
    transpiler: Any = None,
    executor: Executor | None = None,
    journal: Journal | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> Device:
    """Return the device for an estimator, a backend, or shots alone."""
    shots = checked_shots(estimator, backend, shots, transpiler)
    if estimator is not None:
        return EstimatorDevice(estimator, shots, transpiler, executor)
    if backend is None:
        return Draws(shots, seed)
    assert shots is not None
    runner: Runner
    if is_ionq(backend):
        from .ionq.runner import IonQRunner

        runner = IonQRunner(backend, journal=journal, timeout=timeout, progress=progress)
    else:
        runner = BackendRunner(backend, executor)
    return Counts(runner, backend.name, shots, transpiler, seed)
