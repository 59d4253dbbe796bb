"""Circuits that make their gates and parameters only when something asks for them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any
from uuid import uuid4

from qiskit.circuit import Parameter, QuantumCircuit

from .._memory import require_memory
from .._numerics.simulator.skeleton import Op, circuit_of
from ._gate import LibraryCircuit, consists_of, numbered_parameters

_BYTES_A_PARAMETER = 2000


class DeferredCircuit(LibraryCircuit):
    """A circuit that can be sized, copied and pickled before it has any gates.

    Qiskit keeps a circuit's contents in `_data`, and every method goes through it. Here that
    attribute is missing until its first use, which builds it. From then on the circuit is like any
    other. Copies made before then still get equal parameters, since they share their identifiers.
    """

    def __init__(self, num_qubits: int, num_parameters: int, prefix: str, name: str) -> None:
        super().__init__(num_qubits, name=name)
        self._planned_qubits, self._planned_parameters = num_qubits, num_parameters
        self._prefix, self._first_uuid = prefix, uuid4()
        del self._data

    def _gates(self, parameters: list[Parameter]) -> list[Op]:
        """Return the elementary gates, which hold every one of these parameters."""
        raise NotImplementedError

    @cached_property
    def _data(self) -> Any:
        count = self._planned_parameters
        require_memory(
            _BYTES_A_PARAMETER * count,
            f"Building the gates of {self.name}, with {count:,} parameters,",
            "Use a smaller ansatz.",
        )
        parameters = numbered_parameters(self._prefix, count, self._first_uuid)
        return circuit_of(self._gates(parameters), self._planned_qubits)._data

    @property
    def _is_built(self) -> bool:
        return "_data" in vars(self)

    @property
    def num_qubits(self) -> int:
        """The number of qubits."""
        return super().num_qubits if self._is_built else self._planned_qubits

    @property
    def num_clbits(self) -> int:
        """The number of classical bits."""
        return super().num_clbits if self._is_built else 0

    @property
    def num_parameters(self) -> int:
        """The number of free parameters."""
        return super().num_parameters if self._is_built else self._planned_parameters

    def copy(self, name: str | None = None) -> QuantumCircuit:
        """Return a copy, as `QuantumCircuit.copy` does."""
        return self._copied(lambda circuit: QuantumCircuit.copy(circuit, name))

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> QuantumCircuit:
        return self._copied(lambda circuit: QuantumCircuit.__deepcopy__(circuit, memo))

    def _copied(self, copier: Callable[[QuantumCircuit], QuantumCircuit]) -> QuantumCircuit:
        """Let Qiskit copy everything, with empty contents standing in for unbuilt ones."""
        if self._is_built:
            return copier(self)
        empty = copy.copy(self)
        empty._data = QuantumCircuit(self._planned_qubits)._data
        twin = copier(empty)
        del twin._data
        return twin

    def _is_intact(self) -> bool:
        """Whether the gates are still those it was planned with, whatever the angles' names."""
        if not self._is_built:
            return True
        found = (self.num_qubits, self.num_clbits, self.num_parameters, self.global_phase)
        if found != (self._planned_qubits, 0, self._planned_parameters, 0):
            return False
        return consists_of(self, self._gates(list(self.parameters)))
