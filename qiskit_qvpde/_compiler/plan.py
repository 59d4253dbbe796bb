"""What the compiler hands on: the fits of one step, in order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import sympy

from .._problem.formulas import TIME
from .._problem.grid import Grid
from .._problem.patterns import Pattern
from .identity import StateId
from .nodes import (
    ONE,
    ZERO,
    Data,
    Node,
    Product,
    RuntimeScalar,
    State,
    Sum,
    Tangent,
    combine,
    conjugate,
    linearize,
    multiply,
)


class End(NamedTuple):
    """What a state meets at one wall: ghost cell = reflection·(edge cell) + remainder.

    Attributes:
        remainder: A known function.
        is_free: Whether the state meets no such condition, and this one only suits its basis.
    """

    reflection: Fraction | int
    remainder: Node
    is_free: bool = False


@dataclass(frozen=True, eq=False)
class StateSpec:
    """What is known of a state before it is trained.

    Attributes:
        family: The field or intermediate that it is one stage of. A family shares an ansatz.
        parent: The evolving field whose ansatz it takes unless it is given one.
        is_complex: Whether its values are.
        stage: Its time, in steps from the start of the step.
        walls: For each axis, its two ends, or `None` on an axis that wraps round.
        free_constant: Whether its equation leaves a constant free, which is set by a zero mean.
    """

    family: str
    parent: str
    is_complex: bool
    stage: float
    walls: tuple[tuple[End, End] | None, ...]
    free_constant: bool

    @cached_property
    def remainders(self) -> tuple[Node, ...]:
        """The known functions in its ends' conditions, but for those that are zero."""
        ends = (end for walls in self.walls for end in walls or ())
        return tuple(end.remainder for end in ends if end.remainder != ZERO)


@dataclass(frozen=True)
class Fit:
    """The least-squares problem min Σ‖residual‖² over some states.

    Attributes:
        unknowns: The states to train.
        residuals: One for each unknown.
        kind: `evolution`, `definition` or `constraint`.
        free_constant: Whether the residual ignores a constant added to the unknown.
        is_projected: Whether only the residuals' parts in the unknowns' own modes count.
        has_spikes: Whether the residuals' other parts grow with the grid, and so say nothing.
        weights: What the residuals have been multiplied by to balance them, if they have.
        is_elliptic: Whether its operator is of even order. Projected on a series' modes, a
            symmetric one then minimizes its energy.
        anchored: The unknowns that `free_constant` does not speak of.
        switches: Those in its residuals that must agree with its own solution.
    """

    unknowns: tuple[StateId, ...]
    residuals: tuple[Node, ...]
    kind: str
    free_constant: bool = False
    is_projected: bool = False
    has_spikes: bool = False
    weights: tuple[float, ...] = ()
    is_elliptic: bool = False
    anchored: frozenset[StateId] = frozenset()
    switches: tuple[Switch, ...] = ()

    @property
    def trees(self) -> tuple[Node, ...]:
        """The residuals."""
        return self.residuals

    @cached_property
    def free(self) -> tuple[StateId, ...]:
        """The unknowns that have a free constant."""
        return tuple(n for n in self.unknowns if self.free_constant and n not in self.anchored)

    @cached_property
    def name(self) -> str:
        """The cost's name."""
        return ", ".join(name.key for name in self.unknowns)

    @cached_property
    def tangents(self) -> tuple[Node, ...]:
        """The residuals' derivatives by the unknowns."""
        return tuple(linearize(residual, self.unknowns) for residual in self.residuals)

    @cached_property
    def tests(self) -> tuple[Node, ...]:
        """What each residual must be orthogonal to at the minimum."""
        return tuple(map(Tangent, self.unknowns)) if self.is_projected else self.tangents

    @cached_property
    def is_linear(self) -> bool:
        """Whether the residuals are linear in the unknowns."""
        return all(tangent.states.isdisjoint(self.unknowns) for tangent in self.tangents)

    @cached_property
    def is_explicit(self) -> bool:
        """Whether each residual is its unknown less a known target."""
        return self.tangents == tuple(map(Tangent, self.unknowns))

    @cached_property
    def is_constant(self) -> bool:
        """Whether the operator on the unknowns is the same at every step."""
        return not any(tangent.states or tangent.has_time for tangent in self.tangents)

    @cached_property
    def has_switch(self) -> bool:
        """Whether its residuals read a switch."""
        nodes = (node for tree in self.residuals for node in tree.walk())
        return any(isinstance(node, Data) and node.formula.has(Pattern) for node in nodes)

    @cached_property
    def has_diagonal(self) -> bool:
        """Whether the operator on the unknowns holds a Diagonal."""
        return any(tangent.has_diagonal for tangent in self.tangents)


@dataclass(frozen=True)
class Approximation:
    """A state that is an analytic `formula` of another, fitted as a polynomial in that state."""

    name: StateId
    formula: sympy.Expr
    argument: Node
    is_real_argument: bool


@dataclass(frozen=True, eq=False)
class LargestSpeed:
    """A number that is the largest modulus of a matrix's eigenvalues, anywhere on the grid.

    Attributes:
        places: The values of the matrix's symbols: inside, and then at walls that give them.
    """

    scalar: RuntimeScalar
    matrix: sympy.ImmutableMatrix
    places: tuple[dict[str, Node], ...]

    @property
    def name(self) -> str:
        """The number's name."""
        return self.scalar.name

    @property
    def stages(self) -> tuple[int, ...]:
        """When the matrix is taken, in steps: at both ends of the step if it changes with time."""
        return (0, 1) if self.matrix.has(TIME) else (0,)


@dataclass(frozen=True, eq=False)
class Total:
    """A number that is the real part of a sum of overlaps ⟨bra|ket⟩, each over the whole grid."""

    scalar: RuntimeScalar
    overlaps: tuple[tuple[Node, Node], ...]

    @property
    def name(self) -> str:
        """The number's name."""
        return self.scalar.name

    @property
    def trees(self) -> list[Node]:
        """Every bra and every ket."""
        return [tree for pair in self.overlaps for tree in pair]


@dataclass(frozen=True, eq=False)
class Switch:
    """A known function that is 1 where `argument` is positive, and 0 where that is negative.

    Attributes:
        scalar: What holds its pattern among the run's numbers.
        walls: The argument at the walls, as (axis, side, tree), if a derivative needs that.
        force: For a bound, how hard it pushes the field. The switch stays on where it does.
        readings: How often a device is read to revise it, in one fit.
        is_guess: Whether a pattern that was computed earlier serves as well.
    """

    scalar: RuntimeScalar
    argument: Node
    walls: tuple[tuple[int, int, Node], ...] = ()
    force: Node | None = None
    readings: int = 1
    is_guess: bool = False

    @property
    def name(self) -> str:
        """The switch's name."""
        return self.scalar.name

    @property
    def trees(self) -> list[Node]:
        """The argument, inside and at the walls."""
        return [self.argument, *(tree for _, _, tree in self.walls)]

    def mapped(self, change: Callable[[Node], Node]) -> Switch:
        """Return it with each of its trees changed."""
        walls = tuple((axis, side, change(tree)) for axis, side, tree in self.walls)
        force = self.force and change(self.force)
        return replace(self, argument=change(self.argument), walls=walls, force=force)


Task = Fit | Approximation | LargestSpeed | Total | Switch


@dataclass(frozen=True)
class Plan:
    """The work of one step.

    Attributes:
        fields: The evolving fields. A step reads `previous(field)` and trains
            `current(field)`.
        named: The named intermediates and constraints.
        observe: The tasks that train `named` from the fields at the start of a step.
        advance: The tasks that then complete the step.
        specs: Every state that the tasks name.
        events: The tasks of all the events, whichever step they fall on.
        has_event: Whether `advance` ends in an event.
        variants: Where there are events, gives the plan of this step if it ends at some time.
    """

    fields: tuple[str, ...]
    named: tuple[str, ...]
    observe: tuple[Task, ...]
    advance: tuple[Task, ...]
    specs: dict[StateId, StateSpec]
    events: tuple[Task, ...] = field(default=(), kw_only=True)
    has_event: bool = field(default=False, kw_only=True)
    variants: Callable[[float | None], Plan] | None = field(
        default=None, kw_only=True, compare=False
    )

    def landing(self, time: float | None) -> Plan:
        """Return the plan of this step, with the event that is due at its end if there is one."""
        return self.variants(time) if self.variants else self

    @property
    def tasks(self) -> tuple[Task, ...]:
        """All the tasks of a step, in order."""
        return (*self.observe, *self.advance)

    @property
    def trees(self) -> list[Node]:
        """Every residual of every fit, those of the events included."""
        tasks = (*self.tasks, *self.events)
        return [tree for task in tasks if isinstance(task, Fit) for tree in task.residuals]

    @property
    def has_time(self) -> bool:
        """Whether steps differ, by an event or by a coefficient, source or boundary value."""
        return bool(self.events) or any(tree.has_time for tree in self.trees)


def cell_volume(grid: Grid) -> float:
    """Return what a sum over a state's points is multiplied by to give an integral."""
    return math.prod(a.spacing / (2 if a.boundary == "mirror" else 1) for a in grid.axes.values())


def integral(number: RuntimeScalar, integrand: Node, grid: Grid) -> Total:
    """Return the task that finds the real part of an integral.

    One factor of each product becomes the bra, so that a product of two takes no Diagonal.
    """
    volume, plain = cell_volume(grid), []
    kets: dict[Node, list[tuple[complex, Node]]] = {}
    for weight, term in integrand.terms if isinstance(integrand, Sum) else [(1, integrand)]:
        if not isinstance(term, Product) or not term.states:
            plain.append((weight, term))
            continue
        *rest, bra = sorted(term.factors, key=_suitability)
        kets.setdefault(conjugate(bra), []).append((weight * volume, multiply(*rest)))
    overlaps = [(bra, combine(terms)) for bra, terms in kets.items()]
    if plain:
        overlaps.append((combine(plain), combine([(volume, ONE)])))
    return Total(number, tuple(overlaps))


def _suitability(factor: Node) -> tuple[bool, bool, bool]:
    is_state = isinstance(factor, State)
    return bool(factor.states), is_state, isinstance(factor, State) and factor.conjugated
