"""Gauss–Newton in the readout construction: steps along the directions that a frame offers."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._numerics.meshes.mesh import Mesh
from ..._optimizers.optimizer import Fitted
from .read_residual import Blocks, norm

if TYPE_CHECKING:
    from .readout_fit import Components, ReadoutFit

# The fraction of the squared residual that a direction is expected to hold, times its reach.
_PRIOR = 0.05
_TOLERANCE, _CLOSE = 1e-10, 0.02
# Below this reach, the amplified noise of a direction's own circuits outweighs all other.
_WEAK = 0.1


def in_frames(posed: ReadoutFit, limit: int) -> Fitted:
    """Step, and refine for as long as fresh readings would see the residual and shrink it."""
    weak = np.zeros(len(posed.models))
    fitted = Fitted(posed.x0, 0.0, weak)
    for iteration in range(limit):
        x = fitted.x
        projection = posed.project(x, is_refining=iteration > 0)
        start = norm(projection.linearization.residual)
        if not math.isfinite(start):
            return Fitted(x + start, start)
        steps, errors = _step(projection, start, weak)
        pairs = zip(projection.frames, steps, strict=True)
        end = np.concatenate([frame.moved(step) for frame, step in pairs])
        left, size = posed.left(projection, x, end), posed.norm(end)
        floor = _floor(posed, projection)
        if iteration and norm(left) > (0.8 if norm(left) < _CLOSE * size else 0.98) * start:
            # A step that gains little would mostly add the noise of its own readings.
            rest = math.sqrt(max(start**2 - floor**2, 0))
            return fitted._replace(residual=_beyond(rest, fitted.noise), is_cut_short=False)
        whole = replace(projection, linearization=projection.linearization.completed())
        errors, weak = _as_seen(projection, errors, norm(left))
        fitted = _fitted(end, projection, left, posed.left(whole, x, end), errors)
        if norm(left) <= max(2 * floor, _TOLERANCE * size):
            return fitted
        fitted = fitted._replace(is_cut_short=True)
    return fitted


def assessed_in_frames(posed: ReadoutFit, x: np.ndarray) -> Fitted:
    """Measure how far from the solution another optimizer has stopped."""
    projection = posed.project(x, is_refining=True)
    left, whole = projection.linearization.residual, projection.linearization.completed().residual
    errors = _step(projection, norm(left), np.zeros(len(posed.models)))[1]
    return _fitted(x, projection, left, whole, errors)


def _as_seen(projection: Components, errors: Blocks, left: float) -> tuple[Blocks, np.ndarray]:
    """Cut the noise along weak directions down to the residual that the step was seen to leave.

    A step that drew much of that noise is refined, so those that end a fit have less than is usual.
    Returns the errors, and the norm of each unknown's along those directions.
    """
    is_weak = [frame.reaches[:, None] < _WEAK for frame in projection.frames]
    pairs = list(zip(errors, is_weak, strict=True))
    weak = np.array([norm([rows * mask]) for rows, mask in pairs])
    fraction = min(left / math.hypot(*weak), 1) if weak.any() else 1
    return [rows * np.where(mask, fraction, 1) for rows, mask in pairs], fraction * weak


def _fitted(
    x: np.ndarray, projection: Components, left: Blocks, whole: Blocks, errors: Blocks
) -> Fitted:
    """Report a fit, given its residual as read and as completed, and the noise along its frames."""
    spectra, noise = projection.linearization.spectra, np.array([norm([e]) for e in errors])

    def on(mesh: Mesh, blocks: Iterable[np.ndarray]) -> list[np.ndarray]:
        pairs = zip(spectra, blocks, strict=True)
        return [each.differences(each.series.flattened(rows), mesh)(()) for each, rows in pairs]

    def scatter(mesh: Mesh) -> list[np.ndarray]:
        blocks = []
        for frame, spectrum, rows in zip(projection.frames, spectra, errors, strict=True):
            amplitudes, mixes = frame.states.blocks(spectrum.outcomes)[0], rows.T @ frame.directions
            blocks.append(spectrum.of_blocks(np.tensordot(mixes, amplitudes, 1)))
        return on(mesh, blocks)

    seen = partial(on, blocks=[block[None] for block in whole])
    return Fitted(x, _beyond(norm(left), noise), noise, scatter, seen, sees_all=True)


def _step(projection: Components, residual: float, earlier: np.ndarray) -> tuple[Blocks, Blocks]:
    """Return each unknown's step and as columns the errors that its noise is a sum of.

    A direction that the parameters hardly reach is read with amplified noise. It is damped by the
    ratio of that noise to the fraction of the residual that it can be expected to hold. What
    the ridge leaves in place is noise too, up to the `earlier` noise along weak directions.
    """
    reaches = np.concatenate([frame.reaches for frame in projection.frames])
    expected = _PRIOR * reaches * (residual**2 or 1)
    ridge = (projection.noise**2).sum(axis=0) / expected + 10 * projection.blur
    ridge *= 1 - reaches
    matrix = projection.matrix + np.diag(ridge)
    sources = np.c_[projection.overlaps, projection.noise.T]
    try:
        solved = np.linalg.solve(matrix, sources)
    except np.linalg.LinAlgError:
        solved = np.linalg.lstsq(matrix, sources, rcond=1e-12)[0]
    ends = np.cumsum([len(frame.reaches) for frame in projection.frames])[:-1]
    blocks = np.split(solved, ends)
    kept = np.split(ridge * solved[:, 0] * (reaches < _WEAK), ends)
    errors = [
        np.c_[block[:, 1:], rest * min(most / (np.linalg.norm(rest) or 1), 1)]
        for block, rest, most in zip(blocks, kept, earlier, strict=True)
    ]
    return [-block[:, 0] for block in blocks], errors


def _beyond(residual: float, noise: np.ndarray | None) -> float:
    return math.sqrt(max(residual**2 - (0 if noise is None else float(noise @ noise)), 0))


def _floor(posed: ReadoutFit, projection: Components) -> float:
    """Return the error of the difference of two readings of the unknowns."""
    readings = (projection.linearization.readings[name] for name in posed.models)
    return math.sqrt(2 * sum(reading.variance * reading.seen.sum() for reading in readings))
