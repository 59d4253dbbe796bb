"""A known function on a grid: its values, where its features lie, and how fine a mesh it needs."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from .._problem.formulas import TIME, coordinate, evaluate, has_data
from .._problem.grid import Grid, coordinates_at, layout_of
from .._problem.tabulated import Tabulated, landmarks_of

# The probes along each axis of a function of one, two, three or more coordinates.
_PROBES = (4096, 512, 96, 24)
_RESOLVED, _NOISY = 1e-13, 1e-7
_MOST_MARKS = 16
_SURVEYED_TIMES, _UNSEEN = 9, 1e-15
_MAX_GUIDES = 12


class Need(NamedTuple):
    """What holds a function to rounding.

    Attributes:
        degrees: The degree of a polynomial, along each axis.
        waves: The highest Fourier mode, which is infinite unless the function is periodic.
        missed: The fraction of the function that even those miss.
    """

    degrees: np.ndarray
    waves: np.ndarray
    missed: float = 0.0

    @staticmethod
    def of_sum(needs: Iterable[Need], num_axes: int) -> Need:
        """Return what a sum of functions needs."""
        degrees, waves, missed = zip(Need(*np.zeros((2, num_axes))), *needs, strict=True)
        return Need(np.max(degrees, axis=0), np.max(waves, axis=0), max(missed))

    @staticmethod
    def of_product(needs: Iterable[Need]) -> Need:
        """Return what a product of functions needs."""
        degrees, waves, missed = zip(*needs, strict=True)
        return Need(np.sum(degrees, axis=0), np.sum(waves, axis=0), max(missed))


@dataclass(frozen=True)
class KnownFunction:
    """A coefficient, source, boundary value or initial data, on a grid of any size.

    Its methods take `numbers`: the values of its symbols other than the coordinates, such as t.
    """

    formula: sympy.Expr
    grid: Grid

    def at(
        self, positions: Sequence[np.ndarray], numbers: Mapping[str, float], face: int | None = None
    ) -> np.ndarray:
        """Return its values at a state's indices, or along one axis at those cells' upper faces."""
        values = evaluate(self.formula, {**numbers, **coordinates_at(self.grid, positions, face)})
        return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, positions)))

    def need(self, t_span: Sequence[float]) -> Need:
        """Return what holds it over a span of time."""
        formula, axes = self.formula, self.grid.axes
        numbers = {s.name: 1.0 for s in formula.free_symbols if s.name not in axes}
        times = np.unique(np.linspace(t_span[0], t_span[-1], _SURVEYED_TIMES))
        needs = [self.survey(numbers | {"t": t}) for t in times[: None if formula.has(TIME) else 1]]
        # A source may be switched on only between those times.
        needs += [KnownFunction(each, self.grid).need(t_span) for each in _profiles(formula)]
        need = Need.of_sum(needs, len(axes))
        # Data may stand out in any one cell, and has no text that would say where.
        return need._replace(missed=max(need.missed, _UNSEEN * has_data(formula)))

    def survey(self, numbers: Mapping[str, float]) -> Need:
        """Return what holds it at one time, from its expansion at many probes."""
        from scipy import fft

        formula, grid, layout = self.formula, self.grid, layout_of(self.grid)
        names = [name for name in grid.axes if formula.has(coordinate(name))]
        need, count = (
            Need(*np.zeros((2, len(grid.axes)))),
            _PROBES[min(len(names), len(_PROBES)) - 1],
        )
        if not names:
            return need
        apart, rest = formula.as_independent(coordinate(names[0]), as_Add=False)
        if names[1:] and not any(rest.has(coordinate(name)) for name in names[1:]):
            # A product of functions of different coordinates is probed more finely, and for less.
            return Need.of_product(
                KnownFunction(part, grid).survey(numbers) for part in (apart, rest)
            )
        counts = [count if name in names else 1 for name in grid.axes]
        # The probes stay within the outermost points, beyond which a function may be singular.
        probes = [
            (size - 1) * (1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2
            for size, n in zip(layout.shape, counts, strict=True)
        ]
        values, missed = self._on_lines(probes, numbers), 0.0
        for axis in (axis for axis, n in enumerate(counts) if n > 1):
            need.degrees[axis], lost = _decay(fft.dct(values, axis=axis), axis)
            need.waves[axis], missed = math.inf, max(missed, lost)
            if not layout.walled[axis]:
                even = [
                    *probes[:axis],
                    np.arange(count) * (layout.shape[axis] / count),
                    *probes[axis + 1 :],
                ]
                spectrum = np.abs(fft.fft(self._on_lines(even, numbers), axis=axis))
                ranks = np.arange(count // 2)
                waves, lost = _decay(spectrum.take(ranks, axis) + spectrum.take(-ranks, axis), axis)
                # Even probes alias a fast wave, which the polynomial's degree exposes.
                if not lost and 2 * np.pi * waves + 16 >= need.degrees[axis]:
                    need.waves[axis] = waves
        hidden = self._hidden(probes, numbers, float(np.abs(values).max()))
        return need._replace(missed=max(missed, hidden))

    def marks(self, name: str, numbers: Mapping[str, float]) -> np.ndarray:
        """Return the indices along an axis at which its text, or a scan, places a feature."""
        formula, axis = self.formula, self.grid.axes[name]
        x, points = coordinate(name), np.linspace(axis.start, axis.stop, _PROBES[0])
        places = _landmarks(formula, x, numbers) + _zeros(formula, x, numbers, points)
        marks = (np.array(places + landmarks_of(formula, name)) - axis.start) / axis.spacing
        marks = marks[(marks >= 0) & (marks <= axis.size)] - 0.5 * (axis.boundary != "periodic")
        return marks.round().clip(0, axis.size - 1)

    def guides(self) -> list[KnownFunction]:
        """Return the parts of its text at whose zeros it may have a front, a kink or a peak."""

        def parts() -> Iterator[sympy.Expr]:
            for node in sympy.preorder_traversal(self.formula):
                if isinstance(node, sympy.Max | sympy.Min):
                    yield from (a - b for a, b in itertools.combinations(node.args, 2))
                elif isinstance(node, sympy.Pow):
                    yield node.base
                elif node.is_Function and not isinstance(node, Tabulated | sympy.sin | sympy.cos):
                    yield from node.args

        own = self.formula.free_symbols & set(map(coordinate, self.grid.axes))
        varying = list(dict.fromkeys(part for part in parts() if part.free_symbols & own))
        most = math.ceil(_MAX_GUIDES / max(len(own), 1)) + len(own)
        return [KnownFunction(part, self.grid) for part in varying[:most]]

    def _on_lines(self, lines: Sequence[np.ndarray], numbers: Mapping[str, float]) -> np.ndarray:
        values = self.at(np.ix_(*lines), numbers)
        return np.where(np.isfinite(values), values, 0)

    def _hidden(
        self,
        probes: Sequence[np.ndarray],
        numbers: Mapping[str, float],
        peak: float,
    ) -> float:
        """Look at its `marks` for a feature narrower than the probes' spacing."""
        triples = []
        for name, line in zip(self.grid.axes, probes, strict=True):
            marks = np.r_[self.marks(name, numbers), line[:: len(line) // 4 or 1]]
            after = np.searchsorted(line, marks).clip(max=len(line) - 1)
            triples.append(np.c_[line[(after - 1).clip(0)], marks, line[after]].ravel())
        values = np.abs(self._on_lines(triples, numbers))
        values = values.reshape([n for line in triples for n in (len(line) // 3, 3)])
        inner, around = (
            tuple(range(1, values.ndim, 2)),
            values[(slice(None), slice(0, 3, 2)) * len(probes)],
        )
        centres = values[(slice(None), 1) * len(probes)]
        excess = np.maximum(centres - around.max(inner), around.min(inner) - centres).max()
        fraction = float(excess / (max(peak, centres.max()) or 1))
        return fraction if fraction > 0.05 else 0.0


def _decay(coefficients: np.ndarray, axis: int) -> tuple[int, float]:
    """Return the last coefficient that matters, and the fraction beyond the first quarter."""
    sizes = np.abs(coefficients).swapaxes(axis, -1).reshape(-1, coefficients.shape[axis])
    sizes = sizes / (sizes.max() or 1)
    envelope, count = sizes.max(axis=0), sizes.shape[1]
    # Rounding, or the differencing of a user's callable, leaves a plateau.
    plateau = envelope[3 * count // 4 :].max()
    is_level = envelope[count // 2 :].max() < 3 * plateau
    if plateau < _RESOLVED or (
        plateau < _NOISY and is_level and envelope[count // 8 :].max() < 10 * plateau
    ):
        return int(np.flatnonzero(envelope > max(_RESOLVED, 10 * plateau)).max(initial=0)), 0.0
    return count // 4, float(np.linalg.norm(sizes[:, count // 4 :]) / np.linalg.norm(sizes))


def _landmarks(formula: sympy.Expr, x: sympy.Symbol, numbers: Mapping[str, float]) -> list[float]:
    """Return where the lines and parabolas in a formula vanish or turn."""
    marks = {0.0}
    for part in formula.atoms(sympy.Add):
        if {s.name for s in part.free_symbols} - numbers.keys() == {x.name} and part.is_polynomial(
            x
        ):
            factors = [complex(evaluate(c, numbers)).real for c in part.as_poly(x).all_coeffs()]
            if len(factors) <= 3 and np.isfinite(factors).all():
                marks.update(np.r_[np.roots(factors), np.roots(np.polyder(factors))].real.tolist())
    return sorted(marks)[:_MOST_MARKS]


def _zeros(
    formula: sympy.Expr, x: sympy.Symbol, numbers: Mapping[str, float], points: np.ndarray
) -> list[float]:
    """Return where any other sum inside a function or a power changes sign between two points."""
    outer = formula.atoms(sympy.Function, sympy.Pow)
    marks = set[float]()
    for part in {part for each in outer for part in each.atoms(sympy.Add)}:
        is_alone = {s.name for s in part.free_symbols} - numbers.keys() == {x.name}
        if not is_alone or (part.is_polynomial(x) and sympy.degree(part, x) < 3):
            continue

        def is_positive(at: np.ndarray, part: sympy.Expr = part) -> np.ndarray:
            return np.broadcast_to(np.real(evaluate(part, {**numbers, x.name: at})) > 0, at.shape)

        signs = is_positive(points)
        changes = np.flatnonzero(signs[1:] != signs[:-1])[:_MOST_MARKS]
        lower, upper = points[changes], points[changes + 1]
        for _ in range(48 * bool(len(changes))):
            middle = (lower + upper) / 2
            is_past = is_positive(middle) != signs[changes]
            lower, upper = np.where(is_past, lower, middle), np.where(is_past, middle, upper)
        marks.update(lower.tolist())
    return sorted(marks)[:_MOST_MARKS]


def _profiles(formula: sympy.Expr) -> Iterator[sympy.Expr]:
    """Yield the functions of space that a formula's terms multiply by a function of time alone."""
    for term in sympy.Add.make_args(formula) if formula.has(TIME) else ():
        profile, rest = term.as_independent(TIME, as_Add=False)
        if profile.free_symbols and rest.free_symbols == {TIME}:
            yield profile
