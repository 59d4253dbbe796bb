"""Stencils and edge cells behind a smoothing, as operators of low rank and with no cancellation.

On 2ⁿ points a second difference Δ has weights of order 4ⁿ, which nearly cancel. The smoothing
(1 − ℓ²Δ)⁻¹ has entries that decay as exp(−|i − j|/ℓ), and so has its product with any stencil,
apart from a few diagonals and the walls. That product's few coefficients are worked out here in
long decimals, where the cancellation does no harm. What is left is of order 1, and fits a float.

All lengths are in cells.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal, localcontext
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .trains import TrainOperator

_DIGITS = 160
_NEGLIGIBLE = Decimal("1e-130")
_CANCELLED = 1e-14
_ZERO, _ONE = Decimal(0), Decimal(1)


class Taps(NamedTuple):
    """A stencil, with weights that floats hold exactly.

    Attributes:
        weights: Those of the point before, the point itself and the point after.
        ghosts: The multiple of each edge cell that lies beyond it. `None` wraps round.
    """

    weights: tuple[float, float, float]
    ghosts: tuple[float, float] | None


class EdgeCell(NamedTuple):
    """Keeps the first (side 0) or last (side 1) cell alone, or else everything but that cell.

    Attributes:
        depth: How many cells are meant. Over 1, it must begin a cascade with no smoothing.
    """

    side: int
    is_kept: bool = True
    depth: int = 1


# A product of stencils and edge cells, outermost first.
Cascade = tuple[Taps | EdgeCell, ...]


class Smoothing(NamedTuple):
    """The product of (1 − ℓ²Δ)⁻¹ over some distinct `lengths` ℓ, with Δ closed by `ghosts` of ±1.

    Attributes:
        span: If not 0, an edge cell's neighbours are read off a parabola through cells this far
            apart, so that the slope at a wall is not the difference of two equal floats.
    """

    lengths: tuple[float, ...] = ()
    ghosts: tuple[float, float] | None = None
    span: int = 0


class _Mode(NamedTuple):
    """The sequence ratio^(distance from a wall), or with ratio 0, one cell at `offset` from it."""

    side: int
    ratio: Decimal
    offset: int = 0


class _Tail(NamedTuple):
    """The entries ratio^|i − j| below the diagonal (side 0) or above it (side 1)."""

    side: int
    ratio: Decimal


class _Outer(NamedTuple):
    """The entries row(i)·column(j)."""

    row: _Mode
    column: _Mode


# An integer d stands for the diagonal i − j = d.
_Part = int | _Tail | _Outer
_Parts = Iterator[tuple[_Part, Decimal]]
KernelTerms = dict[_Part, complex]


def kernel(terms: Sequence[tuple[complex, Smoothing, Cascade]], qubits: int) -> KernelTerms:
    """Return Σ weight·smoothing·cascade on one axis."""
    real, imaginary, sizes = (defaultdict[_Part, Decimal](Decimal) for _ in range(3))
    with localcontext(prec=_DIGITS):
        for weight, smoothing, cascade in terms:
            for part, value in _spanned(_exact(smoothing, cascade, 2**qubits), smoothing.span):
                real[part] += Decimal(weight.real) * value
                imaginary[part] += Decimal(weight.imag) * value
                sizes[part] += Decimal(abs(weight)) * abs(value)
    total = {part: complex(real[part], imaginary[part]) for part in sizes}
    left = {part for part, value in total.items() if abs(value) > _CANCELLED * float(sizes[part])}
    if left <= {0} and not any(
        isinstance(each, EdgeCell) for *_, cascade in terms for each in cascade
    ):
        # A smoothing that undoes its stencil leaves only the rounding of the weights.
        return {part: total[part] for part in left}
    return {part: value for part, value in total.items() if value}


def _spanned(parts: dict[_Part, Decimal], span: int) -> _Parts:
    for part, value in parts.items():
        if isinstance(part, _Outer) and 0 < part.column.offset < span:
            s = Decimal(part.column.offset) / span
            for k, fraction in enumerate([(s - 1) * (s - 2) / 2, s * (2 - s), s * (s - 1) / 2]):
                yield _Outer(part.row, part.column._replace(offset=k * span)), fraction * value
        else:
            yield part, value


@lru_cache(maxsize=1024)
def _exact(smoothing: Smoothing, cascade: Cascade, size: int) -> dict[_Part, Decimal]:
    total: dict[_Part, Decimal] = defaultdict(Decimal)
    with localcontext(prec=_DIGITS):
        if not cascade:
            parts = _smoothing(smoothing, size)
        elif isinstance(last := cascade[-1], Taps):
            parts = _times_stencil(_exact(smoothing, cascade[:-1], size), last, size)
        elif last.depth > 1:
            cells = (_Mode(last.side, _ZERO, k) for k in range(min(last.depth, size)))
            parts = ((_Outer(cell, cell), _ONE) for cell in cells)
        else:
            whole = _exact(smoothing, cascade[:-1], size)
            total |= {} if last.is_kept else whole
            parts = _moved(whole, last.side, 0, last.side, _ONE if last.is_kept else -_ONE, size)
        for part, value in parts:
            total[part] += value
        return {part: value for part, value in total.items() if abs(value) > _NEGLIGIBLE}


def _smoothing(smoothing: Smoothing, size: int) -> _Parts:
    """Split a smoothing into partial fractions, and sum each one's images in the walls."""
    if not smoothing.lengths:
        yield 0, _ONE
    squares = [Decimal(length) ** 2 for length in smoothing.lengths]
    for square in squares:
        root = (1 + 4 * square).sqrt()
        ratio = (root - 1) / (root + 1)
        peak = math.prod((square / (square - s) for s in squares if s != square), start=1 / root)
        lower, upper, across = _Mode(0, ratio), _Mode(1, ratio), _power(ratio, size)
        yield from ((0, peak), (_Tail(0, ratio), peak), (_Tail(1, ratio), peak))
        if smoothing.ghosts is None:
            far = peak * ratio / (1 - across)
        else:
            first, second = map(Decimal, smoothing.ghosts)
            near = peak * ratio / (1 - first * second * across**2)
            far = near * first * second * across
            yield from ((_Outer(lower, lower), first * near), (_Outer(upper, upper), second * near))
        yield from ((_Outer(lower, upper), far), (_Outer(upper, lower), far))


@lru_cache(maxsize=256)
def _power(ratio: Decimal, exponent: int) -> Decimal:
    return ratio**exponent


def _times_stencil(parts: dict[_Part, Decimal], taps: Taps, size: int) -> _Parts:
    before, own, after = map(Decimal, taps.weights)
    for part, value in parts.items():
        yield part, own * value
        for step, weight in ((-1, before), (1, after)):
            yield from (
                (new, weight * value * factor) for new, factor in _shifted(part, step, size)
            )
    for side, (outward, inward) in enumerate([(before, after), (after, before)]):
        # The shift brought in a column from beyond the wall, and left out the ghost cell's.
        yield from _moved(parts, side, -1, side, -inward, size)
        if taps.ghosts is None:
            yield from _moved(parts, side, 0, 1 - side, outward, size)
        else:
            yield from _moved(parts, side, 0, side, outward * Decimal(taps.ghosts[side]), size)


def _shifted(part: _Part, step: int, size: int) -> _Parts:
    """Move a part's columns one `step` along."""
    if isinstance(part, int):
        yield part - step, _ONE
    elif isinstance(part, _Tail):
        sign = 1 - 2 * part.side
        yield part, part.ratio ** (sign * step)
        yield (0, part.ratio) if sign == step else (sign, -_ONE)
    else:
        side, ratio, offset = part.column
        inward = step * (1 - 2 * side)
        if ratio:
            yield part, ratio**-inward
        elif 0 <= offset + inward < size:
            yield _Outer(part.row, _Mode(side, ratio, offset + inward)), _ONE


def _moved(
    parts: dict[_Part, Decimal], side: int, offset: int, to: int, weight: Decimal, size: int
) -> _Parts:
    """Put the column at `offset` (0 or −1) from one wall into the edge cell of the side `to`."""
    cell = _Mode(to, _ZERO)
    for part, value in parts.items():
        if isinstance(part, int):
            if 0 <= (row := offset + part * (1 - 2 * side)) < size:
                yield _Outer(_Mode(side, _ZERO, row), cell), weight * value
        elif isinstance(part, _Outer):
            mode = part.column
            distance = offset if mode.side == side else size - 1 - offset
            entry = _power(mode.ratio, distance) if mode.ratio else int(distance == mode.offset)
            yield _Outer(part.row, cell), weight * value * entry
        elif part.side == side:
            yield _Outer(_Mode(side, part.ratio), cell), weight * value * part.ratio**-offset
            if not offset:
                yield _Outer(_Mode(side, _ZERO), cell), -weight * value


def multiple_of_identity(parts: KernelTerms) -> complex | None:
    """Return the number that a kernel multiplies by, if it does nothing else."""
    number = parts.get(0, 0.0)
    return None if parts.keys() - {0} else number if number.imag else number.real


def operator_of(parts: KernelTerms, qubits: int) -> TrainOperator:
    """Return a kernel's cores.

    Each site cuts a block of the matrix into four. Bond 0 stands for a block on the diagonal, and
    every other for the outer product of two modes, which its quarters are again.
    """
    corners: list[tuple[_Outer, complex]] = []
    for part, value in parts.items():
        if isinstance(part, _Tail):
            outer = _Outer(_Mode(part.side, part.ratio), _Mode(1 - part.side, part.ratio))
            corners.append((outer, value * float(part.ratio)))
        elif isinstance(part, int):
            side, reach = int(part < 0), abs(part)
            for k in range(reach):
                modes = _Mode(side, _ZERO, k), _Mode(1 - side, _ZERO, reach - 1 - k)
                corners.append((_Outer(*modes), value))
    walls = {part: value for part, value in parts.items() if isinstance(part, _Outer)}
    halves, bonds = 2.0 ** np.arange(qubits)[::-1], dict[_Outer, int]()
    entries = []
    waiting = [*walls, *(outer for outer, _ in corners)]
    while waiting:
        if (outer := waiting.pop()) in bonds:
            continue
        bonds[outer] = len(bonds) + 1
        for i, row, down in _halved(outer.row, halves):
            for j, column, across in _halved(outer.column, halves):
                entries.append((outer, i, j, _Outer(row, column), down * across))
                waiting.append(_Outer(row, column))
    dtype = complex if any(value.imag for value in parts.values()) else float
    cores = np.zeros((qubits, len(bonds) + 1, 2, 2, len(bonds) + 1), complex)
    cores[:, 0, :, :, 0] = np.eye(2)
    for outer, i, j, quarter, factors in entries:
        cores[:, bonds[outer], i, j, bonds[quarter]] = factors
    for outer, value in corners:
        cores[:, 0, 1 - outer.row.side, outer.row.side, bonds[outer]] += value
    first = np.array([1, *(walls.get(outer, 0) for outer in bonds)], complex)
    last = np.array([parts.get(0, 0), *(o.row.offset == o.column.offset == 0 for o in bonds)])
    operator = list(cores)
    operator[0] = np.tensordot(first, operator[0], 1)[None]
    operator[-1] = (operator[-1] @ last)[..., None]
    if len(walls) == len(parts) > 0:
        operator = [c[int(k > 0) :, ..., int(k < qubits - 1) :] for k, c in enumerate(operator)]
    return [np.ascontiguousarray(core if dtype is complex else core.real) for core in operator]


def _halved(mode: _Mode, halves: np.ndarray) -> Iterator[tuple[int, _Mode, np.ndarray]]:
    """Yield a mode on each half of a block: the half's bit, the mode there, its factor by site."""
    if mode.ratio:
        yield mode.side, mode, np.ones(len(halves))
        yield 1 - mode.side, mode, np.exp(math.log1p(float(mode.ratio - 1)) * halves)
        return
    yield mode.side, mode, 1.0 * (mode.offset < halves)
    if mode.offset:
        half = 1 << (mode.offset.bit_length() - 1)
        yield 1 - mode.side, mode._replace(offset=mode.offset - half), 1.0 * (halves == half)
