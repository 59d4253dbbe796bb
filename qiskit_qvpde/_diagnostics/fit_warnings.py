"""When a failed fit, a small ansatz or sampling noise is worth a warning, and what it says."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from .._errors import FitWarning, NoiseWarning, warn
from .._problem.problem import PDEProblem
from .._representations.matrix_product.initial import bond_for
from .._representations.protocol import Representation
from .._representations.selection import describe
from .._representations.state import TrainedState
from ..library._matrix_product import staircase_of

# An intermediate's error reaches the fields only through one term, so it may be this much larger.
_INTERMEDIATE_SLACK = 5
_WIDEST_PROBED_BOND = 128


@dataclass
class FitWarnings:
    """Warns once of each trouble. All that it remembers is plain data, for checkpoints.

    Attributes:
        tolerance: The relative misfit that a field may collect over the run.
        steps: The run's number of steps.
        sizes: Each family's largest norm so far.
        misfits: Each field's summed relative residuals.
        survivals: The share of each field's misfit that outlasts a step, if its equation damps it.
        persistence: The share of any error that outlasts a step, if that is known.
        shrinkage: How far the fields have decayed from their largest norms.
        noises: Each field's accumulated noise.
        signals: Each field's largest step so far, less its noise.
    """

    tolerance: float
    steps: int
    sizes: dict[str, float] = field(default_factory=dict)
    misfits: dict[str, float] = field(default_factory=dict)
    survivals: dict[str, float] = field(default_factory=dict)
    persistence: float | None = None
    shrinkage: float = 1.0
    noises: dict[str, float] = field(default_factory=dict)
    signals: dict[str, float] = field(default_factory=dict)
    warned: dict[str, str] = field(default_factory=dict)

    def size(self, family: str, norm: float = 0.0) -> float:
        """Return the norm against which a family's errors count: the largest that it has had."""
        self.sizes[family] = max(self.sizes.get(family, 0.0), norm)
        # A state that holds nothing but rounding errors counts against the others.
        return max(self.sizes[family], 1e-8 * max(self.sizes.values())) or 1.0

    def shrink(self, norms: Mapping[str, float]) -> None:
        """Note the fields' norms, since an error that outlasts a decay matters more."""
        if self.persistence is not None:
            shares = [norm / self.size(name) for name, norm in norms.items()]
            self.shrinkage = max(1e-6, *shares) if any(shares) else 1.0

    def read_in(self, problem: PDEProblem, name: str, state: TrainedState, misfit: float) -> None:
        """Judge the fit of the initial data."""
        if misfit > self.tolerance:
            remedy = "more modes or layers, or a basis that suits the boundaries"
            if staircase := state.model.staircase:
                widest = max(_WIDEST_PROBED_BOND, 2 * staircase.bond)
                bond, _ = bond_for(problem, name, self.tolerance / 20, widest)
                remedy = f"a larger bond, such as bond_dimension={bond}"
            self._warn(
                f"fit {name}",
                f"The ansatz for {name}, {describe(state.model.ansatz)}, is too small for the "
                f"initial data: the relative residual is {misfit:.2%}. Give it {remedy}.",
            )

    def fitted(
        self,
        family: str,
        model: Representation,
        misfit: float,
        kind: str,
        time: float,
        is_free: bool,
    ) -> None:
        """Judge one step's fits of a family. A constraint `is_free` if it ignores a constant."""
        what, limit = "its relative residual is", _INTERMEDIATE_SLACK * self.tolerance
        if kind == "evolution":
            survival = min(self.survivals.get(family, 1.0), self.persistence or 1)
            self.misfits[family] = survival * (self.misfits.get(family, 0.0) + misfit)
            misfit = self.misfits[family] / self.shrinkage
            what, limit = "its relative residuals sum to", self.tolerance
        if misfit <= limit:
            return
        causes = [
            "the optimizer has stalled",
            f"the solution has outgrown {describe(model.ansatz)}, which is then too small and "
            f"needs {_wider(model, misfit / limit) or 'more modes or layers'}",
        ]
        is_complete = model.basis and all(modes.count == modes.size for modes in model.basis)
        if is_complete or (model.staircase and not _wider(model, 1)):
            causes[1] = "the implicit step is nearly singular and needs to be shorter"
        if is_free:
            causes[0] = "its source has a nonzero mean, which no periodic or Neumann solution meets"
        self._warn(
            f"fit {family}",
            f"The fit of {family} is poor at t = {time:g}: {what} {misfit:.2%}. Either "
            f"{', or '.join(causes)}.",
        )

    def spectrum(
        self, name: str, state: TrainedState, noise: float, time: float, is_strict: bool
    ) -> None:
        """Judge a field by its own highest modes: strictly, if its series converges slowly."""
        model, share = state.model, state.model.tail(state.x) / (state.norm or 1)
        if (
            share
            > (0.5 if is_strict else _INTERMEDIATE_SLACK) * self.tolerance
            + 2 * noise * self.steps**0.5
        ):
            self._warn(
                f"fit {name}",
                f"At t = {time:g}, {share:.0%} of {name} lies in the highest modes of "
                f"{describe(model.ansatz)}, so the solution has outgrown it. Give it more modes.",
            )

    def mismatch(self, name: str, model: Representation) -> None:
        """Say beforehand what a measured run would not notice."""
        self._warn(
            f"walls {name}",
            f"The modes of {describe(model.ansatz)} do not meet the boundaries of {name}, which "
            "can leave a large error, and a measured run has no residual to show it. Use "
            "ansatz=None, or a complete basis.",
        )

    def noise(self, name: str, step: float, noise: float, shots: int | None) -> None:
        """Judge a step's noise against its length, both relative to the field's largest norm."""
        signal = math.sqrt(max(step**2 - 2 * noise**2, 0))
        signal = self.signals[name] = max(self.signals.get(name, 0.0), signal)
        kept = (self.persistence or 1) * self.noises.get(name, 0.0)
        total = self.noises[name] = math.hypot(kept, noise)
        # Noise that would add up to less than this over the run is harmless.
        harmless = 0.04 / self.steps**0.5
        if noise > max(harmless, min(2 * signal, 0.01)):
            excess = noise / max(harmless / 2, min(signal / 2, 0.005))
            change = (
                f"against a change of about {signal:.2%}" if signal else "which hides the change"
            )
            finding = f"the step of {name}: it is {noise:.2%} of the field a step, {change}"
        elif total > 0.1 * self.shrinkage:
            excess = total / (0.02 * self.shrinkage)
            finding = (
                f"{name}: over the steps so far it adds up to {total / self.shrinkage:.0%} of it"
            )
        else:
            return
        remedy = f"an estimator {excess:.0f} times as precise"
        if shots is not None:
            remedy = f"shots={int(float(f'{shots * excess**2:.1e}')):_}"
        message = f"Sampling noise swamps {finding}. It takes about {remedy}."
        self._warn(f"noise {name}", message)

    def approximation(self, name: str, error: float, tolerance: float, degree: int) -> None:
        """Judge the polynomial that stands for an analytic function."""
        if error > tolerance:
            self._warn(
                f"function {name}",
                f"A polynomial of degree {degree} follows {name} only to {error:.1e} over the "
                f"state's range, not to function_tolerance={tolerance:g}. The function is nearly "
                "singular there: smooth it, or raise the tolerance.",
            )

    def repeat(self) -> None:
        """Issue every warning again."""
        earlier, self.warned = self.warned, {}
        for topic, message in earlier.items():
            self._warn(topic, message)

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self.warned[topic] = message
            warn(message, NoiseWarning if topic.startswith("noise") else FitWarning)


def _wider(model: Representation, excess: float) -> str:
    """Name a bond to try, for a matrix product whose misfit is `excess` times too large."""
    if (staircase := staircase_of(model.ansatz)) is None:
        return ""
    # The smallest bonds hold next to nothing, so their misfit says little.
    bond = max(staircase.bond * (2 if excess < 4 else 4), 8)
    bond = min(bond, 2 ** (staircase.num_qubits // 2))
    return f"a larger bond, such as bond_dimension={bond}" if bond > staircase.bond else ""
