"""What runs on different grids are compared by: a field, its values at points, an eigenvalue."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._numerics.meshes.lattices import GridFunction
from ..._problem.grid import Grid, capped
from ..._problem.lagrange import Nodes
from ..interpolation import interpolate, parsed_name
from .outcome import Outcome

# A field is compared at up to 2^n points, by polynomials through so many nodes an axis. In three
# dimensions and more, both are fewer.
_SAMPLED_QUBITS, _NODES = (14, 12), (6, 4)
# A series needs no more than about this many points a mode.
_POINTS_A_MODE = 16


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
    """A field at the result's own points, or at some of them if they are many."""

    def __init__(self, result: Outcome, field: str) -> None:
        super().__init__()
        self.field, self._result, grid = field, result, result.history.problem.grid
        most = _SAMPLED_QUBITS[len(grid.shape) > 2]
        if field in result.models:
            modes = result.models[field].resolution
            most = min(most, sum((_POINTS_A_MODE * count).bit_length() for count in modes))
        self.shape = capped(grid, most).shape
        # One point of each stretch is drawn, since evenly spaced ones could alias a wave.
        rng = np.random.default_rng(0)
        self._indices = [
            np.arange(count) * (size // count) + rng.integers(size // count, size=count)
            for size, count in zip(grid.shape, self.shape, strict=True)
        ]
        self._own = self._sampled(result)
        self._known[result], self.typical = self._own, float(self.norm(self._own))

    def norm(self, values: np.ndarray) -> np.ndarray:
        """Return the root mean square."""
        return np.asarray(np.linalg.norm(values) / math.sqrt(values.size))

    def phase(self, run: Outcome) -> complex:
        """Return the factor that brings a run's eigenstate nearest to the result's."""
        overlap = 1 if run.eigenvalue is None else np.vdot(self._sampled(run), self._own)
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
            polynomials = Nodes(offset, 1.0, size, is_periodic, 0, min(width, size))
            nodes, weights = polynomials.stencils((own + offset) * (size / axis.size))
        line, places = np.unique(nodes, return_inverse=True)
        lines.append(line)
        stencils.append((places.reshape(nodes.shape), weights))
    values = state.at(np.ix_(*lines))
    for places, weights in stencils:
        # Each pass takes the first axis, and leaves the new one last.
        values = np.einsum("pk...,pk->...p", values[places], weights)
    return values
