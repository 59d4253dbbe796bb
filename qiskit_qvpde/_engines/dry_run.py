"""Stand-ins for a run's engines that count the circuits of each task, and run none."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from .._compiler.approximation import Expansion
from .._compiler.plan import Approximation, Fit, LargestSpeed, Task, Total
from .._devices.device import Loads, load_of
from .._devices.request import Fringed, Request, request_for
from .._optimizers.optimizer import Calls, Fitted
from .._overlaps.overlap import Overlap
from .._problem.problem import statement_of
from .choice import Engines
from .engine import Engine, Report
from .switching import Switching
from .workspace import Workspace


class DryRun(Engines):
    """Carries out tasks on states of no symmetry, for which no term vanishes by chance.

    Attributes:
        shapes: One overlap or request of each circuit shape.
        steps: For each step so far, the fewest calls that it makes of the device, and the most.
    """

    def __init__(self, workspace: Workspace) -> None:
        super().__init__(workspace)
        self.shapes: dict[str, Overlap | Request] = {}
        self.steps: list[tuple[Loads, Loads]] = []
        self._rng, self._is_certain = np.random.default_rng(0), True

    def begin(self, index: int, entropy: int) -> None:
        """Start to count another step."""
        super().begin(index, entropy)
        self.steps.append(([], []))

    def read_in(self, field: str, is_guess: bool = False) -> float:
        """Give a field any parameters."""
        workspace = self.workspace
        model = workspace.models[field]
        workspace.latest[field] = self._generic(model.size)
        if statement_of(workspace.problem).initial[field].is_zero and not model.is_linear:
            # No circuit reads a state of scale 0.
            workspace.latest[field] = model.blank(self._rng)
        return 0.0

    def count(self, tasks: Iterable[Task], is_certain: bool = True) -> None:
        """Count some tasks. Unless they are certain to run, they add only to the most calls."""
        self._is_certain = is_certain
        deque(self.run(tasks), maxlen=0)
        self._is_certain = True

    def engine_for(self, task: Task) -> Engine:
        """Take every task itself."""
        return self

    def solve(self, fit: Fit) -> Report:
        """Count the calls that the optimizer would make."""
        engine = self.measuring(fit.trees)
        prepared, optimizer = engine.prepare(fit)
        posed = engine.posed(prepared)
        calls = optimizer.calls(posed, self._generic(len(posed.x0)))
        self.workspace.keep_solution(posed, x := self._generic(len(posed.x0)))
        # A polynomial's degree follows its argument's range, so any link may prove needless.
        functions = (t.name for t in self.workspace.plan.tasks if isinstance(t, Approximation))
        is_link = replace(fit.unknowns[0], link=0) in functions
        # A switch that is off everywhere takes its terms with it, and may spare a second solve.
        is_link |= fit.has_switch
        for each in calls:
            self._add(each._replace(fewest=0) if is_link else each)
        return Report(prepared, Fitted(x, 0.0))

    def number(self, task: Total | LargestSpeed | Switching) -> None:
        """Count the call that a sum of overlaps, or a switch's reading, would make."""
        if isinstance(task, Total):
            self._add(Calls(self.measuring(task.trees).number_parts(task), 1, 1))
        elif isinstance(task, Switching):
            self._add(Calls(self.readout.number_parts(cast(Total, task)), 0, 1))
            task.pretend(self.workspace.samples, self._rng)

    def approximate(self, task: Approximation) -> Expansion:
        """Return a polynomial of the highest degree."""
        _, degree = self.workspace.settings.polynomial_limits
        return Expansion(self._generic(degree + 1), 0.5, 1, 0)

    def _add(self, calls: Calls) -> None:
        tests = [part.value for part in calls.parts if not isinstance(part.value, np.ndarray)]
        self.shapes = {test.key: _shape(test) for test in tests} | self.shapes
        least, most = self.steps[-1]
        least.append((load_of(tests), calls.fewest * self._is_certain))
        most.append((load_of(tests), calls.most))

    def _generic(self, size: int) -> np.ndarray:
        return self._rng.uniform(0.5, 1.5, size)


def _shape(test: Overlap | Fringed) -> Overlap | Request:
    return test if isinstance(test, Overlap) else request_for(test, np.ones(len(test.picks)))
