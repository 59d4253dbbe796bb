"""Whether a step amplifies the ansatz's modes more than the equation does, judged before a run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from .._compiler.plan import previous
from .._compiler.schemes import Tableau
from .._compiler.step import compile_rates
from .._costs.direct import DirectSolver
from .._errors import StabilityWarning, warn
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, statement_of
from .._representations.known import Samples
from .._representations.models import Model, SeriesModel
from .._series.modes import Modes

# The factor of spurious growth over a whole run that counts as unstable.
_GROWTH = 2.0
_MAX_MODES, _MAX_ENTRIES = 48, 2**22
_MAX_STEPS = 10**9
_POWER_ITERATIONS = 24
# The e-foldings that carry a rounding error to a thousandth of the state.
_ROUNDING_GROWTH = 30


class Linearization:
    """The equations linearized at one state, along a sample of the modes that the ansätze hold.

    Args:
        problem: The equations.
        tableau: The scheme.
        state: Each evolving field's values.
        models: The ansätze. A field without a series can hold every mode of the grid.
        time: When the coefficients are taken.

    Attributes:
        decay: For each field, the slowest rate at which its highest modes die away.
    """

    def __init__(
        self,
        problem: PDEProblem,
        tableau: Tableau,
        state: Mapping[str, np.ndarray],
        models: Mapping[str, Model],
        time: float,
    ) -> None:
        self._tableau, self._span = tableau, problem.t_span[1] - problem.t_span[0]
        self._plan = compile_rates(problem)
        samples = Samples(problem.grid, time, 0.0)
        self._solver, self._shape = DirectSolver(samples), samples.shape
        most = max(4, min(_MAX_MODES, _MAX_ENTRIES // math.prod(self._shape)) // len(state))
        self._vanishing = [
            field
            for field in state
            if field in models
            and np.mean(np.abs(state[field]) < 1e-13 * np.abs(state[field]).max()) > 0.25
        ]
        self._directions, is_top, is_whole = {}, {}, True
        for field in state:
            basis = getattr(models.get(field), "basis", None) or [
                Modes("cosine" if walled else "fourier", size, size)
                for walled, size in zip(layout_of(problem.grid).walled, self._shape, strict=True)
            ]
            rows, is_top[field] = _sample(basis, most)
            is_whole &= len(rows) == math.prod(modes.count for modes in basis)
            if field in statement_of(problem).complex_fields or np.iscomplexobj(rows):
                rows, is_top[field] = np.concatenate([rows, 1j * rows]), np.tile(is_top[field], 2)
            self._directions[field] = rows
        self._state = state
        with np.errstate(all="ignore"):
            self._base = self._rates({})
            if tableau.is_explicit and not is_whole:
                self._add_stiffest(models)
            self._lagged = self._jacobian(lagged=True)
            self._implicit = 0 * self._lagged
            if not tableau.is_explicit:
                self._implicit = self._jacobian(lagged=False)
                self._lagged -= self._implicit
        rates = -np.sign(self._span) * np.nan_to_num(np.diagonal(self._lagged + self._implicit))
        blocks = np.split(rates, np.cumsum([len(rows) for rows in self._directions.values()])[:-1])
        self.decay = {
            field: max(0.0, float(block[: len(top)][top].min())) if top.any() else 0.0
            for (field, top), block in zip(is_top.items(), blocks, strict=True)
        }

    def check(self, steps: int) -> None:
        """Warn if this many steps are unstable, with a number that is not."""
        whole = self._span * (self._lagged + self._implicit)
        if not np.isfinite(whole).all():
            return
        # Growth that the equation has itself is allowed, with room for the scheme's own error.
        own = max(0.0, np.linalg.eigvals(whole).real.max())
        allowed = math.log(_GROWTH) + 1.5 * own
        if self._vanishing and own > _ROUNDING_GROWTH:
            warn(
                f"{self._vanishing[0]} starts at zero on part of the grid, and the equations "
                f"amplify small changes about e^{own:.0f}-fold over the run. A state holds its "
                "values only to rounding, which may then swamp the solution there. Shorten t_span, "
                "or start from a small positive background.",
                StabilityWarning,
            )

        def is_unstable(count: int) -> bool:
            return count * math.log(self.radius(count) or 1) > allowed

        if not is_unstable(steps):
            return
        low = high = steps
        while high < _MAX_STEPS and is_unstable(high):
            low, high = high, 2 * high
        while high - low > max(1, high // 50):
            middle = (low + high) // 2
            low, high = (middle, high) if is_unstable(middle) else (low, middle)
        enough = f"num_timesteps={math.ceil(1.15 * high)} or more"
        other = "an implicit scheme"
        if not self._tableau.is_explicit:
            other = "no named intermediate in the stiffest term, since intermediates lag"
        warn(
            f"With {steps} steps the scheme is unstable for the modes that the solution can hold: "
            f"the worst grows {self.radius(steps):.4g}-fold a step. Use "
            f"{enough if high < _MAX_STEPS else 'fewer modes'}, or {other}.",
            StabilityWarning,
        )

    def radius(self, steps: int) -> float:
        """Return the spectral radius of one step, taken as the compiler would take it."""
        a, b = self._tableau.a, self._tableau.b
        lagged, implicit = (self._span / steps * m for m in (self._lagged, self._implicit))
        identity = np.eye(len(lagged))
        stage, rates = identity, list[np.ndarray]()
        for i, row in enumerate(a):
            before = known = identity + sum(w * rate for w, rate in zip(row, rates, strict=False))
            stage = stage if row[i] else known
            for _ in range(self._tableau.order if row[i] else 0):
                before, source = stage, known + row[i] * lagged @ stage
                try:
                    stage = np.linalg.solve(identity - row[i] * implicit, source)
                except np.linalg.LinAlgError:
                    return np.inf
            rates.append(lagged @ before + implicit @ stage)
        if not self._tableau._ends_in_last_stage:
            stage = identity + sum(w * rate for w, rate in zip(b, rates, strict=True))
        return float(np.abs(np.linalg.eigvals(stage)).max()) if np.isfinite(stage).all() else np.inf

    def _add_stiffest(self, models: Mapping[str, Model]) -> None:
        """Add the last two of some power iterations, which find stiffness that is localized."""
        rng = np.random.default_rng(0)
        change = {field: rng.normal(size=self._shape) for field in self._state}
        for left in reversed(range(_POWER_ITERATIONS)):
            for field, values in change.items():
                if isinstance(model := models.get(field), SeriesModel):
                    change[field] = values = model.values(model.fit(values, rng))
                if left < 2:
                    self._add_direction(field, values.ravel())
            size = max(np.linalg.norm(change[f]) / self._size(f) for f in change)
            if not 0 < size < np.inf:
                return
            rates = self._rates({f: values / size for f, values in change.items()})
            change = {field: rates[field] - self._base[field] for field in change}

    def _add_direction(self, field: str, values: np.ndarray) -> None:
        rows = self._directions[field]
        rest = values - (rows.conj() @ values).real @ rows
        if (length := np.linalg.norm(rest)) > 1e-6 * np.linalg.norm(values):
            self._directions[field] = np.vstack([rows, rest / length])

    def _jacobian(self, lagged: bool) -> np.ndarray:
        """Differentiate the rates by the implicit states, or by the lagged ones as well."""
        columns, pairs = [], self._directions.items()
        for field, rows in pairs:
            for row in rows:
                change = {field: self._size(field) * row.reshape(self._shape)}
                rates = self._rates(change, lagged)
                parts = [each @ (rates[f] - self._base[f]).conj().ravel() for f, each in pairs]
                columns.append(np.concatenate(parts).real / self._size(field))
        return np.transpose(columns)

    def _size(self, field: str) -> float:
        return 1e-7 * float(np.linalg.norm(self._state[field]) or 1)

    def _rates(
        self, change: Mapping[str, np.ndarray], lagged: bool = True
    ) -> dict[str, np.ndarray]:
        """Return the rates after a change of the implicit states, or of the lagged ones too."""
        state = self._state
        arrays = {field: state[field] + change.get(field, 0) for field in state}
        arrays |= {previous(field): (arrays if lagged else state)[field] for field in state}
        self._solver.run((*self._plan.observe, *self._plan.advance), arrays)
        return {field: arrays[f"{field}_t"] for field in state}


def _sample(basis: Sequence[Modes], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some modes, flat, and which of them border on modes that the basis lacks.

    They are the highest, and pairs spread down to the lowest, since odd stencils peak midway.
    """
    each = max(2, round(most ** (1 / len(basis))))
    lines = []
    for modes in basis:
        ranks, last = np.arange(modes.count), modes.count - 1
        if modes.count > each:
            odd = (np.linspace(0, last, max(2, each // 4) | 1).astype(int) - 1) | 1
            pairs = np.ravel([odd, odd + 1], order="F")[1:each]
            ranks = np.unique(
                np.r_[pairs, last - np.arange(max(1, each - len(pairs)))].clip(0, last)
            )
        picks = np.argsort(np.abs(modes.wavenumbers), kind="stable")[ranks]
        is_top = (ranks == last) & (modes.count < modes.size)
        lines.append(list(zip(modes.functions(picks), is_top, strict=True)))
    products = [tuple(zip(*choice, strict=True)) for choice in itertools.product(*lines)]
    rows = [reduce(np.kron, functions) for functions, _ in products]
    return np.array(rows), np.array([any(tops) for _, tops in products])
