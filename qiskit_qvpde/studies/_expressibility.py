"""How closely ansätze can hold a problem's fields and intermediates."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.models import model_for
from .._compiler.identity import current, previous
from .._compiler.plan import StateSpec
from .._compiler.schemes import tableau_of
from .._diagnostics.check import Check
from .._engines.choice import Engines
from .._engines.preparation import classical_workspace
from .._errors import InputError
from .._problem.problem import PDEProblem
from .._results.log import RunLog
from .._settings import Settings
from .._solvers.time_steps import TimeSteps
from .._states.samples import Samples
from .._states.trained_state import make_state
from ._curves import draw_groups, legend, one_panel
from ._inputs import family, generator, listed, with_grids

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Expressibility:
    """The error of each ansatz's best fit. Every array has one entry for each ansatz.

    Attributes:
        field: The state that was fitted.
        families: The ansatz's class, or a plain circuit's name.
        num_qubits: Its qubits.
        num_parameters: Its angles. The scale is one number more.
        errors: ‖fit − state‖/‖state‖.
    """

    field: str
    families: tuple[str, ...]
    num_qubits: np.ndarray
    num_parameters: np.ndarray
    errors: np.ndarray

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the error against the angles, a curve for each family and n; return the Axes."""
        from .._results.plots.canvas import symbol

        ax, sizes = one_panel(ax), [f"n = {n}" for n in self.num_qubits]
        draw_groups(ax, self.num_parameters, self.errors, self.families, sizes)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlabel="angles", ylabel=f"relative error of {symbol(self.field)}")
        legend(ax)
        return ax


def expressibility(
    problems: PDEProblem | Iterable[PDEProblem],
    ansatze: QuantumCircuit | Iterable[QuantumCircuit],
    field: str | None = None,
    *,
    seed: int | None = 0,
) -> Expressibility:
    """Fit each ansatz to a state at the first time, as a run's read-in does.

    A series gives its exact projection. Any other circuit is trained from random angles, so its
    error is an upper bound on the best possible.

    Args:
        problems: A problem, or the same one on grids of several sizes.
        ansatze: The circuits. Each is fitted on the grid that has its qubits.
        field: A field, named intermediate or constraint. It may be left out where only one field
            evolves.
        seed: Seeds the training.

    Raises:
        InputError: If an ansatz suits no grid, or the state is zero.
    """
    given, rng = listed("problems", problems, PDEProblem, "a PDEProblem"), generator(seed)
    pairs = with_grids(ansatze, [problem.grid for problem in given])
    if field is None and len(given[0].initial) == 1:
        (field,) = given[0].initial
    targets, errors = [_first_state(problem, field) for problem in given], []
    for ansatz, position in pairs:
        values, spec, samples = targets[position]
        model = model_for(ansatz, samples.shape, in_angles=True)
        lift = make_state(model, model.blank(rng), spec, samples).lift
        x = model.fit(values if lift is None else values - lift.on(samples.mesh), samples.mesh, rng)
        fitted = make_state(model, x, spec, samples).values()
        miss = (fitted if spec.is_complex else fitted.real) - values
        errors.append(np.linalg.norm(miss) / np.linalg.norm(values))
    return Expressibility(
        str(field),
        tuple(family(ansatz) for ansatz, _ in pairs),
        np.array([ansatz.num_qubits for ansatz, _ in pairs]),
        np.array([ansatz.num_parameters for ansatz, _ in pairs]),
        np.array(errors),
    )


def _first_state(problem: PDEProblem, name: Any) -> tuple[np.ndarray, StateSpec, Samples]:
    """Compute a state from the initial data, with no ansatz."""
    if name not in problem.fields:
        raise InputError(f"Name one of the fields {', '.join(problem.fields)}; got {name!r}.")
    settings = Settings(scheme=tableau_of("forward_euler"), is_classical=True)
    workspace = classical_workspace(problem, settings)
    TimeSteps(Engines(workspace), RunLog(workspace), Check()).start()
    key = previous(name) if name in problem.initial else current(name)
    if not workspace.states[key].x.any():
        raise InputError(
            f"{name} is zero at the first time, so every ansatz holds it. Name another field, or "
            "start the problem from a later state."
        )
    return workspace.states[key].x, workspace.spec(key), workspace.samples
