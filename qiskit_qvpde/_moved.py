"""Lets pickles of earlier releases load, although the modules that they name have moved."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Where the classes inside pickled circuits, problems and results were, and where they are.
_MOVED = {
    "_compiler.stencil": "_numerics.stencil",
    "_meshes": "_numerics.meshes",
    "_meshes.gauss": "_numerics.meshes.gauss",
    "_meshes.lines": "_numerics.meshes.lines",
    "_meshes.mesh": "_numerics.meshes.mesh",
    "_problem.layout": "_problem.grid",
    "_representations": "_ansatz",
    "_representations.dense": "_ansatz.dense_model",
    "_representations.lifts": "_states.lifts",
    "_representations.matrix_product": "_ansatz",
    "_representations.matrix_product.model": "_ansatz.matrix_product_model",
    "_representations.series": "_ansatz.series_model",
    "_representations.state": "_states.trained_state",
    "_results.given": "_problem.given",
    "_results.state": "_results.field_state",
    "_results.steady": "_results.steady_solution",
    "_series": "_numerics.series",
    "_series.modes": "_numerics.series.modes",
    "_series.series": "_numerics.series.series",
    "_simulator": "_numerics.simulator",
    "_simulator.skeleton": "_numerics.simulator.skeleton",
    "_solvers.resources": "_solvers.forecast",
    "_staircase": "_numerics.staircase",
    "_staircase.staircase": "_numerics.staircase.staircase",
}


class _Finder(MetaPathFinder, Loader):
    """Answers for an old module with one that takes every name from the new."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        is_moved = package == __package__ and name in _MOVED
        return ModuleSpec(fullname, self, is_package=True) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new = import_module(f".{_MOVED[module.__name__.partition('.')[2]]}", __package__)
        vars(module).update({name: value for name, value in vars(new).items() if name[:2] != "__"})


def install() -> None:
    """Have Python ask here for the modules that have moved."""
    sys.meta_path.insert(0, _Finder())
