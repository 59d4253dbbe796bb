"""Variational quantum solution of nonlinear and multi-dimensional partial differential equations.

Names load on first use, since Qiskit imports this package's synthesis plugin on every transpile.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _moved

_moved.install()

_HOMES = {
    "_problem.grid": ("Axis", "Grid"),
    "_problem.boundaries": ("Dirichlet", "Neumann", "Robin", "Flux", "Outflow"),
    "_problem.problem": ("PDEProblem",),
    "_problem.steady": ("SteadyProblem",),
    "_solvers.steady_solver": ("VariationalSolver",),
    "_solvers.stepper": ("VariationalTimeStepper",),
    "_solvers.classical": ("solve_classically",),
    "_results.result": ("PDEResult", "SteadyResult", "Step", "Iteration", "Usage"),
    "_results.solution": ("ClassicalResult",),
    "_results.steady_solution": ("SteadySolution",),
    "_results.field_state": ("FieldState",),
    "_solvers.forecast": ("Estimate",),
    "_engines.cost": ("Cost",),
    "_engines.hadamard.terms": ("Term",),
    "_devices.device": ("Measurement",),
    "_solvers.circuit_read_in": ("read_in_circuit",),
    "_compiler.schemes": ("Tableau",),
    "_devices.mitigation.damping": ("DampingMitigation",),
    "_optimizers.gauss_newton": ("GaussNewton",),
    "_optimizers.nevergrad_search": ("Nevergrad",),
    "_optimizers.implicit_filtering": ("ImplicitFiltering",),
    "_errors": (
        *("QVPDEError", "InputError", "EvolutionError", "BlowUpError", "BackendError"),
        *("BudgetError", "QVPDEWarning", "FitWarning", "StabilityWarning", "NoiseWarning"),
        *("ResolutionWarning", "CountsNeeded"),
    ),
}
# A result's error budget solves its problem again. Results lie below solvers and cannot import
# them, so they declare what they need, and this root, which sees both, supplies it.
_BINDINGS = {"_solvers.reruns": ("_Reruns",)}
_SUBMODULES = ("gallery", "library", "studies", "testing")

if TYPE_CHECKING:
    from ._compiler.schemes import Tableau
    from ._devices.device import Measurement
    from ._devices.mitigation.damping import DampingMitigation
    from ._engines.cost import Cost
    from ._engines.hadamard.terms import Term
    from ._errors import (
        BackendError,
        BlowUpError,
        BudgetError,
        CountsNeeded,
        EvolutionError,
        FitWarning,
        InputError,
        NoiseWarning,
        QVPDEError,
        QVPDEWarning,
        ResolutionWarning,
        StabilityWarning,
    )
    from ._optimizers.gauss_newton import GaussNewton
    from ._optimizers.implicit_filtering import ImplicitFiltering
    from ._optimizers.nevergrad_search import Nevergrad
    from ._problem.boundaries import Dirichlet, Flux, Neumann, Outflow, Robin
    from ._problem.grid import Axis, Grid
    from ._problem.problem import PDEProblem
    from ._problem.steady import SteadyProblem
    from ._results.field_state import FieldState
    from ._results.result import Iteration, PDEResult, SteadyResult, Step, Usage
    from ._results.solution import ClassicalResult
    from ._results.steady_solution import SteadySolution
    from ._solvers.circuit_read_in import read_in_circuit
    from ._solvers.classical import solve_classically
    from ._solvers.forecast import Estimate
    from ._solvers.reruns import _Reruns as _Reruns
    from ._solvers.steady_solver import VariationalSolver
    from ._solvers.stepper import VariationalTimeStepper

__all__ = [
    "Axis",
    "BackendError",
    "BlowUpError",
    "BudgetError",
    "ClassicalResult",
    "Cost",
    "CountsNeeded",
    "DampingMitigation",
    "Dirichlet",
    "Estimate",
    "EvolutionError",
    "FieldState",
    "FitWarning",
    "Flux",
    "GaussNewton",
    "Grid",
    "ImplicitFiltering",
    "InputError",
    "Iteration",
    "Measurement",
    "Neumann",
    "Nevergrad",
    "NoiseWarning",
    "Outflow",
    "PDEProblem",
    "PDEResult",
    "QVPDEError",
    "QVPDEWarning",
    "ResolutionWarning",
    "Robin",
    "StabilityWarning",
    "SteadyProblem",
    "SteadyResult",
    "SteadySolution",
    "Step",
    "Tableau",
    "Term",
    "Usage",
    "VariationalSolver",
    "VariationalTimeStepper",
    "read_in_circuit",
    "solve_classically",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f".{name}", __name__)
    if name == "__version__":
        return import_module("importlib.metadata").version("qiskit-qvpde")
    for home, names in (*_HOMES.items(), *_BINDINGS.items()):
        if name in names:
            return globals().setdefault(name, getattr(import_module(f".{home}", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBMODULES])
