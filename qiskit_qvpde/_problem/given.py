"""A `FieldState` or a bound circuit, taken as initial data or as a guess."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit

from .._ansatz.models import model_for
from .._ansatz.representation import AnsatzState, Representation
from .._errors import InputError
from .._numerics.simulator.logical import as_unitary, is_real, logical_state, logical_width
from ..library._recipe import recipe_of, unbound
from ..library._series import series_of
from .grid import Grid, layout_of, points_at
from .lagrange import values_between
from .tables import lies_on


class StateOnGrid:
    """The part of a `FieldState` that another problem takes over."""

    _state: AnsatzState
    _grid: Grid
    _is_complex: bool


def read_given(data: object, grid: Grid, role: str) -> GivenState | np.ndarray:
    """Return a state or a circuit as a `GivenState`, or as values if it has no unitary form."""
    if not isinstance(data, QuantumCircuit):
        return GivenState(data, grid, role)
    if data.num_parameters or logical_width(data) != grid.num_qubits:
        raise InputError(
            f"{role} must be a bound circuit on the grid's {grid.num_qubits} qubits; got "
            f"{logical_width(data)} qubits and {data.num_parameters} free parameters. Bind them "
            "with assign_parameters, or pass result.state(), which suits any grid."
        )
    if (unitary := as_unitary(data)) is data:
        return GivenState(data, grid, role)
    values, layout = logical_state(data, role), layout_of(grid)
    if unitary is not None:
        return GivenState(unitary, grid, role, is_real=is_real(values))
    return layout.physical((values.real if is_real(values) else values).reshape(layout.shape))


class GivenState:
    """A function of the coordinates that remembers the parameters behind it.

    Args:
        data: A `FieldState` on any grid that covers the domain, or a bound circuit on this grid.
        grid: The problem's grid.
        role: What the data is for, in errors.
        is_real: Whether a circuit's state is known to be real, though its gates are not.
    """

    scanned_qubits = 13

    def __init__(self, data: object, grid: Grid, role: str, is_real: bool = False) -> None:
        self._circuit = data.copy() if isinstance(data, QuantumCircuit) else None
        if isinstance(data, StateOnGrid):
            self._state, self._grid, self._is_complex = data._state, data._grid, data._is_complex
            _require_cover(self._grid, grid, role)
        elif self._circuit is not None:
            self._state, self._grid = _prepared(self._circuit, grid), grid
            self._is_complex = not (is_real or self._state.model.is_real)
        else:
            raise InputError(f"{role} must be a FieldState or a QuantumCircuit; got {data!r:.80}.")
        self._has_own_points = lies_on(self._grid, grid)

    def __call__(self, *coordinates: np.ndarray) -> np.ndarray:
        """Return the values at points of one shape: read off the grid, or else interpolated."""
        axes = list(self._grid.axes.values())
        places = [(x - points_at(a, 0)) / a.spacing for x, a in zip(coordinates, axes, strict=True)]
        if all(
            (np.abs(k - k.round()) < 1e-6).all()
            and 0 <= k.min().round() <= k.max().round() < a.size
            for k, a in zip(places, axes, strict=True)
        ):
            values = self._state.at([k.round().astype(np.int64) for k in places])
        else:
            values = values_between(self._state, self._grid, coordinates)
        return values if self._is_complex else values.real

    def parameters(self, model: Representation) -> np.ndarray | None:
        """Return the parameters that give this state, if they can be those of a model's ansatz."""
        own = self._state.model
        if not self._has_own_points:
            return None
        if type(own) is type(model) and own.size == model.size and _are_alike(own, model):
            return self._state.x.copy()
        angles = None if self._circuit is None else _angles(model.ansatz, self._circuit)
        return None if angles is None else model.from_angles(np.r_[1.0, angles])


def _are_alike(first: Representation, second: Representation) -> bool:
    recipes = [recipe_of(model.ansatz) for model in (first, second)]
    if all(recipes):
        labels = {"name": "", "parameter_prefix": ""}
        one, other = ((each.name, each.settings | labels) for each in recipes if each)
        return one == other
    probe = np.linspace(0.1, 0.9, first.size - 1)
    return bool(first.ansatz.assign_parameters(probe) == second.ansatz.assign_parameters(probe))


def _require_cover(own: Grid, grid: Grid, role: str) -> None:
    covers = list(own.axes) == list(grid.axes) and all(
        a.boundary == "periodic" or a.start <= b.start < b.stop <= a.stop
        for a, b in zip(own.axes.values(), grid.axes.values(), strict=True)
    )
    if not covers:
        raise InputError(
            f"{role} is a state on {own!r}, which does not cover {grid!r}. Use the same axes, in "
            "the same order and over the same ranges, or pass a function of the coordinates."
        )


def _prepared(circuit: QuantumCircuit, grid: Grid) -> AnsatzState:
    """Hold a circuit's state: in closed form if it is one of the library's ansätze."""
    shape, ansatz = layout_of(grid).shape, unbound(circuit)
    suits = ansatz is not None and getattr(series_of(ansatz), "shape", shape) == shape
    if suits and (angles := _angles(ansatz, circuit)) is not None:
        model = model_for(ansatz, shape)
        return AnsatzState(model, model.from_angles(np.r_[1.0, angles]))
    return AnsatzState(model_for(circuit, shape), np.ones(1))


def _angles(ansatz: QuantumCircuit, bound: QuantumCircuit) -> np.ndarray | None:
    """Return the angles at which an ansatz is a bound circuit, or `None` if there are none."""
    from scipy.sparse import dok_array
    from scipy.sparse.linalg import lsqr

    if [each.name for each in ansatz.data] != [each.name for each in bound.data]:
        return None
    slots = [(ansatz.global_phase, bound.global_phase)]
    for free, fixed in zip(ansatz.data, bound.data, strict=True):
        slots += zip(free.params, fixed.params, strict=False)
    slots = [slot for slot in slots if isinstance(slot[0], ParameterExpression)]
    columns = {parameter: i for i, parameter in enumerate(ansatz.parameters)}
    try:
        bare = {each: float(value) for each, value in slots if isinstance(each, Parameter)}
        angles = np.array([bare.get(parameter, 0.0) for parameter in columns])
        if len(bare) < len(columns):
            slopes, rest = dok_array((len(slots), len(columns))), np.zeros(len(slots))
            for row, (each, value) in enumerate(slots):
                rest[row] = float(value) - float(each.bind(dict.fromkeys(each.parameters, 0)))
                for parameter in each.parameters:
                    slopes[row, columns[parameter]] = float(each.gradient(parameter))
            angles = lsqr(slopes.tocsr(), rest, atol=1e-15, btol=1e-15)[0]
    except (TypeError, ZeroDivisionError):
        return None
    return angles if ansatz.assign_parameters(angles) == bound else None
