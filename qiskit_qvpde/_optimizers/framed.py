"""Gauss–Newton in the readout construction: steps along the directions that a frame offers."""

from __future__ import annotations

import math

import numpy as np

from .._costs.readout.fit import Projection, ReadoutFit
from .._costs.readout.linearization import norm
from .fitted import Fitted

# The share of the squared residual that a direction is expected to hold, times its reach.
_PRIOR = 0.05
_TOLERANCE, _CLOSE = 1e-10, 0.02


def in_frames(measured: ReadoutFit, limit: int) -> Fitted:
    """Step, and refine for as long as fresh readings would see the residual and shrink it."""
    x = measured.x0
    noise = np.zeros(len(measured.models))
    for iteration in range(limit):
        projection = measured.project(x, is_refining=iteration > 0)
        start = norm(projection.linearization.residual)
        if not math.isfinite(start):
            return Fitted(x + start, start)
        steps, spread = _step(projection, start)
        pairs = zip(projection.frames, steps, strict=True)
        end = np.concatenate([frame.moved(step) for frame, step in pairs])
        left, size = measured.left(projection, x, end), measured.norm(end)
        floor = _floor(measured, projection)
        if iteration and left > (0.8 if left < _CLOSE * size else 0.98) * start:
            # A step that gains little would mostly add the noise of its own readings.
            left = math.sqrt(max(start**2 - floor**2, 0))
            break
        x, noise = end, spread
        if left <= max(2 * floor, _TOLERANCE * size):
            break
    return Fitted(x, _beyond(left, noise), noise)


def judged_in_frames(measured: ReadoutFit, x: np.ndarray) -> Fitted:
    """Measure how far from the solution another optimizer has stopped."""
    projection = measured.project(x, is_refining=True)
    left = norm(projection.linearization.residual)
    _, noise = _step(projection, left)
    return Fitted(x, _beyond(left, noise), noise)


def _step(projection: Projection, residual: float) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each unknown's step and its standard error.

    A direction that the parameters hardly reach is read with amplified noise. It is damped by the
    ratio of that noise to the share of the residual that it can be expected to hold.
    """
    reaches = np.concatenate([frame.reaches for frame in projection.frames])
    expected = _PRIOR * reaches * (residual**2 or 1)
    damping = (projection.noise**2).sum(axis=0) / expected + 10 * projection.blur
    matrix = projection.matrix + np.diag(damping * (1 - reaches))
    sources = np.c_[projection.overlaps, projection.noise.T]
    try:
        solved = np.linalg.solve(matrix, sources)
    except np.linalg.LinAlgError:
        solved = np.linalg.lstsq(matrix, sources, rcond=1e-12)[0]
    blocks = np.split(solved, np.cumsum([len(frame.reaches) for frame in projection.frames])[:-1])
    return [-block[:, 0] for block in blocks], np.array([np.linalg.norm(b[:, 1:]) for b in blocks])


def _beyond(residual: float, noise: np.ndarray) -> float:
    return math.sqrt(max(residual**2 - float(noise @ noise), 0))


def _floor(measured: ReadoutFit, projection: Projection) -> float:
    """Return the error of the difference of two readings of the unknowns."""
    readings = (projection.linearization.readings[name] for name in measured.models)
    return math.sqrt(2 * sum(reading.variance * reading.seen.sum() for reading in readings))
