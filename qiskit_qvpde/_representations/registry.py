"""Which representation holds which ansatz."""

from __future__ import annotations

from collections.abc import Callable

from qiskit.circuit import QuantumCircuit

from .dense import DenseModel
from .matrix_product.model import MatrixProductModel
from .protocol import Representation
from .series import SeriesModel

# Each returns `None` for a circuit that is not its own. The first that does not is taken.
REPRESENTATIONS: list[Callable[[QuantumCircuit, tuple[int, ...]], Representation | None]] = [
    SeriesModel.of,
    MatrixProductModel.of,
]


def model_for(
    ansatz: QuantumCircuit, shape: tuple[int, ...], *, in_angles: bool = False
) -> Representation:
    """Return an ansatz in its own representation, or else as a simulated vector.

    With `in_angles`, it has one parameter for the scale and each angle, as tensors have not.
    """
    models = (build(ansatz, shape) for build in REPRESENTATIONS)
    model = next((model for model in models if model is not None), None)
    return DenseModel(ansatz, shape) if model is None or (in_angles and model.staircase) else model
