"""Which circuits read one residual against a frame, and with what weights.

| term | interferes with | basis | weights |
| --- | --- | --- | --- |
| constant-coefficient stencils on one state | that state | the stencils' own | their symbol |
| a product, in an explicit fit | one of its states | position | the other factors, as read |
| any other | the uniform state | position | the term, from its states as read |
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._ansatz.representation import Frame
from ..._compiler.identity import StateId
from ..._compiler.nodes import Node, Product, State, combine, multiply, terms_of
from ..._numerics.meshes.mesh import Values
from ..._numerics.series.modes import Modes
from ..._overlaps.interference import Fringes, Interference
from ..._overlaps.label import Label
from ..._states.symbols import diagonal_part
from .read_residual import ReadResidual

# No circuit gets less than this fraction of the run's shots a circuit.
_LEAST_SHARE = 1 / 16

_ROUNDING = 1e-13


class ReadoutPlan:
    """One residual's overlaps with a frame's states: `own`, plus what the `probes` find.

    Args:
        linearization: The fit, at its states' readings.
        block: Which of its residuals.
        frame: That residual's unknown's.
        is_summed: Whether to read all the terms together, against the uniform state.
    """

    def __init__(
        self, linearization: ReadResidual, block: int, frame: Frame, is_summed: bool
    ) -> None:
        self._fit, self._block, self._frame = linearization, block, frame
        self._start = linearization.states[linearization.fit.unknowns[block]]
        self._spectrum, self._divisor = linearization.spectra[block], linearization.divisors[block]
        self._symbols: dict[StateId, Values] = defaultdict(float)
        self._factors: dict[StateId, Node] = {}
        self._has_rest = is_summed or self._sort()
        self.own, self.probes = 0 * frame.own, list[Probe]()
        for name, symbol in self._symbols.items():
            self._add_stencils(name, symbol)
        for name, factor in self._factors.items():
            self._add_probe(name, linearization.vectors(factor) / self._divisor.flat[0], ())
        if self._has_rest:
            test = linearization.reader.against_uniform(
                self._start.model, frame.states, "the tangents"
            )
            weights = self._spectrum.on_blocks(self._rest(linearization))
            self.probes.append(Probe(test, weights * weights.size**0.5))

    def errors(self) -> np.ndarray:
        """Return rows whose products are the covariance that the readings give the overlaps."""
        if not (self._has_rest or self._factors):
            return np.zeros((len(self._fit.perturbed), self._frame.states.count))
        errors = np.array([self._read_part(each) for each in self._fit.perturbed])
        errors = self._spectrum.on_blocks(errors - self._read_part(self._fit))
        states, _ = self._frame.states.blocks(self._spectrum.outcomes)
        overlaps = errors.reshape(len(errors), -1) @ states.reshape(len(states), -1).conj().T
        return overlaps.real / len(errors) ** 0.5

    def _sort(self) -> bool:
        """Sort the terms by their form, and say whether the uniform state is needed."""
        fit, states, has_rest = self._fit, self._fit.states, not self._fit.is_diagonal
        # States with the same parameters count as one, so that their terms cancel unmeasured.
        first = {id(state.x): name for name, state in reversed([*states.items()])}
        products: dict[StateId, list[tuple[complex, Node]]] = defaultdict(list)
        for weight, term in terms_of(fit.fit.residuals[self._block]):
            inner, symbol = diagonal_part(term, self._spectrum.basis, fit.reader.samples)
            factors = list(term.factors) if isinstance(term, Product) else []
            kets = [factor for factor in factors if self._is_ket(factor)]
            if self._is_ket(inner) and fit.readings[_name(inner)].spectrum is self._spectrum:
                name = first[id(states[_name(inner)].x)]
                self._symbols[name] = self._symbols[name] + weight * symbol / self._divisor
            elif kets and _is_constant(self._divisor):
                factors.remove(inner := kets[-1])
                products[first[id(states[_name(inner)].x)]].append((weight, multiply(*factors)))
            else:
                has_rest = True
                continue
            has_rest |= bool(states[_name(inner)].lift or fit.readings[_name(inner)].lift)
        # The counts against the uniform state serve the products too, if they are taken anyway.
        self._factors = {} if has_rest else {name: combine(p) for name, p in products.items()}
        return has_rest

    def _is_ket(self, node: Node) -> bool:
        """Only a state of the unknown's own ansatz interferes with its frame cheaply."""
        is_plain = isinstance(node, State) and not node.conjugated
        return is_plain and self._fit.states[_name(node)].model is self._start.model

    def _add_stencils(self, name: StateId, symbol: np.ndarray) -> None:
        symbol = np.broadcast_to(symbol, self._spectrum.resolution)
        if self._fit.states[name].x is self._start.x:
            # A state's overlaps with its own frame are its own geometry.
            self.own = self.own + symbol.flat[0].real * self._frame.own
            symbol = symbol - symbol.flat[0].real
        if _is_constant(symbol):
            self._add_probe(name, symbol.flat[0], ())
        else:
            # Tangents are rough, and would only add noise in the modes that the state lacks.
            self._add_probe(name, symbol, self._spectrum.basis)

    def _add_probe(self, name: StateId, weights: Values, basis: tuple[Modes, ...]) -> None:
        model, count = self._start.model, self._frame.states.count
        scale, ket = model.unit_state(self._fit.states[name].x)
        weights = np.broadcast_to(weights, model.shape).astype(complex)
        # Between two real states, only the Fourier basis has imaginary fringes.
        is_real = model.is_real and all(modes.is_real for modes in basis)
        floor = _ROUNDING * max(np.abs(weights).max(), 1)
        phases = np.array(
            [p for p in (1, -1j)[: 2 - is_real] if np.abs((p * weights).real).max() > floor],
            complex,
        )
        if scale and len(phases):
            picks = np.tile(np.arange(count), len(phases))
            states, label = self._frame.states, Label(f"tangents against {name.key}")
            test = Interference(
                model, states, picks, phases.repeat(count), ket, model.shape, basis, label
            )
            seen = self._fit.readings[name].seen if basis else 1
            is_own = basis and self._fit.states[name].x is self._start.x
            own = (self._frame, scale) if is_own else None
            self.probes.append(Probe(test, scale * weights * seen, own))

    def _rest(self, fit: ReadResidual) -> np.ndarray:
        """Return the residual, less what the stencils' own circuits read of it."""
        rest = fit.residual[self._block]
        for name, symbol in self._symbols.items():
            reading, symbol = fit.readings[name], np.broadcast_to(symbol, rest.shape)
            is_own = fit.states[name].x is self._start.x
            # A weight that is the same in every mode is not filtered.
            common = symbol.flat[0] if _is_constant(symbol) else is_own * symbol.flat[0].real
            rest = rest - (symbol - common) * reading.raw * reading.seen - common * reading.whole
        return rest

    def _read_part(self, fit: ReadResidual) -> np.ndarray:
        """Return the part of the residual whose weights come from readings."""
        if self._has_rest:
            return self._rest(fit)
        kets = self._fit.vectors
        products = sum(fit.vectors(f) * kets(State(name)) for name, f in self._factors.items())
        return fit.reader.modes_of(self._spectrum, products) / self._divisor


def _name(node: Node) -> StateId:
    (name,) = node.states
    return name


def _is_constant(values: np.ndarray) -> bool:
    return bool(np.abs(values - values.flat[0]).max() <= _ROUNDING * max(abs(values.flat[0]), 1))


@dataclass(frozen=True, eq=False)
class Probe:
    """Finds Re Σⱼ conj(stateⱼ)·weightsⱼ·referenceⱼ for each of a frame's states.

    Attributes:
        own: The frame and its scale, if the reference is the frame's own state. The overlap along
            that state is then its own geometry, and is computed. Gate noise would do most harm
            there, by scattering the state's largest modes into those with large weights.
    """

    test: Interference
    weights: np.ndarray
    own: tuple[Frame, float] | None = None

    def overlaps(self, fringes: Fringes) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's overlap, and its variance."""
        weights, picks = self._row_weights(), self.test.picks
        means, variances = (each.reshape(len(picks), -1) for each in fringes)
        values = (means * weights).sum(axis=1)
        # The outcomes compete for the same shots.
        spreads = (variances * weights**2).sum(axis=1) - values**2 * variances.sum(axis=1)
        means, variances = np.bincount(picks, values), np.bincount(picks, spreads.clip(0))
        if self.own is None:
            return means, variances
        frame, scale = self.own
        mix = frame.directions @ frame.own @ frame.directions / scale**2
        known = self.weights.real.ravel() @ self.test.reference_chances / scale
        return means + frame.own * (known - mix @ means), variances

    def spreads(self) -> np.ndarray:
        """Foretell each row's variance for one shot."""
        return (self.test.chances[self.test.picks] * self._row_weights() ** 2).sum(axis=1)

    def _row_weights(self) -> np.ndarray:
        return (self.weights.ravel() * self.test.weights[:, None]).real


def deviations_of(probes: Sequence[tuple[Probe, Frame]]) -> list[np.ndarray]:
    """Return the error that one shot of each row leaves in the step, as a multiple of the mean."""
    errors = []
    for probe, frame in probes:
        # Directions that the parameters hardly reach will be damped.
        gains = frame.reaches**2 / (frame.reaches**2 + 1e-3)
        leverage = ((gains[:, None] * frame.directions) ** 2).sum(axis=0)
        errors.append(np.sqrt(leverage[probe.test.picks] * probe.spreads()))
    mean = np.concatenate(errors).mean() or 1
    return [np.maximum(each / mean, _LEAST_SHARE) for each in errors]


def allotted(errors: Sequence[np.ndarray], shots: int) -> list[np.ndarray]:
    """Share out the same total of shots, in proportion to each row's error in the step.

    Shares are powers of two of one another, since each distinct number is a job of its own.
    """
    shares = 2 ** np.round(np.log2(np.concatenate(errors)))
    counts = np.maximum(shares / shares.mean() * shots, 1).astype(np.int64)
    counts = (
        counts if counts.sum(dtype=float) <= shots * len(counts) else np.full(len(counts), shots)
    )
    return np.split(counts, np.cumsum([len(each) for each in errors])[:-1])
