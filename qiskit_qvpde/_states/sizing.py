"""The coarsest mesh on which a run, a read-in or a stored state is exact."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy

from .._ansatz.representation import Representation
from .._compiler.identity import StateId
from .._compiler.nodes import Data, Differenced, Edge, Node, Product, State
from .._compiler.plan import Approximation, Plan, Total
from .._memory import available_bytes, require_memory
from .._numerics.meshes.gauss import GaussLine
from .._numerics.meshes.lines import Line, PeriodicLine
from .._numerics.meshes.mesh import Mesh, whole_mesh
from .._numerics.series.modes import PARITIES, Modes
from .._problem.grid import Grid, layout_of
from .._problem.problem import PDEProblem, statement_of
from .known_function import KnownFunction, Need

_BYTES_PER_POINT = 256

# Up to the first size a whole grid is as fast. Up to the second it is worth its cost, where no
# polynomial holds the known functions.
_FAST_QUBITS, _AFFORDABLE_QUBITS = 14, 24


class Sizing:
    """Finds what functions on a grid need over a span of time.

    Attributes:
        missed: The fraction of each known function that no mesh but the whole grid holds.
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


def mesh_of_run(
    problem: PDEProblem, plan: Plan, models: Mapping[str, Representation], wants_whole: bool
) -> tuple[Mesh, dict[sympy.Expr, float]]:
    """Return a mesh for all of a plan's fits, and the fraction of each known function missed.

    `wants_whole` asks for every point, and is granted if they fit.
    """
    sizing, fields = Sizing(problem.grid, problem.t_span), len(plan.fields)
    mesh = whole_mesh(next(iter(models.values())).shape)
    if (is_matrix_product := [not model.needs_mesh for model in models.values()]).count(True):
        if not all(is_matrix_product):
            require_memory(
                float(_BYTES_PER_POINT * fields * mesh.num_points),
                "Mixing MatrixProductAnsatz with other ansätze holds each state at all "
                f"{mesh.num_points:,} points, which",
                "Give every field a MatrixProductAnsatz, or use fewer qubits.",
            )
        return mesh, {}
    has_vectors = not all(model.is_linear for model in models.values())
    # A switch is set at every point.
    has_vectors |= statement_of(problem).has_switches
    if not (sizing.is_needless or has_vectors or (wants_whole and _fits(mesh, fields))):
        trees: list[Node] = plan.trees
        for task in (*plan.tasks, *plan.events):
            if isinstance(task, Approximation):
                trees.append(Product((task.argument, State(task.name))))
            trees += task.trees if isinstance(task, Total) else []

        def state(name: StateId) -> Need:
            return sizing.state(models[name.family].basis, plan.specs[name].remainders)

        mesh = sizing.mesh(sizing.sum(sizing.tree(tree, state) for tree in trees), trees)
    _require_room(mesh, fields)
    return mesh, sizing.missed


def mesh_of_state(
    grid: Grid,
    t_span: Sequence[float],
    model: Representation,
    remainders: Sequence[Node],
    known: sympy.Expr = sympy.S.One,
    is_factor: bool = False,
) -> tuple[Mesh, float]:
    """Return a mesh for a state plus, or times, a known function, and what it misses of that."""
    sizing, mesh = Sizing(grid, t_span), whole_mesh(model.shape)
    if model.is_linear and not sizing.is_needless:
        needs = sizing.state(model.basis, remainders), sizing.known(known)
        mesh = sizing.mesh(Need.of_product(needs) if is_factor else sizing.sum(needs))
    _require_room(mesh, 0.25)
    return mesh, 0.0 if mesh.is_whole else sizing.missed.get(known, 0.0)


def _fits(mesh: Mesh, fields: float) -> bool:
    return _BYTES_PER_POINT * fields * math.prod(mesh.shape) <= available_bytes()


def _require_room(mesh: Mesh, fields: float) -> None:
    qubits, points = mesh.num_points.bit_length() - 1, math.prod(mesh.shape)
    require_memory(
        float(_BYTES_PER_POINT * fields * points),
        f"A problem on {qubits} qubits, held at {points:,} points,",
        "Use fewer qubits or modes, or MatrixProductAnsatz.",
    )
