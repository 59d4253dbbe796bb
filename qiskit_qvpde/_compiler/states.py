"""Polynomials to residual trees: choosing what is implicit, and which states must be trained."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

from .._problem.grid import layout_of
from .._problem.polynomial import (
    ARGUMENT,
    Derivative,
    Factor,
    Field,
    Function,
    Monomial,
    Polynomial,
)
from .._problem.problem import PDEProblem, statement_of
from . import nodes
from .ghosts import Ghost, Ghosts, Origin
from .nodes import ZERO, Node, State, combine, multiply
from .plan import Approximation, Fit, StateSpec, Task


@dataclass(frozen=True)
class Level:
    """The fields at one stage of a step.

    Attributes:
        tag: What sets the names of this level's intermediates apart.
        stage: The fields' own time, in steps from the start of the step.
        fields: Each evolving field's state.
        time: The time that an explicit `t` stands for.
    """

    tag: str
    stage: float
    fields: Mapping[str, str]
    time: float


class States:
    """The states of one step. Each is trained only if a wanted one reads it."""

    def __init__(self, problem: PDEProblem) -> None:
        self._problem = problem
        self._equations = {equation.field: equation for equation in statement_of(problem).equations}
        self._axes = {name: i for i, name in enumerate(problem.grid.axes, -len(problem.grid.axes))}
        self._origins: dict[str, Origin] = {}
        self._values: dict[str, Polynomial] = {}
        self._recipes: dict[str, Callable[[], Task]] = {}
        self._free: set[str] = set()
        self.ghosts = Ghosts(problem.grid, self._origins)

    def declare(self, name: str, field: str, stage: float) -> None:
        """Add a state of a field that has boundary conditions of its own."""
        origin = self._origins[name] = Origin(field, stage)
        for x, axis in self._axes.items():
            if walls := self._walls(field, axis) or self._walls(None, axis):
                origin.walls[axis] = walls
            if walls := self._walls(f"{field}_{x}{x}", axis):
                origin.curvatures[axis] = walls
        self._values[name] = Polynomial.single(
            Field(field, field in statement_of(self._problem).complex_fields)
        )

    def fit(self, residuals: Mapping[str, Node], kind: str) -> None:
        """Say that some states are trained together, on one residual each."""

        def recipe() -> Fit:
            closed = tuple(map(self.ghosts.close, residuals.values()))
            return Fit(tuple(residuals), closed, kind, not self._free.isdisjoint(residuals))

        self._recipes.update(dict.fromkeys(residuals, recipe))

    def tasks(self, wanted: Iterable[str], done: set[str]) -> list[Task]:
        """Return the tasks that train the wanted states, in order, and add them to `done`."""
        tasks: list[Task] = []
        for name in wanted:
            if name in done:
                continue
            task = self._recipes[name]()
            trees = task.residuals if isinstance(task, Fit) else [task.argument]
            done.update(task.unknowns if isinstance(task, Fit) else [name])
            tasks += self.tasks(sorted(set().union(*(tree.states for tree in trees))), done)
            tasks.append(task)
        return tasks

    def spec(self, name: str) -> StateSpec:
        """Describe a state."""
        origin, value = self._origins[name], self._values[name]
        walls = tuple(
            (self._wall(name, axis, 0), self._wall(name, axis, 1)) if walled else None
            for axis, walled in zip(
                self._axes.values(), layout_of(self._problem.grid).walled, strict=True
            )
        )
        return StateSpec(
            origin.family,
            self._parent(value),
            not value.is_real,
            origin.stage,
            walls,
            name in self._free,
        )

    def tree(
        self, polynomial: Polynomial, level: Level, unknowns: Mapping[str, str], own: str = ""
    ) -> Node:
        """Build a polynomial's tree, linear in the `unknowns` and otherwise taken from `level`.

        The factor of each term that stays unknown is the highest derivative, or else one that the
        term is linear in, or else field `own`.
        """
        terms = []
        for factors, coefficient in polynomial.terms:
            parts = self._factors(factors, level, unknowns, own) if factors else []
            terms.append((1, multiply(nodes.known(coefficient, level.time), *parts)))
        return combine(terms)

    def state(self, factor: Factor, level: Level) -> Node:
        """Return the trained state that holds one factor."""
        if isinstance(factor, Field):
            name = level.fields.get(factor.name) or self._named(factor.name, level)
            return State(name, factor.conjugated)
        if isinstance(factor, Derivative):
            return self._intermediate(Polynomial.single(factor), level)
        return self._function(factor, level, with_slopes=True)

    def _factors(
        self, factors: Monomial, level: Level, unknowns: Mapping[str, str], own: str
    ) -> list[Node]:
        ranks = [
            (*rank[:2], factors.count(factor) == 1, rank[2])
            for factor in factors
            for rank in [_rank(factor, unknowns, own)]
        ]
        position = max(range(len(factors)), key=ranks.__getitem__)
        carrier, others = factors[position], factors[:position] + factors[position + 1 :]
        is_unknown = ranks[position][0]
        if isinstance(carrier, Derivative) and (is_unknown or carrier not in others):
            node = self.tree(carrier.operand, level, unknowns, own)
            for axis, order in carrier.orders:
                node = self.ghosts.derivative(node, self._axes[axis], order)
        elif isinstance(carrier, Field) and is_unknown:
            node = State(unknowns[carrier.name])
        else:
            node = self.state(carrier, level)
        return [*(self.state(factor, level) for factor in others), node]

    def _name(self, family: str, polynomial: Polynomial, level: Level) -> tuple[str, Level]:
        """Name a state so that it is shared wherever its value is the same."""
        if level.time == level.stage or not self._has_time(polynomial):
            return family + level.tag, replace(level, time=level.stage)
        return f"{family}{level.tag}(t+{level.time:g}τ)", level

    def _named(self, field: str, level: Level) -> str:
        equation = self._equations[field]
        name, level = self._name(field, equation.body, level)
        if name in self._origins:
            return name
        self.declare(name, field, level.stage)
        if equation.kind == "constraint":
            residual = self.tree(equation.body, level, {field: name}, field)
            self.fit({name: residual}, "constraint")
            if self._is_free(equation.body, name):
                self._free.add(name)
            return name
        origin, definition = self._origins[name], self._define(name, equation.body, level)
        for axis, walls in list(origin.walls.items()):
            # A condition meant for any field says nothing of this one, unless it is a plain
            # reflection and the definition has used up the conditions of the fields in it.
            reflects = all(abs(wall.reflection) == 1 and wall.offset == 0 for wall in walls)
            is_spent = max(self.ghosts.orders(definition, axis).values(), default=0) == 2
            if not self._walls(field, axis) and not (reflects and is_spent):
                del origin.walls[axis]
        return name

    def _intermediate(self, polynomial: Polynomial, level: Level) -> Node:
        (factors, coefficient), *more = polynomial.terms
        if (
            not more
            and coefficient == 1
            and len(factors) == 1
            and not isinstance(factors[0], Derivative)
        ):
            return self.state(factors[0], level)
        name, level = self._name(str(polynomial), polynomial, level)
        if name not in self._origins:
            self._origins[name], self._values[name] = (
                Origin(str(polynomial), level.stage),
                polynomial,
            )
            self._define(name, polynomial, level)
        return State(name)

    def _define(self, name: str, polynomial: Polynomial, level: Level) -> Node:
        definition = self._origins[name].definition = self.tree(polynomial, level, {})
        self.fit({name: combine([(1, State(name)), (-1, definition)])}, "definition")
        return definition

    def _function(self, factor: Function, level: Level, with_slopes: bool) -> Node:
        value = Polynomial.single(factor)
        name, level = self._name(str(factor), value, level)
        argument = self._intermediate(factor.operand, level)
        if name not in self._origins:
            self._origins[name], self._values[name] = Origin(str(factor), level.stage), value
            task = Approximation(name, factor.formula, argument, factor.operand.is_real)
            self._recipes[name] = lambda: task
        if with_slopes and any(layout_of(self._problem.grid).walled):
            first, second = (
                self._function(
                    replace(factor, formula=factor.formula.diff(ARGUMENT, k)), level, False
                )
                for k in (1, 2)
            )
            self._origins[name].slopes = argument, first, second
        return State(name)

    def _walls(self, field: str | None, axis: int) -> tuple | None:
        return statement_of(self._problem).walls.get((field, axis % len(self._axes)))

    def _wall(self, name: str, axis: int, side: int) -> Ghost:
        """Return the linear condition that a state meets; a free end reflects evenly."""
        ghost = self.ghosts.ghost(State(name), axis, side)
        return Ghost(1, ZERO) if ghost.remainder.states else ghost

    def _has_time(self, polynomial: Polynomial) -> bool:
        bodies = [self._equations[name] for name in polynomial.fields]
        inner = (e.body for e in bodies if e.kind != "evolution" and e.body != polynomial)
        return polynomial.has_time or any(map(self._has_time, inner))

    def _parent(self, polynomial: Polynomial) -> str:
        reached = set(polynomial.fields)
        for equation in reversed(self._equations.values()):
            if equation.field in reached and equation.kind != "evolution":
                reached |= equation.body.fields
        evolving = statement_of(self._problem).evolving
        return next((name for name in evolving if name in reached), evolving[0])

    def _is_free(self, body: Polynomial, name: str) -> bool:
        """Whether a constraint sees its field only through derivatives that kill a constant."""
        origin = self._origins[name]
        for factors, _ in body.terms:
            for factor in (f for f in factors if origin.family in Polynomial.single(f).fields):
                if not isinstance(factor, Derivative):
                    return False
                if len(factor.operand.terms[0][0]) > 1 or factor.operand.terms[0][1] != 1:
                    if not self._is_free(factor.operand, name):
                        return False
                    continue
                walls = (origin.walls.get(self._axes[axis], ()) for axis, _ in factor.orders)
                if not any(all(wall.reflection == 1 for wall in pair) for pair in walls):
                    return False
        return True


def _rank(factor: Factor, unknowns: Mapping[str, str], own: str) -> tuple[bool, int, bool]:
    """Order factors by whether they can stay unknown, their derivative, and being the own field."""
    if isinstance(factor, Field):
        return factor.name in unknowns and not factor.conjugated, 0, factor.name == own
    if isinstance(factor, Function):
        return False, 0, False
    is_unknown, order, is_own = max(_rank(f, unknowns, own) for f in factor.operand.terms[0][0])
    return is_unknown, order + sum(k for _, k in factor.orders), is_own
