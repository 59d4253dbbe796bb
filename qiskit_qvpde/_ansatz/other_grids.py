"""A library ansatz, built again for another grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..library._matrix_product import staircase_of
from ..library._recipe import recipe_of
from ..library._series import series_of


def on_other_grid(ansatz: QuantumCircuit, qubits: Sequence[int]) -> QuantumCircuit | None:
    """Return the same modes or the same bond on these qubits, or `None` for any other circuit.

    Raises:
        InputError: If so few qubits cannot hold those modes.
    """
    recipe = recipe_of(ansatz)
    if recipe is None or not (series_of(ansatz) or staircase_of(ansatz)):
        return None
    is_by_axis = np.ndim(recipe.settings["num_qubits"]) > 0
    return type(ansatz)(**recipe.settings | {"num_qubits": qubits if is_by_axis else sum(qubits)})
