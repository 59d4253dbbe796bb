"""A fit at one moment of a run: its parameters, and its ansätze's own geometry."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._compiler.identity import StateId
from .._compiler.plan import Fit
from .._devices.device import Device
from .._numerics.meshes.mesh import Mesh
from .._optimizers.optimizer import Changes, Memory
from .._overlaps.interference import Interference
from .._overlaps.overlap import Overlap
from .._overlaps.wave_product import WaveProduct
from .._states.mesh_evaluator import MeshEvaluator
from .._states.samples import Samples
from .._states.trained_state import TrainedState
from .jacobian import Jacobian, NormalEquations, joined


class PosedFit:
    """What exact and measured fits share. Nothing here takes an overlap of two different states.

    Args:
        fit: What to minimize.
        samples: The known functions.
        states: The trained states, and the unknowns at their warm starts.

    Attributes:
        x0: The unknowns' parameters at the start, one after another.
        spans: Where in x each unknown's parameters lie.
        is_linear: Whether the residual is linear in x.
        evaluations: How often the cost or its derivatives have been taken.
    """

    has_shots = False

    def __init__(self, fit: Fit, samples: Samples, states: Mapping[StateId, TrainedState]) -> None:
        self.fit, self.samples, self._states = fit, samples, dict(states)
        self.starts, self.models, self.spans = {}, {}, {}
        self.is_linear, self.evaluations, end = fit.is_linear, 0, 0
        for name in fit.unknowns:
            state = self.starts[name] = states[name]
            self.models[name] = state.model
            self.spans[name] = slice(end, end := end + state.model.size)
            self.is_linear &= state.model.is_linear
        self.x0 = joined([state.x for state in self.starts.values()])

    def states(self, x: np.ndarray) -> dict[StateId, TrainedState]:
        """Return every state, with the unknowns at x."""
        if x is self.x0:
            return self._states
        return self._states | {
            name: TrainedState(start.model, x[self.spans[name]], start.lift)
            for name, start in self.starts.items()
        }

    def geometry(self, x: np.ndarray) -> Jacobian:
        """Return the residual's derivative at x, with every other state replaced by its mean."""
        vectors = MeshEvaluator.of(self.samples, self.states(x), mean_field=True)
        return Jacobian(self.fit, self.models, self.spans, x, vectors)

    def to_angles(self, x: np.ndarray) -> np.ndarray:
        """Convert x to each unknown's scale and angles."""
        return joined([model.to_angles(x[self.spans[n]]) for n, model in self.models.items()])

    def from_angles(self, angles: np.ndarray) -> np.ndarray:
        """Invert `to_angles`. A series has as many angles and scales as coefficients."""
        return joined([m.from_angles(angles[self.spans[n]]) for n, m in self.models.items()])

    def gradient_in_angles(self, angles: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Convert a gradient by x to one by the scales and the angles."""
        return joined(
            [
                model.gradient_in_angles(angles[self.spans[name]], gradient[self.spans[name]])
                for name, model in self.models.items()
            ]
        )

    def follow(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Move each unknown by what a step in its parameters does to first order."""
        spans = self.spans
        return joined([m.follow(x[spans[n]], step[spans[n]]) for n, m in self.models.items()])

    def changes(self, x: np.ndarray, steps: np.ndarray) -> Changes:
        """Return what rows of steps from x do to the unknowns, to first order."""
        parts = [(model, self.spans[name]) for name, model in self.models.items()]

        def on(mesh: Mesh) -> list[np.ndarray]:
            return [
                model.differences(steps[:, span], mesh)(())
                if model.is_linear
                else np.tensordot(steps[:, span], model.tangents(x[span], mesh)(()), 1)
                for model, span in parts
            ]

        return on

    def normal_equations(
        self, jacobian: Callable[[np.ndarray], Jacobian], memory: Memory
    ) -> NormalEquations:
        """Return the normal equations at the warm start, factorized once if the operator stays."""
        fit = self.fit
        if not fit.is_constant or memory.solvers.get(fit.name, [None])[0] is not fit:
            memory.solvers[fit.name] = fit, NormalEquations(jacobian(self.x0))
        return memory.solvers[fit.name][1]

    def metric(self, x: np.ndarray) -> np.ndarray:
        """Return the ansätze's own geometry, Re⟨∂ᵢu|∂ⱼu⟩."""
        metric, mesh = np.zeros((len(x), len(x))), self.samples.mesh
        for name, span in self.spans.items():
            rows = mesh.weighted(self.models[name].tangents(x[span], mesh)(()))
            rows = rows.reshape(len(rows), -1)
            metric[span, span] = (rows.conj() @ rows.T).real
        return metric

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum one value for each parameter over each unknown's."""
        return np.array([values[span].sum() for span in self.spans.values()])

    def units(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each parameter moves its state, and which parameters are angles."""
        units, is_angle = zip(
            *(m.units(x[self.spans[n]]) for n, m in self.models.items()), strict=True
        )
        return np.concatenate(units), np.concatenate(is_angle)

    def norm(self, x: np.ndarray) -> float:
        """Return the unknowns' joint norm."""
        states = self.states(x)
        return math.hypot(*(states[name].norm for name in self.starts))


class MeasuredFit(PosedFit, ABC):
    """A fit whose overlaps come from a device. Each construction measures them in its own way.

    Attributes:
        omits_constant: Whether its costs leave out a part that is the same at every point.
    """

    omits_constant = True

    def __init__(
        self, fit: Fit, samples: Samples, states: Mapping[StateId, TrainedState], device: Device
    ) -> None:
        super().__init__(fit, samples, states)
        self.device, self.has_shots = device, device.shots is not None
        self._names = sorted(set().union(*(tree.states for tree in fit.residuals)))

    @abstractmethod
    def measured_costs(self, points: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the cost at each point, and its variance."""

    @abstractmethod
    def measured_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the cost's gradient, and its variance."""

    @abstractmethod
    def cost_parts(self, x: np.ndarray) -> list[Part]:
        """Return the circuits of the cost at x."""

    @abstractmethod
    def gradient_parts(self, x: np.ndarray) -> list[Part]:
        """Return the circuits of the gradient at x."""

    def costs(self, points: Iterable[np.ndarray]) -> np.ndarray:
        """Return the cost at each point."""
        return self.measured_costs(points)[0]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""
        return self.measured_gradient(x)[0]

    def typical_cost(self) -> float:
        """Return the cost of a step that changes the states by a few percent."""
        return 1e-3 * (self.norm(self.x0) ** 2 or 1.0)

    def _iterations(self, limit: int | None) -> int:
        """Return the user's limit on Gauss–Newton's iterations, or the one that it documents."""
        return limit or ((6 if self.is_linear else 30) if self.has_shots else 100)


class Part(NamedTuple):
    """What one term adds to some rows of its bra: Hadamard tests, or numbers that need none."""

    bra: StateId
    rows: Any
    value: Overlap | Interference | WaveProduct | np.ndarray

    def exact(self) -> np.ndarray:
        """Return the rows' values without noise."""
        value = self.value
        return value if isinstance(value, np.ndarray) else np.abs(value.weights) * value.means()
