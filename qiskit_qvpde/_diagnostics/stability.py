"""Whether a step amplifies the ansatz's modes more than the equation does, judged before a run."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np

from .._compiler.schedule import Schedule
from .._compiler.schemes import SCHEMES, Tableau
from .._errors import StabilityWarning, warn
from .._numerics.meshes.lattices import GridFunction, lattice, lattice_size
from .._numerics.series.modes import Modes, analyze, synthesize
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, statement_of
from .amplification import MOST_STEPS, factors, fewest_steps, step_matrix
from .lagging import rewritings
from .rates import Rates

# The factor of spurious growth over a whole run that counts as unstable.
_UNSTABLE_GROWTH = 2.0
_MOST_SAMPLED_MODES, _MAX_ENTRIES, _MOST_CROSSED_AXES = 48, 2**22, 4
_POWER_ITERATIONS, _BATCH_ENTRIES = 24, 2**14
# The e-foldings that carry a rounding error to a thousandth of the state.
_E_FOLDINGS_OF_ROUNDING = 30
# A grid of this many qubits is judged as it is.
_UNCOARSENED_QUBITS = 12
# An implicit scheme is rarely unstable, which is not worth a long check on more points.
CHECKED_IMPLICIT_POINTS = 2**14
# A scheme may exceed the equations' own e-foldings by this factor, which is its own error.
_OVERSHOOT_ALLOWED = 1.5
# A field vanishes in a region if more than this fraction of its points are zero.
_EMPTY_FRACTION = 0.25
# An explicit scheme's limit hangs on its highest mode, which a coarse grid slows down.
_POINTS_A_MODE, _POINTS_A_MODE_IF_EXPLICIT = 2, 4
# The advised steps exceed the fewest stable ones by this factor, since stiffness may grow.
_STEPS_MARGIN = 1.15
# Unequal steps are judged in this many stretches, each at its own time and state, since they are
# often short just where the equations are stiff.
STRETCHES = 8
# An implicit scheme's steps are judged at this many lengths for each doubling.
_LENGTHS_AN_OCTAVE = 4


def linearized(
    problem: PDEProblem,
    tableau: Tableau,
    states: Mapping[str, GridFunction],
    bases: Mapping[str, Sequence[Modes]],
    time: float,
    is_rough: bool = False,
) -> Linearization | None:
    """Linearize at a run's initial states, unless the grid makes that not worth its cost.

    A rough one takes one point a mode, which shows growth but not how fast the top modes decay.
    """
    counts = ([m.count for m in bases[f]] or state.resolution for f, state in states.items())
    shape = checked_shape(
        problem, tableau, ([(n + is_rough) >> is_rough for n in each] for each in counts)
    )
    if not tableau.is_explicit and math.prod(shape) > CHECKED_IMPLICIT_POINTS:
        return None
    values = {field: resampled(problem, state, shape) for field, state in states.items()}
    return Linearization(problem, tableau, values, bases, time)


def in_steps(steps: Schedule) -> str:
    """Put some steps into words."""
    if steps.is_uniform and steps.is_whole:
        return f"{len(steps)} step" + "s" * (len(steps) != 1)
    longest = np.abs(steps.lengths).argmax()
    return f"steps as long as {abs(steps.lengths[longest]):.3g}, at t = {steps.times[longest]:g},"


def shorter_steps(steps: Schedule, span: float, count: int) -> str:
    """Advise steps of which so many would cover a run's span."""
    if steps.is_uniform and steps.is_whole:
        return f"num_timesteps={count} or more"
    return f"steps no longer than {abs(span) / count:.2g} from there on"


def checked_shape(
    problem: PDEProblem, tableau: Tableau, resolutions: Iterable[Sequence[int]]
) -> tuple[int, ...]:
    """Return a grid on which so many modes behave much as on the problem's own."""
    sizes = layout_of(problem.grid).shape
    if problem.grid.num_qubits <= _UNCOARSENED_QUBITS:
        return sizes
    points_a_mode = _POINTS_A_MODE_IF_EXPLICIT if tableau.is_explicit else _POINTS_A_MODE
    fewest = 2 ** (_UNCOARSENED_QUBITS // len(sizes))
    modes = map(max, zip(*resolutions, strict=True))
    return tuple(
        lattice_size(size, max(points_a_mode * count, fewest, 4))
        for size, count in zip(sizes, modes, strict=True)
    )


def resampled(problem: PDEProblem, state: GridFunction, shape: Sequence[int]) -> np.ndarray:
    """Return a state at the points of a coarser grid."""
    layout, lines = layout_of(problem.grid), []
    for axis, size, count in zip(problem.grid.axes.values(), layout.shape, shape, strict=True):
        # A coarse cell's centre lies between two fine cells.
        is_between = count < size and axis.boundary != "periodic"
        lines.append(lattice(size, count, is_between)[:, None] - np.arange(1 + is_between))
    values = state.at(np.ix_(*(line.ravel() for line in lines)))
    values = values.reshape([n for line in lines for n in line.shape])
    return values.mean(axis=tuple(range(1, values.ndim, 2)))


class Linearization:
    """The equations linearized at one state, along a sample of the modes that the ansätze hold.

    Args:
        problem: The equations.
        tableau: The scheme.
        state: Each evolving field's values, on the problem's grid or a coarser one.
        bases: Each trained field's modes along each axis. Without any, it can hold every mode.
        time: When the coefficients are taken.

    Attributes:
        decay: For each field, the slowest rate at which its highest modes die away.
    """

    def __init__(
        self,
        problem: PDEProblem,
        tableau: Tableau,
        state: Mapping[str, np.ndarray],
        bases: Mapping[str, Sequence[Modes]],
        time: float,
    ) -> None:
        self._tableau, self._span = tableau, problem.t_span[1] - problem.t_span[0]
        self._rates, self._radii = Rates(problem, state, time), dict[tuple[Tableau, float], float]()
        shape, layout = self._rates.shape, layout_of(problem.grid)
        most = max(4, min(_MOST_SAMPLED_MODES, _MAX_ENTRIES // math.prod(shape)) // len(state))
        self._vanishing = [
            field
            for field in bases
            if np.mean(np.abs(state[field]) < 1e-13 * np.abs(state[field]).max()) > _EMPTY_FRACTION
        ]
        every_mode = [
            Modes("cosine" if walled else "fourier", size, size)
            for walled, size in zip(layout.walled, shape, strict=True)
        ]
        self._directions, is_top, is_whole = {}, {}, True
        self._bases, self._margin = dict[str, list[Modes]](), _STEPS_MARGIN
        for field in state:
            basis = list(bases.get(field) or every_mode)
            for axis, (modes, size) in enumerate(zip(basis, shape, strict=True)):
                if modes.size > size:
                    basis[axis] = Modes(modes.kind, size, modes.count)
                    # Differences on the coarser grid fall short of those on the true one.
                    self._margin = max(
                        self._margin, _STEPS_MARGIN / np.sinc(modes.count / size) ** 2
                    )
            rows, is_top[field] = _sample(basis, most)
            is_whole &= len(rows) == math.prod(modes.count for modes in basis)
            if field in statement_of(problem).complex_fields or np.iscomplexobj(rows):
                rows, is_top[field] = np.concatenate([rows, 1j * rows]), np.tile(is_top[field], 2)
            self._directions[field] = rows
            self._bases[field] = basis if any(m.count < m.size for m in basis) else []
        with np.errstate(all="ignore"):
            if tableau.is_explicit and not is_whole:
                self._add_stiffest()
            self._whole = self._jacobian(lagged=True)
            rates = -np.nan_to_num(np.diagonal(self._whole) / abs(self._span))
        blocks = np.split(rates, np.cumsum([len(rows) for rows in self._directions.values()])[:-1])
        self.decay = {
            field: max(0.0, float(block[: len(top)][top].min())) if top.any() else 0.0
            for (field, top), block in zip(is_top.items(), blocks, strict=True)
        }

    def check(self, steps: Schedule) -> bool:
        """Warn if some steps are unstable, with a length that is not, and say whether."""
        is_first = steps.times[0] == self._rates.problem.t_span[0]
        own = self._own_growth if is_first and self._vanishing else 0.0
        if _E_FOLDINGS_OF_ROUNDING < own < np.inf:
            warn(
                f"{self._vanishing[0]} starts at zero on part of the grid, and the equations "
                f"amplify small changes about e^{own:.0f}-fold over the run. A state holds its "
                "values only to rounding, which may then swamp the solution there. Shorten t_span, "
                "or start from a small positive background.",
                StabilityWarning,
            )
        if not self.is_unstable(steps):
            return False
        fewest, problem = self._span / max(steps.lengths.tolist(), key=abs), self._rates.problem
        enough = fewest_steps(self.is_unstable, max(round(fewest), 1))
        remedies = [shorter_steps(steps, self._span, math.ceil(self._margin * enough))]
        remedies = remedies if enough < MOST_STEPS else ["fewer modes"]
        schemes = (n for n in ("rk4", "backward_euler") if not self.is_unstable(steps, SCHEMES[n]))
        if other := next(schemes, None):
            remedies.append(f"scheme={other!r}")
        elif changes := rewritings(problem):
            implicit = ["scheme='backward_euler'"] * self._tableau.is_explicit
            remedies.append(" and ".join(implicit + changes))
        warn(
            f"With {in_steps(steps)} the scheme is unstable for the modes that the solution can "
            f"hold: the worst grows {self.radius(fewest):.4g}-fold a step. Use "
            f"{', or '.join(remedies)}.",
            StabilityWarning,
        )
        return True

    def is_unstable(self, steps: Schedule | int, tableau: Tableau | None = None) -> bool:
        """Whether some steps, or so many equal ones, amplify a mode, perhaps in another scheme."""
        share = 1 if isinstance(steps, int) else (steps.times[-1] - steps.times[0]) / self._span
        # Growth that the equation has itself is allowed, with room for the scheme's own error.
        allowed = math.log(_UNSTABLE_GROWTH) + _OVERSHOOT_ALLOWED * self._own_growth * share
        return self.e_foldings(steps, tableau) > allowed

    def e_foldings(self, steps: Schedule | int, tableau: Tableau | None = None) -> float:
        """Return the logarithm of the most that a mode grows over any run of successive steps."""
        if isinstance(steps, int):
            return steps * math.log(self.radius(steps, tableau) or 1)
        tableau, counts = tableau or self._tableau, self._span / steps.lengths
        if steps.is_uniform:
            return len(steps) * math.log(self.radius(float(counts[0]), tableau) or 1)
        if tableau.is_explicit and np.isfinite(self._whole).all():
            # Short steps may damp the very modes that long ones amplify, so each is followed.
            distinct, which = np.unique(counts, return_inverse=True)
            with np.errstate(all="ignore"):
                sizes = np.abs(factors(tableau, self._explicit_exponents / distinct[:, None]))
                logs = np.log(sizes.clip(1e-300)).reshape(len(distinct), -1)[which]
            totals = logs.cumsum(axis=0)
            worst = (totals - np.minimum.accumulate(totals).clip(max=0)).max()
            return float(worst) if np.isfinite(worst) else np.inf
        near = 2 ** (np.round(_LENGTHS_AN_OCTAVE * np.log2(counts)) / _LENGTHS_AN_OCTAVE)
        logs = np.log([max(self.radius(count, tableau), 1) for count in near.tolist()])
        return float(logs @ (near / counts))

    def radius(self, steps: float, tableau: Tableau | None = None) -> float:
        """Return the most that one of so many equal steps multiplies a mode by."""
        tableau = tableau or self._tableau
        if (tableau, steps) not in self._radii:
            with np.errstate(all="ignore"):
                self._radii[tableau, steps] = self._radius(steps, tableau)
        return self._radii[tableau, steps]

    def gain(self, steps: Schedule | int) -> float:
        """Return the most that some steps multiply a mode by, and at least 1."""
        return math.exp(min(max(self.e_foldings(steps), 0), 300))

    def _radius(self, steps: float, tableau: Tableau) -> float:
        if not np.isfinite(self._whole).all():
            return np.inf
        if tableau.is_explicit:
            sizes = np.abs(factors(tableau, self._explicit_exponents / steps))
        else:
            implicit = self._implicit / steps
            step = step_matrix(tableau, self._whole / steps - implicit, implicit)
            sizes = np.abs(np.linalg.eigvals(step) if np.isfinite(step).all() else step)
        return float(sizes.max()) if np.isfinite(sizes).all() else np.inf

    @cached_property
    def _exponents(self) -> np.ndarray:
        return np.linalg.eigvals(self._whole)

    @cached_property
    def _explicit_exponents(self) -> np.ndarray:
        # Between open ends, upwinding's eigenvalues miss how hard it damps a single wave.
        return np.r_[self._exponents, min(np.diagonal(self._whole).min(), 0)]

    @cached_property
    def _own_growth(self) -> float:
        """The equations' own e-foldings over the run. Rates that are not finite allow any."""
        if not np.isfinite(self._whole).all():
            return np.inf
        return max(0.0, float(self._exponents.real.max()))

    @cached_property
    def _implicit(self) -> np.ndarray:
        return self._jacobian(lagged=False)

    def _add_stiffest(self) -> None:
        """Add the last two of some power iterations, which find stiffness that is localized."""
        rng, rates = np.random.default_rng(0), self._rates
        change = {field: rng.normal(size=rates.shape) for field in self._directions}
        for left in reversed(range(_POWER_ITERATIONS)):
            for field, basis in self._bases.items():
                change[field] = synthesize(basis, analyze(basis, change[field]))
                if left < 2:
                    self._add_direction(field, change[field].ravel())
            size = max(np.linalg.norm(change[f]) / rates.sizes[f] for f in change)
            if not 0 < size < np.inf:
                return
            change = rates.response({f: values / size for f, values in change.items()})

    def _add_direction(self, field: str, values: np.ndarray) -> None:
        rows = self._directions[field]
        rest = values - (rows.conj() @ values).real @ rows
        if (length := np.linalg.norm(rest)) > 1e-6 * np.linalg.norm(values):
            self._directions[field] = np.vstack([rows, rest / length])

    def _jacobian(self, lagged: bool) -> np.ndarray:
        """Differentiate span × rates by the implicit states, or by the lagged ones as well."""
        columns, pairs, rates = [], self._directions.items(), self._rates
        for field, rows in pairs:
            size = rates.sizes[field]
            for batch in np.array_split(rows, min(len(rows), 1 + rows.size // _BATCH_ENTRIES)):
                found = rates.responses(field, size * batch.reshape(-1, *rates.shape), lagged)
                parts = [found[f].reshape(len(batch), -1).conj() @ each.T for f, each in pairs]
                columns.append(np.hstack(parts).real / size)
        return self._span * np.vstack(columns).T


def _sample(basis: Sequence[Modes], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some modes, flat, and which of them border on modes that the basis lacks.

    They are the highest, and pairs spread down to the lowest, since odd stencils peak midway.
    On many axes, they are the lowest, the highest, and those that are high along one axis alone.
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
    choices: Iterable[Sequence[tuple[np.ndarray, bool]]] = itertools.product(*lines)
    if len(basis) > _MOST_CROSSED_AXES:
        lowest = [line[0] for line in lines]
        raised = (
            [*lowest[:axis], line[-1], *lowest[axis + 1 :]]
            for axis, line in enumerate(lines)
            if line[1:]
        )
        choices = [lowest, *raised]
        choices += [[line[-1] for line in lines]] * (len(choices) > 2)
    products = [tuple(zip(*choice, strict=True)) for choice in choices]
    rows = [reduce(np.kron, functions) for functions, _ in products]
    return np.array(rows), np.array([any(tops) for _, tops in products])
