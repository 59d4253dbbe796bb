"""The state that a user's circuit prepares, on the qubits that it had before it was transpiled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.circuit import Barrier, Delay, Gate, QuantumCircuit, Reset
from qiskit.circuit.library import Initialize
from qiskit.quantum_info import Statevector

from ..._errors import InputError
from ..._memory import require_memory

_ROUNDING = 1e-7


def logical_width(circuit: QuantumCircuit) -> int:
    """Count a circuit's qubits, without the ancillas that a transpiler added."""
    return len(_final_positions(circuit))


def logical_circuit(circuit: QuantumCircuit, role: str) -> QuantumCircuit:
    """Return unitary gates that prepare a circuit's state from |0…0⟩, with its layout undone.

    A circuit that needs no change is returned itself.
    """
    if (found := as_unitary(circuit)) is None:
        raise InputError(
            f"{role} resets a qubit that is in use, or was routed through ancillas, so it is no "
            "unitary on its own qubits. Put initialize first, and pass the circuit as it was "
            "before transpiling: a run transpiles for its own backend."
        )
    return found


def logical_ansatz(ansatz: Any) -> Any:
    """Apply `logical_circuit` to an ansatz, or to each in a dict. `None` stays `None`."""
    if isinstance(ansatz, Mapping):
        return {name: logical_ansatz(each) for name, each in ansatz.items()}
    return None if ansatz is None else logical_circuit(ansatz, "The ansatz")


def as_unitary(circuit: QuantumCircuit) -> QuantumCircuit | None:
    """Return what `logical_circuit` does, or `None` where it refuses."""
    compact = _compact(circuit)
    is_unitary = not any(isinstance(each.operation, Reset) for each in compact.data)
    return compact if is_unitary and compact.num_qubits == logical_width(circuit) else None


def logical_state(circuit: QuantumCircuit, role: str) -> np.ndarray:
    """Simulate a bound circuit, whose ancillas and resets must leave a pure state."""
    compact = _compact(circuit)
    require_memory(
        64.0 * 2**compact.num_qubits,
        f"{role}, a circuit that acts on {compact.num_qubits} qubits,",
        "Pass the circuit as it was before transpiling.",
    )
    state = Statevector.from_int(0, (2,) * compact.num_qubits) * np.exp(
        1j * float(compact.global_phase)
    )
    for each in compact.data:
        qubits = [compact.find_bit(qubit).index for qubit in each.qubits]
        if isinstance(each.operation, Reset):
            state = Statevector(_reset(state.data, qubits[0], role))
        elif each.clbits:
            raise InputError(f"{role} must prepare a state, but it holds {each.name!r}. Remove it.")
        else:
            state = state.evolve(each.operation, qubits)
    values = state.data[: 2 ** logical_width(circuit)]
    if abs(np.linalg.norm(values) - 1) > _ROUNDING:
        raise InputError(f"{role} leaves an ancilla outside |0⟩. Uncompute it.")
    return np.asarray(values)


def is_real(values: np.ndarray) -> bool:
    """Whether a unit state's imaginary part is only the rounding of a transpiler's angles."""
    return bool(np.linalg.norm(values.imag) < _ROUNDING)


def _reset(values: np.ndarray, qubit: int, role: str) -> np.ndarray:
    halves = values.reshape(-1, 2, 2**qubit).swapaxes(0, 1)
    norms = np.linalg.norm(halves.reshape(2, -1), axis=1)
    if norms.prod() - abs(np.vdot(*halves)) > _ROUNDING:
        raise InputError(
            f"{role} resets or initializes an entangled qubit, which leaves no single state. Put "
            "initialize first, or use prepare_state, which resets nothing."
        )
    outcome = int(norms[0] < _ROUNDING)
    kept = halves[outcome] / norms[outcome]
    return np.stack([kept, np.zeros_like(kept)], axis=1).ravel()


def _final_positions(circuit: QuantumCircuit) -> list[int]:
    layout = circuit.layout
    return layout.final_index_layout() if layout else list(range(circuit.num_qubits))


def _compact(circuit: QuantumCircuit) -> QuantumCircuit:
    """Put the logical qubits first, drop idle ancillas, and drop resets that find |0⟩.

    Every qubit starts in |0⟩, so the initial layout matters only through the final positions.
    """
    positions, opened = _final_positions(circuit), circuit
    while names := {each.name for each in opened.data if _hides_reset(each.operation)}:
        opened = opened.decompose(list(names))
    if positions == list(range(circuit.num_qubits)) and "reset" not in opened.count_ops():
        return circuit
    steps, used = [], set[int]()
    for each in opened.data:
        qubits = [opened.find_bit(qubit).index for qubit in each.qubits]
        is_needless = isinstance(each.operation, Reset) and used.isdisjoint(qubits)
        if not (is_needless or isinstance(each.operation, Barrier | Delay)):
            steps.append((each, qubits))
            used.update(qubits)
    wires = {old: new for new, old in enumerate([*positions, *sorted(used - set(positions))])}
    compact = QuantumCircuit(len(wires), name=circuit.name, global_phase=opened.global_phase)
    compact.add_bits(opened.clbits)
    for each, qubits in steps:
        compact.append(each.operation, [wires[qubit] for qubit in qubits], each.clbits)
    return compact


def _hides_reset(operation: object) -> bool:
    """Whether an instruction has a reset inside. A gate never has."""
    if isinstance(operation, Initialize):
        return True
    inner = None if isinstance(operation, Gate) else getattr(operation, "definition", None)
    parts = [each.operation for each in inner.data] if inner else []
    return any(isinstance(part, Reset) or _hides_reset(part) for part in parts)
