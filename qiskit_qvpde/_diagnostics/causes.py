"""Why a field oscillates, and what would stop it, from the equations' response at that place."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._compiler.conditions import Conditions
from .._compiler.schedule import Schedule
from .._compiler.schemes import Tableau
from .._problem.boundaries import Outflow
from .._problem.grid import layout_of, points_at
from .._problem.problem import PDEProblem, statement_of
from .._problem.walls import SIDES
from .amplification import factors, fewest_steps
from .overdetermined import conditions_of
from .rates import Rates

# The fraction of a run within which ringing may die away unreported.
GRACE_FRACTION = 0.2
# Past this cell Péclet number, no grid that could be refined to is fine enough.
_INVISCID_PECLET = 2**12
# How many cells a stencil reaches on either side.
_REACH = 3
_OFFSETS = np.arange(-_REACH, _REACH + 1)
_TR_BDF2 = "Tableau([[0, 0, 0], [1/4, 1/4, 0], [1/3, 1/3, 1/3]], [1/3, 1/3, 1/3], order=2)"
# Central differences are monotone up to a cell Péclet number of 2. This allows for its own error.
OSCILLATORY_PECLET = 2.1
# Transport drives the nearest cells this many times harder than the next; dispersion does not.
_NEAREST_DOMINANCE = 10
# Entries of a stencil below these fractions of its largest are the error of differencing it.
_NEGLIGIBLE_TRANSPORT, _NEGLIGIBLE_COUPLING = 1e-4, 1e-6
# A series' highest mode decays this many times faster than differences on its sample make it.
_SERIES_DECAY = 6
# A scheme rings if a step multiplies short waves by less than this.
_RINGING_FACTOR = -0.25
# The advised steps damp ringing to this fraction of the curvature.
_FAINT_RINGING = 0.05
# A wall is blamed if its roughness and its outward speed are both this fraction of the largest.
_AT_WALL = 0.5


@dataclass(frozen=True, eq=False)
class DetectedOscillation:
    """An oscillation of one field along one axis.

    Attributes:
        state: Every evolving field's sample, on the problem's grid or a coarser one.
        swings: The oscillation's size at each point, from the second along its axis on.
        fraction: The largest of those, relative to the field's own variation.
    """

    problem: PDEProblem
    state: Mapping[str, np.ndarray]
    time: float
    field: str
    axis: int
    swings: np.ndarray
    fraction: float

    @cached_property
    def rates(self) -> Rates:
        """The equations on the sample's grid."""
        return Rates(self.problem, self.state, self.time)

    @cached_property
    def peak(self) -> list[int]:
        """The indices of the point where it is largest."""
        indices = np.unravel_index(self.swings.argmax(), self.swings.shape)
        return [int(k) + (axis == self.axis) for axis, k in enumerate(indices)]

    @property
    def is_complete(self) -> bool:
        """Whether the field can vary from cell to cell along the axis, not being a short series."""
        return self.rates.shape[self.axis] == layout_of(self.problem.grid).shape[self.axis]

    @property
    def place(self) -> str:
        """Where and when it is largest, in words."""
        axes = zip(self.rates.problem.grid.axes.items(), self.peak, strict=True)
        # A mirror's second half runs backwards.
        points = (f"{x} = {points_at(a, min(k, 2 * a.size - 1 - k)):.3g}" for (x, a), k in axes)
        return f"At t = {self.time:g}, near {', '.join(points)}"

    def stencil(self, index: int, wavenumber: float = 0) -> np.ndarray:
        """Return how a change in one cell drives its neighbours, shaped (offsets, fields, fields).

        The cell is the peak's, moved to `index` along the axis. Along any other axis, the response
        is taken for a wave of this phase a cell.
        """
        rates, cell = self.rates, [*self.peak[: self.axis], index, *self.peak[self.axis + 1 :]]
        walled, lines = layout_of(self.problem.grid).walled, []
        phases = np.ones(())
        for axis, size in enumerate(rates.shape):
            offsets = _OFFSETS[np.abs(_OFFSETS) <= (size - 1) // 2]
            if walled[axis]:
                cell[axis] = min(max(cell[axis], offsets[-1]), size - 1 - offsets[-1])
            cell[axis] %= size
            lines.append((cell[axis] + offsets) % size)
            if axis != self.axis:
                phases = np.multiply.outer(phases, np.cos(wavenumber * offsets))
        columns, sign = [], np.sign(self.problem.t_span[1] - self.problem.t_span[0])
        for field, size in rates.sizes.items():
            impulse = np.zeros(rates.shape)
            impulse[tuple(cell)] = size
            near = [each[np.ix_(*lines)] for each in rates.response({field: impulse}).values()]
            columns.append(
                [np.tensordot(np.moveaxis(a, self.axis, 0), phases, phases.ndim) for a in near]
            )
        return np.nan_to_num(sign * np.transpose(columns) / list(rates.sizes.values()))

    def outward_speed(self, side: int) -> tuple[float, float]:
        """Return the speed out through one end, in cells, and the stencil's largest rate there."""
        own, last = list(self.state).index(self.field), self.rates.shape[self.axis] - 1
        weights = self.stencil(side * last)[:, own, own].real
        middle = len(weights) // 2
        return (2 * side - 1) * (weights[middle + 1] - weights[middle - 1]), np.abs(weights).max()


def zigzag_message(seen: DetectedOscillation) -> str | None:
    """Explain a zigzag in space, unless the equation damps short waves and so cannot cause one."""
    x, axis = list(seen.problem.grid.axes.items())[seen.axis]
    stencil = max(_local_stencils(seen), key=_peclet)
    if (peclet := _peclet(stencil)) < OSCILLATORY_PECLET:
        return None
    scale = "from cell to cell" if seen.is_complete else "in its highest modes"
    finding = f"{seen.place}, {seen.field} oscillates {scale}, by {seen.fraction:.0%} of its range"
    finer = f"use more qubits on axis {x}" if seen.is_complete else "give the ansatz more modes"
    # Transport reaches the nearest cells only, and with opposite signs.
    odd = np.abs(stencil.real - stencil.real[::-1]).max(axis=(1, 2))
    if (
        odd[_REACH + 1]
        < _NEAREST_DOMINANCE * odd[_REACH + 2] + _NEGLIGIBLE_TRANSPORT * np.abs(stencil).max()
    ):
        return (
            f"{finding}: it holds waves too short for the grid, and the equation does not damp "
            f"them. If the data has a jump or a kink, smooth it; otherwise {finer}."
        )
    remedies, number = [finer], ""
    if peclet > _INVISCID_PECLET:
        remedies = [f"add diffusion and {finer}"]
    elif seen.is_complete:
        qubits = axis.num_qubits + math.ceil(math.log2(peclet / 2))
        remedies = [f"use num_qubits={qubits} or more on axis {x}"]
        number = f", at a cell Péclet number of {peclet:.3g}"
    if seen.is_complete and seen.problem.advection == "central" and not _shears(seen.problem):
        remedies.insert(0, 'pass advection="upwind" to the problem')
    if (side := _blocked_end(seen)) is None:
        return (
            f"{finding}: a shock or layer there is too thin to hold{number}. To stop that, "
            f"{', or '.join(remedies)}."
        )
    return (
        f"{finding}: the flow leaves through the {SIDES[side]} end of {x}, where a condition is "
        "forced on it. Use Outflow() at that end. If the condition is meant, it makes a layer too "
        f"thin to hold{number}: {', or '.join(remedies)}."
    )


def ringing_message(
    seen: DetectedOscillation, tableau: Tableau, schedule: Schedule, level: int
) -> str | None:
    """Explain a zigzag in time, if the scheme flips short waves that the equation damps."""
    rates = np.linalg.eigvals(_symbol(seen.stencil(seen.peak[seen.axis], np.pi), np.pi))
    fastest, span = rates[rates.real.argmin()], np.ptp(seen.problem.t_span)
    exponent = fastest.real * span * (1 if seen.is_complete else _SERIES_DECAY)
    steps = span / np.abs(schedule.lengths[level - 3 : level]).max()

    def factor(count: float) -> float:
        return float(factors(tableau, np.array(exponent / count))[0])

    if -fastest.real <= abs(fastest.imag) or factor(steps) > _RINGING_FACTOR:
        return None
    # After a jump, the curvature starts at the square of the points above its final size.
    faint = _FAINT_RINGING / seen.rates.shape[seen.axis] ** 2
    enough = fewest_steps(
        lambda n: -factor(n) > faint ** (1 / max(GRACE_FRACTION * n - 3, 1)), round(steps) + 1
    )
    remedy = f"num_timesteps={enough} or more"
    if not schedule.is_uniform:
        remedy = f"steps no longer than {span / enough:.2g} until it has died away"
    return (
        f"{seen.place}, {seen.field} rings: its curvature flips from step to step, by "
        f"{seen.fraction:.0%} of its largest value. The scheme barely damps the short waves of a "
        f"kink or jump, which spoils derivatives most. Use {remedy}, or "
        f'scheme="backward_euler", or for second order scheme={_TR_BDF2}.'
    )


def _shears(problem: PDEProblem) -> bool:
    """Whether a field diffuses along several axes, and so may have layers that run with the flow.

    Upwinding multiplies the diffusivity by 1 + Péclet/2. That only widens a front that the flow
    crosses, but a shear layer's diffusion drives the whole flow, as in a lid-driven cavity.
    """
    statement = statement_of(problem)
    jets = Conditions(statement).jets
    return any(
        sum(jets.orders(each.body, x).get(each.field, 0) > 1 for x in problem.grid.axes) > 1
        for each in statement.equations
        if each.kind == "evolution"
    )


def _local_stencils(seen: DetectedOscillation) -> Iterator[np.ndarray]:
    """Yield the stencil of each cell of the zigzag.

    Where the speed varies, it passes for diffusion of either sign: in how a cell drives its
    neighbours if the equation reads c·u_x, and in how they drive it if it reads (c·u)_x.
    """
    cells = range(seen.peak[seen.axis] - 1, seen.peak[seen.axis] + 3)
    drives = {k: seen.stencil(k) for k in range(cells.start - _REACH, cells.stop + _REACH)}
    for cell in cells:
        driven = np.array([drives[cell - int(offset)][k] for k, offset in enumerate(_OFFSETS)])
        yield min(drives[cell], driven, key=_peclet)


def _symbol(stencil: np.ndarray, wavenumber: float) -> np.ndarray:
    return np.tensordot(np.exp(1j * wavenumber * _OFFSETS), stencil, 1)


def _peclet(stencil: np.ndarray) -> float:
    """Return twice a four-cell wave's frequency over its damping: speed·h/diffusivity."""
    if (
        not np.abs(np.delete(stencil, _REACH, axis=0)).max()
        > _NEGLIGIBLE_COUPLING * np.abs(stencil).max()
    ):
        return 0.0
    # What acts on every wavelength alike, as a reaction does, is left out.
    uniform = np.trace(_symbol(stencil, 0)) / len(stencil[0])
    rates = np.linalg.eigvals(_symbol(stencil, np.pi / 2)) - uniform
    least = 1e-5 * np.abs(rates).max() or 1
    return float((2 * np.abs(rates.imag) / np.maximum(-rates.real, least)).max())


def _blocked_end(seen: DetectedOscillation) -> int | None:
    """Return the end at which the zigzag starts, if the flow leaves there against a condition."""
    # Fourth differences see a zigzag even on the steep slope of a pulse that reaches the wall.
    roughness = np.abs(np.diff(np.moveaxis(seen.state[seen.field], seen.axis, 0), 4, axis=0))
    for side, wall in enumerate(conditions_of(seen.problem, seen.field, seen.axis)):
        is_here = roughness[:: 1 - 2 * side][:3].max() > _AT_WALL * roughness.max()
        if is_here and not isinstance(wall, Outflow):
            outward, largest = seen.outward_speed(side)
            if outward > _AT_WALL * largest:
                return side
    return None
