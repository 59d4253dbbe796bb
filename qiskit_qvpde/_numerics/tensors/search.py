"""Points worth looking at on a grid too large to scan: fronts, kinks, walls and extremes.

A point is a row of indices, one for each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

PointFunction = Callable[[np.ndarray], np.ndarray]

# Up to this many points, looking at all of them costs less than choosing.
FEW_POINTS = 2**14
_SCAN_QUBITS = 10
_ZOOM_QUBITS = 3
_FEATURES = 16
_LINES = 6
_CLIMBERS = 8
_CROSSINGS = 128


def every_point(qubits: Sequence[int]) -> np.ndarray:
    """Return all the points, in order."""
    return np.indices([2**count for count in qubits]).reshape(len(qubits), -1).T


def scattered(qubits: Sequence[int], count: int, rng: np.random.Generator) -> np.ndarray:
    """Return points drawn uniformly."""
    return np.stack([rng.integers(2**n, size=count) for n in qubits], axis=-1)


def near_walls(qubits: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """Return points at every scale of distance from each wall and corner, and from the middle."""
    lasts, found = np.array([2**n - 1 for n in qubits]), []
    for axis, n in enumerate(qubits):
        distances = np.r_[0, 2 ** np.arange(n - 1)]
        middle = 2 ** (n - 1)
        along = np.r_[
            distances, lasts[axis] - distances, middle + distances, middle - 1 - distances
        ]
        points = scattered(qubits, len(along), rng)
        points[:, axis] = along.clip(0, lasts[axis])
        found.append(points)
    corners = rng.integers(2, size=(4 * len(qubits) ** 2, len(qubits))) * lasts
    return np.concatenate([*found, corners])


def crossings(
    function: PointFunction,
    marks: Sequence[np.ndarray],
    qubits: Sequence[int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return points at every scale of distance from where each axis's marked indices meet.

    Only those places count at which the function stands out most from what lies round them.
    """
    lasts, steps = np.array([2**n - 1 for n in qubits]), _steps(qubits)
    centres = scattered(qubits, _CROSSINGS, rng)
    for axis, indices in enumerate(marks):
        if len(indices):
            centres[:, axis] = rng.choice(indices, _CROSSINGS)
    around = (np.unique(centres, axis=0)[:, None] + steps).clip(0, lasts)
    values = np.nan_to_num(function(around), posinf=0, neginf=0)
    heights = np.abs(values[:, 0] - np.median(values, axis=1)) + np.ptp(np.abs(values), axis=1)
    return around[np.argsort(-heights)[:_CLIMBERS]].reshape(-1, len(qubits))


def _steps(qubits: Sequence[int]) -> np.ndarray:
    """Return no step, and then steps of every power of two along every axis, both ways."""
    axes = np.eye(len(qubits), dtype=np.int64)
    steps = np.array([axes[axis] << k for axis, n in enumerate(qubits) for k in range(n)])
    return np.concatenate([0 * steps[:1], steps, -steps])


def features(
    function: PointFunction, qubits: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """Return points that close in on a function's fronts, kinks and peaks.

    Lines along each axis are scanned, and then magnified again and again round their largest fourth
    differences. Each axis's lines pass through what the axes before it found, so that a peak that
    is narrow along all of them is met too.
    """
    anchors = scattered(qubits, _LINES if qubits[1:] else 1, rng)
    found = []
    for axis, n in enumerate(qubits):
        stride = 2 ** max(n - _SCAN_QUBITS, 0)
        lines = np.repeat(anchors[:, None], 2**n // stride, axis=1)
        lines[..., axis] = np.arange(stride // 2, 2**n, stride)
        centres = _roughest(function, lines, _FEATURES // min(len(anchors), 4))
        while True:
            around = np.repeat(centres[:, None], 5, axis=1)
            around[..., axis] += stride * np.arange(-2, 3)
            around[..., axis] = around[..., axis].clip(0, 2**n - 1)
            found.append(around.reshape(-1, len(qubits)))
            if stride == 1 or not len(centres):
                break
            reach, stride = 3 * stride, max(stride >> _ZOOM_QUBITS, 1)
            offsets = np.arange(0, 2 * reach + 1, stride)
            firsts = (centres[:, axis] - reach).clip(0, 2**n - 1 - offsets[-1])
            lines = np.repeat(centres[:, None], len(offsets), axis=1)
            lines[..., axis] = firsts[:, None] + offsets
            centres = _roughest(function, lines, 1)
        anchors = np.concatenate([centres[:_LINES], scattered(qubits, _LINES // 2, rng)])
    return np.concatenate(found)


def narrow_features(function: PointFunction, qubits: int, scanned: int) -> np.ndarray:
    """Return the roughest points of a function of one index, from a scan of 2^`scanned` points."""
    stride = 2 ** max(qubits - scanned, 0)
    line = np.arange(stride // 2, 2**qubits, stride)
    centres = _roughest(function, line[None, :, None], _FEATURES // 2)[:, 0]
    while stride > 1:
        reach, stride = 3 * stride, max(stride >> _ZOOM_QUBITS, 1)
        for k, centre in enumerate(centres):
            line = np.arange(max(centre - reach, 0), min(centre + reach + 1, 2**qubits), stride)
            centres[k] = np.r_[_roughest(function, line[None, :, None], 1)[:, 0], centre][0]
    return centres


def _roughest(function: PointFunction, lines: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` points of each line, at the highest peaks of its fourth difference."""
    if lines.shape[1] < 5:
        return lines[:, 0]
    values = np.nan_to_num(function(lines), nan=0, posinf=0, neginf=0)
    roughness = np.abs(np.diff(values, 4))
    roughness[roughness <= 1e-13 * np.abs(values).max(axis=1, keepdims=True)] = 0
    if count > 1:
        padded = np.pad(roughness, ((0, 0), (2, 2)))
        nearby = np.lib.stride_tricks.sliding_window_view(padded, 5, axis=1).max(axis=2)
        roughness = np.where(roughness == nearby, roughness, 0)
    rows, best = np.arange(len(lines))[:, None], np.argsort(-roughness, axis=1)[:, :count]
    return lines[rows, best + 2].swapaxes(0, 1)[roughness[rows, best].T > 0]


def telling_points(qubits: Sequence[int], heights: Sequence[PointFunction]) -> np.ndarray:
    """Return points among which some real functions come close to their largest values."""
    if math.prod(2**n for n in qubits) <= FEW_POINTS:
        return every_point(qubits)
    rng = np.random.default_rng(0)
    points = np.concatenate([scattered(qubits, 1024, rng), near_walls(qubits, rng)])
    return np.concatenate([points, *(_climbed(height, qubits, points) for height in heights)])


def _climbed(height: PointFunction, qubits: Sequence[int], points: np.ndarray) -> np.ndarray:
    """Move the highest points uphill, by the best of steps of every size along every axis."""
    lasts, steps = np.array([2**n - 1 for n in qubits]), _steps(qubits)
    best = points[np.argsort(-height(points))[:_CLIMBERS]]
    for _ in range(4 + 2 * len(qubits)):
        tried = (best[:, None] + steps).clip(0, lasts)
        best = tried[np.arange(len(best)), height(tried).argmax(axis=1)]
    return best
