"""What a device is asked to run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit


class Batch(NamedTuple):
    """One transpiled circuit and the rows of parameter values to run it at.

    Attributes:
        circuit: A circuit that measures one qubit into its only classical bit.
        values: Shaped (rows, parameters), with columns in the order of `circuit.parameters`.
    """

    circuit: QuantumCircuit
    values: np.ndarray
