"""A noise model for a trapped-ion device."""

from __future__ import annotations

import numbers
from typing import TYPE_CHECKING

from .._errors import InputError

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

VIRTUAL_GATES = ["rz", "z", "s", "sdg", "t", "tdg"]
ONE_QUBIT_GATES = ["rx", "ry", "r", "h", "x", "y", "sx", "sxdg"]
TWO_QUBIT_GATES = ["cx", "cy", "cz", "rxx", "ryy", "rzz"]
# Each device's two- and one-qubit error, from IonQ's guide "Simulation with Noise Models".
_PUBLISHED = {
    "aria-1": (0.0133, 0.0005),
    "aria-2": (0.01856, 0.000657),
    "forte-1": (0.00495, 0.000267),
}


def device_noise(device: str) -> NoiseModel:
    """Return a device's published gate errors. One that the guide omits gets Forte 1's."""
    return trapped_ion_noise(*_PUBLISHED.get(device, _PUBLISHED["forte-1"]))


def trapped_ion_noise(
    two_qubit_error: float = 0.004,
    one_qubit_error: float = 0.0002,
    readout_error: float | tuple[float, float] = (0.003, 0.008),
) -> NoiseModel:
    """Return an Aer noise model with depolarizing gates and unequal readout error.

    A gate error is the parameter λ of Aer's `depolarizing_error`: after the gate, its n qubits
    are replaced by the maximally mixed state with probability λ. The average gate infidelity is
    λ·(1 − 2⁻ⁿ). Rotations about Z are virtual, and so free of error.

    Args:
        two_qubit_error: λ for each two-qubit gate, whatever its angle.
        one_qubit_error: λ for each one-qubit gate.
        readout_error: The chances of reading 0 as 1 and of reading 1 as 0, or one for both.

    Raises:
        InputError: If an error rate is not a probability.
    """
    from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

    pair = list(readout_error) if isinstance(readout_error, tuple | list) else [readout_error] * 2
    if len(pair) != 2:
        raise InputError(f"readout_error must be one probability or two; got {readout_error!r}.")
    up, down = (_probability("readout_error", chance) for chance in pair)
    model = NoiseModel(basis_gates=VIRTUAL_GATES + ONE_QUBIT_GATES + TWO_QUBIT_GATES)
    if rate := _probability("one_qubit_error", one_qubit_error):
        model.add_all_qubit_quantum_error(depolarizing_error(rate, 1), ONE_QUBIT_GATES)
    if rate := _probability("two_qubit_error", two_qubit_error):
        model.add_all_qubit_quantum_error(depolarizing_error(rate, 2), TWO_QUBIT_GATES)
    if up or down:
        model.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return model


def _probability(name: str, value: object) -> float:
    if isinstance(value, numbers.Real) and 0 <= float(value) <= 1:
        return float(value)
    raise InputError(f"{name} must be a probability from 0 to 1, as 0.004 is 0.4 %; got {value!r}.")
