"""Dividing an implicit fit's residual by the part of its operator that has constant coefficients.

The solution stays the same, but the residual then measures the error itself. A plain one weighs an
ansatz's roughness by up to 16ⁿ, and gives up the smooth part of the solution to lessen that.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Fit, StateSpec
from ..._representations.known import Samples
from ..._representations.selection import bases_of
from ..._representations.state import TrainedState
from ..._representations.symbols import mean_symbol, regularized
from ..._representations.vectors import Vectors
from ..._series.modes import Modes, analyze, synthesize
from .exact_fit import ExactFit
from .jacobian import joined


class PreconditionedFit(ExactFit):
    """An exact, linear fit whose residuals are divided by their operators' mean symbols."""

    def __init__(
        self,
        fit: Fit,
        samples: Samples,
        states: Mapping[StateId, TrainedState],
        specs: Mapping[StateId, StateSpec],
    ) -> None:
        super().__init__(fit, samples, states)
        self._bases = [
            [
                Modes(kind, n, n)
                for kind, n in zip(bases_of(specs[name]), samples.shape, strict=True)
            ]
            for name in fit.unknowns
        ]

    def residual(self, x: np.ndarray) -> np.ndarray:
        """Return all the residuals, flat."""
        return self._divided(super().residual(x))

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the residual's derivative by each parameter."""
        return self._divided(super().rows(x))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return half the cost's gradient."""
        return self.jacobian(x).adjoint(self._divided(self.residual(x)))

    @cached_property
    def _sizes(self) -> list[np.ndarray]:
        fit, geometry = self.fit, Vectors.of(self.samples, self._states, mean_field=True)
        sizes = []
        for i, (name, basis) in enumerate(zip(fit.unknowns, self._bases, strict=True)):
            symbol = mean_symbol(geometry, fit.tangents[i], name, basis)
            sizes.append(np.abs(regularized(symbol / (fit.weights[i] if fit.weights else 1), fit)))
        return sizes

    def _divided(self, flat: np.ndarray) -> np.ndarray:
        blocks = zip(np.split(flat, len(self._bases), -1), self._bases, self._sizes, strict=True)
        parts = (
            synthesize(basis, analyze(basis, block.reshape(-1, *sizes.shape)) / sizes)
            for block, basis, sizes in blocks
        )
        return joined([part.reshape(*flat.shape[:-1], -1) for part in parts], -1)
