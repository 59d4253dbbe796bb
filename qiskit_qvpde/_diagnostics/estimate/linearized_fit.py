"""The error that a residual stands for: a fit's operator, roughly inverted on a band."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..._ansatz.modal_basis import Band
from ..._compiler.plan import Fit
from ..._numerics.meshes.mesh import Mesh, Values
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.symbols import mean_symbol, regularized
from .band import lengths
from .open_ends import EdgeWeights

# An estimate needs few digits, and what an iteration leaves adds up over the steps only this much.
_TOLERANCE = 3e-3
_PATIENCE, _MOST_ITERATIONS, _MOST_DENSE = 6, 60, 1024


class LinearizedFit:
    """Works on rows that hold each unknown's coefficients, one after another.

    Args:
        fit: The fit.
        bands: Its unknowns' bands.
        edges: The weights of those residuals that have open ends, by their position.

    Attributes:
        outermost: For each unknown, the least that the operator multiplies the band's edge by.
    """

    def __init__(self, fit: Fit, bands: Sequence[Band], edges: Mapping[int, EdgeWeights]) -> None:
        self._fit, self._bands, self._edges = fit, bands, edges
        self._weights: dict[int, Values] = {}
        self._ends = list(itertools.accumulate(math.prod(band.resolution) for band in bands))
        self._symbols: np.ndarray | None = None
        self._inverse: np.ndarray | None = None
        self.outermost = [1.0] * len(bands)
        self._is_decided = np.ones(self._ends[-1], bool)
        if fit.free_constant:
            self._is_decided[0] = False

    @property
    def is_weighted(self) -> bool:
        """Whether some edge cell's equation counts for more than any other's."""
        return bool(self._weights)

    def weigh(self, vectors: MeshEvaluator) -> None:
        """Weigh the edge cells for the operator at some states."""
        weights = {i: edge.at(vectors) for i, edge in self._edges.items()}
        self._weights = {i: each for i, each in weights.items() if (each != 1).any()}

    def projected(self, residuals: Sequence[np.ndarray], mesh: Mesh) -> np.ndarray:
        """Return rows of each residual, given on a mesh, as rows of coefficients."""
        weights = self._weights
        weighted = (r * weights[i] if i in weights else r for i, r in enumerate(residuals))
        pairs = zip(self._bands, weighted, strict=True)
        return self.joined([band.coefficients(values, mesh) for band, values in pairs])

    def joined(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        """Put each unknown's rows side by side."""
        flat = [block.reshape(len(block), -1) for block in blocks]
        return np.concatenate(flat, axis=1) if flat[1:] else flat[0]

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Invert `joined`."""
        parts = zip([0, *self._ends], self._ends, self._bands, strict=False)
        return [rows[:, i:j].reshape(len(rows), *band.resolution) for i, j, band in parts]

    def image(self, rows: np.ndarray, vectors: MeshEvaluator) -> np.ndarray:
        """Return what changes of the unknowns do to the residuals."""
        if self._fit.is_explicit and not self.is_weighted:
            return rows
        mesh, bands = vectors.mesh, self._bands
        blocks = zip(self._fit.unknowns, bands, self.split(rows), strict=True)
        tangents = {name: band.function(block, mesh) for name, band, block in blocks}
        values = (vectors(tree, tangents) for tree in self._fit.tangents)
        shape = (len(rows), *mesh.shape)
        return self.projected([np.broadcast_to(each, shape) for each in values], mesh)

    def undivided(self, rows: np.ndarray, vectors: MeshEvaluator) -> np.ndarray:
        """Return residuals that were divided by the operator with its coefficients averaged."""
        return rows if self._fit.is_explicit else rows * self._mean_symbols(vectors)

    def errors(
        self, residuals: np.ndarray, guess: np.ndarray, vectors: MeshEvaluator
    ) -> np.ndarray:
        """Return the changes that make some residuals."""
        if self._fit.is_explicit and not self.is_weighted:
            return residuals
        if self._symbols is None or not self._fit.is_constant:
            self._symbols = self._mean_symbols(vectors)
        can_invert = self._ends[-1] <= _MOST_DENSE
        limit = _PATIENCE if can_invert else _MOST_ITERATIONS
        found, has_converged = self._iterated(residuals, guess, vectors, limit)
        if has_converged or not can_invert:
            return found
        # The inverse then serves the following steps too, until the operator has moved too far.
        matrix = self.image(np.eye(self._ends[-1]), vectors) / self._symbols
        if not np.isfinite(matrix).all():
            return found
        matrix = np.where(self._is_decided & self._is_decided[:, None], matrix, np.eye(len(matrix)))
        # A trace of ridge leaves alone whatever else the operator annihilates.
        inverse = np.linalg.inv(matrix + 1e-9 * np.eye(len(matrix)))
        if np.abs(inverse).max() > 1e7:
            inverse = np.linalg.pinv(matrix, 1e-9)
        self._inverse = inverse / self._symbols[:, None]
        return self._iterated(residuals, guess, vectors, _PATIENCE)[0]

    def _iterated(
        self, residuals: np.ndarray, found: np.ndarray, vectors: MeshEvaluator, limit: int
    ) -> tuple[np.ndarray, bool]:
        """Minimize each row's preconditioned residual over a growing set of directions."""
        left = self._divided(residuals - self.image(found, vectors) if found.any() else residuals)
        first, history = lengths(left), list[tuple[np.ndarray, np.ndarray]]()
        for _ in range(limit):
            direction, image = left, self._divided(self.image(left, vectors))
            for earlier, earlier_image in history[-20:]:
                overlap = _inner(earlier_image, image)
                direction, image = direction - overlap * earlier, image - overlap * earlier_image
            sizes = lengths(image)[:, None]
            sizes[sizes <= 1e-10 * lengths(left)[:, None]] = np.inf
            history.append((direction / sizes, image / sizes))
            step = _inner(history[-1][1], left)
            found, left = found + step * history[-1][0], left - step * history[-1][1]
            allowed = _TOLERANCE * np.clip(lengths(found), 1e-6 * first, first)
            if not (lengths(left) > allowed + 1e-12 * lengths(found)).any():
                return found, True
        return found, False

    def _divided(self, rows: np.ndarray) -> np.ndarray:
        rows = rows * self._is_decided
        return rows / self._symbols if self._inverse is None else rows @ self._inverse

    def _mean_symbols(self, vectors: MeshEvaluator) -> np.ndarray:
        fit, symbols = self._fit, []
        for i, (name, band) in enumerate(zip(fit.unknowns, self._bands, strict=True)):
            symbol = regularized(mean_symbol(vectors, fit.tangents[i], name, band.basis), fit)
            edges = [
                np.abs(symbol.take(np.abs(modes.wavenumbers).argmax(), axis)).min()
                for axis, modes in enumerate(band.basis)
                if modes.count < modes.size
            ]
            self.outermost[i] = float(min(edges, default=1.0))
            symbols.append(symbol.ravel() if symbol.imag.any() else symbol.real.ravel())
        return np.concatenate(symbols)


def _inner(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", bras.conj(), kets)[:, None]
