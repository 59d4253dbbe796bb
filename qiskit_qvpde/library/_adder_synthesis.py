"""The transpiler's high-level-synthesis plugins for the Adder and the singly controlled Adder."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from qiskit.circuit import Operation, QuantumCircuit
from qiskit.transpiler import CouplingMap, Target
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from .._numerics.simulator.skeleton import Op, circuit_of
from ._adder import AdderGate, ControlledAdderGate
from ._synthesis import add, add_by_ladder, add_cheaply


class _AdderSynthesis(HighLevelSynthesisPlugin):
    # Takes an amount, the bits, a control or `None`, and ancillas. It may decline with `None`.
    _ops: Callable[[int, Sequence[int], int | None, Sequence[int]], list[Op] | None]

    def run(
        self,
        high_level_object: Operation,
        coupling_map: CouplingMap | None = None,
        target: Target | None = None,
        qubits: Sequence[int] | None = None,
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
        return circuit_of(ops, max([bits.stop, *(max(op.qubits) + 1 for op in ops)]))


class DefaultSynthesis(_AdderSynthesis):
    """Whichever takes fewer CX: the QFT, or a ladder as long as the clean ancillas allow."""

    _ops = staticmethod(add_cheaply)


class QFTSynthesis(_AdderSynthesis):
    """Phases between two Fourier transforms: O(n²) CX and no ancilla."""

    _ops = staticmethod(lambda amount, bits, control, ancillas: add(amount, bits, control))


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
