"""The exact distribution of each submitted circuit's outcomes, from Aer."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from math import pi, tau
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qiskit import transpile
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping

from ._noise import ONE_QUBIT_GATES, TWO_QUBIT_GATES, VIRTUAL_GATES
from ._request import Circuit

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

_BASIS = VIRTUAL_GATES + ONE_QUBIT_GATES + TWO_QUBIT_GATES
_STANDARD = get_standard_gate_name_mapping()
_QISKIT_NAMES = {"not": "x", "cnot": "x", "si": "sdg", "ti": "tdg", "v": "sx", "vi": "sxdg"}
_QISKIT_NAMES |= {"xx": "rxx", "yy": "ryy", "zz": "rzz"}
# A density matrix of 12 qubits and a state vector of 24 each take 256 MiB.
_MAX_NOISY_QUBITS, _MAX_IDEAL_QUBITS = 12, 24


class Outcomes(NamedTuple):
    """A circuit's possible outcomes, as decimal text, and their probabilities."""

    outcomes: np.ndarray
    probabilities: np.ndarray


class Simulator:
    """Computes each distinct circuit once, and all circuits of one shape in one Aer call."""

    def __init__(self, noise: NoiseModel | None) -> None:
        from qiskit_aer import AerSimulator

        self._max_qubits = _MAX_IDEAL_QUBITS if noise is None else _MAX_NOISY_QUBITS
        self._aer = AerSimulator(
            method="statevector" if noise is None else "density_matrix", noise_model=noise
        )
        self._known: dict[Circuit, Outcomes] = {}
        # Readout error by qubit, under `None` for all others. Aer applies it only to real shots.
        self._readout: dict[int | None, np.ndarray] = {}
        for error in [] if noise is None else noise.to_dict()["errors"]:
            if error["type"] == "roerror":
                for (qubit,) in error.get("gate_qubits", [(None,)]):
                    self._readout[qubit] = np.array(error["probabilities"])

    def run(self, circuits: Sequence[Circuit]) -> list[Outcomes]:
        """Return each circuit's distribution, readout error included."""
        # Hashing a circuit reads all its gates, so repeats are told by identity.
        distinct = {id(circuit): circuit for circuit in circuits}
        shapes: dict[Any, dict[Circuit, None]] = {}
        for circuit in distinct.values():
            if circuit not in self._known:
                shapes.setdefault((circuit.gateset, circuit.gates), {})[circuit] = None
        for alike in shapes.values():
            self._known.update(zip(alike, self._simulate(list(alike)), strict=True))
        found = {key: self._known[circuit] for key, circuit in distinct.items()}
        return [found[id(circuit)] for circuit in circuits]

    def _simulate(self, alike: list[Circuit]) -> list[Outcomes]:
        used = sorted({q for _, controls, targets in alike[0].gates for q in controls + targets})
        used = used or [0]
        if len(used) > self._max_qubits:
            raise ValueError(
                f"the stand-in simulates at most {_MAX_NOISY_QUBITS} qubits with noise and "
                f"{_MAX_IDEAL_QUBITS} without; a circuit uses {len(used)}"
            )
        angles = ParameterVector("angle", len(alike[0].angles))
        template = _template(alike[0], angles, used[-1] + 1)
        template.save_probabilities(used)
        columns = np.array([circuit.angles for circuit in alike], dtype=float).T
        binds = [dict(zip(angles, columns.tolist(), strict=True))] if len(angles) else None
        result = self._aer.run(template, parameter_binds=binds, shots=1).result()
        if not result.success:
            raise ValueError(result.status)
        table = np.array([result.data(row)["probabilities"] for row in range(len(alike))])
        index = np.arange(2 ** len(used))
        outcomes = np.zeros_like(index)
        for place, qubit in enumerate(used):
            outcomes += (index >> place & 1) << qubit
            if (confusion := self._readout.get(qubit, self._readout.get(None))) is not None:
                table = (confusion.T @ table.reshape(-1, 2, 2**place)).reshape(table.shape)
        table[table < 1e-16] = 0
        names = outcomes.astype(str).astype(object)
        return [Outcomes(names, row / row.sum()) for row in table]


def _template(circuit: Circuit, angles: Sequence[Parameter], width: int) -> QuantumCircuit:
    """Return a circuit's gates for Aer, with a parameter in place of each angle."""
    template, remaining = QuantumCircuit(width), iter(angles)
    for name, controls, targets in circuit.gates:
        if circuit.gateset == "qis":
            gate = _STANDARD[_QISKIT_NAMES.get(name, name)]
            if gate.params:
                gate = gate.base_class(next(remaining))
            if controls:
                gate = gate.control(len(controls), annotated=False)
            template.append(gate, controls + targets, copy=False)
        elif name == "zz":
            template.rzz(tau * next(remaining), *targets)
        elif name == "ms":
            phases = list(zip(itertools.islice(remaining, 2), targets, strict=True))
            for phase, qubit in phases:
                template.rz(-tau * phase, qubit)
            template.rxx(tau * next(remaining), *targets)
            for phase, qubit in phases:
                template.rz(tau * phase, qubit)
        else:
            template.r(pi if name == "gpi" else pi / 2, tau * next(remaining), *targets)
    if template.count_ops().keys() <= set(_BASIS):
        return template
    # Aer binds a controlled rotation as angle 0, and a device too runs it as several gates.
    return transpile(
        template, basis_gates=_BASIS, optimization_level=0, qubits_initially_zero=False
    )
