"""A result's distance from the true solution, by source."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._errors import EvolutionError, InputError, ResolutionWarning, warn
from ..._problem.problem import require_problem, statement_of
from ..._problem.syntax import normal_name
from ..accuracy import percent
from ..interpolation import parsed_name
from .convergence_study import ROUNDING, ConvergenceStudy, Findings, NoRunsError, bases
from .ladders import Part
from .outcome import Outcome, Qubits, Solver
from .quantities import Eigenvalue, FieldValues, PointValues, Quantity
from .richardson import SLOWEST_ORDER

if TYPE_CHECKING:
    from ..solution import Solution
    from ..steady_solution import SteadySolution

# Sources add up only to first order, so no cancellation is trusted beyond this fraction of each.
_CROSS_TERMS = 0.05
# A grid that is off by more than this fraction cannot stand in for a finer one.
_UNRESOLVED = 0.05
# A misfit that exceeds the run's own estimate by this factor is not the fit's: over the field, and
# at a point, where an error may be concentrated.
_UNEXPLAINED, _UNEXPLAINED_AT_A_POINT = 4, 40
# Runs that are off by this fraction of the field follow no law of convergence but by chance.
_FAR = 0.5
_TOO_COARSE = "The runs of this error budget are too coarse to tell"


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """A result's estimated distance from the true solution, as `error_budget` returns it.

    Each number is a norm relative to the true field's. At points, and for an eigenvalue, each is
    an absolute error, shaped as the coordinates are.

    Attributes:
        grid: What more qubits would remove.
        time_step: What shorter steps would remove. It is 0 in a steady problem.
        fit: What the ansatz, the optimizer, the shots and the device added. It is 0 in a classical
            result.
        total: The size of their sum. It can be smaller than a part, where they cancel.
    """

    grid: Any
    time_step: Any
    fit: Any
    total: Any
    _is_relative: bool = True

    def __str__(self) -> str:
        def text(size: Any) -> str:
            if self._is_relative:
                return percent(size)
            return np.array2string(np.asarray(size), formatter={"float_kind": "{:.2g}".format})

        parts = f"grid {text(self.grid)}, time step {text(self.time_step)}, fit {text(self.fit)}"
        return f"{text(self.total)} ({parts})"

    def __repr__(self) -> str:
        return f"<ErrorBudget, {'relative' if self._is_relative else 'absolute'}: {self}>"


def budget_of(
    result: Outcome, name: str | None, coordinates: Mapping[str, ArrayLike]
) -> ErrorBudget:
    """Return the budget of a field, of its values at some points, or of an eigenvalue."""
    _require_solvable(result)
    whole, quantity = _quantities(result, name, coordinates)
    study, is_resolved = _study(result, _solver(result), whole, quantity)
    found = study.findings(quantity)
    misfit, unsigned = _fit(study, whole, quantity, found)
    grid, time = _summed(found.grid, quantity), _summed(found.time, quantity)
    error = misfit + grid.error + time.error
    sizes = [np.hypot(quantity.norm(each.error), each.doubt) for each in (grid, time)]
    sizes.append(np.hypot(quantity.norm(misfit), unsigned))
    floors = [
        np.maximum(each.doubt, _CROSS_TERMS * quantity.norm(each.error)) for each in (grid, time)
    ]
    total = np.minimum(reduce(np.hypot, [quantity.norm(error), unsigned, *floors]), sum(sizes))
    if is_resolved:
        _warn_if_coarse(study, whole, quantity, sizes[2])
    else:
        warn(
            f"{_TOO_COARSE}: they miss features of the result, so the error may be far larger. Ask "
            "for the budget at the points that matter, or solve on a series or a matrix product, "
            "which lets those runs keep the grid.",
            ResolutionWarning,
        )
    unit = float(whole.norm(whole(result) - error)) or 1.0 if quantity is whole else 1.0
    grid_size, time_size, fit_size, total = (_plain(size / unit) for size in (*sizes, total))
    return ErrorBudget(grid_size, time_size, fit_size, total, quantity is whole)


@dataclass(frozen=True)
class GridError:
    """The grid's relative error at the last time, in the field where it is largest.

    Attributes:
        is_reliable: Whether the runs were fine enough to tell it.
        order: The order at which it falls.
    """

    size: float
    is_reliable: bool
    order: float
    qubits: Qubits

    def qubits_for(self, tolerance: float) -> Qubits:
        """Return the qubits of each axis at which it is within a tolerance."""
        more = math.ceil(math.log2(max(self.size / tolerance, 1)) / self.order)
        return tuple(n + more for n in self.qubits)


def grid_error(
    solution: Solution | SteadySolution, scales: Mapping[str, float] | None = None
) -> GridError:
    """Return the grid's part of the budget alone, with each field's times its scale. Never warn."""
    result = solution._outcome()
    solver, worst = _solver(result), GridError(0.0, True, 2.0, result.qubits)
    for field in statement_of(result.history.problem).evolving:
        whole = FieldValues(result, field)
        try:
            study, is_resolved = _study(result, solver, whole, whole, is_for_grid=True)
        except EvolutionError:
            return GridError(0.0, False, 2.0, result.qubits)
        parts = study.findings(whole).grid
        grid, unit = _summed(parts, whole), whole.typical or 1.0
        size = float(np.hypot(whole.norm(grid.error), grid.doubt) / unit)
        size *= (scales or {}).get(field, 1.0)
        if size >= worst.size:
            is_reliable = is_resolved and not _is_doubtful(
                grid.doubt, whole.norm(grid.error), whole
            )
            order = float(max(parts, key=lambda part: float(whole.norm(part.error))).order)
            worst = GridError(size, is_reliable, order, result.qubits)
    return worst


def _solver(result: Outcome) -> Solver:
    # Solvers lie above results. The package's root, which sees both, binds the one to the other.
    from ... import _Reruns

    return _Reruns(result)


def _require_solvable(result: Outcome) -> None:
    problem, times = result.history.problem, result.history.times
    is_steady = statement_of(problem).is_steady
    if len(times) < 2 - is_steady:
        raise InputError("This result holds no step yet, so it has no error budget.")
    if result.scheme is None and not is_steady:
        raise InputError(
            "An error budget solves the problem again, and this result does not say by which "
            "scheme, since an earlier release wrote its file. Solve the problem again to get one."
        )
    try:
        require_problem(problem)
    except InputError as error:
        raise InputError(f"An error budget solves the problem again, and cannot. {error}") from None


def _quantities(
    result: Outcome, name: str | None, coordinates: Mapping[str, ArrayLike]
) -> tuple[FieldValues, Quantity]:
    """Return the field that is asked about, and what is asked of it."""
    history, problem = result.history, result.history.problem
    if "t" in coordinates:
        raise InputError(
            "An error budget is that of the last time. Leave t out; for an earlier time, solve "
            "with a t_span that ends there."
        )
    if isinstance(name, str) and normal_name(name) == getattr(problem, "eigenvalue", None):
        if coordinates:
            raise InputError(f"The eigenvalue {name} is one number. Leave the coordinates out.")
        return FieldValues(result, problem.fields[0]), Eigenvalue(result)
    field, variables = parsed_name(history, name)
    if variables and not coordinates:
        point = ", ".join(f"{x}={axis.start:g}" for x, axis in problem.grid.axes.items())
        raise InputError(
            f"A derivative has an error budget only at points, as in error_budget({name!r}, "
            f"{point}). For a norm, name the field {field}."
        )
    whole = FieldValues(result, field)
    return whole, PointValues(result, whole, name, coordinates) if coordinates else whole


def _study(
    result: Outcome,
    solver: Solver,
    whole: FieldValues,
    quantity: Quantity,
    is_for_grid: bool = False,
) -> tuple[ConvergenceStudy, bool]:
    """Return the cheapest study whose runs resemble the result, or else the last, and which."""
    study = None
    for base, on_ansatz in bases(result):
        if not whole.is_seen_by([2**n for n in base]):
            continue
        with contextlib.suppress(NoRunsError):
            study = ConvergenceStudy(result, solver, whole, base, on_ansatz)
            if _resembles(study, whole, quantity):
                study.refine(quantity, is_for_grid)
                return study, whole.is_complete or quantity is not whole
    if study is None:
        raise EvolutionError(
            "An error budget compares exact runs at other resolutions, and those blow up or find "
            "no solution. The grid or the steps are too coarse to tell, or the result is no "
            "solution itself. Mend any warning of its run, or use more qubits and steps."
        ) from solver.failure
    return study, False


def _resembles(study: ConvergenceStudy, whole: FieldValues, quantity: Quantity) -> bool:
    """Whether a study's runs hold what the result does, so that they can stand in for it."""
    result = study.result
    is_coarser = study.base != result.qubits
    if study.on_ansatz or not (is_coarser or (result.is_explicit and study.anchor is not result)):
        return True
    estimate = result.estimate(whole.field)
    checked: dict[Quantity, float] = {quantity: _UNEXPLAINED_AT_A_POINT} if is_coarser else {}
    for each, factor in (checked | {whole: _UNEXPLAINED}).items():
        found = study.findings(each)
        shift = each.norm(found.exact - each(study.anchor))
        # The estimate of a measured run is only a typical size.
        explained = (factor * (1.0 if estimate is None else estimate) + ROUNDING) * each.typical
        misfit = each.norm(each(result) - found.exact)
        if np.any(shift > _UNRESOLVED * each.typical):
            return False
        if np.any(misfit > explained + _noise(study, each, found)):
            return False
    return True


def _noise(study: ConvergenceStudy, quantity: Quantity, found: Findings) -> np.ndarray:
    """Return the norm by which the exact value on the result's grid may be off."""
    shift = quantity.norm(found.exact - quantity(study.anchor))
    return np.asarray(2 * sum(part.shift_doubt for part in found.grid) + shift / 2)


def _fit(
    study: ConvergenceStudy, whole: FieldValues, quantity: Quantity, found: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the fit's error where the runs show it, and elsewhere its estimated size alone."""
    result = study.result
    misfit = quantity(result) - found.exact
    if not result.models:
        return 0 * misfit, 0 * quantity.norm(misfit)
    if not study.on_ansatz and study.base == result.qubits and study.anchor is not result:
        return misfit, 0 * quantity.norm(misfit)
    estimate, noise = result.estimate(whole.field), _noise(study, quantity, found)
    size = noise if estimate is None else estimate * np.asarray(quantity.typical)
    if study.on_ansatz or study.anchor is result:
        # These runs share the ansatz's error, so they show only what measuring added.
        return misfit, np.sqrt(np.maximum(size**2 - quantity.norm(misfit) ** 2, 0))
    is_shown = quantity.norm(misfit) > noise
    return is_shown * misfit, ~is_shown * np.minimum(size, quantity.norm(misfit) + noise)


class _Sum(NamedTuple):
    error: np.ndarray
    doubt: np.ndarray


def _summed(parts: Sequence[Part], quantity: Quantity) -> _Sum:
    doubt = np.zeros(np.shape(quantity.typical))
    errors, doubts = [part.error for part in parts], [part.doubt for part in parts]
    return _Sum(sum(errors, doubt), reduce(np.hypot, doubts, doubt))


def _is_doubtful(doubt: np.ndarray, size: np.ndarray, quantity: Quantity) -> bool:
    rounding = ROUNDING * np.linalg.norm(quantity.typical)
    return bool(np.linalg.norm(doubt) > np.linalg.norm(size) + rounding)


def _warn_if_coarse(
    study: ConvergenceStudy, whole: FieldValues, quantity: Quantity, fit: np.ndarray
) -> None:
    """Warn of a source whose runs leave more in doubt than the budget holds, or are far off."""
    result, found, around = study.result, study.findings(quantity), study.findings(whole)
    # Where an error passes through zero it follows no order, and the field's own bounds it.
    level = max(whole.norm(part.error) for part in around.grid + around.time) / (whole.typical or 1)
    errors = [quantity.norm(part.error) for part in found.grid + found.time]
    largest = reduce(np.maximum, errors, np.maximum(fit, level * quantity.background))
    qubits, steps = (str(n + 2) for n in result.qubits), 4 * (len(result.history.times) - 1)
    for parts, wholes, what, remedy in (
        (found.grid, around.grid, "grids", f"{' + '.join(qubits)} qubits"),
        (found.time, around.time, "time steps", f"{steps:,} steps"),
    ):
        is_stalled = any(
            np.all(part.observed < SLOWEST_ORDER / 2)
            and _is_doubtful(2 * quantity.norm(part.error), largest, quantity)
            for part in parts
        )
        field = _summed(wholes, whole)
        is_far = np.hypot(whole.norm(field.error), field.doubt) > _FAR * whole.typical
        if is_far or is_stalled or _is_doubtful(_summed(parts, quantity).doubt, largest, quantity):
            warn(
                f"{_TOO_COARSE}: at these {what} the solution has not begun to settle, so the "
                f"error may be far from the budget's. Solve with {remedy} or more, and ask again.",
                ResolutionWarning,
            )


def _plain(size: np.ndarray) -> Any:
    return size if np.ndim(size) else float(size)
