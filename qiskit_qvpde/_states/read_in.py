"""Reading a field's initial data into its ansatz."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._ansatz.matrix_product_model import MatrixProductModel
from .._ansatz.representation import Representation
from .._compiler.plan import StateSpec
from .._numerics.meshes.mesh import Values
from .._numerics.tensors import trains
from .._numerics.tensors.trains import Rounded
from .._problem.data import require_finite
from .._problem.formulas import evaluate
from .._problem.grid import coordinates_at, layout_of, probe_indices
from .._problem.problem import PDEProblem, statement_of
from .known_trains import KnownTrains, working_bond
from .samples import Samples
from .sizing import mesh_of_state
from .trained_state import make_state


def initial_at(problem: PDEProblem, field: str, positions: Sequence[np.ndarray]) -> Values:
    """Return a field's initial data at some of a state's positions."""
    points = coordinates_at(problem.grid, positions)
    values = np.asarray(evaluate(statement_of(problem).initial[field], points))
    require_finite(values, points, f"The initial data of {field}")
    return values


def own_parameters(
    problem: PDEProblem, field: str, model: Representation, spec: StateSpec
) -> np.ndarray | None:
    """Return the parameters of initial data that came as a state of this very ansatz."""
    given, grid = statement_of(problem).starts[field].state, problem.grid
    x = None if given is None else given.parameters(model)
    if x is None or not model.takes_lift:
        return x
    # The same coefficients are the same field only beside the same lift.
    mesh, _ = mesh_of_state(grid, problem.t_span[:1], model, spec.remainders)
    state = make_state(model, x, spec, Samples(grid, problem.t_span[0], 0.0, mesh))
    values = initial_at(problem, field, probe_indices(grid))
    miss = np.abs(state.at(probe_indices(grid)) - values).max()
    return x if miss <= 1e-9 * np.abs(values).max() else None


def read_in(
    problem: PDEProblem,
    field: str,
    model: Representation,
    spec: StateSpec,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """Fit a field's initial data, and return the parameters and the relative residual."""
    grid, start = problem.grid, problem.t_span[0]
    if (kept := own_parameters(problem, field, model, spec)) is not None:
        return kept, 0.0
    if isinstance(model, MatrixProductModel):
        train, missed = initial_train(problem, field, model.bond)
        return model.parameters(train), missed
    mesh, missed = mesh_of_state(
        grid, [start], model, spec.remainders, statement_of(problem).initial[field]
    )
    values = (
        layout_of(grid).mirrored(problem.initial[field])
        if mesh.is_whole
        else mesh.filled(initial_at(problem, field, mesh.positions))
    )
    samples = Samples(grid, start, 0.0, mesh)
    lift = make_state(model, model.blank(rng), spec, samples).lift
    x = model.fit(values if lift is None else values - lift.on(mesh), mesh, rng)
    fitted = make_state(model, x, spec, samples).on(mesh)
    miss = (fitted if spec.is_complex else fitted.real) - values
    return x, max(mesh.norm(miss) / (mesh.norm(values) or model.norm(x) or 1), missed)


def initial_train(problem: PDEProblem, field: str, bond: int) -> Rounded:
    """Return nearly the best train of some bond for a field's initial data."""
    statement = statement_of(problem)
    known = KnownTrains(problem.grid, working_bond(bond), f"The initial data of {field}")
    train, missed = known(statement.initial[field], {})
    train, loss = trains.rounded(
        train if field in statement.complex_fields else trains.real_part(train), bond
    )
    return Rounded(train, max(loss, missed))


def bond_for(problem: PDEProblem, field: str, fraction: float, widest: int) -> tuple[int, float]:
    """Return the least bond that misses at most a `fraction` of a field's data, or the `widest`.

    Returns:
        That bond, a power of two, and the fraction that the widest misses.
    """
    bond, (train, missed) = 1, initial_train(problem, field, widest)
    while bond < widest and max(missed, trains.rounded(train, bond).loss) > fraction:
        bond *= 2
    return bond, missed
