"""A field's estimated error by source, and what it is judged against."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._engines.workspace import Workspace
from ..._numerics.meshes.mesh import Mesh
from ..._problem.problem import statement_of
from ..._results.accuracy import ERROR_SOURCES
from ..fit_warnings import Finding
from .band import lengths
from .local_error import ANSATZ, DEVICE, SHOTS

# A definition is judged by its own fit alone, which may miss this many times the tolerance. It is
# often a derivative, whose error is rough and matters only by what it feeds into the fields.
INTERMEDIATE_SLACK = 5

# A field that varies by less than these shares of its norm and of its error is a constant.
_CONSTANT, _BLUR = 1e-12, 0.02
# Only what exceeds this many standard errors of the noise counts as bias.
_BIAS_SIGMAS = 2
# A field that noise has swamped is taken to be at least this fraction of the noise.
_LEAST_OF_NOISE = 1 / 3


class UnresolvedError(NamedTuple):
    """A field's features that fall between a mesh's points, whose error cannot be propagated.

    Attributes:
        share: Their share of the field's norm.
        norm: That norm, in the mesh's units.
        residuals: The sum of the run's relative residuals so far.
    """

    share: float = 0.0
    norm: float = 0.0
    residuals: float = 0.0


NOTHING_UNSEEN = UnresolvedError()


@dataclass
class FieldError:
    """One field's error by source. It holds plain data, for checkpoints.

    Attributes:
        error: The norm of the latest error.
        shares: Those of its shares.
        bias: The part of the shots' share that is no scatter, since the ridge holds steps back.
        norm: That of the field, less its error.
        first: That norm at the start.
        peak: Its largest value so far.
        offset: The real and the imaginary part of the field's mean at the start.
        swing: The field's largest distance from that constant so far.
        first_swing: That distance at the start, or 0 if the field was a constant.
        unseen: The latest `UnresolvedError`, with its largest norm so far.
        stray: The error of those features, which are taken to keep every residual.
    """

    error: float = 0.0
    shares: tuple[float, ...] = (0.0,) * len(ERROR_SOURCES)
    bias: float = 0.0
    norm: float = 0.0
    first: float | None = None
    peak: float = 0.0
    offset: tuple[float, float] = (0.0, 0.0)
    swing: float = 0.0
    first_swing: float = 0.0
    unseen: tuple[float, float, float] = (0.0, 0.0, 0.0)
    stray: float = 0.0

    def read(
        self,
        values: np.ndarray,
        errors: np.ndarray,
        rows: np.ndarray,
        draws: int,
        outside: float,
        mesh: Mesh,
        unseen: UnresolvedError,
    ) -> None:
        """Take a field's values and some `rows` of its error, on a mesh. The others are zero."""
        last, missed = UnresolvedError(*self.unseen), unseen.share * unseen.norm
        # Residuals are relative to the largest norm so far.
        self.unseen = unseen.share, (largest := max(unseen.norm, last.norm)), unseen.residuals
        self.stray += (unseen.residuals - last.residuals) * max(unseen.share, last.share) * largest
        beyond = math.hypot(outside, self.stray)
        sizes = np.zeros(len(ERROR_SOURCES) + 2 * draws)
        sizes[rows] = lengths(mesh.weighted(errors))
        shares = sizes[: len(ERROR_SOURCES)]
        noise = float(np.linalg.norm(sizes[len(ERROR_SOURCES) :])) / (draws or 1) ** 0.5
        known = errors[rows < len(ERROR_SOURCES)].sum(axis=0)
        # The error that a device was found to make already holds this run's sampling noise.
        unaudited = math.sqrt(max(noise**2 - shares[DEVICE] ** 2, 0))
        self.error = math.hypot(mesh.norm(known), unaudited, beyond)
        # A residual that was measured holds noise too, so only what stands out of that is a bias.
        self.bias = math.sqrt(max(shares[SHOTS] ** 2 - (_BIAS_SIGMAS * noise) ** 2, 0))
        shares = with_noise(shares, noise)
        shares[ANSATZ] = math.hypot(shares[ANSATZ], beyond)
        self.shares, truth = tuple(shares.tolist()), values - known
        # Noise adds to the norm, and a field that it has swamped may be far smaller.
        square = max(mesh.norm(truth) ** 2 - noise**2, (_LEAST_OF_NOISE * noise) ** 2)
        self.norm = math.sqrt(max(square + outside**2, missed**2))
        is_first = self.first is None
        if is_first:
            mean = complex(mesh.mean(truth))
            self.first, self.offset = self.norm, (mean.real, mean.imag)
        self.peak = max(self.peak, self.norm)
        self.swing = max(self.swing, mesh.norm(truth - complex(*self.offset)), missed)
        if is_first and not self._is_constant:
            self.first_swing = self.swing

    @classmethod
    def of(cls, ansatz: float, shots: float, optimizer: float, device: float) -> FieldError:
        """Take relative errors that are known by their size alone."""
        shares = ansatz, shots, optimizer, device
        return cls(math.hypot(*shares), shares, norm=1.0, peak=1.0, swing=1.0)

    def row(self) -> list[float]:
        """Return the error and its shares, relative to the field."""
        row = np.array([self.error, *self.shares]) / (self.norm or 1)
        return np.nan_to_num(row, nan=np.inf, posinf=np.inf).tolist()

    def heading(self, done: float) -> float:
        """Return the largest norm that the field is heading for, with a share of the run done."""
        return _extrapolated(self.first or 0, self.peak, done)

    def variation(self, done: float) -> float:
        """Return how far the field varies, so that an offset hides nothing, or its norm if less.

        A field that starts as a constant may only begin to vary late, so it is judged at the end.
        """
        if done == 1:
            return self.norm if self._is_constant else min(self.norm, self.swing)
        swing = _extrapolated(self.first_swing, self.swing, done) if self.first_swing else math.inf
        return min(self.heading(done), swing)

    @property
    def _is_constant(self) -> bool:
        return self.swing <= _CONSTANT * self.peak + _BLUR * self.error


def with_noise(shares: np.ndarray, noise: float) -> np.ndarray:
    """Count sampling noise as the shots', and take it out of the error that the device made."""
    shares = shares.copy()
    shares[SHOTS] = math.hypot(shares[SHOTS], noise)
    shares[DEVICE] = np.sqrt(max(shares[DEVICE] ** 2 - noise**2, 0))
    return shares


def _extrapolated(first: float, now: float, done: float) -> float:
    return first + (now - first) / (done or 1)


def findings(
    run: Workspace,
    field_errors: Mapping[str, FieldError],
    own: Mapping[str, np.ndarray],
    done: float,
    when: str,
) -> Iterator[Finding]:
    """Yield each field's error once a share of the run is `done`, given each one's `own` fit's."""
    definitions = {e.field for e in statement_of(run.problem).equations if e.kind == "definition"}
    # A field that holds nothing but rounding errors counts against the others. A rate, such as u_t,
    # is compared by what it adds over the run, so that the unit of time does not matter.
    span = abs(run.problem.t_span[1] - run.problem.t_span[0])
    units = {field: span if field.endswith("_t") else 1.0 for field in field_errors}
    largest = max(each.peak * units[field] for field, each in field_errors.items())
    for field, field_error in field_errors.items():
        least = 1e-8 * largest / units[field] or 1.0
        if field in definitions and field in own:
            sizes = own[field] / max(field_error.heading(done), least)
            shares, bias = with_noise(sizes[:-1], sizes[-1]), float(sizes[SHOTS])
            error = float(np.linalg.norm(shares))
            yield Finding(field, run.models[field], when, error, shares, bias, INTERMEDIATE_SLACK)
        elif field not in definitions and done:
            scale = max(field_error.variation(done), least)
            yield Finding(
                field,
                run.models[field],
                when,
                field_error.error / scale,
                np.array(field_error.shares) / scale,
                field_error.bias / scale,
                done=done,
                measure="its variation" if scale < field_error.norm else "its norm",
            )
