"""Cross interpolation: a train from a function's values at a few chosen points.

A cross sees only the rows and columns that it chose, so it can miss a narrow front and still agree
with itself. Here it is judged at points that it did not choose, among them those that a search for
fronts turned up, and the points where it fails join its next sweep.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from . import search, trains
from .points import at
from .search import PointFunction
from .trains import Rounded, Train

_TOLERANCE = 1e-14
_GOOD_ENOUGH = 1e-12
_MAX_SWEEPS = 12
_CHECKS = 512
_JOINERS = 24


def interpolated(
    function: PointFunction,
    qubits: Sequence[int],
    bond: int,
    guides: Sequence[PointFunction] = (),
    marks: Sequence[np.ndarray] = (),
) -> Rounded:
    """Return a function as a train with bonds of at most `bond`.

    Args:
        function: Gives the values at points, which are indices shaped (..., axes).
        qubits: Each axis's qubits.
        bond: The largest bond.
        guides: Functions that are rough wherever `function` may have a feature too narrow to see.
        marks: For each axis, the indices at which it may have one.
    """
    if math.prod(2**n for n in qubits) <= search.FEW_POINTS:
        return trains.from_values(function(search.every_point(qubits)), bond)
    rng = np.random.default_rng(0)
    found = [search.features(each, qubits, rng) for each in (function, *guides)]
    found += [search.crossings(function, marks, qubits, rng)] if len(marks) else []
    checks = np.concatenate(
        [search.scattered(qubits, _CHECKS, rng), search.near_walls(qubits, rng), *found]
    )
    truth = function(checks)
    peak = float(np.abs(truth).max())
    if not peak:
        return Rounded(trains.constant(0.0, sum(qubits)), 0.0)
    axes = np.eye(len(qubits), dtype=np.int64)
    bits = [axes[axis] << k for axis, n in enumerate(qubits) for k in reversed(range(n))]
    columns = [checks[:0]] * (len(bits) - 1)
    errors, history = np.abs(truth), []
    best: tuple[float, Train] = math.inf, []
    for sweep in range(_MAX_SWEEPS):
        wrong = np.argsort(-errors)[: max(np.count_nonzero(errors > 0.01 * errors.max()), _JOINERS)]
        joiners = np.concatenate(
            [
                checks[wrong[:4]],
                checks[rng.choice(wrong, _JOINERS, replace=False)],
                search.scattered(qubits, _JOINERS // 2, rng),
            ]
        )
        cores, rows = _sweep(function, bits, columns, joiners, bond, _TOLERANCE * peak)
        train = trains.flipped(cores) if sweep % 2 else cores
        bits, columns = bits[::-1], rows[::-1]
        errors = np.abs(at(train, qubits, checks) - truth)
        history.append(float(np.linalg.norm(errors)))
        if history[-1] < best[0]:
            best = history[-1], train
        has_stalled = sweep >= 3 and min(history[-2:]) > 0.5 * min(history[:-2])
        if errors.max() <= _GOOD_ENOUGH * peak or has_stalled:
            break
    return Rounded(best[1], _loss(best[1], function, qubits, rng, best[0] / np.linalg.norm(truth)))


def _loss(
    train: Train,
    function: PointFunction,
    qubits: Sequence[int],
    rng: np.random.Generator,
    seen: float,
) -> float:
    """Estimate the relative error at fresh points, or where those miss the function, as `seen`."""
    points = search.scattered(qubits, _CHECKS if seen <= _GOOD_ENOUGH else 8 * _CHECKS, rng)
    truth = function(points)
    size = math.sqrt(abs(trains.inner(train, train)) * len(points) / 2 ** sum(qubits))
    loss = float(np.linalg.norm(at(train, qubits, points) - truth)) / (size or 1)
    return loss if np.linalg.norm(truth) > 0.3 * size > 0 else max(loss, float(seen))


def _sweep(
    function: PointFunction,
    bits: list[np.ndarray],
    columns: list[np.ndarray],
    joiners: np.ndarray,
    bond: int,
    floor: float,
) -> tuple[Train, list[np.ndarray]]:
    """Choose each bond's rows among those of the bond before, extended by one bit.

    Returns:
        The cores, each of which gives all of its rows from the chosen ones, and those rows.
    """
    from scipy.linalg import get_lapack_funcs

    cores, chosen, rows = [], [], 0 * joiners[:1]
    for bit, known in zip(bits, [*columns, None], strict=True):
        rows = np.stack([rows, rows + bit], axis=1).reshape(-1, len(bit))
        if known is None:
            break
        joiners = joiners & ~bit
        values = function(np.concatenate([known, joiners])[:, None] + rows)
        pivoted_qr, solve = get_lapack_funcs(("geqp3", "trtrs"), (values,))
        upper, order = pivoted_qr(values)[:2]
        large = np.abs(upper.diagonal()) > floor * math.sqrt(len(values))
        rank = max(1, min(bond, int(np.count_nonzero(large))))
        core = np.zeros((len(rows), rank), upper.dtype)
        if large[0] and rank < len(rows):
            core[order[rank:] - 1] = solve(upper[:rank, :rank], upper[:rank, rank:])[0].T
        core[order[:rank] - 1] = np.eye(rank)
        cores.append(core.reshape(-1, 2, rank))
        rows = rows[order[:rank] - 1]
        chosen.append(rows)
    return [*cores, function(rows).reshape(-1, 2, 1)], chosen
