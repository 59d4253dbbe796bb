"""A fit of matrix-product states, which sweeps over their tensors minimize."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.plan import Fit, StateSpec
from ..._representations.known import Samples
from ..._representations.matrix_product.model import MatrixProductModel
from ..._tensors import trains
from ..mesh.jacobian import joined
from ..posed import PosedFit
from .blur import SLIGHT
from .fits import minimize
from .leaves import TrainSources


class SweptFit(PosedFit):
    """A fit whose overlaps are contractions of tensors. Each core visited is one evaluation.

    Attributes:
        doubt: The share by which its `minimum` may be wrong, for other reasons than the bond.
        blur: The share of a state whose features are too narrow for its stencils' filters.
    """

    doubt = blur = 0.0

    def __init__(
        self,
        fit: Fit,
        samples: Samples,
        sources: TrainSources,
        specs: Mapping[StateId, StateSpec],
    ) -> None:
        super().__init__(fit, samples, sources.states)
        self._specs, self._sources = specs, sources

    def minimum(self) -> tuple[np.ndarray, float]:
        """Return the best parameters, and how far their states may be from the exact solution."""
        models = {n: m for n, m in self.models.items() if isinstance(m, MatrixProductModel)}
        bonds = {name: model.bond for name, model in models.items()}
        solution = minimize(self.fit, self._sources, bonds)
        self.evaluations, self.doubt = self.evaluations + solution.visits, solution.doubt
        self.blur = solution.blur
        # The part of a source that no solution can meet is its mean.
        share = max(solution.doubt, solution.drift / math.hypot(1, solution.drift))
        parameters, size = [], 0.0
        for name, (train, loss) in solution.states.items():
            if not self._specs[name].is_complex and any(map(np.iscomplexobj, train)):
                train = trains.rounded(trains.real_part(train), bonds[name]).train
            parameters.append(models[name].parameters(train))
            share, size = max(share, loss), max(size, abs(trains.inner(train, train)) ** 0.5)
        if self.blur < SLIGHT:
            return joined(parameters), share * size
        # A blur counts against what a state was, since it may have wiped that out.
        return joined(parameters), max(share * size, self.blur * max(size, self.norm(self.x0)))
