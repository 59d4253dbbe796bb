"""The pointwise construction's circuit: two series interfere, and the counts show their product."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from .._memory import require_memory
from .._numerics.series.waves import Basis, Blocks, Waves, band_of
from .._numerics.simulator.skeleton import circuit_of
from ..library._preparation import Preparation, shallowest
from .label import UNLABELLED, Label
from .templates import wires

# With this many blocks for each of a factor's modes, they hold the product's band twice over, and
# summing over a block adds at most 5 % to the variance of the factor's own modes.
_BLOCKS_PER_MODE = 4
_BYTES_PER_OUTCOME = 512


@dataclass(frozen=True, eq=False)
class WaveProduct:
    """Prepares (|0⟩|a⟩ + weight·|1⟩|b⟩)/√2, turns the control by H, and reads it with the data.

    The fringe at point j is Re(weight·conj(aⱼ)·bⱼ). Along an axis with far more points than modes
    only the leading qubits are read, which sums the fringes over blocks and loses nothing of a
    series. A device reads it as it does an `Interference`.

    Attributes:
        pairs: States a and b of norm 1. All the pairs are in the same two bases.
        picks: Each row's pair.
        weights: Each row's phase, as a complex number.
    """

    pairs: tuple[tuple[Waves, Waves], ...]
    picks: np.ndarray
    weights: np.ndarray
    label: Label = UNLABELLED

    @property
    def bases(self) -> tuple[Basis, Basis]:
        """The modes of a and of b."""
        left, right = self.pairs[0]
        return left.basis, right.basis

    @cached_property
    def is_real(self) -> bool:
        """Whether every amplitude is real, which halves the gates."""
        return not any(np.iscomplexobj(waves.coefficients) for waves in self.pairs[0])

    @cached_property
    def key(self) -> str:
        """Names the circuit's shape: tests with one key differ only in their angles."""
        left, right = (" ".join(f"{m.kind} {m.count}" for m in basis) for basis in self.bases)
        return f"{self._qubits} {'real' if self.is_real else 'complex'} {left} times {right}"

    @property
    def width(self) -> int:
        """The circuit's qubits: the control and the data."""
        return 1 + sum(self._qubits)

    @cached_property
    def band(self) -> Basis:
        """The modes of the product."""
        return band_of(*self.bases)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The outcomes along each axis."""
        shape = tuple(
            min(a.size, 2 ** (_BLOCKS_PER_MODE * max(a.count, b.count) - 1).bit_length())
            for a, b in zip(*self.bases, strict=True)
        )
        require_memory(
            float(_BYTES_PER_OUTCOME * math.prod(shape)),
            f"Counting the {2 * math.prod(shape):,} outcomes of a circuit",
            "Use fewer modes, or construction='folded'.",
        )
        return shape

    @cached_property
    def measured(self) -> list[int]:
        """The control, and then the qubits of an outcome's bits, least significant first."""
        bits = [0]
        for axis, count in reversed(list(enumerate(self.shape))):
            own = [1 + wire for wire in wires(self._qubits, axis)]
            bits += own[len(own) - (count.bit_length() - 1) :]
        return bits

    @property
    def places(self) -> np.ndarray:
        """The flat index of the block that each reading of the data stands for."""
        return np.arange(math.prod(self.shape))

    def circuit(self) -> tuple[QuantumCircuit, ParameterVector]:
        """Build the circuit in elementary gates, with all its angles free."""
        parameters = ParameterVector("a", self._preparation.num_angles)
        return circuit_of(self._preparation.ops(list(parameters)), self.width), parameters

    def angles(self) -> np.ndarray:
        """Return each row's values for the parameters of `circuit`."""
        weights = self.weights.real if self.is_real else self.weights
        rows = [(self.pairs[pick], w) for pick, w in zip(self.picks, weights, strict=True)]
        lefts = np.array([a.coefficients for (a, _), _ in rows])
        return self._preparation.angles(
            [lefts, np.array([w * b.coefficients for (_, b), w in rows])]
        )

    def means(self) -> np.ndarray:
        """Return the exact fringes, flat."""
        return (self.weights[:, None] * self._products[self.picks]).real.ravel()

    def probabilities(self) -> Iterator[np.ndarray]:
        """Yield each row's chance of every outcome, in which the control is the lowest bit."""
        for pick, weight in zip(self.picks, self.weights, strict=True):
            fringes, chances = (weight * self._products[pick]).real, self.chances[pick]
            yield np.stack([chances + fringes, chances - fringes], axis=1).ravel() / 2

    @cached_property
    def chances(self) -> np.ndarray:
        """Each pair's chance of each reading of the data, which needs no product of the two."""
        squares = [(self._sums(a, a) + self._sums(b, b)).real for a, b in self.pairs]
        return np.clip(squares, 0, None) / 2

    @cached_property
    def _products(self) -> np.ndarray:
        return np.array([self._sums(a, b) for a, b in self.pairs])

    def _sums(self, a: Waves, b: Waves) -> np.ndarray:
        blocks = Blocks(self.shape)
        values = blocks.centres(a).conj() * blocks.centres(b)
        return blocks.sums(band_of(a.basis, b.basis), values).ravel()

    @property
    def _preparation(self) -> Preparation:
        return shallowest(self.bases, self.is_real)

    @property
    def _qubits(self) -> tuple[int, ...]:
        return tuple(modes.size.bit_length() - 1 for modes in self.bases[0])
