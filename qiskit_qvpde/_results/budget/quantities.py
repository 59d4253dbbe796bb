"""What runs on different grids are compared by: a field, its values at points, an eigenvalue."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..._ansatz.concentration import drawn_points
from ..._ansatz.representation import AnsatzState
from ..._numerics.meshes.lattices import GridFunction
from ..._problem.grid import Grid, capped
from ..._problem.lagrange import Nodes
from ..interpolation import interpolate, parsed_name
from .outcome import Outcome

# A field is compared at up to 2^n points, by polynomials through so many nodes an axis. In three
# dimensions and more, both are fewer.
_SAMPLED_QUBITS, _NODES = (14, 12), (6, 4)
# Straight lines are enough between points that are this many times closer.
_FAR_FINER = 256
# A series needs no more than this many points a mode, or the second number along an axis.
_POINTS_A_MODE, _FEWEST = 4, 64
# Points miss a feature if this fraction of the field varies between them.
_UNSEEN = 0.2
# They then close in on so many places, in one dimension and in two, as their distance halves.
_CENTRES, _POINTS_AN_OCTAVE = (32, 2), 3


class Quantity(ABC):
    """Some numbers that every run gives.

    Attributes:
        typical: The size of the result's own, against which an error is large or is rounding.
        background: For values at points, the size that such values have across the field.
    """

    typical: np.ndarray | float
    background: np.ndarray | float = 0.0

    def __init__(self) -> None:
        self._known: dict[Outcome, np.ndarray] = {}

    def __call__(self, run: Outcome) -> np.ndarray:
        """Return what a run gives."""
        if run not in self._known:
            self._known[run] = np.asarray(self._read(run))
        return self._known[run]

    def norm(self, values: np.ndarray) -> np.ndarray:
        """Return the size of a difference."""
        return np.asarray(np.abs(values))

    @abstractmethod
    def _read(self, run: Outcome) -> ArrayLike: ...


class FieldValues(Quantity):
    """A field at the result's own points, or at some of them if they are many.

    Attributes:
        is_complete: Whether those points meet all of the field's large features.
    """

    def __init__(self, result: Outcome, field: str) -> None:
        super().__init__()
        self.field, self._result, grid = field, result, result.history.problem.grid
        most = _SAMPLED_QUBITS[len(grid.shape) > 2]
        if field in result.models:
            counts = (max(_POINTS_A_MODE * n, _FEWEST) for n in result.models[field].resolution)
            most = min(most, sum((count - 1).bit_length() for count in counts))
        shape, rng = capped(grid, most).shape, np.random.default_rng(0)
        # One point of each stretch is drawn, since evenly spaced ones could alias a wave.
        self._indices = [
            np.arange(count) * (size // count) + rng.integers(size // count, size=count)
            for size, count in zip(grid.shape, shape, strict=True)
        ]
        self._weights: np.ndarray | float = 1 / math.prod(shape)
        self.is_complete = self.is_seen_by(shape, [-1])
        if not self.is_complete and len(shape) <= len(_CENTRES):
            self._close_in(rng)
        self._own = self._sampled(result)
        self._known[result], self.typical = self._own, float(self.norm(self._own))

    def norm(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square over the grid."""
        return np.asarray(np.sqrt(np.sum(self._weights * np.abs(values) ** 2)))

    def is_seen_by(self, shape: Sequence[int], levels: Iterable[int] = (0, -1)) -> bool:
        """Whether no large feature falls between so many points along each axis, at some levels."""
        history, model = self._result.history, self._result.models.get(self.field)
        if model is None or tuple(shape) == history.problem.grid.shape:
            return True
        shares = (model.share_beyond(self._parameters(k), tuple(shape)) for k in levels)
        return all(share < _UNSEEN for share in shares)

    def first_bend(self) -> float:
        """Return the size of the result's second difference over its first two steps."""
        history = self._result.history
        if len(history.times) < 3:
            return math.inf
        first, second, third = (history.at(self.field, k, np.ix_(*self._indices)) for k in range(3))
        return float(self.norm(first - 2 * second + third))

    def _parameters(self, level: int) -> np.ndarray:
        history = self._result.history
        return cast(AnsatzState, history.state(self.field, history.level(level))).x

    def _close_in(self, rng: np.random.Generator) -> None:
        """Add points at every scale of distance from where the field lives, and weigh them all."""
        shape, model = self._result.history.problem.grid.shape, self._result.models[self.field]
        drawn = drawn_points(model, self._parameters(-1), _CENTRES[len(shape) - 1], rng)
        widths = []
        for axis, (size, centres) in enumerate(zip(shape, drawn, strict=True)):
            steps = np.geomspace(1, size, _POINTS_AN_OCTAVE * size.bit_length()).astype(np.int64)
            # A mirror's image holds the same features.
            near = np.minimum(centres, 2 * size - 1 - centres)[:, None] + np.r_[-steps, 0, steps]
            line = self._indices[axis] = np.union1d(self._indices[axis], near.clip(0, size - 1))
            gaps = np.diff(line, prepend=-1 - line[0], append=2 * size - 1 - line[-1])
            widths.append((gaps[1:] + gaps[:-1]) / (2 * size))
        self._weights, self.is_complete = reduce(np.multiply.outer, widths), True

    def phase(self, run: Outcome) -> complex:
        """Return the factor that brings a run's eigenstate nearest to the result's."""
        overlap = (
            1 if run.eigenvalue is None else np.vdot(self._sampled(run), self._weights * self._own)
        )
        return overlap / abs(overlap) if overlap else 1

    def _read(self, run: Outcome) -> np.ndarray:
        return self.phase(run) * self._sampled(run)

    def _sampled(self, run: Outcome) -> np.ndarray:
        history = run.history
        state = history.state(self.field, len(history.times) - 1)
        grid = self._result.history.problem.grid
        values = on_points_of(grid, self._indices, state, history.problem.grid)
        return values if history.dtype(self.field).kind == "c" else values.real


class PointValues(Quantity):
    """What `interpolate` gives at the last time."""

    def __init__(
        self,
        result: Outcome,
        whole: FieldValues,
        name: str | None,
        coordinates: Mapping[str, ArrayLike],
    ) -> None:
        super().__init__()
        self._whole, self._name, self._coordinates = whole, name, coordinates
        history = result.history
        lengths = {x: axis.stop - axis.start for x, axis in history.problem.grid.axes.items()}
        lengths["t"] = np.ptp(history.times)
        unit = math.prod(lengths[x] for x in parsed_name(history, name)[1])
        self.background = whole.typical / unit
        self.typical = np.maximum(np.abs(self(result)), self.background)

    def _read(self, run: Outcome) -> np.ndarray:
        return self._whole.phase(run) * interpolate(
            run.history, self._name, None, self._coordinates
        )


class Eigenvalue(Quantity):
    """A steady problem's eigenvalue."""

    def __init__(self, result: Outcome) -> None:
        super().__init__()
        self.typical = float(abs(self(result))) or 1.0

    def _read(self, run: Outcome) -> float:
        return run.eigenvalue or 0.0


def on_points_of(
    grid: Grid, indices: Sequence[np.ndarray], state: GridFunction, source: Grid
) -> np.ndarray:
    """Return a state of the `source` grid at every combination of some indices of another grid."""
    lines, stencils = [], []
    for axis, size, own in zip(grid.axes.values(), source.shape, indices, strict=True):
        nodes, weights = own[:, None], np.ones((len(own), 1))
        if size != axis.size:
            is_periodic, width = axis.boundary == "periodic", _NODES[len(indices) > 2]
            offset = 0.5 * (not is_periodic)
            width = 2 if size > _FAR_FINER * axis.size else min(width, size)
            polynomials = Nodes(offset, 1.0, size, is_periodic, 0, width)
            nodes, weights = polynomials.stencils((own + offset) * (size / axis.size))
        line, places = np.unique(nodes, return_inverse=True)
        lines.append(line)
        stencils.append((places.reshape(nodes.shape), weights))
    values = state.at(np.ix_(*lines))
    for places, weights in stencils:
        # Each pass takes the first axis, and leaves the new one last.
        values = np.einsum("pk...,pk->...p", values[places], weights)
    return values
