"""A PDE with its grid, initial data and time span."""

from __future__ import annotations

import math
import numbers
import weakref
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from .._errors import InputError
from .._memory import require_memory
from .data import Constant, as_given, read_constants
from .equations import Equation, System
from .events import Change, Event, FieldTexts, checked_events, checked_texts, read_bounds
from .formulas import forget, formula_of
from .grid import Grid, with_qubits
from .initial import Initial, InitialValues, Start, read_initial
from .jumps import require_harmless_spikes, with_divergences_folded
from .latex import Printer, constant_latex, name_latex, number_latex
from .patterns import MOST_SWITCHED_QUBITS
from .reader import Reader
from .second_order import with_velocities
from .statement import Statement
from .tables import ArrayTable, Table, time_axis
from .tabulated import tables_in
from .wall_advice import refuse_fields_in_walls
from .walls import read_walls

# A step holds a few dozen grid-sized arrays at its peak.
_BYTES_PER_POINT = 256
# Arrays up to this size may linger in SymPy's bounded caches.
_LIGHT_BYTES = 2**16


class PDEProblem:
    """Equations in time, with their grid, initial data and time span.

    Args:
        equations: One equation or a list. `u_t = …` or `u_tt = …` evolves a field, `chi = …`
            names an intermediate state, and any other linear relation, such as
            `laplace(psi) = -w`, is a constraint.
        grid: The axes and their boundaries.
        initial: Text, a callable of the coordinates, an array of the grid's shape, a `FieldState`
            or a bound circuit. For a system, a dict of these by evolving field, with `"u_t"`
            beside `"u"` where there is `u_tt`.
        t_span: The first and the last time. It may run backwards.
        constants: Values by name, for the equations, the initial data and the boundaries. Each is
            a number, an array of the grid's shape or a callable. A callable's parameters that are
            named after the axes or `t` are matched by name, and any others take the axes in order.
        advection: How first derivatives are differenced. `"central"` is of second order.
            `"upwind"` is of first order and monotone: it makes no new extreme at a front or shock.
        events: Text by time. At that time the field becomes that expression of itself, such as
            `"max(V, K - S)"`, or `"V(S - D)"` for its value at another place. A system takes a
            dict by field. Steps land on these times, and results hold the field after the event.
        lower_bound: Text in the coordinates, time and the constants. The field never falls below
            it, and obeys its equation where it is above. A system takes a dict by field.

    Attributes:
        equations: The equations as typed.
        grid: The grid.
        initial: Each evolving field's initial values on the grid, computed when asked for.
        t_span: The first and the last time.
        constants: The constants.
        advection: How first derivatives are differenced.
        events: The events, in the order in which a run meets them.
        lower_bound: The lower bound, or `None`.
        fields: The names of the fields: those that evolve, then intermediates and constraints.

    Raises:
        InputError: For any mistake in the above, with the place in the text where there is one.

    Example:
        >>> from qiskit_qvpde import Axis, Grid, PDEProblem
        >>> grid = Grid(x=Axis(-3, 3, num_qubits=6))
        >>> burgers = PDEProblem("u_t = nu*u_xx - u*u_x", grid, "exp(-x**2)", (0, 1), {"nu": 0.1})
        >>> burgers.fields, burgers.initial["u"].shape
        (('u',), (64,))
    """

    _is_steady = False

    def __init__(
        self,
        equations: str | Sequence[str],
        grid: Grid,
        initial: Initial | Mapping[str, Initial],
        t_span: Sequence[float],
        constants: Mapping[str, Constant] | None = None,
        *,
        advection: str = "central",
        events: Mapping[float, str | float | Mapping[str, str | float]] | None = None,
        lower_bound: str | float | Mapping[str, str | float] | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, as in Grid(x=Axis(0, 1, 5)); got {grid!r}.")
        if advection not in ("central", "upwind"):
            raise InputError(f"advection must be 'central' or 'upwind'; got {advection!r:.80}.")
        self.grid, self.advection = grid, advection
        self.equations = _checked_texts(equations)
        self.t_span = _checked_span(t_span)
        span = None if self._is_steady else time_axis(self.t_span)
        values = read_constants({} if constants is None else constants, grid, span)
        self.constants = {name: as_given(value) for name, value in values.items()}
        reader = Reader(
            tuple(grid.axes),
            {name: formula_of(name, value) for name, value in values.items()},
            [name for name, value in values.items() if isinstance(value, Table)],
        )
        system, reader = self._parsed(reader)
        self._system = system
        reader = reader.for_values(system.names, system.coefficients)
        try:
            starts = self._started(initial, reader)
        except InputError:
            # Data that does not match the equations is often right, and an equation wrong.
            system.normal_form(())
            raise
        self.events = checked_events({} if events is None else events, system, self.t_span)
        self.lower_bound: FieldTexts | None = None
        if lower_bound is not None:
            self.lower_bound = checked_texts(lower_bound, system, "lower_bound", "'K - S'")
        bounds = read_bounds(self.lower_bound, system, reader, grid, self.t_span[0])
        parsed = [Event.read(*each, system, bounds) for each in self.events.items()]
        refuse_fields_in_walls(grid, reader, system.evolving)
        walls = with_velocities(read_walls(grid, reader), system.second_order, list(grid.axes))
        complex_data = {name for name, start in starts.items() if start.is_complex}
        for (name, _), pair in walls.items():
            if any(wall.is_complex for wall in pair):
                complex_data |= set(starts) if name is None else {name, name.rpartition("_")[0]}
        normal, complex_fields, changes = _normal_form(system, parsed, grid, complex_data)
        if unordered := sorted(complex_fields & bounds.keys()):
            raise InputError(
                f"lower_bound needs a real field, but {unordered[0]} is complex, since its "
                "equation or data is. Evolve its real and imaginary parts as two fields."
            )
        first = None
        if changes.pop(self.t_span[0], None):
            first = parsed[0].applied(starts, grid, complex_fields)
        self.initial = InitialValues(grid, first or starts)
        normal = [with_divergences_folded(each, grid) for each in normal]
        self._statement = Statement(
            grid,
            reader,
            tuple(normal),
            system.evolving,
            frozenset(complex_fields),
            walls,
            values,
            starts,
            self._is_steady,
            first,
            changes,
            bounds,
        )
        self.fields = tuple(equation.field for equation in normal)
        for name, axis in walls:
            x = list(grid.axes)[axis]
            if name is not None and name.removesuffix(f"_{x}{x}") not in self.fields:
                raise InputError(
                    f"Axis {x} has a boundary condition for {name!r}, which is no field. The "
                    f"fields are: {', '.join(self.fields)}. A slope is given as Neumann(...) on "
                    f"the field itself, and a second condition only on its {x}{x} derivative."
                )
        if not all(_is_light(table) for _, table in _tables(self._statement)):
            weakref.finalize(self, forget).atexit = False

    def _parsed(self, reader: Reader) -> tuple[System, Reader]:
        return System(self.equations, reader), reader

    def _started(self, initial: object, reader: Reader) -> dict[str, Start]:
        return read_initial(initial, self._system.evolving, self.grid, reader, self.t_span[0])

    def __reduce__(self) -> tuple[object, ...]:
        statement = self._statement
        initial = {name: start.source or start for name, start in statement.starts.items()}
        arguments = self.equations, self.grid, initial, self.t_span, statement.constants
        return partial(PDEProblem, **options_of(self)), arguments

    def __repr__(self) -> str:
        constants = ", ".join(f"{name!r}: {v!r}" for name, v in self._statement.constants.items())
        return (
            f"PDEProblem({list(self.equations)}, {self.grid!r}, t_span={self.t_span}, "
            f"constants={{{constants}}}{shown_options(self)})"
        )

    def _repr_latex_(self) -> str:
        spans = [
            rf"{name_latex(name)} \in [{number_latex(axis.start)}, {number_latex(axis.stop)}]"
            rf"\ ({axis.size}\text{{ points}})"
            for name, axis in self.grid.axes.items()
        ]
        if not self._is_steady:
            spans.append("t: " + r" \to ".join(map(number_latex, self.t_span)))
        constants = [constant_latex(*pair) for pair in self._statement.constants.items()]
        rules = [
            rf"{name_latex(name)} \geq {Printer().doprint(bound)}"
            for name, bound in self._statement.bounds.items()
        ]
        if times := list(map(number_latex, self.events)):
            times[2:-1] = [r"\dots"] if times[4:] else times[2:-1]
            rules.append(r"\text{events at } t = " + ", ".join(times))
        lines = self._system.latex() + [
            "&" + r",\quad ".join(row) for row in (rules, spans, constants) if row
        ]
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def statement_of(problem: PDEProblem) -> Statement:
    """Return a problem's parsed form."""
    return problem._statement


def options_of(problem: PDEProblem) -> dict[str, Any]:
    """Return the keyword arguments that restate a problem, but for those at their defaults."""
    options = {"advection": None if problem.advection == "central" else problem.advection}
    given = options | {"events": problem.events, "lower_bound": problem.lower_bound}
    return {name: value for name, value in given.items() if value}


def shown_options(problem: PDEProblem) -> str:
    """Return a problem's keyword arguments as they end its `repr`."""
    return "".join(f", {name}={value!r}" for name, value in options_of(problem).items())


def problem_latex(problem: PDEProblem) -> str:
    """Typeset a problem as a notebook shows it."""
    return problem._repr_latex_()


def require_problem(problem: object) -> None:
    """Refuse anything but a `PDEProblem` whose data is unchanged, and safe to differentiate."""
    if not isinstance(problem, PDEProblem):
        remedy = " VariationalSolver solves a SteadyProblem." * hasattr(problem, "eigenvalue")
        raise InputError(f"Expected a PDEProblem; got {problem!r:.80}.{remedy}")
    for role, table in _tables(problem._statement):
        table.require_solvable(role)
    if problem._statement.has_switches and problem.grid.num_qubits > MOST_SWITCHED_QUBITS:
        raise InputError(
            "lower_bound, and max, min, abs, sign and Heaviside of a field, choose a branch at "
            f"every point, so they need a grid of at most {MOST_SWITCHED_QUBITS} qubits; got "
            f"{problem.grid.num_qubits}. Use fewer."
        )
    # This waits for a solver, so that the files of such problems still open.
    for equation in problem._statement.equations:
        require_harmless_spikes(equation, problem.grid, sum(problem.t_span) / 2)


def require_grid_memory(problem: PDEProblem) -> None:
    """Refuse to step a problem on whole vectors where they cannot fit."""
    qubits = problem.grid.num_qubits
    require_memory(
        _BYTES_PER_POINT * 2.0**qubits * len(problem.initial),
        f"A problem on {qubits} qubits ({2**qubits:,} points)",
        "Use fewer qubits: each one halves the need.",
    )


def coarsened(problem: PDEProblem, qubits: Sequence[int]) -> PDEProblem:
    """Return the same problem, with the same known functions, on these qubits for each axis."""
    statement = problem._statement
    starts = {
        name: replace(start, source=None, function=None) for name, start in statement.starts.items()
    }
    return PDEProblem(
        problem.equations,
        with_qubits(problem.grid, qubits),
        starts,
        problem.t_span,
        statement.constants,
        **options_of(problem),
    )


def _normal_form(
    system: System, events: Sequence[Event], grid: Grid, complex_data: set[str]
) -> tuple[list[Equation], set[str], dict[float, tuple[Change, ...]]]:
    """Return the equations, the complex fields and the events. An event may make one complex."""
    normal, found = system.normal_form(complex_data)
    changes = {event.time: event.changes(grid, found) for event in events}
    more = {u for each in changes.values() for u, body in each[-1] if not body.is_real} - found
    return _normal_form(system, events, grid, found | more) if more else (normal, found, changes)


def _tables(statement: Statement) -> Iterator[tuple[str, Table]]:
    for name, value in statement.constants.items():
        if isinstance(value, Table):
            yield f"The constant {name}", value
    for name, formula in statement.initial.items():
        for table in tables_in(formula):
            yield f"The initial data of {name}", table


def _is_light(table: Table) -> bool:
    return isinstance(table, ArrayTable) and table.values.nbytes <= _LIGHT_BYTES


def _checked_texts(equations: object) -> tuple[str, ...]:
    texts = (equations,) if isinstance(equations, str) else equations
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(t, str) for t in texts):
        raise InputError(
            f"equations must be text such as 'u_t = u_xx', or a list of texts; got {equations!r}."
        )
    return tuple(texts)


def _checked_span(t_span: Sequence[float]) -> tuple[float, float]:
    try:
        start, stop = (float(t) for t in t_span if isinstance(t, numbers.Real))
        if len(t_span) == 2 and math.isfinite(stop - start) and start != stop:
            return start, stop
    except (TypeError, ValueError):
        pass
    raise InputError(f"t_span must be two different finite times, as in (0, 1); got {t_span!r}.")
