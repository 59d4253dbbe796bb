"""The transpiler's high-level-synthesis plugins for the Adder and the singly controlled Adder."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from .._simulator.skeleton import Op, append_ops
from ._adder import AdderGate, ControlledAdderGate
from ._synthesis import add, add_by_ladder, add_cheaply


class _AdderSynthesis(HighLevelSynthesisPlugin):
    def _ops(
        self, amount: int, bits: Sequence[int], control: int | None, ancillas: Sequence[int]
    ) -> list[Op] | None:
        raise NotImplementedError

    def run(
        self,
        high_level_object: Any,
        coupling_map: Any = None,
        target: Any = None,
        qubits: Any = None,
        **options: Any,
    ) -> QuantumCircuit | None:
        """Return the gate's circuit, ancillas last, or `None` to leave it to its definition."""
        gate = high_level_object
        if isinstance(gate, AdderGate):
            shift, control, bits = gate.shift, None, range(gate.num_qubits)
        elif isinstance(gate, ControlledAdderGate) and gate.num_ctrl_qubits == gate.ctrl_state == 1:
            shift, control, bits = gate.base_gate.shift, 0, range(1, gate.num_qubits)
        else:
            return None
        # A carry needs a qubit in |0⟩, so dirty ancillas are of no use.
        ancillas = range(bits.stop, bits.stop + options.get("num_clean_ancillas", 0))
        ops = self._ops(-shift, bits, control, ancillas)
        if ops is None:
            return None
        circuit = QuantumCircuit(max([bits.stop, *(max(op.qubits) + 1 for op in ops)]))
        append_ops(circuit, ops)
        return circuit


class DefaultSynthesis(_AdderSynthesis):
    """Whichever takes fewer CX: the QFT, or a ladder as long as the clean ancillas allow."""

    def _ops(
        self, amount: int, bits: Sequence[int], control: int | None, ancillas: Sequence[int]
    ) -> list[Op]:
        return add_cheaply(amount, bits, control, ancillas)


class QFTSynthesis(_AdderSynthesis):
    """Phases between two Fourier transforms: O(n²) CX and no ancilla."""

    def _ops(
        self, amount: int, bits: Sequence[int], control: int | None, ancillas: Sequence[int]
    ) -> list[Op]:
        return add(amount, bits, control)


class LadderSynthesis(_AdderSynthesis):
    """A Toffoli ladder: O(n) CX, and a clean ancilla for each of the gate's qubits beyond three.

    With fewer ancillas it declines, and the transpiler goes on to the next method or the QFT.
    """

    def _ops(
        self, amount: int, bits: Sequence[int], control: int | None, ancillas: Sequence[int]
    ) -> list[Op] | None:
        if len(ancillas) < len(bits) + (control is not None) - 3:
            return None
        return add_by_ladder(amount, bits, control, ancillas)
