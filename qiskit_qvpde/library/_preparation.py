"""The shallowest exact circuit for one series, or for two that interfere.

Each construction loads a vector of amplitudes on some qubits, and may then turn modes into points.
A few qubits are loaded by brickwork along a line, and more by a tree of rotations.
Its gates depend on the bases alone, so a calibration at other coefficients runs the same gates.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import pi
from typing import Any, TypeAlias

import numpy as np

from .._numerics.series.modes import PARITIES, Modes, in_basis, synthesize
from .._numerics.series.rotation_tree import tree_angles
from .._numerics.simulator.skeleton import Op, count_cx, relabel, without_phase_gates
from ._brickwork import NUM_CX, brickwork_angles, brickwork_ops, num_angles
from ._synthesis import fan_out, fourier_transform
from ._transforms import transform
from ._tree import tree_ops

Basis: TypeAlias = tuple[Modes, ...]


@dataclass(frozen=True, eq=False)
class Preparation:
    """A circuit that is measured in full, and the angles at which it holds given series.

    With one state, outcome j has the chance |aⱼ|². With two, qubit 0 is a control: the circuit
    prepares (|0⟩|a⟩ + |1⟩|b⟩)/√2 and turns the control by H, so that outcome 2j + s has the chance
    |aⱼ + (−1)ˢbⱼ|²/4.

    Attributes:
        bases: Each state's modes.
        is_real: Whether the loaded amplitudes are real.
        wires: The data qubits that are loaded, least significant first, counted without a control.
        leaves: Maps a state's modes and rows of its coefficients to the amplitudes to load.
        after: The gates that follow the loading.
    """

    bases: tuple[Basis, ...]
    is_real: bool
    wires: Sequence[int]
    leaves: Callable[[Basis, np.ndarray], np.ndarray]
    after: Sequence[Op] = ()

    @property
    def width(self) -> int:
        """The circuit's qubits."""
        return len(self.bases) - 1 + sum(map(_qubits, self.bases[0]))

    @property
    def num_angles(self) -> int:
        """The number of free angles."""
        if self._is_brickwork:
            return num_angles(len(self._loaded), self.is_real)
        return 2 ** len(self._loaded) * (1 if self.is_real else 2) - 1 if self._loaded else 0

    @cached_property
    def num_cx(self) -> int:
        """The number of CX gates, found without listing a tree's."""
        levels = len(self._loaded)
        tree = 2**levels - 1 - levels if self.is_real else 2 * (2**levels - 1 - levels)
        return NUM_CX.get(levels, tree) + count_cx(self.after)

    def ops(self, angles: Sequence[Any]) -> list[Op]:
        """Return the elementary gates, at numbers or at parameters."""
        if self._is_brickwork:
            loading = brickwork_ops(angles, self._loaded, self.is_real)
        else:
            loading = tree_ops(list(angles), self._loaded) if self._loaded else []
        closing = [Op("h", (0,))] * (len(self.bases) - 1)
        return [*loading, *without_phase_gates(self.after)[0], *closing]

    def angles(self, coefficients: Sequence[np.ndarray]) -> np.ndarray:
        """Return rows of angles, given each state's coefficients, of any norm, by row."""
        halves = []
        for basis, rows in zip(self.bases, coefficients, strict=True):
            leaves = self.leaves(basis, np.asarray(rows)).reshape(len(rows), -1)
            leaves = leaves.real if self.is_real else leaves.astype(complex)
            halves.append(_unit_rows(leaves))
        vectors = np.hstack(np.broadcast_arrays(*halves)) / len(halves) ** 0.5
        if self._is_brickwork:
            return np.array([brickwork_angles(vector, self.is_real) for vector in vectors])
        return tree_angles(vectors, self.is_real)[1][:, : self.num_angles]

    @property
    def _is_brickwork(self) -> bool:
        return len(self._loaded) in NUM_CX

    @property
    def _loaded(self) -> list[int]:
        controls = len(self.bases) - 1
        return [*(controls + wire for wire in self.wires), *range(controls)]


@lru_cache(maxsize=256)
def shallowest(bases: tuple[Basis, ...], is_real: bool) -> Preparation:
    """Return the preparation of one or two series that takes the fewest CX gates.

    Args:
        bases: Each state's modes, by axis. Two states may differ in their kinds and counts.
        is_real: Whether the modes and the coefficients are all real.
    """
    return min(constructions(bases, is_real), key=lambda each: each.num_cx)


def constructions(bases: tuple[Basis, ...], is_real: bool) -> Iterator[Preparation]:
    """Yield each way to prepare series in these bases."""
    yield Preparation(bases, is_real, range(sum(map(_qubits, bases[0]))), synthesize)
    axes = list(zip(*bases, strict=True))
    if all(len({modes.kind for modes in axis}) == 1 for axis in axes):
        yield _from_modes(bases, is_real)
    if all(len({modes.kind in PARITIES for modes in axis}) == 1 for axis in axes):
        yield _from_waves(bases)


def _from_modes(bases: tuple[Basis, ...], is_real: bool) -> Preparation:
    """Load the coefficients, and let both states share each axis's transform, uncontrolled."""
    transforms, wires, after = [], list[int](), list[Op]()
    for axis, register in _registers(bases):
        kind, count = axis[0].kind, max(modes.count for modes in axis)
        full = 2 ** (count - 1).bit_length()
        # Real Fourier modes are cheaper without a last cosine that lacks its sine.
        each = transform(kind, len(register), full - (kind == "fourier" and count < full))
        transforms.append(each)
        wires[:0] = [register[wire] for wire in each.inputs]
        after += relabel(each.ops, [len(bases) - 1 + wire for wire in register])

    def leaves(basis: Basis, rows: np.ndarray) -> np.ndarray:
        rows = in_basis(rows, basis, [each.modes for each in transforms])
        rows = np.pad(rows, [(0, 0), *[(0, 1)] * len(transforms)])
        return rows[(slice(None), *np.ix_(*(each.order for each in transforms)))]

    return Preparation(bases, is_real, wires, leaves, after)


def _from_waves(bases: tuple[Basis, ...]) -> Preparation:
    """Load the amplitudes of plane waves, in which series of unlike kinds can share one QFT.

    Between walls, list the even points upwards and then the odd ones downwards. Each mode is then
    two waves along that list, of whole or half frequencies, times a sign on the odd points.
    """
    controls, widths, wires, after = len(bases) - 1, [], list[int](), list[Op]()
    for axis, register in _registers(bases):
        is_centred = axis[0].kind in PARITIES
        points = [*register[1:], register[0]] if is_centred else list(register)
        reach = max(int(max(k, ~k)) for modes in axis for k in _waves(modes)[0].ravel())
        widths.append(width := min(reach.bit_length() + 1, len(points)))
        wires[:0] = points[::-1][:width]
        points = [controls + wire for wire in points]
        after += fourier_transform(points, width)
        if is_centred:
            for bit, wire in enumerate(points):
                ramps = [m.kind.startswith("quarter") * pi * 2**bit / m.size for m in axis]
                signs = [pi * (wire == points[-1] and PARITIES[m.kind][1] < 0) for m in axis]
                after += _phase_by_branch(np.add(ramps, signs).tolist(), wire)
            after += fan_out(points[-1], points[:-1])

    def leaves(basis: Basis, rows: np.ndarray) -> np.ndarray:
        for modes, width in zip(basis, widths, strict=True):
            frequencies, amplitudes = _waves(modes)
            table = np.zeros((modes.count, 2**width), complex)
            np.add.at(table, (np.arange(modes.count), frequencies % 2**width), amplitudes)
            rows = np.tensordot(rows, table, (1, 0))
        return rows

    return Preparation(bases, False, wires, leaves, after)


def _waves(modes: Modes) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, rounded down, and the amplitudes of each mode's waves."""
    turns, amplitudes = modes.quarter_turns[None], modes.amplitudes[None]
    if modes.is_real:
        turns, amplitudes = np.r_[turns, -turns], np.r_[amplitudes, amplitudes.conj()] / 2
    return turns // (2 if modes.kind in PARITIES else 4), amplitudes


def _phase_by_branch(angles: Sequence[float], wire: int) -> list[Op]:
    """Apply a phase gate whose angle depends on the control, if there is one."""
    ops = [Op("p", (wire,), sum(angles) / len(angles))] if any(angles) else []
    if half := (angles[-1] - angles[0]) / 2:
        parity = Op("cx", (0, wire))
        ops += [Op("p", (0,), half), parity, Op("p", (wire,), -half), parity]
    return ops


def _registers(bases: tuple[Basis, ...]) -> Iterator[tuple[tuple[Modes, ...], range]]:
    """Yield the states' modes along each axis, and its data qubits."""
    top = sum(map(_qubits, bases[0]))
    for axis in zip(*bases, strict=True):
        yield axis, range(top - _qubits(axis[0]), top)
        top -= _qubits(axis[0])


def _qubits(modes: Modes) -> int:
    return modes.size.bit_length() - 1


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    """Normalize each row. Any state will do for a row of zeros."""
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    rows = np.divide(rows, peaks, out=np.ones_like(rows), where=peaks > 0)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
