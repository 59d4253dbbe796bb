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
                    f"as 'sin(t)'; got {value!r}. For a callable, put it in the problem's "
                    "constants and name it here, as in Dirichlet('g')."
                )

    def _relation(self) -> tuple[Value, Value, Value]:
        raise NotImplementedError


@dataclass(frozen=True)
class Dirichlet(Condition):
    """The condition u = value.

    Args:
        value: A number, or text in `t`, the other coordinates and the constants.

    Example:
        A rod whose ends are held at 0 and 8 settles to u = 8x.

        >>> from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, solve_classically
        >>> rod = Grid(x=Axis(0, 1, 2, (Dirichlet(0), Dirichlet(8))))
        >>> problem = PDEProblem("u_t = u_xx", rod, 0, (0, 100))
        >>> print(solve_classically(problem, num_timesteps=20).values(step=-1).round(3))
        [1. 3. 5. 7.]
    """

    value: Value = 0

    def _relation(self) -> tuple[Value, Value, Value]:
        return 1, 0, self.value


@dataclass(frozen=True)
class Neumann(Condition):
    """The condition u_x = slope, with u_x pointing along the axis at both ends.

    Args:
        slope: A number, or text in `t`, the other coordinates and the constants.

    Example:
        A rod held at 0 on the left, with slope 8 on the right, settles to u = 8x.

        >>> from qiskit_qvpde import Axis, Dirichlet, Grid, Neumann, PDEProblem, solve_classically
        >>> rod = Grid(x=Axis(0, 1, 2, (Dirichlet(0), Neumann(8))))
        >>> problem = PDEProblem("u_t = u_xx", rod, 0, (0, 100))
        >>> print(solve_classically(problem, num_timesteps=20).values(step=-1).round(3))
        [1. 3. 5. 7.]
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

    Example:
        A rod held at 0 on the left, with u + u_x = 16 on the right, settles to u = 8x.

        >>> from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, Robin, solve_classically
        >>> rod = Grid(x=Axis(0, 1, 2, (Dirichlet(0), Robin(1, 1, 16))))
        >>> problem = PDEProblem("u_t = u_xx", rod, 0, (0, 100))
        >>> print(solve_classically(problem, num_timesteps=20).values(step=-1).round(3))
        [1. 3. 5. 7.]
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

    Example:
        An inflow of 3 for two units of time fills a closed unit interval to a mean of 6.

        >>> from qiskit_qvpde import Axis, Flux, Grid, PDEProblem, solve_classically
        >>> tank = Grid(x=Axis(0, 1, 4, (Flux(3), Flux(0))))
        >>> problem = PDEProblem("u_t = u_xx - u_x", tank, 0, (0, 2))
        >>> print(solve_classically(problem, num_timesteps=10).values(step=-1).mean().round(6))
        6.0
    """

    value: Value = 0


@dataclass(frozen=True)
class Outflow(Condition):
    """No condition: the solution leaves freely, continued past the end as a straight line.

    A wave of second order in time leaves too, by Sommerfeld's radiation condition.

    Example:
        A ramp drifts out of a pipe and keeps its shape, u = 8(x − t).

        >>> from qiskit_qvpde import Axis, Dirichlet, Grid, Outflow, PDEProblem, solve_classically
        >>> pipe = Grid(x=Axis(0, 1, 2, (Dirichlet("-8*t"), Outflow())))
        >>> problem = PDEProblem("u_t = -u_x", pipe, "8*x", (0, 0.5))
        >>> print(solve_classically(problem, num_timesteps=10).values(step=-1).round(3))
        [-3. -1.  1.  3.]
    """
