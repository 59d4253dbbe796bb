"""Whether what runs the circuits is known to have no noise but that of sampling."""

from __future__ import annotations

from qiskit.providers import BackendV2

from .primitives import backend_of, noise_of, option


def is_ideal(given: object) -> bool:
    """Whether a backend or a primitive is a simulator with no noise model. Any other may err."""
    if not isinstance(given, BackendV2):
        models = noise_of(given), option(given, "options", "backend_options", "noise_model")
        if not all(map(_is_silent, models)):
            return False
        if (backend := backend_of(given)) is None:
            return _derives_from(given, "StatevectorEstimator", "StatevectorSampler")
        given = backend
    if _derives_from(given, "GenericBackendV2"):
        target = given.target  # type: ignore[attr-defined]
        return not any(each and each.error for gate in target.values() for each in gate.values())
    is_simulator = _derives_from(given, "AerBackend", "BasicSimulator", "IonQSimulatorBackend")
    return is_simulator and _is_silent(option(given, "options", "noise_model"))


def _is_silent(model: object) -> bool:
    return model is None or model == "ideal" or getattr(model, "is_ideal", bool)()


def _derives_from(given: object, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(given).__mro__)
