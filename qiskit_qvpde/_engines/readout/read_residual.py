"""A fit's preconditioned residual and its derivative, at states that were read from a device."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._ansatz.representation import Differences
from ..._compiler.identity import StateId
from ..._compiler.nodes import Node, Tangent, terms_of
from ..._compiler.plan import Fit
from ..._numerics.meshes.mesh import Stencils
from ..._states.mesh_evaluator import MeshEvaluator
from ..._states.symbols import diagonal_part, mean_symbol, regularized
from ..._states.trained_state import TrainedState
from .state_reader import Reading, StateReader

Blocks = list[np.ndarray]
_NOISE_DRAWS = 6


class ReadResidual:
    """Works in each unknown's modes: a block of coefficients for each residual.

    Args:
        fit: The fit.
        reader: What read its states.
        states: Those states.
        readings: What was read of each.
        is_plain: Whether to leave the residuals undivided.
    """

    def __init__(
        self,
        fit: Fit,
        reader: StateReader,
        states: Mapping[StateId, TrainedState],
        readings: Mapping[StateId, Reading],
        is_plain: bool,
    ) -> None:
        self.fit, self.reader, self.states, self.readings = fit, reader, states, readings
        self.spectra, self._is_plain = [reader.spectrum(name) for name in fit.unknowns], is_plain
        self.vectors = MeshEvaluator(reader.samples, self._values)

    @cached_property
    def divisors(self) -> Blocks:
        """What each residual is divided by: its operator, with the coefficients averaged."""
        geometry, found = MeshEvaluator(self.reader.samples, self._values, mean_field=True), []
        for i, (name, spectrum) in enumerate(zip(self.fit.unknowns, self.spectra, strict=True)):
            exact, _ = self._constant_parts[i]
            rest = mean_symbol(geometry, self.fit.tangents[i], name, spectrum.basis) - exact
            # An averaged drift would make the weights complex, which doubles the circuits.
            symbol = exact + (rest.real if self.states[name].model.is_real else rest)
            found.append(np.ones(()) if self._is_plain else regularized(symbol, self.fit))
        return found

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether the divisors are the whole operator, but for a free constant."""
        pairs = zip(self._constant_parts, self.divisors, strict=True)
        return all(
            is_all
            and np.count_nonzero(np.abs(symbol / divisor - 1) > 1e-9) <= self.fit.free_constant
            for (symbol, is_all), divisor in pairs
        )

    @cached_property
    def residual(self) -> Blocks:
        """The residual."""
        return self._blocks(self.fit.residuals)

    @cached_property
    def perturbed(self) -> list[ReadResidual]:
        """The same, with a few more draws of the readings' noise added."""
        rng, found = np.random.default_rng(0), []
        for _ in range(_NOISE_DRAWS):
            moved = {reading: reading.perturbed(rng) for reading in self.readings.values()}
            readings = {name: moved[reading] for name, reading in self.readings.items()}
            found.append(ReadResidual(self.fit, self.reader, self.states, readings, self._is_plain))
            found[-1].divisors = self.divisors
        return found

    def completed(self) -> ReadResidual:
        """Return the same, with each state's own values in the modes that noise hid from a reading.

        No step uses this. It tells the error estimate what a state's roughness does to a residual.
        """
        readings = {}
        for name, reading in self.readings.items():
            state, spectrum = self.states[name], reading.spectrum
            scale, unit = state.model.unit_state(state.x)
            own = spectrum.of_blocks(scale * unit.blocks(spectrum.outcomes)[0][0])
            raw = np.where(reading.seen, reading.raw, own)
            readings[name] = replace(reading, raw=raw, seen=np.ones(raw.shape, bool))
        found = ReadResidual(self.fit, self.reader, self.states, readings, self._is_plain)
        found.divisors = self.divisors
        return found

    @cached_property
    def bands(self) -> Blocks:
        """The modes that matter. Those far above any that were seen hold only roughness."""
        top = max(int(r.spectrum.ranks[r.seen].max(initial=0)) for r in self.readings.values())
        for spectrum, residual in zip(self.spectra, self.residual, strict=True):
            sizes = np.abs(residual)
            top = max(top, int(spectrum.ranks[sizes > 1e-3 * sizes.max()].max(initial=0)))
        return [spectrum.ranks <= 2 * top + 8 for spectrum in self.spectra]

    def excess(self, block: int, changes: np.ndarray) -> Blocks:
        """Return what rows of changes of one unknown do to the residual, less those changes."""
        spectrum, changes = self.spectra[block], changes * self.bands[block]
        tangent = spectrum.differences(spectrum.series.flattened(changes), self.vectors.mesh)
        images = self._blocks(self.fit.tangents, {self.fit.unknowns[block]: tangent})
        images[block] = (images[block] - changes) * self._is_decided(block)
        pairs = zip(images, self.bands, strict=True)
        return [np.broadcast_to(image * band, (len(changes), *band.shape)) for image, band in pairs]

    def after(self, changes: Blocks) -> Blocks:
        """Return the residual that is left once each unknown has changed."""
        left = [self.residual[i] + change * self._is_decided(i) for i, change in enumerate(changes)]
        for block, change in enumerate(() if self.is_diagonal else changes):
            left = [a + b[0] for a, b in zip(left, self.excess(block, change[None]), strict=True)]
        return left

    @cached_property
    def _constant_parts(self) -> list[tuple[np.ndarray, bool]]:
        """The symbol of each operator's constant-coefficient terms, and whether it has no other."""
        found = []
        for name, tangent, spectrum in zip(
            self.fit.unknowns, self.fit.tangents, self.spectra, strict=True
        ):
            total, is_all = np.zeros(spectrum.resolution), True
            for weight, term in terms_of(tangent):
                inner, symbol = diagonal_part(term, spectrum.basis, self.reader.samples)
                is_all &= inner == Tangent(name)
                total = total + weight * symbol * (inner == Tangent(name))
            found.append((total, is_all))
        return found

    def _is_decided(self, block: int) -> np.ndarray:
        """Say which modes the fit decides: all but a free constant."""
        return (self.spectra[block].ranks > 0) | (not self.fit.free_constant)

    def _values(self, name: StateId, stencils: Stencils) -> np.ndarray:
        return self.readings[name].on(self.reader.samples.mesh, self.states[name].lift, stencils)

    def _blocks(
        self, trees: Sequence[Node], tangents: Mapping[StateId, Differences] | None = None
    ) -> Blocks:
        return [
            self.reader.modes_of(spectrum, self.vectors(tree, tangents)) / divisor
            for tree, spectrum, divisor in zip(trees, self.spectra, self.divisors, strict=True)
        ]


def flat(blocks: Blocks) -> np.ndarray:
    """Return all the blocks' coefficients in a row."""
    return np.concatenate([block.ravel() for block in blocks])


def norm(blocks: Blocks) -> float:
    """Return the norm of all the blocks together."""
    return float(np.linalg.norm(flat(blocks)))
