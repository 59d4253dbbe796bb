"""How fine a mesh a known function needs, and what such a mesh would still miss of it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from .._problem.formulas import coordinate, evaluate
from .._problem.grid import Axis, Grid, coordinates_at, layout_of
from .._problem.tabulated import landmarks_of

# The probes along each axis of a function of one, two, three or more coordinates.
_PROBES = (4096, 512, 96, 24)
_RESOLVED, _NOISY = 1e-13, 1e-7
_MOST_MARKS = 16


class Need(NamedTuple):
    """What holds a function to rounding.

    Attributes:
        degrees: The degree of a polynomial, along each axis.
        waves: The highest Fourier mode, which is infinite unless the function is periodic.
        missed: The share of the function that even those miss.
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


def survey(formula: sympy.Expr, grid: Grid, numbers: Mapping[str, float]) -> Need:
    """Expand a formula at many probes. `numbers` gives its symbols other than the coordinates."""
    from scipy import fft

    layout, names = layout_of(grid), [name for name in grid.axes if formula.has(coordinate(name))]
    need, count = Need(*np.zeros((2, len(grid.axes)))), _PROBES[min(len(names), len(_PROBES)) - 1]
    if not names:
        return need
    apart, rest = formula.as_independent(coordinate(names[0]), as_Add=False)
    if names[1:] and not any(rest.has(coordinate(name)) for name in names[1:]):
        # A product of functions of different coordinates is probed more finely, and for less.
        return Need.of_product(survey(factor, grid, numbers) for factor in (apart, rest))
    counts = [count if name in names else 1 for name in grid.axes]
    # The probes stay within the outermost points, beyond which a function may be singular.
    probes = [
        (size - 1) * (1 - np.cos(np.pi * (np.arange(n) + 0.5) / n)) / 2
        for size, n in zip(layout.shape, counts, strict=True)
    ]
    values, missed = _sampled(formula, grid, probes, numbers), 0.0
    for axis in (axis for axis, n in enumerate(counts) if n > 1):
        need.degrees[axis], lost = _decay(fft.dct(values, axis=axis), axis)
        need.waves[axis], missed = math.inf, max(missed, lost)
        if not layout.walled[axis]:
            even = [
                *probes[:axis],
                np.arange(count) * (layout.shape[axis] / count),
                *probes[axis + 1 :],
            ]
            spectrum = np.abs(fft.fft(_sampled(formula, grid, even, numbers), axis=axis))
            ranks = np.arange(count // 2)
            waves, lost = _decay(spectrum.take(ranks, axis) + spectrum.take(-ranks, axis), axis)
            # Even probes take a fast wave for a slow one, which the polynomial's degree exposes.
            if not lost and 2 * np.pi * waves + 16 >= need.degrees[axis]:
                need.waves[axis] = waves
    hidden = _hidden(formula, grid, probes, numbers, float(np.abs(values).max()))
    return need._replace(missed=max(missed, hidden))


def _sampled(
    formula: sympy.Expr, grid: Grid, positions: Sequence[np.ndarray], numbers: Mapping[str, float]
) -> np.ndarray:
    values = evaluate(formula, {**numbers, **coordinates_at(grid, np.ix_(*positions))})
    return np.broadcast_to(np.where(np.isfinite(values), values, 0), tuple(map(len, positions)))


def _decay(coefficients: np.ndarray, axis: int) -> tuple[int, float]:
    """Return the last coefficient that matters, and the share of those beyond the first quarter."""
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


def _hidden(
    formula: sympy.Expr,
    grid: Grid,
    probes: Sequence[np.ndarray],
    numbers: Mapping[str, float],
    peak: float,
) -> float:
    """Look for a feature narrower than the probes' spacing where its text or a scan places one."""
    triples = []
    for (name, axis), line in zip(grid.axes.items(), probes, strict=True):
        marks = np.r_[marked_points(formula, name, axis, numbers), line[:: len(line) // 4 or 1]]
        after = np.searchsorted(line, marks).clip(max=len(line) - 1)
        triples.append(np.c_[line[(after - 1).clip(0)], marks, line[after]].ravel())
    values = np.abs(_sampled(formula, grid, triples, numbers))
    values = values.reshape([n for line in triples for n in (len(line) // 3, 3)])
    inner, around = (
        tuple(range(1, values.ndim, 2)),
        values[(slice(None), slice(0, 3, 2)) * len(probes)],
    )
    centres = values[(slice(None), 1) * len(probes)]
    excess = np.maximum(centres - around.max(inner), around.min(inner) - centres).max()
    share = float(excess / (max(peak, centres.max()) or 1))
    return share if share > 0.05 else 0.0


def marked_points(
    formula: sympy.Expr, name: str, axis: Axis, numbers: Mapping[str, float]
) -> np.ndarray:
    """Return the indices along an axis at which a formula's text, or a scan, places a feature."""
    x, points = coordinate(name), np.linspace(axis.start, axis.stop, _PROBES[0])
    places = _landmarks(formula, x, numbers) + _zeros(formula, x, numbers, points)
    marks = (np.array(places + landmarks_of(formula, name)) - axis.start) / axis.spacing
    marks = marks[(marks >= 0) & (marks <= axis.size)] - 0.5 * (axis.boundary != "periodic")
    return marks.round().clip(0, axis.size - 1)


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
