"""An explicit fit of one series, whose minimum is its target's part in the series' modes."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import State, combine
from ..._compiler.plan import Fit, StateSpec
from ..._representations.known import Samples
from ..._representations.protocol import Representation
from ..._representations.state import TrainedState
from ..._representations.vectors import Vectors


class Projection:
    """Needs no start and no optimizer, so one serves its fit at every step of an exact run."""

    evaluations = 1

    def __init__(self, fit: Fit, model: Representation, spec: StateSpec, samples: Samples) -> None:
        self.fit, self._model, self._spec, self._samples = fit, model, spec, samples
        self._target = combine([(1, State(fit.unknowns[0])), (-1, fit.residuals[0])])
        self._states: Mapping[StateId, TrainedState] = {}
        self._vectors = Vectors(samples, lambda name, by: self._states[name].on(samples.mesh, by))

    @staticmethod
    def solves(fit: Fit, model: Representation) -> bool:
        """Whether a fit is of this kind, given the model of its first unknown."""
        is_alone = len(fit.unknowns) == 1 and fit.kind != "constraint" and not fit.free_constant
        return is_alone and fit.is_explicit and model.series is not None

    def minimum(
        self, states: Mapping[StateId, TrainedState], rng: np.random.Generator
    ) -> tuple[TrainedState, float]:
        """Return the unknown, and the residual's norm."""
        model, samples, mesh = self._model, self._samples, self._samples.mesh
        lift = samples.lift(self._spec) if model.takes_lift else None
        self._states = states
        target = self._vectors(self._target)
        x = model.fit(target if lift is None else target - lift.on(mesh), mesh, rng)
        state = TrainedState(model, x, lift)
        return state, mesh.norm(state.on(mesh) - target)
