"""Overlaps of series and of matrix products, found with no value for every point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._memory import require_memory
from .._numerics.tensors.trains import Train, inner
from .operators import Operator, Ramp, SeriesDiagonal
from .templates import (
    FourierTemplate,
    Prepared,
    PreparedSeries,
    PreparedTrains,
    Qubits,
    lowest_modes,
    summed,
    wires,
)
from .z_strings import PreparedProduct, Signs, bits


def closed_form(
    qubits: Qubits, bra: Prepared, operators: Sequence[Operator], ket: Prepared
) -> np.ndarray | None:
    """Return each row's ⟨bra|operators|ket⟩, or `None` where vectors are the better or only way."""
    if isinstance(ket, PreparedTrains):
        return _contracted(bra, operators, ket.trains[0])
    if not isinstance(ket, PreparedSeries):
        return None
    if isinstance(bra, PreparedProduct) and not operators:
        return _against_products(qubits, bra, ket)
    if not isinstance(bra, PreparedSeries):
        return None
    are_fourier = all(isinstance(state.template, FourierTemplate) for state in (bra, ket))
    ramps = {op.axis: op for op in operators if isinstance(op, Ramp)}
    diagonals = [op for op in operators if isinstance(op, SeriesDiagonal)]
    if are_fourier and len(ramps) + len(diagonals) == len(operators):
        return _convolved(qubits, bra, ramps, diagonals, ket)
    mask = 0
    for operator in operators:
        if not isinstance(operator, Signs):
            return None
        mask ^= operator.mask
    return _under_signs(qubits, bra, mask, ket) if bra.basis == ket.basis else None


def _contracted(bra: Prepared, operators: Sequence[Operator], ket: Train) -> np.ndarray | None:
    """Contract a matrix product, under any Z strings, with others or with product states."""
    for operator in operators:
        if not isinstance(operator, Signs):
            return None
        flips = bits([operator.mask], len(ket))[0, ::-1]
        ket = [core * [[1], [1 - 2 * int(flip)]] for core, flip in zip(ket, flips, strict=True)]
    if isinstance(bra, PreparedProduct):
        return np.array([inner(list(row[::-1, None, :, None]), ket) for row in bra.pairs])
    return (
        np.array([inner(t, ket) for t in bra.trains]) if isinstance(bra, PreparedTrains) else None
    )


def _convolved(
    qubits: Qubits,
    bra: PreparedSeries,
    ramps: dict[int, Ramp],
    diagonals: list[SeriesDiagonal],
    ket: PreparedSeries,
) -> np.ndarray:
    """Convolve the coefficients by FFT, on the coarsest grid on which nothing aliases.

    The series' product has no frequency beyond the sum of theirs, so it meets only that many of a
    ramp's modes. An axis with no more points than that is kept, and aliases as the circuit does.
    """
    counts = bra.coefficients.shape[1:]
    shapes = [counts, ket.coefficients.shape[1:], *(d.coefficients.shape for d in diagonals)]
    coarse = tuple(
        min(n, sum(shape[axis] // 2 for shape in shapes).bit_length() + (axis in ramps))
        for axis, n in enumerate(qubits)
    )
    require_memory(
        96.0 * 2 ** sum(coarse),
        f"A product of {len(shapes)} series, the first of {math.prod(counts):,} modes,",
        "Use fewer modes.",
    )
    vector = summed(ket.coefficients[:1], coarse, "ortho")[0]
    for diagonal in diagonals:
        vector = diagonal.apply(vector)
    for axis, ramp in ramps.items():
        is_kept = coarse[axis] == qubits[axis]
        vector = ramp.apply(vector) if is_kept else ramp.apply_coarsely(vector, qubits[axis])
    modes = lowest_modes(vector, counts).ravel()
    return bra.coefficients.reshape(-1, modes.size).conj() @ modes


def _against_products(qubits: Qubits, bra: PreparedProduct, ket: PreparedSeries) -> np.ndarray:
    """Sum each basis function against the product states, one axis at a time."""
    sums = np.broadcast_to(ket.coefficients[0], (len(bra.pairs), *ket.coefficients.shape[1:]))
    for axis in reversed(range(len(qubits))):
        factors = bra.pairs[:, wires(qubits, axis)]
        sums = np.einsum("r...i,ri->r...", sums, ket.basis[axis].weighted_sums(factors))
    return sums.conj() if ket.is_conjugated else sums


def _under_signs(
    qubits: Qubits, bra: PreparedSeries, mask: int, ket: PreparedSeries
) -> np.ndarray | None:
    """Write a Z string as a matrix between the modes of each axis."""
    are_alike = bra.is_conjugated == ket.is_conjugated
    right = ket.coefficients[0]
    for axis, modes in enumerate(ket.basis):
        signs = 1 - 2 * bits([mask], sum(qubits))[0, wires(qubits, axis)]
        if (are_alike or modes.is_real) and signs.min() > 0:
            continue
        if modes.count**2 > 2 ** sum(qubits):
            return None
        matrix = modes.weighted_products(np.c_[np.ones(len(signs)), signs], are_alike)
        right = (right.swapaxes(axis, -1) @ matrix.T).swapaxes(axis, -1)
    left = bra.coefficients.reshape(-1, right.size)
    amplitudes = (left.conj() if are_alike else left) @ right.ravel()
    return amplitudes.conj() if ket.is_conjugated else amplitudes
