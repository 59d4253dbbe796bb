"""Sums of operators applied to trains, rounded without ever forming their full bonds.

Where those bonds are large, each core's range is found from a random sketch of all that lies to
its right (Al Daas et al., "Randomized algorithms for rounding in the tensor-train format").
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .trains import ROUNDING, Rounded, Train, TrainOperator, flipped, truncated

TrainTerm = tuple[TrainOperator, Train]

_OVERSAMPLING = 8
# Up to this bond, an exact factorization costs less than a sketch.
_EXACT_BOND = 40


def opened(environment: np.ndarray, layers: Sequence[np.ndarray], core: np.ndarray) -> np.ndarray:
    """Carry an environment (test, operators · train) over one site, and leave its bit open.

    Args:
        environment: What lies to the left.
        layers: The operators' cores, outermost first.
        core: The train's.

    Returns:
        An array shaped (test, bit, operators · train).
    """
    carried = environment.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    width = core.shape[2]
    for layer in reversed(layers):
        matrix = layer.transpose(1, 3, 0, 2).reshape(-1, 2 * len(layer))
        carried = matrix @ carried.reshape(-1, 2 * len(layer), width)
        width *= layer.shape[3]
    return carried.reshape(len(environment), 2, width)


def closed(test: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """Contract what `opened` returned with a core of the test train."""
    return test.reshape(-1, test.shape[2]).conj().T @ carried.reshape(-1, carried.shape[2])


@lru_cache(maxsize=64)
def random_frames(sites: int, bond: int) -> Train:
    """Return a seeded random train whose cores all have orthonormal columns."""
    rng, cores, left = np.random.default_rng(bond), [], 1
    for _ in range(sites):
        basis = np.linalg.qr(rng.standard_normal((2 * left, bond)))[0]
        cores.append(basis.reshape(left, 2, -1))
        left = basis.shape[1]
    return cores


def summed(terms: Sequence[TrainTerm], bond: int, tolerance: float = ROUNDING) -> Rounded:
    """Return Σ operator·train, with bonds of at most `bond`."""
    sites, width = len(terms[0][1]), max(bond + bond // 2 + _OVERSAMPLING, _EXACT_BOND)
    environments, cores = [np.ones((1, 1, 1))] * len(terms), []
    sketches: list[np.ndarray] = []
    for k in range(sites):
        parts = [opened(e, [op[k]], x[k]) for e, (op, x) in zip(environments, terms, strict=True)]
        block = np.concatenate(parts, axis=2)
        if k == sites - 1:
            break
        matrix = block.reshape(-1, block.shape[2])
        if len(matrix) <= min(width, matrix.shape[1]):
            basis, rest = np.eye(len(matrix)), matrix
        elif matrix.shape[1] <= width:
            basis, rest = np.linalg.qr(matrix)
        else:
            sketches = sketches or _sketches(terms, width)
            basis = np.linalg.qr(matrix @ sketches[k].T)[0]
            rest = basis.conj().T @ matrix
        cores.append(basis.reshape(*block.shape[:2], -1))
        environments, first = [], 0
        for part in parts:
            environments.append(rest[:, first : first + part.shape[2]])
            first += part.shape[2]
    size = float(np.linalg.norm(block))
    return truncated([*cores, block.sum(axis=2, keepdims=True)], bond, tolerance, size)


def _sketches(terms: Sequence[TrainTerm], width: int) -> list[np.ndarray]:
    """For each bond, contract all that lies to its right with one random train."""
    frames = random_frames(len(terms[0][1]) - 1, width)
    columns = []
    for operator, train in terms:
        environments = [np.ones((1, 1))]
        for frame, op, core in zip(frames, flipped(operator), flipped(train), strict=False):
            environments.append(closed(frame, opened(environments[-1], [op], core)))
        columns.append(environments[:0:-1])
    return [np.hstack(parts) for parts in zip(*columns, strict=True)]
