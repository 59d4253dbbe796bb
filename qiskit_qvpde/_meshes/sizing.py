"""The coarsest mesh on which some residual trees are exact."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np
import sympy

from .._compiler.identity import StateId
from .._compiler.nodes import Data, Differenced, Edge, Node, Product, State
from .._problem.grid import Grid, layout_of
from .._series.modes import PARITIES, Modes
from .gauss import GaussLine
from .lines import Line, PeriodicLine
from .mesh import Mesh, whole_mesh
from .survey import KnownFunction, Need

# Up to the first size a whole grid is as fast. Up to the second it is worth its cost, where no
# polynomial holds the known functions.
_FAST_QUBITS, _AFFORDABLE_QUBITS = 14, 24


class Sizing:
    """Finds what functions on a grid need over a span of time.

    Attributes:
        missed: The share of each known function that no mesh but the whole grid holds.
    """

    def __init__(self, grid: Grid, t_span: Sequence[float]) -> None:
        self._grid, self._layout = grid, layout_of(grid)
        self._span = t_span[0], t_span[-1]
        self._known: dict[sympy.Expr, Need] = {}
        self.missed: dict[sympy.Expr, float] = {}

    @property
    def is_needless(self) -> bool:
        """Whether the grid is so small that its mesh is whole in any case."""
        return self._grid.num_qubits <= _FAST_QUBITS

    @property
    def is_affordable(self) -> bool:
        """Whether every point is worth holding, where no polynomial holds the known functions."""
        return self._grid.num_qubits <= _AFFORDABLE_QUBITS

    def known(self, formula: sympy.Expr) -> Need:
        """Return what a known function needs."""
        if formula not in self._known:
            need = self._known[formula] = KnownFunction(formula, self._grid).need(self._span)
            self.missed |= {formula: need.missed} if need.missed else {}
        return self._known[formula]

    def state(self, basis: Sequence[Modes], remainders: Sequence[Node]) -> Need:
        """Return what a series needs, with the lift of a state's boundary values."""
        waves = np.array([np.abs(modes.quarter_turns).max() / 4 for modes in basis])
        is_open = [m.kind in PARITIES or w for m, w in zip(basis, self._layout.walled, strict=True)]
        own = Need(np.maximum(np.pi * waves, 2), np.where(is_open, math.inf, waves))
        return self.sum([own, *(self.tree(node, lambda _: own) for node in remainders)])

    def tree(self, node: Node, states: Callable[[StateId], Need]) -> Need:
        """Return what a tree needs, given what its states do."""
        if isinstance(node, State):
            return states(node.name)
        if isinstance(node, Data):
            return self.known(node.formula)
        needs = [self.tree(child, states) for child in node.children]
        return Need.of_product(needs) if isinstance(node, Product) else self.sum(needs)

    def sum(self, needs: Iterable[Need]) -> Need:
        """Return what a sum of functions needs."""
        return Need.of_sum(needs, len(self._grid.axes))

    def mesh(self, need: Need, trees: Sequence[Node] = ()) -> Mesh:
        """Return a mesh on which such functions are squared and summed exactly."""
        shape = self._layout.shape
        if self.is_needless or (need.missed and self.is_affordable):
            return whole_mesh(shape)
        # A few nodes more than the modes need show a state's range.
        fewest, lines = 48 // len(shape), []
        for axis, size in enumerate(shape, -len(shape)):
            degree, waves = need.degrees[axis], need.waves[axis]
            if math.isfinite(waves):
                count = max(2 * math.ceil(waves), fewest) | 1
                lines.append(PeriodicLine(size, count) if 4 * count <= size else Line(size))
                continue
            count = max(2 * math.ceil(degree / 2 + 3 * degree ** (1 / 3) + 2), fewest)
            depth = max([1, *(_reach(tree, axis) for tree in trees)])
            lines.append(_gauss(size, count, depth) if GaussLine.suits(size, count) else Line(size))
        mesh = Mesh(tuple(lines))
        return whole_mesh(shape) if mesh.is_whole else mesh


_gauss = lru_cache(maxsize=4)(GaussLine)


def _reach(node: Node, axis: int) -> int:
    """Count the cells at each end of an axis in which a tree may differ from a smooth function."""
    inner = max((_reach(child, axis) for child in node.children), default=0)
    if isinstance(node, Edge):
        return max(inner, node.axis == axis)
    return inner + (isinstance(node, Differenced) and node.stencil.axis == axis)
