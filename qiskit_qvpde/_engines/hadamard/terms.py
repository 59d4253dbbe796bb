"""The paper's construction: an inner product of summands as Hadamard tests, equal ones merged."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..._compiler.identity import StateId
from ..._problem.latex import name_latex, number_latex
from .expansion import AxisMove, Expander, MovedState, Summand, Summands, collect, common_cells


class TermOperator(NamedTuple):
    """One operator of a Hadamard test.

    Attributes:
        kind: `adder`, `cell` (the projector on one cell of an axis) or `diagonal`.
        name: The axis, or the Diagonal's state.
        value: The shift, the cell, or 1 for a conjugated state.
    """

    kind: str
    name: str
    value: int


@dataclass(frozen=True)
class Term:
    """Re(coefficient·⟨bra|operators|ket⟩), in which every state carries its scale.

    Attributes:
        coefficient: The number in front.
        bra: The bra's name. `u~` is u at the start of the step, and `g#1` a known function.
        operators: (kind, name, value) triples, as written: `("adder", axis, shift)`,
            `("cell", axis, index)` for a boundary term's projector, or
            `("diagonal", state, conjugated)`.
        ket: The ket's name.
        conjugated: Whether the bra's and the ket's amplitudes are conjugated.
    """

    coefficient: complex
    bra: str
    operators: tuple[TermOperator, ...]
    ket: str
    conjugated: tuple[bool, bool] = (False, False)
    _states: tuple[StateId, ...] = field(default=(), repr=False, compare=False)

    @property
    def is_norm(self) -> bool:
        """Whether it is a state's squared scale, which takes no circuit."""
        return self.bra == self.ket and not self.operators and len(set(self.conjugated)) == 1

    @property
    def latex(self) -> str:
        """The term, typeset."""
        text = "" if self.coefficient == 1 else number_latex(self.coefficient, 4) + r"\,"
        bra, ket = map(
            state_latex, (state_in(self, self.bra), state_in(self, self.ket)), self.conjugated
        )
        middle = " ".join(_operator_latex(self, operator) for operator in self.operators)
        return rf"{text}\langle {bra} | {middle + ' | ' if middle else ''}{ket} \rangle"

    def _repr_latex_(self) -> str:
        return rf"$\operatorname{{Re}}\left({self.latex}\right)$"


def state_in(term: Term, key: str) -> StateId:
    """Return the state that a term names by its key."""
    return next((name for name in term._states if name.key == key), StateId(key))


def state_latex(name: StateId, conjugated: bool = False) -> str:
    """Typeset a state's name."""
    stem = name.family
    text = (
        name_latex(stem) if stem.isidentifier() else "[" + re.sub(r"_(\w+)", r"_{\1}", stem) + "]"
    )
    time = "" if name.time is None else rf"t+{name.time:g}\tau"
    if name.is_previous:
        text = rf"\tilde{{{text}}}"
    elif marks := [str(mark) for mark in (name.stage.replace("′", "'"), time, name.link) if mark]:
        text = f"{{{text}}}^{{({','.join(marks)})}}"
    return rf"\overline{{{text}}}" if conjugated else text


def _operator_latex(term: Term, operator: TermOperator) -> str:
    kind, name, value = operator
    if kind == "diagonal":
        return rf"\hat D_{{{state_latex(state_in(term, name), bool(value))}}}"
    if kind == "cell":
        return rf"\hat P_{{{name_latex(name)}={value}}}"
    power = (r"\dagger " if value < 0 else "") + (str(abs(value)) if abs(value) > 1 else "")
    return rf"\hat A_{{{name_latex(name)}}}" + (f"^{{{power}}}" if power else "")


def inner_product(
    expander: Expander,
    bra: Summands,
    ket: Summands,
    leads: Collection[StateId],
    axes: dict[str, int],
) -> list[Term]:
    """Expand Re⟨bra|ket⟩. Each bra summand holds one of `leads`, which becomes the test's bra.

    A term is a sum over the grid of a product of shifted states, so it is the same under any
    reordering, under a common shift and, in its real part, under conjugation.
    """
    pairs = []
    for left, weight in bra.items():
        flipped = tuple(map(expander.conjugate, left.factors))
        for right, other in ket.items():
            if (cells := common_cells(left.cells, right.cells)) is not None:
                summand = Summand(flipped + right.factors, cells)
                pairs.append((summand, weight.conjugate() * other))
    sizes = list(axes.values())
    merged = collect(
        _canonical(expander, summand, weight, leads, sizes) for summand, weight in pairs
    )
    return [_term(expander, summand, weight, list(axes)) for summand, weight in merged.items()]


def _canonical(
    expander: Expander,
    summand: Summand,
    weight: complex,
    leads: Collection[StateId],
    sizes: Sequence[int],
) -> tuple[Summand, complex]:
    """Return the least of a summand's equivalent forms, with the bra's factor first."""
    conjugated = summand._replace(factors=tuple(map(expander.conjugate, summand.factors)))
    forms = [(form, weight) for form in _anchored(summand, leads, sizes)]
    forms += [(form, weight.conjugate()) for form in _anchored(conjugated, leads, sizes)]

    def rank(item: tuple[Summand, complex]) -> tuple:
        factors, cells = item[0]
        shifts = [[-move.shift for move in factor.moves] for factor in factors]
        return expander.conjugate(factors[0]).conjugated, shifts, factors, str(cells)

    best, weight = min(forms, key=rank)
    is_real = len({w for form, w in forms if form == best}) > 1
    return best, weight.real if is_real else weight


def _anchored(
    summand: Summand, leads: Collection[StateId], sizes: Sequence[int]
) -> Iterator[Summand]:
    for position, anchor in enumerate(summand.factors):
        if anchor.name not in leads:
            continue
        origin = list(zip(anchor.moves, sizes, strict=True))
        factors = [
            factor._replace(
                moves=tuple(
                    AxisMove((move.shift - by.shift + size // 2 - 1) % size - size // 2 + 1)
                    for move, (by, size) in zip(factor.moves, origin, strict=True)
                )
            )
            for factor in summand.factors
        ]
        cells = tuple(
            None if cell is None else (cell + by.shift) % size
            for cell, (by, size) in zip(summand.cells, origin, strict=True)
        )
        yield Summand((factors.pop(position), *sorted(factors)), cells)


def _term(expander: Expander, summand: Summand, weight: complex, axes: list[str]) -> Term:
    bra, *rest = summand.factors
    # A ket of the bra's own family shares its skeleton, which makes the test shallow.
    ket = max(rest, key=lambda f: (f.name.family == bra.name.family, _reach(f)))
    rest.remove(ket)
    cells = zip(axes, summand.cells, strict=True)
    operators = [TermOperator("cell", axis, cell) for axis, cell in cells if cell is not None]
    previous = bra
    for position, factor in enumerate([*sorted(rest, key=_reach), ket]):
        for axis, before, move in zip(axes, previous.moves, factor.moves, strict=True):
            if move != before:
                operators.append(TermOperator("adder", axis, move.shift - before.shift))
        if position < len(rest):
            operators.append(TermOperator("diagonal", factor.name.key, int(factor.conjugated)))
        previous = factor
    conjugated = expander.conjugate(bra).conjugated, ket.conjugated
    return Term(
        weight if weight.imag else weight.real,
        bra.name.key,
        tuple(operators),
        ket.name.key,
        conjugated,
        tuple(factor.name for factor in summand.factors),
    )


def _reach(factor: MovedState) -> tuple[int, tuple[AxisMove, ...]]:
    return sum(abs(move.shift) for move in factor.moves), factor.moves
