"""Equations with no time, and ground states."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy

from .._errors import InputError
from .data import Constant
from .equations import System
from .formulas import TIME, Scalar, coordinate
from .grid import Axis, Grid
from .initial import Initial, InitialValues, Start, read_initial
from .problem import PDEProblem, problem_latex, require_problem, shown_options
from .reader import Reader
from .steady_system import SteadySystem
from .syntax import normal_name
from .walls import Wall, read_walls

Guess = Initial | Mapping[str, Initial] | None
Bound = str | float | Mapping[str, str | float] | None


class SteadyProblem:
    """Equations with no time: a boundary-value problem, or a ground state.

    Args:
        equations: One equation or a list, linear or not, with one field for each. `w = …` names an
            intermediate.
        grid: The axes and their boundaries.
        guess: Where the search starts, in any form that initial data takes. For a system, a dict
            for some or all of its fields. Where there are several solutions, it chooses.
        constants: Values by name, as for `PDEProblem`.
        eigenvalue: The name of an unknown real number that multiplies a field. It asks for the
            ground state.
        norm: With an eigenvalue, √∫|u|², summed over the fields that it multiplies.
        advection: As for `PDEProblem`.
        lower_bound: Text that the field never falls below. Where it is above, it obeys its
            equation. A system takes a dict by field.

    Attributes:
        equations: The equations as typed.
        grid: The grid.
        guess: The values on the grid of each guess that was given.
        constants: The constants.
        eigenvalue: The eigenvalue's name, or `None`.
        norm: The ground state's norm.
        advection: How first derivatives are differenced.
        lower_bound: The lower bound, or `None`.
        fields: The names of the fields: the unknowns, then the intermediates.

    Raises:
        InputError: For any mistake in the above, with the place in the text where there is one.

    Example:
        >>> from qiskit_qvpde import Axis, Dirichlet, Grid, SteadyProblem
        >>> grid = Grid(x=Axis(0, 1, 8, Dirichlet(0)))
        >>> SteadyProblem("u_xx + 3*exp(u) = 0", grid).fields
        ('u',)
        >>> SteadyProblem("E*psi = -psi_xx/2 + x*psi", grid, eigenvalue="E").fields
        ('psi',)
    """

    def __init__(
        self,
        equations: str | Sequence[str],
        grid: Grid,
        guess: Guess = None,
        constants: Mapping[str, Constant] | None = None,
        *,
        eigenvalue: str | None = None,
        norm: float = 1,
        advection: str = "central",
        lower_bound: Bound = None,
    ) -> None:
        options = eigenvalue, norm, advection, lower_bound
        self._take(Relaxation(equations, grid, guess, constants, *options))

    def _take(self, inner: Relaxation) -> None:
        self._inner, self.equations, self.grid = inner, inner.equations, inner.grid
        self.guess, self.constants = InitialValues(inner.grid, inner.guesses), inner.constants
        self.eigenvalue, self.norm = inner.eigenvalue, inner.norm
        self.advection, self.fields = inner.advection, inner.fields
        self.lower_bound = inner.lower_bound

    def __repr__(self) -> str:
        return repr(self._inner)

    def _repr_latex_(self) -> str:
        return problem_latex(self._inner)


class Relaxation(PDEProblem):
    """A steady problem as the compiler reads it: fields that evolve until nothing changes.

    Attributes:
        guesses: The starts that the user gave.
    """

    _is_steady = True
    eigenvalue: str | None
    norm: float

    def __init__(
        self,
        equations: str | Sequence[str],
        grid: Grid,
        guess: Guess,
        constants: Mapping[str, Constant] | None,
        eigenvalue: str | None,
        norm: float,
        advection: str = "central",
        lower_bound: Bound = None,
    ) -> None:
        if not (isinstance(norm, numbers.Real) and 1e-70 < float(norm) < 1e70):
            raise InputError(f"norm must be a positive number; got {norm!r:.80}.")
        if eigenvalue is None and norm != 1:
            raise InputError("norm belongs to a ground state. Name its eigenvalue=, or drop norm=.")
        if eigenvalue is not None and not (
            isinstance(eigenvalue, str) and eigenvalue.isidentifier()
        ):
            raise InputError(f"eigenvalue must be a name such as 'mu'; got {eigenvalue!r:.80}.")
        self.eigenvalue, self.norm = eigenvalue and normal_name(eigenvalue), float(norm)
        given = {} if guess is None else guess
        super().__init__(
            equations, grid, given, (0, 1), constants, advection=advection, lower_bound=lower_bound
        )
        statement = self._statement
        if any(bound.has(TIME) for bound in statement.bounds.values()):
            raise InputError("A steady problem's lower_bound cannot name t. Put a number for it.")
        if self.eigenvalue and statement.bounds:
            raise InputError(
                "A ground state cannot take lower_bound, since its norm already fixes its size. "
                "Drop lower_bound or eigenvalue."
            )
        walls = [wall for pair in statement.walls.values() for wall in pair]
        if any(sympy.Tuple(wall.offset, wall.flux or 0).has(TIME) for wall in walls):
            raise InputError(
                "A steady problem's boundary values cannot name t. Put a number for it."
            )
        used = {symbol.name for each in statement.equations for symbol in each.body.symbols}
        if self.eigenvalue and self.eigenvalue not in used:
            raise InputError(
                f"The eigenvalue {eigenvalue} multiplies no field. Write it as in "
                f"'{eigenvalue}*{self.fields[0]} = ...'."
            )

    def _parsed(self, reader: Reader) -> tuple[System, Reader]:
        if (name := self.eigenvalue) is not None:
            if reader.is_known(name):
                raise InputError(
                    f"The eigenvalue {name} is unknown, so it cannot also be t, an axis or a "
                    "constant. Rename it, or remove it from constants."
                )
            reader = replace(reader, constants={**reader.constants, name: Scalar(name, real=True)})
        return SteadySystem(self.equations, reader), reader

    def _started(self, initial: object, reader: Reader) -> dict[str, Start]:
        unknowns = self._system.evolving
        if not isinstance(initial, Mapping):
            initial = {unknowns[0]: initial} if len(unknowns) == 1 else None
        names = {normal_name(str(name)): name for name in initial or ()}
        if initial is None or not set(names) <= set(self._system.names):
            raise InputError(
                f"guess must be a dict by field, for any of {list(unknowns)}; got "
                f"{list(names) or 'a single guess'}."
            )
        given = {name: initial[names[name]] for name in unknowns if name in names}
        try:
            self.guesses = read_initial(given, list(given), self.grid, reader, 0.0)
        except InputError as error:
            raise InputError(str(error).replace("initial data of", "guess for")) from None
        return {name: self.guesses.get(name) or self._default(name, reader) for name in unknowns}

    def _default(self, name: str, reader: Reader) -> Start:
        """Join the boundary values by a straight line, or for a ground state take half a wave."""
        try:
            rules = read_walls(self.grid, reader)
        except InputError:
            rules = {}
        formula: sympy.Expr = sympy.S.One if self.eigenvalue else sympy.S.Zero
        for position, (x, axis) in enumerate(self.grid.axes.items()):
            walls = rules.get((name, position), rules.get((None, position), (Wall(), Wall())))
            ends = [wall.offset / 2 if wall.is_dirichlet else None for wall in walls]
            along = fraction_along(x, axis)
            if self.eigenvalue:
                for end, distance in zip(ends, (along, 1 - along), strict=True):
                    formula *= 1 if end is None else sympy.sin(sympy.pi * distance / 2)
            elif formula == 0 and (values := [end for end in ends if end is not None]):
                formula = values[0] + (values[-1] - values[0]) * along
        return Start(formula, False, None)

    def __reduce__(self) -> tuple[object, ...]:
        guess = {name: start.source for name, start in self.guesses.items()}
        options = self.eigenvalue, self.norm, self.advection, self.lower_bound
        return Relaxation, (self.equations, self.grid, guess, self._statement.constants, *options)

    def __repr__(self) -> str:
        constants = ", ".join(f"{name!r}: {v!r}" for name, v in self._statement.constants.items())
        options = f", eigenvalue={self.eigenvalue!r}, norm={self.norm:g}" * bool(self.eigenvalue)
        options += shown_options(self)
        return (
            f"SteadyProblem({list(self.equations)}, {self.grid!r}, "
            f"constants={{{constants}}}{options})"
        )


def fraction_along(name: str, axis: Axis) -> sympy.Expr:
    """Return the formula that runs from 0 to 1 along an axis."""
    return (coordinate(name) - axis.start) / (axis.stop - axis.start)


def volume_of(grid: Grid) -> float:
    """Return the domain's length, area or volume."""
    return math.prod(axis.stop - axis.start for axis in grid.axes.values())


def relaxation_of(problem: object) -> Relaxation:
    """Return a steady problem's inner form, and refuse anything else."""
    if not isinstance(problem, SteadyProblem):
        remedy = " VariationalTimeStepper evolves a PDEProblem." * isinstance(problem, PDEProblem)
        raise InputError(f"Expected a SteadyProblem; got {problem!r:.80}.{remedy}")
    require_problem(problem._inner)
    return problem._inner


def steady_problem_of(inner: Relaxation) -> SteadyProblem:
    """Invert `relaxation_of`."""
    problem = SteadyProblem.__new__(SteadyProblem)
    problem._take(inner)
    return problem
