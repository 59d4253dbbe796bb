"""The states of a Hadamard test, each as a circuit with free angles and as a vector."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, Literal

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.matrix_product_model import MatrixProductModel
from .._ansatz.representation import Representation
from .._ansatz.series_model import SeriesModel, unit_rows
from .._numerics.meshes.mesh import Mesh
from .._numerics.series.modes import Modes
from .._numerics.series.rotation_tree import tree_angles
from .._numerics.simulator.skeleton import circuit_of
from .._numerics.tensors.trains import Train, conjugated
from ..library import ZGRQFT
from ..library._series import series_as_built
from ..library._tree import tree_ops

Qubits = tuple[int, ...]


class Template:
    """A circuit that prepares a state, with one free angle for each varying rotation.

    Attributes:
        num_angles: The number of free angles.
    """

    num_angles: int

    @property
    def key(self) -> str:
        """Names its gates, alike in every process."""
        return repr(self)

    def circuit(self, parameters: Sequence[Any]) -> QuantumCircuit:
        """Build the circuit with the given parameters or numbers."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Prepared:
    """Rows of normalized states from one template. Angles and vectors are found on demand.

    Attributes:
        angles: Returns the angles, shaped (rows, template.num_angles).
        vectors: Returns the amplitudes, shaped (rows, *grid).
    """

    template: Template
    angles: Callable[[], np.ndarray]
    vectors: Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False)
class PreparedSeries(Prepared):
    """States that are also known by their coefficients, so that overlaps need no vectors.

    Attributes:
        coefficients: Shaped (rows, *counts).
        is_conjugated: Whether the states are the complex conjugates of these series.
    """

    basis: tuple[Modes, ...]
    coefficients: np.ndarray
    is_conjugated: bool = False


@dataclass(frozen=True, eq=False)
class PreparedTrains(Prepared):
    """States that are also known by their tensors, so that overlaps need no vectors."""

    trains: list[Train]


class AnsatzTemplate(Template):
    """A user's ansatz, or the circuit that prepares its complex conjugate."""

    def __init__(self, model: Representation, conjugated: bool) -> None:
        self._model, self._conjugated = model, conjugated

    @cached_property
    def key(self) -> str:
        """Names its gates, alike in every process."""
        skeleton, varying = self._model.skeleton, set(self._model.skeleton.variable)
        gates = [op[:2] if i in varying else op for i, op in enumerate(skeleton.ops)]
        return hashlib.sha256(repr((gates, self._conjugated)).encode()).hexdigest()[:16]

    @cached_property
    def num_angles(self) -> int:  # type: ignore[override]
        """The number of free angles."""
        return len(self._model.skeleton.variable)

    def circuit(self, parameters: Sequence[Any]) -> QuantumCircuit:
        """Build the circuit with the given parameters or numbers."""
        return self._model.skeleton.circuit(parameters, conjugated=self._conjugated)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, Prepared]:
        """Return the scales and the states at rows of the model's parameters."""
        model = self._model
        scales, units = model.normalized(x)

        def angles() -> np.ndarray:
            return model.skeleton.angles(model.to_angles(units)[:, 1:])

        if not isinstance(model, SeriesModel):
            state = self.prepared(angles, lambda: np.array(list(map(model.vector, units))))
            if not isinstance(model, MatrixProductModel):
                return scales, state
            trains = [model.train(unit) for unit in units]
            trains = list(map(conjugated, trains)) if self._conjugated else trains
            return scales, PreparedTrains(self, state.angles, state.vectors, trains)
        state = self.prepared(angles, lambda: model.vector(units))
        closed_form = model.basis, model.series.unflattened(units), self._conjugated
        return scales, PreparedSeries(self, state.angles, state.vectors, *closed_form)

    def prepared(
        self, angles: Callable[[], np.ndarray], vectors: Callable[[], np.ndarray]
    ) -> Prepared:
        """Wrap the ansatz's gate angles and vectors, conjugating as needed."""
        flip = np.conj if self._conjugated else np.asarray
        return Prepared(self, cache(angles), cache(lambda: flip(vectors())))


@lru_cache(maxsize=32)
def template_of(model: Representation, conjugated: bool) -> AnsatzTemplate:
    """Return a model's template, whose key is costly enough to keep."""
    return AnsatzTemplate(model, conjugated)


@dataclass(frozen=True)
class TreeTemplate(Template):
    """Prepares any known function exactly, with one rotation for each real amplitude."""

    num_qubits: int
    is_real: bool

    @property
    def num_angles(self) -> int:  # type: ignore[override]
        """The number of free angles."""
        return int(2 ** (self.num_qubits + (not self.is_real)) - 1)

    def circuit(self, parameters: Sequence[Any]) -> QuantumCircuit:
        """Build the circuit with the given parameters or numbers."""
        return circuit_of(tree_ops(list(parameters), range(self.num_qubits)), self.num_qubits)

    def load(self, vector: np.ndarray) -> Prepared:
        """Return the state that it can prepare nearest to a grid-shaped vector."""
        vector = vector.real if self.is_real else vector.astype(complex)
        unit = (vector / np.linalg.norm(vector))[None]
        angles = cache(lambda: tree_angles(unit.reshape(1, -1), self.is_real)[1])
        return Prepared(self, angles, lambda: unit)


def prepared_against(
    model: Representation, known: np.ndarray, mesh: Mesh
) -> tuple[float, Prepared]:
    """Return the scale and the state of a known function, for an overlap with a model's states.

    Against a series, the part in its modes is enough, and takes no more gates than it does.
    """
    if not model.is_linear:
        tree = TreeTemplate(model.ansatz.num_qubits, np.isrealobj(known))
        return mesh.norm(known), tree.load(known)
    x = model.fit(known, mesh, np.random.default_rng(0))
    (size,), state = template_of(model, False).at(x[None])
    return size, state


@dataclass(frozen=True)
class FourierTemplate(Template):
    """`ZGRQFT`, with 2^index_qubits modes along each axis."""

    qubits: Qubits
    index_qubits: Qubits

    @property
    def num_angles(self) -> int:  # type: ignore[override]
        """The number of free angles."""
        return int(2 ** (sum(self.index_qubits) + 1) - 1)

    def circuit(self, parameters: Sequence[Any]) -> QuantumCircuit:
        """Build the circuit with the given parameters or numbers."""
        return _fourier_ansatz(self).assign_parameters(list(parameters))

    def at(self, coefficients: np.ndarray) -> tuple[np.ndarray, Prepared]:
        """Return the norms and the states of rows of coefficients, in FFT order."""
        flat = coefficients.reshape(len(coefficients), -1)
        norms = np.linalg.norm(flat, axis=1)
        units = unit_rows(flat, norms).reshape(coefficients.shape)
        sizes = zip(self.qubits, self.index_qubits, strict=True)
        return norms, PreparedSeries(
            self,
            cache(lambda: series_as_built(_fourier_ansatz(self)).angles(units)[1]),
            lambda: summed(units, self.qubits, "ortho"),
            tuple(Modes("exponential", 2**n, 2**m) for n, m in sizes),
            units,
        )


@cache
def _fourier_ansatz(template: FourierTemplate) -> ZGRQFT:
    return ZGRQFT(template.qubits, tuple(width - 1 for width in template.index_qubits))


def wires(qubits: Qubits, axis: int | None) -> list[int]:
    """Return the data qubits of one axis, or of all. The first axis is the most significant."""
    if axis is None:
        return list(range(sum(qubits)))
    return list(range(sum(qubits[axis + 1 :]), sum(qubits[axis:])))


@lru_cache(maxsize=64)
def _slots(counts: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return np.ix_(*(np.fft.fftfreq(count, 1 / count).round().astype(int) for count in counts))


def lowest_modes(vector: np.ndarray, counts: Sequence[int]) -> np.ndarray:
    """Return a vector's lowest Fourier coefficients, in FFT order."""
    return np.fft.fftn(vector, norm="ortho")[_slots(tuple(counts))]


def summed(
    coefficients: np.ndarray, qubits: Qubits, norm: Literal["ortho", "forward"]
) -> np.ndarray:
    """Sum rows of Fourier coefficients, in FFT order, on the grid."""
    spectrum = np.zeros((len(coefficients), *(2**n for n in qubits)), dtype=complex)
    for row, values in zip(spectrum, coefficients, strict=True):
        row[_slots(values.shape)] = values
    return np.fft.ifftn(spectrum, axes=range(1, spectrum.ndim), norm=norm)
