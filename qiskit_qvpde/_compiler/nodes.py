"""Residuals as trees over states, known functions, products, stencils and edge cells."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import sympy

from .._numerics.stencil import Stencil
from .._problem import formulas
from .._problem.formulas import TIME
from .._problem.polynomial import WHOLE, Reach
from .identity import StateId


class RuntimeScalar(sympy.Symbol):
    """A number that a run sets as it goes: a largest speed, an integral or an eigenvalue."""


@dataclass(frozen=True)
class Node:
    """A function on the grid."""

    @property
    def children(self) -> tuple[Node, ...]:
        """The nodes directly below."""
        return ()

    def walk(self) -> Iterator[Node]:
        """Yield this node and all below it."""
        yield self
        for child in self.children:
            yield from child.walk()

    @cached_property
    def states(self) -> frozenset[StateId]:
        """The names of the states that it reads."""
        return frozenset(node.name for node in self.walk() if isinstance(node, State))

    @cached_property
    def scalars(self) -> set[RuntimeScalar]:
        """The numbers of the run that it reads."""
        return set().union(*(child.scalars for child in self.children))

    @cached_property
    def has_tangent(self) -> bool:
        """Whether it holds a `Tangent`."""
        return any(isinstance(node, Tangent) for node in self.walk())

    @cached_property
    def carrier(self) -> Node:
        """The child that holds a `Tangent`."""
        return next(child for child in self.children if child.has_tangent)

    @cached_property
    def has_time(self) -> bool:
        """Whether a known function in it changes with time."""
        return any(isinstance(n, Data) and n.formula.has(TIME, RuntimeScalar) for n in self.walk())

    @cached_property
    def has_diagonal(self) -> bool:
        """Whether it multiplies two functions that both vary in space."""
        products = (node for node in self.walk() if isinstance(node, Product))
        return any(sum(not f.is_uniform for f in p.factors) > 1 for p in products)

    @property
    def is_uniform(self) -> bool:
        """Whether it is one number at each time."""
        return False


@dataclass(frozen=True)
class State(Node):
    """A trained state, scale included."""

    name: StateId
    conjugated: bool = False


@dataclass(frozen=True)
class Tangent(Node):
    """A change of the state that is being fitted."""

    name: StateId


@dataclass(frozen=True)
class Data(Node):
    """A known function of the coordinates and time.

    Attributes:
        stage: Its time, in steps from the start of the step.
        face: The axis, if any, along which it is taken at each cell's upper face.
    """

    formula: sympy.Expr
    stage: float = 0.0
    face: int | None = None

    @cached_property
    def scalars(self) -> set[RuntimeScalar]:
        """The run-time scalars that it depends on."""
        return self.formula.atoms(RuntimeScalar)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether it is one number at each time."""
        return all(s == TIME or isinstance(s, RuntimeScalar) for s in self.formula.free_symbols)


@dataclass(frozen=True)
class Sum(Node):
    """A linear combination."""

    terms: tuple[tuple[complex, Node], ...]

    @property
    def children(self) -> tuple[Node, ...]:
        """The nodes directly below."""
        return tuple(node for _, node in self.terms)

    @cached_property
    def factored(self) -> Sum:
        """The same sum, in which each stencil and each edge acts once, on all its operands."""
        groups: dict[Node, list[tuple[complex, Node]]] = {}
        for weight, term in self.terms:
            key = replace(term, operand=ZERO) if isinstance(term, Unary) else term
            key = replace(key, reach=WHOLE) if isinstance(key, Differenced) else key
            groups.setdefault(key, []).append((weight, term))
        terms = []
        for key, group in groups.items():
            if isinstance(key, Unary) and group[1:]:
                inner = combine((weight, term.children[0]) for weight, term in group)
                group = [(1, replace(key, operand=inner))]
            terms += group
        return Sum(tuple(terms))


@dataclass(frozen=True)
class Product(Node):
    """A pointwise product: in a circuit, all factors but one are Diagonals."""

    factors: tuple[Node, ...]

    @property
    def children(self) -> tuple[Node, ...]:
        """The nodes directly below."""
        return self.factors


@dataclass(frozen=True)
class Unary(Node):
    """A linear operator on one node."""

    operand: Node

    @property
    def children(self) -> tuple[Node, ...]:
        """The nodes directly below."""
        return (self.operand,)


@dataclass(frozen=True)
class Differenced(Unary):
    """A stencil applied to a node. `reach` says how it is to be closed at walls."""

    stencil: Stencil
    reach: Reach = WHOLE


@dataclass(frozen=True)
class Edge(Unary):
    """A node in the first (side 0) or last (side 1) cell of an axis, and zero elsewhere."""

    axis: int
    side: int


ZERO = Sum(())
ONE = Data(sympy.S.One)


def terms_of(node: Node) -> tuple[tuple[complex, Node], ...]:
    """Return a sum's weighted terms, or any other node as its one term."""
    return node.terms if isinstance(node, Sum) else ((1, node),)


def combine(terms: Iterable[tuple[complex, Node]]) -> Node:
    """Build a flat linear combination, without terms that cancel."""
    weights: dict[Node, complex] = {}
    for weight, node in terms:
        for inner, child in terms_of(node):
            weights[child] = weights.get(child, 0) + weight * inner
    kept = tuple((w if w.imag else w.real, node) for node, w in weights.items() if w != 0)
    return kept[0][1] if len(kept) == 1 and kept[0][0] == 1 else Sum(kept)


def multiply(*factors: Node) -> Node:
    """Build a flat product, with plain numbers drawn out in front."""
    weight: complex = 1
    kept: list[Node] = []
    for factor in factors:
        if isinstance(factor, Sum) and len(factor.terms) < 2:
            scale, factor = factor.terms[0] if factor.terms else (0, ONE)
            weight *= scale
        if factor != ONE:
            kept += factor.factors if isinstance(factor, Product) else [factor]
    return combine([(weight, Product(tuple(kept)) if kept[1:] else (*kept, ONE)[0])])


def known(formula: sympy.Expr, stage: float, face: int | None = None) -> Node:
    """Build a known function, with its constant factor drawn out in front."""
    if formula.is_Number:
        return combine([(complex(float(formula)), ONE)])
    if (scalars := formula.atoms(RuntimeScalar)) and not Data(formula).is_uniform:
        # What varies in space is then sampled once, however often the numbers change.
        fixed, moving = formula.as_independent(*scalars, as_Add=formula.is_Add)
        if formula.is_Add:
            return combine(
                (1, known(t, stage, face)) for t in (fixed, *sympy.Add.make_args(moving))
            )
        if fixed != 1:
            return multiply(known(moving, stage, face), known(fixed, stage, face))
    number, rest = formula.as_independent(*formula.free_symbols, as_Add=False)
    data = Data(rest, stage if rest.has(TIME) else 0.0)
    return combine([(complex(number), data if data.is_uniform else replace(data, face=face))])


def apply(operator: Unary, operand: Node) -> Node:
    """Apply a node's operator to each term of another operand."""
    return combine((weight, replace(operator, operand=node)) for weight, node in terms_of(operand))


def differenced(node: Node, stencil: Stencil, reach: Reach = WHOLE) -> Node:
    """Apply a stencil to each term of a node."""
    return apply(Differenced(ZERO, stencil, reach), node)


def edge(node: Node, axis: int, side: int) -> Node:
    """Keep each term of a node in one edge cell."""
    return apply(Edge(ZERO, axis, side), node)


def conjugate(node: Node) -> Node:
    """Return the complex conjugate."""
    if isinstance(node, State):
        return State(node.name, not node.conjugated)
    if isinstance(node, Data):
        return replace(node, formula=formulas.conjugate(node.formula))
    if isinstance(node, Sum):
        return combine((weight.conjugate(), conjugate(term)) for weight, term in node.terms)
    if isinstance(node, Unary):
        return apply(node, conjugate(node.operand))
    return multiply(*map(conjugate, node.children))


def derivative(node: Node, leaf_rule: Callable[[Node], Node]) -> Node:
    """Differentiate a tree, given the derivative of each state and each known function."""
    if isinstance(node, Sum):
        return combine((weight, derivative(term, leaf_rule)) for weight, term in node.terms)
    if isinstance(node, Unary):
        return apply(node, derivative(node.operand, leaf_rule))
    if isinstance(node, Product):
        return combine(product_rule(node, lambda factor: derivative(factor, leaf_rule)))
    return leaf_rule(node)


def product_rule(product: Node, change: Callable[[Node], Node]) -> list[tuple[complex, Node]]:
    """Change each factor in turn. It goes last, so that equal terms merge."""
    factors = product.children
    changes = ((i, change(factor)) for i, factor in enumerate(factors))
    return [(1, multiply(*factors[:i], *factors[i + 1 :], c)) for i, c in changes if c != ZERO]


def linearize(node: Node, unknowns: Collection[StateId]) -> Node:
    """Differentiate by the named states: the result is linear in their `Tangent`s."""

    def rule(leaf: Node) -> Node:
        return Tangent(leaf.name) if isinstance(leaf, State) and leaf.name in unknowns else ZERO

    return derivative(node, rule)


def by_number(node: Node, number: RuntimeScalar | None) -> Node:
    """Differentiate by a number, with every state held fixed."""

    def rule(leaf: Node) -> Node:
        if isinstance(leaf, Data) and number in leaf.scalars:
            return known(leaf.formula.diff(number), leaf.stage, leaf.face)
        return ZERO

    return derivative(node, rule)
