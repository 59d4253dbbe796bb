"""Lets a band's modes see the condition at an open end, which acts in a single cell.

At an `Outflow` end, the equation of the edge cell takes the place of a boundary condition. A
projection on smooth modes gives that cell next to no weight, and so solves another problem: for
cosines, the one with no slope at the end. Eliminating the edge cell's own unknown first (static
condensation) multiplies its equation by a weight, with which the projection converges to the grid's
solution. For a diffusivity ν and a speed v, that weight is about ν/(v·h).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..._compiler.nodes import Node
from ..._compiler.plan import StateSpec
from ..._compiler.taylor import conjugate_of, variation
from ..._numerics.meshes.gauss import GaussLine
from ..._numerics.meshes.mesh import Mesh, Values
from ..._numerics.series.modes import Modes
from ..._states.mesh_evaluator import MeshEvaluator

# Without a flow the weight is infinite. An edge cell that outweighs its whole axis this many times
# meets its equation to 1 %, and leaves the operator well enough conditioned to iterate on.
_HEAVIEST = 100


def open_ends(spec: StateSpec, basis: Sequence[Modes]) -> list[tuple[int, int]]:
    """Return the axis and the side of each open end whose edge cell some modes do not resolve."""
    return [
        (axis, side)
        for axis, (walls, modes) in enumerate(zip(spec.walls, basis, strict=False), -len(basis))
        for side, end in enumerate(walls or ())
        if end.is_free and modes.count < modes.size
    ]


def deepened(mesh: Mesh) -> Mesh:
    """Return a mesh with one more cell at each end, which holds the stencils of an edge cell."""
    lines = (replace(e, depth=e.depth + 1) if isinstance(e, GaussLine) else e for e in mesh.lines)
    return Mesh(tuple(lines)) if mesh.has_cells else mesh


class EdgeWeights:
    """The weights of a residual at some open ends of the family that it trains."""

    def __init__(self, residual: Node, family: str, ends: Sequence[tuple[int, int]]) -> None:
        own = frozenset(name for name in residual.states if name.family == family)
        # When all time levels change alike, only the spatial operator is left.
        self._operator = variation(residual, frozenset(), frozenset(residual.states - own))
        self._names, self._ends = [*own, *map(conjugate_of, own)], ends

    def at(self, vectors: MeshEvaluator) -> Values:
        """Return each point's weight, which is 1 outside the edge cells."""
        mesh, weights = vectors.mesh, np.ones(())
        for axis, side in self._ends:
            line, cell = mesh.lines[axis], mesh.edge(1.0, axis, side)
            tangents = dict.fromkeys(self._names, partial(mesh.differenced, cell))
            column = mesh.filled(vectors(self._operator, tangents))
            diagonal = (column * cell).sum(axis, keepdims=True)
            inner = np.expand_dims(np.moveaxis(column * (1 - cell), axis, -1) @ line.weights, axis)
            least = np.abs(inner) / (_HEAVIEST * line.size)
            ratio = np.where(np.abs(diagonal) > least, -inner / diagonal, _HEAVIEST * line.size)
            weights = weights + cell * (ratio - 1)
        return weights
