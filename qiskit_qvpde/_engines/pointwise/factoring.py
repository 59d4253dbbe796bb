"""Trees as sums of products of series, with all that is known drawn out in front.

A stencil on a series gives a series, so it joins the state that a circuit prepares. A stencil on a
product stays outside, to act on what the counts show. A state's mean, its lift and its values in
the cells at a wall follow from its own coefficients, and count as known.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._ansatz.modal_basis import Band
from ..._ansatz.series_model import SeriesModel
from ..._compiler.identity import StateId
from ..._compiler.nodes import Data, Differenced, Edge, Node, Product, State, Sum
from ..._numerics.meshes.mesh import Mesh, Values
from ..._numerics.series.modes import PARITIES
from ..._numerics.series.waves import Basis, Waves
from ..._states.samples import Samples
from ..._states.trained_state import TrainedState

# Values that cancel to this fraction of their size are rounding errors.
_ROUNDING = 1e-13

_Key = TypeVar("_Key", bound=Hashable)
_band = lru_cache(maxsize=64)(Band)


class Atom(NamedTuple):
    """One part of one state, after some stencils. Conjugates sort first, to pair with the rest.

    Attributes:
        state: Numbers the state. A warm start shares its source's number, and so cancels it.
        path: The kinds of its modes at first and after each stencil, with that stencil's number.
    """

    is_upright: bool
    state: int
    path: tuple[tuple[int, tuple[str, ...]], ...]

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of its modes."""
        return self.path[-1][1]


# A weighted sum of atoms of the same kinds, which one circuit can prepare.
Factor = tuple[tuple[Atom, complex], ...]


class Monomial(NamedTuple):
    """A product of series, and of stencils or edge cells that act on sums of other products."""

    factors: tuple[Factor, ...] = ()
    enclosed: tuple[Enclosed, ...] = ()


# Each monomial's known coefficient. That of the empty one is the part that holds no state.
Polynomial = dict[Monomial, Values]


@dataclass(frozen=True, eq=False)
class Enclosed:
    """A stencil or an edge cell that acts on a sum of products."""

    operator: Differenced | Edge
    operand: Polynomial


def on_mesh(basis: Basis, coefficients: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return a series, or rows of them, on a mesh."""
    return _band(basis).function(coefficients, mesh)(())


def applied(operator: Differenced | Edge, values: Values, mesh: Mesh) -> Values:
    """Apply a node's operator to values on a mesh."""
    if isinstance(operator, Edge):
        return mesh.edge(values, operator.axis, operator.side)
    return mesh.differenced(values, (operator.stencil,))


class Factoring:
    """Multiplies trees out, at some states."""

    def __init__(self, samples: Samples, states: Mapping[StateId, TrainedState]) -> None:
        self._samples, self._states, self._mesh = samples, states, samples.mesh
        self._waves: dict[Atom, Waves] = {}
        self._numbers: dict[Hashable, int] = {}
        self._names: dict[int, str] = {}
        for name, state in states.items():
            self._number(id(state.x), name.key)
        axes = zip(*(state.model.basis for state in states.values()), strict=True)
        self._is_centred = [any(modes.kind in PARITIES for modes in axis) for axis in axes]

    def waves(self, factor: Factor) -> Waves:
        """Return the series that a factor stands for."""
        return Waves.sum([(weight, self._waves[atom]) for atom, weight in factor])

    def text(self, factor: Factor) -> str:
        """Name the states and differences that a factor is a weighted sum of."""
        texts: dict[str, None] = {}
        for is_upright, state, (_, *moves) in (atom for atom, _ in factor):
            text = self._names[state] if is_upright else f"conj({self._names[state]})"
            texts[reduce(lambda inner, m: f"{self._names[m[0]]}({inner})", moves, text)] = None
        return f"({' + '.join(texts)})" if len(texts) > 1 else "".join(texts)

    def expand(self, node: Node) -> Polynomial:
        """Multiply one tree out."""
        if isinstance(node, State):
            return self._state(node)
        if isinstance(node, Data):
            return self._collected([(Monomial(), self._samples(node))])
        if isinstance(node, Sum):
            terms = (node.factored if self._mesh.has_cells else node).terms
            return self._collected(
                (monomial, weight * value)
                for weight, term in terms
                for monomial, value in self.expand(term).items()
            )
        if isinstance(node, Product):
            return reduce(self._multiplied, map(self.expand, node.factors))
        assert isinstance(node, Differenced | Edge)
        return self._operated(node, self.expand(node.operand))

    def _state(self, node: State) -> Polynomial:
        state, terms = self._states[node.name], list[tuple[Monomial, Values]]()
        assert isinstance(state.model, SeriesModel)
        if state.lift is not None:
            lift = state.lift.on(self._mesh)
            terms.append((Monomial(), np.conj(lift) if node.conjugated else lift))
        is_upright = state.model.is_real or not node.conjugated
        number = self._numbers[id(state.x)]
        coefficients = state.model.series.unflattened(state.x)
        parts = Waves.of_series(state.model.basis, coefficients, self._is_centred)
        for part in () if state.is_blank else parts:
            waves = part if is_upright else part.conjugate()
            if waves.has_constant:
                # The noise then scales with a field's variation, whatever its offset.
                mean, waves = waves.without_mean()
                terms.append((Monomial(), mean))
            terms.append((self._atom(Atom(is_upright, number, ()), -1, waves), 1))
        return self._collected(terms)

    def _number(self, key: Hashable, name: str) -> int:
        number = self._numbers.setdefault(key, len(self._numbers))
        self._names.setdefault(number, name)
        return number

    def _atom(self, source: Atom, move: int, waves: Waves) -> Monomial:
        atom = source._replace(path=(*source.path, (move, waves.kinds)))
        self._waves[atom] = waves
        return Monomial((((atom, 1),),))

    def _operated(self, node: Differenced | Edge, operand: Polynomial) -> Polynomial:
        mesh, terms, products = self._mesh, list[tuple[Monomial, Values]](), Polynomial()
        for monomial, value in operand.items():
            if not any(monomial):
                terms += self._known_part(node, value)
            elif not _is_linear(monomial, value):
                products[monomial] = value
            elif isinstance(node, Edge):
                waves = self.waves(monomial.factors[0])
                terms += self._known_part(
                    node, value * on_mesh(waves.basis, waves.coefficients, mesh)
                )
            else:
                for atom, weight in monomial.factors[0]:
                    terms += [(m, value * weight * v) for m, v in self._differenced(atom, node)]
        if products:
            terms.append((Monomial((), (Enclosed(node, products),)), 1))
        return self._collected(terms)

    def _known_part(self, node: Differenced | Edge, value: Values) -> list[tuple[Monomial, Values]]:
        if isinstance(node, Differenced) and not np.ndim(value):
            stencil = node.stencil
            if stencil.corners in (None, stencil.between_walls(1, 1).corners):
                return [] if stencil.order else [(Monomial(), value)]
        return [(Monomial(), applied(node, value, self._mesh))]

    def _differenced(self, atom: Atom, node: Differenced) -> Iterable[tuple[Monomial, Values]]:
        waves, stencil, mesh = self._waves[atom], node.stencil, self._mesh
        axis = list(self._samples.grid.axes)[stencil.axis]
        name = {0: "mean_{}", 1: "d/d{}", 2: "d2/d{}2"}[stencil.order].format(axis)
        for part in waves.differenced(stencil):
            yield self._atom(atom, self._number(stencil, name), part), 1
        for side, lacking in waves.wall_terms(stencil):
            values = on_mesh(lacking.basis, lacking.coefficients, mesh)
            yield Monomial(), mesh.edge(values, stencil.axis, side)

    def _multiplied(self, left: Polynomial, right: Polynomial) -> Polynomial:
        return self._collected(
            (Monomial(_ordered(a.factors + b.factors), a.enclosed + b.enclosed), x * y)
            for (a, x), (b, y) in itertools.product(left.items(), right.items())
        )

    def _collected(self, terms: Iterable[tuple[Monomial, Values]]) -> Polynomial:
        """Merge equal monomials, and then those that one circuit can prepare the sum of."""
        rest = self._summed(terms)
        merged = Polynomial()
        while shared := _most_shared(rest):
            others, members = shared
            pairs = [(atom, rest[m] * weight) for m, factor in members for atom, weight in factor]
            for monomial, _ in members:
                del rest[monomial]
            if factor := tuple(sorted(self._summed(pairs).items(), key=lambda pair: pair[0])):
                # A lone atom's weight stays outside, so that equal products look equal.
                factor, weight = (factor, 1) if factor[1:] else (((factor[0][0], 1),), factor[0][1])
                monomial = others._replace(factors=_ordered((*others.factors, factor)))
                merged[monomial] = merged.get(monomial, 0) + weight
        return self._summed([*merged.items(), *rest.items()]) if merged else rest

    def _summed(self, terms: Iterable[tuple[_Key, Values]]) -> dict[_Key, Values]:
        """Add the values of equal keys, and drop those that cancel. A uniform one is a number."""
        groups, sums, mesh = defaultdict[_Key, list[Values]](list), {}, self._mesh
        for key, value in terms:
            groups[key].append(value)
        for key, values in groups.items():
            is_uniform = not any(map(np.ndim, values))
            total: Any = sum(values) if is_uniform else mesh.summed(values)
            sizes: list[Any] = [abs(v) if is_uniform else mesh.largest(v) for v in values]
            noise = _ROUNDING * max(sizes)
            first = total if is_uniform else total.flat[0]
            if not (is_uniform or np.abs(total - first).max() <= noise):
                sums[key] = total
            # A number that only happens to be zero stays, so that a forecast's circuits all run.
            elif not abs(first) <= noise < np.inf or (is_uniform and not noise):
                sums[key] = first
        return sums


def _is_linear(monomial: Monomial, coefficient: Values) -> bool:
    return len(monomial.factors) == 1 and not (monomial.enclosed or np.ndim(coefficient))


def _ordered(factors: Sequence[Factor]) -> tuple[Factor, ...]:
    return tuple(sorted(factors, key=lambda factor: [atom for atom, _ in factor]))


def _most_shared(terms: Polynomial) -> tuple[Monomial, list[tuple[Monomial, Factor]]] | None:
    """Find the most terms with uniform coefficients that differ in one factor alone.

    Return what they share, and each with its own factor.
    """
    groups: dict[tuple[Monomial, tuple[str, ...]], dict[Monomial, Factor]] = defaultdict(dict)
    for monomial, coefficient in terms.items():
        for i, factor in enumerate(() if np.ndim(coefficient) else monomial.factors):
            others = monomial._replace(factors=monomial.factors[:i] + monomial.factors[i + 1 :])
            groups[others, factor[0][0].kinds][monomial] = factor
    best = max(groups, key=lambda key: len(groups[key]), default=None)
    if best is None or len(groups[best]) < 2:
        return None
    return best[0], list(groups[best].items())
