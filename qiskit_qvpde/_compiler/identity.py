"""What tells one state of a step from another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property, total_ordering
from typing import Any, Literal


class _Interned(type):
    """Makes equal instances one object, so that a step's many look-ups go by identity."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        made = super().__call__(*arguments, **keywords)
        return _INSTANCES.setdefault(made.__reduce__(), made)


_INSTANCES: dict[object, object] = {}


@total_ordering
@dataclass(frozen=True, eq=False)
class StateId(metaclass=_Interned):
    """One state of a step. `str` gives the key that users see, such as `u~` or `exp(u)@2#3`.

    Attributes:
        family: The field or intermediate. A family shares one ansatz.
        is_previous: Whether it is an evolving field at the start of the step.
        stage: The scheme's stage, with a prime for each pass still to come. It is empty for a
            field at the end of the step, and for an intermediate at the start.
        time: When its known functions are taken, in steps, if that is not its stage's time.
        link: Its place in the chain of fits that builds an analytic function, or 0.
        role: `∂` for the state's derivatives by its parameters, and `δ` for a change of it.
    """

    family: str
    is_previous: bool = False
    stage: str = ""
    time: float | None = None
    link: int = 0
    role: Literal["", "∂", "δ"] = ""

    @cached_property
    def key(self) -> str:
        """The name in costs, terms and checkpoints."""
        stage = f"@{self.stage}" if self.stage else "~" * self.is_previous
        time = "" if self.time is None else f"(t+{self.time:g}τ)"
        return f"{self.role}{self.family}{stage}{time}" + f"#{self.link}" * bool(self.link)

    @cached_property
    def line(self) -> str:
        """Names the states that warm-start one another: a family, or one link of its chain."""
        return StateId(self.family, link=self.link).key

    @cached_property
    def tangent(self) -> StateId:
        """Its derivatives by its parameters."""
        return replace(self, role="∂")

    @cached_property
    def change(self) -> StateId:
        """A step away from it."""
        return replace(self, role="δ")

    def __str__(self) -> str:
        return self.key

    def __reduce__(self) -> tuple[type[StateId], tuple[object, ...]]:
        return StateId, (self.family, self.is_previous, self.stage, self.time, self.link, self.role)

    def __lt__(self, other: StateId) -> bool:
        return self.key < other.key


@cache
def previous(field: str) -> StateId:
    """Name an evolving field at the start of the step."""
    return StateId(field, is_previous=True)


@cache
def current(field: str) -> StateId:
    """Name what a step finds of a field: its end if it evolves, and otherwise its start."""
    return StateId(field)


@cache
def rate_of(field: str) -> StateId:
    """Name an evolving field's right-hand side."""
    return StateId(f"d{field}/dt")
