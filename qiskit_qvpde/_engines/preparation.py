"""Before a run: compile its problem, and settle its ansätze, its construction and its mesh."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from qiskit.circuit import QuantumCircuit

from .._ansatz.grid_values import GridValues
from .._ansatz.matrix_product_model import MatrixProductModel
from .._ansatz.representation import Representation
from .._compiler.newton_step import compile_steady
from .._compiler.plan import Plan
from .._compiler.step import compile_step
from .._problem.grid import is_small, layout_of
from .._problem.problem import PDEProblem, require_grid_memory, require_problem, statement_of
from .._problem.steady import Relaxation
from .._settings import Settings
from .._states.samples import Samples
from .._states.selection import assign_models, describe
from .._states.sizing import mesh_of_run
from .choice import construction_for
from .hadamard.folded import can_fold
from .workspace import Workspace


def variational_workspace(
    problem: PDEProblem,
    settings: Settings,
    *,
    shares_walls: bool = False,
    kept: Mapping[str, QuantumCircuit] | None = None,
    for_costs: bool = False,
) -> Workspace:
    """Return the workspace of a run that trains ansätze.

    Args:
        problem: What to solve.
        settings: The run's options.
        shares_walls: Whether states have the lifts and bases of format version 1.
        kept: The ansätze of a checkpoint, which take the place of those in the settings.
        for_costs: Whether users will call its costs. Those take a circuit's own angles, and list
            the paper's terms, which need every point of the grid.
    """
    require_problem(problem)
    start, tau = _first_step(problem, settings)
    plans = plans_of(problem, settings, shares_walls)
    plan, construction = plans(tau), settings.construction
    may_read = settings.estimator is None and construction in (None, "readout")
    holds_tensors = settings.optimizer.linearizes and (may_read or not settings.is_measured)
    holds_tensors &= not (for_costs or settings.joint_weight)
    models, chosen = assign_models(
        kept or settings.ansatz,
        problem,
        plan,
        Samples(problem.grid, start, tau),
        settings.is_measured,
        holds_tensors,
    )
    construction = construction_for(settings, models, statement_of(problem).has_switches)
    walled = layout_of(problem.grid).walled
    is_folded = construction == "folded" and all(can_fold(m, walled) for m in models.values())
    # The paper's construction prepares a known function from all its values.
    is_paper = settings.is_measured and construction in ("folded", "paper") and not is_folded
    wants_whole = is_paper or (for_costs and is_small(problem.grid))
    mesh, missed = mesh_of_run(problem, plan, models, wants_whole)
    samples = Samples(problem.grid, start, tau, mesh)
    for formula, fraction in missed.items():
        samples.report(formula, fraction)
    choices = {field: _announcement(field, models[field]) for field in chosen}
    workspace = Workspace(
        problem, settings, plans, models, samples, construction, choices, shares_walls
    )
    # A device that cannot serve says so now, before any file is touched.
    workspace.device  # noqa: B018
    return workspace


def classical_workspace(problem: PDEProblem, settings: Settings) -> Workspace:
    """Return the workspace of a run that holds each state at every point."""
    require_grid_memory(problem)
    samples = Samples(problem.grid, *_first_step(problem, settings))
    plans = plans_of(problem, settings, False)
    specs = plans(samples.tau).specs.items()
    models: dict[str, Representation] = {
        name.family: GridValues(samples.shape, not spec.is_complex) for name, spec in specs
    }
    return Workspace(problem, settings, plans, models, samples)


def _first_step(problem: PDEProblem, settings: Settings) -> tuple[float, float]:
    return problem.t_span[0], float(settings.schedule(problem).lengths[0])


def plans_of(
    problem: PDEProblem, settings: Settings, shares_walls: bool = False
) -> Callable[[float], Plan]:
    """Compile a problem into the function from a step's length to its plan."""
    if isinstance(problem, Relaxation):
        plan = compile_steady(problem)
        return lambda _: plan
    return compile_step(problem, settings.scheme, settings.joint_weight, shares_walls=shares_walls)


def _announcement(field: str, model: Representation) -> str:
    reason = ", since no series holds the data" * isinstance(model, MatrixProductModel)
    return f"Chose {describe(model.ansatz)} for {field}{reason}."
