"""The projector on one grid point, from which boundary terms are built."""

from __future__ import annotations

from collections.abc import Sequence
from math import pi

from .._errors import InputError, whole_number
from .._numerics.simulator.skeleton import Op
from ._block_encoding import BlockEncoding
from ._branches import Branches
from ._synthesis import rotate_on


class CellGate(BlockEncoding):
    """Block-encodes |index⟩⟨index|: one work qubit is flipped at every other grid point.

    Args:
        num_qubits: The number of data qubits.
        index: The grid point that is kept.
    """

    def __init__(self, num_qubits: int, index: int) -> None:
        n, self.index = whole_number("num_qubits", num_qubits, 1), whole_number("index", index, 0)
        if self.index >= 2**n:
            raise InputError(f"index must be below {2**n} on {n} qubits; got {index}.")
        super().__init__("qvpde_cell", n, 1, [], f"Cell({self.index})")

    def _qvpde_ops(self) -> list[Op]:
        work, turn = self.num_qubits - 1, -pi if self._is_adjoint else pi
        return [Op("ry", (work,), turn), *rotate_on(self.index, range(work), "ry", -turn, work)]

    def _act(self, branches: Branches, data: Sequence[int], work: Sequence[int]) -> None:
        # The test's control joins the data as the top bit of the value that is looked for.
        value = self.index + 2 ** len(data)
        branches.fraction(
            [Op("cx", (0, work[0])), *rotate_on(value, [*data, 0], "ry", -pi, work[0])]
        )
