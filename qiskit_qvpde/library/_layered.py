"""The Universal Layered Ansatz: a brick wall of real two-qubit rotations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import FitWarning, InputError, warn, whole_number
from .._memory import require_memory
from .._numerics.simulator.blocks import Block, BlockCircuit, Free
from .._numerics.simulator.kernel import Kernel, kernel_for
from .._numerics.simulator.skeleton import Op, append_ops
from .._numerics.simulator.training import train
from ._gate import LibraryCircuit, consists_of, numbered_parameters

_POOR_FIT = 0.01
# What a gate and its parameter take in a circuit, at the least.
_BYTES_A_GATE = 500.0


class UniversalLayeredAnsatz(LibraryCircuit):
    """A real ansatz of nearest-neighbour gates, for functions too jagged for a Fourier series.

    Each repetition applies this block to the qubit pairs (0, 1), (2, 3), … and then to (1, 2),
    (3, 4), …, which makes 6·(num_qubits − 1)·reps parameters::

        ─ RY(θ₀) ──■── RY(θ₂) ──■── RY(θ₄) ─
        ─ RY(θ₁) ──X── RY(θ₃) ──X── RY(θ₅) ─

    The block reaches all of SO(4): (θ₀, θ₃, θ₄) and (θ₁, θ₂, θ₅) are Euler angles of its two
    commuting SU(2) factors. Amplitude k of the state is grid point k.

    Args:
        num_qubits: At least 2.
        reps: The number of repetitions.
        parameter_prefix: The name of the parameter vector. Two ansätze in one circuit need
            different ones.
        name: The circuit's name.

    Example:
        >>> import numpy as np
        >>> from qiskit_qvpde.library import UniversalLayeredAnsatz
        >>> jagged = np.array([0, 3, -1, 0, 0, 5, 0, 1])
        >>> ansatz = UniversalLayeredAnsatz(3, reps=2)
        >>> scale, angles = ansatz.read_in(jagged)
        >>> len(angles), np.allclose(ansatz.read_out(scale, angles), jagged, atol=1e-4)
        (24, True)
    """

    def __init__(
        self,
        num_qubits: int,
        reps: int,
        *,
        parameter_prefix: str = "θ",
        name: str = "UniversalLayeredAnsatz",
    ) -> None:
        num_qubits = whole_number("UniversalLayeredAnsatz's num_qubits", num_qubits, 2)
        reps = whole_number("UniversalLayeredAnsatz's reps", reps, 1)
        if not isinstance(parameter_prefix, str):
            raise InputError(f"parameter_prefix must be text; got {parameter_prefix!r}.")
        require_memory(
            _BYTES_A_GATE * num_qubits * reps,
            f"UniversalLayeredAnsatz({num_qubits}, {reps})",
            "Use fewer qubits or reps.",
        )
        super().__init__(num_qubits, name=name)
        self._settings: dict[str, Any] = {
            "num_qubits": num_qubits,
            "reps": reps,
            "parameter_prefix": parameter_prefix,
        }
        append_ops(self, self._gates(numbered_parameters(parameter_prefix, self._num_angles())))

    def read_in(self, values: ArrayLike, *, seed: int | None = None) -> tuple[float, np.ndarray]:
        """Train the ansatz to hold the given values.

        Args:
            values: 2^num_qubits real numbers, flat or shaped like their grid.
            seed: Chooses the random starts. The default gives the same result on every call.

        Returns:
            `(scale, angles)`, with the angles in the order of `parameters`, such that
            `read_out(scale, angles)` is as close to the values as training gets.

        Warns:
            FitWarning: If the fit misses the values by more than 1 % of their norm.
        """
        rng = np.random.default_rng(0 if seed is None else whole_number("seed", seed, 0))
        scale, angles, residual = train(kernel_for(self), values, rng=rng)
        if residual > _POOR_FIT:
            warn(
                f"UniversalLayeredAnsatz with {self.num_parameters} parameters misses the values "
                f"by {100 * residual:.3g} % of their norm. Use more reps, or another seed.",
                FitWarning,
            )
        return scale, angles

    def read_out(self, scale: float, angles: ArrayLike) -> np.ndarray:
        """Return the 2^num_qubits values that a scale and angles stand for."""
        return scale * kernel_for(self).state(np.asarray(angles))

    def _num_angles(self) -> int:
        return 6 * (self._settings["num_qubits"] - 1) * self._settings["reps"]

    def _blocks(self, angles: Sequence[Any] | None = None) -> list[Block]:
        """Return the blocks as constructed, with the given angles or with placeholders."""
        last = self._settings["num_qubits"] - 1
        angle = iter(map(Free, range(self._num_angles())) if angles is None else angles)
        blocks = []
        for upper in [*range(0, last, 2), *range(1, last, 2)] * self._settings["reps"]:
            pair = (upper, upper + 1)
            turns = [Op("ry", (qubit,), next(angle)) for qubit in pair * 3]
            cx = Op("cx", pair)
            blocks.append(Block(pair, [*turns[:2], cx, *turns[2:4], cx, *turns[4:]]))
        return blocks

    def _gates(self, angles: Sequence[Any]) -> list[Op]:
        return [op for block in self._blocks(angles) for op in block.ops]

    def _is_intact(self) -> bool:
        """Whether the gates are still those that `_settings` builds, whatever the angles' names."""
        count = self._num_angles()
        found = (self.num_qubits, self.num_parameters, len(self.data), self.global_phase)
        if found != (self._settings["num_qubits"], count, count // 6 * 8, 0):
            return False
        return consists_of(self, self._gates(list(self.parameters)))


@kernel_for.register
def _layered_kernel(ansatz: UniversalLayeredAnsatz) -> Kernel:
    """Its blocks are known and its gates' angles are its parameters: nothing to lower or map."""
    if not ansatz._is_intact():
        return kernel_for.dispatch(object)(ansatz)
    width = ansatz.num_qubits
    return Kernel(BlockCircuit(ansatz._blocks(), width), width, ansatz.num_parameters)
