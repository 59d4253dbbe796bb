"""Finds equations that amplify a wave the faster the shorter it is, as backward diffusion does.

That is Hadamard's ill-posedness. It belongs to the equations and the direction of time, so it is
read off their symbol, with the coefficients frozen at the initial data, and not off any scheme.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._compiler.conditions import Conditions
from .._compiler.jets import Jet, partial_derivative
from .._errors import InputError, StabilityWarning, warn
from .._numerics.meshes.lattices import lattice
from .._problem.formulas import TIME, Scalar, evaluate
from .._problem.grid import capped, points_at
from .._problem.problem import PDEProblem, statement_of

_PROBED_QUBITS, _PROBED_TIMES = 8, 5
# So many half waves along an axis stand for the limit of short waves.
_SHORT = 2.0**20
# The factor by which the shortest wave that is held may grow over a run, and do no harm.
_HARMLESS_GROWTH = 2
# Differences spread a kink in the initial data over fewer points than this.
_KINK_POINTS = 7


def check_well_posed(problem: PDEProblem, resolution: Sequence[int]) -> bool:
    """Warn of an ill-posed problem that matters with so many modes an axis, and say whether."""
    try:
        with np.errstate(all="ignore"):
            symbol = _Symbol(problem)
            start, stop = problem.t_span
            growth = symbol.runaway(stop - start, resolution)
            if not growth.max() > math.log(_HARMLESS_GROWTH):
                return False
            is_reversed = not symbol.runaway(start - stop, resolution).any()
    except (InputError, np.linalg.LinAlgError):
        # A coefficient is not known before the run, or a constraint has no symbol to invert.
        return False
    remedy = "Check the signs of the highest derivatives, or add a higher one that damps"
    if is_reversed:
        remedy = (
            f"Reverse t_span to ({stop:g}, {start:g}) if the data belongs to t = {stop:g}, as an "
            "option's payoff belongs to its expiry. Otherwise change the sign of the diffusion"
        )
    place = "" if growth.all() else f" near {symbol.place(int(growth.argmax()))}"
    warn(
        f"The problem is ill-posed from t = {start:g} to {stop:g}{place}: as in backward "
        "diffusion, the shorter a wave is, the faster it grows. The shortest that the solution "
        f"holds grows about e^{growth.max():.3g}-fold, and more steps or qubits cannot help. "
        f"{remedy}.",
        StabilityWarning,
    )
    return True


class _Symbol:
    """What the linearized equations multiply a plane wave by, at some places and times."""

    def __init__(self, problem: PDEProblem) -> None:
        statement = self._statement = statement_of(problem)
        self._axes, self._shape = problem.grid.axes, capped(problem.grid, _PROBED_QUBITS).shape
        lines = map(points_at, self._axes.values(), map(lattice, problem.grid.shape, self._shape))
        self._points = dict(zip(self._axes, np.ix_(*lines), strict=True))
        self._start, jets = problem.t_span[0], Conditions(statement).jets
        bodies = {e.field: e.body for e in statement.equations if e.kind != "definition"}
        self._fields = sorted(bodies, key=lambda field: field not in statement.evolving)
        slopes = {
            (field, jet): partial_derivative(expression, symbol)
            for field, body in bodies.items()
            for expression in [jets.expression(body)]
            for symbol, jet in jets.within(expression).items()
            if not jet.conjugated
        }
        count = _PROBED_TIMES if any(slope.has(TIME) for slope in slopes.values()) else 1
        times = np.linspace(*problem.t_span, count).reshape(-1, *[1] * len(self._axes))
        self._coefficients: dict[tuple[str, Jet], np.ndarray] = {}
        self._reads_data = False
        for (field, jet), slope in slopes.items():
            read = jets.within(slope)
            if slope.has(Scalar) or any(j.field not in statement.evolving for j in read.values()):
                # Neither a reaction nor a field's own transport can decide the matter.
                if len(jet.axes) > (jet.field == field):
                    raise InputError(f"{slope} is not known before the run.")
                continue
            self._reads_data |= bool(read and jet.axes)
            values = {symbol.name: self._initial(each) for symbol, each in read.items()}
            found = evaluate(slope, {**self._points, **values, TIME.name: times})
            found = np.where(np.isfinite(found), found, 0)
            self._coefficients[field, jet] = np.broadcast_to(found, (count, *self._shape))
        self._count = count

    def runaway(self, span: float, resolution: Sequence[int]) -> np.ndarray:
        """Return the shortest held wave's e-foldings at each place where growth has no bound."""
        longest = np.array([math.pi / (axis.stop - axis.start) for axis in self._axes.values()])
        units = np.eye(len(longest))
        diagonals = [a + s * b for a, b in itertools.combinations(units, 2) for s in (1, -1)]
        worst = np.zeros(self._shape)
        for direction in [*units, *diagonals]:
            short, shorter = (self._fastest(n * _SHORT * direction * longest, span) for n in (1, 2))
            order = np.log2(shorter.real / short.real)
            # The slope of a varying coefficient of dispersion passes for growth of a lower order.
            is_leading = order > np.log2(np.abs(shorter / short)) - 0.5
            is_unbounded = (short.real > 1e-12 * np.abs(short)) & (order > 0.5)
            is_unbounded &= is_leading | ((order > 1.5) & self._has_uniform_top())
            if is_unbounded.any():
                held = self._fastest(direction * longest * resolution, span).real
                worst = np.maximum(worst, (held * is_unbounded).clip(0).mean(axis=0))
        if not (self._reads_data and worst.any()):
            return worst
        from scipy import ndimage

        return ndimage.minimum_filter(worst, _KINK_POINTS)

    def place(self, index: int) -> str:
        """Put a place into words."""
        indices = zip(self._points.items(), np.unravel_index(index, self._shape), strict=True)
        return ", ".join(f"{x} = {line.flat[k]:.3g}" for (x, line), k in indices)

    def _has_uniform_top(self) -> bool:
        top = max((len(jet.axes) for _, jet in self._coefficients), default=0)
        highest = (c for (_, jet), c in self._coefficients.items() if len(jet.axes) == top)
        return all((each == each.flat[0]).all() for each in highest)

    def _fastest(self, wavenumbers: np.ndarray, span: float) -> np.ndarray:
        """Return the exponent over a span of time that has the largest real part."""
        waves, size = dict(zip(self._axes, wavenumbers, strict=True)), len(self._fields)
        matrix = np.zeros((self._count, *self._shape, size, size), complex)
        for (field, jet), values in self._coefficients.items():
            factor = math.prod(1j * waves[x] for x in jet.axes)
            matrix[..., self._fields.index(field), self._fields.index(jet.field)] += factor * values
        n = len(self._statement.evolving)
        rates = matrix[..., :n, :n]
        if n < size:
            rates = rates - matrix[..., :n, n:] @ np.linalg.solve(
                matrix[..., n:, n:], matrix[..., n:, :n]
            )
        exponents = span * (rates[..., 0] if n == 1 else np.linalg.eigvals(rates))
        return np.take_along_axis(exponents, exponents.real.argmax(-1)[..., None], -1)[..., 0]

    def _initial(self, jet: Jet) -> np.ndarray:
        formula = self._statement.initial[jet.field]
        values = evaluate(formula, {**self._points, TIME.name: self._start})
        values = np.broadcast_to(values, self._shape)
        for x in jet.axes:
            values = np.gradient(values, self._points[x].ravel(), axis=list(self._axes).index(x))
        return values.conj() if jet.conjugated else values
