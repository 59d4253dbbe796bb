"""The states, numbers and device that a run's engines work on."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._ansatz.models import embedded
from .._ansatz.representation import Representation
from .._compiler.identity import StateId, current, previous
from .._compiler.plan import Fit, Plan, StateSpec
from .._compiler.schedule import Schedule
from .._devices.device import Device
from .._devices.mitigation.drift import RAW_BIAS, bias_of
from .._errors import BlowUpError
from .._optimizers.optimizer import Memory
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem
from .._settings import Settings
from .._states.samples import Samples
from .._states.sizing import mesh_of_run
from .._states.trained_state import TrainedState, make_state
from .posed import PosedFit

BLOW_UP_ADVICE = (
    "An earlier warning, if there is one, names the cause. Otherwise take more steps; if it still "
    "blows up near this time, the solution itself ends here. The steps so far are in error.result."
)


@dataclass(eq=False)
class Workspace:
    """A compiled problem with its ansätze, at one moment of a run.

    Attributes:
        plans: Gives the plan of a step of any length.
        models: Each family's representation.
        samples: The known functions, with the current step's time, length and numbers.
        construction: The settings' own, or `None` where each fit takes the one that suits it.
        choices: For each field whose ansatz was chosen for the user, a sentence that says so.
        shares_walls: Whether states have the lifts and bases of format version 1.
        plan: The current step's plan.
        states: The current step's states.
        latest: The most recent parameters of each family, from which its next fit starts.
        sizes: The largest size that each state of a coupled fit has had.
        noises: The standard error of each number that was measured.
    """

    problem: PDEProblem
    settings: Settings
    plans: Callable[[float], Plan]
    models: dict[str, Representation]
    samples: Samples
    construction: str | None = None
    choices: dict[str, str] = field(default_factory=dict)
    shares_walls: bool = False

    def __post_init__(self) -> None:
        self.plan = self.plans(self.samples.tau)
        self.layout = layout_of(self.problem.grid)
        self._is_random = not (self.settings.optimizer.linearizes and self.is_linear)
        self._first_time = self.samples.start
        self.reset()

    @cached_property
    def schedule(self) -> Schedule:
        """The steps of a run in time."""
        return self.settings.schedule(self.problem)

    @cached_property
    def device(self) -> Device:
        """What measures overlaps, if the settings call for measuring."""
        return self.settings.device()

    def reset(self) -> None:
        """Forget every state, and go back to the first time."""
        self.states: dict[StateId, TrainedState] = {}
        self.latest: dict[str, np.ndarray] = {}
        self._last: dict[str, TrainedState] = {}
        self.sizes: dict[str, float] = {}
        self.noises: dict[str, float] = {}
        self._index: int | None = 0
        self._factors: list[dict[str, Any]] = []
        self.memory, self.rng = Memory(), np.random.default_rng(self.settings.seed or 0)
        self.samples.start = self._first_time

    @property
    def is_linear(self) -> bool:
        """Whether every state is linear in its parameters, so that sums of states are states."""
        return all(model.is_linear for model in self.models.values())

    @property
    def needs_mesh(self) -> bool:
        """Whether any state is handled through its values at the points of the mesh."""
        return any(model.needs_mesh for model in self.models.values())

    @property
    def bias(self) -> float:
        """The fraction of each reading by which the device may be off, the same way every time."""
        return RAW_BIAS if self.settings.has_raw_noise else bias_of(self.device.calibrations)

    def damping_factors(self) -> list[dict[str, Any]]:
        """Return every calibration so far, of which the device keeps only each circuit's last."""
        if self.settings.mitigation is None:
            return []
        last = {each["circuit"]: (each["factor"], each["standard_error"]) for each in self._factors}
        found = {
            key: (entry["damping"]["factor"], math.sqrt(entry["damping"]["variance"]))
            for key, entry in self.device.calibrations.items()
        }
        return self._factors + [
            {"circuit": key, "step": self._index, "factor": factor, "standard_error": error}
            for key, (factor, error) in found.items()
            if last.get(key) != (factor, error)
        ]

    def share_done(self, time: float) -> float:
        """Return the fraction of the problem's span of time that lies before a time."""
        start, stop = self.problem.t_span
        return (time - start) / (stop - start)

    def begin(self, index: int, entropy: int) -> None:
        """Seed a step by its index, so that a resumed run goes on as an unbroken one would."""
        # Training is seeded even in an unseeded run, whose shots alone are random.
        if self._is_random:
            self.rng = np.random.default_rng([self.settings.seed or 0, index, 0])
        if self.settings.is_measured:
            self._factors, self._index = self.damping_factors(), index
            self.device.begin(index, entropy)

    def set_step_length(self, tau: float) -> None:
        """Make the coming step this long."""
        if tau != self.samples.tau:
            self.plan, self.samples.tau = self.plans(tau), tau

    def resize(self, models: Mapping[str, Representation]) -> None:
        """Hold the same states in larger models, between two steps."""
        old, self.models, samples = self.models, dict(models), self.samples
        mesh, _ = mesh_of_run(self.problem, self.plan, models, samples.mesh.is_whole)
        self.samples = Samples(samples.grid, samples.start, samples.tau, mesh)
        self.samples.scalars, self._last, self.memory.solvers = samples.scalars, {}, {}
        for line, x in self.latest.items():
            family = line if line in models else line.rpartition("#")[0]
            self.latest[line] = embedded(x, old[family], models[family])
        for name, state in self.states.items():
            self.states[name] = self.state(
                name, embedded(state.x, state.model, models[name.family])
            )

    def stand_at(self, time: float) -> None:
        """Make the fields just trained, or else the latest, the start of a step at this time."""
        self.samples.start, ended, self.states = time, self.states, {}
        for name in self.plan.fields:
            # In a system, one field's stages may be trained after its own end.
            if (end := ended.get(current(name))) is not None:
                self.latest[name] = end.x
            self.states[previous(name)] = self.state(previous(name), self.latest[name])

    def level(self) -> dict[str, np.ndarray]:
        """Return the parameters of each field and named intermediate, between two steps."""
        names = (*map(previous, self.plan.fields), *map(current, self.plan.named))
        return {name.family: self.states[name].x for name in names}

    def sample(self, name: StateId) -> np.ndarray:
        """Return a state at about one point a mode, which is enough to judge its shape."""
        return self.states[name].sample(self.layout)

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state. The links of a polynomial's chain are like the function itself."""
        return self.plan.specs[replace(name, link=0) if name.link else name]

    def state(self, name: StateId, x: np.ndarray) -> TrainedState:
        """Build a state at the current step."""
        spec, last = self.spec(name), self._last.get(name.line)
        # Without a lift, a state that starts the next fit is the very one that ended the last.
        if last is None or last.x is not x or last.lift or spec.remainders or spec.free_constant:
            model = self.models[spec.family]
            last = self._last[name.line] = make_state(model, x, spec, self.samples)
        return last

    def warm_start(self, name: StateId, fit: Fit, linearizes: bool) -> TrainedState:
        """Return the state from which an unknown is trained, by an optimizer of either kind."""
        family = name.family
        model, x = self.models[family], self.latest.get(name.line)
        is_linear = linearizes and model.is_linear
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

    def keep(self, name: StateId, state: TrainedState) -> None:
        """Take a state that has been trained, from which its family's next fit then starts."""
        self.states[name] = self._last[name.line] = state
        self.latest[name.line] = state.x

    def keep_solution(self, posed: PosedFit, x: np.ndarray) -> None:
        """Make x the parameters of a fit's unknowns."""
        self.require_finite(posed.fit, x.dot(x), x)
        for name, span in posed.spans.items():
            self.keep(name, self.state(name, x[span]))

    def require_finite(self, fit: Fit, size: float, x: np.ndarray) -> None:
        """Stop a run whose parameters are not finite. A finite `size` spares the look at them."""
        if not math.isfinite(size) and not np.isfinite(x).all():
            raise BlowUpError(
                f"{fit.name} blew up after t = {self.samples.start:g} and is not finite. "
                f"{BLOW_UP_ADVICE}"
            )

    def snapshot(self) -> dict[str, Any]:
        """Return all that the next step needs of it, as JSON data."""
        return {
            "latest": {line: x.tolist() for line, x in self.latest.items()},
            "states": {n.key: state.x.tolist() for n, state in self.states.items() if not n.link},
            "numbers": dict(self.samples.scalars),
            "sizes": self.sizes,
            "damping": self.memory.ridge,
            "calibrations": self.device.calibrations,
            "added_shots": self.device.spent.added,
            "gates": self.device.gates.number,
            "damping_factors": self.damping_factors(),
        }

    def restore(self, snapshot: Mapping[str, Any], time: float) -> None:
        """Invert `snapshot`. Its release may have trained other unnamed intermediates."""
        self.latest = {line: np.array(x) for line, x in snapshot["latest"].items()}
        self.memory.ridge, self.sizes = snapshot["damping"], snapshot["sizes"]
        self.samples.scalars.update(snapshot.get("numbers", {}))
        self.device.calibrations.update(snapshot["calibrations"])
        self.device.spent.added = tuple(snapshot.get("added_shots", (0.0, 0.0)))
        self.device.gates.keep_to(snapshot.get("gates"))
        # The checkpoint of an earlier release does not say when each was measured.
        self._index, self._factors = None, list(snapshot.get("damping_factors", ()))
        self.stand_at(time)
        for name in self.plan.specs:
            if name.key in snapshot["states"]:
                # One array stands for one state, which a device then reads only once.
                x, latest = np.array(snapshot["states"][name.key]), self.latest.get(name.line)
                x = latest if latest is not None and np.array_equal(x, latest) else x
                self.states[name] = self.state(name, x)
