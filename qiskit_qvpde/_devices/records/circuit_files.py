"""A batch's circuits as the bytes of its QPY and OpenQASM 3 files."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from qiskit.circuit import Gate, ParameterVector, QuantumCircuit

# The oldest version, so that a vendor's client that needs an older Qiskit can read it.
_QPY_VERSION = 13
_ANGLE = re.compile(r"\b_θ_(\d+)_")
_DEFINITION = re.compile(r"(?ms)^(gate (\w+).*?^}\n)")


class Transpiled:
    """A circuit as it runs, with a parameter θ[k] for each angle that varies.

    Attributes:
        angles: Maps rows of a test's own angles to rows of θ.
        digest: A hash of the gates before transpiling, for the journal.
        placement: Where it lies on the device, once that has been asked.
    """

    def __init__(
        self, circuit: QuantumCircuit, angles: Callable[[np.ndarray], np.ndarray], digest: bytes
    ) -> None:
        self.circuit, self.angles, self.digest = circuit, angles, digest
        self.placement: str | None = None

    @cached_property
    def measured(self) -> list[int]:
        """The device's qubit behind each classical bit, or the one that an Estimator observes."""
        circuit = self.circuit
        read = {
            circuit.find_bit(item.clbits[0]).index: circuit.find_bit(item.qubits[0]).index
            for item in circuit.data
            if item.name == "measure"
        }
        control = circuit.layout.final_index_layout()[0] if circuit.layout else 0
        return [read[bit] for bit in sorted(read)] or [control]

    def bound(self, values: np.ndarray, name: str) -> QuantumCircuit:
        """Return it at one row of θ."""
        circuit = self.circuit.assign_parameters(values)
        circuit.name = name
        return circuit

    def qasm(self, values: np.ndarray) -> bytes:
        """Return it at one row of θ, in OpenQASM 3."""
        pieces, numbers = list(self._pieces), values.tolist()
        pieces[1::2] = (repr(numbers[int(index)]) for index in pieces[1::2])
        return "".join(pieces).encode()

    @cached_property
    def _pieces(self) -> list[str]:
        """Its text, cut at each θ. Exporting is slow, so it is done once for all the rows."""
        from qiskit import qasm3

        # The exporter would define a vendor's gate anew for each angle, or fail to.
        general = _ANGLE.sub(r"angle_\1", qasm3.dumps(_vendor_gates(self.circuit)))
        definitions = {name: text for text, name in _DEFINITION.findall(general)}
        text = qasm3.dumps(self.circuit, basis_gates=["U", *definitions])
        text = re.sub(r"(?m)^input .*\n", "", text)
        head, include, body = text.partition('include "stdgates.inc";\n')
        return _ANGLE.split("".join([head, include, *definitions.values(), body]))


def _vendor_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """Return a circuit with one of each kind of gate that Qiskit lacks, at free angles."""
    gates = {item.name: item.operation for item in circuit.data if not item.is_standard_gate()}
    general = QuantumCircuit(circuit.num_qubits)
    angles = iter(ParameterVector("θ", sum(len(gate.params) for gate in gates.values())))
    for gate in gates.values():
        if gate.params and not type(gate).__module__.startswith("qiskit."):
            free = gate.copy()
            free.params, free.definition = [next(angles) for _ in gate.params], None
            general.append(free, range(gate.num_qubits))
    return general


def _without_namesakes(circuit: QuantumCircuit) -> QuantumCircuit:
    """Make plain gates of those that QPY would load as Qiskit's own class of the same name."""
    from qiskit.circuit import library

    plain = circuit.copy()
    for index, item in enumerate(circuit.data):
        if not item.is_standard_gate():
            old, kind = item.operation, item.operation.base_class
            if getattr(library, kind.__name__, kind) is not kind:
                gate = Gate(old.name, old.num_qubits, old.params)
                gate.definition = old.definition
                plain.data[index] = item.replace(operation=gate)
    return plain


def as_qpy(circuits: Sequence[QuantumCircuit]) -> bytes:
    """Return the QPY file of some circuits."""
    from qiskit import qpy

    buffer = io.BytesIO()
    qpy.dump(
        list(map(_without_namesakes, circuits)),
        buffer,
        version=max(_QPY_VERSION, qpy.QPY_COMPATIBILITY_VERSION),
    )
    return buffer.getvalue()
