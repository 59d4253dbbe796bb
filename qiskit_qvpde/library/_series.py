"""The base of the ansätze that are linear in their coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from .._errors import InputError, whole_number
from .._memory import require_memory
from .._series.modes import Modes, analyze, synthesize
from .._series.series import Series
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
        if not (isinstance(prefix, str) and prefix and isinstance(name, str)):
            raise InputError(
                f"parameter_prefix and name must be text; got {prefix!r} and {name!r}. "
                "Leave them out, or write for example parameter_prefix='φ'."
            )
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
        shape, array = series.shape, _finite_array("values", values)
        if array.shape not in (shape, (prod(shape),)):
            raise InputError(
                f"{self.name} reads in one value for each grid point, shaped {shape} or flat; got "
                f"shape {array.shape}. Sample the function on the ansatz's grid."
            )
        if self._is_real and np.iscomplexobj(array):
            # A simulator leaves rounding errors in the imaginary part of a real state.
            if np.abs(array.imag).max() > 1e-10 * np.abs(array.real).max():
                raise InputError(
                    f"{self.name} is real; got complex values. Pass their real part, or use "
                    "ZGRQFT or SpectralAnsatz(..., complex_valued=True)."
                )
            array = array.real
        scale, angles = series.angles(analyze(self._basis, array.reshape(shape)))
        return float(scale), angles

    def read_out(self, scale: float, angles: ArrayLike) -> np.ndarray:
        """Return the scale times the state at these angles, shaped like the grid."""
        series = self._series("read_out")
        factor, array = _finite_array("scale", scale), _finite_array("angles", angles)
        if factor.ndim or array.shape != (self._num_angles,) or np.iscomplexobj(array):
            raise InputError(
                f"{self.name} reads out one scale and {self._num_angles} real angles; got shapes "
                f"{factor.shape} and {array.shape} ({array.dtype}). Pass what read_in returns."
            )
        require_memory(
            32.0 * prod(series.shape),
            f"Reading out all 2^{self.num_qubits} values of {self.name}",
            "For the values of a solution at some points, use result.interpolate.",
        )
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
            raise InputError(
                f"{method} describes {type(self).__name__} as it was built, but this copy has been "
                f"bound or has had its gates changed. Call {method} on the original ansatz."
            )
        return series


def series_of(circuit: QuantumCircuit) -> Series | None:
    """Return a Fourier or spectral ansatz's closed forms, or `None` if they do not describe it."""
    is_series = isinstance(circuit, SeriesAnsatz) and circuit._is_intact()
    return series_as_built(circuit) if is_series else None


def series_as_built(ansatz: SeriesAnsatz) -> Series:
    """Return an ansatz's closed forms, whatever has been put in place of its parameters."""
    return Series(ansatz._basis, ansatz._is_real, ansatz._leaves)


def per_axis(name: str, value: object, minimum: int, num_axes: int | None = None) -> list[int]:
    """Read one whole number, or one for each axis. A single number serves all `num_axes`."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if not isinstance(value, tuple | list):
        return [whole_number(name, value, minimum)] * (num_axes or 1)
    if not value or num_axes not in (None, len(value)):
        raise InputError(
            f"{name} must be one number, or one for each of {num_axes or 'one or more'} axes; "
            f"got {value!r}."
        )
    return [whole_number(name, each, minimum) for each in value]


def _finite_array(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufcO":
            raise TypeError
        array = array.astype(complex if array.dtype.kind in "cO" else float, copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be numeric; got {values!r:.60}. Pass numbers or an array of them."
        ) from None
    if not np.isfinite(array).all():
        raise InputError(
            f"{name} must be finite; got {np.count_nonzero(~np.isfinite(array))} NaN or infinite "
            "entries. Remove the singularity or move the grid off it."
        )
    return array
