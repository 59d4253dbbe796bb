"""What the two constructions of Hadamard tests share: named operands in, parts out."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._ansatz.representation import Representation
from ..._compiler.identity import StateId
from ..._compiler.nodes import Node
from ..._numerics.series.modes import PARITIES
from ..._states.samples import Samples
from ..posed import Part
from .expansion import Expander, Leaf, Summands, Traits


class Operand(NamedTuple):
    """A state in a term, or its derivatives by all its parameters."""

    model: Representation
    x: np.ndarray
    is_tangent: bool = False


class Construction:
    """Expands inner products of named operands."""

    is_folded: bool

    def __init__(
        self, samples: Samples, operands: Mapping[StateId, Operand], leaves: Mapping[Node, Leaf]
    ) -> None:
        self._operands, self._grid, self._mesh = operands, samples.grid, samples.mesh
        traits = {name: _traits(operand.model) for name, operand in operands.items()}
        self.expander = Expander(samples, leaves, traits, self.is_folded)
        self._cache: dict[Any, Any] = {}

    def parts(
        self, bra: Summands, node: Node, extra: Summands, leads: Collection[StateId]
    ) -> Iterator[Part]:
        """Expand Re⟨bra|node + extra⟩, where each bra summand holds one of `leads`."""
        raise NotImplementedError


def _traits(model: Representation) -> Traits:
    return Traits(model.is_real, tuple(PARITIES.get(modes.kind) for modes in model.basis))
