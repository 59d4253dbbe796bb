"""The matrix-product ansatz, held by its tensors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial
from types import MappingProxyType

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._memory import require_memory
from .._numerics.meshes.mesh import Mesh, Stencils, whole_mesh
from .._numerics.staircase.staircase import Staircase
from .._numerics.tensors import points, trains
from .._numerics.tensors.points import block_chances, block_sums, fraction_within, leading
from .._numerics.tensors.tangents import Tangents
from .._numerics.tensors.trains import Train
from ..library._matrix_product import staircase_of
from .representation import Differences, Frame, Representation, UnitStates

# Checks look at every point of a small grid, and else at a coarser grid or line.
_WHOLE_QUBITS, _OVERVIEW_QUBITS, _LINE_QUBITS = 16, 12, 10
# The error of one value of a fitted train, over a typical value: its limits, and per norm cut.
_LEAST_NOISE, _MOST_NOISE, _NOISE_OF_LOSS = 1e-8, 0.03, 10
_ENTRIES = 2**16


class MatrixProductModel(Representation):
    """Its parameters are the entries of its cores, padded with zeros to the ansatz's bonds.

    The cores may be in any gauge, and carry the scale. Only the methods that take a mesh build a
    value for every point, and those serve problems in which other states have other ansätze.
    """

    staircase: Staircase
    file_flags = MappingProxyType({"tensors": True})
    needs_mesh, has_unit_reach, is_centred_by_fits = False, True, True

    def __init__(self, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> None:
        staircase = staircase_of(ansatz)
        assert staircase is not None
        self.ansatz, self.shape, self.staircase = ansatz, shape, staircase
        self.qubits = tuple(size.bit_length() - 1 for size in shape)
        self.is_real, self.bond = staircase.is_real, max(staircase.bonds)
        self._shapes = [(left, 2, right) for left, right in itertools.pairwise(staircase.bonds)]
        self._ends = list(itertools.accumulate(map(math.prod, self._shapes), initial=0))
        self._dtype = float if self.is_real else complex
        self.size = self._ends[-1] * (1 if self.is_real else 2)

    @classmethod
    def of(cls, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> MatrixProductModel | None:
        """Represent a matrix-product ansatz that has not been altered."""
        return cls(ansatz, shape) if staircase_of(ansatz) else None

    def cores(self, x: np.ndarray) -> Train:
        """Return the padded cores, with any leading axes of x. They share its memory."""
        entries = np.ascontiguousarray(x, float).view(self._dtype)
        spans = zip(itertools.pairwise(self._ends), self._shapes, strict=True)
        return [entries[..., a:b].reshape(*x.shape[:-1], *shape) for (a, b), shape in spans]

    def train(self, x: np.ndarray) -> Train:
        """Return the state without its padding, and with real cores if they are."""
        cores = self.cores(x)
        if not (self.is_real or x[1::2].any()):
            cores = [core.real for core in cores]
        used = [1 + int(core.nonzero()[0].max(initial=0)) for core in cores] + [1]
        return [core[: used[k], :, : used[k + 1]].copy() for k, core in enumerate(cores)]

    def parameters(self, train: Train) -> np.ndarray:
        """Invert `train`."""
        x = np.zeros(self.size)
        for padded, core in zip(self.cores(x), train, strict=True):
            padded[: len(core), :, : core.shape[2]] = core
        return x

    def vector(self, x: np.ndarray) -> np.ndarray:
        """Return the state at every point."""
        require_memory(
            32.0 * math.prod(self.shape),
            f"A state of {sum(self.qubits)} qubits, at every point,",
            "Read it at chosen points with result.interpolate.",
        )
        return trains.to_values(self.train(x)).reshape(self.shape)

    def at(self, x: np.ndarray, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the state at some points: one array of indices an axis, which broadcast."""
        return points.on_mesh(self.train(x), self.qubits, indices)

    def norm(self, x: np.ndarray) -> float:
        """Return the state's norm."""
        train = self.train(x)
        return math.sqrt(abs(trains.inner(train, train)))

    @property
    def overview(self) -> tuple[int, ...]:
        """The grid, or a coarser one if that is large."""
        qubits, most = list(self.qubits), _OVERVIEW_QUBITS if self.qubits[1:] else _LINE_QUBITS
        while sum(self.qubits) > _WHOLE_QUBITS and sum(qubits) > most:
            qubits[qubits.index(max(qubits))] -= 1
        return tuple(2**count for count in qubits)

    def noise(self, x: np.ndarray) -> float:
        """Return a bound on the error of one value, over a typical value."""
        lost = _NOISE_OF_LOSS * trains.truncation(self.train(x), self.bond)
        return min(max(lost, _LEAST_NOISE), _MOST_NOISE)

    def share_beyond(self, x: np.ndarray, shape: tuple[int, ...]) -> float:
        """Return the fraction of the state that varies within the cells of a coarser grid."""
        return fraction_within(self.train(x), leading(self.qubits, shape))

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state."""
        return np.zeros(self.size)

    def fit(self, values: np.ndarray, mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
        """Truncate known values to the bond."""
        values = np.broadcast_to(values.real if self.is_real else values, self.shape)
        return self.parameters(trains.from_values(values, self.bond).train)

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state."""
        return partial(mesh.differenced, self.vector(x))

    def tangents(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *mesh)."""
        require_memory(
            32.0 * self.size * math.prod(self.shape),
            f"The derivatives by {self.size:,} parameters on {sum(self.qubits)} qubits",
            "Use fewer qubits or a smaller bond_dimension.",
        )
        cores, rows = self.cores(x), list[np.ndarray]()
        for k, core in enumerate(cores):
            units = np.eye(core.size * (1 if self.is_real else 2)).view(self._dtype)
            changed = ([*cores[:k], unit.reshape(core.shape), *cores[k + 1 :]] for unit in units)
            rows += map(trains.to_values, changed)
        return partial(mesh.differenced, np.reshape(rows, (-1, *self.shape)))

    def pullback(
        self, x: np.ndarray, values: np.ndarray, stencils: Stencils, mesh: Mesh
    ) -> np.ndarray:
        """Return Re⟨stencils ∂ᵢu|values⟩ for every parameter."""
        rows = self.tangents(x, mesh)(stencils).reshape(self.size, -1)
        return (rows.conj() @ values.ravel()).real

    def tangent_rows(self, tangents: Tangents) -> np.ndarray:
        """Return the parameters of each tangent and, if the ansatz is complex, of i times it."""
        phases = (1,) if self.is_real else (1, 1j)
        return np.array([self.parameters(trains.scaled(t, p)) for t in tangents for p in phases])

    def frame(self, x: np.ndarray) -> Frame:
        """Return the tangents in canonical form, each of which is a state of this ansatz."""
        tangents = Tangents(self.cores(x))
        rows, own = self.tangent_rows(tangents), tangents.own.astype(self._dtype).view(float)

        def by_parameter() -> np.ndarray:
            mesh = whole_mesh(self.shape)
            return np.array([self.pullback(x, self.vector(row), (), mesh) for row in rows]).T

        def moved(step: np.ndarray) -> np.ndarray:
            return self.parameters(tangents.moved(step.copy().view(self._dtype), self.bond))

        count = len(rows)
        return Frame(
            self.unit_states(rows), own, np.eye(count), np.ones(count), by_parameter, moved
        )

    def normalized(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split rows of parameters into scales, and the parameters of unit states."""
        scales, units = np.array([self.norm(x) for x in rows]), rows.copy()
        self.cores(units)[0] /= np.where(scales, scales, 1)[:, None, None, None]
        units[scales == 0] = self.parameters([np.eye(2)[:1, :, None]] * len(self._shapes))
        return scales, units

    def unit_states(self, rows: np.ndarray) -> UnitStates:
        """Wrap rows of parameters whose states have norm 1, without building their vectors."""

        def blocks(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
            is_kept = leading(self.qubits, shape)
            sums = block_sums(self.cores(rows), is_kept).reshape(-1, *shape)
            if shape == self.shape:
                return sums, np.abs(sums) ** 2
            parts = np.array_split(rows, min(len(rows), 1 + len(rows) * self.bond**4 // _ENTRIES))
            chances = np.concatenate([block_chances(self.cores(part), is_kept) for part in parts])
            return sums, chances.reshape(sums.shape)

        def angles() -> np.ndarray:
            return self.skeleton.angles(self.to_angles(rows)[:, 1:])

        return UnitStates(len(rows), cache(angles), cache(blocks))

    def scaled(self, x: np.ndarray, factor: float) -> np.ndarray:
        """Return the parameters of a multiple of a state."""
        return self.parameters(trains.scaled(self.cores(x), factor))

    def units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each parameter moves the state, and which parameters are angles."""
        is_scaled = np.arange(self.size) < self._ends[1] * (1 if self.is_real else 2)
        return np.where(is_scaled, 1.0, self.norm(x) or 1), np.zeros(self.size, bool)

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Return the scale, followed by the angles in the order of the ansatz's parameters."""
        scale, angles = self.staircase.angles(self.cores(x))
        return np.concatenate([np.asarray(scale)[..., None], angles], axis=-1)

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`."""
        return self.parameters(trains.scaled(self.staircase.cores(angles[1:]), angles[0]))
