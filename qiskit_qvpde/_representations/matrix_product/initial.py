"""Initial data as tensor trains, and the bond that they need."""

from __future__ import annotations

from ..._problem.problem import PDEProblem, statement_of
from ..._tensors import trains
from ..._tensors.trains import Rounded
from .known import KnownTrains, working_bond


def initial_train(problem: PDEProblem, field: str, bond: int) -> Rounded:
    """Return nearly the best train of some bond for a field's initial data."""
    statement = statement_of(problem)
    known = KnownTrains(problem.grid, working_bond(bond), f"The initial data of {field}")
    train, missed = known(statement.initial[field], {})
    train, loss = trains.rounded(
        train if field in statement.complex_fields else trains.real_part(train), bond
    )
    return Rounded(train, max(loss, missed))


def bond_for(problem: PDEProblem, field: str, share: float, widest: int) -> tuple[int, float]:
    """Return the least bond that misses no more than a `share` of a field's data, or the `widest`.

    Returns:
        That bond, a power of two, and the share that the widest misses.
    """
    bond, (train, missed) = 1, initial_train(problem, field, widest)
    while bond < widest and max(missed, trains.rounded(train, bond).loss) > share:
        bond *= 2
    return bond, missed
