"""The two ways to carry out a steady plan: by training ansätze, and by sparse solves."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._compiler.identity import StateId, previous
from .._compiler.nodes import State, combine
from .._compiler.plan import Task
from .._costs.direct import DirectSolver
from .._costs.exact import ExactFit
from .._costs.posed import PosedFit
from .._costs.projection import Projection
from .._diagnostics.oscillations import sample
from .._optimizers.fitted import Fitted
from .._optimizers.registry import DEFAULT_OPTIMIZER
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, statement_of
from .._representations.known import Samples
from .moves import mixing
from .trainer import Trainer

# A share of a source that rounding cannot explain.
_UNMET = 1e-4


class Training:
    """The `Fitter` of a variational solve.

    Attributes:
        evaluations: The evaluations of a cost so far.
        functions: How closely each analytic function's polynomial followed it, and its degree.
        measured: What the device told of each state's last fit, by the fit's first unknown.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._trainer, settings = trainer, trainer.settings
        self.numbers, self.noises = trainer.samples.speeds, trainer.noises
        self.misfits, self.errors = (dict.fromkeys(trainer.models, 0.0) for _ in range(2))
        self.resolution = 0.1 / (settings.shots or np.inf) ** 0.5
        self.unmet, self.evaluations = set[str](), 0
        self.functions: dict[str, tuple[float, int]] = {}
        self.measured: dict[StateId, Fitted] = {}
        self.adds_states = all(model.series for model in trainer.models.values())
        self.is_measured = settings.is_measured
        self.is_direct = (
            self.adds_states and settings.optimizer.linearizes and not settings.is_measured
        )

    def run(self, tasks: Iterable[Task]) -> None:
        """Carry out some tasks, and note how well each fit went."""
        for fit, series in self._trainer.fits(tasks):
            posed, fitted = self._trainer.solve(fit)
            self.evaluations += posed.evaluations
            if fit.kind != "evolution":
                self._note(posed, fitted)
            if series is not None:
                self.functions[fit.unknowns[0].family] = series.error, len(series.coefficients) - 1

    def copy(self, target: StateId, source: StateId, factor: float = 1.0) -> None:
        """Make one state a multiple of another. Only its scale changes, unless it has a lift."""
        trainer, state = self._trainer, self._trainer.states[source]
        if factor != 1 and trainer.spec(source).remainders:
            scratch = StateId(target.family, stage="sum")
            self.run([mixing(scratch, combine([(factor, State(source))]))])
            state = trainer.states[scratch]
        elif factor != 1:
            state = trainer.state(source, state.model.scaled(state.x, factor))
        trainer.states[target] = state
        if target.is_previous:
            trainer.latest[target.line] = state.x

    def norm(self, name: StateId) -> float:
        """Return a state's own norm."""
        return self._trainer.states[name].norm

    def sample(self, name: StateId) -> np.ndarray:
        """Return a state at about one point a mode."""
        return sample(self._trainer.states[name], layout_of(self._trainer.problem.grid))

    def _note(self, posed: PosedFit | Projection, fitted: Fitted) -> None:
        trainer, fit = self._trainer, posed.fit
        if trainer.settings.is_measured:
            self.measured[fit.unknowns[0]] = fitted
        norms = [trainer.states[name].norm for name in fit.unknowns]
        misfit, is_unmet = fitted.residual / (max(norms) or 1), False
        is_series = all(trainer.models[name.family].series for name in fit.unknowns)
        if fit.kind == "constraint" and is_series and isinstance(posed, ExactFit):
            misfit, is_unmet = self._judged(posed, fitted, max(norms))
        for i, name in enumerate(fit.unknowns):
            noise = 0.0 if fitted.noise is None else float(fitted.noise[i])
            self.misfits[name.family] = misfit
            self.errors[name.family] = noise / (norms[i] or noise or 1)
            if name.family in trainer.plan.fields:
                (self.unmet.add if is_unmet else self.unmet.discard)(name.family)

    def _judged(self, posed: ExactFit, fitted: Fitted, norm: float) -> tuple[float, bool]:
        """Return a series' distance from its fit's minimum, and whether that is no solution."""
        trainer, fit = self._trainer, posed.fit
        if not trainer.settings.optimizer.linearizes:
            # A small residual says little of a stiff fit, where the step that is left says all.
            solved = DEFAULT_OPTIMIZER.minimize_exact(posed, trainer.memory, trainer.rng)
            return float(np.linalg.norm(solved.x - fitted.x)) / (norm or 1), False
        is_whole = fit.has_spikes or all(m.resolution == m.shape for m in posed.models.values())
        if fit.free_constant or not is_whole or not fitted.residual:
            return 0.0, False
        # Where a solution is zero, rounding alone is left of the source.
        size = max(posed.source_norm(), posed.cost(posed.x0) ** 0.5)
        return 0.0, fitted.residual > _UNMET * size


class Solving:
    """The `Fitter` of a classical solve.

    Attributes:
        arrays: Each state's values.
    """

    is_direct = adds_states = True
    is_measured, resolution = False, 0.0

    def __init__(self, problem: PDEProblem) -> None:
        samples, layout = Samples(problem.grid, 0.0, 0.0), layout_of(problem.grid)
        self._solver, self._statement = DirectSolver(samples), statement_of(problem)
        self.numbers, self.noises, self.unmet = samples.speeds, dict[str, float](), set[str]()
        self.misfits, self.errors = (dict.fromkeys(problem.fields, 0.0) for _ in range(2))
        self.arrays = {previous(u): layout.mirrored(v) for u, v in problem.initial.items()}

    def run(self, tasks: Iterable[Task]) -> None:
        """Carry out some tasks."""
        self._solver.run(tasks, self.arrays)

    def copy(self, target: StateId, source: StateId, factor: float = 1.0) -> None:
        """Make one state a multiple of another."""
        is_complex = source.family in self._statement.complex_fields
        values = self.arrays[source] if is_complex else self.arrays[source].real
        self.arrays[target] = values if factor == 1 else factor * values

    def norm(self, name: StateId) -> float:
        """Return a state's norm."""
        return float(np.linalg.norm(self.arrays[name]))

    def sample(self, name: StateId) -> np.ndarray:
        """Return a state's values."""
        return self.arrays[name]
