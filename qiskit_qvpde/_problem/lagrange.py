"""A function on the grid, or its derivatives, between the points: local Lagrange polynomials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError
from .._numerics.meshes.lattices import GridFunction, lattice_size
from .grid import Axis, Grid, layout_of, points_at

# A polynomial passes through this many grid points, or points of a well-sampled series.
_GRID_NODES, _SERIES_NODES = 6, 12
_POINTS_A_MODE, _FEWEST_POINTS = 16, 256
# The relative rounding error of a value, and the fraction of a derivative that may be lost to it.
_ROUNDING, _HARMLESS = 2e-15, 1e-10
# What a matrix product drops as rounding leaves it smooth, and yet wrong by this much.
_TRAIN_ROUNDING = 1e-13
_MOST_ENTRIES = 2**21


@dataclass(frozen=True)
class Nodes:
    """Evenly spaced nodes along one axis, or along time, and the derivative taken there.

    Attributes:
        origin: The coordinate of index 0.
        spacing: The distance from one index to the next.
        size: The number of indices.
        width: The number of nodes that one polynomial passes through.
        stride: The number of indices from one node to the next.
    """

    origin: float
    spacing: float
    size: int
    is_periodic: bool
    order: int
    width: int
    stride: int = 1

    def stencils(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's indices and weights, both shaped (points, width)."""
        count, places = self.size // self.stride, (points - self.origin) / self.spacing
        # Each half of a walled axis counts its nodes from its own wall, to extrapolate the least.
        shift = (self.stride - 1) * ((places > self.size / 2) & (not self.is_periodic))
        places = (places - shift) / self.stride
        places = np.where(np.abs(places - places.round()) < 1e-12, places.round(), places)
        first = np.floor(places).astype(int) - (self.width - 1) // 2
        if not self.is_periodic:
            first = first.clip(0, count - self.width)
        indices = (first[:, None] + np.arange(self.width)) % count * self.stride + shift[:, None]
        offsets, which = np.unique(places - first, return_inverse=True)
        weights = _lagrange(offsets, self.width, self.order)[which]
        return indices, weights / (self.spacing * self.stride) ** self.order

    def coarser(self) -> Nodes:
        """Skip every other node, if that helps a derivative and leaves enough of them."""
        can_skip = self.order and self.size // self.stride >= 2 * self.width
        return replace(self, stride=2 * self.stride) if can_skip else self


def values_between(
    state: GridFunction,
    grid: Grid,
    coordinates: Sequence[np.ndarray],
    variables: Sequence[str] = (),
) -> np.ndarray:
    """Return a state, differentiated by some axes, at points whose coordinates have one shape."""
    lines = zip(grid.axes.items(), layout_of(grid).shape, state.resolution, strict=True)
    nodes = [_axis_nodes(x, axis, variables.count(x), n / modes) for (x, axis), n, modes in lines]
    points = np.array([np.ravel(each) for each in coordinates], float)
    return _derivative(state, nodes, points).reshape(coordinates[0].shape)


def stencil_width(name: str, order: int, least: int, available: float, remedy: str) -> int:
    """Return an even number of nodes that gives second order, or else all that there are."""
    if order >= available:
        raise InputError(
            f"A derivative of order {order} by {name} needs {order + 1} values of {name}, and this "
            f"result has {available}. {remedy}"
        )
    return int(min(max(least, order + 2 + order % 2), available))


def _axis_nodes(name: str, axis: Axis, order: int, points_a_mode: float) -> Nodes:
    """Take every point of a grid function, but only as many of a series as its modes call for."""
    is_periodic = axis.boundary == "periodic"
    least = _SERIES_NODES if points_a_mode >= 4 else _GRID_NODES
    width = stencil_width(
        name, order, least, math.inf if is_periodic else axis.size, "Use more qubits."
    )
    wanted = math.ceil(_POINTS_A_MODE * axis.size / points_a_mode)
    stride = axis.size // lattice_size(axis.size, max(wanted, _FEWEST_POINTS))
    origin = float(points_at(axis, 0))
    return Nodes(origin, axis.spacing, axis.size, is_periodic, order, width, stride)


def _derivative(state: GridFunction, nodes: Sequence[Nodes], points: np.ndarray) -> np.ndarray:
    """Differentiate on ever wider stencils, for as long as only rounding errors change."""
    values, gains = _combined(state, nodes, points)
    if not any(each.order for each in nodes):
        return values
    typical = state.norm / math.sqrt(math.prod(each.size for each in nodes))
    if noise := state.noise:
        return _steadiest(state, nodes, points, values, gains, noise * typical)
    rows = np.arange(len(values))
    while (coarser := [each.coarser() for each in nodes]) != nodes:
        errors = _ROUNDING * typical * gains
        is_noisy = errors > _HARMLESS * np.abs(values).max()
        if not is_noisy.any():
            break
        rows, nodes = rows[is_noisy], coarser
        wider, gains = _combined(state, nodes, points[:, rows])
        agrees = np.abs(wider - values[rows]) <= errors[is_noisy]
        rows, gains = rows[agrees], gains[agrees]
        values[rows] = wider[agrees]
    return values


def _steadiest(
    state: GridFunction,
    nodes: Sequence[Nodes],
    points: np.ndarray,
    values: np.ndarray,
    gains: np.ndarray,
    noise: float,
) -> np.ndarray:
    """Take the stencil that agrees best with both its neighbours, of a state with some `noise`.

    That is only a bound, and may be far too high. It says where to stop: at a change beyond it.
    """
    typical = state.norm / math.sqrt(math.prod(each.size for each in nodes))
    slight = typical / math.prod((each.size * each.spacing) ** each.order for each in nodes)
    best, scores = values.copy(), np.full(len(values), np.inf)
    rows, last = np.arange(len(values)), np.zeros(len(values))
    while len(rows) and (coarser := [each.coarser() for each in nodes]) != nodes:
        nodes = coarser
        wider, wider_gains = _combined(state, nodes, points[:, rows])
        gaps = np.abs(wider - values)
        doubts = np.maximum(gaps, last) + _TRAIN_ROUNDING * typical * gains
        # Where no stencils agree, the widest has the least noise.
        score = np.minimum(doubts / (np.abs(values) + (slight or 1)), 0.25)
        is_better = score <= scores[rows]
        best[rows[is_better]], scores[rows[is_better]] = values[is_better], score[is_better]
        kept = gaps <= noise * gains
        rows, values, gains, last = rows[kept], wider[kept], wider_gains[kept], gaps[kept]
    return best


def _combined(
    state: GridFunction, nodes: Sequence[Nodes], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's weighted sum, and the factor by which that amplifies rounding errors."""
    indices, weights = zip(*map(Nodes.stencils, nodes, points), strict=True)
    gains = np.prod([np.linalg.norm(each, axis=1) for each in weights], axis=0)
    return _sums(state, indices, weights), gains


def _sums(
    state: GridFunction, indices: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> np.ndarray:
    """Read the open mesh of all the nodes, halving the points until that mesh is small."""
    count, dimensions = len(indices[0]), len(indices)
    lines = [np.unique(each) for each in indices]
    entries = max(math.prod(map(len, lines)), count * math.prod(w.shape[1] for w in weights))
    if entries > _MOST_ENTRIES and count > 1:
        order = np.argsort(indices[int(np.argmax([len(line) for line in lines]))][:, 0])
        halves = [
            _sums(state, [each[half] for each in indices], [each[half] for each in weights])
            for half in np.array_split(order, 2)
        ]
        return np.concatenate(halves)[np.argsort(order)]
    places = [
        np.searchsorted(line, each).reshape(count, *np.where(np.arange(dimensions) == axis, -1, 1))
        for axis, (line, each) in enumerate(zip(lines, indices, strict=True))
    ]
    values = state.at(np.ix_(*lines))[tuple(places)]
    for each in reversed(weights):
        values = np.einsum("p...k,pk->p...", values, each)
    return values


def _lagrange(offsets: np.ndarray, width: int, order: int) -> np.ndarray:
    """Return the derivative at `offsets` of each Lagrange polynomial on the nodes 0, 1, …."""
    nodes = np.arange(width)
    # Each polynomial's Taylor coefficients about each offset, built one factor at a time.
    taylor = np.zeros((width, order + 1, len(offsets)))
    taylor[:, 0] = 1
    for root in nodes:
        for others in (taylor[:root], taylor[root + 1 :]):
            for k in range(order, -1, -1):
                others[:, k] *= offsets - root
                if k:
                    others[:, k] += others[:, k - 1]
    denominators = (nodes[:, None] - nodes + np.eye(width)).prod(axis=1)
    return math.factorial(order) * taylor[:, order].T / denominators
