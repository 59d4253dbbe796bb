"""How much the filters on a fit's stencils may have changed its result."""

from __future__ import annotations

from collections.abc import Mapping

from ..._compiler.identity import StateId
from ..._compiler.nodes import Differenced, Node
from ..._numerics.tensors import trains
from ..._numerics.tensors.points import fraction_within, leading
from ..._numerics.tensors.trains import Rounded
from .forms import StencilFilters
from .leaves import TrainLeaves

# A bound that takes a state for one wave can be far too low for a mixture, so this is small.
_WORTH_A_TRIAL = 1e-6
# What trials multiply the filters' lengths by, until the blur is slight.
TRIAL_LENGTHS, SLIGHT_BLUR = (1 / 4, 1 / 16), 1e-4
# A blur that has moved a result by a gap exceeds its square law by about this factor times the gap.
_BEYOND_SQUARE_LAW = 40


def blur_of(residual: Node, treatment: StencilFilters, leaves: TrainLeaves) -> float:
    """Return the largest fraction by which the filters change a state that a tree differences."""
    if not any(treatment.filters):
        return 0.0
    qubits, nodes = leaves.qubits, residual.walk()
    counts = [2**n / (ell or 1) for n, ell in zip(qubits, treatment.filters, strict=True)]
    families = {n.family for node in nodes if isinstance(node, Differenced) for n in node.states}
    states = (leaves.state(name) for name in residual.states if name.family in families)
    fraction = max(
        (fraction_within(state, leading(qubits, counts)) for state in states), default=0.0
    )
    # A wave varies within a filter's length by kℓ/√12, and the filter changes it by (kℓ)².
    return min(fraction, 12 * fraction**2)


def needs_trial(blur: float, treatment: StencilFilters) -> bool:
    """Whether an implicit fit may magnify a blur into a real error.

    A coefficient's mean acts unfiltered and its remainder filtered. Where the coefficient is far
    below its mean those two should cancel, and the blur of one of them is all that is left.
    """
    pairs = zip(treatment.smoothings, treatment.filters, strict=True)
    reach = max((s.lengths[0] / ell for s, ell in pairs if s.lengths and ell), default=0.0)
    return (blur * reach) ** 2 > _WORTH_A_TRIAL


def gap_between(first: Mapping[StateId, Rounded], second: Mapping[StateId, Rounded]) -> float:
    """Return the largest relative distance between two results of one fit."""
    return max(
        trains.norm(trains.added([train, trains.scaled(first[name].train, -1)]))
        / (trains.norm(train) or 1)
        for name, (train, _) in second.items()
    )


def blur_after(gap: float) -> float:
    """Return the blur that is left once filters of a quarter the length have moved a result so far.

    A blur goes as the length squared while it is small, and grows more slowly after that.
    """
    return min(gap / (4**2 - 1) * (1 + _BEYOND_SQUARE_LAW * gap), 1.0)
