"""The stages of a step, and which factor of each term an implicit stage keeps unknown."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from .._problem.polynomial import Factor, Field, Function, Monomial
from .identity import StateId


@dataclass(frozen=True)
class Level:
    """The fields at one stage of a step.

    Attributes:
        label: What sets the names of this level's intermediates apart.
        stage: The fields' own time, in steps from the start of the step.
        fields: Each evolving field's state.
        time: The time that an explicit `t` stands for.
        unknowns: The states that stand for some fields in one factor of each term.
        own: The field whose equation is being built.
        ahead: The states that an implicit stage trains, which its switches must agree with.
    """

    label: str
    stage: float
    fields: Mapping[str, StateId]
    time: float
    unknowns: Mapping[str, StateId] = field(default_factory=dict)
    own: str = ""
    ahead: Mapping[str, StateId] = field(default_factory=dict)

    @property
    def lagged(self) -> Level:
        """The same level with nothing unknown."""
        return replace(self, unknowns={}) if self.unknowns else self


def carrier_last(factors: Monomial, level: Level) -> list[tuple[Factor, Level]]:
    """Pair each factor with its level. Only the last, the carrier, keeps the unknowns.

    It is the highest derivative, or else a factor that the term is linear in, or else the
    equation's own field.
    """
    if not factors:
        return []
    ranks = [
        (*rank[:2], factors.count(factor) == 1, rank[2])
        for factor in factors
        for rank in [_rank(factor, level)]
    ]
    last = max(range(len(factors)), key=ranks.__getitem__)
    others = [(factor, level.lagged) for factor in factors[:last] + factors[last + 1 :]]
    return [*others, (factors[last], level)]


def is_unknown(factor: Factor, level: Level) -> bool:
    """Whether a factor can stay linear in one of a level's unknowns."""
    return _rank(factor, level)[0]


def _rank(factor: Factor, level: Level) -> tuple[bool, int, bool]:
    """Order factors by whether they can stay unknown, their derivative, and being the own field."""
    if isinstance(factor, Field):
        return factor.name in level.unknowns and not factor.conjugated, 0, factor.name == level.own
    if isinstance(factor, Function):
        return False, 0, False
    stays, order, is_own = max(_rank(f, level) for f in factor.operand.terms[0][0])
    return stays, order + sum(k for _, k in factor.orders), is_own
