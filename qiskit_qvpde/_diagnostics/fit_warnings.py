"""When a run's estimated error is worth a warning, and what that says."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._ansatz.representation import Representation
from .._compiler.plan import Fit
from .._errors import FitWarning, NoiseWarning, warn
from .._problem.problem import PDEProblem
from .._results.accuracy import ERROR_SOURCES
from .._settings import Settings
from .._states.ansatz_advice import outgrown, remedy_for_data
from .._states.selection import describe

# An error must grow this many times over, or pass the second share, to be warned of again.
_WORSE, _COLLAPSE = 5, 0.5
# Noise is said to swamp a field past this error.
_SWAMPED = 0.1
# Chance seldom makes the device's share this many times the typical size of sampling noise.
_STANDS_OUT = 2
# Advice aims this many times below the tolerance, since the estimate is itself uncertain.
_ADVICE_MARGIN = 3


@dataclass(frozen=True)
class Finding:
    """A family's estimated error, relative to what it is judged against.

    Attributes:
        when: Where in the run it stands, in words.
        shares: The parts that the `ERROR_SOURCES` make.
        bias: The part of the shots' share that comes of ridge regularization.
        slack: How many times the tolerance it may be.
        done: The share of the run's steps that it has been collected over.
        measure: What it is relative to, in words.
    """

    family: str
    model: Representation
    when: str
    error: float
    shares: np.ndarray
    bias: float = 0.0
    slack: float = 1.0
    done: float = 1.0
    measure: str = "its norm"

    def share(self, name: str) -> float:
        """Return one of the `ERROR_SOURCES`."""
        return float(self.shares[ERROR_SOURCES.index(name)])

    @property
    def largest(self) -> str:
        """The largest share's name."""
        return ERROR_SOURCES[int(np.argmax(self.shares))]

    @property
    def is_noise(self) -> bool:
        """Whether that share comes of measuring."""
        return self.largest in ("shots", "device")


@dataclass
class FitWarnings:
    """Warns of each trouble once, and again if it gets much worse. It holds plain data.

    Attributes:
        tolerance: The relative error that a field may have.
        sizes: Each family's largest norm so far.
        warned: The latest warning on each topic.
        errors: The error that each field had when it was last warned of.
    """

    tolerance: float
    sizes: dict[str, float] = field(default_factory=dict)
    warned: dict[str, str] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)

    def resume(self, memory: Mapping[str, Any]) -> None:
        """Take up what any release stored, and issue its warnings again."""
        self.sizes, self.errors = memory["sizes"], memory.get("errors", {})
        for topic, message in memory["warned"].items():
            self._issue(topic, message)

    def size(self, family: str, norm: float = 0.0) -> float:
        """Return the norm against which a family's residuals count: the largest that it has had."""
        size = self.sizes.setdefault(family, 0.0)
        if norm > size:
            size = self.sizes[family] = norm
        # A state that holds nothing but rounding errors counts against the others.
        least = 1e-8 * max(self.sizes.values())
        return (size if size > least else least) or 1.0

    def read_in(self, problem: PDEProblem, name: str, model: Representation, misfit: float) -> None:
        """Judge the fit of the initial data, unless the field has been warned of."""
        if misfit > self.tolerance and name not in self.errors:
            self.errors[name] = misfit
            remedy = remedy_for_data(problem, name, model, self.tolerance)
            self._once(
                f"start {name}",
                f"The ansatz for {name}, {describe(model.ansatz)}, is too small for the "
                f"initial data: the relative residual is {misfit:.2%}. Give it {remedy}.",
            )

    def judge(self, found: Finding, options: Settings) -> None:
        """Warn of an error past the tolerance, unless one nearly as large has been warned of."""
        name, error, last = found.family, found.error, self.errors.get(found.family, 0.0)
        is_worse = last < _COLLAPSE and error > min(_WORSE * last, max(_COLLAPSE, 2 * last))
        if error > found.slack * self.tolerance and is_worse:
            # Advice on noise is for the whole run, so it already allows for what is to come.
            self.errors[name] = error / (found.done**0.5 if found.is_noise else 1)
            topic = "noise" if found.is_noise or self._blames_gates(found, options) else "fit"
            self._issue(f"{topic} {name}", self.message(found, options))

    def message(self, found: Finding, options: Settings) -> str:
        """Give an error, its largest share and the remedy. Unmitigated gate noise comes first."""
        name, amount = f"{found.family}{found.when}", f"{_percent(found.error)} of {found.measure}"
        device, shots = found.share("device"), found.share("shots")
        if found.largest == "device" and options.has_raw_noise:
            return (
                f"Unmitigated gate noise has the largest share of an error in {name} of about "
                f"{amount}. {_MITIGATE}"
            )
        if found.largest == "device":
            sampling = (
                f"More shots would remove only the {_percent(shots)} that sampling adds."
                if device > _STANDS_OUT * shots
                else f"Sampling, which adds {_percent(shots)}, may be part of it: four times the "
                "shots would tell."
            )
            return (
                f"The device has the largest share of an error in {name} of about {amount}. "
                f"{_LEFT_BY_MITIGATION} {sampling}"
            )
        if found.largest == "shots":
            verb = "swamps" if found.error > _SWAMPED else "disturbs"
            text = (
                f"Sampling noise {verb} {name}: it adds up to about {amount}, and the shots have "
                f"the largest share. It takes about {self._shots(found, options)}."
            )
            if options.mitigation is not None:
                text += " That will not lower what mitigation leaves, which this noise may hide."
        else:
            excess = found.error / found.done / self.tolerance
            cause = outgrown(found.model, excess) if found.largest == "ansatz" else _STALLED
            text = (
                f"The fit of {found.family} is poor{found.when}: carried through the equations, "
                f"its residuals sum to {amount}. The largest share is the {found.largest}'s: "
                f"{cause}."
            )
        if self._blames_gates(found, options):
            return f"{RAW_NOISE} {text}"
        return text

    def _blames_gates(self, found: Finding, options: Settings) -> bool:
        """Whether unmitigated gate noise matters, or may lie hidden under the sampling noise."""
        return options.has_raw_noise and (found.is_noise or found.share("device") > self._target)

    @property
    def _target(self) -> float:
        """Return the error that advice aims for."""
        return self.tolerance / _ADVICE_MARGIN

    def unsettled(self, fit: Fit, doubt: float, slack: float) -> None:
        """Judge sweeps that did not settle, or a derivative that is partly noise."""
        name, is_derivative = fit.unknowns[0].family, fit.is_explicit
        if doubt > self.tolerance * slack:
            cause = (
                "it differences a truncated state on a fine grid. Use a larger bond or fewer qubits"
                if is_derivative
                else "its sweeps did not settle, so its equation is singular or too stiff. Take "
                "more steps or fewer qubits, or check its coefficients"
            )
            message = f"The fit of {name} is poor, and may be off by {min(doubt, 1):.0%}: {cause}."
            self._once(f"sweeps {name}", message)

    def blurred(self, name: str, share: float) -> None:
        """Add up what a matrix product's filters have changed, and judge that."""
        topic = f"blur {name}"
        total = self.errors[topic] = self.errors.get(topic, 0.0) + share
        if total > self.tolerance:
            # No larger bond would help, so the estimate is not to advise one.
            self.errors[name] = 1.0
            self._once(
                topic,
                f"The fit of {name} is poor, and may be off by {min(total, 1):.0%}. On an axis "
                "this fine a derivative is smoothed a little, to keep its rounding in check, and "
                f"that blurs the narrow features of {name}. No smoothing is needed up to "
                "num_qubits=16, or up to 24 if a*u_xx is written as diff(a*u_x, x) - a_x*u_x. "
                "Shorten the axis to fit those.",
            )

    def unread(self, name: str, share: float) -> None:
        """Judge the share of a field that is too fine for the qubits that the device reads."""
        if share > self.tolerance:
            self.errors[name] = 1.0
            self._once(
                f"unread {name}",
                f"The fit of {name} may be off by {share:.0%}: that much of it lies in features "
                "too fine to be read, since above 16 qubits the readout construction measures only "
                "the leading ones. Use 16 qubits or fewer in all, shortening the axes if need be, "
                "or run without shots.",
            )

    def drift(self, factors: tuple[float, float] | None) -> None:
        """Report a damping factor that has changed from one calibration to the next."""
        if factors is not None:
            self._once(
                "noise drift",
                f"The device's noise has drifted: a circuit's damping factor went from "
                f"{factors[0]:.3f} to {factors[1]:.3f} between two calibrations, so the steps "
                f"between them may be off by {abs(factors[1] / factors[0] - 1):.0%} of their "
                "length. Calibrate more often, as with DampingMitigation(interval=1).",
            )

    def unsolvable(self, name: str, misfit: float) -> None:
        """Report a constraint that ignores a constant and keeps a large residual."""
        self._once(
            f"mean {name}",
            f"The constraint on {name} keeps a relative residual of {misfit:.2%}. Its source may "
            "have a nonzero mean, which no periodic or Neumann solution meets; subtract that.",
        )

    def mismatch(self, name: str, model: Representation) -> None:
        """Name a cause that the estimate can only call a small ansatz."""
        self._once(
            f"walls {name}",
            f"The modes of {describe(model.ansatz)} do not meet the boundaries of {name}, which "
            "can leave a large error. Use ansatz=None, or a complete basis.",
        )

    def approximation(self, name: str, error: float, tolerance: float, degree: int) -> None:
        """Judge the polynomial that stands for an analytic function."""
        if error > tolerance:
            self._once(
                f"function {name}",
                f"A polynomial of degree {degree} follows {name} only to {error:.1e} over the "
                f"state's range, not to function_tolerance={tolerance:g}. The function is nearly "
                "singular there: smooth it, or raise the tolerance.",
            )

    def _shots(self, found: Finding, options: Settings) -> str:
        """Name the shots that would leave a third of the tolerance at the end of the run."""
        target, share = self._target, found.share("shots")
        # Scatter adds up as a random walk. Damping's bias adds up in step, and fades more slowly.
        scatter = min(share, 1e3) / found.done**0.5 / target
        factor = max(scatter**2, (min(found.bias / found.done, 1) / target) ** 3)
        name = "total_shots" if options.total_shots else "shots"
        if (shots := options.total_shots or options.shots) is None:
            return f"an estimator {math.sqrt(factor):.0f} times as precise"
        return f"{name}={int(float(f'{min(shots * factor, 9e18):.1e}')):_}"

    def _once(self, topic: str, message: str) -> None:
        if topic not in self.warned:
            self._issue(topic, message)

    def _issue(self, topic: str, message: str) -> None:
        self.warned[topic] = message
        warn(message, NoiseWarning if topic.startswith("noise") else FitWarning)


_STALLED = "the optimizer has stalled. Give it more iterations, or use the default, GaussNewton()"
_MITIGATE = (
    "It shrinks every reading by an unknown factor, whatever the shots. Pass "
    "mitigation=DampingMitigation(); if that finds too little signal, the circuits are too deep."
)
RAW_NOISE = f"Unmitigated gate noise may be the first cause. {_MITIGATE}"
_LEFT_BY_MITIGATION = (
    "Mitigation leaves an error where gate noise damps some states more than others. Use a less "
    "noisy backend, or shallower circuits: fewer qubits, modes or layers. If the noise drifts, "
    "lower the interval."
)


def _percent(share: float) -> str:
    return f"{min(share, 99):.2%}"
