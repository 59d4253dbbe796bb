"""Checks of what the studies are given, and what they all ask of a cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._engines.mesh.exact_fit import ExactFit
from .._errors import InputError, whole_number
from .._numerics.simulator.logical import logical_ansatz
from .._optimizers.optimizer import Memory
from .._problem.grid import Grid, layout_of
from .._states.selection import describe
from ..library import SpectralAnsatz
from ..library._series import series_as_built, series_of

T = TypeVar("T")
A_COST = "a cost, such as stepper.costs(problem)['u']"


def listed(name: str, given: Any, kind: type[T], one: str) -> list[T]:
    """Return one object, or several, as a list."""
    is_many = isinstance(given, Iterable) and not isinstance(given, kind | Mapping | str)
    items = list(given) if is_many else [given]
    wrong = [item for item in items if not isinstance(item, kind)]
    if wrong or not items:
        raise InputError(f"{name} must be {one}, or a list of them; got {wrong or items!r:.80}.")
    return items


def generator(seed: Any) -> np.random.Generator:
    """Return the source of a study's randomness."""
    return np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))


def with_grids(ansatze: Any, grids: Sequence[Grid]) -> list[tuple[QuantumCircuit, int]]:
    """Pair each ansatz with the position of the one grid that has its qubits."""
    pairs = []
    given = listed("ansatze", ansatze, QuantumCircuit, "a circuit such as RealZGRQFT(5, 3)")
    for ansatz in map(logical_ansatz, given):
        fitting = [k for k, grid in enumerate(grids) if _suits(ansatz, grid)]
        if len(fitting) != 1:
            sizes = ", ".join(" + ".join(map(str, layout_of(grid).qubits)) for grid in grids)
            raise InputError(
                f"Each ansatz needs exactly one grid with its qubits, but {describe(ansatz)} suits "
                f"{len(fitting)} of the grids, whose qubits are: {sizes}. A mirror axis takes one "
                "more qubit than its num_qubits."
            )
        pairs.append((ansatz, fitting[0]))
    return pairs


def _suits(ansatz: QuantumCircuit, grid: Grid) -> bool:
    if series := series_of(ansatz):
        return series.shape == layout_of(grid).shape
    return ansatz.num_qubits == grid.num_qubits


def family(ansatz: QuantumCircuit) -> str:
    """Name what ansätze on one curve have in common: their class, or a plain circuit's name."""
    if type(ansatz) is not QuantumCircuit:
        basis = series_as_built(ansatz).basis if type(ansatz) is SpectralAnsatz else ()
        return " ".join([type(ansatz).__name__, *dict.fromkeys(modes.kind for modes in basis)])
    # Qiskit numbers each unnamed circuit, which would give every one a curve of its own.
    return "circuit" if ansatz.name.startswith("circuit-") else ansatz.name


def minimum(posed: ExactFit, rng: np.random.Generator) -> np.ndarray:
    """Return the parameters at which an exact run would end this fit."""
    return posed.gauss_newton(None, Memory(), rng).x
