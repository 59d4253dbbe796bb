"""What the evaluation of a tree on trains is given, and what it returns."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

from ..._compiler.identity import StateId
from ..._compiler.nodes import Differenced, Edge, Node
from ..._numerics.tensors.kernels import Smoothing
from ..._numerics.tensors.sums import TrainTerm
from ..._numerics.tensors.trains import TrainOperator

# A product of operators, outermost first.
OperatorProduct = tuple[TrainOperator, ...]

# By a derivative's order: the qubits of an axis at which a filter's bias equals the rounding.
_FILTER_QUBITS = {1: 24, 2: 16, 3: 13, 4: 11}


@dataclass
class Form:
    """A tree as Σ operator·unknown + Σ operator·train."""

    operators: dict[StateId, list[OperatorProduct]] = field(
        default_factory=lambda: defaultdict(list)
    )
    terms: list[TrainTerm] = field(default_factory=list)

    def add(self, other: Form) -> None:
        """Add another tree."""
        self.terms += other.terms
        for name, operators in other.operators.items():
            self.operators[name] += operators


@dataclass(frozen=True)
class StencilFilters:
    """How a tree's stencils are kept from amplifying rounding, by axis.

    Attributes:
        smoothings: What multiplies the whole tree.
        filters: The length in cells of the filter that further stencils take, or 0 for none.
    """

    smoothings: tuple[Smoothing, ...]
    filters: tuple[float, ...]


def order(node: Node, axis: int) -> int:
    """Return the order of a tree's highest derivative along an axis, outside its edge cells."""
    if isinstance(node, Edge) and node.axis == axis:
        return 0
    own = node.stencil.order if isinstance(node, Differenced) and node.stencil.axis == axis else 0
    return own + max((order(child, axis) for child in node.children), default=0)


def filter_length(excess: int, qubits: int) -> float:
    """Return the length in cells of the filter for a derivative of some order, or 0."""
    spare = qubits - _FILTER_QUBITS.get(excess, _FILTER_QUBITS[4])
    return 2.0**spare if excess > 0 and spare > 0 else 0.0
