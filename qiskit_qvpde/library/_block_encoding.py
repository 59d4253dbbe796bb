"""The base of the gates that apply a matrix where their work qubits start and end in |0⟩."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

from .._numerics.simulator.skeleton import Op, invert, relabel
from ._branches import Branches
from ._gate import LazyGate, toggle_suffix


class BlockEncoding(LazyGate):
    """A gate on data qubits and then work qubits. Its inverse encodes the adjoint matrix.

    Attributes:
        num_work_qubits: How many of the qubits, the last ones, are work qubits.
    """

    def __init__(
        self,
        name: str,
        num_data_qubits: int,
        num_work_qubits: int,
        params: Sequence[Any],
        label: str,
    ) -> None:
        super().__init__(name, num_data_qubits + num_work_qubits, params, label=label)
        self.num_work_qubits = num_work_qubits
        self._is_adjoint = False

    def _stages(self) -> list[list[Op]]:
        """Return the gates in stages, which take turns at being of two kinds.

        The first kind uses data qubits only as controls of CX gates. The second does nothing
        while the work qubits are in |0⟩, and so needs no control in a Hadamard test. The number of
        stages is odd.
        """
        raise NotImplementedError

    def _oriented_stages(self) -> list[list[Op]]:
        stages = self._stages()
        return [invert(stage) for stage in reversed(stages)] if self._is_adjoint else stages

    def _qvpde_ops(self) -> list[Op]:
        return [op for stage in self._oriented_stages() for op in stage]

    def _act(self, branches: Branches, data: Sequence[int], work: Sequence[int]) -> None:
        """Apply the gate to the active branch of a Hadamard test."""
        for number, stage in enumerate(self._oriented_stages()):
            ops = relabel(stage, [*data, *work])
            if number % 2:
                branches.fraction(ops)
            else:
                branches.run(ops)
                branches.reset(work)

    def inverse(self, annotated: bool = False) -> Self:
        """Return the gate that encodes the adjoint, which needs no annotation."""
        inverse = copy.copy(self)
        inverse.params, inverse.definition = self.params, None
        inverse._is_adjoint = not self._is_adjoint
        inverse.name = toggle_suffix(self.name, "_dg")
        inverse.label = toggle_suffix(self.label or self.name, "†")
        return inverse


def is_adjoint(gate: BlockEncoding) -> bool:
    """Whether a gate is the inverse of the one that its class builds."""
    return gate._is_adjoint
