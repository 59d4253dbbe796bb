"""What a device's counts say of a run's states."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._ansatz.representation import Representation, UnitStates
from ..._compiler.identity import StateId
from ..._devices.device import Device
from ..._numerics.meshes.mesh import Mesh, Stencils, Values
from ..._overlaps.interference import Fringes, Interference, ideal
from ..._overlaps.label import Label
from ..._problem.grid import capped, layout_of
from ..._states.lifts import Lift
from ..._states.samples import Samples
from ..._states.selection import bases_of
from ..._states.sizing import mesh_of_run
from ..._states.trained_state import TrainedState
from ..workspace import Workspace
from .spectrum import Spectrum, spectrum_for

Groups = Sequence[Mapping[StateId, TrainedState]]
# The circuits that read one state. Its error enters every term that it is a factor of.
_REPEATS = 4
# Past the first size, only this many of the most significant qubits are read, in 1, 2 or more axes.
_WHOLLY_READ_QUBITS, _READ_QUBITS = 16, (10, 14, 15)


@dataclass(frozen=True, eq=False)
class Reading:
    """A state's ansatz as counts give it: a lift, plus the modes that stand out from the noise.

    Attributes:
        raw: Its coefficients as they were read.
        lifted: The lift's coefficients.
        seen: The modes in which it is seen to differ from the lift.
        variance: Each coefficient's.
    """

    spectrum: Spectrum
    raw: np.ndarray
    lift: Lift | None
    lifted: Values
    seen: np.ndarray
    variance: float
    is_real: bool

    @property
    def whole(self) -> np.ndarray:
        """Its coefficients, with the lift's in the modes that were not seen."""
        return np.where(self.seen, self.raw, self.lifted)

    def on(self, mesh: Mesh, added: Lift | None, stencils: Stencils) -> np.ndarray:
        """Return it on a mesh with a state's own lift added, after some stencils."""
        x = self.spectrum.series.flattened((self.raw - self.lifted) * self.seen)
        lifts = (lift.on(mesh, stencils) for lift in (self.lift, added) if lift)
        return sum(lifts, self.spectrum.differences(x, mesh)(stencils))

    def perturbed(self, rng: np.random.Generator) -> Reading:
        """Return it with one more draw of its noise."""
        phases = rng.choice([1, -1] if self.is_real else [1, -1, 1j, -1j], self.spectrum.outcomes)
        return replace(self, raw=self.raw + self.variance**0.5 * self.spectrum.of_blocks(phases))


class StateReader:
    """Reads each state once a step, from its fringes against the uniform state.

    Attributes:
        outcomes: The blocks into which the measured qubits cut each axis.
        is_whole: Whether every qubit is read.
    """

    def __init__(self, workspace: Workspace, device: Device) -> None:
        problem, plan = workspace.problem, workspace.plan
        grid, self._problem, self._plan = problem.grid, problem, plan
        self.device, self._samples, self._families = device, workspace.samples, [*workspace.models]
        self.is_whole = grid.num_qubits <= _WHOLLY_READ_QUBITS
        most = _READ_QUBITS[min(len(grid.axes), len(_READ_QUBITS)) - 1]
        self.outcomes = layout_of(grid if self.is_whole else capped(grid, most)).shape
        self._specs = {spec.family: spec for spec in plan.specs.values()}
        self._known: dict[int, tuple[np.ndarray, Reading]] = {}

    @cached_property
    def _own_samples(self) -> Samples:
        spectra = {family: self.spectrum(StateId(family)) for family in self._families}
        mesh, _ = mesh_of_run(self._problem, self._plan, spectra, self.is_whole)
        return Samples(self._problem.grid, 0.0, self._samples.tau, mesh)

    @property
    def samples(self) -> Samples:
        """The run's known functions, on a mesh that holds the readings."""
        samples = self._own_samples
        samples.start, samples.tau = self._samples.start, self._samples.tau
        samples.scalars = self._samples.scalars
        return samples

    def forget(self) -> None:
        """Drop the readings, so that a step depends on no earlier one's shots."""
        self._known.clear()

    def spectrum(self, name: StateId) -> Spectrum:
        """Return the modes that suit a state's walls."""
        kinds = ("exponential" if k == "fourier" else k for k in bases_of(self._specs[name.family]))
        return spectrum_for(tuple(kinds), self._samples.shape, self.outcomes)

    def unread_share(self, model: Representation, x: np.ndarray) -> float:
        """Return the fraction of a state that lies in features too fine for the measured qubits.

        The top quarter of the modes counts too, since what has passed them leaves its mark there.
        """
        scale, unit = (0.0, None) if self.is_whole else model.unit_state(x)
        if unit is None or not scale:
            return 0.0
        spectrum = spectrum_for(("cosine",) * len(self.outcomes), model.shape, self.outcomes)
        counts = (m.count if m.count == m.size else 3 * m.count // 4 for m in spectrum.basis)
        kept = tuple(map(slice, counts))
        read = spectrum.of_blocks(unit.blocks(self.outcomes)[0][0])[kept]
        return math.sqrt(max(1 - np.vdot(read, read).real, 0))

    def against_uniform(
        self, model: Representation, states: UnitStates, what: str, repeats: int = 1
    ) -> Interference:
        """Return the circuits that read some states' amplitudes, a part at a time."""
        phases = np.array([1, -1j][: 2 - model.is_real], complex)
        picks = np.tile(np.arange(states.count), repeats * len(phases))
        weights, label = phases.repeat(repeats * states.count), Label(f"amplitudes of {what}")
        return Interference(model, states, picks, weights, None, self.outcomes, label=label)

    def amplitudes(self, test: Interference, fringes: Fringes) -> tuple[np.ndarray, np.ndarray]:
        """Return the states' amplitudes in the blocks, and each state's variance in one mode."""
        shape = (2 - test.model.is_real, -1, test.states.count, *self.outcomes)
        means, variances = (each.reshape(shape) for each in fringes)
        amplitudes = np.tensordot([1, 1j][: len(means)], means.mean(axis=1), 1)
        variances = variances.sum(axis=(0, 1)).reshape(test.states.count, -1) / means.shape[1] ** 2
        return amplitudes * math.prod(self.outcomes) ** 0.5, variances.sum(axis=1)

    def unread(self, batch: Groups) -> list[Interference]:
        """Return the circuits for those states that have not been read."""
        return [test for *_, test in self._due(batch)]

    def read(
        self, batch: Groups, lasting: Iterable[TrainedState], is_ideal: bool = False
    ) -> list[dict[StateId, Reading]]:
        """Read each state of some groups, in at most one call to the device.

        Args:
            batch: The groups.
            lasting: The states whose readings serve for the rest of the step.
            is_ideal: Whether to compute the fringes instead, for a forecast.
        """
        due, known = self._due(batch), dict(self._known)
        tests = [test for *_, test in due]
        results = self.device.read(tests) if tests and not is_ideal else map(ideal, tests)
        for (name, state, scale, test), fringes in zip(due, results, strict=True):
            (amplitudes,), (variance,) = self.amplitudes(test, fringes)
            reading = self._reading(name, state, scale * amplitudes, scale**2 * variance)
            # Holding x keeps its id from being reused.
            known[id(state.x)] = state.x, reading
        self._known |= {
            id(state.x): known[id(state.x)] for state in lasting if id(state.x) in known
        }
        return [
            {n: known[id(s.x)][1] if id(s.x) in known else self._zero(n) for n, s in states.items()}
            for states in batch
        ]

    def modes_of(self, spectrum: Spectrum, values: Values) -> np.ndarray:
        """Return the coefficients of values, or rows of them, on the mesh."""
        mesh = self.samples.mesh
        return spectrum.series.unflattened(
            spectrum.pullback(np.empty(0), mesh.counted(values), (), mesh)
        )

    def _due(self, batch: Groups) -> list[tuple[StateId, TrainedState, float, Interference]]:
        due, taken = [], set(self._known)
        for name, state in (item for states in batch for item in states.items()):
            if id(state.x) not in taken:
                taken.add(id(state.x))
                scale, unit = state.model.unit_state(state.x)
                test = self.against_uniform(state.model, unit, name.key, _REPEATS)
                due.append((name, state, scale, test))
        return [each for each in due if each[2]]

    def _zero(self, name: StateId) -> Reading:
        zero = np.zeros(self.spectrum(name).resolution, complex)
        return Reading(self.spectrum(name), zero, None, 0, zero != 0, 0.0, True)

    def _reading(
        self, name: StateId, state: TrainedState, amplitudes: np.ndarray, variance: float
    ) -> Reading:
        spectrum, spec = self.spectrum(name), self._plan.specs.get(name, self._specs[name.family])
        # Less its boundary values, a state has few modes even if its ansatz holds those too.
        lift = None if state.model.takes_lift else self.samples.lift(spec)
        lifted = 0 if lift is None else self.modes_of(spectrum, lift.on(self.samples.mesh))
        raw = spectrum.of_blocks(amplitudes)
        seen = spectrum.seen(raw - lifted, variance)
        return Reading(spectrum, raw, lift, lifted, seen, variance, state.model.is_real)
