"""Derivatives of known functions that jump.

Such a derivative is a spike. As a source it carries the right total, but its product with something
that jumps at the same place depends on how both cross the cell, at any resolution. Where the
product is a flux's divergence multiplied out, it is folded back. Any other is refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import sympy

from .._errors import InputError
from .equations import Equation
from .formulas import coordinate, differentiate, evaluate, has_jumps
from .grid import Grid, capped, is_small, points_at
from .polynomial import Derivative, Field, Function, Monomial, Polynomial
from .tables import Table, probe_times
from .tabulated import Tabulated

Place = dict[str, np.ndarray]

# Data jumps where it changes this many times more than the median of the cells around. A front
# tanh(x/width) counts as smooth from a width of about 1.2 cells.
_JUMP_RATIO, _WINDOW = 8, np.arange(-3, 5)
_SCANNED_QUBITS = 16
# A spike up to this cell Péclet number misplaces the slope across it by under 0.3 %.
_HARMLESS_PECLET = 0.25
_HARMLESS_ERROR = 0.01


def with_divergences_folded(equation: Equation, grid: Grid) -> Equation:
    """Write each divergence that is multiplied out across a jump as the derivative of its flux."""
    for name in grid.axes:
        equation = replace(equation, body=_Spikes(grid, name).folded(equation.body))
    return equation


def require_harmless_spikes(equation: Equation, grid: Grid, time: float) -> None:
    """Refuse a derivative of data that jumps, where no grid would get its term right."""
    for name in grid.axes:
        _Spikes(grid, name, time).check(equation)


class _Spikes:
    """The derivatives along one axis of what jumps along it."""

    def __init__(self, grid: Grid, name: str, time: float = 0.0) -> None:
        self._name, self._x = name, coordinate(name)
        middles = {x: np.array((a.start + a.stop) / 2) for x, a in grid.axes.items()}
        self._places = cache(lambda table: middles | {"t": np.array(time)} | _jumps(table, name))

    def within(self, formula: sympy.Expr) -> list[sympy.Expr]:
        """Return the spikes that a formula holds."""
        data = [each for each in formula.atoms(Tabulated) if self._order(each)]
        text = [each for each in formula.atoms(sympy.DiracDelta) if each.has(self._x)]
        return sorted(text + [each for each in data if self._jumps(each)], key=str)

    def folded(self, body: Polynomial) -> Polynomial:
        """Write a·f_x + b·f as (a/m)·(m·f)_x, wherever an integrating factor m takes b's spikes."""
        terms, folded = dict(body.terms), Polynomial()
        for factors, spiked in body.terms:
            for position, factor in enumerate(factors if self.within(spiked) else ()):
                others, inner = (
                    factors[:position] + factors[position + 1 :],
                    Polynomial.single(factor),
                )
                outer = Polynomial.single(*others)
                steeper = self._same_term(outer * inner.differentiated(self._name, 1), terms)
                if factors not in terms or steeper is None:
                    continue
                for weight in self._integrating_factors(terms[steeper], spiked):
                    ratio = sympy.cancel(terms[steeper] / weight)
                    rest = sympy.cancel(spiked - ratio * weight.diff(self._x))
                    if not self.within(rest):
                        flux = inner.scaled(weight)
                        folded += (outer * flux.differentiated(self._name, 1)).scaled(ratio)
                        folded += Polynomial.single(*factors, coefficient=rest)
                        del terms[factors], terms[steeper]
                        break
        return folded + Polynomial(tuple(terms.items())) if folded.terms else body

    def check(self, equation: Equation) -> None:
        """Refuse a spike that multiplies something that jumps with it."""
        x, terms = self._name, list(_flattened(equation.body, self._name))
        is_own = equation.kind != "definition"
        terms = [(c, n, f if not is_own else f & {equation.field}) for c, n, f in terms]
        highest = max((order for _, order, fields in terms if fields), default=0)
        leading = [c for c, order, fields in terms if fields and order == highest]
        for coefficient, order, fields in terms:
            for spike in self.within(coefficient):
                if not isinstance(spike, Tabulated):
                    continue
                sides, k = self._sides(spike), spike.args[0].label
                # The field's derivative of this order jumps where the spike stands.
                if fields and highest and order + self._order(spike) >= highest:
                    size = sum(self._largest(c, sides) for c in leading if not self.within(c))
                    drift = self._largest(coefficient, sides) * self._cell(spike) ** (
                        highest - order
                    )
                    if (drift > _HARMLESS_PECLET * size).any():
                        raise InputError(
                            f"{self._where(spike)}, where it multiplies a field or a slope that "
                            "jumps too. No grid gets that product right. Keep the data inside the "
                            f"derivative of a flux, as in diff({k}*u_{x}, {x}) or diff({k}*u, {x}, "
                            f"2). For u_{x}{x} + {k}_{x}*u_{x}, write exp(-{k})*diff(exp({k})*u_{x}"
                            f", {x}); for u_{x}{x} + diff({k}_{x}*u, {x}), write diff(exp(-{k})*"
                            f"diff(exp({k})*u, {x}), {x}). Or spread the jump over several cells."
                        )
                if self._depends_on_width(coefficient, spike):
                    raise InputError(
                        f"{self._where(spike)}, and no grid gets the total of {coefficient} across "
                        f"it right. For the derivative of a function of {k}, compute that function "
                        f"first, pass it as a constant g, and write g_{x}. Or spread the jump over "
                        "several cells."
                    )

    def _same_term(self, term: Polynomial, terms: Mapping[Monomial, sympy.Expr]) -> Monomial | None:
        ((factors, _),) = term.terms
        return next(
            (each for each in terms if list(map(str, each)) == list(map(str, factors))), None
        )

    def _integrating_factors(self, leading: sympy.Expr, spiked: sympy.Expr) -> Iterator[sympy.Expr]:
        """Yield the candidates: the factors of either coefficient that jump, and their inverses."""
        for coefficient in () if self.within(leading) else (leading, spiked):
            parts = sympy.Mul.make_args(coefficient)
            jumping = [p for p in parts if p.has(self._x) and has_jumps(p) and not self.within(p)]
            for each in dict.fromkeys([sympy.Mul(*jumping), *jumping]):
                yield from (each, 1 / each)

    def _depends_on_width(self, formula: sympy.Expr, spike: Tabulated) -> bool:
        """Whether a formula's total across a jump changes if the jump is spread over a ramp."""
        sides, atoms = self._sides(spike), formula.atoms(Tabulated)
        names = {atom: sympy.Symbol(f"data {k}", real=True) for k, atom in enumerate(atoms)}
        plain = formula.xreplace(names)

        def total(fractions: np.ndarray) -> np.ndarray:
            values, flat = self._numbers(formula) | sides[0], dict[str, float]()
            for atom, symbol in names.items():
                order = self._order(atom)
                ends = [evaluate(atom.undifferentiated if order else atom, at) for at in sides]
                ramp = ends[0] + (ends[1] - ends[0]) * fractions[:, None]
                slope = (ends[1] - ends[0]) / (len(fractions) * self._cell(spike)) * (order == 1)
                values[symbol.name] = np.broadcast_to(slope, ramp.shape) if order else ramp
                flat |= {symbol.name: 0.0} if order else {}
            return np.sum(evaluate(plain, values) - evaluate(plain, values | flat), axis=0)

        sharp, spread = total(np.array([0.0, 1.0])), total((np.arange(64) + 0.5) / 64)
        return bool(np.abs(sharp - spread).max() > _HARMLESS_ERROR * np.abs(sharp).max() > 0)

    def _order(self, data: Tabulated) -> int:
        column = data.args[0]
        return int(dict(zip(column.table.axes, column.orders, strict=True)).get(self._name, 0))

    def _jumps(self, data: Tabulated) -> bool:
        return bool(self._places(data.args[0].table)[self._name].size)

    def _cell(self, spike: Tabulated) -> float:
        return float(spike.args[0].table.axes[self._name].spacing)

    def _sides(self, spike: Tabulated) -> list[Place]:
        below = self._places(spike.args[0].table)
        return [below, below | {self._name: below[self._name] + self._cell(spike)}]

    def _numbers(self, formula: sympy.Expr) -> Place:
        return {symbol.name: np.ones(()) for symbol in formula.free_symbols}

    def _largest(self, formula: sympy.Expr, sides: list[Place]) -> np.ndarray:
        below, above = (np.abs(evaluate(formula, self._numbers(formula) | at)) for at in sides)
        return np.asarray(np.maximum(below, above))

    def _where(self, spike: Tabulated) -> str:
        place = self._sides(spike)[0][self._name][0] + self._cell(spike) / 2
        return f"{spike.args[0].label} jumps at {self._name} = {place:g}, so {spike} is a spike"


def _flattened(body: Polynomial, axis: str) -> Iterator[tuple[sympy.Expr, int, frozenset[str]]]:
    """Yield each term's coefficient at all depths, its order along an axis, and its fields."""
    for factors, coefficient in body.terms:
        order = 0
        for factor in (each for each in factors if not isinstance(each, Field)):
            if isinstance(factor, Function):
                yield from _flattened(factor.operand, axis)
            elif isinstance(factor, Derivative):
                ((inner, depth, _), *_) = reversed(list(_flattened(factor.operand, axis)))
                own = dict(factor.orders).get(axis, 0)
                if not factor.operand.fields and inner.has(Tabulated):
                    inner, own = differentiate(inner, coordinate(axis), own), 0
                coefficient, order = (
                    coefficient * inner,
                    max(order, depth + own * bool(factor.operand.fields)),
                )
        yield coefficient, order, Polynomial.single(*factors).fields


def _jumps(table: Table, name: str) -> Place:
    """Return the coordinates of the points after which a table jumps along an axis."""
    axis = table.axes[name]
    own = Grid(**{x: each for x, each in table.axes.items() if x != "t"})
    lattice = own if is_small(own) and "t" not in table.axes else capped(own, _SCANNED_QUBITS)
    strides = {x: each.size // lattice.axes[x].size for x, each in own.axes.items()}
    lines = {x: points_at(a, np.arange(0, a.size, strides[x])) for x, a in own.axes.items()}
    lines |= {"t": probe_times(table.axes["t"])[1::4]} if "t" in table.axes else {}
    values = np.moveaxis(table.at(np.ix_(*lines.values())), list(lines).index(name), -1)
    is_periodic = axis.boundary == "periodic"
    changes = np.abs(np.diff(values, append=values[..., :1]) if is_periodic else np.diff(values))
    # Differences of this size may be rounding.
    floor = 1e-9 * np.abs(values).max()
    *others, indices = np.nonzero(_stand_out(changes, floor, "wrap" if is_periodic else "mirror"))
    rest = [x for x in lines if x != name]
    place = {x: lines[x][k] for x, k in zip(rest, others, strict=True)}
    indices, width = indices * strides[name], strides[name]

    def along(indices: np.ndarray) -> np.ndarray:
        return table.at([points_at(axis, indices) if x == name else place[x] for x in table.axes])

    if width > 1 and indices.size:
        # A front that is sharp on the coarser lattice may be smooth on the grid.
        while width := width // 2:
            lower, upper = np.abs(np.diff(along(indices + width * np.c_[0:3]), axis=0))
            indices = indices + width * (upper > lower)
        around = np.abs(np.diff(along(indices + _WINDOW[:, None]), axis=0)).T
        is_jump = _stand_out(around, floor, "mirror")[:, -_WINDOW[0]]
        indices, place = indices[is_jump], {x: at[is_jump] for x, at in place.items()}
    return place | {name: points_at(axis, indices)}


def _stand_out(changes: np.ndarray, floor: float, ends: str) -> np.ndarray:
    from scipy.ndimage import median_filter

    size = (1,) * (changes.ndim - 1) + (len(_WINDOW) - 1,)
    return np.asarray(changes > _JUMP_RATIO * median_filter(changes, size, mode=ends) + floor)
