"""A linear fit's operator as a sparse matrix."""

from __future__ import annotations

import math
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from .._compiler.identity import StateId
from .._compiler.nodes import Differenced, Edge, Node, Sum, Tangent
from .._compiler.plan import Fit
from .._numerics.stencil import Stencil
from .._states.mesh_evaluator import MeshEvaluator


class _Entries(NamedTuple):
    """Entries of a matrix. Those at one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


_NONE = _Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


class Assembly:
    """Gathers all entries before it builds a matrix, since SciPy charges for each one built."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._size = shape, math.prod(shape)
        self._stencils: dict[Stencil, tuple[Any, _Entries]] = {}

    @cached_property
    def _identity(self) -> _Entries:
        points = np.arange(self._size)
        return _Entries(points, points, np.ones(self._size))

    def matrix(self, fit: Fit, vectors: MeshEvaluator) -> Any:
        """Return the derivative of all residuals by all unknowns, in compressed columns."""
        from scipy import sparse

        size, blocks = self._size, []
        for row, tree in enumerate(fit.tangents):
            for column, name in enumerate(fit.unknowns):
                rows, columns, values = self._entries(tree, name, vectors)
                blocks.append(_Entries(rows + row * size, columns + column * size, values))
        rows, columns, values = _joined(blocks)
        shape = size * len(fit.tangents), size * len(fit.unknowns)
        matrix = sparse.csc_array((values, (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def _entries(self, node: Node, name: StateId, vectors: MeshEvaluator) -> _Entries:
        from scipy import sparse

        if isinstance(node, Tangent):
            return self._identity if node.name == name else _NONE
        if isinstance(node, Sum):
            terms = ((weight, self._entries(term, name, vectors)) for weight, term in node.terms)
            return _joined([each._replace(values=weight * each.values) for weight, each in terms])
        rows, columns, values = inner = self._entries(node.carrier, name, vectors)
        if not len(rows):
            return inner
        if isinstance(node, Differenced):
            matrix, own = self._stencil(node.stencil)
            if inner is self._identity:
                return own
            product = (matrix @ sparse.csr_array((values, (rows, columns)), matrix.shape)).tocoo()
            return _Entries(product.row, product.col, product.data)
        weights = (
            vectors.mesh.edge(1.0, node.axis, node.side)
            if isinstance(node, Edge)
            else vectors.multiplier(node)
        )
        return _Entries(rows, columns, vectors.mesh.filled(weights).ravel()[rows] * values)

    def _stencil(self, stencil: Stencil) -> tuple[Any, _Entries]:
        from scipy import sparse

        if stencil not in self._stencils:
            axis = stencil.axis % len(self._shape)
            before, after = math.prod(self._shape[:axis]), math.prod(self._shape[axis + 1 :])
            lines = [
                *[sparse.eye_array(before)] * (before > 1),
                stencil.matrix(self._shape[axis]),
                *[sparse.eye_array(after)] * (after > 1),
            ]
            matrix = reduce(partial(sparse.kron, format="csr"), lines)
            rows = np.repeat(np.arange(self._size), np.diff(matrix.indptr))
            self._stencils[stencil] = matrix, _Entries(rows, matrix.indices, matrix.data)
        return self._stencils[stencil]


def has_strong_diagonal(matrix: Any) -> bool:
    """Whether each column's diagonal entry is at least half of its largest."""
    diagonal = np.repeat(np.abs(matrix.diagonal()), np.diff(matrix.indptr))
    return bool((diagonal >= 0.5 * np.abs(matrix.data)).all())


def _joined(parts: list[_Entries]) -> _Entries:
    return _Entries(*map(np.concatenate, zip(_NONE, *parts, strict=True)))
