"""The library's ansätze by name, and the call that rebuilds each."""

from __future__ import annotations

from typing import Any, NamedTuple

from qiskit.circuit import QuantumCircuit

from ._fourier import ZGRQFT, RealZGRQFT
from ._layered import UniversalLayeredAnsatz
from ._matrix_product import MatrixProductAnsatz
from ._spectral import SpectralAnsatz

ANSATZE = (RealZGRQFT, ZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz, MatrixProductAnsatz)


class AnsatzRecipe(NamedTuple):
    """A class's name in `library`, and the keywords to call it with, as JSON data."""

    name: str
    settings: dict[str, Any]


def recipe_of(circuit: QuantumCircuit) -> AnsatzRecipe | None:
    """Return the call that builds a circuit, or `None` unless it is an unchanged library ansatz."""
    kind = next((kind for kind in ANSATZE if isinstance(circuit, kind)), None)
    return AnsatzRecipe(kind.__name__, circuit._settings) if kind and circuit._is_intact() else None


def unbound(circuit: QuantumCircuit) -> QuantumCircuit | None:
    """Build afresh the library ansatz that a circuit was, before it was bound or changed."""
    kind = next((kind for kind in ANSATZE if isinstance(circuit, kind)), None)
    return kind(**circuit._settings) if kind else None
