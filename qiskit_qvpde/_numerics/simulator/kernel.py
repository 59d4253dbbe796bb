"""A parameterized circuit's state and its exact derivatives, as fast NumPy functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..._errors import InputError
from .blocks import BlockCircuit, Free, fuse
from .skeleton import AngleMap, Skeleton

# Batches are simulated in pieces of about this many numbers, which stay in the cache.
_BATCH_ENTRIES = 2**18
_FUSED: WeakKeyDictionary[Skeleton, BlockCircuit] = WeakKeyDictionary()


class Kernel:
    """The state that a circuit prepares from |0…0⟩, global phase included.

    Angles are in the order of `circuit.parameters`.

    Attributes:
        num_qubits: The circuit's width.
        num_parameters: The number of angles.
        is_real: Whether the amplitudes are real at all angles. If so, the arrays are too.
    """

    def __init__(
        self,
        blocks: BlockCircuit,
        num_qubits: int,
        num_parameters: int,
        gate_angles: AngleMap | None = None,
    ) -> None:
        self.num_qubits = num_qubits
        self.num_parameters = num_parameters
        self._blocks = blocks
        self._gate_angles = gate_angles
        self.is_real: bool = blocks.dtype is float or self._phases_cancel()

    def state(self, angles: np.ndarray) -> np.ndarray:
        """Return the amplitudes."""
        return self._cast(self._blocks.states(self._products(self._checked(angles)))[0])

    def jacobian(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes and their derivatives, shaped (parameters, amplitudes)."""
        angles = self._checked(angles)
        state, derivatives = self._blocks.jacobian(self._products(angles))
        return self._cast(state), self._cast(self._by_parameter(angles, derivatives))

    def vjp(self, angles: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return the amplitudes ψ and the function v ↦ Re⟨∂ᵢψ|v⟩, which needs no Jacobian."""
        angles = self._checked(angles)
        products = self._products(angles)
        state = self._blocks.states(products)[0]

        def pullback(vector: np.ndarray) -> np.ndarray:
            by_gate = self._blocks.pullback(products, state, np.asarray(vector))
            return self._by_parameter(angles, by_gate)

        return self._cast(state).copy(), pullback

    def _checked(self, angles: np.ndarray) -> np.ndarray:
        angles = np.array(angles, dtype=float)
        if angles.shape != (self.num_parameters,):
            raise InputError(
                f"The circuit needs one angle for each of its {self.num_parameters} parameters; "
                f"got an array shaped {angles.shape}."
            )
        return angles

    def _products(self, angles: np.ndarray) -> np.ndarray:
        by_gate = angles if self._gate_angles is None else self._gate_angles(angles)
        return self._blocks.products(by_gate[None])

    def _by_parameter(self, angles: np.ndarray, by_gate: np.ndarray) -> np.ndarray:
        if self._gate_angles is None:
            return by_gate
        return self._gate_angles.jacobian(angles).T @ by_gate

    def _cast(self, array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array.real) if self.is_real else array

    def _phases_cancel(self) -> bool:
        """Whether the state is real although some gates, as in a lowered Toffoli, are not.

        Amplitudes are analytic in the angles, so what vanishes at random ones vanishes at all.
        """
        probes = np.random.default_rng(0).uniform(-np.pi, np.pi, (3, self.num_parameters))
        states = (self._blocks.states(self._products(angles)) for angles in probes)
        try:
            return all(np.linalg.norm(state.imag) < 1e-12 for state in states)
        except (TypeError, RuntimeError):
            # A probe lies outside the domain of an expression such as log(θ).
            return False


@singledispatch
def kernel_for(circuit: QuantumCircuit) -> Kernel:
    """Return the kernel of any circuit of unitary gates. An ansatz may register a shortcut."""
    skeleton = Skeleton(circuit)
    return Kernel(_fused(skeleton), circuit.num_qubits, circuit.num_parameters, skeleton.angles)


def skeleton_states(skeleton: Skeleton, gate_angles: np.ndarray) -> np.ndarray:
    """Simulate a skeleton at many settings of its varying rotations.

    Args:
        skeleton: The gates.
        gate_angles: Shaped (rows, len(skeleton.variable)).

    Returns:
        The states, shaped (rows, amplitudes); real if every gate is.
    """
    gate_angles = np.asarray(gate_angles, dtype=float)
    if gate_angles.ndim != 2 or gate_angles.shape[1] != len(skeleton.variable):
        raise InputError(
            f"Gate angles must be shaped (rows, {len(skeleton.variable)}); got {gate_angles.shape}."
        )
    blocks, size = _fused(skeleton), 2**skeleton.num_qubits
    states = np.empty((len(gate_angles), size), blocks.dtype)
    rows = max(1, _BATCH_ENTRIES // (size + 16 * len(skeleton.ops)))
    for start in range(0, len(states), rows):
        piece = slice(start, start + rows)
        states[piece] = blocks.states(blocks.products(gate_angles[piece]))
    return states


def _fused(skeleton: Skeleton) -> BlockCircuit:
    if skeleton not in _FUSED:
        ops = list(skeleton.ops)
        for position, i in enumerate(skeleton.variable):
            ops[i] = ops[i]._replace(angle=Free(position))
        _FUSED[skeleton] = BlockCircuit(fuse(ops, skeleton.num_qubits), skeleton.num_qubits)
    return _FUSED[skeleton]
