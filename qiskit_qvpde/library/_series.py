"""The base of the ansätze that are linear in their coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from .._errors import InputError
from .._numerics.series.modes import Modes, analyze, synthesize
from .._numerics.series.series import Series
from ._arguments import altered, check_names, read_in_values, read_out_arguments
from ._gate import LibraryCircuit, numbered_parameters
from ._transforms import TransformGate, transform
from ._tree import TreeGate

_MAX_MODES = 2**20


class SeriesAnsatz(LibraryCircuit):
    """A tree of rotations that prepares a series' coefficients, then one transform an axis.

    The closed forms describe the circuit as it was built: they hold while `_is_intact()`.

    Args:
        axes: Each axis's kind of modes, qubits and number of modes. The first axis takes the most
            significant qubits.
        is_real: Whether the coefficients are real.
        settings: The keywords that rebuild the subclass, with `parameter_prefix` and `name`.
    """

    def __init__(
        self, axes: Sequence[tuple[str, int, int]], is_real: bool, settings: dict[str, Any]
    ) -> None:
        prefix, name = settings["parameter_prefix"], settings["name"]
        check_names(prefix, name)
        if (num_modes := prod(count for _, _, count in axes)) > _MAX_MODES:
            raise InputError(
                f"{type(self).__name__} holds at most {_MAX_MODES:,} modes, each with its own "
                f"rotation; got {num_modes:,}. Use fewer mode qubits."
            )
        super().__init__(sum(num_qubits for _, num_qubits, _ in axes), name=name)
        transforms = [transform(*axis) for axis in axes]
        self._basis: tuple[Modes, ...] = tuple(each.modes for each in transforms)
        self._is_real = is_real
        self._settings = settings

        # The tree's amplitude for each coefficient, in the coefficients' flattened order.
        leaves = np.zeros(1, dtype=int)
        registers, inputs, top = [], list[int](), self.num_qubits
        for each in transforms:
            positions = np.argsort(each.order)[: each.modes.count]
            leaves = np.add.outer(leaves * len(each.order), positions).ravel()
            registers.append(range(top - each.num_qubits, top))
            top -= each.num_qubits
            inputs[:0] = [top + wire for wire in each.inputs]
        self._leaves = leaves
        self._num_angles = len(leaves) * (1 if is_real else 2) - 1

        if self._num_angles:
            angles = numbered_parameters(prefix, self._num_angles)
            tree = TreeGate(len(inputs), angles, len(leaves) < 2 ** len(inputs))
            self.append(tree, inputs or [0], copy=False)
        for axis, register in zip(axes, registers, strict=True):
            self.append(TransformGate(*axis), register, copy=False)
        self._as_built = self._fingerprint()

    def read_in(self, values: ArrayLike) -> tuple[float, np.ndarray]:
        """Project values on the ansatz's modes, in closed form.

        Args:
            values: One value for each grid point, shaped like the grid or flat.

        Returns:
            The real scale and the angles, in the order of `parameters`, for which the scale times
            the state is closest to the values.
        """
        series = self._series("read_in")
        remedy = "ZGRQFT or SpectralAnsatz(..., complex_valued=True)"
        array = read_in_values(self.name, values, series.shape, self._is_real, remedy)
        scale, angles = series.angles(analyze(self._basis, array))
        return float(scale), angles

    def read_out(self, scale: float, angles: ArrayLike) -> np.ndarray:
        """Return the scale times the state at these angles, shaped like the grid."""
        series = self._series("read_out")
        factor, array = read_out_arguments(self, scale, angles)
        return synthesize(self._basis, factor * series.coefficients(array))

    def _is_intact(self) -> bool:
        """Whether the gates, their parameters and the qubits are still those it was built with."""
        return len(self.data) == len(self._as_built[0]) and self._fingerprint() == self._as_built

    def _fingerprint(self) -> tuple[list[Any], list[Any], int, Any]:
        gates = [
            (each.name, each.qubits, list(each.params), getattr(each.operation, "_key", None))
            for each in self.data
        ]
        return gates, list(self.qubits), self.num_clbits, self.global_phase

    def _series(self, method: str) -> Series:
        if (series := series_of(self)) is None:
            raise altered(self, method)
        return series


def series_of(circuit: QuantumCircuit) -> Series | None:
    """Return a Fourier or spectral ansatz's closed forms, or `None` if they do not describe it."""
    is_series = isinstance(circuit, SeriesAnsatz) and circuit._is_intact()
    return series_as_built(circuit) if is_series else None


def series_as_built(ansatz: SeriesAnsatz) -> Series:
    """Return an ansatz's closed forms, whatever has been put in place of its parameters."""
    return Series(ansatz._basis, ansatz._is_real, ansatz._leaves)
