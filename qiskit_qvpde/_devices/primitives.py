"""What a backend, a Sampler or an Estimator tells of itself."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._errors import NoiseWarning, warn
from .._memory import available_bytes

Primitive: TypeAlias = BaseEstimatorV2 | BaseSamplerV2


def option(owner: object, *path: str) -> object:
    """Follow attributes or keys, and return `None` where the path ends early."""
    for name in path:
        owner = owner.get(name) if isinstance(owner, dict) else getattr(owner, name, None)
    return owner


def backend_of(primitive: Primitive) -> BackendV2 | None:
    """Return the backend that a primitive runs on, if it has one."""
    # Aer's primitives have no public name for theirs.
    backend = option(primitive, "backend") or option(primitive, "_backend")
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def noise_of(primitive: Primitive) -> Any:
    """Return the noise model that one of Aer's primitives adds to each run, if any."""
    return option(primitive, "options", "run_options", "noise_model")


def name_and_width(backend: BackendV2 | None) -> tuple[str, int]:
    """Return what holds a primitive's qubits, and how many it can."""
    if backend is None:
        # A state and one copy of it must fit.
        return "this machine's memory", (available_bytes() // 32).bit_length() - 1
    return backend.name, backend.num_qubits


def default_shots(primitive: Primitive) -> int | None:
    """Return the shots that a primitive is set to take, if it says."""
    stated = option(primitive, "options", "default_shots") or option(primitive, "default_shots")
    return int(stated) if isinstance(stated, int | np.integer) else None


def warn_of_fixed_seed(primitive: Primitive, kind: str) -> None:
    """Warn if every call of a primitive repeats the same noise."""
    homes = [("options", name) for name in ("run_options", "backend_options", "simulator")]
    seeds = [option(primitive, *home, "seed_simulator") for home in (("options",), *homes)]
    seeds += [option(primitive, "seed"), option(backend_of(primitive), "options", "seed_simulator")]
    if any(isinstance(seed, int | np.integer) for seed in seeds):
        warn(
            f"The {kind} has a fixed seed, so every call repeats the same noise, which then "
            "adds up over the steps and does not average out. Remove its seed, or pass "
            "backend= and seed= for a run that is reproducible.",
            NoiseWarning,
        )


def is_ideal(given: object) -> bool:
    """Whether a backend or a primitive is a simulator with no noise model. Any other may err."""
    if not isinstance(given, BackendV2):
        models = noise_of(given), option(given, "options", "backend_options", "noise_model")
        if not all(map(_is_silent, models)):
            return False
        if (backend := backend_of(given)) is None:
            return derives_from(given, "StatevectorEstimator", "StatevectorSampler")
        given = backend
    if derives_from(given, "GenericBackendV2"):
        target = given.target  # type: ignore[attr-defined]
        return not any(each and each.error for gate in target.values() for each in gate.values())
    is_simulator = derives_from(given, "AerBackend", "BasicSimulator", "IonQSimulatorBackend")
    # Azure Quantum names the noise model of IonQ's simulator in its own way.
    models = option(given, "options", "noise_model"), option(given, "options", "noise", "model")
    return is_simulator and all(map(_is_silent, models))


def _is_silent(model: object) -> bool:
    return model is None or model == "ideal" or getattr(model, "is_ideal", bool)()


def derives_from(given: object, *names: str) -> bool:
    """Whether an object's class or an ancestor bears one of these names, with nothing imported."""
    return any(kind.__name__ in names for kind in type(given).__mro__)
