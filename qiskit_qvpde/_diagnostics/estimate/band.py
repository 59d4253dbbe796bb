"""The modes in which errors are held: those of the ansätze, and some more."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from ..._compiler.nodes import Data, Product
from ..._compiler.plan import StateSpec
from ..._meshes.mesh import Mesh, Stencils, Values
from ..._representations.differenced_basis import differenced_basis
from ..._representations.protocol import Differences
from ..._representations.selection import bases_of
from ..._representations.series import SeriesModel
from ..._series.modes import Modes, analyze
from ..._series.series import Series
from ..run import Setting

Counts = tuple[int, ...]
# The fewest modes along an axis, in 1, 2 or more dimensions.
_FEWEST = (128, 32, 8)
# Modes that hold this much of a coefficient miss 7 % of it.
_HELD = 0.9975


class Band(SeriesModel):
    """Modes that meet a state's walls, in which stencils keep all their digits on any grid.

    Coefficients are arrays shaped (rows, *counts), and may be complex for a real state.
    """

    def __init__(self, basis: tuple[Modes, ...]) -> None:
        counts = [modes.count for modes in basis]
        self.series = Series(basis, False, np.arange(math.prod(counts)))
        self.shape, self.is_real = self.series.shape, False
        self.is_complete = self.series.counts == self.shape

    def function(self, coefficients: np.ndarray, mesh: Mesh) -> Differences:
        """Return the rows' sums on a mesh, after any stencils."""
        return _Sums(self.series, coefficients, mesh).__getitem__

    def coefficients(self, values: Values, mesh: Mesh) -> np.ndarray:
        """Project values, or rows of them."""
        values = mesh.counted(values)
        for axis, modes in reversed(differenced_basis(self.series, (), mesh)):
            values = modes.analyze(values, axis)
        return values


class _Sums(dict[Stencils, np.ndarray]):
    """Rows of coefficients, summed on a mesh after each set of stencils that is asked for."""

    def __init__(self, series: Series, coefficients: np.ndarray, mesh: Mesh) -> None:
        self._series, self._coefficients, self._mesh = series, coefficients, mesh

    def __missing__(self, stencils: Stencils) -> np.ndarray:
        values = self._coefficients
        for axis, modes in differenced_basis(self._series, stencils, self._mesh):
            values = modes.synthesize(values, axis)
        self[stencils] = values
        return values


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


def widths(run: Setting) -> Iterator[Counts]:
    """Yield ever narrower numbers of modes along each axis, down to the ansätze's own."""
    models, shape = run.models, run.samples.shape
    own = tuple(map(max, zip(*(model.resolution for model in models.values()), strict=True)))
    fewest = _FEWEST[min(len(shape), len(_FEWEST)) - 1]
    factor = 4 if len(shape) == 1 and own[0] <= 64 else 2
    choices = [[max(factor * count, fewest) for count in own]]
    choices += [[math.ceil(share * count) for count in own] for share in (4, 2, 1.5, 1)]
    if _has_rough_coefficient(run, tuple(map(min, choices[0], shape))):
        choices.insert(0, list(shape))
    last = None
    for choice in choices:
        counts = tuple(map(min, choice, choices[0], shape))
        if counts != last:
            yield (last := counts)


def _has_rough_coefficient(run: Setting, counts: Counts) -> bool:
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
