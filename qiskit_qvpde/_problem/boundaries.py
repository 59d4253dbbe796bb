"""Boundary conditions."""

from __future__ import annotations

import cmath
import numbers
from dataclasses import dataclass, fields

from .._errors import InputError

Value = complex | str


@dataclass(frozen=True)
class Condition:
    """A relation a·u + b·u_x = value, imposed at a cell face through a ghost cell."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            is_number = isinstance(value, numbers.Complex) and cmath.isfinite(value)
            if not (is_number or isinstance(value, str)):
                raise InputError(
                    f"{type(self).__name__}'s {field.name} must be a finite number, or text such "
                    f"as 'sin(t)'; got {value!r}."
                )

    def _relation(self) -> tuple[Value, Value, Value]:
        raise NotImplementedError


@dataclass(frozen=True)
class Dirichlet(Condition):
    """The condition u = value.

    Args:
        value: A number, or text in `t`, the other coordinates and the constants.
    """

    value: Value = 0

    def _relation(self) -> tuple[Value, Value, Value]:
        return 1, 0, self.value


@dataclass(frozen=True)
class Neumann(Condition):
    """The condition u_x = slope, with u_x pointing along the axis at both ends.

    Args:
        slope: A number, or text in `t`, the other coordinates and the constants.
    """

    slope: Value = 0

    def _relation(self) -> tuple[Value, Value, Value]:
        return 0, 1, self.slope


@dataclass(frozen=True)
class Robin(Condition):
    """The condition a·u + b·u_x = value, with u_x pointing along the axis at both ends.

    Args:
        a: A real number, or text in the constants.
        b: A real number, or text in the constants.
        value: A number, or text in `t`, the other coordinates and the constants.
    """

    a: float | str
    b: float | str
    value: Value = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.a == 0 and self.b == 0:
            raise InputError("Robin needs a or b to be nonzero; with both 0 it says nothing of u.")

    def _relation(self) -> tuple[Value, Value, Value]:
        return self.a, self.b, self.value


@dataclass(frozen=True)
class Flux(Condition):
    """The condition J = value, for an equation written as u_t + ∂ₓJ = sources.

    J points along the axis at both ends, so a positive value feeds the lower end and drains the
    upper one. `Flux(0)` closes a wall to diffusion and drift alike.

    Args:
        value: A number, or text in `t`, the other coordinates and the constants.
    """

    value: Value = 0


@dataclass(frozen=True)
class Outflow(Condition):
    """No condition: the solution leaves freely, continued past the end as a straight line."""
