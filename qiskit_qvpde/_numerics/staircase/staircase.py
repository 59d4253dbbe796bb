"""The closed forms of the matrix-product ansatz."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from ..._errors import InputError
from ..simulator.skeleton import Angle, Op, circuit_of
from .multiplexers import aim, gates_of
from .stairs import isometry_of, stair_angles, target_of


@dataclass(frozen=True)
class Staircase:
    """Converts between the cores of a matrix-product state and the angles that prepare it.

    Cores are shaped (left bond, 2, right bond), and the most significant qubit's comes first.
    Leading axes of cores and of angles are a batch.

    With a bond of 2^m, the circuit's head prepares any state of the first 2m qubits, by one
    multiplexer a qubit. Each further qubit then takes one stair, on itself and the m qubits before
    it. A complex staircase starts with one RZ, for the global phase.

    Attributes:
        qubits: The number of qubits on each axis.
        bond: The bond dimension, a power of two.
        is_real: Whether the amplitudes are real.
    """

    qubits: tuple[int, ...]
    bond: int
    is_real: bool

    @property
    def num_qubits(self) -> int:
        """The number of qubits on all axes together."""
        return sum(self.qubits)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of grid points along each axis."""
        return tuple(2**count for count in self.qubits)

    @property
    def bonds(self) -> tuple[int, ...]:
        """The size of the bond before each core, and after the last."""
        count = self.num_qubits
        return tuple(min(2**k, self.bond, 2 ** (count - k)) for k in range(count + 1))

    @property
    def num_angles(self) -> int:
        """The number of angles: the real dimension of the unit states of this bond."""
        return self._rotations * (1 + self._num_stairs) * 4**self._width - 1

    @property
    def _width(self) -> int:
        """The number of qubits that carry the widest bond."""
        return min(self.bond.bit_length() - 1, self.num_qubits // 2)

    @property
    def _num_stairs(self) -> int:
        return self.num_qubits - 2 * self._width

    @property
    def _rotations(self) -> int:
        return 1 if self.is_real else 2

    def angles(self, cores: Sequence[ArrayLike]) -> tuple[Any, np.ndarray]:
        """Return the norm of the cores' state, and the angles that prepare it over that norm.

        The cores may be in any gauge, and their bonds may be smaller than `bonds`.
        """
        arrays = self._checked(cores)
        batch = np.broadcast_shapes(*(core.shape[:-3] for core in arrays))
        width, size = self._width, 2**self._width
        # The cores passed so far equal 2^exponent · rest times the stairs found so far.
        rest, exponent = np.ones((*batch, 1, 1)), np.zeros(batch, dtype=int)
        found = []
        for position in reversed(range(self.num_qubits)):
            rest = arrays[position] @ rest[..., None, :, :]
            rest, shift = _balanced(rest.reshape(*batch, rest.shape[-3], 2 * rest.shape[-1]))
            exponent += shift
            if width <= position < self.num_qubits - width:
                # Householder's QR completes the isometry where the rank falls short.
                padded = np.zeros((*batch, 2 * size, size), dtype=rest.dtype)
                padded[..., : rest.shape[-2]] = rest.swapaxes(-1, -2)
                isometry, weights = np.linalg.qr(padded)
                # A real product state has no head that could take over a sign.
                sign = np.where(weights[..., :1, :1].real < 0, -1, 1)
                angles, unitary = stair_angles(sign * isometry, self.is_real)
                rest = (sign * unitary @ weights[..., : rest.shape[-2]]).swapaxes(-1, -2)
                found.append(angles.reshape(*batch, size * size * self._rotations))
        for level in reversed(range(2 * width)):
            pairs = rest.reshape(*batch, 2**level, 2)
            angles, gates = aim(pairs, self.is_real)
            rest = (gates[..., 0].conj() * pairs).sum(axis=-1)
            found.append(angles.reshape(*batch, 2**level * self._rotations))
        factor = rest.reshape(batch)
        if not self.is_real:
            found.append(-2 * np.angle(factor)[..., None])
        with np.errstate(over="ignore"):
            scale = np.ldexp(abs(factor), exponent)
        if not np.isfinite(scale).all():
            raise InputError("The state's norm is too large for a float. Scale the values down.")
        return scale, np.concatenate(found[::-1], axis=-1)

    def cores(self, angles: ArrayLike) -> list[np.ndarray]:
        """Return the cores of the unit state at these angles, with bonds of exactly `bonds`.

        With a widest bond of 2^m, the cores before number m are left isometries and those after
        it are right isometries.
        """
        angles = self._checked_angles(angles)
        batch, width, size = angles.shape[:-1], self._width, 2**self._width
        start = self._rotations - 1
        head = np.ones((*batch, 1)) if self.is_real else np.exp(-0.5j * angles[..., :1])
        for level in range(2 * width):
            stop = start + 2**level * self._rotations
            gates = gates_of(angles[..., start:stop].reshape(*batch, 2**level, self._rotations))
            head, start = (head[..., None] * gates[..., 0]).reshape(*batch, 2 << level), stop
        stairs = angles[..., start:].reshape(*batch, self._num_stairs, size, size, self._rotations)
        matrices = [
            *(np.eye(2 << k) for k in range(width)),
            *np.moveaxis(isometry_of(stairs).swapaxes(-1, -2), -3, 0),
            *(np.eye(size >> k) for k in range(width)),
        ]
        matrices[width] = head.reshape(*batch, size, size) @ matrices[width]
        bonds = self.bonds
        return [
            np.broadcast_to(matrix, (*batch, *matrix.shape[-2:]))
            .astype(head.dtype)
            .reshape(*batch, bonds[k], 2, bonds[k + 1])
            for k, matrix in enumerate(matrices)
        ]

    def ops(self, angles: Sequence[Angle]) -> list[Op]:
        """Return the elementary gates, with each number or parameter in one rotation, in order."""
        angle = iter(angles)
        ops = [] if self.is_real else [Op("rz", (self.num_qubits - 1,), next(angle))]
        for target, controls in self._multiplexers():
            for slot in range(2 ** len(controls)):
                if slot:
                    ops.append(Op("cx", (controls[(slot & -slot).bit_length() - 1], target)))
                ops += [
                    Op(name, (target,), next(angle)) for name in ("ry", "rz")[: self._rotations]
                ]
        return ops

    def circuit(self, angles: ArrayLike) -> QuantumCircuit:
        """Return the circuit at one set of angles, making no `Parameter`."""
        angles = self._checked_angles(angles)
        if angles.ndim > 1:
            raise InputError(f"A circuit takes one set of angles; got shape {angles.shape}.")
        return circuit_of(self.ops(angles.tolist()), self.num_qubits)

    def _multiplexers(self) -> Iterator[tuple[int, Sequence[int]]]:
        """Yield each multiplexer's target and its controls, the least significant first."""
        count, width = self.num_qubits, self._width
        for target in reversed(range(self._num_stairs, count)):
            yield target, range(target + 1, count)
        for lowest in reversed(range(self._num_stairs)):
            for index in range(2**width):
                target = lowest + target_of(index)
                yield target, [q for q in range(lowest, lowest + width + 1) if q != target]

    def _checked(self, cores: Sequence[ArrayLike]) -> list[np.ndarray]:
        arrays = [np.asarray(core) for core in cores]
        if len(arrays) != self.num_qubits:
            raise InputError(
                f"A state of {self.num_qubits} qubits has one core for each; got {len(arrays)}."
            )
        left = 1
        for position, (core, most) in enumerate(zip(arrays, self.bonds[1:], strict=True)):
            if core.shape[-3:-1] != (left, 2) or not 1 <= core.shape[-1] <= most:
                raise InputError(
                    f"Core {position} must be shaped ({left}, 2, at most {most}); got "
                    f"{core.shape}. Truncate the state, or use a larger bond_dimension."
                )
            if not np.isfinite(core).all():
                raise InputError(f"Core {position} must be finite; it holds NaN or infinity.")
            if self.is_real and np.iscomplexobj(core) and core.imag.any():
                raise InputError(
                    f"Core {position} is complex, but the ansatz is real. Use complex_valued=True."
                )
            left = core.shape[-1]
        return [
            core.real.astype(float) if self.is_real else core.astype(complex) for core in arrays
        ]

    def _checked_angles(self, angles: ArrayLike) -> np.ndarray:
        array = np.asarray(angles)
        if array.shape[-1:] != (self.num_angles,) or np.iscomplexobj(array):
            raise InputError(
                f"This staircase takes {self.num_angles} real angles; got shape {array.shape} "
                f"({array.dtype}). Pass one for each parameter of the ansatz."
            )
        return array.astype(float, copy=False)


def _balanced(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take a power of two out of each matrix, so that long products stay within a float's range."""
    exponent = np.maximum(np.frexp(abs(matrices).max(axis=(-1, -2)))[1], -1000)
    return matrices * np.ldexp(1.0, -exponent)[..., None, None], exponent


def split(values: np.ndarray, bonds: Sequence[int]) -> list[np.ndarray]:
    """Return cores for the values, keeping the largest singular values at each bond in turn.

    The result is an orthogonal projection of the values. Its error is at most √(n − 1) times
    that of the best state with these bonds.
    """
    cores, rest = [], values.reshape(1, -1)
    for bond in bonds[1:-1]:
        matrix = rest.reshape(2 * len(rest), -1)
        # The triangle has the same left singular vectors, and spares finding the long right ones.
        basis = np.linalg.svd(np.transpose(np.linalg.qr(matrix.T, mode="r")))[0][:, :bond]
        cores.append(basis.reshape(-1, 2, bond))
        rest = basis.conj().T @ matrix
    return [*cores, rest.reshape(-1, 2, 1)]


def contract(cores: Sequence[np.ndarray]) -> np.ndarray:
    """Return the flat values that some cores stand for."""
    values = np.ones((1, 1))
    for core in cores:
        values = values.reshape(-1, len(core)) @ core.reshape(len(core), -1)
    return values.ravel()
