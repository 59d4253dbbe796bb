"""The error of a steady solution: the one that its own iteration, linearized, would reproduce."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..._compiler.identity import StateId, current, previous
from ..._compiler.newton_step import SHIFT, SteadyPlan
from ..._compiler.plan import Fit, Task, Total
from ..._compiler.taylor import number_of
from ..._engines.workspace import Workspace
from ..._optimizers.optimizer import Fitted
from ..._results.accuracy import ERROR_SOURCES
from .band import widths
from .field_error import FieldError
from .local_error import DEVICE, audit_of
from .propagation import ErrorPropagator, Phase

_MOST_ROUNDS, _SETTLED = 12, 0.03


class FixedPoint:
    """Propagates errors through one more iteration from a search's last iterate.

    Args:
        run: The solve, with the states of its last iteration.
        plan: Its plan.
        measured: What the device told of the last fits, by their first unknowns.
        shift: The shift at which to iterate.
    """

    def __init__(
        self,
        run: Workspace,
        plan: SteadyPlan,
        measured: Mapping[StateId, Fitted],
        shift: float,
    ) -> None:
        self._plan, self.propagator = plan, ErrorPropagator(run, next(widths(run)), {})
        parameters = {name: state.x for name, state in run.states.items() if not name.link}
        parameters |= {current(field): parameters[previous(field)] for field in plan.fields}
        numbers = {**run.samples.scalars, SHIFT.name: plan.dispersion.direction * shift}
        tasks = list(filter(self._moves_fields, plan.advance))
        self._phase = Phase(
            tasks,
            0.0,
            run.samples.tau,
            parameters,
            numbers,
            np.inf,
            measured,
            run.noises,
            audit_of(run),
        )
        self._rounds = _MOST_ROUNDS if shift or plan.borders else 1

    def field_errors(self, scatter: float) -> dict[str, FieldError]:
        """Return each field's error. A search that has averaged knows its own `scatter` better."""
        propagator, plan, rng = self.propagator, self._plan, np.random.default_rng(0)
        is_norm_alone = bool(plan.dispersion.normed) and len(plan.borders) == 1
        along = self._eigenvalue_response(rng) if is_norm_alone else None
        propagator.read_in(self._phase, dict.fromkeys(plan.fields, 0.0))
        last = 0.0
        for _ in range(self._rounds):
            propagator.carry(self._phase, rng)
            if along is None:
                self._meet_borders()
            else:
                self._keep_norm(along)
            propagator.step()
            size = sum(float(np.linalg.norm(propagator.errors[previous(u)])) for u in plan.fields)
            if not abs(size - last) > _SETTLED * size:
                break
            last = size
        for name in map(previous, plan.fields if scatter else ()):
            rows = propagator.errors[name]
            if noise := propagator.by_share(rows)[-1]:
                rows[len(ERROR_SOURCES) :] *= scatter * propagator.states[name].norm / noise
        propagator.carry(self._phase._replace(tasks=plan.observe), rng)
        field_errors = {field: FieldError() for field in (*plan.fields, *plan.named)}
        for field, field_error in field_errors.items():
            propagator.read(field, field_error)
        return field_errors

    def _moves_fields(self, task: Task) -> bool:
        """Leave out the responses to the numbers, which only multiply a correction that is zero."""
        borders = self._plan.borders
        if isinstance(task, Total):
            return all(task.scalar not in border.slopes for border in borders)
        responses = {name for border in borders for name in border.responses.values()}
        responses -= set(map(current, self._plan.fields))
        return not isinstance(task, Fit) or responses.isdisjoint(task.unknowns)

    def _eigenvalue_response(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return how the fields move with the eigenvalue, which acts on them as the shift does.

        The response that the search has trained is no guide where its ansatz is too small.
        """
        propagator, plan = self.propagator, self._plan
        propagator.read_in(self._phase, dict.fromkeys(plan.fields, 0.0))
        for field in plan.dispersion.normed:
            propagator.errors[previous(field)][DEVICE] = self._own(field)
        # Without an audit, no fit adds anything to that row.
        propagator.carry(self._phase._replace(audit=None), rng)
        return {field: propagator.errors[current(field)][DEVICE] for field in plan.fields}

    def _keep_norm(self, along: Mapping[str, np.ndarray]) -> None:
        """Move the errors along the eigenvalue's response, until they leave the norm alone."""
        errors, normed = self.propagator.errors, self._plan.dispersion.normed
        own = {u: self._own(u).conj() for u in normed}
        slope = sum(np.sum(own[u] * along[u]).real for u in normed) or np.inf
        overlaps = (np.tensordot(errors[current(u)], own[u], own[u].ndim).real for u in normed)
        changes = sum(overlaps) / slope
        for field, response in along.items():
            errors[current(field)] = errors[current(field)] - np.multiply.outer(changes, response)

    def _own(self, field: str) -> np.ndarray:
        propagator = self.propagator
        values = propagator.states[previous(field)].on(propagator.mesh)
        return propagator.bands[field].coefficients(values, propagator.mesh)

    def _meet_borders(self) -> None:
        """Move the errors along the responses, until they keep the norm and the integrals."""
        propagator, plan = self.propagator, self._plan
        if not plan.borders:
            return
        totals = {task.scalar: task for task in plan.advance if isinstance(task, Total)}
        matrix = np.array([[propagator.total(totals[s]) for s in b.slopes] for b in plan.borders])
        matrix -= np.diag([border.number in totals for border in plan.borders])
        defects = [propagator.errors[number_of(border.defect)].ravel() for border in plan.borders]
        changes = -np.linalg.pinv(np.nan_to_num(matrix)) @ defects
        for field in plan.fields:
            band, mesh = propagator.bands[field], propagator.mesh
            responses = [propagator.states[b.responses[field]].on(mesh) for b in plan.borders]
            moved = np.tensordot(changes.T, band.coefficients(np.array(responses), mesh), 1)
            propagator.errors[current(field)] = propagator.errors[current(field)] + moved
