"""The mesh that suits a run, a read-in or a stored state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import sympy

from .._compiler.identity import StateId
from .._compiler.nodes import Node, Product, State
from .._compiler.plan import Approximation, Plan, Total
from .._memory import available_bytes, require_memory
from .._meshes.mesh import Mesh, whole_mesh
from .._meshes.sizing import Sizing
from .._meshes.survey import Need
from .._problem.grid import Grid
from .._problem.problem import PDEProblem
from .protocol import Representation

_BYTES_PER_POINT = 256


def mesh_of_run(
    problem: PDEProblem, plan: Plan, models: Mapping[str, Representation], wants_whole: bool
) -> tuple[Mesh, dict[sympy.Expr, float]]:
    """Return a mesh for all of a plan's fits, and the share of each known function that it misses.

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
    if not (sizing.is_needless or has_vectors or (wants_whole and _fits(mesh, fields))):
        trees: list[Node] = plan.trees
        for task in (*plan.observe, *plan.advance):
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
