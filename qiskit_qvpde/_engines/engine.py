"""What an engine does, what it reports, and the one function that runs a plan's tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from .._compiler.approximation import Expansion, chain
from .._compiler.plan import Approximation, Fit, LargestSpeed, Switch, Task, Total
from .._optimizers.optimizer import Fitted
from .switching import Switching

# What an engine finds that is no state.
Number = Total | LargestSpeed | Switching


@dataclass(slots=True)
class Report:
    """How one fit went. Each engine fills in what it knows, and leaves the defaults otherwise.

    Attributes:
        fit: The fit as it was minimized.
        fitted: Its residual and, if it `is_measured`, its noise.
        evaluations: How often its cost or a derivative was taken.
        is_measured: Whether a device gave its overlaps.
        source_norm: For a constraint, the residual's norm with the unknowns at zero.
        excess: The part of the residual that a classical solution would not have too, if that
            differs from the whole. It is infinite where it cannot be told.
        distance: The unknowns' distance from the fit's minimum, where the residual misstates it.
        is_inconsistent: Whether a constraint keeps a residual that no state at all would remove.
        drops_mean: Whether a constraint was solved only by dropping its source's mean.
        doubt: The fraction by which sweeps that did not settle may have left the unknowns wrong.
        blur: The fraction of a state whose features are too narrow for the stencils' filters.
        polynomial: What stands for an analytic function, if the fit is a link of its chain.
    """

    fit: Fit
    fitted: Fitted
    evaluations: int = 0
    is_measured: bool = False
    source_norm: float | None = None
    excess: float | None = None
    distance: float | None = None
    is_inconsistent: bool = False
    drops_mean: bool = False
    doubt: float = 0.0
    blur: float = 0.0
    polynomial: Expansion | None = None


class Engine(Protocol):
    """One way to carry out a plan's tasks. It keeps what it finds in the run's workspace."""

    def solve(self, fit: Fit) -> Report:
        """Train a fit's unknowns."""

    def number(self, task: Any) -> None:
        """Find a `Number` that later tasks read, such as an integral or a switch's pattern."""

    def approximate(self, task: Approximation) -> Expansion | None:
        """Return a polynomial for a function of a state, or apply the function and return none."""


def run_tasks(tasks: Iterable[Task], engine_for: Callable[[Task], Engine]) -> Iterator[Report]:
    """Carry out some tasks in order, and yield each fit's report before the next task begins."""
    for task in tasks:
        if isinstance(task, Fit):
            yield _settled(task, engine_for) if task.switches else engine_for(task).solve(task)
        elif isinstance(task, Switch):
            engine_for(task).number(Switching([task]))
        elif not isinstance(task, Approximation):
            engine_for(task).number(task)
        elif polynomial := engine_for(task).approximate(task):
            for link in chain(task, polynomial):
                report = engine_for(link).solve(link)
                report.polynomial = polynomial
                yield report


def _settled(fit: Fit, engine_for: Callable[[Task], Engine]) -> Report:
    """Solve a fit until its switches agree with its solution. Only the last solve leaves a mark."""
    switching, report = Switching(fit.switches, fit), engine_for(fit).solve(fit)
    while not switching.is_over:
        switching.misfit, switching.is_over = report.fitted.residual, True
        engine_for(fit.switches[0]).number(switching)
        if switching.has_moved:
            earlier, report = report.evaluations, engine_for(fit).solve(fit)
            report.evaluations += earlier
    return report
