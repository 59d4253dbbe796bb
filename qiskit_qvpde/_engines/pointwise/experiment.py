"""The circuits that measure some trees, and the trees' values as their counts give them.

A circuit gives a product of two series, or of one series and the function 1. A longer product is
that of several circuits' estimates. Their shots are independent, so it has no bias either.
"""

from __future__ import annotations

import math
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..._compiler.identity import StateId, previous
from ..._compiler.nodes import Differenced, Edge, Node
from ..._numerics.meshes.mesh import Values
from ..._numerics.series.waves import Blocks, Waves
from ..._overlaps.interference import Fringes
from ..._overlaps.label import Label
from ..._overlaps.wave_product import WaveProduct
from ..._states.samples import Samples
from ..._states.trained_state import TrainedState
from .factoring import Factor, Factoring, Polynomial, applied, on_mesh

# The draws of the sampling noise from which its effect is found, to about 20 % in any one mode.
NOISE_DRAWS = 16


class _Term(NamedTuple):
    """A known coefficient, times the estimates of some circuits, times operators on other terms."""

    coefficient: Values
    circuits: list[int]
    enclosed: list[tuple[Differenced | Edge, list[_Term]]]


class Estimates(NamedTuple):
    """Each circuit's product on the mesh, and `NOISE_DRAWS` rows of errors that it may have."""

    values: list[np.ndarray]
    errors: list[np.ndarray]

    def perturbed(self, only: int | None = None) -> list[np.ndarray]:
        """Return the products with those errors added, to all of them or only to one."""
        pairs = enumerate(zip(self.values, self.errors, strict=True))
        return [value + error if only in (None, i) else value for i, (value, error) in pairs]


class Experiment:
    """Measures some trees in one call to a device. They share the circuits that they can.

    Attributes:
        tests: The circuits. A complex product takes two rows, for its two parts.
    """

    def __init__(
        self, trees: Sequence[Node], samples: Samples, states: Mapping[StateId, TrainedState]
    ) -> None:
        names = sorted(set().union(*(tree.states for tree in trees)), key=_sources_first)
        read = {name: states[name] for name in names}
        self._mesh, self._factoring = samples.mesh, Factoring(samples, read)
        self._places: dict[tuple[tuple[Factor, ...], int], int] = {}
        self._scales: list[float] = []
        self._is_linear: list[bool] = []
        self.tests: list[WaveProduct] = []
        self._trees = [self._planned(self._factoring.expand(tree), Counter())[0] for tree in trees]

    def estimates(self, fringes: Iterable[Fringes]) -> Estimates:
        """Turn each test's fringes into its product."""
        found = Estimates([], [])
        for i, (means, variances) in enumerate(fringes):
            # Seeded by the counts, the draws differ by step and are the same in a resumed run.
            rng = np.random.default_rng([i, zlib.crc32(means.tobytes())])
            signs = 2.0 * rng.integers(2, size=(NOISE_DRAWS, *means.shape)) - 1
            rows = self._on_mesh(i, np.concatenate([means[None], signs * np.sqrt(variances)]))
            found.values.append(rows[0])
            found.errors.append(rows[1:])
        return found

    def values(self, products: Sequence[np.ndarray]) -> list[Values]:
        """Return each tree on the mesh, given each test's product or rows of them."""
        return [self._evaluated(terms, products) for terms in self._trees]

    def deviations(self, effects: Callable[[Estimates], list[float]]) -> list[np.ndarray]:
        """Return the standard deviation that one shot of each row leaves, for sharing out shots.

        `effects` gives the size of what each test's errors do. They are drawn for many shots, so
        that it is linear in them. Nothing found here enters a result.
        """
        shots = 1e6
        expected = self.estimates(
            Fringes(*(each.reshape(-1, *test.shape) for each in (test.means(), variances / shots)))
            for test in self.tests
            for variances in [test.chances[test.picks]]
        )
        rows = zip((len(test.picks) for test in self.tests), effects(expected), strict=True)
        return [np.full(count, effect * (shots / count) ** 0.5) for count, effect in rows]

    def _planned(
        self, polynomial: Polynomial, taken: Counter[tuple[Factor, ...]]
    ) -> tuple[list[_Term], Counter[tuple[Factor, ...]]]:
        """Pair the factors off, with new runs of the circuits that are `taken` by other factors."""
        terms, used = [], taken.copy()
        for (factors, enclosed), coefficient in polynomial.items():
            term, runs = _Term(coefficient, [], []), taken.copy()
            for pair in (factors[i : i + 2] for i in range(0, len(factors), 2)):
                term.circuits.append(self._place(pair, runs[pair]))
                runs[pair] += 1
            for each in enclosed:
                inner, runs = self._planned(each.operand, runs)
                term.enclosed.append((each.operator, inner))
            terms.append(term)
            used |= runs
        return terms, used

    def _place(self, pair: tuple[Factor, ...], run: int) -> int:
        if (pair, run) not in self._places:
            self._places[pair, run] = len(self.tests)
            right = self._factoring.waves(pair[-1])
            left = (
                self._factoring.waves(pair[0]).conjugate() if pair[1:] else Waves.one(right.basis)
            )
            is_complex = np.iscomplexobj(left.coefficients) or np.iscomplexobj(right.coefficients)
            phases = np.array([1, -1j][: 1 + (is_complex and not _is_modulus(pair))], complex)
            picks = np.zeros(len(phases), int)
            label = Label(" * ".join(map(self._factoring.text, pair)))
            self.tests.append(WaveProduct(((left.unit(), right.unit()),), picks, phases, label))
            self._scales.append(left.norm * right.norm)
            self._is_linear.append(not pair[1:])
        return self._places[pair, run]

    def _on_mesh(self, index: int, fringes: np.ndarray) -> np.ndarray:
        """Return the products that fringes, shaped (draws, rows, *outcomes), stand for."""
        test = self.tests[index]
        sums = fringes[:, 0] + 1j * fringes[:, 1] if len(test.picks) > 1 else fringes[:, 0]
        coefficients = self._scales[index] * Blocks(test.shape).coefficients(test.band, sums)
        if self._is_linear[index] and test.pairs[0][1].has_constant:
            # No factor has a mean, so noise cannot move a total that the equation conserves.
            coefficients[(slice(None), *[0] * len(test.band))] = 0
        return on_mesh(test.band, coefficients, self._mesh)

    def _evaluated(self, terms: list[_Term], products: Sequence[np.ndarray]) -> Values:
        mesh, values = self._mesh, []
        for coefficient, circuits, enclosed in terms:
            inner = (applied(op, self._evaluated(each, products), mesh) for op, each in enclosed)
            values.append(math.prod([*(products[i] for i in circuits), *inner], start=coefficient))
        return mesh.summed(values)


def _sources_first(name: StateId) -> tuple[bool, StateId]:
    """Order states so that a warm start is named after the field that it starts from."""
    return name != previous(name.family), name


def _is_modulus(pair: tuple[Factor, ...]) -> bool:
    """Whether a product is that of a complex series and its own conjugate, and so real."""
    flipped = {a._replace(is_upright=not a.is_upright): np.conj(weight) for a, weight in pair[0]}
    return len(pair) == 2 and flipped == dict(pair[1])
