"""A trained state: an ansatz at some parameters, plus a known lift."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from .._ansatz.representation import AnsatzState, Differences, Representation
from .._compiler.plan import StateSpec
from .._numerics.meshes.lattices import lattice, lattice_size
from .._numerics.meshes.mesh import Mesh, Stencils, whole_mesh
from .._problem.grid import Layout
from .lifts import Lift
from .samples import Samples

# On a grid of no more points, all of a state costs less than finding some of it.
_FEW_POINTS = 2**12
_SAMPLED_QUBITS = 22
# A state is sampled at this many points an axis at the least, and none with fewer is judged.
LEAST_SAMPLE = 8


@dataclass(eq=False, slots=True)
class TrainedState(AnsatzState):
    """An ansatz at some parameters, plus a known lift.

    Attributes:
        is_blank: Whether it is a start from nothing, whose terms need not be measured.
    """

    lift: Lift | None = None
    is_blank: bool = False
    _on: tuple[Mesh, Differences, np.ndarray] | None = field(default=None, init=False, repr=False)
    _norm: float | None = field(default=None, init=False, repr=False)
    _sample: np.ndarray | None = field(default=None, init=False, repr=False)

    def on(self, mesh: Mesh, stencils: Stencils = ()) -> np.ndarray:
        """Return the whole state on a mesh, after some stencils."""
        if self._on is None or self._on[0] is not mesh:
            differences = self.model.differences(self.x, mesh)
            values = differences(()) if self.lift is None else differences(()) + self.lift.on(mesh)
            self._on = mesh, differences, values
        if not stencils:
            return self._on[2]
        values = self._on[1](stencils)
        return values if self.lift is None else values + self.lift.on(mesh, stencils)

    def values(self) -> np.ndarray:
        """Return the whole state at every point."""
        return self.on(whole_mesh(self.model.shape))

    def at(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Return the whole state at some points: one array of indices an axis, which broadcast."""
        if (mesh := whole_mesh(self.model.shape)).num_points <= _FEW_POINTS:
            return self.on(mesh)[tuple(indices)]
        values = self.model.at(self.x, indices)
        return values if self.lift is None else values + self.lift.at(indices)

    def sample(self, layout: Layout) -> np.ndarray:
        """Return it at about one point a mode, where its highest modes alternate in sign."""
        if self._sample is None:
            self._sample = self.at(_sampled_points(layout, self.model.overview))
        return self._sample

    @property
    def norm(self) -> float:
        """The whole state's norm."""
        if self._norm is None:
            mesh = self.lift and self.lift.mesh
            self._norm = mesh.norm(self.on(mesh)) if mesh else self.model.norm(self.x)
        return self._norm


def make_state(
    model: Representation, x: np.ndarray, spec: StateSpec, samples: Samples
) -> TrainedState:
    """Build a state with the lift that its boundary values and its free constant call for."""
    state = TrainedState(model, x, samples.lift(spec) if model.takes_lift else None)
    if not spec.free_constant or model.is_centred_by_fits:
        return state
    mesh = samples.mesh
    mean = mesh.mean(state.on(mesh))
    if abs(mean) <= 1e-13 * state.norm / mesh.num_points**0.5:
        return state
    return TrainedState(model, x, (state.lift or Lift(samples.grid, mesh)).shifted(-mean))


@lru_cache(maxsize=16)
def _sampled_points(layout: Layout, resolution: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    counts = [
        lattice_size(n, max(m, LEAST_SAMPLE)) for n, m in zip(layout.shape, resolution, strict=True)
    ]
    while math.prod(counts) > 2**_SAMPLED_QUBITS:
        counts[counts.index(max(counts))] //= 2
    return np.ix_(*map(lattice, layout.shape, counts, layout.walled))
