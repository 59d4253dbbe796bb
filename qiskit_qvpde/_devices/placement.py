"""Ties each damping factor to the physical qubits that it was measured on.

A transpiler picks qubits by the day's error rates, so a resumed run may land on others, which the
stored factors do not describe.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.providers import BackendV2


def placement_of(circuit: QuantumCircuit, backend: BackendV2 | None) -> str:
    """Hash a transpiled circuit's gates, their qubits, and the errors that the backend states.

    A circuit with no layout is the same on every day, and gets an empty string.
    """
    if circuit.layout is None:
        return ""
    target = {} if backend is None else backend.target
    gates = []
    for item in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
        error = getattr(target.get(item.name, {}).get(qubits), "error", None)
        gates.append(f"{item.name}{qubits}{error or 0:.3g}")
    return hashlib.sha256(" ".join(gates).encode()).hexdigest()[:16]


def forget_moved(calibrations: dict[str, Any], placements: Mapping[str, str]) -> None:
    """Drop the calibrations of the circuits that are about to run elsewhere."""
    for key, placement in placements.items():
        if calibrations.get(key, {}).get("placement", "") != placement:
            calibrations.pop(key, None)


def note_placements(calibrations: dict[str, Any], placements: Mapping[str, str]) -> None:
    """Store with each calibration where its circuit has just run."""
    for key, placement in placements.items():
        if placement:
            calibrations[key]["placement"] = placement
