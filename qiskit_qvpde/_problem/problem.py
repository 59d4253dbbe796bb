"""A PDE with its grid, initial data and time span."""

from __future__ import annotations

import cmath
import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._memory import require_memory
from .equations import System
from .formulas import evaluate
from .grid import Grid
from .latex import name_latex, number_latex
from .reader import Reader, to_number
from .statement import Statement
from .syntax import normal_name
from .walls import Wall, read_walls

Initial = str | Callable[..., ArrayLike] | ArrayLike

# A step holds a few dozen grid-sized arrays at its peak.
_BYTES_PER_POINT = 256


class PDEProblem:
    """Equations that are first order in time, with their grid, initial data and time span.

    Args:
        equations: One equation or a list. `u_t = …` evolves a field, `chi = …` names an
            intermediate state, and any other linear relation, such as `laplace(psi) = -w`, is a
            constraint.
        grid: The axes and their boundaries.
        initial: Text, a callable of the coordinates, or an array of the grid's shape. For a
            system, a dict of these by evolving field.
        t_span: The first and the last time. It may run backwards.
        constants: Numbers by name, for the equations, the initial data and the boundaries.
        advection: How first derivatives are differenced. `"central"` is of second order.
            `"upwind"` is of first order and monotone: it makes no new extreme at a front or shock.

    Attributes:
        equations: The equations as typed.
        grid: The grid.
        initial: Each evolving field's initial values on the grid.
        t_span: The first and the last time.
        constants: The constants.
        advection: How first derivatives are differenced.
        fields: The names of the fields: those that evolve, then intermediates and constraints.

    Raises:
        InputError: For any mistake in the above, with the place in the text where there is one.
    """

    def __init__(
        self,
        equations: str | Sequence[str],
        grid: Grid,
        initial: Initial | Mapping[str, Initial],
        t_span: Sequence[float],
        constants: Mapping[str, complex] | None = None,
        *,
        advection: str = "central",
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, as in Grid(x=Axis(0, 1, 5)); got {grid!r}.")
        if advection not in ("central", "upwind"):
            raise InputError(f"advection must be 'central' or 'upwind'; got {advection!r:.80}.")
        self.grid, self.advection = grid, advection
        self.equations = _checked_texts(equations)
        self.t_span = _checked_span(t_span)
        self.constants = _checked_constants({} if constants is None else constants, grid)
        numbers_by_name = {name: to_number(value) for name, value in self.constants.items()}
        self._reader = reader = Reader(tuple(grid.axes), numbers_by_name)
        self._system = System(self.equations, reader)
        require_memory(
            _BYTES_PER_POINT * 2.0**grid.num_qubits * len(self._system.evolving),
            f"A problem on {grid.num_qubits} qubits ({2**grid.num_qubits:,} points)",
            "Use fewer qubits: each one halves the need.",
        )
        self.initial = {
            name: self._sampled(name, data) for name, data in self._by_field(initial).items()
        }
        self._walls: dict[tuple[str | None, int], tuple[Wall, Wall]] = read_walls(grid, reader)
        normal, complex_fields = self._system.normal_form(self._complex_data())
        self._statement = Statement(
            grid,
            reader,
            tuple(normal),
            self._system.evolving,
            frozenset(complex_fields),
            self._walls,
        )
        self.fields = tuple(equation.field for equation in normal)
        for name, axis in self._walls:
            x = list(grid.axes)[axis]
            if name is not None and name.removesuffix(f"_{x}{x}") not in self.fields:
                raise InputError(
                    f"Axis {x} has a boundary condition for {name!r}, which is "
                    f"no field. The fields are: {', '.join(self.fields)}."
                )

    def _by_field(self, initial: Any) -> dict[str, Any]:
        evolving = self._system.evolving
        if not isinstance(initial, Mapping) and len(evolving) == 1:
            return {evolving[0]: initial}
        given = (
            {normal_name(str(n)): initial[n] for n in initial}
            if isinstance(initial, Mapping)
            else {}
        )
        if set(given) != set(evolving):
            raise InputError(
                f"initial must be a dict with exactly the fields that evolve, {list(evolving)}; "
                f"got {list(given) if isinstance(initial, Mapping) else type(initial).__name__}. "
                "Intermediates and constraints follow from those."
            )
        return {name: given[name] for name in evolving}

    def _evaluated(self, text: str, time: float, role: str) -> np.ndarray:
        values = evaluate(self._reader.read_value(text, role), {**self.grid.coordinates, "t": time})
        return np.broadcast_to(values, self.grid.shape)

    def _sampled(self, name: str, data: Any) -> np.ndarray:
        shape, coordinates = self.grid.shape, self.grid.coordinates
        if isinstance(data, str):
            data = self._evaluated(data, self.t_span[0], f"the initial data of {name}")
        elif callable(data):
            try:
                arrays = {n: np.broadcast_to(c, shape).copy() for n, c in coordinates.items()}
                data = data(*(arrays[n] for n in _argument_order(data, list(arrays))))
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"The initial data of {name} must be a function of the arrays "
                    f"({', '.join(coordinates)}), written with NumPy; calling it raised {error!r}."
                ) from error
        try:
            values = np.array(data, dtype=complex)
        except (TypeError, ValueError):
            raise InputError(
                f"The initial data of {name} must be text, a function of the coordinates or an "
                f"array of numbers; got {data!r:.80}."
            ) from None
        if values.shape not in (shape, ()):
            raise InputError(
                f"The initial data of {name} has shape {values.shape}, but the grid has shape "
                f"{shape}. Sample it at grid.coordinates."
            )
        values = np.broadcast_to(values if values.imag.any() else values.real.copy(), shape)
        if not np.isfinite(values).all():
            first = np.argwhere(~np.isfinite(values))[0]
            where = zip(self.grid.axes.items(), first, strict=True)
            raise InputError(
                f"The initial data of {name} is not finite at "
                f"{', '.join(f'{n} = {axis.points[k]:g}' for (n, axis), k in where)}. "
                "Remove the singularity, or move the axis off it."
            )
        if (peak := np.abs(values).max()) and not 1e-140 < peak < 1e140:
            raise InputError(
                f"The initial data of {name} peaks at {peak:.3g}, whose square a cost cannot hold "
                "in floating point. Choose units that bring it nearer to 1."
            )
        return values

    def _complex_data(self) -> set[str]:
        found = {name for name, values in self.initial.items() if np.iscomplexobj(values)}
        for (name, _), walls in self._walls.items():
            if any(wall.is_complex for wall in walls):
                found |= set(self.initial) if name is None else {name, name.rpartition("_")[0]}
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(PDEProblem, advection=self.advection), (
            self.equations,
            self.grid,
            self.initial,
            self.t_span,
            self.constants,
        )

    def __repr__(self) -> str:
        return (
            f"PDEProblem({list(self.equations)}, {self.grid!r}, t_span={self.t_span}, "
            f"constants={self.constants})"
        )

    def _repr_latex_(self) -> str:
        spans = [
            rf"{name_latex(name)} \in [{number_latex(axis.start)}, {number_latex(axis.stop)}]"
            rf"\ ({axis.size}\text{{ points}})"
            for name, axis in self.grid.axes.items()
        ]
        spans.append("t: " + r" \to ".join(map(number_latex, self.t_span)))
        constants = [f"{name_latex(n)} = {number_latex(v)}" for n, v in self.constants.items()]
        lines = self._system.latex() + [
            "&" + r",\quad ".join(row) for row in (spans, constants) if row
        ]
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"


def statement_of(problem: PDEProblem) -> Statement:
    """Return a problem's parsed form."""
    return problem._statement


def require_problem(problem: object) -> None:
    """Refuse anything but a `PDEProblem`."""
    if not isinstance(problem, PDEProblem):
        raise InputError(f"Expected a PDEProblem; got {problem!r:.80}.")


def _argument_order(function: Callable[..., Any], axes: list[str]) -> list[str]:
    """Follow a function's own order where its arguments are named after the axes."""
    try:
        names = list(inspect.signature(function).parameters)[: len(axes)]
    except ValueError:
        return axes
    return names if set(names) == set(axes) else axes


def _checked_texts(equations: Any) -> tuple[str, ...]:
    texts = (equations,) if isinstance(equations, str) else equations
    if not isinstance(texts, Sequence) or not texts or not all(isinstance(t, str) for t in texts):
        raise InputError(
            f"equations must be text such as 'u_t = u_xx', or a list of texts; got {equations!r}."
        )
    return tuple(texts)


def _checked_span(t_span: Any) -> tuple[float, float]:
    try:
        start, stop = (float(t) for t in t_span if isinstance(t, numbers.Real))
        if len(t_span) == 2 and math.isfinite(stop - start) and start != stop:
            return start, stop
    except (TypeError, ValueError):
        pass
    raise InputError(f"t_span must be two different finite times, as in (0, 1); got {t_span!r}.")


def _checked_constants(constants: Any, grid: Grid) -> dict[str, complex]:
    if not isinstance(constants, Mapping):
        raise InputError(f"constants must be a dict of numbers by name; got {constants!r}.")
    checked = {}
    for name, value in constants.items():
        if not isinstance(name, str) or name == "t" or name in grid.axes:
            raise InputError(f"A constant needs a name that is not t or an axis; got {name!r}.")
        if not isinstance(value, numbers.Complex) or not cmath.isfinite(value):
            raise InputError(
                f"The constant {name} must be a finite number; got {value!r:.40}. A coefficient "
                f"that varies is an equation of its own, such as '{name} = 1 + x**2'; an array is "
                f"a field with '{name}_t = 0' and the array for its initial data."
            )
        number = complex(value)
        checked[normal_name(name)] = number if number.imag else number.real
    return checked
