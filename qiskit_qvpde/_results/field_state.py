"""One field at one time: its circuit, and what circuits can read from it."""

from __future__ import annotations

import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import sympy
from qiskit.circuit import QuantumCircuit

from .._devices.device import Measurement
from .._devices.mitigation.damping import DampingMitigation
from .._devices.mitigation.nearby import MitigatedNearby
from .._devices.registry import device_for
from .._errors import InputError, require_kind, whole_number
from .._numerics.meshes.mesh import Mesh, whole_mesh
from .._overlaps.overlap import Overlap
from .._overlaps.templates import Prepared, prepared_against, template_of, wires
from .._overlaps.z_strings import ProductTemplate, Signs, Strings, bits, product
from .._problem.formulas import coordinate, evaluate
from .._problem.given import StateOnGrid
from .._problem.grid import Grid, coordinates_at, layout_of, require_room
from .._states.lifts import Lift
from .._states.sizing import mesh_of_state
from .._states.trained_state import TrainedState

_MEASURING = ("estimator", "sampler", "backend", "shots")
_RUN_OPTIONS = (*_MEASURING, "seed", "transpiler", "job_limits", "mitigation")


class FieldState(StateOnGrid):
    """A field as `lift + scale·(the state that circuit prepares)`.

    The read-out methods run Hadamard tests on the circuit. Each takes the keywords `estimator`,
    `sampler`, `backend`, `shots`, `seed`, `transpiler`, `job_limits` and `mitigation` as the
    stepper does, and is exact without them. With `mitigation`, each call calibrates its own
    circuits at nearby states, and its standard error includes the calibration's.

    Attributes:
        scale: The real factor in front of the circuit's state.
        angles: The circuit's angles, in the order of the ansatz's parameters.

    Example:
        >>> from qiskit_qvpde import Axis, Grid, PDEProblem, VariationalTimeStepper
        >>> problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 4)), "2 + sin(2*pi*x)", (0, 0.1))
        >>> state = VariationalTimeStepper(num_timesteps=5).evolve(problem).state()
        >>> state.circuit.num_qubits
        4
        >>> print(f"{state.integral(shots=10**6, seed=1).value:.2f}")
        2.00
    """

    _state: TrainedState

    def __init__(self, state: TrainedState, grid: Grid, is_complex: bool) -> None:
        self._state, self._grid, self._is_complex = state, grid, is_complex
        parameters = state.model.to_angles(state.x)
        self.scale, self.angles = float(parameters[0]), parameters[1:]

    @cached_property
    def lift(self) -> np.ndarray | None:
        """The known function that carries nonzero boundary values, on the grid, or `None`."""
        if self._state.lift is None:
            return None
        require_room(self._grid, "The lift")
        lift = self._state.lift.on(whole_mesh(layout_of(self._grid).shape))
        return lift.astype(np.result_type(lift, complex if self._is_complex else float))

    @cached_property
    def circuit(self) -> QuantumCircuit:
        """The ansatz, bound at `angles`."""
        return self._state.model.ansatz.assign_parameters(self.angles)

    def value_at(self, *point: float, **run: Any) -> Measurement:
        """Measure the field at the grid point nearest to the given coordinates.

        For values between the points, and for derivatives, use the result's `interpolate`.
        """
        axes = self._grid.axes
        is_inside = len(point) == len(axes) and all(
            isinstance(x, numbers.Real) and axis.start <= float(x) <= axis.stop
            for x, axis in zip(point, axes.values(), strict=True)
        )
        if not is_inside:
            spans = ", ".join(f"{n} in [{a.start:g}, {a.stop:g}]" for n, a in axes.items())
            raise InputError(f"value_at takes one coordinate an axis, with {spans}; got {point}.")
        index = tuple(
            round(float(x - a.start) / a.spacing) % a.size
            if a.boundary == "periodic"
            else min(int((x - a.start) / a.spacing), a.size - 1)
            for x, a in zip(point, axes.values(), strict=True)
        )
        qubits = layout_of(self._grid).qubits
        flat = sum(k << wires(qubits, axis)[0] for axis, k in enumerate(index))
        lift = self._state.lift
        known = 0 if lift is None else lift.at(list(np.array(index))).item()
        return self._linear(np.pi * bits([flat], self._grid.num_qubits), np.ones(1), known, run)

    def integral(self, **run: Any) -> Measurement:
        """Measure ∫u over the grid."""
        return self.moment(0, **run)

    def norm(self, **run: Any) -> Measurement:
        """Measure the L² norm, √∫|u|²."""
        square, error = self.moment(0, density=True, **run)
        norm = math.sqrt(max(square, 0))
        return Measurement(norm, math.sqrt(norm**2 + error) - norm)

    def moment(
        self, order: int | Sequence[int], *, density: bool = False, **run: Any
    ) -> Measurement:
        """Measure ∫xᵖu, or with `density`, ∫xᵖ|u|².

        Args:
            order: The power p, or in several dimensions one power an axis.
            density: Whether to weigh |u|² in place of u.
            **run: What runs the circuits.
        """
        grid = self._grid
        orders = (
            order
            if isinstance(order, Sequence)
            else [order] * (len(grid.axes) if order == 0 else 1)
        )
        if len(orders) != len(grid.axes):
            raise InputError(
                f"A moment takes one order for each of {list(grid.axes)}; got {order}."
            )
        powers = [whole_number("A moment's order", p, 0) for p in orders]
        strings = self._strings(powers)
        if density:
            return self._quadratic(strings, powers, run)
        angles = np.pi / 2 - np.pi * bits(list(strings), grid.num_qubits)
        weights = np.array(list(strings.values())) * 2 ** (grid.num_qubits / 2)
        known: complex = 0
        if self._state.lift is not None:
            mesh, _, weighted = self._weighted(self._state.lift, powers)
            known = mesh.total(weighted)
        return self._linear(angles, weights, known, run)

    def _weighted(self, lift: Lift, powers: list[int]) -> tuple[Mesh, np.ndarray, np.ndarray]:
        """Return a mesh, the lift, and the lift times the monomial and the volume element."""
        grid, model = self._grid, self._state.model
        monomial = sympy.Mul(*(coordinate(x) ** p for x, p in zip(grid.axes, powers, strict=True)))
        mesh, _ = mesh_of_state(
            grid, [lift.start], model, lift.remainders, monomial, is_factor=True
        )
        weight = evaluate(monomial, coordinates_at(grid, mesh.positions))
        for axis, positions in zip(grid.axes.values(), mesh.positions, strict=True):
            is_image = (positions > axis.size - 0.5) & (axis.boundary == "mirror")
            weight = weight * axis.spacing * ~is_image
        return mesh, lift.on(mesh), weight * lift.on(mesh)

    def _strings(self, powers: list[int]) -> Strings:
        """Write the volume element times the monomial as Z strings."""
        factors: list[Strings] = []
        for position, (axis, power) in enumerate(
            zip(self._grid.axes.values(), powers, strict=True)
        ):
            qubits = wires(layout_of(self._grid).qubits, position)
            if axis.boundary == "mirror":
                factors.append({0: 0.5, 1 << qubits.pop(): 0.5})
            centre = (axis.start + axis.stop - axis.spacing * (axis.boundary == "periodic")) / 2
            x = {0: centre} | {1 << q: -axis.spacing * 2.0 ** (k - 1) for k, q in enumerate(qubits)}
            factors += [{0: axis.spacing}] + [x] * power
        return reduce(product, factors)

    def _ket(self, x: np.ndarray, conjugated: bool = False) -> tuple[float, Prepared]:
        (scale,), ket = template_of(self._state.model, conjugated).at(x[None])
        return scale, ket

    def _linear(
        self, angles: np.ndarray, weights: np.ndarray, known: complex, run: dict[str, Any]
    ) -> Measurement:
        layout, phases = layout_of(self._grid), (1 + 0j, -1j)[: 1 + self._is_complex]
        bra = ProductTemplate(layout.shape).at(angles)

        def overlaps(x: np.ndarray) -> list[Overlap]:
            scale, ket = self._ket(x)
            return [Overlap(layout.qubits, bra, (), ket, p * scale * weights) for p in phases]

        total, error = self._measured(overlaps, np.conj(phases), run)
        value = known + total
        return Measurement(value if self._is_complex else float(np.real(value)), error)

    def _quadratic(self, strings: Strings, powers: list[int], run: dict[str, Any]) -> Measurement:
        model, qubits, n = self._state.model, layout_of(self._grid).qubits, self._grid.num_qubits
        # A real field on a complex ansatz is (ψ + ψ*)/2, so half of its square is ψ·ψ.
        num_bras = 1 if self._is_complex or model.is_real else 2
        known, lifts = self._ket(self._state.x)[0] ** 2 / num_bras * strings.get(0, 0.0), []
        if self._state.lift is not None:
            mesh, lift, cross = self._weighted(self._state.lift, powers)
            known += mesh.total(lift.conj() * cross).real
            lifts = [prepared_against(model, cross, mesh)] if cross.any() else []

        def overlaps(x: np.ndarray) -> list[Overlap]:
            scale, ket = self._ket(x)
            bras = [ket] if num_bras == 1 else [ket, self._ket(x, True)[1]]
            square = np.array([scale**2 / num_bras + 0j])
            return [
                Overlap(qubits, bra, (Signs(mask, n),), ket, square * coefficient)
                for mask, coefficient in strings.items()
                for bra in bras
                if mask or bra is not ket
            ] + [
                Overlap(qubits, bra, (), ket, np.array([2 * scale * size + 0j]))
                for size, bra in lifts
            ]

        total, error = self._measured(overlaps, 1, run)
        return Measurement(float(known + total.real), error)

    def _measured(
        self, overlaps_at: Callable[[np.ndarray], list[Overlap]], factors: Any, run: dict[str, Any]
    ) -> tuple[complex, float]:
        """Return the sum of the overlaps' rows, each times its factor, and its standard error."""
        mitigation, model = _checked_mitigation(run), self._state.model
        device: Any = device_for(**{name: run[name] for name in run.keys() - {"mitigation"}})
        if not (overlaps := overlaps_at(self._state.x)):
            return 0j, 0.0
        if mitigation is not None:
            device = MitigatedNearby(
                device,
                mitigation,
                self.angles,
                lambda a: overlaps_at(model.from_angles(np.r_[1, a])),
            )
        terms, variance = defaultdict[str, list[complex]](list), 0.0
        outcomes = zip(device.measure(overlaps), np.resize(factors, len(overlaps)), strict=True)
        for overlap, ((means, variances), factor) in zip(overlaps, outcomes, strict=True):
            terms[overlap.key].extend(factor * np.abs(overlap.weights) * means)
            variance += np.abs(overlap.weights) ** 2 @ variances
        if mitigation is not None:
            variance += sum(device.shared_variance(key, np.array(terms[key])) for key in terms)
        return complex(sum(map(sum, terms.values()))), math.sqrt(max(variance, 0))

    def __repr__(self) -> str:
        return f"<FieldState: scale {self.scale:.6g}, {len(self.angles)} angles>"


def _checked_mitigation(run: dict[str, Any]) -> DampingMitigation | None:
    if unknown := [name for name in run if name not in _RUN_OPTIONS]:
        raise InputError(
            f"Read-out takes the keywords {', '.join(_RUN_OPTIONS)}; got {unknown[0]}."
        )
    mitigation = run.get("mitigation")
    require_kind("mitigation", mitigation, DampingMitigation, "DampingMitigation()")
    if mitigation is not None and all(run.get(name) is None for name in _MEASURING):
        raise InputError("An exact value has no noise to mitigate. Add backend= or estimator=.")
    return mitigation
