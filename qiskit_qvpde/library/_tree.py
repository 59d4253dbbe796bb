"""The gates of the tree of rotations that prepares any real or complex unit vector."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._numerics.series.rotation_tree import levels
from .._numerics.simulator.skeleton import Op
from ._gate import LazyGate
from ._synthesis import gray_walk


def tree_ops(angles: Sequence[Any], wires: Sequence[int], *, closed: bool = False) -> list[Op]:
    """Return the tree's gates on `wires`, least significant first.

    The number of angles tells a real tree from a complex one. A real tree saves the last CX of
    each level, which only swaps the two halves of some branches. With `closed` it keeps them, and
    prepares the magnitudes of the complex tree that has the same RY angles.
    """
    count = 2 ** len(wires)
    splits, phases = angles[: count - 1], angles[count - 1 :]
    ops = [Op("rz", (wires[-1],), phases[0])] if phases else []
    for level, span in enumerate(levels(count)):
        target, controls = wires[-1 - level], wires[len(wires) - level :]
        ops += gray_walk("ry", splits[span], controls, target)
        if phases:
            ops += gray_walk("rz", phases[1:][span], controls, target)[::-1]
        elif closed and controls:
            ops.append(Op("cx", (controls[-1], target)))
    return ops


class TreeGate(LazyGate):
    """Prepares a series' coefficients on its mode qubits.

    Args:
        num_levels: The number of mode qubits. With none, the gate is the global phase alone.
        angles: The tree's angles.
        tied: Whether the last level's first angle is left out, and set so that amplitude 1 is 0.
    """

    def __init__(self, num_levels: int, angles: Sequence[Any], tied: bool) -> None:
        super().__init__("qvpde_coefficients", max(num_levels, 1), angles, label="Coefficients")
        self._num_levels, self._tied = num_levels, tied

    def _qvpde_ops(self) -> list[Op]:
        angles = self._angles()
        if not self._num_levels:
            return [Op("rz", (0,), angles[0])]
        if self._tied:
            first = len(angles) // 2
            angles.insert(first, -sum(angles[first + 1 :], angles[first]))
        return tree_ops(angles, range(self._num_levels))
