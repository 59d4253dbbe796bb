"""Watches a run, so that a failed fit, a small ansatz, noise or a blow-up is never silent."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from .._errors import BlowUpError, FitWarning, NoiseWarning, warn
from .._evaluation.models import SeriesModel, Trained
from .ansatze import describe

# An intermediate's error reaches the fields only through one term, so it may be this much larger.
_INTERMEDIATE_SLACK = 5


@dataclass
class Growth:
    """Tells a blow-up from growth that the steps resolve, by each field's largest value."""

    peaks: dict[str, list[float]] = field(default_factory=dict)

    def check(self, name: str, old: np.ndarray, new: np.ndarray, time: float) -> None:
        """Raise if a field is not finite, or jumps while far above where it began."""
        before, after = float(np.abs(old).max()), float(np.abs(new).max())
        peak = max(before, after)
        if name not in self.peaks or not self.peaks[name][0]:
            self.peaks[name] = [peak, peak]
        first, record = self.peaks[name]
        self.peaks[name][1] = max(record, peak)
        has_blown_up = not after < 1e100
        if not has_blown_up and peak >= record and peak > 10 * first:
            jump = float(np.abs(new - old).max()) / peak
            has_blown_up = jump > 1.2 or (jump > 0.5 and peak > 1e12 * first)
        if has_blown_up:
            raise BlowUpError(
                f"{name} blew up at t = {time:g}: its largest value went from {before:.3g} to "
                f"{after:.3g} in one step. Take more steps or an implicit scheme; if that changes "
                "nothing, the solution itself ends here. The steps so far are in error.result."
            )


@dataclass
class Monitor:
    """Warns once of each trouble. All that it remembers is plain data, for checkpoints.

    Attributes:
        tolerance: The relative misfit that a field may collect over the run.
        steps: The run's number of steps.
        sizes: Each family's largest norm so far.
        misfits: Each field's summed relative residuals.
        survivals: The share of each field's misfit that outlasts a step, if its equation damps it.
        signals: Each field's largest step so far, less its noise.
    """

    tolerance: float
    steps: int
    sizes: dict[str, float] = field(default_factory=dict)
    misfits: dict[str, float] = field(default_factory=dict)
    survivals: dict[str, float] = field(default_factory=dict)
    signals: dict[str, float] = field(default_factory=dict)
    warned: list[str] = field(default_factory=list)

    def size(self, family: str, norm: float) -> float:
        """Return the norm against which a family's errors count: the largest that it has had."""
        self.sizes[family] = max(self.sizes.get(family, 0.0), norm)
        return self.sizes[family] or 1.0

    def read_in(self, name: str, state: Trained, misfit: float) -> None:
        """Judge the fit of the initial data."""
        if misfit > self.tolerance:
            self._warn(
                f"fit {name}",
                f"The ansatz for {name}, {describe(state.model.ansatz)}, is too small for the "
                f"initial data: the relative residual is {misfit:.2%}. Give it more modes or "
                "layers, or a basis that suits the boundaries.",
            )

    def fitted(self, family: str, state: Trained, misfit: float, kind: str, time: float) -> None:
        """Judge one step's fits of a family."""
        if kind == "evolution":
            misfit += self.survivals.get(family, 1.0) * self.misfits.get(family, 0.0)
            self.misfits[family] = misfit
        if misfit <= self.tolerance * (1 if kind == "evolution" else _INTERMEDIATE_SLACK):
            return
        what = (
            "its relative residuals sum to" if kind == "evolution" else "its relative residual is"
        )
        cause = {
            "constraint": "The constraint has no solution, as when the source of a periodic or "
            "Neumann problem has a nonzero mean, or the solution has outgrown",
        }.get(kind, "The optimizer has stalled, or the solution has outgrown")
        self._warn(
            f"fit {family}",
            f"The fit of {family} is poor at t = {time:g}: {what} {misfit:.2%}. {cause} its ansatz, "
            f"{describe(state.model.ansatz)}, which is then too small: give it more modes or layers.",
        )

    def spectrum(self, name: str, state: Trained, noise: float, time: float) -> None:
        """Judge a measured field by its own highest modes, since its residual is not measured."""
        model = state.model
        if not isinstance(model, SeriesModel):
            return
        energies, is_top = np.abs(model.coefficients(state.x)) ** 2, np.zeros(model.counts, bool)
        for axis, modes in enumerate(model.basis):
            heights = np.abs(modes.wavenumbers)
            is_top.swapaxes(axis, -1)[..., heights > 0.85 * heights.max()] |= (
                modes.count < modes.size
            )
        share = math.sqrt(energies[is_top].sum()) / (state.norm or 1)
        if share > _INTERMEDIATE_SLACK * self.tolerance + 2 * noise * self.steps**0.5:
            self._warn(
                f"fit {name}",
                f"At t = {time:g}, {share:.0%} of {name} lies in the highest modes of "
                f"{describe(model.ansatz)}, so the solution has outgrown it. Give it more modes; a "
                "run without shots or a backend shows the residual.",
            )

    def noise(self, name: str, step: float, noise: float, shots: int | None) -> None:
        """Judge a step's noise against its length, both relative to the field's norm."""
        signal = math.sqrt(max(step**2 - 2 * noise**2, 0))
        signal = self.signals[name] = max(self.signals.get(name, 0.0), signal)
        # Noise that would add up to under 2 % is harmless, and over 30 % never is.
        harmless = 0.02 / self.steps**0.5
        if noise <= min(max(2 * signal, 2 * harmless), 15 * harmless):
            return
        factor = (noise / min(max(signal / 2, harmless), 5 * harmless)) ** 2
        remedy = f"an estimator {factor**0.5:.0f} times as precise"
        if shots is not None:
            remedy = f"shots={int(float(f'{shots * factor:.1e}')):_}"
        self._warn(
            f"noise {name}",
            f"Sampling noise swamps the step of {name}: it is {noise:.2%} of the field a step, "
            f"against a change of about {signal:.2%}. It takes about {remedy}.",
            NoiseWarning,
        )

    def approximation(self, name: str, error: float, tolerance: float, degree: int) -> None:
        """Judge the polynomial that stands for an analytic function."""
        if error > tolerance:
            self._warn(
                f"function {name}",
                f"A polynomial of degree {degree} follows {name} only to {error:.1e} over the "
                f"state's range, not to function_tolerance={tolerance:g}. The function is nearly "
                "singular there: smooth it, or raise the tolerance.",
            )

    def _warn(self, topic: str, message: str, category: type = FitWarning) -> None:
        if topic not in self.warned:
            self.warned.append(topic)
            warn(message, category)
