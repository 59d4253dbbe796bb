"""Which representation holds which ansatz."""

from __future__ import annotations

from collections.abc import Callable

from qiskit.circuit import QuantumCircuit

from .dense import DenseModel
from .protocol import Representation
from .series import SeriesModel

# Each returns `None` for a circuit that is not its own. The first that does not is taken.
REPRESENTATIONS: list[Callable[[QuantumCircuit, tuple[int, ...]], Representation | None]] = [
    SeriesModel.of,
]


def model_for(ansatz: QuantumCircuit, shape: tuple[int, ...]) -> Representation:
    """Return an ansatz in its own representation, or else as a simulated vector."""
    models = (build(ansatz, shape) for build in REPRESENTATIONS)
    return next((model for model in models if model is not None), None) or DenseModel(ansatz, shape)
