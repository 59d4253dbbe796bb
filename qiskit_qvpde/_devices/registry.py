"""The device that a user's arguments call for."""

from __future__ import annotations

import math
import os
import pkgutil
from collections.abc import Callable, Mapping
from concurrent.futures import Executor

from qiskit.primitives import BackendSamplerV2, BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._errors import InputError, QVPDEWarning, require_kind, warn, whole_number
from . import ibm
from .batch import DEFAULT_SHOTS, Limits
from .circuits import BackendDevice, CircuitDevice, OfflineDevice, RecordedDraws, Runner, Transpiler
from .device import BaseDevice, Device, Draws, vendor_errors
from .estimator import EstimatorDevice
from .primitives import backend_of, default_shots, option
from .records.record_folder import RecordFolder
from .sampler import SamplerRunner

DEFAULT_TIMEOUT, OFFLINE = 86_400, "offline"
# Each vendor's `Runner`, by the name of its backends' class, so that no vendor's package is
# imported before it is used. A backend gets the runner of its nearest listed class. The package
# comes before a name that other vendors use too.
RUNNERS = {
    "qiskit_ionq.IonQBackend": "ionq.runner:IonQRunner",
    "qiskit_ibm_runtime.IBMBackend": "sampler:IBMRunner",
    "qiskit_ibm_runtime.FakeBackendV2": "sampler:IBMRunner",
    "BackendV2": "backend:BackendRunner",
}


def is_offline(backend: object) -> bool:
    """Whether a user's `backend` says that counts come from a record alone."""
    return isinstance(backend, str) and backend == OFFLINE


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
    if not is_offline(backend):
        require_kind("backend", backend, BackendV2, f"AerSimulator(), or {OFFLINE!r}")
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
    if shots is None and ibm.is_ibm(estimator):
        return ibm.DEFAULT_SHOTS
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
    backend: BackendV2 | str | None = None,
    shots: int | None = None,
    seed: int | None = None,
    transpiler: Transpiler | None = None,
    executor: Executor | None = None,
    timeout: float | None = None,
    job_limits: Mapping[str, int] | None = None,
    shot_budget: int | None = None,
    progress: bool = False,
    record: str | os.PathLike[str] | None = None,
) -> BaseDevice:
    """Return the device for an estimator, a sampler, a backend, or shots alone."""
    shots = checked_shots(estimator, sampler, backend, shots, transpiler)
    limits, given = Limits.stated(job_limits), estimator or sampler or backend
    if given is None and job_limits is not None:
        raise InputError("job_limits acts on jobs, and none run here. Add backend= or sampler=.")
    if is_offline(backend) and record is None:
        raise InputError(
            f"backend={OFFLINE!r} takes its counts from a record, which only a stepper or a solver "
            "keeps. Pass a real backend here, or shots= alone."
        )
    folder = None if record is None else RecordFolder(record, is_offline(backend))
    device: BaseDevice
    with vendor_errors(type(given).__name__):
        if estimator is not None:
            _warn_of_wrapping(estimator)
            device = EstimatorDevice(
                estimator, shots, transpiler, executor=executor, timeout=timeout, limits=limits
            )
        elif given is None:
            device = Draws(shots, seed) if folder is None else RecordedDraws(shots, None, seed)
        elif is_offline(backend):
            device = OfflineDevice(shots, transpiler, seed)
        else:
            given = backend or _unwrapped(sampler)
            runner = (_runner_of(given) if isinstance(given, BackendV2) else SamplerRunner)(
                given,
                executor=executor,
                timeout=timeout,
                limits=limits,
                progress=progress,
                is_seeded=seed is not None,
            )
            assert shots is not None
            device = BackendDevice(runner, shots, transpiler, seed)
    if isinstance(device, CircuitDevice):
        device.backend = backend if isinstance(backend, BackendV2) else backend_of(given)
        device.use_record(folder)
    _set_budget(device, shot_budget)
    return device


def warn_of_ignored(device: Device, journal: object, timeout: float | None) -> None:
    """Warn of a user's `journal` or `timeout` that cannot act on this device."""
    has_timeout = timeout not in (None, DEFAULT_TIMEOUT, math.inf)
    ignored = ["journal="] * (journal is not None) + ["timeout="] * has_timeout
    if ignored and not device.is_journalled:
        warn(
            f"This run ignores {' and '.join(ignored)}, since it has no jobs that can be fetched "
            "again by their id. After a crash, only a checkpoint keeps its finished steps.",
            QVPDEWarning,
        )


def _set_budget(device: BaseDevice, budget: int | None) -> None:
    device.spent.budget = budget
    if not device.uncounted:
        return
    fact = f"The Estimator's {device.uncounted} takes shots that cannot be known beforehand"
    if budget is not None:
        raise InputError(
            f"{fact}, so no shot_budget could hold, nor total_shots; nothing was run. Switch that "
            "off, or drop the budget and set the Estimator's options.max_execution_time."
        )
    warn(f"{fact}. The estimate and usage count too few.", QVPDEWarning)


def _keeps_jobs(backend: BackendV2 | None) -> bool:
    return hasattr(backend, "retrieve_job") or (ibm.is_ibm(backend) and hasattr(backend, "service"))


def _warn_of_wrapping(estimator: BaseEstimatorV2) -> None:
    backend = backend_of(estimator)
    if backend is not None and _keeps_jobs(backend) and not ibm.is_ibm(estimator):
        warn(
            f"{backend.name} is wrapped in an Estimator, which submits jobs on its own: with no "
            "journal, timeout or splitting by the service's limits, so a crash loses what was "
            "paid for. Pass the backend itself, as backend=.",
            QVPDEWarning,
        )


def _unwrapped(sampler: BaseSamplerV2) -> BaseSamplerV2 | BackendV2:
    """Take a service's backend out of Qiskit's generic Sampler, which would hide its jobs."""
    if not (isinstance(sampler, BackendSamplerV2) and _keeps_jobs(sampler.backend)):
        return sampler
    if option(sampler, "options", "run_options"):
        raise InputError(
            f"{sampler.backend.name} is run directly, so that its jobs are journalled, and would "
            "miss the Sampler's run_options. Set them with backend.set_options instead."
        )
    return sampler.backend


def _runner_of(backend: BackendV2) -> Callable[..., Runner]:
    names = (
        name
        for kind in type(backend).__mro__
        for name in (f"{kind.__module__.partition('.')[0]}.{kind.__name__}", kind.__name__)
    )
    kind = next(name for name in names if name in RUNNERS)
    return pkgutil.resolve_name(f"{__package__}.{RUNNERS[kind]}")
