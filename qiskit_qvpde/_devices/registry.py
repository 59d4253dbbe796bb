"""The device that a user's arguments call for."""

from __future__ import annotations

import math
import pkgutil
from collections.abc import Callable
from concurrent.futures import Executor

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._errors import InputError, require_kind, whole_number
from .circuits import BackendDevice, Runner, Transpiler
from .device import BaseDevice, Draws
from .estimator import EstimatorDevice
from .primitives import default_shots
from .sampler import SamplerRunner

DEFAULT_SHOTS = 10_000
# Each vendor's `Runner`, by the name of its backends' class, so that no vendor's package is
# imported before it is used. A backend gets the runner of its nearest listed class.
RUNNERS = {
    "IonQBackend": "ionq.runner:IonQRunner",
    "BackendV2": "backend:BackendRunner",
}


def checked_shots(
    estimator: object, sampler: object, backend: object, shots: object, transpiler: object
) -> int | None:
    """Check what is to run the circuits, and return the shots that each one gets."""
    if transpiler is not None and not callable(getattr(transpiler, "run", transpiler)):
        raise InputError(
            "transpiler must be a PassManager, or a function from circuit to circuit; got "
            f"{transpiler!r:.80}."
        )
    require_kind("estimator", estimator, BaseEstimatorV2, "StatevectorEstimator()")
    require_kind("backend", backend, BackendV2, "AerSimulator()")
    require_kind("sampler", sampler, BaseSamplerV2, "StatevectorSampler()")
    devices = {"estimator=": estimator, "sampler=": sampler, "backend=": backend}
    if len(given := [name for name, device in devices.items() if device is not None]) > 1:
        raise InputError(f"Pass {given[0]} or {given[1]}, not both: each runs the circuits.")
    if shots is None and given and (stated := default_shots(estimator or sampler)):
        return stated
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
        return None if backend is None and sampler is None else DEFAULT_SHOTS
    if (shots := whole_number("shots", shots, 1)) >= 2**63:
        raise InputError(
            f"shots must be below 2⁶³; got {shots:.3g}. Leave it out for an exact run."
        )
    return shots


def device_for(
    *,
    estimator: BaseEstimatorV2 | None = None,
    sampler: BaseSamplerV2 | None = None,
    backend: BackendV2 | None = None,
    shots: int | None = None,
    seed: int | None = None,
    transpiler: Transpiler | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> BaseDevice:
    """Return the device for an estimator, a sampler, a backend, or shots alone."""
    shots = checked_shots(estimator, sampler, backend, shots, transpiler)
    if estimator is not None:
        return EstimatorDevice(estimator, shots, transpiler, executor)
    if backend is None and sampler is None:
        return Draws(shots, seed)
    assert shots is not None
    build = SamplerRunner if backend is None else _runner_of(backend)
    runner = build(backend or sampler, executor=executor, timeout=timeout, progress=progress)
    return BackendDevice(runner, shots, transpiler, seed)


def _runner_of(backend: BackendV2) -> Callable[..., Runner]:
    kind = next(kind.__name__ for kind in type(backend).__mro__ if kind.__name__ in RUNNERS)
    return pkgutil.resolve_name(f"{__package__}.{RUNNERS[kind]}")
