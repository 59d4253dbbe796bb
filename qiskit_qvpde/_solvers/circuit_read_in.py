"""Read-in from a circuit: training an ansatz on overlaps with a state that is only prepared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2

from .._ansatz.dense_model import DenseModel
from .._ansatz.models import model_for, shape_of
from .._ansatz.representation import Representation
from .._compiler.identity import StateId
from .._compiler.nodes import State, combine
from .._compiler.plan import Fit
from .._devices.registry import device_for
from .._engines.hadamard.hadamard_fit import HadamardFit
from .._errors import FitWarning, InputError, warn
from .._numerics.simulator.kernel import skeleton_states
from .._numerics.simulator.logical import logical_circuit
from .._optimizers.optimizer import Memory
from .._overlaps.operators import Operator
from .._overlaps.overlap import Overlap
from .._overlaps.templates import Prepared, Qubits, Template
from .._problem.grid import Axis, Grid
from .._states.samples import Samples
from .._states.trained_state import TrainedState

_MISFIT = 0.02
_TRAINED, _TARGET = StateId("u"), StateId("target")


def read_in_circuit(
    ansatz: QuantumCircuit,
    target: QuantumCircuit,
    *,
    method: str = "overlap",
    estimator: BaseEstimatorV2 | None = None,
    sampler: BaseSamplerV2 | None = None,
    backend: BackendV2 | None = None,
    shots: int | None = None,
    seed: int | None = None,
    job_limits: Mapping[str, int] | None = None,
) -> tuple[float, np.ndarray]:
    """Train an ansatz to prepare the state of another circuit, from tests on the two circuits.

    Args:
        ansatz: Any parameterized circuit.
        target: A bound circuit on as many qubits.
        method: `"overlap"` measures ⟨ansatz|target⟩ by Hadamard tests. `"swap"` measures its
            squared modulus by swap tests, which control neither circuit, take twice the qubits,
            and leave the global phase or sign undetermined.
        estimator: As for the stepper. Overlaps are exact without it or one of the next three.
        sampler: As for the stepper.
        backend: As for the stepper.
        shots: As for the stepper.
        seed: As for the stepper.
        job_limits: As for the stepper.

    Returns:
        The scale and the angles for which the scale times the ansatz's state is nearest to the
        target's. The scale's modulus is the overlap reached; a `FitWarning` says if it is low.
    """
    if method not in ("overlap", "swap"):
        raise InputError(f"method must be 'overlap' or 'swap'; got {method!r}.")
    if not all(isinstance(circuit, QuantumCircuit) for circuit in (ansatz, target)):
        raise InputError("read_in_circuit takes two circuits. For values, use ansatz.read_in.")
    ansatz, target = logical_circuit(ansatz, "The ansatz"), logical_circuit(target, "The target")
    if target.num_parameters or target.num_qubits != ansatz.num_qubits:
        raise InputError(
            f"The target must be a bound circuit on the ansatz's {ansatz.num_qubits} qubits; got "
            f"{target.num_qubits} qubits and {target.num_parameters} free parameters."
        )
    device = device_for(
        estimator=estimator,
        sampler=sampler,
        backend=backend,
        shots=shots,
        seed=seed,
        job_limits=job_limits,
    )
    shape = shape_of(ansatz)
    grid = Grid(**{f"x{i}": Axis(0, 1, size.bit_length() - 1) for i, size in enumerate(shape)})
    model = (
        model_for(ansatz, shape, in_angles=True)
        if method == "overlap"
        else DenseModel(ansatz, shape)
    )
    rng = np.random.default_rng(seed or 0)
    states = {
        _TRAINED: TrainedState(model, model.blank(rng)),
        _TARGET: TrainedState(DenseModel(target, shape), np.ones(1)),
    }
    fit = Fit((_TRAINED,), (combine([(1, State(_TRAINED)), (-1, State(_TARGET))]),), "definition")
    posed = fit, Samples(grid, 0, 0), states, device, False
    measured = HadamardFit(*posed) if method == "overlap" else _SwapFit(*posed)
    fitted = measured.gauss_newton(100, Memory(), rng)
    scale, *angles = model.to_angles(fitted.x)
    if 1 - scale**2 > _MISFIT**2 + 6 * (0 if fitted.noise is None else fitted.noise[0]):
        warn(
            f"The ansatz reaches an overlap of only {abs(scale):.4f} with the target, a residual "
            f"of {(1 - scale**2) ** 0.5:.1%}. Give it more modes or layers, or try another seed.",
            FitWarning,
        )
    return float(scale), np.array(angles)


class _Pair(Template):
    """The ansatz beside the target."""

    key = "pair"

    def __init__(self, model: Representation, target: QuantumCircuit) -> None:
        self._skeleton, self._target = model.skeleton, target
        self.num_angles = len(model.skeleton.variable)

    def circuit(self, parameters: Sequence[Any]) -> QuantumCircuit:
        n = self._target.num_qubits
        pair = QuantumCircuit(2 * n).compose(self._skeleton.circuit(parameters), range(n))
        return pair.compose(self._target, range(n, 2 * n))


@dataclass(frozen=True)
class _Swap(Operator):
    def gate(self, qubits: Qubits, parameters: Sequence[Any]) -> Any:
        circuit = QuantumCircuit(sum(qubits), name="qvpde_swap")
        circuit.swap(range(qubits[0]), range(qubits[0], sum(qubits)))
        return circuit


class _SwapTest(Overlap):
    """The Hadamard test of a swap. Its bra's vectors are each row's ⟨ansatz|target⟩."""

    def amplitudes(self) -> np.ndarray:
        return np.abs(self.bra.vectors()) ** 2


class _SwapFit(HadamardFit):
    """Takes the overlap as √F, and its gradient from parameter shifts of the fidelity F."""

    @cached_property
    def _template(self) -> _Pair:
        return _Pair(self.models[_TRAINED], self.states(self.x0)[_TARGET].model.ansatz)

    def measured_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        skeleton, target = self.models[_TRAINED].skeleton, self.states(x)[_TARGET]
        shifts = np.pi / 2 * np.eye(self._template.num_angles)
        rows = skeleton.angles(x[1:]) + np.vstack([np.zeros(len(shifts)), shifts, -shifts])
        pair = Prepared(
            self._template,
            lambda: rows,
            lambda: skeleton_states(skeleton, rows).conj() @ target.values().ravel(),
        )
        test = _SwapTest((skeleton.num_qubits,) * 2, pair, (_Swap(),), pair, np.ones(len(rows)))
        ((fidelities, variances),) = self.device.measure([test])
        overlap = max(fidelities[0], variances[0] ** 0.5, 1e-12) ** 0.5
        (ahead, behind), spreads = fidelities[1:].reshape(2, -1), variances[1:].reshape(2, -1)
        chain = skeleton.angles.jacobian(x[1:]).T * (-x[0] / (4 * overlap))
        return (
            np.r_[x[0] - overlap, chain @ (ahead - behind)],
            np.r_[variances[0] / (2 * overlap) ** 2, chain.power(2) @ spreads.sum(axis=0)],
        )
