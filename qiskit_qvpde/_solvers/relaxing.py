"""One variational steady solve: its loop, what it records, and how it resumes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from .._compiler.identity import StateId, current, previous
from .._compiler.steady import SteadyPlan
from .._costs.conditioning import wall_fit
from .._diagnostics import steady as verdicts
from .._diagnostics.estimate.findings import findings
from .._diagnostics.estimate.fixed_point import FixedPoint
from .._diagnostics.estimate.gauge import Gauge
from .._diagnostics.estimate.overview import is_too_large
from .._diagnostics.fit_warnings import RAW_NOISE, FitWarnings
from .._diagnostics.poles import check_poles
from .._errors import EvolutionError
from .._problem.problem import statement_of
from .._problem.steady import Relaxation
from .._results.accuracy import Accuracy
from .._results.result import Iteration, SteadyResult, Usage
from .._results.storage import Record, library_versions
from .evolution import announce, few_threads
from .fitters import Training
from .ground_check import checked
from .moves import Moves
from .search import Progress, Search
from .trainer import Trainer

# Past this, what the ansatz or the optimizer misses leaves no answer.
_USELESS = 0.25
# The least shift at which the error is followed, over the first. An ansatz's eigenvalue is too far
# from the true one for a smaller shift to mean anything.
_LEAST_SHIFT = 0.03
# An error that is this many times its estimate has a cause that the estimate does not see.
_UNEXPLAINED = 2


class Relaxing:
    """Searches with a trainer. Each iteration seeds its own generator, as a time step does."""

    def __init__(self, trainer: Trainer, entropy: int, max_iterations: int) -> None:
        self._trainer, self._entropy, self._limit = trainer, entropy, max_iterations
        self._problem, self._plan = (
            cast(Relaxation, trainer.problem),
            cast(SteadyPlan, trainer.plan),
        )
        self._fitter = Training(trainer)
        self._search = Search(Moves(self._problem, self._plan, self._fitter))
        self._residuals: dict[str, list[float]] = {family: [] for family in trainer.models}
        self._errors: dict[str, list[float]] = {family: [] for family in trainer.models}
        self._parameters: dict[str, np.ndarray] = {}
        self._eigenvalue = 0.0
        self._gauges: dict[str, Gauge] = {}
        self._own: dict[str, np.ndarray] = {}
        verdicts.check_conditions(self._problem, self._plan)
        check_poles(trainer)

    def start(self, with_seeds: bool = True) -> None:
        """Read the guess in."""
        trainer = self._trainer
        for field in self._plan.fields:
            is_zero = statement_of(self._problem).initial[field] == 0
            if is_zero and not trainer.models[field].takes_lift:
                trainer.latest[field] = trainer.models[field].blank(trainer.rng)
            else:
                trainer.read_in(field)
        trainer.stand_at(0)
        self._search.start(with_seeds)

    def finish(
        self, callback: Callable[[Iteration], Any] | None, record: Callable[[Any], None]
    ) -> None:
        """Iterate to the end and judge it. `record` runs after each iteration."""
        search = self._search
        with few_threads(self._trainer), np.errstate(over="ignore", invalid="ignore"):
            if not self._parameters:
                announce(self._trainer)
                self._begin(0)
                self.start()
                self._keep()
            with self._bar() as tick:
                while not search.is_over and search.progress.count < self._limit:
                    self._iterate()
                    record(self)
                    tick(search.progress.remaining)
                    if callback is not None:
                        callback(Iteration(search.progress.count, self.result()))
            self._begin(search.progress.count + 1)
            if not search.is_over:
                search.give_up("limit")
                self._keep()
            self._judge()

    def result(self) -> SteadyResult:
        """Return the last completed iterate."""
        trainer, progress = self._trainer, self._search.progress
        spent = trainer.device.spent
        usage = Usage(self._fitter.evaluations, spent.circuits, spent.shots)
        residuals, errors = (
            {name: np.array(rows) for name, rows in table.items()}
            for table in (self._residuals, self._errors)
        )
        found = [self._eigenvalue, progress.eigenvalue_error] if self._problem.eigenvalue else None
        gauges = self._gauges or self._rough_gauges()
        tables = {u: np.array([g.row()])[: len(self._parameters)] for u, g in gauges.items()}
        return SteadyResult(
            Record(
                self._problem,
                np.zeros(1 if self._parameters else 0),
                trainer.models,
                {name: x[None] for name, x in self._parameters.items()},
                residuals,
                errors,
                asdict(usage),
                library_versions(),
                eigenvalue=found,
                accuracy=Accuracy(tables, trainer.settings.has_raw_noise),
            )
        )

    def memory(self) -> dict[str, Any]:
        """Return what the next iteration needs beyond the result, as JSON data."""
        trainer, fitter = self._trainer, self._fitter
        kept = (item for item in trainer.states.items() if not item[0].link)
        return {
            "entropy": str(self._entropy),
            "progress": asdict(self._search.progress),
            "latest": {family: x.tolist() for family, x in trainer.latest.items()},
            "states": {name.key: state.x.tolist() for name, state in kept},
            "sizes": trainer.sizes,
            "damping": trainer.memory.damping,
            "numbers": dict(fitter.numbers),
            "functions": fitter.functions,
            "misfits": [fitter.misfits, fitter.errors],
            "gauges": {field: asdict(gauge) for field, gauge in self._gauges.items()},
            "own": {field: sizes.tolist() for field, sizes in self._own.items()},
            "calibrations": trainer.device.calibrations,
        }

    def resume(self, record: Record) -> None:
        """Take up a solve where a checkpoint left it."""
        trainer, fitter, memory = self._trainer, self._fitter, (record.checkpoint or {})["memory"]
        self._entropy, self._search.progress = (
            int(memory["entropy"]),
            Progress.resumed(memory["progress"]),
        )
        self._parameters = {name: rows[0] for name, rows in record.parameters.items()}
        self._residuals = {name: list(rows) for name, rows in record.residuals.items()}
        self._errors = {name: list(rows) for name, rows in record.standard_errors.items()}
        self._eigenvalue, usage = self._search.progress.eigenvalue, Usage(**record.usage)
        spent = trainer.device.spent
        fitter.evaluations, spent.circuits, spent.shots = asdict(usage).values()
        trainer.device.calibrations.update(memory["calibrations"])
        trainer.latest = {family: np.array(x) for family, x in memory["latest"].items()}
        trainer.memory.damping, trainer.sizes = memory["damping"], memory["sizes"]
        fitter.numbers.update(memory["numbers"])
        fitter.functions, (fitter.misfits, fitter.errors) = memory["functions"], memory["misfits"]
        self._gauges = {field: Gauge(**each) for field, each in memory.get("gauges", {}).items()}
        self._own = {field: np.array(each) for field, each in memory.get("own", {}).items()}
        for name in self._plan.specs:
            if name.key in memory["states"]:
                trainer.states[name] = trainer.state(name, np.array(memory["states"][name.key]))

    def _begin(self, count: int) -> None:
        trainer = self._trainer
        trainer.rng = np.random.default_rng([trainer.settings.seed or 0, count, 0])
        if trainer.settings.is_measured:
            trainer.device.begin(count, self._entropy)
            trainer.forget_readings()

    def _iterate(self) -> None:
        fitter, progress = self._fitter, self._search.progress
        self._begin(progress.count + 1)
        self._search.iterate()
        self._keep()
        for family in self._trainer.models:
            is_field = family in self._plan.fields
            self._residuals[family].append(
                max(fitter.misfits[family], progress.remaining * is_field)
            )
            self._errors[family].append(progress.scatter * is_field or fitter.errors[family])
        if progress.stage == "done":
            self._estimate()

    def _keep(self) -> None:
        """Train the named intermediates at the iterate, and note all that a result holds."""
        plan, states = self._plan, self._trainer.states
        self._eigenvalue = self._search.progress.eigenvalue
        if self._problem.eigenvalue:
            self._fitter.numbers[self._problem.eigenvalue] = self._eigenvalue
        try:
            self._fitter.run(plan.observe)
        except EvolutionError as error:
            # A trial step may leave a function's domain, and the search then steps back.
            if type(error) is not EvolutionError or self._search.is_over or not self._parameters:
                raise
            return
        names: list[StateId] = [*map(previous, plan.fields), *map(current, plan.named)]
        self._parameters = {name.family: states[name].x for name in names}

    def _rough_gauges(self) -> dict[str, Gauge]:
        """Return each field's error as the search itself has seen it."""
        fitter, progress, fields = self._fitter, self._search.progress, self._plan.fields
        misfit = max(fitter.misfits[u] for u in fields)
        return {
            u: Gauge.of(
                max(fitter.misfits[u], misfit),
                progress.scatter * (u in fields) or fitter.errors[u],
                progress.remaining,
                self._trainer.bias,
            )
            for u in self._problem.fields
        }

    def _estimate(self) -> None:
        """Follow the errors of the last iterate, unless the search has seen all of them."""
        trainer, plan, progress = self._trainer, self._plan, self._search.progress
        if is_too_large(trainer) or self._is_exact:
            return
        shift = progress.shift and max(progress.shift, _LEAST_SHIFT * progress.first_shift)
        errors = FixedPoint(trainer, plan, trainer.settings, self._fitter.measured, shift)
        with np.errstate(all="ignore"):
            self._gauges, self._own = errors.gauges(progress.scatter), errors.transport.own
        for field in plan.fields:
            lacking = self._gauges[field].shares[0] / (self._gauges[field].norm or 1)
            self._residuals[field][-1] = max(self._residuals[field][-1], lacking)

    def _judge(self) -> None:
        problem, plan, fitter = self._problem, self._plan, self._fitter
        trainer, progress = self._trainer, self._search.progress
        if progress.stage == "failed":
            failure = verdicts.failure(
                problem, progress.failure, progress.count, progress.best, progress.cause
            )
            is_suspect = trainer.settings.has_raw_noise and progress.failure != "guess"
            raise EvolutionError(f"{RAW_NOISE} {failure}") if is_suspect else failure
        fitter.run(plan.closing)
        verdicts.check_lowest(problem, progress.doubt)
        verdicts.check_balance(problem, plan, fitter.numbers, fitter.noises)
        verdicts.check_shape(problem, plan, lambda field: fitter.sample(previous(field)))
        settings, warnings = trainer.settings, FitWarnings(trainer.settings.fit_tolerance)
        for family, (error, degree) in fitter.functions.items():
            warnings.approximation(family, error, trainer.function_tolerance, degree)
        for field in plan.fields:
            if wall_fit(trainer.models[field], plan.specs[previous(field)]) == "mismatched":
                warnings.mismatch(field, trainer.models[field])
            warnings.unread(field, trainer.unread_share(field, self._parameters[field]))
        warnings.drift(trainer.drift)
        gauges = self._gauges or self._rough_gauges()
        for found in findings(trainer, gauges, self._own, 1.0, ""):
            is_useless = gauges[found.family].row()[0] > max(_USELESS, settings.fit_tolerance)
            if is_useless and found.family in plan.fields and not found.is_noise:
                raise EvolutionError(
                    f"The solve did not converge. {warnings.message(found, settings)} The error's "
                    "result holds the best state."
                )
            warnings.judge(found, settings)
        if problem.eigenvalue and not self._is_exact:
            self._check_levels(gauges)

    @property
    def _is_exact(self) -> bool:
        """Whether each fit gives what a classical solve would."""
        models = self._trainer.models.values()
        return self._fitter.is_direct and all(model.resolution == model.shape for model in models)

    def _check_levels(self, gauges: dict[str, Gauge]) -> None:
        """Count another level that is left in a ground state, and warn of much of one."""
        plan, settings = self._plan, self._trainer.settings
        states = {u: self._trainer.states[previous(u)] for u in plan.fields}
        is_sampled, normed = bool(self._search.progress.scatter), plan.dispersion.normed
        found = checked(self._problem, states, may_coarsen=is_sampled)
        if found is None or found.distance <= _UNEXPLAINED * max(
            gauges[u].row()[0] for u in normed
        ):
            return
        shares = found.distance * (not is_sampled), found.distance * is_sampled
        self._gauges = gauges | {u: Gauge.of(*shares, 0, 0) for u in normed}
        if found.distance > _UNEXPLAINED * settings.fit_tolerance:
            eigenvalues = self._eigenvalue, found.eigenvalue
            verdicts.report_mixture(found.distance, eigenvalues, is_sampled, settings.has_raw_noise)

    @contextlib.contextmanager
    def _bar(self) -> Iterator[Callable[[float], None]]:
        settings = self._trainer.settings
        if not settings.shows_progress:
            yield lambda remaining: None
            return
        from tqdm import tqdm

        delay = 0 if settings.progress else 2
        with tqdm(initial=self._search.progress.count, unit=" iterations", delay=delay) as bar:

            def tick(remaining: float) -> None:
                bar.set_postfix_str(f"residual {remaining:.1e}", refresh=False)
                bar.update()

            yield tick
