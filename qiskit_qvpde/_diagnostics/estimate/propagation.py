"""Carries the errors of a run's states through its fits, linearized where the run stood."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..._ansatz.modal_basis import Band
from ..._ansatz.representation import Differences
from ..._compiler.identity import StateId, current, previous
from ..._compiler.nodes import Node, State, combine, multiply
from ..._compiler.nodes import conjugate as conjugate_tree
from ..._compiler.plan import Approximation, Fit, LargestSpeed, Task, Total
from ..._compiler.taylor import conjugate_of, number_of, variation
from ..._engines.engine import Report, run_tasks
from ..._engines.outflow_rows import OutflowRows
from ..._engines.switching import misread
from ..._engines.weighting import projected
from ..._engines.workspace import Workspace
from ..._numerics.meshes.mesh import Stencils, Values
from ..._numerics.series.modes import in_basis
from ..._optimizers.optimizer import Fitted
from ..._problem.formulas import evaluate
from ..._problem.grid import layout_of
from ..._problem.polynomial import ARGUMENT
from ..._problem.problem import statement_of
from ..._results.accuracy import ERROR_SOURCES
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.read_in import initial_at
from ..._states.samples import Samples
from ..._states.sizing import mesh_of_run
from ..._states.trained_state import TrainedState, make_state
from .band import Counts, band_of, lengths
from .field_error import NOTHING_UNSEEN, FieldError, UnresolvedError
from .linearized_fit import LinearizedFit
from .local_error import ANSATZ, DEVICE, Audit, LocalError, beyond_band, beyond_modes
from .open_ends import EdgeWeights, deepened, open_ends

# Few draws are enough on many points, where noise has many parts to average over.
_DRAWS, _FEW_DRAWS, _MANY_POINTS = 12, 3, 2**12
# An error of this size says all that it can, and would only overflow.
_HOPELESS = 1e100


class Phase(NamedTuple):
    """Some tasks of a step, as they were carried out.

    Attributes:
        start: When the step started, and `tau` its length.
        parameters: Those of every state, once the tasks were done.
        numbers: The integrals and the speeds.
        residuals: The sum of the run's relative residuals so far.
        measured: What the device told of each fit, by its first unknown.
        noises: The standard errors of the numbers.
        audit: Given if the device may have gate noise.
    """

    tasks: Sequence[Task]
    start: float
    tau: float
    parameters: Mapping[StateId, np.ndarray]
    numbers: Mapping[str, float]
    residuals: float
    measured: Mapping[StateId, Fitted] = {}
    noises: Mapping[str, float] = {}
    audit: Audit | None = None


class QuietSamples(Samples):
    """Known functions that leave it to the run's own to warn of what a mesh misses."""

    def report(self, formula: object, missed: float) -> None:
        """Say nothing."""


class ErrorPropagator:
    """An `Engine` that finds each state's error, as rows of coefficients in its band.

    The first rows are the `ERROR_SOURCES`. In a measured run two sets of random draws follow: of
    the noise of earlier steps, and of this one's.

    Args:
        run: The run.
        counts: The band's modes along each axis.
        decay_rates: How fast each field's error beyond the band dies away.

    Attributes:
        outside: The norm of each family's error beyond the band.
        own: The norm of each family's largest error from a single fit of the last phase, by share.
        inherited: Likewise, of the noise that it took over from other fits of the same step.
    """

    def __init__(self, run: Workspace, counts: Counts, decay_rates: Mapping[str, float]) -> None:
        self._run, self._decay_rates = run, decay_rates
        plan, shape = run.plan, run.samples.shape
        specs = {spec.family: spec for spec in reversed(plan.specs.values())}
        self.bands = {family: band_of(spec, shape, counts) for family, spec in specs.items()}
        self.mesh = mesh_of_run(run.problem, plan, self.bands, run.samples.mesh.is_whole)[0]
        if any(open_ends(spec, self.bands[family].basis) for family, spec in specs.items()):
            self.mesh = deepened(self.mesh)
        self._samples = QuietSamples(run.problem.grid, 0.0, run.samples.tau, self.mesh)
        self._outflow = OutflowRows(run)
        draws = _DRAWS if math.prod(self.mesh.shape) <= _MANY_POINTS else _FEW_DRAWS
        self.draws = draws * run.settings.is_measured
        self._rows = len(ERROR_SOURCES) + 2 * self.draws
        self._numbers = frozenset(task.scalar for task in plan.tasks if isinstance(task, Total))
        self._trees: dict[object, tuple[Task, list[Node]]] = {}
        self._responses: dict[str, tuple[Fit, LinearizedFit]] = {}
        self.states: dict[StateId, TrainedState] = {}
        self.errors: dict[StateId, np.ndarray] = {}
        self.outside: dict[str, float] = dict.fromkeys(specs, 0.0)
        self.own: dict[str, np.ndarray] = {}
        self.inherited: dict[str, float] = {}
        self._scales = np.ones(self._rows)

    def read_in(self, phase: Phase, misfits: Mapping[str, float]) -> None:
        """Take what the fields miss of their initial data."""
        self._stand(phase)
        for name, misfit in misfits.items():
            state, band, mesh = self.states[previous(name)], self.bands[name], self.mesh
            self.errors[previous(name)] = errors = self._zeros(band)
            if misfit:
                values = mesh.filled(initial_at(self._run.problem, name, mesh.positions))
                errors[ANSATZ] = band.coefficients(state.on(mesh) - values, mesh)
                whole, seen = misfit * mesh.norm(values), np.linalg.norm(errors)
                self.outside[name] = max(whole**2 - seen**2, 0) ** 0.5 * (not band.is_complete)

    def take_over(self, other: ErrorPropagator) -> None:
        """Continue from errors that were propagated in other modes."""
        self.outside = other.outside
        for name, rows in other.errors.items():
            if not name.role:
                rows = in_basis(rows, other.bands[name.family].basis, self.bands[name.family].basis)
            # The number of random draws follows the mesh's size.
            fixed, earlier, latest = np.split(
                rows, [len(ERROR_SOURCES), len(ERROR_SOURCES) + other.draws]
            )
            draws = (np.resize(each, (self.draws, *rows.shape[1:])) for each in (earlier, latest))
            self.errors[name] = np.concatenate([fixed, *draws])

    def carry(self, phase: Phase, rng: np.random.Generator) -> None:
        """Propagate errors through one phase's tasks."""
        self._stand(phase)
        self.own, self.inherited = {}, {}
        # What mitigation adds to a standard error is no sampling noise, and the audit sees it.
        self._scales[len(ERROR_SOURCES) :] = phase.audit.sampling if phase.audit else 1
        self._phase, self._rng = phase, rng
        deque(run_tasks(phase.tasks, lambda _: self), maxlen=0)

    def step(self) -> None:
        """Make the fields at the end of a step the start of the next."""
        errors = {}
        for name in self._run.plan.fields:
            rows = errors[previous(name)] = self.errors[current(name)].copy()
            rows[len(ERROR_SOURCES) : self._rows - self.draws] += rows[self._rows - self.draws :]
            rows[self._rows - self.draws :] = 0
        self.errors = errors
        self.states = {previous(f): self.states[current(f)] for f in self._run.plan.fields}
        largest = max(float(np.abs(rows).max()) for rows in errors.values())
        if largest > _HOPELESS:
            self.errors = {name: rows * (_HOPELESS / largest) for name, rows in errors.items()}

    def state_of(self, name: str) -> StateId:
        """Name a field's state between two steps."""
        return (previous if name in self._run.plan.fields else current)(name)

    def read(
        self,
        name: str,
        field_error: FieldError,
        ceiling: float = math.inf,
        unseen: UnresolvedError = NOTHING_UNSEEN,
    ) -> None:
        """Record a field's error by source, capped at `ceiling` times its largest norm."""
        state = self.state_of(name)
        values = self.states[state].on(self.mesh)
        live = _live([self.errors[state]])
        errors = self.bands[name].function(self._scaled(self.errors[state])[live], self.mesh)(())
        if name not in statement_of(self._run.problem).complex_fields:
            values, errors = values.real, errors.real
        values, errors = self._on_domain(values), self._on_domain(errors)
        if ceiling < math.inf:
            limit = ceiling * max(field_error.peak, self.mesh.norm(values))
            errors = errors * min(1, limit / (self.mesh.norm(errors.sum(axis=0)) or 1))
        field_error.read(values, errors, live, self.draws, self.outside[name], self.mesh, unseen)

    def total(self, task: Total) -> float:
        """Return a sum of overlaps of the current states."""
        return MeshEvaluator.of(self._samples, self.states).number(task)

    def _on_domain(self, values: np.ndarray) -> np.ndarray:
        """Overwrite the image on each mirror axis, which no result shows, with the domain."""
        lines, mirrors = self.mesh.lines, layout_of(self._run.problem.grid).mirrors
        for axis, (line, is_mirror) in enumerate(zip(lines, mirrors, strict=True), -len(lines)):
            if is_mirror:
                positions, order = line.positions, np.argsort(line.positions)
                folded = np.minimum(positions, line.size - 1 - positions)
                values = values.take(order[np.searchsorted(positions[order], folded)], axis)
        return values

    def _stand(self, phase: Phase) -> None:
        run, samples = self._run, self._samples
        samples.start, samples.tau = phase.start, phase.tau
        samples.scalars.update(phase.numbers)
        for name, x in phase.parameters.items():
            is_new = name not in self.states or self.states[name].x is not x
            if is_new and name in run.plan.specs:
                self.states[name] = make_state(run.models[name.family], x, run.spec(name), samples)

    def solve(self, fit: Fit) -> Report:
        """Find the errors of a fit's unknowns: those of its inputs carried over, plus its own."""
        names, mesh, phase, rng = fit.unknowns, self.mesh, self._phase, self._rng
        vectors = MeshEvaluator.of(self._samples, self.states)
        bands, fitted = [self.bands[n.family] for n in names], phase.measured.get(names[0])
        if self._responses.get(fit.name, [None])[0] is not fit:
            self._responses[fit.name] = fit, LinearizedFit(fit, bands, self._edges(fit))
        response, linearizes = self._responses[fit.name][1], self._run.settings.optimizer.linearizes
        # A product's error holds the product of its factors' errors. Slopes halfway to the true
        # inputs, and the operator at those, leave out nothing of a quadratic term.
        halfway, corrected = (self._corrected(names, share) for share in (0.5, 1.0))
        response.weigh(corrected)
        posed = fit
        if fitted is not None and linearizes and not fit.is_explicit:
            posed = projected(fit, {n: self.states[n].model for n in names}, self._run.plan.specs)
        is_weighted = fitted is not None and linearizes
        weights = self._outflow.on_mesh(fit, self.states, self.mesh) if is_weighted else ()
        sources = LocalError(
            posed, fitted, self.states, bands, response, vectors, linearizes, phase.audit, weights
        )
        live, changes = self._changes(fit, lambda: fit.residuals, names, halfway)
        rows = self._spread(-response.projected(changes, mesh), live)
        if fitted is not None and fit.has_switch:
            wrong = response.projected(misread(fit, phase.tasks, vectors, self._samples), mesh)
            rows = rows + self._spread(wrong, np.array([ERROR_SOURCES.index("shots")]))
        starts = [self.errors.get(previous(name.family)) for name in names]
        guess = response.joined(
            [self._zeros(b) if s is None else s for b, s in zip(bands, starts, strict=True)]
        )
        if len(sources.residuals):
            rows = np.vstack([rows, sources.residuals])
            guess = np.vstack([guess, 0 * sources.residuals])
        is_live, solved = rows.any(axis=1), np.zeros(rows.shape, complex)
        if is_live.any():
            solved[is_live] = response.errors(
                _lean(rows[is_live]), _lean(guess[is_live]), corrected
            )
        own = np.zeros((self._rows, rows.shape[1]), complex)
        for share, error in sources.shares(solved[self._rows :]).items():
            own[share] = error
        if (draws := sources.draws(self.draws, rng)) is not None:
            own[self._rows - self.draws :] = draws
        blocks = zip(response.split(solved[: self._rows]), response.split(own), strict=True)
        for i, (name, (carried, added)) in enumerate(zip(names, blocks, strict=True)):
            self._add(name, carried, added)
            family, outside = name.family, sources.outside[i] / response.outermost[i]
            if fit.kind != "evolution":
                self.outside[family] = outside
            elif name == current(family):
                decay = 1 + abs(phase.tau) * self._decay_rates.get(family, 0.0)
                survival = min(1 / decay, 1 / response.outermost[i])
                self.outside[family] = survival * (self.outside[family] + sources.outside[i])
        return Report(fit, Fitted(solved, 0.0))

    def _edges(self, fit: Fit) -> dict[int, EdgeWeights]:
        return {
            i: EdgeWeights(tree, name.family, ends)
            for i, (name, tree) in enumerate(zip(fit.unknowns, fit.residuals, strict=True))
            if (ends := open_ends(self._run.spec(name), self.bands[name.family].basis))
        }

    def _corrected(self, unknowns: Sequence[StateId], share: float) -> MeshEvaluator:
        """Evaluate trees where a share of its known error is taken off each of a fit's inputs."""
        mesh = self.mesh

        @cache
        def values(name: StateId, stencils: Stencils) -> np.ndarray:
            state = self.states[name]
            if name in unknowns or name not in self.errors:
                return state.on(mesh, stencils)
            error = share * self.errors[name][: len(ERROR_SOURCES)].sum(axis=0, keepdims=True)
            shift = self.bands[name.family].function(error, mesh)(stencils)[0]
            is_complex = self._run.spec(name).is_complex
            return state.on(mesh, stencils) - (shift if is_complex else shift.real)

        return MeshEvaluator(self._samples, values)

    def approximate(self, task: Approximation) -> None:
        """Find a function's error, treating the chain of fits that builds it as one."""
        phase, rng, vectors = self._phase, self._rng, MeshEvaluator.of(self._samples, self.states)
        name, mesh, band = task.name, self.mesh, self.bands[task.name.family]
        live, (change,) = self._changes(task, lambda: [task.argument], (), vectors)
        argument, state = vectors(task.argument), self.states[name]
        if task.is_real_argument:
            argument, change = argument.real, change.real
        value, slope = (
            np.nan_to_num(evaluate(formula, {ARGUMENT.name: argument}), posinf=0, neginf=0)
            for formula in (task.formula, _slope(task.formula))
        )
        miss, own = state.on(mesh) - value, self._zeros(band)
        links = [each for link, each in phase.measured.items() if replace(link, link=0) == name]
        noise = math.hypot(*(each.noise[0] for each in links if each.noise is not None))
        made = band.coefficients(miss, mesh)
        if links and state.model.is_linear:
            miss = beyond_modes(state, miss, mesh)
        elif links and links[-1].sees_all and not phase.audit:
            lefts = (each.left(mesh)[0][0] for each in links if each.left is not None)
            miss = sum(lefts, 0 * miss)
        own[ANSATZ] = band.coefficients(miss, mesh)
        self.outside[name.family] = beyond_band(band, miss, mesh)
        if links:
            fit = Fit((name,), (State(name),), "definition")
            whole = links[-1]._replace(noise=np.array([noise]), sees_all=True)
            sources = LocalError(
                fit, whole, self.states, [band], LinearizedFit(fit, [band], {}), vectors, True
            )
            if (draws := sources.draws(self.draws, rng)) is not None:
                own[-self.draws :] = draws.reshape(-1, *band.resolution)
            if phase.audit:
                own[ANSATZ] = sources.unreached(own[ANSATZ].ravel())[0].reshape(band.resolution)
                own[DEVICE] = made - own[ANSATZ]
        carried = self._spread(band.coefficients(slope * change, mesh), live)
        self._add(name, carried, own)

    def number(self, task: Total | LargestSpeed) -> None:
        """Find the error of a sum of overlaps. A largest speed counts as exact."""
        if not isinstance(task, Total):
            return
        phase, rng, vectors = self._phase, self._rng, MeshEvaluator.of(self._samples, self.states)

        def summand() -> list[Node]:
            return [combine((1, multiply(conjugate_tree(a), b)) for a, b in task.overlaps)]

        live, (change,) = self._changes(task, summand, (), vectors)
        rows = self._spread(self.mesh.counted(change).reshape(len(live), -1).sum(axis=1).real, live)
        if noise := phase.noises.get(task.name):
            rows[-self.draws :] += noise * rng.choice([-1, 1], self.draws)
        if phase.audit and task.name in phase.noises:
            rows[DEVICE] += phase.numbers[task.name] - self.total(task)
        self.errors[number_of(task.scalar)] = rows.reshape(-1, *[1] * len(self.mesh.shape))

    def _changes(
        self,
        task: Task,
        trees: Callable[[], Sequence[Node]],
        fixed: Sequence[StateId],
        vectors: MeshEvaluator,
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return which rows of the errors are not zero, and what those do to a task's trees."""
        if self._trees.get(task.name, [None])[0] is not task:
            slopes = [variation(tree, self._numbers, frozenset(fixed)) for tree in trees()]
            self._trees[task.name] = task, slopes
        mesh, tangents = self.mesh, dict[StateId, Differences]()
        live = _live(self.errors.values())
        for name, errors in self.errors.items():
            rows = errors[live]
            if name.role:
                tangents[name] = partial(mesh.differenced, rows)
            else:
                tangents[name] = self.bands[name.family].function(rows, mesh)
                tangents[conjugate_of(name)] = partial(_conjugated, tangents[name])
        found = (vectors(tree, tangents) for tree in self._trees[task.name][1])
        return live, [np.broadcast_to(values, (len(live), *mesh.shape)) for values in found]

    def _spread(self, rows: np.ndarray, live: np.ndarray) -> np.ndarray:
        """Put the rows that are zero back in."""
        spread = np.zeros((self._rows, *rows.shape[1:]), rows.dtype)
        spread[live] = rows
        return spread

    def _scaled(self, rows: np.ndarray) -> np.ndarray:
        return (rows.T * self._scales).T

    def _add(self, name: StateId, carried: np.ndarray, own: np.ndarray) -> None:
        family = name.family
        self.errors[name] = _lean(carried + own)
        self.own[family] = np.maximum(self.own.get(family, 0), self.by_share(self._scaled(own)))
        if self.draws:
            noise = float(np.linalg.norm(carried[-self.draws :])) / self.draws**0.5
            self.inherited[family] = max(self.inherited.get(family, 0.0), noise)

    def by_share(self, rows: np.ndarray) -> np.ndarray:
        """Return the norm of each share of an error, and then that of its noise."""
        shares, draws = rows[: len(ERROR_SOURCES)], rows[len(ERROR_SOURCES) :]
        noise = np.linalg.norm(draws) / (self.draws or 1) ** 0.5
        return np.append(lengths(shares), noise)

    def _zeros(self, band: Band) -> np.ndarray:
        return np.zeros((self._rows, *band.resolution), complex)


def _live(errors: Iterable[np.ndarray]) -> np.ndarray:
    """Return the first row's index, and those of the others that are not zero, as most are."""
    is_live = np.logical_or.reduce([rows.reshape(len(rows), -1).any(axis=1) for rows in errors])
    is_live[0] = True
    return np.flatnonzero(is_live)


def _lean(rows: np.ndarray) -> np.ndarray:
    """Drop an imaginary part that is zero, which quarters the work."""
    return rows if np.iscomplexobj(rows) and rows.imag.any() else rows.real


def _conjugated(function: Differences, stencils: Stencils) -> Values:
    return function(stencils).conj()


@cache
def _slope(formula: Values) -> Values:
    return formula.diff(ARGUMENT)
