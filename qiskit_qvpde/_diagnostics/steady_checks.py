"""Whether what a steady search ended with is a solution, and if not, why."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np

from .._compiler.identity import previous
from .._compiler.jets import Jet
from .._compiler.newton_step import SteadyPlan
from .._engines.workspace import Workspace
from .._errors import EvolutionError, FitWarning, InputError, NoiseWarning, ResolutionWarning, warn
from .._problem.boundaries import Outflow
from .._problem.problem import statement_of
from .._problem.steady import Relaxation, volume_of
from .check import Check
from .fit_warnings import RAW_NOISE
from .layers import Layers
from .overdetermined import check_constraints, conditions_of

# A fraction of a solution that is the grid's own error: past the first, worth a warning, and past
# the second, all that keeps a resonance finite.
_NEAR_RESONANCE, _RESONANCE = 0.05, 0.25
# Only a solution this many times the size of its sources can be a resonance.
_RESONANT_GAIN = 10
# Under shots, a state's own error unbalances the sources by up to this many standard errors.
_IMBALANCE_SIGMAS = 10
# On any grid, an imbalance below these fractions of the sources may be a constant's rounded digits:
# too small to refuse, and too small to warn of.
_REFUSED_IMBALANCE, _WARNED_IMBALANCE = 1e-3, 1e-5


def failure(
    problem: Relaxation, why: str, count: int, best: float, cause: str, has_total: bool = False
) -> EvolutionError:
    """Say why a search gave up."""
    attached = "The error's result holds the best state found."
    if why == "guess":
        return EvolutionError(
            f"The solve cannot start, and so did not converge: {cause} Pass a guess= at which the "
            "equations can be evaluated."
        )
    if why == "growth" and problem.eigenvalue:
        return EvolutionError(
            "The equations appear to have no solution of this norm: the state collapses as it "
            f"relaxes ({count} iterations). Weaken the attraction, or lower the norm. {attached}"
        )
    if why == "growth":
        return EvolutionError(
            "The equations appear to have no solution: Newton's method finds none near the guess, "
            f"and left to relax the fields run away without bound ({count} iterations). Weaken the "
            "source or the nonlinearity, or if a solution is known to exist, pass a guess= near "
            f"it. {attached}"
        )
    remedy = "Pass a guess= nearer to a solution, such as that of an easier problem"
    if why == "noise":
        remedy = "Sampling noise hides its progress, as it does where no solution exists. "
        remedy += "Raise total_shots" if has_total else "Add shots"
    if why == "limit":
        remedy += ", or raise max_iterations"
    if problem.eigenvalue and statement_of(problem).complex_fields:
        remedy += ". The eigenvalue must be real, as a Hermitian operator's is"
    return EvolutionError(
        f"The solve did not converge in {count} iterations: its best state would still move by "
        f"{min(best, 1):.1e} of its norm. {remedy}. {attached}"
    )


def check_lowest(problem: Relaxation, doubt: str) -> None:
    """Warn if a search has reason to think that its ground state is an excited one."""
    reasons = {
        "nodes": "it changes sign, which this equation's ground state does not",
        "unsettled": f"a second start reached a lower {problem.eigenvalue}, but did not settle",
    }
    if doubt:
        warn(
            f"The solve cannot tell whether it has found the ground state: {reasons[doubt]}. The "
            "grid or the ansatz may be too coarse for it, or pass a guess= in the deepest well.",
            FitWarning,
        )


def report_mixture(
    distance: float, eigenvalues: tuple[float, float], is_sampled: bool, has_raw_noise: bool
) -> None:
    """Warn of a state that lies far from the ground state, given the eigenvalue of each."""
    cause, remedy = (
        ("Sampling noise", "Run without shots, or with thousands of times as many")
        if is_sampled
        else ("What the ansatz misses", "Give it more modes or layers, or use ansatz=None")
    )
    warn(
        f"{RAW_NOISE} "
        * has_raw_noise
        + f"The solve cannot tell the ground state from another level, and is about {distance:.0%} "
        f"away from it: continued classically, its eigenvalue goes from {eigenvalues[0]:.6g} to "
        f"{eigenvalues[1]:.6g}. {cause} hides the difference. {remedy}.",
        NoiseWarning if is_sampled or has_raw_noise else FitWarning,
    )


def check_conditions(problem: Relaxation, plan: SteadyPlan) -> None:
    """Refuse, or warn of, more or fewer boundary conditions than an equation takes."""
    check_constraints(problem)
    for field in plan.fields:
        own = {jet for jet in plan.dispersion.coefficients[field] if jet.field == field}
        for axis, x in enumerate(problem.grid.axes):
            is_open = any(isinstance(end, Outflow) for end in conditions_of(problem, field, axis))
            if is_open and own == {Jet(field, (x, x))}:
                raise InputError(
                    f"The equation for {field} is of second order in {x}, so it needs a condition "
                    "at each end, and Outflow() gives none. Use Dirichlet, Neumann, Robin or Flux."
                )


def check_balance(
    problem: Relaxation, plan: SteadyPlan, numbers: Mapping[str, float], noises: Mapping[str, float]
) -> None:
    """Refuse a source that no periodic or Neumann solution can meet."""
    points, volume = min(problem.grid.shape), volume_of(problem.grid)
    for field, balance in plan.balances.items():
        excess, noise = (
            math.hypot(*(table.get(task.name, 0.0) for task in balance.excess))
            for table in (numbers, noises)
        )
        size = sum(abs(numbers[task.name]) for task in balance.walls)
        size += sum((volume * abs(numbers[task.name])) ** 0.5 for task in balance.squares)
        fraction = (excess - _IMBALANCE_SIGMAS * noise) / size if size else 0.0
        finding = (
            f"the sources and the walls of {field} leave a net {excess:.3g} over the domain, "
            f"{excess / (size or 1):.2%} of their size, and a field with periodic or Neumann ends "
            "needs that to be zero"
        )
        # Sampling a source errs by the spacing at a jump, and by its square elsewhere.
        if fraction > max(1 / points, _REFUSED_IMBALANCE):
            raise EvolutionError(
                f"The equations have no solution: {finding}. Subtract the mean, as in "
                f"'f - integral(f)/integral(1)', or give {field} a value at one end. The error's "
                "result solves the problem with that mean dropped."
            )
        if fraction > max(4 / points**2, _WARNED_IMBALANCE):
            warn(f"Strictly there is no solution: {finding}. That mean was dropped.", FitWarning)


def check_shape(problem: Relaxation, plan: SteadyPlan, sample: Callable[[str], np.ndarray]) -> None:
    """Look for layers that the grid cannot hold, surplus conditions and resonances."""
    Layers(problem).check(sample)
    for field in plan.fields if plan.is_linear else ():
        fraction = _resonance(problem, plan, field, sample)
        finding = (
            f"{field} is driven at a resonance of its equation, to within the grid's own error, so "
            f"about {min(fraction, 1):.0%} of its size is set by the spacing"
        )
        if fraction > _RESONANCE:
            raise EvolutionError(
                f"The equations have no solution that this grid can tell from infinite: {finding}. "
                "Move the coefficient off the eigenvalue, add damping, or if it is only near one, "
                "use more qubits. The error's result holds the grid's solution."
            )
        if fraction > _NEAR_RESONANCE:
            warn(f"{finding}. Use more qubits.", ResolutionWarning)


def _resonance(
    problem: Relaxation, plan: SteadyPlan, field: str, sample: Callable[[str], np.ndarray]
) -> float:
    """Return a solution's gain over its sources, times the grid's relative error in k²."""
    coefficients, axes = plan.dispersion.coefficients[field], problem.grid.axes
    if Jet(field) not in coefficients or any(jet.field != field for jet in coefficients):
        return 0.0
    level, errors, drive = coefficients[Jet(field)].real.mean(), [], 0.0
    for position, (x, axis) in enumerate(axes.items()):
        diffusivity = np.real(coefficients.get(Jet(field, (x, x)), np.zeros(1))).mean()
        if not level > 0 < diffusivity:
            return 0.0
        wavenumber = math.sqrt(level / diffusivity)
        errors.append(max((wavenumber * axis.spacing) ** 2 / 12, 1e-13))
        walls = statement_of(problem).walls
        for wall in walls.get((field, position), walls.get((None, position), ())):
            a, b, value = wall.relation or (1, 1, wall.flux)
            size = plan.dispersion.size(value) / math.hypot(a, b * wavenumber) if value else 0
            drive += 2 * size / (wavenumber * (axis.stop - axis.start))
    drive += np.sqrt(np.mean(np.abs(plan.dispersion.sources[field]) ** 2)) / level
    gain = np.sqrt(np.mean(np.abs(sample(field)) ** 2)) / drive if drive else 0.0
    return float(gain * max(errors)) if gain > _RESONANT_GAIN else 0.0


class SolvabilityCheck(Check):
    """Refuses ill-posed walls at once, and in the end what is no solution although it converged."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._problem = cast(Relaxation, workspace.problem)
        self._plan = cast(SteadyPlan, workspace.plan)
        check_conditions(self._problem, self._plan)

    def finish(self) -> None:
        """Judge the balance of the sources, and the solution's shape."""
        workspace = self._workspace
        check_balance(self._problem, self._plan, workspace.samples.scalars, workspace.noises)
        check_shape(self._problem, self._plan, lambda field: workspace.sample(previous(field)))
