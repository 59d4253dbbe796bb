"""What to do about an ansatz that is too small."""

from __future__ import annotations

import math

from .._ansatz.matrix_product_model import MatrixProductModel
from .._ansatz.representation import Representation
from .._problem.problem import PDEProblem
from ..library._matrix_product import staircase_of
from .read_in import bond_for
from .selection import describe

_WIDEST_PROBED_BOND = 128
# Past this many modes, along an axis or in all, more of them cost much and gain little.
_LONG_AXIS, _LONG_SERIES = 256, 4096
# The bond advised for initial data misses this many times less than the tolerance.
_READ_IN_MARGIN = 20
# An advised bond is at least this. It is quadrupled, not doubled, past this excess of the error.
_LEAST_ADVISED_BOND, _LARGE_EXCESS = 8, 4


def remedy_for_data(
    problem: PDEProblem, field: str, model: Representation, tolerance: float
) -> str:
    """Say what an ansatz needs in order to hold a field's initial data well within a tolerance."""
    if not isinstance(model, MatrixProductModel):
        return "more modes or layers, or a basis that suits the boundaries"
    bond, _ = bond_for(
        problem, field, tolerance / _READ_IN_MARGIN, max(_WIDEST_PROBED_BOND, 2 * model.bond)
    )
    return f"a larger bond, such as bond_dimension={bond}"


def outgrown(model: Representation, excess: float) -> str:
    """Say what to do about an ansatz whose share of the error is `excess` times too large."""
    ansatz, remedy = describe(model.ansatz), ". Give it more layers, or use ansatz=None"
    if staircase := staircase_of(model.ansatz):
        # The smallest bonds hold next to nothing, so their misfit says little.
        bond = max(staircase.bond * (2 if excess < _LARGE_EXCESS else 4), _LEAST_ADVISED_BOND)
        bond = min(bond, 2 ** (staircase.num_qubits // 2))
        remedy = f". Give it a larger bond, such as bond_dimension={bond}" * (bond > staircase.bond)
    elif model.basis:
        remedy = ", and passes its highest modes. Give it more modes, in a basis for its walls"
        if max(model.resolution) >= _LONG_AXIS or math.prod(model.resolution) >= _LONG_SERIES:
            qubits = tuple(size.bit_length() - 1 for size in model.shape)
            remedy += (
                ", or for a front or a layer use MatrixProductAnsatz("
                f"{qubits if qubits[1:] else qubits[0]}, 16"
                f"{', complex_valued=True' * (not model.is_real)})"
            )
        remedy *= model.resolution != model.shape
    if remedy:
        return f"the solution has outgrown {ansatz}, which is too small for it{remedy}"
    return (
        f"{ansatz} holds any state, so either another state's ansatz is too small, or an implicit "
        "step is nearly singular and needs to be shorter, or the equations amplify rounding errors "
        "and t_span needs to be shorter"
    )
