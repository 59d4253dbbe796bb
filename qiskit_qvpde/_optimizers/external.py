"""qiskit-algorithms' optimizers and SciPy-style minimizers."""

from __future__ import annotations

import copy
import functools
import inspect
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .global_state import borrowed_globals
from .objective import Objective, natural_units

_GROUP = 1024
_SPSA_CALIBRATION, _SPSA_SPREAD_ESTIMATE = 50, 25


def is_qiskit_optimizer(optimizer: object, kind: str = "Optimizer") -> bool:
    """Whether this is one of qiskit-algorithms' optimizers, without importing that package."""
    module = sys.modules.get("qiskit_algorithms.optimizers")
    return module is not None and isinstance(optimizer, getattr(module, kind))


def is_minimizer(optimizer: Any) -> bool:
    """Whether this can be called as `optimizer(fun, x0, jac=..., bounds=...)`."""
    try:
        inspect.signature(optimizer).bind(None, None, jac=None, bounds=None)
    except (TypeError, ValueError):
        return False
    return True


def check_scipy_method(optimizer: object) -> None:
    """Refuse a method that `scipy.optimize.minimize` would refuse only once a fit starts."""
    method = _scipy_keywords(optimizer).get("method")
    if isinstance(method, str):
        try:
            sys.modules["scipy.optimize"].show_options("minimize", method, disp=False)
        except ValueError:
            raise InputError(
                f"The method must be one of scipy.optimize.minimize's; got {method!r}. "
                "Try 'BFGS', 'L-BFGS-B', 'TNC' or 'COBYQA'."
            ) from None


def search(
    optimizer: Any, objective: Objective, scales: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """Run an optimizer from the objective's best point, and return what it recommends.

    It sees each scale in units of its starting size, so that one step length suits scales and
    angles alike.
    """
    units = natural_units(objective.best_x, scales)
    start = objective.best_x / units

    def fun(points: ArrayLike) -> Any:
        # Grouped points arrive as rows from some optimizers, and end to end from others.
        points = np.asarray(points, dtype=float)
        values = objective.many(points.reshape(-1, len(units)) * units)
        return float(values[0]) if points.shape == units.shape else values

    def jac(point: ArrayLike) -> np.ndarray:
        return objective.gradient(np.asarray(point) * units) * units

    keywords: dict[str, Any] = {"jac": jac if objective.has_gradient else None, "bounds": None}
    if is_qiskit_optimizer(optimizer):
        minimizer = _working_copy(optimizer, objective.batched).minimize
        if optimizer.is_bounds_required:
            keywords["bounds"] = [(centre - np.pi, centre + np.pi) for centre in start]
    else:
        minimizer = optimizer
        if isinstance(optimizer, functools.partial):
            keywords = {key: optimizer.keywords.get(key, keywords[key]) for key in keywords}
    with borrowed_globals(rng):
        warnings.filterwarnings("ignore", "Method .* does not use gradient information")
        result = minimizer(fun, start, **keywords)
    if np.shape(getattr(result, "x", 0.0)) != start.shape:
        raise InputError(
            f"A minimizer must return an object whose `x` holds the {len(start)} parameters, as "
            f"scipy.optimize.minimize does; got {result!r:.80}."
        )
    return np.asarray(result.x, dtype=float) * units


def _working_copy(optimizer: Any, batched: bool) -> Any:
    """Return a copy to run, since optimizers such as SPSA keep what one fit taught them."""
    optimizer = copy.copy(optimizer)
    optimizer._options = dict(optimizer._options)
    # QNSPSA would group the calls of the user's fidelity too, which may not expect it.
    ungrouped = optimizer._max_evals_grouped in (None, 1)
    if batched and ungrouped and not is_qiskit_optimizer(optimizer, "QNSPSA"):
        optimizer.set_max_evals_grouped(_GROUP)
    if is_qiskit_optimizer(optimizer, "P_BFGS"):
        # Forked processes would spend shots that no count and no budget sees.
        optimizer._max_processes = 0
    return optimizer


def most_evaluations(optimizer: Any, size: int) -> int | None:
    """Return the most points that an optimizer evaluates when it has no gradient, if known."""
    if not is_qiskit_optimizer(optimizer):
        keywords = _scipy_keywords(optimizer)
        return _scipy_bound(keywords.get("method"), keywords.get("options") or {}, size)
    # A subclass from elsewhere may evaluate anything.
    if not type(optimizer).__module__.startswith("qiskit_algorithms."):
        return None
    if is_qiskit_optimizer(optimizer, "NFT"):
        # It checks its limit after an iteration of up to three evaluations, and then makes one.
        limit = optimizer._options.get("maxfev")
        return None if limit is None else limit + 3
    if is_qiskit_optimizer(optimizer, "SciPyOptimizer"):
        return _scipy_bound(optimizer._method, optimizer._options, size)
    if is_qiskit_optimizer(optimizer, "SPSA"):
        return _spsa_bound(optimizer)
    settings = optimizer.settings
    match type(optimizer).__name__:
        case "ADAM":
            return max(settings["maxiter"], 1) * (size + 1) + 1
        case "GradientDescent":
            return settings["maxiter"] * (size + 1 + (settings["callback"] is not None)) + 1
        case "AQGD":
            return int(np.sum(settings["maxiter"])) * (2 * size + 1)
        case "GSLS":
            samples = round(settings["sample_size_factor"] * size)
            return min(settings["max_eval"], 1 + settings["maxiter"] * (samples + 1))
        case "UMDA":
            elite = optimizer.ELITE_FACTOR * settings["alpha"]
            return int(settings["maxiter"] * settings["size_gen"] * (1 + elite))
    return None


def _scipy_keywords(optimizer: object) -> dict[str, Any]:
    module = sys.modules.get("scipy.optimize")
    if module and isinstance(optimizer, functools.partial) and optimizer.func is module.minimize:
        return optimizer.keywords
    return {}


def _scipy_bound(method: object, options: dict[str, Any], size: int) -> int | None:
    """Only the gradient-free methods have a limit that their line searches cannot overrun."""
    match method.lower() if isinstance(method, str) else None:
        case "cobyla":
            limit = max(options.get("maxiter") or 1000, size + 2)
        case "cobyqa":
            limit = options.get("maxfev") or 500 * size
        case "nelder-mead" | "powell":
            limit = options.get("maxfev") or np.inf
        case _:
            return None
    return int(limit) if np.isfinite(limit) else None


def _spsa_bound(spsa: Any) -> int:
    repeats = spsa.resamplings
    if isinstance(repeats, dict):
        repeats = max([1, *repeats.values()])
    each = repeats * (4 if spsa.second_order else 2) + (spsa.blocking or spsa.callback is not None)
    once = 1 + _SPSA_CALIBRATION * (spsa.learning_rate is None)
    if spsa.blocking:
        once += 1 + _SPSA_SPREAD_ESTIMATE * (spsa.allowed_increase is None)
    return spsa.maxiter * each + once
