"""One evolution: the loop over steps, what it records, and how it resumes."""

from __future__ import annotations

import contextlib
import logging
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._compiler.identity import current, previous
from .._compiler.plan import Task
from .._diagnostics.checks import RunChecks
from .._representations.selection import describe
from .._results.result import PDEResult, Step, Usage
from .._results.storage import Record
from .trainer import Trainer

_LOGGER = logging.getLogger("qiskit_qvpde")
# Below this many points, BLAS threads cost more than they give.
_FEW_POINTS = 2**16


class Evolution:
    """Steps a trainer to the end of its problem.

    Each step draws from its own generator, seeded by the run's entropy and the step's index, so a
    resumed run continues exactly as an unbroken one would.
    """

    def __init__(self, trainer: Trainer, entropy: int) -> None:
        self._trainer, self._entropy = trainer, entropy
        self._checks = RunChecks(trainer, trainer.settings)
        self._evaluations, self._levels, self._lacks_states = 0, 0, False
        self._parameters: dict[str, list[np.ndarray]] = {
            name: [] for name in (*trainer.plan.fields, *trainer.plan.named)
        }
        self._residuals: dict[str, list[float]] = {family: [] for family in trainer.models}
        self._errors: dict[str, list[float]] = {family: [] for family in trainer.models}

    def finish(
        self, callback: Callable[[Step], Any] | None, record: Callable[[Evolution], None]
    ) -> None:
        """Compute the steps that are missing. `record` runs after each, and before the callback."""
        trainer = self._trainer
        with few_threads(trainer), np.errstate(over="ignore", invalid="ignore"):
            if not self._levels:
                self._start()
                record(self)
            for level in self._with_bar(range(self._levels, len(trainer.times))):
                self._step(level)
                record(self)
                if callback is not None:
                    callback(Step(level, float(trainer.times[level]), self.result(level)))
            self._checks.finish(self._parameters)

    def result(self, first: int = 0) -> PDEResult:
        """Return the completed time levels from `first` on."""
        trainer, levels = self._trainer, slice(first, self._levels)
        usage = Usage(self._evaluations, trainer.device.spent.circuits, trainer.device.spent.shots)
        parameters, residuals, errors = (
            {name: np.array(rows[levels]) for name, rows in table.items()}
            for table in (self._parameters, self._residuals, self._errors)
        )
        times = trainer.times[levels]
        tables = parameters, residuals, errors
        return PDEResult(
            trainer.problem,
            times,
            trainer.models,
            *tables,
            usage,
            shares_walls=trainer.shares_walls,
            accuracy=partial(self._checks.accuracy, levels),
        )

    def memory(self) -> dict[str, Any]:
        """Return what the next step needs beyond the result, as JSON data."""
        return {
            "entropy": str(self._entropy),
            "latest": {family: x.tolist() for family, x in self._trainer.latest.items()},
            "states": {name.key: state.x.tolist() for name, state in self._trainer.states.items()},
            "sizes": self._trainer.sizes,
            "damping": self._trainer.memory.damping,
            **self._checks.memory(),
            "calibrations": self._trainer.device.calibrations,
        }

    def resume(self, record: Record) -> None:
        """Take up a run where a checkpoint left it.

        An earlier release may have trained other unnamed intermediates than this one does.
        """
        trainer, self._levels, usage = self._trainer, len(record.times), Usage(**record.usage)
        memory = (record.checkpoint or {})["memory"]
        self._entropy, self._evaluations = int(memory["entropy"]), usage.cost_evaluations
        self._parameters = {name: list(rows) for name, rows in record.parameters.items()}
        self._residuals, self._errors = (
            {name: list(table.get(name, np.zeros(self._levels))) for name in trainer.models}
            for table in (record.residuals, record.standard_errors)
        )
        trainer.device.calibrations.update(memory["calibrations"])
        spent = trainer.device.spent
        spent.circuits, spent.shots = usage.circuits, usage.shots
        trainer.latest = {family: np.array(x) for family, x in memory["latest"].items()}
        trainer.memory.damping, trainer.sizes = memory["damping"], memory["sizes"]
        trainer.stand_at(self._levels - 1)
        for name in trainer.plan.specs:
            if name.key in memory["states"]:
                # One array stands for one state, which a device then reads only once.
                x, latest = np.array(memory["states"][name.key]), trainer.latest.get(name.line)
                x = latest if latest is not None and np.array_equal(x, latest) else x
                trainer.states[name] = trainer.state(name, x)
        self._lacks_states = not trainer.models.keys() <= record.models.keys()
        self._checks.resume(memory, self.result(), record.accuracy)

    def _start(self) -> None:
        trainer = self._trainer
        announce(trainer)
        self._begin(0)
        misfits = {field: trainer.read_in(field) for field in trainer.plan.fields}
        trainer.stand_at(0)
        for field, misfit in misfits.items():
            self._residuals[field][0] = misfit
        self._checks.start(misfits)
        self._close(0)

    def _step(self, level: int) -> None:
        trainer = self._trainer
        self._begin(level)
        if self._lacks_states:
            self._train(trainer.plan.observe, level)
            self._lacks_states = False
        self._train(trainer.plan.advance, level)
        self._checks.step(trainer.times.item(level))
        trainer.stand_at(level)
        self._close(level)

    def _begin(self, level: int) -> None:
        trainer = self._trainer
        for rows in (*self._residuals.values(), *self._errors.values()):
            rows.append(0.0)
        # Training is seeded even in an unseeded run, whose shots alone are random.
        if trainer.is_random:
            trainer.rng = np.random.default_rng([trainer.settings.seed or 0, level, 0])
        if trainer.settings.is_measured:
            trainer.device.begin(level, self._entropy)
            trainer.forget_readings()

    def _close(self, level: int) -> None:
        trainer = self._trainer
        self._train(trainer.plan.observe, level)
        for name, rows in self._parameters.items():
            rows.append(
                trainer.states[(current if name in trainer.plan.named else previous)(name)].x
            )
        self._levels = level + 1

    def _train(self, tasks: Sequence[Task], level: int) -> None:
        """Run some tasks, and record each family's worst fit among them."""
        trainer = self._trainer
        for fit, series in trainer.fits(tasks):
            posed, fitted = trainer.solve(fit)
            self._evaluations += posed.evaluations
            self._checks.note(posed, fitted, series)
        for family, (misfit, noise) in self._checks.verdicts(tasks).items():
            if misfit > self._residuals[family][level]:
                self._residuals[family][level] = misfit
            if noise > self._errors[family][level]:
                self._errors[family][level] = noise

    def _with_bar(self, levels: range) -> Iterator[int]:
        if not self._trainer.settings.shows_progress:
            yield from levels
            return
        from tqdm import tqdm

        delay = 0 if self._trainer.settings.progress else 2
        yield from tqdm(
            levels, initial=levels.start - 1, total=levels.stop - 1, unit="step", delay=delay
        )


def announce(trainer: Trainer) -> None:
    """Say which ansätze were chosen for the user."""
    settings = trainer.settings
    for field in trainer.chosen:
        model = trainer.models[field]
        reason = ", since no series holds the data" * bool(model.staircase)
        message = f"Chose {describe(model.ansatz)} for {field}{reason}."
        _LOGGER.info(message)
        if settings.shows_progress:
            print(message, file=sys.stdout if "ipykernel" in sys.modules else sys.stderr)


def few_threads(trainer: Trainer) -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread where more would cost time."""
    is_linear = all(model.series for model in trainer.models.values())
    needs_no_algebra = is_linear and trainer.settings.scheme.is_explicit
    is_large = not trainer.holds_no_mesh and math.prod(trainer.samples.mesh.shape) > _FEW_POINTS
    if needs_no_algebra or is_large:
        return contextlib.nullcontext()
    # Only a library that is loaded can be limited.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, user_api="blas")
