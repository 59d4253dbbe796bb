"""The policy that searches for a steady state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from .._compiler.newton_step import SteadyPlan
from .._compiler.plan import Task
from .._diagnostics.check import Check, Convergence, StepReport
from .._diagnostics.fit_warnings import RAW_NOISE
from .._diagnostics.steady_checks import check_lowest, failure
from .._engines.choice import Engines
from .._errors import EvolutionError
from .._problem.steady import Relaxation
from .._results.log import RunLog
from .._results.storage import Record
from .loop import Policy
from .moves import Fitter, Moves
from .steady_search import Progress, Search


class Newton(Policy):
    """Takes one iteration of a `Search` a step, and logs each iterate.

    Attributes:
        guess: Parameters by field, to start from as they are in place of the problem's guess.
    """

    guess: Mapping[str, np.ndarray] = {}
    unit = " iterations"

    def __init__(self, engines: Engines, log: RunLog, checks: Check) -> None:
        super().__init__(engines, log, checks)
        self._problem = cast(Relaxation, self.workspace.problem)
        self._plan, self._fitter = cast(SteadyPlan, self.workspace.plan), Fitter(self)
        self._search = Search(Moves(self._problem, self._plan, self._fitter))
        log.eigenvalue = [0.0, 0.0] if self._problem.eigenvalue else None

    @property
    def index(self) -> int:
        """The number of the coming iteration. The read-in is 0."""
        return self._search.progress.count + 1 if self.log.times else 0

    @property
    def is_over(self) -> bool:
        """Whether the search has ended, or has used up its iterations."""
        return self._search.is_over or self.index > self.workspace.settings.max_iterations

    def start(self) -> None:
        """Read the guess in."""
        self._read_in(with_seeds=not self.guess)
        self._log_iterate()
        self.checks.start(self._report())

    def step(self) -> None:
        """Take one iteration."""
        fitter, progress, log = self._fitter, self._search.progress, self.log
        self._search.iterate()
        self._log_iterate()
        for family in self.workspace.models:
            is_field = family in self._plan.fields
            log.residuals[family].append(max(fitter.misfits[family], progress.remaining * is_field))
            log.standard_errors[family].append(progress.scatter * is_field or fitter.errors[family])
        self.checks.step(self._report())

    def first_tasks(self) -> Sequence[Task]:
        """Read the guess in, and return the tasks of the first iteration."""
        self._read_in(with_seeds=False)
        return self._plan.advance

    def conclude(self) -> None:
        """Raise if the search has failed, and otherwise find the numbers that the checks need."""
        progress = self._search.progress
        if not self._search.is_over:
            self._search.give_up("limit")
            self._log_iterate()
            self.checks.step(self._report())
        if progress.stage == "failed":
            why, count = progress.failure, progress.count
            has_total = bool(self.workspace.settings.total_shots)
            error = failure(self._problem, why, count, progress.best, progress.cause, has_total)
            is_suspect = self.workspace.settings.has_raw_noise and why != "guess"
            raise EvolutionError(f"{RAW_NOISE} {error}") if is_suspect else error
        self._fitter.run(self._plan.closing)
        check_lowest(self._problem, progress.doubt)

    def status(self) -> str:
        """Return how far the iterate is from the solution."""
        return f"residual {self._search.progress.remaining:.1e}"

    def memory(self) -> dict[str, Any]:
        """Return what the next iteration needs beyond the log, as JSON data."""
        misfits = [self._fitter.misfits, self._fitter.errors]
        return super().memory() | {"progress": asdict(self._search.progress), "misfits": misfits}

    def resume(self, memory: Mapping[str, Any], record: Record) -> None:
        """Take up a solve where a checkpoint left it."""
        self._search.progress = Progress.resumed(memory["progress"])
        self._fitter.misfits, self._fitter.errors = memory["misfits"]
        super().resume(memory, record)
        self.checks.start(self._report())

    def _read_in(self, with_seeds: bool) -> None:
        for field in self._plan.fields:
            self.engines.read_in(field, is_guess=True)
        self.workspace.latest |= self.guess
        self.workspace.stand_at(0.0)
        self._search.start(with_seeds)

    def _log_iterate(self) -> None:
        """Train the named intermediates at the iterate, and note all that a result holds."""
        progress = self._search.progress
        if self._problem.eigenvalue:
            self._fitter.numbers[self._problem.eigenvalue] = progress.eigenvalue
            self.log.eigenvalue = [progress.eigenvalue, progress.eigenvalue_error]
        try:
            self._fitter.run(self._plan.observe)
        except EvolutionError as error:
            # A trial step may leave a function's domain, and the search then steps back.
            if type(error) is not EvolutionError or self._search.is_over or not self.log.times:
                raise
            return
        self.log.add_level(replaces=True)

    def _report(self) -> StepReport:
        progress, fitter = self._search.progress, self._fitter
        convergence = Convergence(
            progress.stage == "done",
            progress.remaining,
            progress.scatter,
            progress.shift,
            progress.first_shift,
            fitter.misfits,
            fitter.errors,
        )
        return StepReport(progress.count, 0.0, convergence)
