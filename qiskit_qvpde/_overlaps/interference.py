"""The readout construction's circuit: two states interfere, and every qubit is read."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit

from .._ansatz.representation import Representation, Shape, UnitStates
from .._numerics.series.modes import Modes, analyze
from .._numerics.simulator.skeleton import circuit_of
from ..library._interference import interference_ops
from ..library._transforms import transform
from .label import UNLABELLED, Label
from .templates import template_of, wires


class Fringes(NamedTuple):
    """What an `Interference` read, shaped (rows, *outcomes).

    Attributes:
        means: The fraction of shots that gave each outcome with the control at 0, less that at 1.
        variances: Each mean's.
    """

    means: np.ndarray
    variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Interference:
    """Prepares (|0⟩|reference⟩ + weight·|1⟩|state⟩)/√2, turns the control by H, and reads all.

    The fringe at outcome j is then Re(weight·conj(referenceⱼ)·stateⱼ).

    Attributes:
        weights: Each row's phase on the control qubit, as a complex number.
        picks: Each row's state.
        reference: One state of the same ansatz, or `None` for the uniform state.
        shape: The outcomes along each axis. If fewer than its points, only the most significant
            qubits are read, which needs the uniform reference and the position basis.
        basis: The complete modes of each axis that the outcomes stand for, or none for positions.
    """

    model: Representation
    states: UnitStates
    picks: np.ndarray
    weights: np.ndarray
    reference: UnitStates | None
    shape: Shape
    basis: tuple[Modes, ...] = ()
    label: Label = UNLABELLED

    @cached_property
    def key(self) -> str:
        """Names the circuit's shape: tests with one key differ only in their angles."""
        against = "uniform" if self.reference is None else "itself"
        kinds = " ".join(modes.kind for modes in self.basis) or "position"
        return f"{self.shape} {template_of(self.model, False).key} against {against} in {kinds}"

    @property
    def width(self) -> int:
        """The circuit's qubits: the control and the data."""
        return 1 + sum(self._qubits)

    @cached_property
    def measured(self) -> list[int]:
        """The control, and then the qubits of an outcome's bits, least significant first."""
        bits = [0]
        for axis, count in reversed(list(enumerate(self.shape))):
            own = [1 + wire for wire in wires(self._qubits, axis)]
            if self.basis:
                bits += [own[i] for i in transform(self.basis[axis].kind, len(own), count).inputs]
            else:
                bits += own[len(own) - (count.bit_length() - 1) :]
        return bits

    @cached_property
    def places(self) -> np.ndarray:
        """The flat index of the position or the mode that each reading of the data stands for."""
        orders = [
            transform(modes.kind, n, modes.count).order
            for modes, n in zip(self.basis, self._qubits, strict=False)
        ]
        flat = np.arange(math.prod(self.shape))
        return flat.reshape(self.shape)[np.ix_(*orders)].ravel() if orders else flat

    def circuit(self) -> tuple[QuantumCircuit, ParameterVector]:
        """Build the circuit in elementary gates, with all its angles free."""
        skeleton = self.model.skeleton
        count = len(skeleton.variable)
        parameters = ParameterVector("a", count * (1 + (self.reference is not None)) + 1)
        other = None if self.reference is None else list(parameters[count:-1])
        bases = [(modes.kind, wires(self._qubits, axis)) for axis, modes in enumerate(self.basis)]
        ops = interference_ops(skeleton, list(parameters[:count]), other, parameters[-1], bases)
        return circuit_of(ops, self.width), parameters

    def angles(self) -> np.ndarray:
        """Return each row's values for the parameters of `circuit`."""
        blocks = [self.states.angles()[self.picks]]
        if self.reference is not None:
            blocks.append(self.reference.angles().repeat(len(self.picks), axis=0))
        return np.hstack([*blocks, np.angle(self.weights)[:, None]])

    def means(self) -> np.ndarray:
        """Return the exact fringes, flat."""
        return (self.weights[:, None] * self._products[self.picks]).real.ravel()

    def probabilities(self) -> Iterator[np.ndarray]:
        """Yield each row's chance of every outcome, in which the control is the lowest bit."""
        for pick, weight in zip(self.picks, self.weights, strict=True):
            fringes, chances = (weight * self._products[pick]).real, self.chances[pick]
            yield np.c_[chances + fringes, chances - fringes][self.places].ravel() / 2

    @cached_property
    def chances(self) -> np.ndarray:
        """Each state's chance of each reading of the data, which needs no overlap of the two."""
        (_, own), (_, other) = self._read(self.states), self._reference
        return (own + other) / 2

    @property
    def reference_chances(self) -> np.ndarray:
        """The reference's own chance of each position or mode."""
        return self._reference[1].ravel()

    @cached_property
    def _products(self) -> np.ndarray:
        return self._reference[0].conj() * self._read(self.states)[0]

    @cached_property
    def _reference(self) -> tuple[np.ndarray, np.ndarray]:
        if self.reference is not None:
            return self._read(self.reference)
        chance = np.array(1 / math.prod(self.shape))
        return np.sqrt(chance), chance

    def _read(self, states: UnitStates) -> tuple[np.ndarray, np.ndarray]:
        amplitudes, chances = states.blocks(self.shape)
        if self.basis:
            amplitudes = analyze(self.basis, amplitudes)
            chances = np.abs(amplitudes) ** 2
        return amplitudes.reshape(states.count, -1), chances.reshape(states.count, -1)

    @property
    def _qubits(self) -> tuple[int, ...]:
        return tuple(size.bit_length() - 1 for size in self.model.shape)


def ideal(test: Interference) -> Fringes:
    """Return a test's exact fringes."""
    means = test.means().reshape(-1, *test.shape)
    return Fringes(means, 0 * means)
