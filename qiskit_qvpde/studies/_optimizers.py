"""The best cost that each optimizer reaches for the circuits that it spends."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._devices.device import Draws
from .._engines.cost import Cost, fits_of
from .._engines.hadamard.hadamard_fit import HadamardFit
from .._engines.mesh.exact_fit import ExactFit
from .._engines.posed import Part
from .._errors import InputError, whole_number
from .._optimizers.adapters import minimize
from .._optimizers.dispatch import optimizer_for
from .._optimizers.gauss_newton import GaussNewton
from .._optimizers.implicit_filtering import ImplicitFiltering
from .._optimizers.nevergrad_search import Nevergrad
from .._optimizers.objective import natural_units
from .._optimizers.optimizer import Memory
from .._overlaps.overlap import Overlap
from ._curves import legend, one_panel
from ._inputs import A_COST, generator

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEVERGRAD = ("DE", "PSO", "NGOpt")
_NAMES = ("GaussNewton", *_NEVERGRAD, "ImplicitFiltering", "COBYQA", "BFGS", "TNC", "ADAM")
_STYLES: dict[str, dict[str, Any]] = {
    "GaussNewton": {"color": "black", "linewidth": 2.2},
    **{name: {"color": f"C{k}"} for k, name in enumerate(_NAMES[1:])},
}
# The paper bounds a warm start's angles at about this many radians.
_WARM_RADIUS = 0.1
# COBYQA's own algebra takes 0.2 s an iteration at 250 parameters. It gets this many iterations
# over the parameters squared, which keeps it under half a minute.
_COBYQA_EFFORT = 5_000_000
# Below this fraction of the start, a cost is rounding error and would only stretch the plot.
_LOWEST_DRAWN = 1e-12


@dataclass(frozen=True, eq=False)
class OptimizerComparison:
    """Each optimizer's progress on one cost.

    Attributes:
        budget: What each could spend, in cost evaluations.
        cost_circuits: The circuits of one cost evaluation.
        gradient_circuits: The circuits of one gradient.
        spent: By optimizer, what it had spent at each improvement and when it ended.
        costs: By optimizer, its best cost by then, as a fraction of the cost at the start.
    """

    budget: int
    cost_circuits: int
    gradient_circuits: int
    spent: dict[str, np.ndarray]
    costs: dict[str, np.ndarray]

    @property
    def best(self) -> dict[str, float]:
        """Each optimizer's last best cost, as a fraction of the cost at the start."""
        return {name: float(costs[-1]) for name, costs in self.costs.items()}

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the best cost against the budget, with a dot at each end; return the Axes."""
        ax = one_panel(ax)
        for name, spent in self.spent.items():
            # An optimizer keeps its colour from one comparison to the next.
            style = _STYLES.get(name, {"linestyle": "--"})
            ax.step(
                np.maximum(spent, 1),
                np.maximum(self.costs[name], _LOWEST_DRAWN),
                marker="o",
                where="post",
                markevery=[-1],
                markersize=4,
                label=name,
                **style,
            )
        ax.set(xscale="log", yscale="log", ylabel="best cost / cost at the start")
        ax.set_xlabel(f"cost evaluations (a gradient is {self._price:.3g})")
        legend(ax)
        return ax

    @property
    def _price(self) -> float:
        return self.gradient_circuits / self.cost_circuits


def compare_optimizers(
    cost: Cost,
    optimizers: Iterable[str] | Mapping[str, Any] = _NAMES,
    *,
    budget: int = 5000,
    seed: int | None = 0,
) -> OptimizerComparison:
    """Run optimizers on an exact cost from one start, and charge each for its circuits.

    The unit is the circuits of one cost evaluation. A gradient is charged the circuits that
    measure it. Gauss–Newton runs as on a noise-free device, and is charged every circuit it asks
    for. A first fit of an intermediate has no warm start, so all begin at the same angles, with the
    scale at the target's size and with no bounds.

    Args:
        cost: A cost from `stepper.costs(problem)`.
        optimizers: Some of the default names, which have their stopping rules switched off. Or a
            dict by label, of such names and of anything that a stepper takes as its optimizer.
            `"COBYQA"` ends early on more than about 30 parameters, where its own algebra is slow.
        budget: What each may spend, in cost evaluations.
        seed: Seeds the optimizers.

    Raises:
        InputError: For an unknown optimizer, or a cost that is already zero at its start.
    """
    if not isinstance(cost, Cost):
        raise InputError(f"cost must be {A_COST}; got {cost!r:.80}.")
    budget, rng = whole_number("budget", budget, 3), generator(seed)
    race = _Race(cost, budget)
    entrants = _entrants(optimizers, budget, len(cost.initial_point), race.is_cold)
    # One seed for all makes each curve independent of which others are drawn.
    entropy = int(rng.integers(2**63))
    traces = {
        name: race.run(optimizer, np.random.default_rng(entropy))
        for name, optimizer in entrants.items()
    }
    return OptimizerComparison(
        budget,
        race.cost_circuits,
        race.gradient_circuits,
        {name: trace[:, 0] for name, trace in traces.items()},
        {name: trace[:, 1] for name, trace in traces.items()},
    )


class _BudgetSpent(Exception):
    """Ends an optimizer, whatever its own limits are."""


class _Race:
    """One cost, start and budget, and the trace of the optimizer that is running."""

    def __init__(self, cost: Cost, budget: int) -> None:
        (posed, measured), self._budget = fits_of(cost), budget
        self._start, self._folded = cost.initial_point.copy(), getattr(measured, "is_folded", False)
        self._scales = [span.start for span in posed.spans.values()]
        if not posed.cost(posed.x0):
            raise InputError(
                f"The cost of {cost.name} is zero at its start, so there is nothing to minimize."
            )
        empty = [i for i in self._scales if not self._start[i]]
        self.is_cold = bool(empty)
        for i in empty:
            self._start[i] = _target_size(posed, self._start, i)
        x = posed.from_angles(self._start)
        # Gauss–Newton's step on a linear fit is the same from any start, and cheapest from its own.
        is_moved = self.is_cold and not posed.is_linear
        self._posed = ExactFit(posed.fit, posed.samples, posed.states(x)) if is_moved else posed
        self._first = posed.cost(x)
        # At the warm start itself some terms cancel, so circuits are counted beside it.
        elsewhere = posed.from_angles(self._start * 1.01 + 0.01)
        self.cost_circuits = max(_circuits(measured.cost_parts(elsewhere)), 1)
        self.gradient_circuits = max(_circuits(measured.gradient_parts(elsewhere)), 1)

    def run(self, optimizer: Any, rng: np.random.Generator) -> np.ndarray:
        """Return rows of what was spent and the best cost by then."""
        self._spent, self._trace = 0.0, [(0.0, 1.0)]
        with contextlib.suppress(_BudgetSpent):
            if optimizer_for(optimizer).linearizes:
                self._gauss_newton(optimizer, rng)
            else:
                self._black_box(optimizer, rng)
        return np.array([*self._trace, (self._spent, self._trace[-1][1])])

    def _reach(self, x: np.ndarray, spent: float) -> float:
        if spent > self._budget:
            raise _BudgetSpent
        self._spent, value = spent, self._posed.cost(x) / self._first
        if value < self._trace[-1][1]:
            self._trace.append((spent, value))
        return value

    def _black_box(self, optimizer: Any, rng: np.random.Generator) -> None:
        posed, units = self._posed, natural_units(self._start, self._scales)
        price = self.gradient_circuits / self.cost_circuits

        def value(point: np.ndarray) -> float:
            return self._reach(posed.from_angles(point * units), self._spent + 1)

        def gradient(point: np.ndarray) -> np.ndarray:
            # ADAM never asks for a cost, so its progress is read where it takes gradients.
            self._reach(x := posed.from_angles(point * units), self._spent + price)
            half = posed.gradient_in_angles(point * units, posed.gradient(x))
            return 2 * half * units / self._first

        # At cold angles the best scale is near 0, so a line search would undo the start.
        scales = () if self.is_cold else self._scales
        minimize(optimizer, value, self._start / units, gradient=gradient, scales=scales, rng=rng)

    def _gauss_newton(self, optimizer: GaussNewton, rng: np.random.Generator) -> None:
        most = optimizer.max_iterations or self._budget
        # A linear fit moves only when it ends, so it runs afresh for each number of iterations.
        for iterations in range(1, most + 1) if self._posed.is_linear else [most]:
            before, watched = self._spent, _Watched(self._posed, self._folded, self._pass)
            limited = optimizer_for(GaussNewton(max_iterations=iterations))
            x = limited.minimize(watched, Memory(), rng).x
            self._pass(x, watched.device.spent.circuits)
            if self._spent == before:
                return

    def _pass(self, x: np.ndarray, circuits: int) -> None:
        # A fresh run's start says nothing of what was spent.
        if circuits:
            self._reach(x, circuits / self.cost_circuits)


class _Watched(HadamardFit):
    """A fit on a noise-free device that reports each iterate with the circuits that led to it."""

    def __init__(
        self, posed: ExactFit, folded: bool, report: Callable[[np.ndarray, int], None]
    ) -> None:
        super().__init__(posed.fit, posed.samples, posed.states(posed.x0), Draws(None), folded)
        self._report = report

    def measured_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Report x, and measure the gradient there."""
        self._report(x, self.device.spent.circuits)
        return super().measured_gradient(x)


def _target_size(posed: ExactFit, start: np.ndarray, index: int) -> float:
    """Return the scale at which a state's term is as large as the residual that it must cancel."""
    residual, unit = posed.residual(posed.from_angles(start)), start.copy()
    unit[index] = 1
    change = posed.residual(posed.from_angles(unit)) - residual
    size = np.linalg.norm(residual) / (np.linalg.norm(change) or 1)
    return float(np.copysign(size, -np.vdot(change, residual).real))


def _circuits(parts: list[Part]) -> int:
    return sum(len(part.value.weights) for part in parts if isinstance(part.value, Overlap))


def _entrants(optimizers: Any, budget: int, size: int, is_cold: bool) -> dict[str, Any]:
    given = [optimizers] if isinstance(optimizers, str) else optimizers
    if isinstance(given, Iterable) and not isinstance(given, Mapping):
        names = list(given)
        given = {name: name for name in names} if all(isinstance(n, str) for n in names) else None
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            f"optimizers is a list of names from {', '.join(_NAMES)}, or a dict such as "
            f"{{'mine': SPSA()}}; got {optimizers!r:.80}."
        )
    entrants = {
        str(label): _named(each, budget, size, is_cold) if isinstance(each, str) else each
        for label, each in given.items()
    }
    for optimizer in entrants.values():
        optimizer_for(optimizer)
    return entrants


def _named(name: str, budget: int, size: int, is_cold: bool) -> Any:
    """Build an optimizer with its tolerances switched off, since they are absolute."""
    from scipy.optimize import minimize as scipy_minimize

    radius = None if is_cold else _WARM_RADIUS
    affordable = min(budget, 2 * size + 1 + _COBYQA_EFFORT // size**2)
    options: dict[str, dict[str, float]] = {
        "COBYQA": {
            "maxfev": affordable,
            "initial_tr_radius": radius or 1,
            "final_tr_radius": 1e-12,
        },
        "BFGS": {"maxiter": budget, "gtol": 0},
        "TNC": {"maxfun": budget, "ftol": 0, "xtol": 0, "gtol": 0},
    }
    if name in options:
        return partial(scipy_minimize, method=name, options=options[name])
    if name in _NEVERGRAD:
        return Nevergrad(name, budget=budget, radius=radius)
    if name == "ImplicitFiltering":
        return ImplicitFiltering(budget=budget, radius=radius)
    if name == "ADAM":
        from qiskit_algorithms.optimizers import ADAM

        return ADAM(maxiter=10 * budget, tol=0, lr=(radius or 1) / 10)
    if name == "GaussNewton":
        return GaussNewton()
    raise InputError(
        f"An optimizer's name is one of {', '.join(_NAMES)}; got {name!r}. Pass any other in a "
        "dict, such as {'CMA': Nevergrad('CMA')}."
    )
