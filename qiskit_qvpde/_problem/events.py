"""What acts on a field beside its equation: events at given times, and a lower bound."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import sympy

from .._errors import InputError
from .equations import System
from .formulas import TIME, coordinate, differentiate, evaluate, substituted
from .grid import Grid, probe_points
from .initial import Start
from .polynomial import Field, Polynomial, expand
from .reader import Difference, Displaced, Integral, Reader, has_fields, time_derivatives
from .second_order import velocity_of
from .syntax import normal_name

# Text for a problem's one field, or a dict of texts by field.
FieldTexts = str | dict[str, str]
# What some fields become, all at once, as expressions of the fields just before.
Change = tuple[tuple[str, Polynomial], ...]

# Two times are one if they differ by this fraction of the span.
SAME_TIME = 1e-12
# A field is moved by at most one cell a fit.
_MOST_CELLS_MOVED = 2048


def checked_texts(given: object, system: System, role: str, example: str) -> FieldTexts:
    """Return text or a dict of texts, once it is clear which evolving field each is for."""
    fields = _primary_fields(system)
    if not isinstance(given, Mapping):
        if fields[1:]:
            raise InputError(
                f"In a system, {role} must be a dict by field, as in {{{fields[0]!r}: ...}}; got "
                f"{given!r:.80}."
            )
        return _text(given, role, example)
    texts = {normal_name(str(name)): _text(text, role, example) for name, text in given.items()}
    if not texts or not set(texts) <= set(system.evolving):
        raise InputError(
            f"The keys of {role} must be among the fields {list(system.evolving)}; got "
            f"{list(texts)}. Intermediates and constraints follow from those."
        )
    return texts


def checked_events(
    events: object, system: System, t_span: Sequence[float]
) -> dict[float, FieldTexts]:
    """Return the events in the order in which a run meets them."""
    example = f"'max({system.evolving[0]}, 0)'"
    if not isinstance(events, Mapping):
        raise InputError(
            f"events must be a dict by time, as in {{{t_span[1]:g}: {example}}}; got "
            f"{events!r:.80}."
        )
    (start, stop), found = t_span, {}
    for time, given in events.items():
        is_number = isinstance(time, numbers.Real) and not isinstance(time, bool)
        share = (float(time) - start) / (stop - start) if is_number else math.nan
        if not -SAME_TIME <= share <= 1 + SAME_TIME:
            raise InputError(
                f"An event's time must be a number within t_span, {start:g} to {stop:g}; got "
                f"{time!r:.80}. Leave the event out, or widen the span."
            )
        end = start if share <= SAME_TIME else stop if share >= 1 - SAME_TIME else float(time)
        found[float(time)] = end, checked_texts(given, system, f"the event at {end:g}", example)
    ordered = [found[time] for time in sorted(found, reverse=stop < start)]
    for (earlier, _), (later, _) in pairwise(ordered):
        if abs(later - earlier) <= 2 * SAME_TIME * abs(stop - start):
            raise InputError(
                f"Two events fall on t = {later:g}, to within rounding. Join them in one "
                "expression."
            )
    return dict(ordered)


def read_bounds(
    texts: FieldTexts | None, system: System, reader: Reader, grid: Grid, time: float
) -> dict[str, sympy.Expr]:
    """Return each field's lower bound, as a formula in the coordinates and time."""
    bounds = {}
    for name, text in _by_field(texts or {}, system).items():
        if name in system.second_order:
            raise InputError(
                f"lower_bound needs an equation of first order in time, but {name} has {name}_tt, "
                "and a bound does not say how it rebounds. Add a stiff spring to the equation, as "
                f"in '... + 1e4*max({text} - {name}, 0)'."
            )
        formula = bounds[name] = reader.read_value(text, f"the lower bound of {name}")
        values = evaluate(formula, probe_points(grid) | {"t": time})
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(
                f"A lower bound must be real and finite on the whole grid, and {text!r} is not. "
                f"Where {name} is to be free, give a bound that lies below it."
            )
    return bounds


@dataclass(frozen=True)
class Event:
    """An event as it was typed.

    Attributes:
        expressions: What each field that changes becomes.
    """

    time: float
    expressions: tuple[tuple[str, sympy.Expr], ...]

    @staticmethod
    def read(
        time: float, texts: FieldTexts, system: System, bounds: Mapping[str, sympy.Expr]
    ) -> Event:
        """Parse an event. It takes no field below its bound."""
        expressions = []
        for name, text in _by_field(texts, system).items():
            expression = system.read_event(text, f"the event at t = {time:g}")
            if time_derivatives(expression):
                raise InputError(
                    f"An event sees the fields at one time, so {text!r} cannot hold a time "
                    "derivative. Write the equation's right-hand side in its place."
                )
            if name in bounds and expression != bounds[name]:
                expression = sympy.Max(expression, bounds[name], evaluate=False)
            expressions.append((name, expression))
        return Event(time, tuple(expressions))

    def changes(self, grid: Grid, complex_fields: Collection[str]) -> tuple[Change, ...]:
        """Return it as changes that follow one another: first the moves, and then the rest."""
        moves: list[Change] = []
        displaced = self._displaced()
        for each in displaced:
            name = each.args[0].name
            for x, place in zip(grid.axes, each.args[1:], strict=True):
                count, step = _move(Field(name, name in complex_fields), x, place, grid, self.time)
                moves += [((name, step),)] * count
        plain = {each: each.args[0] for each in displaced}
        try:
            last = tuple(
                (name, expand(substituted(expression, plain), complex_fields).resolved())
                for name, expression in self.expressions
            )
        except InputError as error:
            raise InputError(f"In the event at t = {self.time:g}: {error}") from None
        return (*moves, last)

    def applied(
        self, starts: Mapping[str, Start], grid: Grid, complex_fields: Collection[str]
    ) -> dict[str, Start]:
        """Return the initial data after this event, which falls on the first time."""
        values = {sympy.Symbol(name): start.formula for name, start in starts.items()}
        for each in self._displaced():
            places = dict(zip(map(coordinate, grid.axes), each.args[1:], strict=True))
            values[each] = substituted(values[each.args[0]], places)
        changed = dict(starts)
        for name, expression in self.expressions:
            formula = substituted(substituted(expression, values), {TIME: sympy.Float(self.time)})
            if formula.has(Integral) or has_fields(formula):
                raise InputError(
                    f"An event at the first time, t = {self.time:g}, acts on the initial data, so "
                    "it cannot hold an integral or a field that does not evolve. Put its result "
                    "in the initial data."
                )
            formula = formula.replace(Difference, differentiate)
            changed[name] = Start(formula, name in complex_fields, None)
        return changed

    def _displaced(self) -> list[Displaced]:
        """Return the fields that are read at another place."""
        whole = sympy.Tuple(*(expression for _, expression in self.expressions))
        found = sorted(whole.atoms(Displaced), key=str)
        for each in found:
            field = each.args[0]
            if substituted(whole, {each: sympy.Dummy()}).has(field) or field.name not in dict(
                self.expressions
            ):
                raise InputError(
                    f"An event that reads {field} at another place must change {field}, and read "
                    f"it at that place alone. Split the event at t = {self.time:g} into two, a "
                    "short time apart."
                )
        return found


def _move(u: Field, x: str, place: sympy.Expr, grid: Grid, time: float) -> tuple[int, Polynomial]:
    """Return how many quadratic interpolations, of a cell at most, read a field at a·x + b."""
    axis, variable = grid.axes[x], coordinate(x)
    place = substituted(place, {TIME: sympy.Float(time)})
    slope, start = place.diff(variable), place.xreplace({variable: sympy.S.Zero}).doit()
    if not (slope.is_number and start.is_number and slope.is_positive and start.is_real):
        raise InputError(
            f"An event reads a field only at a*{x} + b along axis {x}, for numbers a > 0 and b, "
            f"as in {u}({x} - 2) or {u}(0.98*{x}); got {place}. Beyond a wall, the field goes on "
            "as its boundary condition says."
        )
    a, b = float(slope), float(start)
    if (a, b) == (1, 0):
        return 0, Polynomial()
    if axis.boundary == "mirror" or (axis.boundary == "periodic" and a != 1):
        raise InputError(
            f"Reading {u} at {place} would break the symmetry of the {axis.boundary} axis {x}. "
            "Give the axis walls, such as Neumann(0)."
        )
    # The whole move is a flow at the velocity log(a)·(x − its fixed point), for a unit of time.
    stretch = math.log(a) / (a - 1) if a != 1 else 1.0
    fastest = stretch * max(abs((a - 1) * end + b) for end in (axis.start, axis.stop))
    count = math.ceil(fastest / axis.spacing * (1 - 1e-12))
    if count > _MOST_CELLS_MOVED:
        raise InputError(
            f"Reading {u} at {place} moves it by {count:,} cells, at one fit each, and the limit "
            f"is {_MOST_CELLS_MOVED:,}. Give axis {x} fewer qubits."
        )
    share = math.expm1(math.log(a) / count) / (a - 1) if a != 1 else 1 / count
    reach, own = share * ((a - 1) * variable + b), Polynomial.single(u)
    first, second = (own.differentiated(x, k) for k in (1, 2))
    return count, own + first.scaled(reach) + second.scaled(reach**2 / 2)


def _primary_fields(system: System) -> list[str]:
    velocities = set(map(velocity_of, system.second_order))
    return [name for name in system.evolving if name not in velocities]


def _by_field(texts: FieldTexts, system: System) -> dict[str, str]:
    return {system.evolving[0]: texts} if isinstance(texts, str) else texts


def _text(value: object, role: str, example: str) -> str:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return repr(float(value))
    if not isinstance(value, str) or not value.strip():
        raise InputError(
            f"Give {role} as text, such as {example}, or as a finite number; got {value!r:.80}. An "
            "array or a callable goes in constants, under a name that the text uses."
        )
    return value
