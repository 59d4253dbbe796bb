"""What calibrations say of the bias that mitigation leaves, and of noise that changes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .calibration import Damping

# The damping that is allowed for where nothing has measured it.
RAW_BIAS = 0.5
# A factor has drifted if it has moved by this many standard errors, and by this fraction of itself.
_SIGMAS, _NOTICEABLE = 5, 0.02


def remember(
    calibrations: dict[str, Any],
    key: str,
    period: int,
    damping: Damping,
    variances: np.ndarray,
    may_be_stale: bool,
) -> None:
    """Store a circuit's calibration, with the factor that it has drifted from, if it has.

    That does no harm unless a calibration `may_be_stale`, by serving for more than one step.
    `variances` are the sampling variances of its readings.
    """
    entry: dict[str, Any] = {"period": period, "damping": damping._asdict()}
    entry["sampling"] = float(variances.mean())
    if may_be_stale and key in calibrations:
        old = Damping(**calibrations[key]["damping"])
        chance = _SIGMAS * math.sqrt(damping.variance + old.variance)
        if abs(damping.factor - old.factor) > max(chance, _NOTICEABLE * old.factor):
            entry["drifted_from"] = old.factor
    calibrations[key] = entry


def largest_drift(calibrations: Mapping[str, Any]) -> tuple[float, float] | None:
    """Return the old and the new factor of the circuit that has just drifted most, if any has."""
    drifted = (entry for entry in calibrations.values() if "drifted_from" in entry)
    pairs = [(entry["drifted_from"], entry["damping"]["factor"]) for entry in drifted]
    return max(pairs, key=lambda pair: abs(pair[1] / pair[0] - 1), default=None)


def sampling_fraction(calibrations: Mapping[str, Any]) -> float:
    """Return the fraction of a mitigated reading's standard error that more shots would lower."""
    sampling = scatter = 0.0
    # The checkpoint of an earlier release does not say.
    for entry in (entry for entry in calibrations.values() if "sampling" in entry):
        damping = Damping(**entry["damping"])
        sampling += entry["sampling"] / damping.factor**2
        scatter += damping.scatter / damping.factor**2
    return math.sqrt(sampling / (sampling + scatter)) if scatter else 1.0


def bias_of(calibrations: Mapping[str, Any]) -> float:
    """Return the typical relative error of a mitigated reading that more steps do not average."""
    squares = []
    for entry in calibrations.values():
        damping = Damping(**entry["damping"])
        if damping.known:
            spread = damping.variance + damping.scatter / damping.known**2
            # A drift is only seen once it has happened, so its mean is charged to later steps.
            drift = damping.factor / entry.get("drifted_from", damping.factor) - 1
            squares.append(spread / damping.factor**2 + (drift / 2) ** 2)
    return math.sqrt(sum(squares) / len(squares)) if squares else 0.0
