"""Derivatives of rounded states, as states of their own.

Rounding and truncation leave tiny steps in a train, which a fine difference turns into spikes. A
filter removes those and also blurs the truth, so its length is chosen where results agree best.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._compiler.identity import StateId
from ..._compiler.nodes import Node
from ..._numerics.tensors import trains
from ..._numerics.tensors.trains import Rounded
from .forms import StencilFilters, order
from .leaves import TrainLeaves
from .train_evaluator import TrainEvaluator

# Up to this many qubits an axis is differenced as it is. No filter is longer than such a cell.
_COARSE_QUBITS = 10
# What rounding leaves in a state, and what a fit with filters does.
_NOISE, _FILTERED_NOISE = 1e-13, 1e-8
# No longer filter is tried once two results agree to this, or the noise is a hundred times this.
_QUIET = 1e-8
# Each filter that is tried is this many times as long as the last.
_LONGER = 4


def differentiated(
    tree: Node, unknown: StateId, trees: TrainEvaluator, leaves: TrainLeaves, bond: int
) -> tuple[Rounded, float]:
    """Return a tree's known terms, and the fraction of them that may be noise."""
    treatment, qubits = trees.plain(tree), leaves.qubits
    best = trees.rounded(trees.form(tree, treatment), bond)
    orders = [order(tree, axis) for axis in range(-len(qubits), 0)]
    if not any(q and n > _COARSE_QUBITS for q, n in zip(orders, qubits, strict=True)):
        return best, 0.0
    inputs = (trains.truncation(leaves.state(name), bond) for name in tree.states - {unknown})
    noise = max([*inputs, _FILTERED_NOISE if any(treatment.filters) else _NOISE])
    size, gap = trains.norm(best.train) or 1, math.inf
    plain = candidate = best
    for gain, longer in _ladder(treatment, orders, qubits):
        if noise * gain < 100 * _QUIET or gap < _QUIET:
            break
        smoother = trees.rounded(trees.form(tree, longer), bond)
        # A filter's bias grows as its length squared, so two lengths cancel it.
        fraction = 1 / (_LONGER**2 - 1)
        parts = trains.scaled(plain.train, 1 + fraction), trains.scaled(smoother.train, -fraction)
        train, loss = trains.rounded(trains.added(parts), bond)
        apart = trains.norm(trains.added([candidate.train, trains.scaled(train, -1)])) / size
        if candidate is plain:
            if apart > noise * gain * fraction:
                # No noise is that large, so the filter would blur something real.
                break
        elif apart < gap:
            best, gap, size = candidate, apart, trains.norm(train) or 1
        else:
            break
        plain, candidate = smoother, Rounded(train, max(loss, plain.loss))
    return best, gap if math.isfinite(gap) else 0.0


def _ladder(
    treatment: StencilFilters, orders: list[int], qubits: tuple[int, ...]
) -> Iterator[tuple[float, StencilFilters]]:
    """Yield how much a treatment amplifies noise, with the next one that amplifies less."""
    while True:
        cells = [2.0**n / (ell or 0.5) for n, ell in zip(qubits, treatment.filters, strict=True)]
        gains = [count**q for count, q in zip(cells, orders, strict=True)]
        if cells[gains.index(max(gains))] < 2**_COARSE_QUBITS / _LONGER:
            return
        lengths = zip(treatment.filters, gains, strict=True)
        longer = (_LONGER * (ell or 0.5) if _LONGER * g > max(gains) else ell for ell, g in lengths)
        treatment = replace(treatment, filters=tuple(longer))
        yield max(gains), treatment
