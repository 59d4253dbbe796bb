"""The paper's construction of a cost's Hadamard tests."""

from __future__ import annotations

import cmath
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import Node
from ..._errors import InputError
from ..._numerics.simulator.kernel import skeleton_states
from ..._overlaps.label import Label
from ..._overlaps.operators import Adder, Cell, Diagonal, Operator
from ..._overlaps.overlap import Overlap
from ..._overlaps.templates import Prepared, TreeTemplate, template_of
from ..._problem.grid import layout_of
from ...library import HadamardTest
from ..posed import Part
from .construction import Construction, Operand
from .expansion import Summands
from .terms import Term, inner_product, state_in


class PaperConstruction(Construction):
    """Adders, boundary projectors and the paper's Diagonals, between the ansätze themselves."""

    is_folded = False

    def terms(
        self, bra: Summands, node: Node, extra: Summands, leads: Collection[StateId]
    ) -> list[Term]:
        """Return the terms of Re⟨bra|node + extra⟩."""
        axes = dict(zip(self._grid.axes, layout_of(self._grid).shape, strict=True))
        return inner_product(
            self.expander, bra, self.expander.summands_of(node, extra), leads, axes
        )

    def parts(
        self, bra: Summands, node: Node, extra: Summands, leads: Collection[StateId]
    ) -> Iterator[Part]:
        """Expand Re⟨bra|node + extra⟩, where each bra summand holds one of `leads`."""
        return map(self.part, self.terms(bra, node, extra, leads))

    def merged_terms(
        self, blocks: Iterable[tuple[Summands, Node, Summands]], leads: Collection[StateId]
    ) -> list[Term]:
        """Return the terms of a sum of inner products, norms first and simple tests next."""
        sums: dict[Term, complex] = defaultdict(complex)
        for term in (term for block in blocks for term in self.terms(*block, leads)):
            sums[replace(term, coefficient=0)] += term.coefficient
        terms = (replace(t, coefficient=c if c.imag else c.real) for t, c in sums.items() if c)
        return sorted(terms, key=lambda term: (not term.is_norm, len(term.operators)))

    def part(self, term: Term) -> Part:
        """Return one term's tests, or its value if that is the ansatz's own geometry."""
        bra, ket, operands = state_in(term, term.bra), state_in(term, term.ket), self._operands
        part = Part(bra, slice(None), self.overlap(term))
        is_own = ket in operands and operands[ket].x is operands[bra].x
        if is_own and not term.operators and len(set(term.conjugated)) == 1:
            return part._replace(value=part.exact())
        return part

    def test(self, term: Term) -> HadamardTest:
        """Return one term as a bound circuit of labelled gates."""
        overlap = self.overlap(term)
        bra, operators, ket = overlap.parts(iter(overlap.angles()[0].tolist()))
        if isinstance(term.coefficient, complex):
            ket = ket.copy()
            ket.global_phase += cmath.phase(term.coefficient)
        return HadamardTest(bra, operators, ket)

    def overlap(self, term: Term) -> Overlap:
        """Return one term's tests."""
        scales, bra = self.prepared(state_in(term, term.bra), term.conjugated[0])
        (scale,), ket = self.prepared(state_in(term, term.ket), term.conjugated[1])
        operators: list[Operator] = []
        for kind, name, value in term.operators:
            if kind == "diagonal":
                (factor,), state = self.prepared(state_in(term, name), bool(value))
                scale = scale * factor
                operators.append(Diagonal(state))
            else:
                axis = list(self._grid.axes).index(name)
                operators.append((Adder if kind == "adder" else Cell)(axis, value))
        weights = complex(term.coefficient) * scale * scales
        between = "".join(f"{kind}({name}, {value})|" for kind, name, value in term.operators)
        label = Label(f"Re<{term.bra}|{between}{term.ket}>")
        return Overlap(layout_of(self._grid).qubits, bra, tuple(operators), ket, weights, label)

    def prepared(self, name: StateId, conjugated: bool) -> tuple[np.ndarray, Prepared]:
        """Return the scales and the normalized states of one name."""
        if (name, conjugated) not in self._cache:
            self._cache[name, conjugated] = self._prepare(name, conjugated)
        return self._cache[name, conjugated]

    def _prepare(self, name: StateId, conjugated: bool) -> tuple[np.ndarray, Prepared]:
        if name not in self._operands:
            if not self._mesh.is_whole:
                raise InputError(
                    "The paper's construction prepares each coefficient, source and lift with one "
                    f"rotation a grid point, and this grid has {self._mesh.num_points:,}. Use "
                    "construction='folded' with modes that suit the boundaries, or fewer qubits."
                )
            values = self.expander.data[name]
            tree = TreeTemplate(self._grid.num_qubits, np.isrealobj(values))
            return np.array([np.linalg.norm(values)]), tree.load(
                values.conj() if conjugated else values
            )
        model, x, is_tangent = self._operands[name]
        template = template_of(model, conjugated)
        if not is_tangent or model.is_linear:
            return template.at(np.eye(model.size) if is_tangent else x[None])
        # The derivative by a gate's angle is half the state with that angle advanced by π.
        skeleton, count = model.skeleton, template.num_angles
        angles = skeleton.angles(x[1:]) + np.pi * np.eye(count + 1, count, -1)
        return np.r_[1, np.full(count, x[0] / 2)], template.prepared(
            lambda: angles, lambda: skeleton_states(skeleton, angles).reshape(-1, *model.shape)
        )


def by_parameter(operand: Operand) -> Any:
    """Return the map from a tangent's rows to the model's parameters, or `None` if they agree."""
    from scipy.sparse import block_diag

    if operand.model.is_linear:
        return None
    return block_diag([[[1.0]], operand.model.skeleton.angles.jacobian(operand.x[1:]).T], "csr")
