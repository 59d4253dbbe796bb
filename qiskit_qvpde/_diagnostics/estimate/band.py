"""The modes in which errors are held: those of the ansätze, and some more."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from ..._ansatz.modal_basis import Band
from ..._compiler.nodes import Data, Product
from ..._compiler.plan import StateSpec
from ..._engines.workspace import Workspace
from ..._numerics.series.modes import Modes, analyze
from ..._states.selection import bases_of

Counts = tuple[int, ...]
# The fewest modes along an axis, in 1, 2 or more dimensions.
_FEWEST = (128, 32, 8)
# Modes that hold this much of a coefficient miss 7 % of it.
_HELD = 0.9975
# Errors are propagated in twice an ansatz's modes, or four times for a line of at most so many.
_SHORT_SERIES = 64


def band_of(spec: StateSpec, shape: Counts, counts: Counts) -> Band:
    """Return a state's band. Waves that wrap round come in pairs, but for the constant."""
    return _band(
        tuple(
            Modes("exponential", size, min(size, count | 1))
            if kind == "fourier"
            else Modes(kind, size, count)
            for kind, size, count in zip(bases_of(spec), shape, counts, strict=True)
        )
    )


_band = cache(Band)


def widths(run: Workspace) -> Iterator[Counts]:
    """Yield ever narrower numbers of modes along each axis, down to the ansätze's own."""
    models, shape = run.models, run.samples.shape
    own = tuple(map(max, zip(*(model.resolution for model in models.values()), strict=True)))
    fewest = _FEWEST[min(len(shape), len(_FEWEST)) - 1]
    factor = 4 if len(shape) == 1 and own[0] <= _SHORT_SERIES else 2
    choices = [[max(factor * count, fewest) for count in own]]
    choices += [[math.ceil(share * count) for count in own] for share in (4, 2, 1.5, 1)]
    if _has_rough_coefficient(run, tuple(map(min, choices[0], shape))):
        choices.insert(0, list(shape))
    last = None
    for choice in choices:
        counts = tuple(map(min, choice, choices[0], shape))
        if counts != last:
            yield (last := counts)


def _has_rough_coefficient(run: Workspace, counts: Counts) -> bool:
    """Whether a coefficient has so much beyond some modes that it folds errors there back in.

    A conductivity that varies from cell to cell acts by its harmonic mean, but on a short series by
    its arithmetic one.
    """
    samples = run.samples
    if counts == samples.shape or not samples.mesh.is_whole:
        return False
    basis = list(map(Modes, itertools.repeat("cosine"), samples.shape, counts))
    products = (n for tree in run.plan.trees for n in tree.walk() if isinstance(n, Product))
    for data in {f for each in products for f in each.factors if isinstance(f, Data)}:
        if not data.is_uniform:
            values = samples.mesh.filled(samples.at(data))
            if np.linalg.norm(analyze(basis, values)) < _HELD * np.linalg.norm(values):
                return True
    return False


def lengths(rows: np.ndarray) -> np.ndarray:
    """Return the norm of each row."""
    flat = rows.reshape(len(rows), -1)
    return np.sqrt(np.vecdot(flat, flat).real)
