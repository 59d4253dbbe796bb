"""Multiplication by a Fourier series, at a cost in shots that does not grow with the grid."""

from __future__ import annotations

from collections.abc import Sequence
from math import pi
from typing import Any

import numpy as np

from .._errors import InputError
from .._numerics.series.rotation_tree import tree_angles
from .._numerics.simulator.skeleton import Op, invert
from ._arguments import per_axis, qubit_counts
from ._block_encoding import BlockEncoding
from ._branches import Branches
from ._synthesis import global_phase, signed_weights
from ._tree import tree_ops


class SeriesDiagonalGate(BlockEncoding):
    """Block-encodes multiplication by f(j) = Σ cₖ exp(2πi Σₐ kₐjₐ/Nₐ) / Σ|cₖ|.

    This is a linear combination of phase gates: prepare Σ √|cₖ| exp(i·arg cₖ)|k⟩ on the work
    qubits, apply wave k to the data, and unprepare Σ √|cₖ| |k⟩. In both registers the first axis
    has the most significant qubits.

    Args:
        num_qubits: Each axis's data qubits.
        index_qubits: Each axis's work qubits, which hold its frequency in two's complement.
        angles: Those of `series_diagonal_angles`, or parameters. Zeros give the identity.
    """

    def __init__(
        self, num_qubits: Sequence[int], index_qubits: Sequence[int], angles: Sequence[Any]
    ) -> None:
        sizes = qubit_counts("num_qubits", num_qubits, 1)
        bands = per_axis("index_qubits", index_qubits, 0, len(sizes))
        self.axes = tuple(zip(sizes, bands, strict=True))
        if any(m > n for n, m in self.axes):
            raise InputError(f"index_qubits must be at most num_qubits; got {bands} with {sizes}.")
        if len(angles) != (count := num_series_diagonal_angles(bands)):
            raise InputError(
                f"index_qubits={bands} takes {count} angles; got {len(angles)}. "
                "series_diagonal_angles computes them."
            )
        super().__init__("qvpde_series_diagonal", sum(sizes), sum(bands), list(angles), "Series")

    def _stages(self) -> list[list[Op]]:
        angles = self._angles()
        work = range(self.num_qubits - self.num_work_qubits, self.num_qubits)
        if not work:
            return [global_phase(-angles[0] / 2, 0)]
        magnitudes = tree_ops(angles[: len(angles) // 2], work, closed=True)
        return [tree_ops(angles, work), self._waves(), invert(magnitudes)]

    def _act(self, branches: Branches, data: Sequence[int], work: Sequence[int]) -> None:
        if work:
            super()._act(branches, data, work)
        else:
            branches.shift_phase(self._angles()[0] * (0.5 if self._is_adjoint else -0.5))

    def _waves(self) -> list[Op]:
        """Return the gates for exp(2πi·kj/N): a controlled phase for each bit of k and of j."""
        ops: list[Op] = []
        owed = [0.0] * self.num_qubits
        data, index = 0, self.num_qubits - self.num_work_qubits
        for n, m in reversed(self.axes):
            for i, weight in enumerate(signed_weights(m)):
                for bit in range(n - i):
                    control, target = index + i, data + bit
                    parity, half = Op("cx", (control, target)), pi * weight / 2 ** (n - bit)
                    if i + bit == n - 1:
                        ops += [Op("h", (target,)), parity, Op("h", (target,))]
                        continue
                    ops += [parity, Op("p", (target,), -half), parity]
                    owed[control] += half
                    owed[target] += half
            data, index = data + n, index + m
        return ops + [Op("p", (wire,), angle) for wire, angle in enumerate(owed) if angle]


def num_series_diagonal_angles(index_qubits: Sequence[int]) -> int:
    """Return how many angles a `SeriesDiagonalGate` takes."""
    return 2 * 2 ** sum(index_qubits) - 1


def series_diagonal_angles(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
    """Return Σ|c| and the angles for coefficients shaped (2^index_qubits, …), in FFT order."""
    coefficients = np.asarray(coefficients, dtype=complex)
    if any(size.bit_count() != 1 for size in coefficients.shape):
        raise InputError(
            f"Each axis needs a power of two of coefficients; got shape {coefficients.shape}. "
            "Pad the high frequencies with zeros."
        )
    magnitudes = np.abs(coefficients.ravel())
    roots = np.sqrt(magnitudes) * np.exp(1j * np.angle(coefficients.ravel() + 0.0))
    return float(magnitudes.sum()), tree_angles(roots, is_real=False)[1]
