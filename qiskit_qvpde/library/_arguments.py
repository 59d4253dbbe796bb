"""Checks of what users pass to the ansätze that have closed forms."""

from __future__ import annotations

from math import prod

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from .._errors import InputError, require_unmasked, whole_number
from .._memory import require_memory

# Far beyond any device, and yet a circuit that can be built.
MAX_QUBITS = 100_000


def check_names(prefix: object, name: object) -> None:
    """Refuse a parameter prefix or a circuit name that is not text."""
    if not (isinstance(prefix, str) and prefix and isinstance(name, str)):
        raise InputError(
            f"parameter_prefix and name must be text; got {prefix!r} and {name!r}. "
            "Leave them out, or write for example parameter_prefix='φ'."
        )


def true_or_false(name: str, value: object) -> bool:
    """Return `value` as a `bool`, or refuse it."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def qubit_counts(name: str, value: object, minimum: int) -> list[int]:
    """Read the qubits of one axis or of several, and refuse more than a circuit can hold."""
    counts = per_axis(name, value, minimum)
    if sum(counts) > MAX_QUBITS:
        raise InputError(
            f"{name} is {sum(counts):,}, past the limit of {MAX_QUBITS:,}. It counts qubits, not "
            f"points: for about that many points, use {sum(counts).bit_length() - 1}."
        )
    return counts


def read_in_values(
    name: str, values: ArrayLike, shape: tuple[int, ...], is_real: bool, if_complex: str
) -> np.ndarray:
    """Return values shaped like the grid. `if_complex` names what would hold complex ones."""
    array = _finite_array("values", values)
    if array.shape not in (shape, (prod(shape),)):
        raise InputError(
            f"{name} reads in one value for each grid point, shaped {shape} or flat; got "
            f"shape {array.shape}. Sample the function on the ansatz's grid."
        )
    if is_real and np.iscomplexobj(array):
        # A simulator leaves rounding errors in the imaginary part of a real state.
        if np.abs(array.imag).max() > 1e-10 * np.abs(array.real).max():
            raise InputError(
                f"{name} is real; got complex values. Pass their real part, or use {if_complex}."
            )
        array = array.real
    return array.reshape(shape)


def read_out_arguments(
    ansatz: QuantumCircuit, scale: float, angles: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return a scale and the angles as arrays, if the values that they stand for fit in memory."""
    factor, array = _finite_array("scale", scale), _finite_array("angles", angles)
    if factor.ndim or array.shape != (ansatz.num_parameters,) or np.iscomplexobj(array):
        raise InputError(
            f"{ansatz.name} reads out one scale and {ansatz.num_parameters} real angles; got "
            f"shapes {factor.shape} and {array.shape} ({array.dtype}). Pass what read_in returns."
        )
    require_memory(
        32.0 * 2.0 ** min(ansatz.num_qubits, 1000),
        f"Reading out all 2^{ansatz.num_qubits} values of {ansatz.name}",
        "For the values of a solution at some points, use result.interpolate.",
    )
    return factor, array


def altered(ansatz: QuantumCircuit, method: str) -> InputError:
    """Return the error for a closed form that no longer describes its circuit."""
    return InputError(
        f"{method} describes {type(ansatz).__name__} as it was built, but this copy has been "
        f"bound or has had its gates changed. Call {method} on the original ansatz."
    )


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
    require_unmasked(values, name)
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
