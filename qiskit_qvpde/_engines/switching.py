"""Finds where switches are on, from the values that an engine computes or a device reads."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from .._compiler.nodes import Node, terms_of
from .._compiler.plan import Fit, Switch, Task
from .._errors import FitWarning, warn
from .._problem.grid import layout_of
from .._problem.patterns import packed, unpacked
from .._states.samples import Samples

TreeValues = Callable[[Node], np.ndarray]

# Beside the largest term of a switch's argument: what is zero, what is not worth another solve,
# and a fit's error that rounding does not explain.
_ROUNDING, _SETTLED, _ROUGH = 1e-12, 1e-10, 1e-8


class Switching:
    """Sets some switches once, or again after each solve of the fit that they must agree with.

    Computed switches are revised until they agree, which is policy iteration. Those that a device
    reads are revised a fixed number of times, since noise would never let them rest.

    Attributes:
        misfit: The norm of the last solve's residual. A smaller disagreement does not count.
        has_moved: Whether the fit must be solved again.
        is_over: Whether the switches are final.
    """

    def __init__(self, switches: Sequence[Switch], fit: Fit | None = None) -> None:
        self.switches, self.fit = switches, fit
        self.misfit, self.has_moved, self.is_over, self._passes = 0.0, False, False, 0
        self._bisections = 0
        self._seen: set[object] = set()
        self._contacts: dict[Switch, _Contact] = {}

    @property
    def name(self) -> str:
        """The switches' names."""
        return ", ".join(switch.name for switch in self.switches)

    @property
    def trees(self) -> list[Node]:
        """Every tree whose values the switches need."""
        return [tree for switch in self.switches for tree in switch.trees]

    def compute(self, values: TreeValues, samples: Samples) -> None:
        """Set the switches from computed values."""
        if self._bisections:
            self.read(values, samples)
            return
        scalars, found, is_off, is_rough = samples.scalars, {}, False, False
        self._seen.add(self._situation(scalars))
        for switch in self.switches:
            if switch.is_guess and isinstance(scalars.get(switch.name), str):
                continue
            argument, size = _evaluated(switch.argument, values, samples)
            was_on, blur = _inside(switch, samples), self.misfit / math.sqrt(argument.size)
            if switch.force is None:
                is_on = _step(argument, size)
                wrong = [(np.abs(argument)[is_on != was_on], size)]
            else:
                force, scale = _evaluated(switch.force, values, samples)
                pulls, sinks = force < -_ROUNDING * scale, argument > _ROUNDING * size
                is_on = self._contact(switch).revised(was_on == 1, pulls, sinks)
                wrong = [(-force[was_on == 1], scale), (argument[was_on == 0], size)]
            is_off |= any((each > max(_SETTLED * unit, blur)).any() for each, unit in wrong)
            is_rough |= blur > _ROUGH * size
            found[switch.name] = _with_walls(switch, is_on, values, samples)
        if self.fit is None:
            scalars.update(found)
            return
        self._passes += 1
        # A jump may have no consistent branch, as where friction holds a body at rest.
        self.has_moved = is_off and self._situation(found) not in self._seen
        halvings = max(samples.grid.shape).bit_length() - 1
        if self.has_moved and is_rough and self._passes >= halvings:
            # An ansatz's own error disturbs derivatives as noise does, and has the same cure.
            self._bisections = halvings if self._contacts else 1
            self._passes, self._contacts = 0, {}
            self.read(values, samples)
            return
        if self.has_moved and self._passes > 2 * sum(samples.shape):
            self.has_moved = False
            warn(
                f"The switches of {self.fit.name} did not settle, so it obeys the wrong branch at "
                "some points. Take shorter steps, or start from a closer guess.",
                FitWarning,
            )
        self.is_over = not self.has_moved
        scalars.update(found if self.has_moved else {})

    def read(self, values: TreeValues, samples: Samples) -> None:
        """Set the switches from inexact values, such as a device's readings."""
        found, stride = {}, 2 ** (self._readings - self._passes - 1) // 2
        for switch in self.switches:
            argument, size = _evaluated(switch.argument, values, samples)
            if switch.force is None:
                is_on = _step(argument, size)
            else:
                touches = (_inside(switch, samples) == 1) | (argument > 0)
                is_on = self._contact(switch).narrowed(touches, stride)
            found[switch.name] = _with_walls(switch, is_on, values, samples)
        self._count_reading(any(samples.scalars.get(name) != new for name, new in found.items()))
        samples.scalars.update(found)

    def pretend(self, samples: Samples, rng: np.random.Generator) -> None:
        """Set the switches at random, for a forecast: no pattern needs more circuits."""
        for switch in self.switches:
            is_on = rng.integers(2, size=samples.grid.shape) * (not switch.is_guess)
            samples.scalars[switch.name] = packed(np.pad(is_on, 1, "edge"))
        self._count_reading(True)

    def _count_reading(self, has_moved: bool) -> None:
        self._passes, self.has_moved = self._passes + 1, has_moved
        self.is_over = self._passes >= self._readings

    @property
    def _readings(self) -> int:
        return self._bisections or max(switch.readings for switch in self.switches)

    def _contact(self, switch: Switch) -> _Contact:
        return self._contacts.setdefault(switch, _Contact())

    def _situation(self, patterns: Mapping[str, object]) -> tuple[object, ...]:
        strides = ((contact.stride, contact.limit) for contact in self._contacts.values())
        return (*(patterns.get(switch.name) for switch in self.switches), *strides)


def misread(
    fit: Fit, tasks: Iterable[Task], values: TreeValues, samples: Samples
) -> list[np.ndarray]:
    """Set a fit's switches from the states themselves, and return how that changes its residuals.

    That is what a device's noisy readings have cost. `tasks` are those among which the fit ran.
    """
    read = set().union(*(tree.scalars for tree in fit.residuals))
    earlier = (task for task in tasks if isinstance(task, Switch) and task.scalar in read)
    switches = {switch.name: switch for switch in (*earlier, *fit.switches)}
    before = [values(tree) for tree in fit.residuals]
    Switching(list(switches.values())).compute(values, samples)
    changes = (values(tree) - old for tree, old in zip(fit.residuals, before, strict=True))
    return [np.broadcast_to(change, (1, *samples.shape)) for change in changes]


class _Contact:
    """The search for the points at which a field rests on its bound.

    A point that is held in error shows that only if its neighbour is free, so the plain search
    frees one cell a solve. Both methods here take longer strides.
    """

    def __init__(self) -> None:
        self.limit, self.stride = 2**30, -1
        self._candidates: np.ndarray | bool = True

    def revised(self, is_held: np.ndarray, pulls: np.ndarray, sinks: np.ndarray) -> np.ndarray:
        """Free where the bound pulls and hold where the field sinks, in strides that double."""
        freed, caught = is_held & pulls, ~is_held & sinks
        if caught.any() and self.stride > 0:
            self.limit, caught = self.stride // 2, caught & self._candidates
        self._candidates = is_held | caught
        self.stride = min(max(2 * self.stride, self.stride + 1), self.limit)
        return (is_held & ~_widened(freed, self.stride)) | caught

    def narrowed(self, touches: np.ndarray, stride: int) -> np.ndarray:
        """Bisect, with no derivative of a noisy reading.

        Whichever points are held, the field is nowhere above the solution. So the true contact
        lies among the points that are held or sink, in every solve.
        """
        self._candidates = candidates = touches & self._candidates
        return np.asarray(candidates & ~_widened(~candidates, stride))


def _widened(region: np.ndarray, cells: int) -> np.ndarray:
    from scipy.ndimage import maximum_filter

    return np.asarray(maximum_filter(region, 2 * cells + 1, mode="nearest")) if cells else region


def _evaluated(tree: Node, values: TreeValues, samples: Samples) -> tuple[np.ndarray, float]:
    """Return a tree's values on the domain, and the largest of any of its terms.

    That leaves out the cells at a wall, where a stencil and the wall's value are huge and cancel.
    """
    layout, total, size = layout_of(samples.grid), np.zeros(samples.shape), 0.0
    depths = (min(2, n // 4) * w for n, w in zip(layout.shape, layout.walled, strict=True))
    inner = tuple(slice(depth, -depth or None) for depth in depths)
    for weight, term in terms_of(tree):
        part = np.broadcast_to(np.real(weight * values(term)), samples.shape)
        total, size = total + part, max(size, float(np.abs(part[inner]).max()))
    return layout.physical(total), size


def _step(argument: np.ndarray, size: float) -> np.ndarray:
    return np.where(np.abs(argument) <= _ROUNDING * size, 0.5, argument > 0)


def _inside(switch: Switch, samples: Samples) -> np.ndarray:
    pattern = samples.scalars.get(switch.name)
    if not isinstance(pattern, str):
        return np.zeros(samples.grid.shape)
    # The error estimate may follow a run on a coarser grid.
    values, shape = unpacked(pattern), samples.grid.shape
    steps = ((whole - 2) // size for whole, size in zip(values.shape, shape, strict=True))
    return values[tuple(slice(1 + step // 2, -1, step) for step in steps)]


def _with_walls(switch: Switch, is_on: np.ndarray, values: TreeValues, samples: Samples) -> str:
    whole = np.pad(is_on.astype(float), 1, "edge")
    for axis, side, tree in switch.walls:
        at_wall = _step(*_evaluated(tree, values, samples)).take([-side], axis)
        np.moveaxis(whole, axis, 0)[-side] = np.pad(at_wall, 1, "edge").take(0, axis)
    return packed(whole)
