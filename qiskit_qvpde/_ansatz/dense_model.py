"""Any circuit, simulated as a vector of all its amplitudes."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._memory import require_memory
from .._numerics.meshes.mesh import Mesh, Stencils
from .._numerics.simulator.kernel import kernel_for, skeleton_states
from .._numerics.simulator.training import levenberg_marquardt, train
from ..library._matrix_product import staircase_of
from .representation import Differences, Frame, Representation, UnitStates

_SMALLER = "Use fewer qubits or layers, or a Fourier, spectral or matrix-product ansatz."
_SIMULATED_STAIRCASE = (
    "A matrix product is held by its tensors only in an exact run with the default optimizer and "
    "no joint_weight, and in a fit that has no other ansatz. Give every field a "
    "MatrixProductAnsatz and leave those options unset, or use fewer qubits."
)


class DenseModel(Representation):
    """Its parameters are the scale and the angles, and its mesh is always the whole grid."""

    def __init__(self, ansatz: QuantumCircuit, shape: tuple[int, ...]) -> None:
        self.ansatz, self.shape, self.size = ansatz, shape, 1 + ansatz.num_parameters
        require_memory(
            64.0 * self.size * math.prod(shape),
            f"Training {ansatz.num_parameters} angles on {ansatz.num_qubits} qubits",
            _SIMULATED_STAIRCASE if staircase_of(ansatz) else _SMALLER,
        )
        self._kernel = kernel_for(ansatz)
        self.is_real = self._kernel.is_real

    def differences(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the state."""
        return partial(mesh.differenced, x[0] * self._kernel.state(x[1:]).reshape(self.shape))

    def tangents(self, x: np.ndarray, mesh: Mesh) -> Differences:
        """Return the derivatives by every parameter, shaped (size, *mesh)."""
        return partial(mesh.differenced, self._rows(x).reshape(-1, *self.shape))

    def pullback(
        self, x: np.ndarray, values: np.ndarray, stencils: Stencils, mesh: Mesh
    ) -> np.ndarray:
        """Return Re⟨stencils ∂ᵢu|values⟩ for every parameter."""
        values = mesh.transposed(values, stencils).ravel()
        state, pullback = self._kernel.vjp(x[1:])
        return np.r_[np.vdot(state, values).real, x[0] * pullback(values)]

    def fit(self, values: np.ndarray, mesh: Mesh, rng: np.random.Generator) -> np.ndarray:
        """Read known values in."""
        scale, angles, _ = train(self._kernel, values.real if self.is_real else values, rng=rng)
        return np.r_[scale, angles]

    def blank(self, rng: np.random.Generator) -> np.ndarray:
        """Return parameters of the zero state, from which training can start."""
        return np.r_[0, rng.normal(0, 0.5, self.size - 1)]

    def follow(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the parameters whose state is nearest to the tangent's end, u + Σ stepᵢ·∂ᵢu."""
        return self._nearest(x, step @ self._rows(x), [x, x + step])

    def frame(self, x: np.ndarray) -> Frame:
        """Return the state and its derivatives by the gates' angles, made orthonormal."""
        from scipy.sparse import block_diag

        # The derivative by a gate's angle is half the state with that angle advanced by π.
        skeleton, count = self.skeleton, len(self.skeleton.variable)
        angles = skeleton.angles(x[1:]) + np.pi * np.eye(count + 1, count, -1)
        vectors = skeleton_states(skeleton, angles)
        chain = block_diag([[[1.0]], skeleton.angles.jacobian(x[1:]).T], "csr")
        rows = chain @ vectors
        squares, axes = np.linalg.eigh((rows.conj() @ rows.T).real)
        kept = squares > 1e-12 * squares[-1]
        lengths, axes = np.sqrt(squares[kept]), axes[:, kept]
        units = np.r_[1, np.full(self.size - 1, x[0] / 2)]

        def moved(step: np.ndarray) -> np.ndarray:
            mix = axes @ (step / lengths)
            change = mix @ rows
            if x[0]:
                return self._nearest(x, change, [x, x + mix / units])
            # At scale 0 the angles have no effect, so start at the size that the change has.
            scale = np.copysign(np.linalg.norm(change), np.vdot(vectors[0], change).real)
            return self._nearest(x, change, [np.r_[scale, x[1:]]])

        return Frame(
            UnitStates.of_vectors(
                count + 1, lambda: angles, lambda: vectors.reshape(-1, *self.shape)
            ),
            x[0] * (vectors.conj() @ vectors[0]).real,
            (axes / lengths).T @ chain,
            np.minimum(lengths, 1),
            lambda: units[:, None] * axes * lengths,
            moved,
        )

    def _nearest(self, x: np.ndarray, change: np.ndarray, starts: list[np.ndarray]) -> np.ndarray:
        end, length = self.vector(x).ravel() + change, float(np.linalg.norm(change))

        def miss(y: np.ndarray) -> np.ndarray:
            return self.vector(y).ravel() - end

        return levenberg_marquardt(
            miss,
            lambda y: (miss(y), self._rows(y)),
            min(starts, key=lambda y: float(np.linalg.norm(miss(y)))),
            tolerance=1e-4 * length,
            max_iterations=20,
            ridge=1e-2,
        ).x

    def _rows(self, x: np.ndarray) -> np.ndarray:
        state, slopes = self._kernel.jacobian(x[1:])
        return np.vstack([state, x[0] * slopes])
