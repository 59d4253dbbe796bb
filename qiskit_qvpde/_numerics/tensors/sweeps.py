"""Linear fits by sweeps: one core at a time, with the others held.

The other cores are orthonormal, so changes of one core are orthonormal tangents of the state. Each
visit makes the residual orthogonal to them, and then widens the bond by a few directions of the
residual that is left (Dolgov and Savostyanov's alternating minimal energy method). Coupled unknowns
share every core but the one that is being visited.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import trains
from .sites import Coupling, Site
from .sums import closed, opened, random_frames
from .trains import Rounded, Train, TrainOperator

_TOLERANCE = 1e-13
# A fraction of the target that rounding cannot explain.
_UNMET = 1e-3
_ENRICHMENT = 4
_MAX_SWEEPS = 40


class OperatorBlock(NamedTuple):
    """What one unknown adds to one equation: a product of operators on it, outermost first."""

    row: int
    column: int
    layers: Sequence[TrainOperator]


class Swept(NamedTuple):
    """Fitted trains.

    Attributes:
        unknowns: Each with the fraction of its norm that its bond could not hold.
        change: The fraction by which they still moved, if the sweeps did not settle.
        visits: The number of cores that were fitted.
    """

    unknowns: list[Rounded]
    change: float
    visits: int


def solve(
    blocks: Sequence[OperatorBlock],
    targets: Sequence[Train],
    starts: Sequence[Train],
    bonds: Sequence[int],
) -> Swept:
    """Fit Σ block·unknown = target in each row, from some `starts`, within some `bonds`."""
    sites, layers = len(targets[0]), [layer for block in blocks for layer in block.layers]
    if not all(map(trains.is_finite, (*layers, *targets, *starts))):
        return Swept([Rounded(trains.constant(math.nan, sites), math.inf)] * len(bonds), 0.0, 0)
    if not any(trains.inner(target, target) for target in targets):
        return Swept([Rounded(trains.constant(0.0, sites), 0.0)] * len(bonds), 0.0, 0)
    has_start = any(trains.inner(start, start) for start in starts)
    sweeper = _Sweeper(blocks, targets, starts if has_start else targets, sum(bonds))
    changes: list[float] = []
    best, loss, doubt = list(starts), 0.0, math.inf
    while len(changes) < _MAX_SWEEPS:
        change, lost = sweeper.sweep()
        # What is still to come shrinks as the changes have, and below the bond's loss is noise.
        left = change * min(1, change / changes[-1]) if changes else change
        is_done = left < 10 * _TOLERANCE or (bool(changes) and change < 3 * lost)
        if is_done or change < doubt:
            best, loss, doubt = sweeper.unknowns(), lost, 0.0 if is_done else change
        changes.append(change)
        # Below some floor, each sweep only stirs the rounding in the operators.
        patience = 1 if change < 1e-8 else 2 if doubt < 1e-5 else 6
        has_stalled = min(changes[-patience:]) > 0.5 * min(changes[:-patience], default=math.inf)
        if is_done or has_stalled or not math.isfinite(change):
            break
    found = (trains.rounded(train, b, _TOLERANCE) for train, b in zip(best, bonds, strict=True))
    return Swept(
        [Rounded(train, max(own, loss)) for train, own in found], doubt, len(changes) * sites
    )


class _Sweeper:
    """Always sweeps rightwards, and turns everything round at the end.

    An environment is all on one side of a bond, contracted into (test, operators · train).
    The tests are the shared cores, and after them a few random ones that sample the residual.
    """

    def __init__(
        self,
        blocks: Sequence[OperatorBlock],
        targets: Sequence[Train],
        starts: Sequence[Train],
        bond: int,
    ) -> None:
        self._blocks, self._targets, self._bond = list(blocks), list(targets), bond
        picks = np.eye(len(starts))[:, None, :, None]
        *self._cores, last = trains.orthogonalized(
            trains.added([[*start, pick] for start, pick in zip(starts, picks, strict=True)])
        )
        # The visited core has one more axis in front, for the unknowns.
        self._cores[-1] = np.moveaxis(self._cores[-1] @ last[..., 0], 2, 0)[..., None]
        self._probes = list(random_frames(len(self._cores), _ENRICHMENT))
        self._probes[-1] = self._probes[-1][..., :1]
        self._is_flipped, self._may_iterate = False, True
        self._environments = [[np.ones((2, 1))] * (len(blocks) + len(targets))]
        for k in range(len(self._cores) - 1):
            self._environments.append(self._extended(self._environments[-1], k))
        self._turn()

    def unknowns(self) -> list[Train]:
        found = [[first, *self._cores[1:]] for first in self._cores[0]]
        return list(map(trains.flipped, found)) if self._is_flipped else found

    def sweep(self) -> tuple[float, float]:
        """Visit every core. Return the largest change and what the bonds dropped, both relative."""
        cores, lefts, change, lost = self._cores, self._environments[-1], 0.0, 0.0
        for k, rights in enumerate(self._environments):
            self._environments[k] = lefts
            count, left, _, right = cores[k].shape
            site, wanted = self._site(k, lefts, rights, slice(right))
            floor = 0.1 * _TOLERANCE * float(np.linalg.norm(wanted))
            step, self._may_iterate = site.solve(wanted - site(cores[k]), floor, self._may_iterate)
            if not math.isfinite(size := float(np.linalg.norm(cores[k] + step)) or 1.0):
                return math.inf, 0.0
            cores[k], change = cores[k] + step, max(change, float(np.linalg.norm(step)) / size)
            if k == len(cores) - 1:
                # A singular system moves nothing, and yet leaves its residual.
                unmet = np.linalg.norm(wanted - site(cores[k])) / (np.linalg.norm(wanted) or 1)
                change = max(change, float(unmet) if unmet > _UNMET else 0.0)
                break
            basis, rest, dropped = trains.split(_columns(cores[k]), self._bond, _TOLERANCE * size)
            lost += dropped / size**2
            kept = (basis @ rest).reshape(left, 2, count, right).transpose(2, 0, 1, 3)
            site, wanted = self._site(k, lefts, rights, slice(right, None))
            missed = _columns(wanted - site(kept))
            if np.linalg.norm(missed) > _TOLERANCE * np.linalg.norm(wanted):
                basis, mixing = np.linalg.qr(np.hstack([basis, missed]))
                rest = mixing[:, : len(rest)] @ rest
            cores[k] = basis.reshape(left, 2, -1)
            following = trains.absorbed(rest.reshape(-1, right), cores[k + 1])
            cores[k + 1] = following.reshape(len(rest), count, 2, -1).swapaxes(0, 1)
            lefts = self._extended(lefts, k)
        self._turn()
        return change, math.sqrt(lost)

    def _site(
        self, k: int, lefts: list[np.ndarray], rights: list[np.ndarray], tests: slice
    ) -> tuple[Site, np.ndarray]:
        """Return the equations at one core, against some of the tests on its right."""
        left, count = self._cores[k].shape[1], len(self._blocks)
        couplings = [
            Coupling(row, column, before[:left], [layer[k] for layer in layers], after[tests])
            for (row, column, layers), before, after in zip(
                self._blocks, lefts, rights, strict=False
            )
        ]
        sides = zip(self._targets, lefts[count:], rights[count:], strict=True)
        wanted = np.array([trains.absorbed(a[:left], t[k]) @ b[tests].T for t, a, b in sides])
        return Site(couplings, wanted.shape), wanted

    def _extended(self, lefts: list[np.ndarray], k: int) -> list[np.ndarray]:
        core, own = self._cores[k], len(self._cores[k])
        sites = [([layer[k] for layer in block.layers], core) for block in self._blocks]
        sites += [([], target[k]) for target in self._targets]
        parts = (opened(left, *site) for left, site in zip(lefts, sites, strict=True))
        return [np.vstack([closed(core, p[:own]), closed(self._probes[k], p[own:])]) for p in parts]

    def _turn(self) -> None:
        self._blocks = [
            b._replace(layers=list(map(trains.flipped, b.layers))) for b in self._blocks
        ]
        self._targets = list(map(trains.flipped, self._targets))
        self._cores = [self._cores[-1].swapaxes(1, 3), *trains.flipped(self._cores[:-1])]
        self._probes = trains.flipped(self._probes)
        self._environments.reverse()
        self._is_flipped = not self._is_flipped


def _columns(cores: np.ndarray) -> np.ndarray:
    """Arrange the unknowns' cores side by side, with rows for their left bond and their bit."""
    return cores.transpose(1, 2, 0, 3).reshape(2 * cores.shape[1], -1)
