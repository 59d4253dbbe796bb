"""Statevector simulation, with derivatives, of gates fused into two-qubit blocks.

On small registers NumPy's cost is per call, not per amplitude. So all the blocks' 4×4 matrices
are built in a few batched products, and each block then costs one transposition, which brings its
qubits to the front, and one matrix product.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._memory import require_memory
from .skeleton import Op

# Every block is padded to the longest, so a long run of gates on one pair is cut up.
_MAX_SLOTS = 8
_IDENTITY = np.eye(4, dtype=complex)
# A rotation is cos(θ/2) + sin(θ/2)·G, and its entry here is G.
_MATRICES = {
    "rx": [[0, -1j], [-1j, 0]],
    "ry": [[0, -1], [1, 0]],
    "rz": [[-1j, 0], [0, 1j]],
    "h": [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]],
    "x": [[0, 1], [1, 0]],
}


class Free(NamedTuple):
    """Stands for a rotation's angle, by its position among the angles that vary."""

    position: int


class Block(NamedTuple):
    """Consecutive gates on two qubits, the first of which is the more significant."""

    qubits: tuple[int, ...]
    ops: list[Op]


def fuse(ops: Iterable[Op], num_qubits: int) -> list[Block]:
    """Group elementary gates into blocks that apply the same unitary."""
    blocks: list[Block] = []
    latest: dict[int, Block] = {}
    waiting: dict[int, list[Op]] = {}
    for op in ops:
        if len(op.qubits) == 1:
            waiting.setdefault(op.qubits[0], []).append(op)
            continue
        a, b = op.qubits
        if a not in latest or latest[a] is not latest.get(b):
            latest[a] = latest[b] = Block(op.qubits, [])
            blocks.append(latest[a])
        latest[a].ops.extend([*waiting.pop(a, ()), *waiting.pop(b, ()), op])
    for qubit, rest in waiting.items():
        if qubit in latest:
            latest[qubit].ops.extend(rest)
        else:
            blocks.append(Block((qubit, (qubit + 1) % max(num_qubits, 2)), rest))
    return blocks


@cache
def _matrix(name: str, on_first: bool) -> np.ndarray:
    if name == "cx":
        return _IDENTITY[[0, 1, 3, 2] if on_first else [0, 3, 2, 1]]
    matrix = np.array(_MATRICES[name], dtype=complex)
    return np.kron(matrix, np.eye(2)) if on_first else np.kron(np.eye(2), matrix)


def _slots(block: Block) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield (fixed gates, generator of the next free rotation, its position or −1 for none)."""
    fixed = _IDENTITY
    for name, qubits, angle in block.ops:
        matrix = _matrix(name, qubits[0] == block.qubits[0])
        if isinstance(angle, Free):
            yield fixed, matrix, angle.position
            fixed = _IDENTITY
        elif angle is None:
            fixed = matrix @ fixed
        else:
            fixed = np.cos(angle / 2) * fixed + np.sin(angle / 2) * (matrix @ fixed)
    if fixed is not _IDENTITY:
        yield fixed, 0 * _IDENTITY, -1


class _Move(NamedTuple):
    """The transposition of (batch, …, qubit, …, qubit, …) that brings two qubits to the front."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]
    moved: tuple[int, ...]
    back: tuple[int, ...]


def _move(first: int, second: int, width: int) -> _Move:
    low, high = sorted((first, second))
    shape = (-1, 2**low, 2, 2 ** (high - low - 1), 2, 2 ** (width - high - 1))
    axes = (0, 2, 4, 1, 3, 5) if first < second else (0, 4, 2, 1, 3, 5)
    return _Move(shape, axes, tuple(shape[i] for i in axes), tuple(map(axes.index, range(6))))


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


class BlockCircuit:
    """Blocks applied to |0…0⟩, as a function of the angles of their free rotations.

    Attributes:
        dtype: `float` if every block is a real matrix, else `complex`.
    """

    def __init__(self, blocks: Sequence[Block], num_qubits: int) -> None:
        require_memory(
            64.0 * 2**num_qubits,
            f"Simulating a circuit of {num_qubits} qubits",
            "Use fewer qubits, or a Fourier or spectral ansatz.",
        )
        self._size = 2**num_qubits
        # A lone qubit gets an idle partner, so that every block is 4×4.
        self._width = max(num_qubits, 2)
        pieces = [
            (block.qubits, slots[start : start + _MAX_SLOTS])
            for block in blocks
            for slots in [list(_slots(block))]
            for start in range(0, len(slots), _MAX_SLOTS)
        ]
        shape = (max((len(slots) for _, slots in pieces), default=1), len(pieces))
        fixed = np.tile(_IDENTITY, (*shape, 1, 1))
        generators = np.zeros_like(fixed)
        self._positions = np.full(shape, -1)
        self._moves: list[_Move] = []
        order = list(reversed(range(self._width)))
        for i, (qubits, slots) in enumerate(pieces):
            for j, slot in enumerate(slots):
                fixed[j, i], generators[j, i], self._positions[j, i] = slot
            self._moves.append(_move(order.index(qubits[0]), order.index(qubits[1]), self._width))
            order = [*qubits, *(qubit for qubit in order if qubit not in qubits)]
        self._restore = tuple(order.index(qubit) for qubit in reversed(range(self._width)))

        self.dtype: type = complex if fixed.imag.any() or generators.imag.any() else float
        if self.dtype is float:
            fixed, generators = fixed.real.copy(), generators.real.copy()
        self._fixed, self._turned, self._halves = fixed, generators @ fixed, generators / 2
        self._free = self._positions.T >= 0
        self._counts = self._free.sum(axis=1).tolist()
        self._by_position = np.argsort(self._positions.T[self._free])

    def products(self, angles: np.ndarray) -> np.ndarray:
        """Return each block's gates multiplied up to each slot: (slots, blocks, rows, 4, 4)."""
        half = np.vstack([angles.T / 2, np.zeros(len(angles))])[self._positions][..., None, None]
        products = np.cos(half) * self._fixed[:, :, None] + np.sin(half) * self._turned[:, :, None]
        for slot in range(1, len(products)):
            products[slot] = products[slot] @ products[slot - 1]
        return products

    def states(self, products: np.ndarray) -> np.ndarray:
        """Return one state for each row of angles."""
        rows, size = products.shape[2], 2**self._width
        states = np.zeros((rows, size), self.dtype)
        states[:, 0] = 1
        for matrices, (shape, axes, _, _) in zip(products[-1], self._moves, strict=True):
            states = matrices @ states.reshape(shape).transpose(axes).reshape(rows, 4, size // 4)
        return self._in_order(states, rows)

    def jacobian(self, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state and its derivative by each angle, for one row of angles.

        Column 0 is the state. Each block adds a column for each of its angles, and then acts on
        all the columns at once.
        """
        size, total = 2**self._width, len(self._by_position) + 1
        kicks = self._kicks(products)
        before, after = np.empty((2, size * total), self.dtype)
        after[:size] = 0
        after[0] = used = 1
        for matrix, count, move in zip(products[-1, :, 0], self._counts, self._moves, strict=True):
            grown = before[: size * (used + count)].reshape(4, size // 4, -1)
            columns = after[: size * used].reshape(*move.shape, used).transpose(*move.axes, 6)
            grown.reshape(*move.moved, used + count)[..., :used] = columns
            new = kicks[used - 1 : used - 1 + count] @ grown[:, :, 0]
            grown[:, :, used:] = new.transpose(1, 2, 0)
            used += count
            np.matmul(matrix, grown.reshape(4, -1), out=after[: size * used].reshape(4, -1))
        ordered = before.reshape((2,) * self._width + (total,))
        ordered[...] = after.reshape(ordered.shape).transpose(*self._restore, self._width)
        rows = before.reshape(size, total)[: self._size].T
        return rows[0].copy(), rows[1 + self._by_position]

    def pullback(self, products: np.ndarray, state: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Return Re⟨∂ᵢψ|vector⟩ for each angle, undoing the blocks on ψ and the vector together."""
        pair = np.zeros((2, 2**self._width), self.dtype)
        pair[0, : self._size] = state
        pair[1, : self._size] = vector if self.dtype is complex else vector.real
        pair = pair.reshape(2, *(2,) * self._width).transpose(0, *1 + np.argsort(self._restore))
        inverses = _adjoint(products[-1, :, 0])
        overlaps: np.ndarray = np.empty(inverses.shape, self.dtype)
        for i in reversed(range(len(inverses))):
            pair = inverses[i] @ pair.reshape(2, 4, -1)
            np.dot(pair[1].conj(), pair[0].T, out=overlaps[i])
            pair = pair.reshape(self._moves[i].moved).transpose(self._moves[i].back)
        terms = self._kicks(products) * overlaps.repeat(self._counts, axis=0)
        return terms.sum(axis=(1, 2)).real[self._by_position]

    def _kicks(self, products: np.ndarray) -> np.ndarray:
        """Return U†·∂U for each angle in the order of the blocks, where U is the angle's block."""
        partial = products[:, :, 0]
        kicks = np.ascontiguousarray(_adjoint(partial)) @ (self._halves @ partial)
        return kicks.swapaxes(0, 1)[self._free]

    def _in_order(self, states: np.ndarray, rows: int) -> np.ndarray:
        qubits = states.reshape(rows, *(2,) * self._width)
        ordered = qubits.transpose(0, *(1 + axis for axis in self._restore))
        return ordered.reshape(rows, 2**self._width)[:, : self._size]
