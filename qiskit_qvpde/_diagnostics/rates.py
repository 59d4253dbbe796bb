"""The equations' right-hand sides near one state, on a grid small enough to hold."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np

from .._ansatz.grid_values import GridValues
from .._ansatz.representation import Representation
from .._compiler.identity import current, previous, rate_of
from .._compiler.plan import Fit, Plan
from .._compiler.step import compile_rates
from .._engines.engine import run_tasks
from .._engines.sparse import SparseEngine
from .._engines.workspace import Workspace
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem, coarsened, statement_of
from .._settings import Settings
from .._states.samples import Samples
from .._states.trained_state import TrainedState

# A probe's size beside the field, and at least beside what the field's rate adds over the run.
_DIFFERENCE_STEP, _LEAST_DIFFERENCE_STEP = 1e-7, 1e-11

# Each problem's rates by shape, with the coarser problem that has that shape, if it is another.
_COMPILED = WeakKeyDictionary[PDEProblem, dict[tuple[int, ...], tuple[PDEProblem | None, Plan]]]()
_CLASSICAL = Settings(is_classical=True)


def _compiled(problem: PDEProblem, shape: tuple[int, ...]) -> tuple[PDEProblem, Plan]:
    """Return a problem coarsened to a shape, and the plan of its rates."""
    known, layout = _COMPILED.setdefault(problem, {}), layout_of(problem.grid)
    if shape not in known:
        pairs = zip(shape, layout.mirrors, strict=True)
        qubits = [n.bit_length() - 1 - is_mirror for n, is_mirror in pairs]
        coarse = None if shape == layout.shape else coarsened(problem, qubits)
        known[shape] = coarse, compile_rates(coarse or problem)
    coarse, plan = known[shape]
    return coarse or problem, plan


class Rates:
    """How each field's time derivative responds to a small change of the fields.

    Args:
        problem: The equations. They are coarsened to the shape of the state.
        state: Each evolving field's values, on a state's points.
        time: When the coefficients are taken.

    Attributes:
        problem: The coarsened problem.
        shape: The shape of its states.
    """

    def __init__(self, problem: PDEProblem, state: Mapping[str, np.ndarray], time: float) -> None:
        self.shape = next(iter(state.values())).shape
        problem, self._plan = _compiled(problem, self.shape)
        complex_fields = statement_of(problem).complex_fields
        self.state = {f: u if f in complex_fields else u.real for f, u in state.items()}
        self.problem = problem
        # A real field may be probed along a complex wave, so every state is held as complex.
        families = (name.family for name in self._plan.specs)
        models = dict.fromkeys(families, cast(Representation, GridValues(self.shape, False)))
        samples = Samples(problem.grid, time, 0.0)
        self._workspace = Workspace(problem, _CLASSICAL, lambda _: self._plan, models, samples)
        self._engine = SparseEngine(self._workspace)
        self._base, span = self._rates({}, True), abs(problem.t_span[1] - problem.t_span[0])
        # A difference quotient is noise unless its step shows above the rate's rounding error.
        self.sizes = {
            field: max(
                _DIFFERENCE_STEP * float(np.linalg.norm(values)),
                _LEAST_DIFFERENCE_STEP * span * float(np.linalg.norm(self._base[field])),
            )
            or _DIFFERENCE_STEP
            for field, values in self.state.items()
        }

    def response(
        self, change: Mapping[str, np.ndarray], lagged: bool = True
    ) -> dict[str, np.ndarray]:
        """Return how the rates change with the implicit states, or with the lagged ones too."""
        rates = self._rates(change, lagged)
        return {field: rates[field] - base for field, base in self._base.items()}

    def responses(self, field: str, rows: np.ndarray, lagged: bool) -> dict[str, np.ndarray]:
        """Return the response to each of some changes of one field, as rows."""
        tasks = self._plan.tasks
        if all(isinstance(task, Fit) and task.is_explicit for task in tasks):
            found = self.response({field: rows}, lagged)
            return {name: np.broadcast_to(each, rows.shape) for name, each in found.items()}
        singles = [self.response({field: row}, lagged) for row in rows]
        return {name: np.array([each[name] for each in singles]) for name in self.state}

    def _rates(self, change: Mapping[str, np.ndarray], lagged: bool) -> dict[str, np.ndarray]:
        state = self.state
        changed = state | {field: state[field] + values for field, values in change.items()}
        arrays = {current(field): values for field, values in changed.items()}
        arrays |= {previous(field): (changed if lagged else state)[field] for field in state}
        models, states = self._workspace.models, self._workspace.states
        states |= {name: TrainedState(models[name.family], x) for name, x in arrays.items()}
        with np.errstate(all="ignore"):
            deque(run_tasks(self._plan.tasks, lambda _: self._engine), maxlen=0)
        return {field: states[rate_of(field)].x for field in state}
