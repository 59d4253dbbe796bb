"""A problem compiled for one stepper: its states, and the fits that move them one step on."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._compiler import approximation
from .._compiler.identity import StateId, current, previous
from .._compiler.nodes import Node
from .._compiler.plan import Fit, LargestSpeed, StateSpec, Task, Total
from .._compiler.steady import compile_steady
from .._compiler.step import compile_step
from .._costs.conditioning import balanced, projected
from .._costs.exact import ExactFit
from .._costs.folded import can_fold
from .._costs.measured import MeasuredFit
from .._costs.posed import PosedFit
from .._costs.preconditioner import PreconditionedFit
from .._costs.projection import Projection
from .._costs.readout.fit import ReadoutFit
from .._costs.readout.reader import StateReader
from .._costs.readout.totals import ReadoutTotal
from .._costs.swept import SweptFit
from .._costs.totals import MeasuredTotal
from .._devices.device import Device
from .._diagnostics.blow_up import BLOW_UP_ADVICE
from .._errors import BlowUpError
from .._memory import require_memory
from .._mitigation.drift import RAW_BIAS, bias_of, largest_drift, sampling_fraction
from .._optimizers.fitted import Fitted
from .._optimizers.optimizer import Memory, Optimizer
from .._optimizers.registry import DEFAULT_OPTIMIZER
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, require_problem
from .._problem.steady import Relaxation
from .._representations.initial import read_in
from .._representations.known import Samples
from .._representations.matrix_product.sources import TrainSources
from .._representations.meshing import mesh_of_run
from .._representations.outflow_rows import OutflowRows
from .._representations.selection import assign_models
from .._representations.speeds import set_speed
from .._representations.state import TrainedState, make_state
from .._representations.vectors import Vectors
from .settings import Settings


class Trainer:
    """Holds the current states, and trains new ones.

    The ansätze that a checkpoint has `kept` take the place of those in the settings. With
    `wants_whole`, functions are held at every point of the grid, if that fits. With `in_angles`,
    a matrix product's parameters are its circuit's, and not its tensors.

    Attributes:
        states: The states of the current step, by name.
        latest: The most recent parameters of each family, from which its next fit starts.
        sizes: The largest size that each state of a coupled fit has had.
        noises: The standard error of each number that was measured.
        device: What measures overlaps, if the settings call for measuring.
        construction: The settings' own, or `None` where only some fits can be folded.
        holds_no_mesh: Whether every state is a matrix product, held by its tensors.
        is_random: Whether training draws random numbers.
        chosen: The fields whose ansatz was chosen for the user.
        shares_walls: Whether states have the lifts and bases of format version 1.
    """

    def __init__(
        self,
        problem: PDEProblem,
        settings: Settings,
        shares_walls: bool = False,
        kept: Mapping[str, QuantumCircuit] | None = None,
        wants_whole: bool = False,
        in_angles: bool = False,
    ) -> None:
        require_problem(problem)
        self.problem, self.settings, self.shares_walls = problem, settings, shares_walls
        start, stop = problem.t_span
        require_memory(
            2048.0 * settings.num_timesteps,
            f"A run of {settings.num_timesteps:,} steps",
            "Take fewer.",
        )
        self.times = np.linspace(start, stop, settings.num_timesteps + 1)
        tau = (stop - start) / settings.num_timesteps
        self.plan = (
            compile_steady(problem)
            if isinstance(problem, Relaxation)
            else compile_step(
                problem, settings.scheme, tau, settings.joint_weight, shares_walls=shares_walls
            )
        )
        may_read = settings.estimator is None and settings.construction in (None, "readout")
        holds_tensors = settings.optimizer.linearizes and (may_read or not settings.is_measured)
        holds_tensors &= not (in_angles or settings.joint_weight)
        self.models, self.chosen = assign_models(
            kept or settings.ansatz,
            problem,
            self.plan,
            Samples(problem.grid, start, tau),
            settings.is_measured,
            holds_tensors,
        )
        walled, self.construction = layout_of(problem.grid).walled, settings.construction
        can_read = may_read and not all(m.series for m in self.models.values())
        if self.construction is None and not (can_read and settings.is_measured):
            self.construction = "folded"
        # The paper's construction prepares a known function from all its values.
        is_folded = self.construction == "folded" and all(
            can_fold(m, walled) for m in self.models.values()
        )
        wants_whole |= (
            settings.is_measured and self.construction in ("folded", "paper") and not is_folded
        )
        mesh, missed = mesh_of_run(problem, self.plan, self.models, wants_whole)
        self.samples = Samples(problem.grid, start, tau, mesh)
        for formula, share in missed.items():
            self.samples.report(formula, share)
        bonds = [model.staircase and max(model.staircase.bonds) for model in self.models.values()]
        self.holds_no_mesh = all(bonds)
        self._trains = TrainSources(problem, self.plan, self.samples, max(b or 1 for b in bonds))
        self._outflow = OutflowRows(problem, self.plan, self.models, self.samples)
        self.is_random = not (
            settings.optimizer.linearizes and all(m.series for m in self.models.values())
        )
        self._projections: dict[StateId, tuple[Fit, Projection | None]] = {}
        self.reset()
        self.device = settings.device()
        # Under shots, a polynomial need be no better than the noise.
        self.function_tolerance = max(
            settings.function_tolerance, 0.1 * (settings.shots or np.inf) ** -0.5
        )
        self.max_degree = 32 if settings.shots else 128

    def reset(self) -> None:
        """Forget every state."""
        self.forget_readings()
        self.states: dict[StateId, TrainedState] = {}
        self.latest: dict[str, np.ndarray] = {}
        self._last: dict[str, TrainedState] = {}
        self.sizes: dict[str, float] = {}
        self.noises: dict[str, float] = {}
        self.memory, self.rng = Memory(), np.random.default_rng(self.settings.seed or 0)
        self.samples.start = float(self.times[0])

    @property
    def bias(self) -> float:
        """The share of each reading by which the device may be off, the same way every time."""
        return RAW_BIAS if self.settings.has_raw_noise else bias_of(self.device.calibrations)

    @property
    def sampling_fraction(self) -> float:
        """The fraction of the device's standard errors that more shots would lower."""
        return sampling_fraction(self.device.calibrations)

    @property
    def drift(self) -> tuple[float, float] | None:
        """A damping factor before and after the last calibration, if it has drifted."""
        return largest_drift(self.device.calibrations)

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state. The links of a polynomial's chain are like the function itself."""
        return self.plan.specs[replace(name, link=0) if name.link else name]

    def state(self, name: StateId, x: np.ndarray) -> TrainedState:
        """Build a state at the current step."""
        spec, last = self.spec(name), self._last.get(name.line)
        # Without a lift, a state that starts the next fit is the very one that ended the last.
        if last is None or last.x is not x or last.lift or spec.remainders or spec.free_constant:
            last = self._last[name.line] = make_state(
                self.models[spec.family], x, spec, self.samples
            )
        return last

    def read_in(self, field: str) -> float:
        """Fit a field's initial data, and return the relative residual."""
        model, spec = self.models[field], self.spec(previous(field))
        self.latest[field], misfit = read_in(self.problem, field, model, spec, self.rng)
        return misfit

    def stand_at(self, level: int) -> None:
        """Make the fields just trained, or else the latest, the start of the step after `level`."""
        self.samples.start, ended, self.states = self.times.item(level), self.states, {}
        for field in self.plan.fields:
            # In a system, one field's stages may be trained after its own end.
            if (end := ended.get(current(field))) is not None:
                self.latest[field] = end.x
            name = previous(field)
            self.states[name] = self.state(name, self.latest[field])

    def fits(
        self, tasks: Iterable[Task], is_exact: bool = False
    ) -> Iterator[tuple[Fit, approximation.Expansion | None]]:
        """Yield the tasks as fits. Each must be finished before the next is asked for.

        Numbers are found on the way. With `is_exact`, those take no shots.
        """
        for task in tasks:
            if isinstance(task, Fit):
                is_projected = self.settings.optimizer.linearizes
                yield self._outflow.weighted(task, self.states) if is_projected else task, None
                continue
            if isinstance(task, Total) and self.settings.is_measured and not is_exact:
                value, error = self.total(task).measure(self.device)
                self.samples.speeds[task.speed.name], self.noises[task.speed.name] = value, error
                continue
            trains, vectors = self._trains.at(self.states), Vectors.of(self.samples, self.states)
            if isinstance(task, LargestSpeed | Total):
                if self.holds_no_mesh:
                    self.samples.speeds[task.speed.name] = trains.compute(task)
                else:
                    set_speed(task, vectors, self.samples)
                continue
            values = (trains.extremes if self.holds_no_mesh else vectors)(task.argument)
            series = approximation.expand(task, values, self.function_tolerance, self.max_degree)
            for fit in approximation.chain(task, series):
                yield fit, series

    def stiffness(self) -> float:
        """Return roughly the fastest rate at which the equations change a wave of two cells."""
        fits = [t for t in self.plan.advance if isinstance(t, Fit) and t.kind == "evolution"]
        # A coefficient that is not trained yet counts as the latest of its family, or else as 0.
        starts = {name: self._start(name, fits[0], False) for name in self.plan.specs}
        trains = self._trains.at(starts | self.states)
        return max(map(trains.gain, fits)) / abs(self.samples.tau)

    def pose(self, fit: Fit, is_plain: bool = False) -> tuple[Fit, Optimizer]:
        """Put a fit's unknowns at their warm starts, and return it as it will be minimized.

        Other optimizers search near their start, so a state's very first fit is Gauss–Newton's.
        A plain fit is never projected, so that its gradient is that of its cost.
        """
        optimizer = self.settings.optimizer
        is_cold = any(name.line not in self.latest for name in fit.unknowns)
        if is_cold and not optimizer.linearizes:
            optimizer = DEFAULT_OPTIMIZER
        for name in fit.unknowns:
            self.states[name] = self._start(name, fit, optimizer.linearizes)
        is_coupled = fit.unknowns[1:] and all(n.family in self.plan.fields for n in fit.unknowns)
        if is_coupled and not self.holds_no_mesh:
            fit = balanced(fit, self.samples, self.states, self.sizes)
        if optimizer.linearizes and not (fit.is_explicit or is_plain):
            fit = projected(fit, {n: self.states[n].model for n in fit.unknowns}, self.plan.specs)
        return fit, optimizer

    def exact(self, fit: Fit, is_plain: bool = False) -> ExactFit:
        """Return a posed fit with computed overlaps. A plain one is never preconditioned."""
        is_implicit = not (fit.is_explicit or is_plain or self.settings.joint_weight)
        if is_implicit and not all(self.models[name.family].series for name in fit.unknowns):
            specs = {name: self.spec(name) for name in fit.unknowns}
            return PreconditionedFit(fit, self.samples, self.states, specs)
        return ExactFit(fit, self.samples, self.states)

    def measured(self, fit: Fit, is_plain: bool = False) -> MeasuredFit:
        """Put a posed fit on the device. A plain one takes `readout` only by name."""
        posed = fit, self.samples, self.states
        if self._reads_out(fit.residuals) and (self.construction or not is_plain):
            return ReadoutFit(*posed, self._reader, self.settings.allocate_shots, is_plain)
        return MeasuredFit(*posed, self.device, self.construction != "paper")

    def _reads_out(self, trees: Iterable[Node]) -> bool:
        if self.construction is not None:
            return self.construction == "readout"
        return not all(self.models[name.family].series for tree in trees for name in tree.states)

    def unread_share(self, family: str, x: np.ndarray) -> float:
        """Return the share of a state that is too fine for the device's readings to show."""
        is_read = self.settings.is_measured and self._reads_out(self.plan.trees)
        return self._reader.unread_share(self.models[family], x) if is_read else 0.0

    def forget_readings(self) -> None:
        """Have every state read afresh, so that a step depends on no earlier one's shots."""
        if "_reader" in vars(self):
            self._reader.forget()

    @cached_property
    def _reader(self) -> StateReader:
        return self.reader_on(self.device)

    def reader_on(self, device: Device) -> StateReader:
        """Return what would read this run's states from a device."""
        return StateReader(self.problem, self.plan, self.models, self.samples, device)

    def total(self, task: Total) -> MeasuredTotal | ReadoutTotal:
        """Expand a sum of overlaps into tests."""
        if self._reads_out(task.trees):
            return ReadoutTotal(task, self.states, self._reader)
        return MeasuredTotal(task, self.samples, self.states, self.settings.construction != "paper")

    def solve(self, fit: Fit) -> tuple[PosedFit | Projection, Fitted]:
        """Pose and minimize a fit, and keep the states that it gives."""
        if (projection := self._projection(fit)) is None:
            return self._minimized(fit)
        state, residual = projection.minimum(self.states, self.rng)
        self._require_finite(fit, state.norm, state.x)
        (name,) = fit.unknowns
        self.states[name] = self._last[name.line] = state
        self.latest[name.line] = state.x
        return projection, Fitted(state.x, residual)

    def _projection(self, fit: Fit) -> Projection | None:
        name = fit.unknowns[0]
        known = self._projections.get(name)
        if known is None or known[0] is not fit:
            settings, model = self.settings, self.models[name.family]
            is_direct = settings.optimizer.linearizes and not settings.is_measured
            is_direct = is_direct and Projection.solves(fit, model)
            found = Projection(fit, model, self.spec(name), self.samples) if is_direct else None
            known = self._projections[name] = fit, found
        return known[1]

    def _minimized(self, fit: Fit) -> tuple[PosedFit, Fitted]:
        posed: PosedFit
        if self.models[fit.unknowns[0].family].staircase and not self.settings.is_measured:
            self.states |= {name: self._start(name, fit, False) for name in fit.unknowns}
            specs = {name: self.spec(name) for name in fit.unknowns}
            posed = swept = SweptFit(fit, self.samples, self._trains.at(self.states), specs)
            fitted = Fitted(*swept.minimum())
        elif self.settings.is_measured:
            fit, optimizer = self.pose(fit)
            posed = measured = self.measured(fit)
            fitted = optimizer.minimize_measured(measured, self.memory, self.rng)
        else:
            fit, optimizer = self.pose(fit)
            posed = exact = self.exact(fit)
            fitted = optimizer.minimize_exact(exact, self.memory, self.rng)
        self._require_finite(fit, fitted.x.dot(fitted.x), fitted.x)
        self.keep(posed, fitted.x)
        return posed, fitted

    def _require_finite(self, fit: Fit, size: float, x: np.ndarray) -> None:
        if not math.isfinite(size) and not np.isfinite(x).all():
            raise BlowUpError(
                f"{fit.name} blew up after t = {self.samples.start:g} and is not finite. "
                f"{BLOW_UP_ADVICE}"
            )

    def keep(self, posed: PosedFit, x: np.ndarray) -> None:
        """Make x the unknowns' parameters."""
        for name, span in posed.spans.items():
            state = self.states[name] = self.state(name, x[span])
            self.latest[name.line] = state.x

    def _start(self, name: StateId, fit: Fit, linearizes: bool) -> TrainedState:
        family = name.family
        model, x = self.models[family], self.latest.get(name.line)
        is_linear = linearizes and model.series is not None
        if family in self.plan.fields:
            # From the step's own start, the identity terms cancel and only increments are noisy.
            from_start = is_linear or (linearizes and self.settings.is_measured)
            x = self.states[previous(family)].x if from_start else x
        elif is_linear and fit.is_linear and any(tree.has_diagonal for tree in fit.residuals):
            # One step is enough from anywhere, and a start that cancels nothing costs circuits.
            x = None
        if x is not None:
            return self.state(name, x)
        return replace(self.state(name, model.blank(self.rng)), is_blank=is_linear)
