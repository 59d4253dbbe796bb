"""A cost function that a user can call and look into."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit

from .._compiler.plan import Fit, Task
from .._devices.device import Device, Measurement
from .._errors import InputError
from .._optimizers.optimizer import Fitted
from .choice import Engines
from .engine import Report, run_tasks
from .hadamard.hadamard_fit import HadamardFit
from .hadamard.paper import PaperConstruction
from .hadamard.terms import Term, state_latex
from .mesh.exact_fit import ExactFit
from .mesh.mesh_engine import MeshEngine
from .posed import MeasuredFit
from .readout.readout_fit import ReadoutFit
from .readout.state_reader import StateReader

_TERMS_SHOWN = 29


class Cost:
    """One cost of a step, ‖residual‖², as a function of x = (scale, *angles).

    Where several states are trained together, x holds each one's scale and angles in turn. The
    cost is evaluated as the stepper would: on vectors, or through its shots, estimator or backend.

    Attributes:
        name: The states that it trains.
        initial_point: The warm start.

    Example:
        >>> from scipy.optimize import minimize
        >>> from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
        >>> from qiskit_qvpde.library import RealZGRQFT
        >>> problem = PDEProblem("u_t = -u_x", Grid(x=Axis(0, 1, 3)), "2 + sin(2*pi*x)", (0, 1))
        >>> cost = VariationalTimeStepper(RealZGRQFT(3, 1), num_timesteps=10).costs(problem)["u"]
        >>> best = minimize(cost, cost.initial_point, jac=cost.gradient)
        >>> print(f"{cost(cost.initial_point):.2f} falls to {best.fun:.2f}")
        1.28 falls to 0.00
    """

    def __init__(self, engines: Engines, fit: Fit) -> None:
        workspace = self._workspace = engines.workspace
        self._posed = ExactFit(fit, workspace.samples, workspace.states)
        self._tests, self._is_measured = engines.hadamard.posed(fit), workspace.settings.is_measured
        self._measured: MeasuredFit = self._tests
        # A cost takes the readout construction only by name.
        if workspace.construction == "readout":
            self._measured = engines.readout.posed(fit, is_plain=True)
        elif workspace.construction == "pointwise":
            self._measured = engines.pointwise.posed(fit)
        self.name, self.initial_point = fit.name, self._posed.to_angles(self._posed.x0)

    def __call__(self, x: ArrayLike) -> float:
        """Return the cost at x."""
        return self.measure(x).value

    def measure(self, x: ArrayLike) -> Measurement:
        """Return the cost at x, with its standard error."""
        point = self._point(x)
        if not self._is_measured:
            return Measurement(self._posed.cost(point), 0.0)
        (value,), (variance,) = self._measured.measured_costs([point])
        offset = self._posed.cost(self._posed.x0) if self._tests.is_folded else self.constant
        offset *= self._measured.omits_constant
        return Measurement(float(value + offset), float(variance**0.5))

    def gradient(self, x: ArrayLike) -> np.ndarray:
        """Return the cost's analytic gradient at x."""
        point = self._point(x)
        half = (self._measured if self._is_measured else self._posed).gradient(point)
        return 2 * self._posed.gradient_in_angles(np.asarray(x, dtype=float), half)

    @cached_property
    def constant(self) -> float:
        """The cost less its terms. No optimizer needs it, so no circuit is spent on it."""
        return self._posed.cost(np.zeros_like(self._posed.x0))

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The cost's terms in the paper's construction, with equal ones merged."""
        return tuple(self._expanded(self._posed.x0)[1])

    def term_values(self, x: ArrayLike) -> list[Measurement]:
        """Return each term's value at x, from one Hadamard test each."""
        construction, terms = self._expanded(self._point(x))
        parts = [construction.part(term) for term in terms]
        if not self._is_measured:
            return [Measurement(float(part.exact()[0]), 0.0) for part in parts]
        outcomes = self._tests.run(parts)
        return [
            Measurement(float(value[0]), float(variance[0] ** 0.5)) for value, variance in outcomes
        ]

    def circuits(self, x: ArrayLike | None = None) -> list[QuantumCircuit]:
        """Return the bound circuits that measure the cost at x, by default at the warm start.

        They are those of the construction that the stepper names, with the control on qubit 0 and
        no measurements. If it names none, or the paper's, they are a `HadamardTest` for each of
        `terms`. A term is then its coefficient, times the scales of its states, times its test's
        ⟨Z⟩. A complex coefficient's phase is part of the test's ket, and its modulus takes its
        place.
        """
        point = self._point(self.initial_point if x is None else x)
        named = self._workspace.settings.construction
        if named in (None, "paper"):
            construction, terms = self._expanded(point)
            return [construction.test(term) for term in terms]
        # A reader that has been used leaves out the states that it has read.
        fresh = drawn(self, named, self._workspace.device) if named == "readout" else self._measured
        circuits = []
        for *_, test in fresh.cost_parts(point):
            if not isinstance(test, np.ndarray):
                circuit, parameters = test.circuit()
                rows = (dict(zip(parameters, row, strict=True)) for row in test.angles())
                circuits += [circuit.assign_parameters(row, strict=False) for row in rows]
        return circuits

    @property
    def latex(self) -> str:
        """The cost as a sum of its terms."""
        return self._typeset(len(self.terms))

    def _typeset(self, count: int) -> str:
        texts = [term.latex for term in self.terms[:count]]
        texts = [text if text.startswith("-") else f"+ {text}" for text in texts]
        if count < len(self.terms):
            texts.append(rf"+ \dots\ ({len(self.terms)}\text{{ terms}})")
        lines = [" ".join(texts[i : i + 3]) for i in range(0, len(texts), 3)]
        name = ", ".join(map(state_latex, self._posed.fit.unknowns))
        body = r" \\ & ".join(lines).removeprefix("+ ")
        return (
            rf"\begin{{aligned}} C_{{{name}}} = \operatorname{{Re}}\big[ & {body} \big]"
            r" + \text{const} \end{aligned}"
        )

    def _expanded(self, point: np.ndarray) -> tuple[PaperConstruction, list[Term]]:
        construction, blocks, leads = self._tests.cost_summands(point, folded=False)
        assert isinstance(construction, PaperConstruction)
        return construction, construction.merged_terms(blocks, leads)

    def _point(self, x: ArrayLike) -> np.ndarray:
        angles = np.asarray(x, dtype=float)
        if angles.shape != self.initial_point.shape or not np.isfinite(angles).all():
            raise InputError(
                f"The cost of {self.name} takes {len(self.initial_point)} finite numbers, the "
                f"scale and then the angles; got shape {angles.shape}. See its initial_point."
            )
        return self._posed.from_angles(angles)

    def __repr__(self) -> str:
        return (
            f"<Cost of {self.name}: {len(self.terms)} terms, {len(self.initial_point)} parameters>"
        )

    def _repr_latex_(self) -> str:
        return f"$${self._typeset(_TERMS_SHOWN)}$$"


def fits_of(cost: Cost) -> tuple[ExactFit, MeasuredFit]:
    """Return a cost's fit, with computed and with measured overlaps."""
    return cost._posed, cost._measured


def drawn(cost: Cost, construction: str, device: Device) -> Any:
    """Return a cost's fit as it stands, in any construction and on any device."""
    posed = cost._posed.fit, cost._posed.samples, cost._posed.states(cost._posed.x0)
    if construction == "readout":
        return ReadoutFit(*posed, StateReader(cost._workspace, device), is_plain=True)
    return HadamardFit(*posed, device, construction == "folded")


def costs_of(engines: Engines, tasks: Sequence[Task]) -> dict[str, Cost]:
    """Return the cost of each fit among some tasks. The states that they read take no shots."""
    collector = _CostCollector(engines, tasks[-1])
    deque(run_tasks(tasks, lambda task: collector if isinstance(task, Fit) else engines.mesh), 0)
    return collector.costs


class _CostCollector(MeshEngine):
    """Notes each fit's cost, and then solves it exactly unless nothing more will read it."""

    def __init__(self, engines: Engines, last: Task) -> None:
        super().__init__(engines.workspace)
        self._engines, self._last, self.costs = engines, last, dict[str, Cost]()

    def solve(self, fit: Fit) -> Report:
        workspace, (plain, _) = self._workspace, self.prepare(fit, is_plain=True)
        self.costs[fit.name], posed = Cost(self._engines, plain), self.posed(plain)
        if fit is self._last:
            return Report(plain, Fitted(posed.x0, math.inf))
        fitted = posed.gauss_newton(None, workspace.memory, workspace.rng)
        workspace.keep_solution(posed, fitted.x)
        return Report(plain, fitted)
