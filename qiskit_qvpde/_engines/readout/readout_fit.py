"""A fit measured by the readout construction."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._ansatz.representation import Frame
from ..._compiler.identity import StateId
from ..._compiler.plan import Fit
from ..._optimizers.optimizer import Calls, Fitted, Memory
from ..._overlaps.interference import Fringes, Interference
from ..._states.samples import Samples
from ..._states.trained_state import TrainedState
from ..posed import MeasuredFit, Part
from .framed_steps import assessed_in_frames, in_frames
from .read_residual import Blocks, ReadResidual, flat
from .readout_plan import Probe, ReadoutPlan, allotted, deviations_of
from .state_reader import StateReader


@dataclass(frozen=True, eq=False)
class Components:
    """The residual against the directions in which the unknowns can move, one after another.

    A step z along them cancels it where overlaps + matrix·z = 0.

    Attributes:
        noise: The overlaps' covariance is noiseᵀ·noise.
        blur: The squared error of each direction as it was read, which enters the matrix.
        slopes: Half the cost's gradient along the directions.
    """

    frames: list[Frame]
    linearization: ReadResidual
    overlaps: np.ndarray
    noise: np.ndarray
    matrix: np.ndarray
    blur: np.ndarray
    slopes: np.ndarray


class ReadoutFit(MeasuredFit):
    """Measures a fit's residual, divided by its operator's constant part, on n + 1 qubits.

    Args:
        fit: What to minimize.
        samples: The known functions.
        states: The trained states, and the unknowns at their warm starts.
        reader: What reads states from the device.
        allots_shots: Whether a call's shots go where the variance is.
        is_plain: Whether to leave the residual undivided.
    """

    omits_constant = False

    def __init__(
        self,
        fit: Fit,
        samples: Samples,
        states: Mapping[StateId, TrainedState],
        reader: StateReader,
        allots_shots: bool = False,
        is_plain: bool = False,
    ) -> None:
        super().__init__(fit, samples, states, reader.device)
        self._reader, self._allots_shots, self._is_plain = reader, allots_shots, is_plain

    def gauss_newton(self, limit: int | None, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Step along the directions in which the unknowns can move, and refine."""
        return in_frames(self, self._iterations(limit))

    def gauss_newton_calls(self, limit: int | None, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls of `gauss_newton`: those of the first step, and of each refinement."""
        first, later = self._calls(self.x0, False), self._calls(elsewhere, True)
        more = self._iterations(limit) - 1
        return [*(Calls(each, 1, 1) for each in first), *(Calls(each, 0, more) for each in later)]

    def assess(self, x: np.ndarray, cost: float) -> Fitted:
        """Measure how far from the minimum a search has stopped."""
        return assessed_in_frames(self, x)

    def project(self, x: np.ndarray, is_refining: bool) -> Components:
        """Measure the residual at x against its frames, in two calls to the device.

        Near the minimum the terms all but cancel, so when refining they are summed first.
        """
        from scipy.linalg import block_diag

        self.evaluations += 1
        (linearization,) = self._linearized([x])
        frames, plans = self._planned(x, linearization, is_refining)
        probes = [(i, probe) for i, each in enumerate(plans) for probe in each.probes]
        means = [each.own for each in plans]
        variances, read = [0 * own for own in means], dict[int, tuple[Interference, Fringes]]()
        for (i, probe), fringes in zip(probes, self._run(probes, frames), strict=True):
            mean, variance = probe.overlaps(fringes)
            means[i], variances[i] = means[i] + mean, variances[i] + variance
            read |= {i: (probe.test, fringes)} if probe.test.reference is None else {}
        directions = block_diag(*(frame.directions for frame in frames))
        overlaps = directions @ np.concatenate(means)
        errors = np.hstack([each.errors() for each in plans]) @ directions.T
        noise = np.vstack([directions.T * np.sqrt(np.concatenate(variances))[:, None], errors])
        matrix, blur, slopes = np.eye(len(overlaps)), 0 * overlaps, overlaps
        if not linearization.is_diagonal:
            excess, blur, pull = self._excess(frames, linearization, read)
            matrix, slopes = matrix + excess, slopes + pull
        return Components(frames, linearization, overlaps, noise, matrix, blur, slopes)

    def left(self, projection: Components, start: np.ndarray, end: np.ndarray) -> Blocks:
        """Return the residual after a move from where a projection was measured."""
        changes, linearization = [], projection.linearization
        for (name, model), spectrum in zip(self.models.items(), linearization.spectra, strict=True):
            states = (model.unit_state(x[self.spans[name]]) for x in (start, end))
            before, after = (scale * unit.blocks(spectrum.outcomes)[0][0] for scale, unit in states)
            changes.append(spectrum.of_blocks(after - before))
        return linearization.after(changes)

    def _calls(self, x: np.ndarray, is_refining: bool) -> list[list[Part]]:
        """Return the circuits of the two calls that `project` would make."""
        readings = self.cost_parts(x)
        _, plans = self._planned(x, self._linearized([x], is_ideal=True)[0], is_refining)
        return [readings, self._parts(p.test for each in plans for p in each.probes)]

    def measured_costs(self, points: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole cost at each point and its variance, from readings of the states."""
        values, variances = [], []
        for each in self._linearized(list(points)):
            self.evaluations += 1
            residual = flat(each.residual)
            errors = np.array([flat(other.residual) - residual for other in each.perturbed])
            powers = (np.abs(errors) ** 2).mean(axis=0)
            values.append(np.vdot(residual, residual).real - powers.sum())
            variances.append(4 * np.abs(residual) ** 2 @ powers + 2 * powers @ powers)
        return np.array(values), np.array(variances)

    def measured_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the cost's gradient, and its variance."""
        from scipy.linalg import block_diag

        projection = self.project(x, is_refining=True)
        chain = block_diag(*(frame.by_parameter() for frame in projection.frames))
        return chain @ projection.slopes, ((projection.noise @ chain.T) ** 2).sum(axis=0)

    def cost_parts(self, x: np.ndarray) -> list[Part]:
        """Return the circuits that read the states at x."""
        return self._parts(self._reader.unread([self._named(x)]))

    def gradient_parts(self, x: np.ndarray) -> list[Part]:
        """Return the circuits of a gradient."""
        return [part for call in self._calls(x, is_refining=True) for part in call]

    def _parts(self, tests: Iterable[Interference]) -> list[Part]:
        return [Part(self.fit.unknowns[0], slice(None), test) for test in tests]

    def _named(self, x: np.ndarray) -> dict[StateId, TrainedState]:
        """Return the fit's states, the unknowns last so that warm starts follow their sources."""
        states = self.states(x)
        return {name: states[name] for name in sorted(self._names, key=self.models.__contains__)}

    def _linearized(self, points: list[np.ndarray], is_ideal: bool = False) -> list[ReadResidual]:
        batch = [self._named(x) for x in points]
        readings = self._reader.read(batch, self._states.values(), is_ideal)
        pairs = zip(batch, readings, strict=True)
        return [ReadResidual(self.fit, self._reader, *pair, self._is_plain) for pair in pairs]

    def _planned(
        self, x: np.ndarray, linearization: ReadResidual, is_refining: bool
    ) -> tuple[list[Frame], list[ReadoutPlan]]:
        frames = [model.frame(x[self.spans[name]]) for name, model in self.models.items()]
        is_summed = is_refining or not self._reader.is_whole
        return frames, [ReadoutPlan(linearization, *each, is_summed) for each in enumerate(frames)]

    def _run(self, probes: list[tuple[int, Probe]], frames: list[Frame]) -> list[Fringes]:
        if not probes:
            return []
        shots, tests = self.device.shots, [probe.test for _, probe in probes]
        if not (shots and (self._allots_shots or self.device.is_allotted)):
            return self.device.read(tests)
        deviations = deviations_of([(probe, frames[i]) for i, probe in probes])
        return self.device.read(tests, allotted(deviations, shots), deviations)

    def _excess(
        self,
        frames: list[Frame],
        linearization: ReadResidual,
        read: Mapping[int, tuple[Interference, Fringes]],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find what the divisors leave of the operator, from the directions as they were read."""
        directions, blurs = [], []
        for i, (frame, spectrum) in enumerate(zip(frames, linearization.spectra, strict=True)):
            amplitudes, variances = self._reader.amplitudes(*read[i])
            directions.append(spectrum.of_blocks(np.tensordot(frame.directions, amplitudes, 1)))
            blurs.append(frame.directions**2 @ variances * linearization.bands[i].sum())
        images = [linearization.excess(i, rows) for i, rows in enumerate(directions)]

        def inner(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
            return (bras.reshape(len(bras), -1).conj() @ kets.reshape(len(kets), -1).T).real

        matrix = np.block(
            [[inner(d, each[i]) for each in images] for i, d in enumerate(directions)]
        )
        residual = linearization.residual
        pull = [
            sum(inner(a, b[None]) for a, b in zip(each, residual, strict=True)) for each in images
        ]
        return matrix, np.concatenate(blurs), np.concatenate(pull).ravel()
