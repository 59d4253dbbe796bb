"""Ansätze of growing size, for the fields that a run with a tolerance chooses its own for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.matrix_product_model import MatrixProductModel
from .._ansatz.models import embedded
from .._ansatz.representation import AnsatzState
from .._ansatz.series_model import SeriesModel
from .._compiler.identity import previous
from .._compiler.plan import Plan
from .._numerics.tensors import trains
from .._problem.grid import is_small, layout_of
from .._problem.problem import PDEProblem
from . import selection
from .read_in import bond_for
from .samples import Samples
from .trained_state import TrainedState

# Where the equation makes new modes, a series starts with this many, so that it has a tail.
_FEWEST_MODES = 8
# A series' tail is its waves above this fraction of its highest wavenumber.
_TAIL = 0.75
# A run without a tolerance may give an axis this many modes.
_MODEST_AXIS = 256
# A field that varies by less than this fraction is judged as if it varied by that.
_FLAT = 1e-4
_BONDS = (4, 8, 12, 16, 24, 32, 48, 64)
# Data is rough if holding it well takes this many times the modes that miss this fraction of it.
# The equation may smooth it, so it starts with those, and the error estimate has the last word.
_SMOOTH_SPREAD, _ROUGH_MISSED = 2, 1e-3
# The tail of rough data counts only once it is this many times the least that it has been.
_TAIL_GROWTH = 2


class AnsatzLadder:
    """Doubles a series' modes along the axes that need them, and then widens a matrix product.

    Args:
        problem: What is solved.
        plan: The plan of a step or an iteration.
        given: The user's `ansatz`. Only the fields that it leaves open are chosen for.
        allowed: The fraction of a field's norm that an ansatz may miss, and of its variation.
        is_measured: Whether each mode will cost circuits, which limits their number.
        holds_tensors: Whether the run can train a matrix product by sweeps.

    Attributes:
        chosen: The fields that it chooses for.
        bond: The matrix products' bond, or 0 while they are series.
    """

    def __init__(
        self,
        problem: PDEProblem,
        plan: Plan,
        given: Any,
        allowed: tuple[float, float],
        *,
        is_measured: bool,
        holds_tensors: bool,
    ) -> None:
        self._problem, self._plan, self._allowed = problem, plan, min(allowed)
        self._leeway = allowed[1] / self._allowed
        self._given = (
            dict(given) if isinstance(given, Mapping) else dict.fromkeys(plan.fields, given)
        )
        self.chosen = [field for field in plan.fields if self._given.get(field) is None]
        self.bond, self._inherited = 0, np.zeros(len(problem.grid.axes))
        if not self.chosen:
            return
        samples = Samples(problem.grid, problem.t_span[0], 0.0)
        self._shape, self._keeps_modes = np.array(samples.shape), selection.keeps_modes(plan)
        self._most = selection.most_modes(problem, is_measured)
        needed, bulk = (
            selection.data_modes(problem, plan, samples, missed)
            for missed in (self._allowed, max(self._allowed, _ROUGH_MISSED))
        )
        self._is_rough = (needed > _SMOOTH_SPREAD * bulk) | (needed >= selection.MOST_AXIS_MODES)
        needed = np.where(self._is_rough, bulk, needed)
        self._counts = np.minimum(
            np.maximum(needed, 2 if self._keeps_modes else _FEWEST_MODES), self._shape
        )
        while math.prod(self._counts.tolist()) > self._most:
            self._counts[self._counts.argmax()] //= 2
        is_free = holds_tensors and not is_measured and len(self.chosen) == len(plan.fields)
        self._may_widen = is_free and not selection.is_explicit(plan)
        if is_free and selection.calls_for_matrix_product(problem, plan, samples):
            self._widen()

    @property
    def ansatz(self) -> dict[str, QuantumCircuit]:
        """The ansatz of every field, and of any other state that the user gave one."""
        problem, specs = self._problem, self._plan.specs
        return self._given | {
            field: selection.matrix_product(problem, specs[previous(field)], self.bond)
            if self.bond
            else selection.spectral(
                problem, specs[previous(field)], np.log2(self._counts).astype(int).tolist()
            )
            for field in self.chosen
        }

    @property
    def is_small(self) -> bool:
        """Whether it is a series with fewer modes than a run without a tolerance might take."""
        return bool(
            self.chosen
            and not self.bond
            and (self._counts < np.minimum(self._shape, _MODEST_AXIS)).any()
        )

    @property
    def is_complete(self) -> bool:
        """Whether every field has a series that holds any function on the grid."""
        is_all = len(self.chosen) == len(self._plan.fields) == len(self._given)
        return is_all and not self.bond and bool((self._counts == self._shape).all())

    def follow(
        self, states: Mapping[str, AnsatzState], sizes: Mapping[str, float], is_first: bool = False
    ) -> bool:
        """Grow if some fields, with these `sizes` for norms, near the edge of their ansatz."""
        if not self.chosen or (self._keeps_modes and not self.bond):
            return False
        tails = self._tails(states, sizes)
        if self.bond:
            return tails.max() > self._allowed and self._widen()
        self._inherited = tails * self._is_rough if is_first else np.minimum(self._inherited, tails)
        is_outgrown = tails > np.maximum(self._allowed, _TAIL_GROWTH * self._inherited)
        if self._double(is_outgrown):
            return True
        return bool(is_outgrown.any()) and self._may_widen and self._widen()

    def widen_for(self, levels: Sequence[Mapping[str, np.ndarray]], steps: int) -> None:
        """Take a bond that loses little over so many steps, given some of them on the grid."""

        def loss(field: str) -> float:
            return float(
                np.mean([trains.from_values(each[field], self.bond).loss for each in levels])
            )

        while steps * max(map(loss, self.chosen)) > self._allowed and self._widen():
            pass

    def grow(self, states: Mapping[str, AnsatzState] | None = None) -> bool:
        """Take the next size if there is one, along the axes where some fields need it most."""
        if not self.chosen:
            return False
        if not self.bond:
            tails = np.ones(len(self._shape))
            if states is not None:
                found = self._tails(states, {name: state.norm for name, state in states.items()})
                # Without a tail, what is missed lies further out, along any axis.
                tails = found if found.max() > self._allowed**2 else tails
            if self._double(tails >= tails.max() / 4) or self._double(tails > 0):
                return True
            if not self._may_widen or (self._counts == self._shape).all():
                return False
        return self._widen()

    def _tails(self, states: Mapping[str, AnsatzState], sizes: Mapping[str, float]) -> np.ndarray:
        """Return the fraction of the fields at the edge of each axis's modes, or of the bond."""
        layout, tails = layout_of(self._problem.grid), []
        for field in self.chosen:
            # A ripple matters however large the constant beneath it.
            sample = cast(TrainedState, states[field]).sample(layout)
            variation = sample.std() / (np.linalg.norm(sample) / math.sqrt(sample.size) or 1)
            size = sizes[field] * min(max(self._leeway * variation, _FLAT), 1)
            tails.append(_tail(states[field]) / (size or math.inf))
        return np.max(tails, axis=0)

    def _double(self, is_wanted: np.ndarray) -> bool:
        before = self._counts.copy()
        for axis in sorted(np.flatnonzero(is_wanted), key=before.__getitem__):
            has_room = 2 * math.prod(self._counts.tolist()) <= self._most
            if has_room and before[axis] < min(self._shape[axis], self._longest_axis):
                self._counts[axis] *= 2
        return bool((self._counts > before).any())

    @property
    def _longest_axis(self) -> int:
        is_meshed = len(self._shape) > 1 and not is_small(self._problem.grid)
        return selection.MOST_MESHED_AXIS_MODES if is_meshed else selection.MOST_AXIS_MODES

    def _widen(self) -> bool:
        least = self.bond + 1
        if not self.bond:
            least = max(
                bond_for(self._problem, f, self._allowed, _BONDS[-1])[0] for f in self.chosen
            )
        elif self.bond >= 2 ** (sum(layout_of(self._problem.grid).qubits) // 2):
            return False
        bond = next((each for each in _BONDS if each >= least), self.bond)
        has_grown, self.bond = bond > self.bond, bond
        return has_grown


def _tail(state: AnsatzState) -> np.ndarray:
    """Return the norm of a state's shortest waves along each axis, or of what its bond cuts off."""
    if isinstance(state.model, MatrixProductModel):
        model = state.model
        return np.array([trains.truncation(model.train(state.x), model.bond) * state.norm])
    series = cast(SeriesModel, state.model).series
    coefficients, tails = series.unflattened(state.x), []
    for axis, modes in enumerate(series.basis):
        wavenumbers = np.abs(modes.wavenumbers)
        is_high = (wavenumbers >= _TAIL * wavenumbers.max()) & (modes.count < modes.size)
        tails.append(np.linalg.norm(coefficients.compress(is_high, axis)))
    return np.array(tails)


def distance(first: AnsatzState, second: AnsatzState) -> float:
    """Return the norm of the difference of two states of one field at one time.

    One's ansatz must hold the other's states.
    """
    small, large = sorted((first, second), key=lambda state: state.model.size)
    model, x = large.model, small.x
    if isinstance(model, MatrixProductModel):
        other = cast(MatrixProductModel, small.model).train(x)
        return trains.norm(trains.added([model.train(large.x), trains.scaled(other, -1)]))
    if small.model.size < model.size:
        x = embedded(x, small.model, model)
    # A lift is the same in both, and modes are orthonormal.
    return float(np.linalg.norm(large.x - x))
