"""What a device is asked to run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit

_SHARE = 8


class Batch(NamedTuple):
    """One transpiled circuit and the rows of parameter values to run it at.

    Attributes:
        circuit: A circuit that measures one qubit into its only classical bit.
        values: Shaped (rows, parameters), with columns in the order of `circuit.parameters`.
    """

    circuit: QuantumCircuit
    values: np.ndarray


def shares(batch: Batch) -> list[Batch]:
    """Cut a batch into the pieces that an executor's workers take."""
    starts = range(0, len(batch.values), _SHARE)
    return [Batch(batch.circuit, batch.values[start : start + _SHARE]) for start in starts]
