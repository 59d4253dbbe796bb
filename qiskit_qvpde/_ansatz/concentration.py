"""Where a state on a huge grid lives, so that a narrow feature can be looked at closely."""

from __future__ import annotations

import numpy as np

from .matrix_product_model import MatrixProductModel
from .representation import Representation


def drawn_points(
    model: Representation, x: np.ndarray, count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return each axis's indices of some points, drawn as measuring the state would draw them.

    Only a matrix product holds features too narrow for evenly spread points, so others give none.
    """
    if not isinstance(model, MatrixProductModel):
        return [np.zeros(0, int) for _ in model.shape]
    train, later = model.train(x), [np.ones((1, 1))]
    for core in train[:0:-1]:
        later.insert(0, np.einsum("asb,bc,dsc->ad", core, later[0], core.conj(), optimize=True))
    rows, bits = np.ones((count, 1)), []
    for core, rest in zip(train, later, strict=True):
        both = np.einsum("pa,asb->psb", rows, core)
        chances = np.abs(((both @ rest) * both.conj()).sum(-1))
        bits.append((rng.random(count) * chances.sum(1) > chances[:, 0]).astype(np.int64))
        rows = both[np.arange(count), bits[-1]]
    by_axis = np.split(np.array(bits), np.cumsum(model.qubits)[:-1])
    return [2 ** np.arange(len(digits))[::-1] @ digits for digits in by_axis]
