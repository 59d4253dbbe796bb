"""Tensor trains, and operators of the same form.

A train is a list of cores shaped (left bond, 2, right bond), most significant qubit first. Its
value at a point is the product of the matrices that the point's bits select. An operator's cores
are shaped (left bond, row bit, column bit, right bond).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Train = list[np.ndarray]
TrainOperator = list[np.ndarray]

# Singular values below this fraction of the norm are rounding, and not worth a bond.
ROUNDING = 2e-14


class Rounded(NamedTuple):
    """A train, and its estimated distance from what it stands for, relative to that one's norm."""

    train: Train
    loss: float


def constant(value: complex, sites: int) -> Train:
    """Return the train that is `value` everywhere."""
    return scaled([np.ones((1, 2, 1))] * sites, value)


def scaled(train: Train, factor: complex) -> Train:
    """Multiply a train or an operator by a number."""
    return [train[0] * (factor if factor.imag else factor.real), *train[1:]]


def conjugated(train: Train) -> Train:
    """Return the complex conjugate."""
    return [core.conj() for core in train]


def flipped(train: Train) -> Train:
    """Return a train or an operator with its sites in the opposite order."""
    return [np.ascontiguousarray(core.swapaxes(0, -1)) for core in reversed(train)]


def largest_bond(train: Train) -> int:
    """Return the largest bond of a train or an operator."""
    return max(core.shape[-1] for core in train)


def is_finite(train: Train) -> bool:
    """Whether every entry of every core is."""
    return all(np.isfinite(core).all() for core in train)


def inner(bra: Train, ket: Train) -> complex:
    """Return Σ conj(bra)·ket."""
    carried = np.ones((1, 1))
    for left, right in zip(bra, ket, strict=True):
        opened = (carried @ right.reshape(len(right), -1)).reshape(-1, right.shape[2])
        carried = left.reshape(-1, left.shape[2]).conj().T @ opened
    return carried.item()


def norm(train: Train) -> float:
    """Return the Euclidean norm. That of a difference of trains keeps its digits."""
    return float(np.linalg.norm(orthogonalized(train)[-1]))


def mean(train: Train) -> complex:
    """Return the mean over all points."""
    carried = np.ones(1)
    for core in train:
        carried = carried @ core.mean(axis=1)
    return carried.item()


def added(trains: Sequence[Train]) -> Train:
    """Return the exact sum of trains or of operators, whose bonds add."""
    total = []
    for cores in zip(*trains, strict=True):
        lefts, rights = (np.cumsum([0] + [c.shape[end] for c in cores]) for end in (0, -1))
        block = np.zeros((lefts[-1], *cores[0].shape[1:-1], rights[-1]), np.result_type(*cores))
        for i, core in enumerate(cores):
            block[lefts[i] : lefts[i + 1], ..., rights[i] : rights[i + 1]] = core
        total.append(block)
    total[0] = total[0].sum(axis=0, keepdims=True)
    total[-1] = total[-1].sum(axis=-1, keepdims=True)
    return total


def real_part(train: Train) -> Train:
    """Return the real part, with real cores and at most twice the bonds."""
    if not any(np.iscomplexobj(core) for core in train):
        return train
    cores = [
        np.concatenate([np.dstack([c.real, c.imag]), np.dstack([-c.imag, c.real])]) for c in train
    ]
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., :1]
    return cores


def orthogonalized(train: Train) -> Train:
    """Return the same train with orthonormal columns in every core but the last."""
    cores, carried = [], np.ones((1, 1))
    for core in train[:-1]:
        basis, carried = np.linalg.qr(absorbed(carried, core).reshape(-1, core.shape[2]))
        cores.append(basis.reshape(-1, core.shape[1], basis.shape[1]))
    return [*cores, absorbed(carried, train[-1])]


def absorbed(matrix: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Multiply a core's left bond by a matrix."""
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def split(matrix: np.ndarray, bond: int, floor: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Factor a matrix as orthonormal columns times a rest, and return the squares dropped too.

    At most `bond` singular values are kept, and none below `floor` but the first.
    """
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # The fast driver fails on a few graded matrices.
        from scipy.linalg import svd

        left, values, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    kept = max(1, min(bond, int(np.count_nonzero(values > floor))))
    return left[:, :kept], values[:kept, None] * right[:kept], float(values[kept:] @ values[kept:])


def truncated(train: Train, bond: int, tolerance: float = ROUNDING, size: float = 0.0) -> Rounded:
    """Round a train that is already `orthogonalized`. Its norm ends in the first core.

    Args:
        train: What to round.
        bond: The largest bond to keep.
        tolerance: The smallest singular value to keep, relative to the norm.
        size: The norm of the terms that the train is the sum of. What is left when they cancel is
            rounding, and does not count as lost.
    """
    own = float(np.linalg.norm(train[-1]))
    if not math.isfinite(own):
        return Rounded(constant(math.nan, len(train)), math.inf)
    floor = max(tolerance * own, 0.1 * ROUNDING * size)
    cores, last, lost = [], train[-1], 0.0
    for core in reversed(train[:-1]):
        basis, rest, dropped = split(last.reshape(len(last), -1).T, bond, floor)
        cores.append(basis.T.reshape(-1, *last.shape[1:]))
        last = (core.reshape(-1, core.shape[2]) @ rest.T).reshape(*core.shape[:2], -1)
        lost += dropped
    return Rounded([last, *reversed(cores)], math.sqrt(lost) / (max(own, 1e-6 * size) or 1))


def rounded(train: Train, bond: int, tolerance: float = ROUNDING) -> Rounded:
    """Return nearly the best train with bonds of at most `bond`."""
    return truncated(orthogonalized(train), bond, tolerance)


def truncation(train: Train, bond: int) -> float:
    """Estimate the fraction of a train that some bond cut off, by what one less would cost."""
    is_cut = 1 < bond <= largest_bond(train) and bond < 2 ** (len(train) // 2)
    return rounded(train, bond - 1).loss if is_cut else 0.0


def from_values(values: np.ndarray, bond: int) -> Rounded:
    """Decompose an array of 2ⁿ values."""
    rest, size = values.reshape(1, -1), float(np.linalg.norm(values))
    cores, lost = [], 0.0
    while rest.shape[1] > 2:
        basis, rest, dropped = split(rest.reshape(2 * len(rest), -1), bond, 0.1 * ROUNDING * size)
        cores.append(basis.reshape(-1, 2, basis.shape[1]))
        lost += dropped
    return Rounded([*cores, rest.reshape(-1, 2, 1)], math.sqrt(lost) / (size or 1))


def to_values(train: Train) -> np.ndarray:
    """Return all 2ⁿ values. The two halves meet last, so that nothing larger is built."""
    middle, left, right = len(train) // 2, np.ones((1, 1)), np.ones((1, 1))
    for core in train[:middle]:
        left = absorbed(left, core).reshape(-1, core.shape[2])
    for core in reversed(train[middle:]):
        right = (core.reshape(-1, core.shape[2]) @ right).reshape(len(core), -1)
    return (left @ right).ravel()


def identity(sites: int) -> TrainOperator:
    """Return the operator that changes nothing."""
    return [np.eye(2).reshape(1, 2, 2, 1)] * sites


def diagonal(train: Train) -> TrainOperator:
    """Return the operator that multiplies by a train, point by point."""
    return [core[:, :, None, :] * np.eye(2)[:, :, None] for core in train]


def composed(outer: TrainOperator, inner: TrainOperator) -> TrainOperator:
    """Return the exact product of two operators, whose bonds multiply."""
    return [
        np.tensordot(a, b, (2, 1)).transpose(0, 3, 1, 4, 2, 5).reshape(len(a) * len(b), 2, 2, -1)
        for a, b in zip(outer, inner, strict=True)
    ]


def compressed(operator: TrainOperator) -> TrainOperator:
    """Drop the bonds that an operator does not need.

    The error is rounding relative to the norm of all its entries, which on a fine grid is far more
    than the norm of what it does to a smooth function.
    """
    train = [core.reshape(len(core), -1, core.shape[-1]) for core in operator]
    cores = rounded(train, largest_bond(train), 0.1 * ROUNDING).train
    return [
        new.reshape(len(new), *old.shape[1:3], -1) for new, old in zip(cores, operator, strict=True)
    ]
