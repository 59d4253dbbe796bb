"""Puts circuits on the pairs of qubits that a noise model has errors for.

`NoiseModel.from_backend` attaches each two-qubit error to one ordered pair. A simulator that is
given only the model knows no coupling map, and runs a gate on any other pair without error.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import InstructionProperties, Target, TranspilerError

from .._errors import NoiseWarning, warn

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

Rewrite = Callable[[QuantumCircuit], QuantumCircuit]
# By gate and qubits, the chance of an error.
Rates = dict[str, dict[tuple[int, ...], float]]


def on_noisy_pairs(
    rewrite: Rewrite,
    noise: NoiseModel,
    backend: BackendV2,
    transpiler_to: Callable[[BackendV2], Rewrite],
) -> Rewrite:
    """Route a circuit on the device that a noise model describes, if `rewrite` misses its errors.

    Args:
        rewrite: The transpiler that goes by the names of the model's gates.
        noise: The model.
        backend: The simulator. If it has a coupling map of its own, that one holds.
        transpiler_to: Builds the transpiler for a device.
    """
    rates = _local_rates(noise) if noise.noise_qubits else {}
    pairs = {(name, q) for name, errors in rates.items() for q in errors if len(q) == 2}
    if not pairs:
        return rewrite

    on_any_pair = {*noise.noise_instructions, "barrier"} - rates.keys()

    @cache
    def routing() -> Rewrite:
        return transpiler_to(_Modelled(_target(rates, noise.basis_gates)))

    def misses(circuit: QuantumCircuit) -> bool:
        return any(
            (item.name, tuple(circuit.find_bit(qubit).index for qubit in item.qubits)) not in pairs
            for item in circuit.data
            if len(item.qubits) == 2 and item.name not in on_any_pair
        )

    @cache
    def warn_once() -> None:
        warn(
            f"The noise model has two-qubit errors on {len(pairs)} particular pairs of qubits, and "
            "the circuits cannot be routed on those alone, so some of their gates run free of "
            "error. Use add_all_qubit_quantum_error, or the model of a larger device with no "
            "other coupling map; or pass a transpiler= to choose the qubits yourself.",
            NoiseWarning,
        )

    def routed(circuit: QuantumCircuit) -> QuantumCircuit:
        if not misses(plain := rewrite(circuit)):
            return plain
        if backend.coupling_map is None:
            with suppress(TranspilerError):
                return routing()(circuit)
        warn_once()
        return plain

    return routed


def _local_rates(noise: NoiseModel) -> Rates:
    """Return the errors of the gates that have none for all qubits alike."""
    rates: Rates = {}
    everywhere = set()
    for error in noise.to_dict()["errors"]:
        if "gate_qubits" not in error:
            everywhere.update(error["operations"])
            continue
        # The likeliest branch of an error is nearly always the one that does nothing. A readout
        # error has a row of chances for each true outcome.
        chances = np.array(error["probabilities"])
        rate = 1 - (chances.diagonal().mean() if chances.ndim == 2 else chances.max())
        for name in error["operations"]:
            rates.setdefault(name, {}).update((tuple(q), rate) for q in error["gate_qubits"])
    return {name: errors for name, errors in rates.items() if name not in everywhere}


def _target(rates: Rates, basis: list[str]) -> Target:
    width = 1 + max(max(qubits) for errors in rates.values() for qubits in errors)
    target = Target(num_qubits=width)
    for name, gate in get_standard_gate_name_mapping().items():
        errors = rates.get(name, {})
        if gate.num_qubits == 1 and name in (*basis, "measure"):
            errors = {(qubit,): 0.0 for qubit in range(width)} | errors
        if errors:
            stated = {qubits: InstructionProperties(error=rate) for qubits, rate in errors.items()}
            target.add_instruction(gate, stated)
    return target


class _Modelled(BackendV2):
    """The device that a noise model describes, to transpile for."""

    max_circuits = None

    def __init__(self, target: Target) -> None:
        super().__init__(name="the noise model's device")
        self._target = target

    @property
    def target(self) -> Target:
        """Its gates, and the qubits that they act on."""
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: object, **options: Any) -> Any:
        """Refuse, since the simulator runs the circuits."""
        raise NotImplementedError
