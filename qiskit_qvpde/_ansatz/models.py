"""Which representation holds which ansatz."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._numerics.series.modes import in_basis
from ..library._series import series_of
from .dense_model import DenseModel
from .matrix_product_model import MatrixProductModel
from .representation import Representation
from .series_model import SeriesModel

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
    is_simulated = model is None or (in_angles and isinstance(model, MatrixProductModel))
    return DenseModel(ansatz, shape) if is_simulated else cast(Representation, model)


def embedded(x: np.ndarray, old: Representation, new: Representation) -> np.ndarray:
    """Return the parameters of the same state in a model with more modes or a larger bond."""
    if old is new:
        return x
    if isinstance(old, SeriesModel) and isinstance(new, SeriesModel):
        pairs = zip(old.basis, new.basis, strict=True)
        is_nested = all(a.kind == b.kind and a.count <= b.count for a, b in pairs)
        if is_nested and (old.is_real, old.takes_lift) == (new.is_real, new.takes_lift):
            return new.series.flattened(in_basis(old.series.unflattened(x), old.basis, new.basis))
    elif isinstance(old, MatrixProductModel) and isinstance(new, MatrixProductModel):
        is_nested = old.bond <= new.bond and old.is_real >= new.is_real
        if is_nested:
            return new.parameters(old.train(x))
    raise ValueError(f"{new.ansatz.name} does not hold every state of {old.ansatz.name}.")


def shape_of(ansatz: QuantumCircuit) -> tuple[int, ...]:
    """Return the points along each axis that an ansatz was built for, or else all on one axis."""
    return series.shape if (series := series_of(ansatz)) else (2**ansatz.num_qubits,)
