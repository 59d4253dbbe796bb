"""Hadamard tests of one shape: what every device is asked to measure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from .._memory import require_memory
from .._numerics.simulator.skeleton import circuit_of
from ..library._hadamard import hadamard_ops
from .closed_forms import closed_form
from .label import UNLABELLED, Label
from .operators import Operator
from .templates import Prepared, Qubits, wires


@dataclass(frozen=True, eq=False)
class Overlap:
    """Re(weight·⟨bra|operators|ket⟩), for each row of the bra.

    A weight's phase is turned on the control qubit, so each row is one circuit, whose mean
    outcome is the row's value over |weight|.

    Attributes:
        qubits: The data qubits of each axis.
    """

    qubits: Qubits
    bra: Prepared
    operators: tuple[Operator, ...]
    ket: Prepared
    weights: np.ndarray
    label: Label = UNLABELLED

    @cached_property
    def key(self) -> str:
        """Names the circuit's shape: overlaps with one key differ only in their angles."""
        ket = "bra" if self.ket is self.bra else self.ket.template.key
        operators = " ".join(map(repr, self.operators))
        return f"{self.qubits} <{self.bra.template.key}|{operators}|{ket}>"

    @property
    def width(self) -> int:
        """The circuit's qubits: the control, the data and the operators' work qubits."""
        return 1 + sum(self.qubits) + sum(op.work_qubits(self.qubits) for op in self.operators)

    def amplitudes(self) -> np.ndarray:
        """Return each row's ⟨bra|operators|ket⟩, by arithmetic on the data register alone."""
        amplitudes = closed_form(self.qubits, self.bra, self.operators, self.ket)
        if amplitudes is not None:
            return amplitudes
        require_memory(
            32.0 * (2 + len(self.weights)) * 2 ** sum(self.qubits),
            f"Simulating Hadamard tests on {sum(self.qubits)} data qubits",
            "Use fewer, or a Fourier or spectral ansatz with construction='folded'.",
        )
        vector = self.ket.vectors()[0]
        for operator in reversed(self.operators):
            vector = operator.apply(vector)
        return self.bra.vectors().reshape(-1, vector.size).conj() @ vector.ravel()

    def means(self) -> np.ndarray:
        """Return each row's exact ⟨Z⟩ on the control qubit."""
        return (np.exp(1j * np.angle(self.weights)) * self.amplitudes()).real

    def angles(self) -> np.ndarray:
        """Return each row's values for the parameters of `circuit`."""
        blocks = [self.bra.angles(), *(operator.angles() for operator in self.operators)]
        blocks += [] if self.ket is self.bra else [self.ket.angles()]
        blocks.append(np.angle(self.weights)[:, None])
        return np.hstack([np.broadcast_to(b, (len(self.weights), b.shape[1])) for b in blocks])

    def circuit(self) -> tuple[QuantumCircuit, ParameterVector]:
        """Build the test in elementary gates, with all its angles free."""
        parameters = ParameterVector("a", self.angles().shape[1])
        source = iter(parameters)
        ops, width = hadamard_ops(*self.parts(source), next(source))
        return circuit_of(ops, width), parameters

    def parts(self, source: Iterator[Any]) -> tuple[QuantumCircuit, list[Any], QuantumCircuit]:
        """Build the bra, the operators and the ket, taking their angles from `source` in turn."""

        def prepare(state: Prepared) -> QuantumCircuit:
            return state.template.circuit(list(islice(source, state.template.num_angles)))

        bra, operators = prepare(self.bra), []
        for operator in self.operators:
            gate = operator.gate(self.qubits, list(islice(source, operator.num_angles)))
            operators.append((gate, wires(self.qubits, operator.axis)))
        return bra, operators, bra if self.ket is self.bra else prepare(self.ket)
