"""A fit whose residual and operator are measured at every point."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from ..._compiler.identity import StateId
from ..._compiler.nodes import Node, Product
from ..._compiler.plan import Fit
from ..._devices.device import Device
from ..._numerics.meshes.mesh import Values
from ..._optimizers.optimizer import Calls, Fitted, Memory
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.samples import Samples
from ..._states.trained_state import TrainedState
from ..jacobian import Jacobian, NormalEquations, joined
from ..posed import MeasuredFit, Part
from .experiment import NOISE_DRAWS, Estimates, Experiment

# A step counts as real once its squared length is this many times its variance.
_SIGNIFICANCE = 3


class _MeasuredOperator(MeshEvaluator):
    """Evaluates trees that are linear in tangents, given what their states multiply those by."""

    def __init__(self, samples: Samples, multipliers: Mapping[Node, Values]) -> None:
        super().__init__(samples, _no_state)
        self._given = multipliers

    def multiplier(self, product: Node) -> Values:
        return self._given[product] if product in self._given else super().multiplier(product)


def _no_state(name: StateId, stencils: object) -> np.ndarray:
    raise AssertionError(f"{name} was not measured.")


class PointwiseFit(MeasuredFit):
    """Measures a fit of series, in one call to the device for each Gauss–Newton step.

    The residual's overlap with a mode is a weighted sum of counts, so one set of circuits serves
    every mode. Where states multiply the unknowns, as in an implicit step, those are measured too.

    Args:
        fit: What to minimize.
        samples: The known functions.
        states: The trained states, and the unknowns at their warm starts.
        device: What runs its circuits.
        shares_shots: Whether to tell the device how much each circuit's noise matters.
    """

    omits_constant = False

    def __init__(
        self,
        fit: Fit,
        samples: Samples,
        states: Mapping[StateId, TrainedState],
        device: Device,
        shares_shots: bool = False,
    ) -> None:
        super().__init__(fit, samples, states, device)
        self._shares_shots = shares_shots

    def gauss_newton(self, limit: int | None, memory: Memory, rng: np.random.Generator) -> Fitted:
        """Take one step if the fit is linear, and otherwise go on until steps are only noise."""
        x, fitted = self.x0, Fitted(self.x0, 0.0)
        for _ in range(1 if self.is_linear else self._iterations(limit)):
            step, errors = self._step(x, memory)
            fitted = self._fitted(x, step, errors, 0.0)._replace(x=x + step, left=None)
            x = fitted.x
            if self.is_linear or not _real_fraction(step, errors):
                return fitted
        return fitted._replace(residual=float(np.linalg.norm(step)), is_cut_short=True)

    def gauss_newton_calls(self, limit: int | None, elsewhere: np.ndarray) -> list[Calls]:
        """Return the calls of `gauss_newton`."""
        calls, more = [Calls(self.gradient_parts(self.x0), 1, 1)], self._iterations(limit) - 1
        return calls if self.is_linear else [*calls, Calls(self.gradient_parts(elsewhere), 0, more)]

    def assess(self, x: np.ndarray, cost: float) -> Fitted:
        """Measure how far from the minimum a search has stopped."""
        step, errors = self._step(x, Memory())
        return self._fitted(x, step, errors, _real_fraction(step, errors))

    def measured_gradient(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return half the cost's gradient, and its variance."""
        experiment = self._experiment(x)
        found = self._read(experiment, x, Memory())
        jacobian, (residual,) = self._jacobian(experiment, found, x), self._flat(experiment, found)
        errors = [jacobian.adjoint(row) for row in self._changes(experiment, found, 0 * x)]
        return jacobian.adjoint(residual), np.mean(np.square(errors), axis=0)

    def measured_costs(self, points: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the whole cost at each point, less the noise's own power, and its variance."""
        experiments = [self._experiment(x, has_operator=False) for x in points]
        self.evaluations += len(experiments)
        tests = [test for experiment in experiments for test in experiment.tests]
        fringes, values, variances = iter(self.device.read(tests) if tests else ()), [], []
        for experiment in experiments:
            found = experiment.estimates([next(fringes) for _ in experiment.tests])
            (residual,) = self._flat(experiment, found)
            errors = self._rows(experiment.values(found.perturbed()), NOISE_DRAWS) - residual
            products, pulls = (errors.conj() @ errors.T).real, (errors.conj() @ residual).real
            values.append(np.vdot(residual, residual).real - products.diagonal().mean())
            crossed = products[~np.eye(NOISE_DRAWS, dtype=bool)]
            # The measured residual holds noise of its own, which `pulls` counts twice over.
            squares = 2 * np.mean(crossed**2)
            variances.append(max(4 * np.mean(pulls**2) - squares, squares))
        return np.array(values), np.array(variances)

    def cost_parts(self, x: np.ndarray) -> list[Part]:
        """Return the circuits of the cost at x."""
        return self._parts(self._experiment(x, has_operator=False))

    def gradient_parts(self, x: np.ndarray) -> list[Part]:
        """Return the circuits of the gradient at x."""
        return self._parts(self._experiment(x))

    @cached_property
    def _multipliers(self) -> dict[Node, Node]:
        """Each product in the operator that holds a state, and what multiplies its tangent."""
        nodes = (node for tree in self.fit.tangents for node in tree.walk() if node.has_tangent)
        others = {
            node: Product(tuple(factor for factor in node.factors if not factor.has_tangent))
            for node in nodes
            if isinstance(node, Product)
        }
        return {node: multiplier for node, multiplier in others.items() if multiplier.states}

    def _experiment(self, x: np.ndarray, has_operator: bool = True) -> Experiment:
        trees = [*self.fit.residuals, *(self._multipliers.values() if has_operator else ())]
        return Experiment(trees, self.samples, self.states(x))

    def _parts(self, experiment: Experiment) -> list[Part]:
        return [Part(self.fit.unknowns[0], slice(None), test) for test in experiment.tests]

    def _read(self, experiment: Experiment, x: np.ndarray, memory: Memory) -> Estimates:
        self.evaluations += 1
        if not (self._shares_shots and experiment.tests):
            return experiment.estimates(
                self.device.read(experiment.tests) if experiment.tests else ()
            )

        def effects(expected: Estimates) -> list[float]:
            tests = range(len(experiment.tests))
            _, errors = self._solved(experiment, expected, x, memory, tests)
            return [float(np.linalg.norm(rows)) / NOISE_DRAWS**0.5 for rows in errors]

        deviations = experiment.deviations(effects)
        return experiment.estimates(self.device.read(experiment.tests, deviations=deviations))

    def _step(self, x: np.ndarray, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
        """Return a Gauss–Newton step from x, and rows of errors that its noise may leave."""
        experiment = self._experiment(x)
        found = self._read(experiment, x, memory)
        step, (errors,) = self._solved(experiment, found, x, memory, [None])
        return step, errors

    def _solved(
        self,
        experiment: Experiment,
        found: Estimates,
        x: np.ndarray,
        memory: Memory,
        sources: Iterable[int | None],
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the step, and its errors from each of some tests, where `None` is all of them."""
        jacobian, (residual,) = self._jacobian(experiment, found, x), self._flat(experiment, found)
        if not np.isfinite(gradient := jacobian.adjoint(residual)).all():
            return gradient, [np.zeros((1, len(x))) for _ in sources]
        is_kept = self.fit.is_constant
        normal = self.normal_equations(lambda _: jacobian, memory) if is_kept else None
        solve = (normal or NormalEquations(jacobian)).solve
        step = -solve(gradient)
        changes = (self._changes(experiment, found, step, only) for only in sources)
        return step, [np.array([-solve(jacobian.adjoint(row)) for row in rows]) for rows in changes]

    def _changes(
        self, experiment: Experiment, found: Estimates, step: np.ndarray, only: int | None = None
    ) -> np.ndarray:
        """Return what each draw of the noise adds to the residual after a step."""
        pairs = zip(
            experiment.values(found.perturbed(only)), experiment.values(found.values), strict=True
        )
        moved, plain = zip(*pairs, strict=True)
        rows = self._rows(moved, NOISE_DRAWS) - self._rows(plain, 1)
        if not self._multipliers:
            return rows
        mesh, models = self.samples.mesh, self.models.items()
        steps = {name: model.differences(step[self.spans[name]], mesh) for name, model in models}
        after, before = (
            self._rows([self._operator(each)(tree, steps) for tree in self.fit.tangents], count)
            for each, count in ((moved, NOISE_DRAWS), (plain, 1))
        )
        return rows + after - before

    def _operator(self, values: Sequence[Values]) -> _MeasuredOperator:
        multipliers = zip(self._multipliers, values[len(self.fit.residuals) :], strict=True)
        return _MeasuredOperator(self.samples, dict(multipliers))

    def _jacobian(self, experiment: Experiment, found: Estimates, x: np.ndarray) -> Jacobian:
        operator = self._operator(experiment.values(found.values))
        return Jacobian(self.fit, self.models, self.spans, x, operator)

    def _flat(self, experiment: Experiment, found: Estimates) -> np.ndarray:
        return self._rows(experiment.values(found.values), 1)

    def _rows(self, values: Sequence[Values], count: int) -> np.ndarray:
        """Return rows of all the residuals, flat, weighted so that their norm is the grid's."""
        mesh, residuals = self.samples.mesh, values[: len(self.fit.residuals)]
        filled = (np.broadcast_to(mesh.weighted(each), (count, *mesh.shape)) for each in residuals)
        return joined([each.reshape(count, -1) for each in filled], axis=1)

    def _fitted(
        self, x: np.ndarray, step: np.ndarray, errors: np.ndarray, fraction: float
    ) -> Fitted:
        """Report a fit at x, where this fraction of a step is still called for."""
        noise = self.totals(np.mean(errors**2, axis=0)) ** 0.5
        scatter, left = (self.changes(x, rows) for rows in (errors, -fraction * step[None]))
        return Fitted(x, fraction * float(np.linalg.norm(step)), noise, scatter, left)


def _real_fraction(step: np.ndarray, errors: np.ndarray) -> float:
    """Return the fraction of a step's length that noise does not explain."""
    square = float(step @ step)
    real = square - _SIGNIFICANCE * float(np.sum(errors**2)) / len(errors)
    return (real / square) ** 0.5 if real > 0 else 0.0
