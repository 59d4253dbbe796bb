"""Polynomials to residual trees: choosing what is implicit, and which states must be trained."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import sympy

from .._errors import InputError
from .._problem.formulas import Scalar
from .._problem.grid import layout_of
from .._problem.polynomial import (
    ARGUMENT,
    Derivative,
    Factor,
    Field,
    Function,
    Polynomial,
    RealIntegral,
    is_switch,
)
from .._problem.problem import PDEProblem, statement_of
from . import nodes
from .discretization import Discretization
from .divergence import holds_slope
from .faces import Faces
from .ghosts import Ghosts, Origin
from .identity import StateId
from .levels import Level, carrier_last, is_unknown
from .nodes import ZERO, Node, RuntimeScalar, State, combine, multiply
from .plan import Approximation, End, Fit, LargestSpeed, StateSpec, Switch, Task, integral
from .radiation import radiation_terms
from .switches import has_switched_flux, linear_switches, switch_node


class States:
    """The states of one step. Each is trained only if a wanted one reads it."""

    def __init__(self, problem: PDEProblem, discretization: Discretization) -> None:
        self._problem, self._discretization = problem, discretization
        self._equations, self._conditions = discretization.equations, discretization.conditions
        self._axes = {name: i for i, name in enumerate(problem.grid.axes, -len(problem.grid.axes))}
        self._radiation = radiation_terms(problem, self._conditions)
        self._origins: dict[StateId, Origin] = {}
        self._values: dict[StateId, Polynomial] = {}
        self._recipes: dict[StateId, Callable[[], Fit | Approximation]] = {}
        self._free: set[StateId] = set()
        self._integrands: dict[RuntimeScalar, Node] = {}
        self._totalled: set[RuntimeScalar] = set()
        self._slopes: dict[StateId, tuple[Node, Callable[[], Node]]] = {}
        self._switches: dict[RuntimeScalar, Switch] = {}
        self._settled: dict[RuntimeScalar, Switch] = {}
        self._linear_switches = linear_switches(self._equations.values())
        self.ghosts = Ghosts(problem.grid, self._origins)
        self._faces = {x: Faces(self, problem.grid, x, self._equations) for x in self._axes}

    def declare(self, name: StateId, field: str, stage: float) -> None:
        """Add a state of a field that has boundary conditions of its own."""
        origin = self._origins[name] = Origin(field, stage)
        if field in self._discretization.free:
            self._free.add(name)
        for x, axis in self._axes.items():
            if walls := self._conditions.of(field, x):
                origin.walls[axis] = walls
            if walls := self._conditions.given(f"{field}_{x}{x}", x):
                origin.curvatures[axis] = walls
        self._values[name] = Polynomial.single(
            Field(field, field in statement_of(self._problem).complex_fields)
        )

    def fit(self, residuals: Mapping[StateId, Node], kind: str) -> None:
        """Say that some states are trained together, on one residual each."""

        def recipe() -> Fit:
            closed = tuple(map(self.ghosts.close, residuals.values()))
            is_free = not self._free.isdisjoint(residuals)
            own = (s for s in self.switches(closed) if not residuals.keys().isdisjoint(_read(s)))
            return Fit(tuple(residuals), closed, kind, is_free, switches=tuple(own))

        self._recipes.update(dict.fromkeys(residuals, recipe))

    def tasks(self, wanted: Iterable[StateId], done: set[StateId]) -> list[Task]:
        """Return the tasks that train the wanted states, in order, and add them to `done`."""
        tasks: list[Task] = []
        for name in wanted:
            if name in done:
                continue
            task = self._recipes[name]()
            trees = [*task.residuals] if isinstance(task, Fit) else [task.argument]
            trees += (t for s in task.switches for t in s.trees) if isinstance(task, Fit) else ()
            done.update(task.unknowns if isinstance(task, Fit) else [name])
            tasks += [*self.inputs(trees, done), task]
        return tasks

    def inputs(self, trees: Sequence[Node], done: set[StateId]) -> list[Task]:
        """Return the tasks that find the states, integrals and switches that some trees read."""
        tasks = self.tasks(sorted(set().union(*(tree.states for tree in trees))), done)
        for tree in trees:
            for number, integrand in self.integrals(tree).items():
                if number not in self._totalled:
                    self._totalled.add(number)
                    tasks += self.inputs([integrand], done)
                    tasks.append(integral(number, integrand, self._problem.grid))
            for number in sorted(tree.scalars & self._switches.keys(), key=str):
                if number not in self._totalled:
                    self._totalled.add(number)
                    tasks += [
                        *self.inputs(self._switches[number].trees, done),
                        self._switches[number],
                    ]
        return tasks

    def switches(self, trees: Iterable[Node]) -> list[Switch]:
        """Return the switches that some trees read, inner ones first, as they end up."""
        found: list[Switch] = []
        numbers = set().union(*(tree.scalars for tree in trees)) & self._switches.keys()
        for number in sorted(numbers, key=str):
            switch = self._settled.get(number, self._switches[number])
            found += [*self.switches(switch.trees), switch]
        return list(dict.fromkeys(found))

    def is_linear(self, switch: Switch) -> bool:
        """Whether a switch only chooses between linear terms."""
        return switch.scalar in self._settled

    def forget_integrals(self) -> None:
        """Let the tasks that follow find each integral and each switch again."""
        self._totalled.clear()

    def source(self, name: StateId) -> tuple[Node, Node | None]:
        """Return what an intermediate equals, or for f(z), the states of z and of f′(z)."""
        if name in self._slopes:
            argument, slope = self._slopes[name]
            return argument, slope()
        return self.ghosts.close(self._origins[name].definition or ZERO), None

    def integrals(self, tree: Node) -> dict[RuntimeScalar, Node]:
        """Return the integrand of each integral that a tree reads."""
        numbers = sorted(tree.scalars & self._integrands.keys(), key=str)
        return {number: self.ghosts.close(self._integrands[number]) for number in numbers}

    def known(self, coefficient: sympy.Expr, level: Level, face: int | None = None) -> Node:
        """Build a coefficient. Its integrals are those of the level's own fields, so they lag."""
        numbers = {}
        for scalar in coefficient.atoms(Scalar):
            numbers[scalar] = RuntimeScalar(scalar.name, real=True)
            if isinstance(scalar, RealIntegral):
                lagged = replace(level, unknowns={}, own="", ahead={})
                name, lagged = self._name(scalar.name, scalar.integrand, lagged)
                number = numbers[scalar] = RuntimeScalar(name.key, real=True)
                if number not in self._integrands:
                    self._integrands[number] = self.tree(scalar.integrand, lagged)
        return nodes.known(coefficient.xreplace(numbers), level.time, face)

    def spec(self, name: StateId) -> StateSpec:
        """Describe a state."""
        origin, value = self._origins[name], self._values[name]
        walls = tuple(
            (self._end(name, x, 0), self._end(name, x, 1)) if walled else None
            for x, walled in zip(self._axes, layout_of(self._problem.grid).walled, strict=True)
        )
        return StateSpec(
            origin.family,
            self._parent(value),
            not value.is_real,
            origin.stage,
            walls,
            name in self._free,
        )

    def speeds(self, level: Level) -> list[LargestSpeed]:
        """Return the tasks that find the largest speeds of a level's fields."""
        tasks = []
        for speed, x, matrix in self._discretization.characteristics:
            inside, walls = {}, [dict[str, Node]() for _ in range(4)]
            for symbol, jet in self._conditions.jets.within(matrix).items():
                node = self.state(Field(jet.field, jet.conjugated, jet.conjugated), level)
                for name in dict.fromkeys(jet.axes):
                    # A slope is steepest across a face, and that is where it carries a flux.
                    even, odd = divmod(jet.axes.count(name), 2)
                    node = self.ghosts.derivative(node, self._axes[name], 2 * even)
                    node = self.ghosts.outward(node, self._axes[name], 1) if odd else node
                inside[symbol.name] = self.ghosts.close(node)
                for side, wall in enumerate(self._conditions.of(jet.field, x) or ()):
                    for stage in (0, 1) if wall.is_dirichlet and not jet.axes else ():
                        walls[2 * side + stage][symbol.name] = nodes.known(wall.offset / 2, stage)
            places = (inside, *(inside | wall for wall in walls if wall))
            tasks.append(LargestSpeed(speed, matrix, places))
        return tasks

    def side(self, field: str, level: Level) -> Node:
        """Build the body of a field's equation, with what enters through closed walls."""
        level = replace(level, own=field)
        inflows = (
            (1, nodes.edge(self.tree(value, level.lagged), self._axes[x], side))
            for x, side, value in self._discretization.inflows.get(field, ())
        )
        radiated = (
            (1, nodes.edge(self.tree(term, level), self._axes[x], side))
            for (owner, x, side), term in self._radiation.items()
            if owner == field
        )
        return combine([(1, self.tree(self._equations[field].body, level)), *inflows, *radiated])

    def tree(self, polynomial: Polynomial, level: Level) -> Node:
        """Build a polynomial's tree, linear in the level's unknowns."""
        terms = []
        for factors, coefficient in polynomial.terms:
            parts = [self.known(coefficient, level)]
            for position, (factor, each) in enumerate(carrier_last(factors, level), 1):
                stays = is_unknown(factor, each)
                is_alone = position == len(factors) and factors.count(factor) == 1
                if isinstance(factor, Derivative) and (stays or is_alone):
                    parts.append(self._derivative(factor, each))
                elif isinstance(factor, Field) and stays:
                    unknown = State(each.unknowns[factor.name])
                    parts.append(combine([(1, unknown), (-complex(factor.origin), nodes.ONE)]))
                else:
                    parts.append(self.state(factor, each))
            terms.append((1, multiply(*parts)))
        return combine(terms)

    def state(self, factor: Factor, level: Level, face: str | None = None) -> Node:
        """Return the trained state that holds a factor, at the centres or on one axis's faces."""
        if isinstance(factor, Function) and is_switch(factor):
            return self._switch(factor, replace(level, unknowns={}, own=""), face)
        level = replace(level, unknowns={}, own="", ahead={})
        if isinstance(factor, Field):
            if factor.origin:
                return self._intermediate(factor.written_out, level)
            name = level.fields.get(factor.name) or self._named(factor.name, level)
            return State(name, factor.conjugated)
        if isinstance(factor, Derivative):
            return self._intermediate(Polynomial.single(factor), level)
        return self._function(factor, level, face, with_slopes=True)

    def _derivative(self, derivative: Derivative, level: Level) -> Node:
        operand, orders = derivative.operand, dict(derivative.orders)
        for x in sorted(orders, key=lambda x: x != derivative.outer):
            is_flux = derivative.at_faces or (orders[x] % 2 and holds_slope(operand, x))
            if is_flux and self._discretization.has_faces:
                walls = self._conditions.of(level.own, x) if level.own else None
                dirichlet = [wall.is_dirichlet for wall in walls] if walls else [False, False]
                # Only the last difference can be closed.
                first = derivative if orders[x] == 1 else replace(derivative, reach=(1, 1))
                node = self._faces[x].divergence(first, level, dirichlet)
                return self.ghosts.derivatives(node, derivative, done=x)
        return self.ghosts.derivatives(self.tree(operand, level), derivative)

    def _name(self, family: str, polynomial: Polynomial, level: Level) -> tuple[StateId, Level]:
        """Name a state so that it is shared wherever its value is the same."""
        if level.time == level.stage or not self._has_time(polynomial):
            return StateId(family, stage=level.label), replace(level, time=level.stage)
        return StateId(family, stage=level.label, time=level.time), level

    def _named(self, field: str, level: Level) -> StateId:
        equation = self._equations[field]
        name, level = self._name(field, equation.body, level)
        if name in self._origins:
            return name
        self.declare(name, field, level.stage)
        if equation.kind == "constraint":
            residual = self.side(field, replace(level, unknowns={field: name}))
            self.fit({name: residual}, "constraint")
            if self._is_free(equation.body, name):
                self._free.add(name)
            return name
        origin, definition = self._origins[name], self._define(name, self.side(field, level))
        for x, axis in self._axes.items():
            walls = origin.walls.get(axis, ())
            # A condition meant for any field says nothing of this one, unless it is a plain
            # reflection and the definition has used up the conditions of the fields in it.
            reflects = all(
                abs(w.reflection) == 1 and w.offset == 0 and not w.is_free for w in walls
            )
            is_spent = max(self.ghosts.orders(definition, axis).values(), default=0) == 2
            if walls and not self._conditions.given(field, x) and not (reflects and is_spent):
                del origin.walls[axis]
        return name

    def _intermediate(self, polynomial: Polynomial, level: Level, face: str | None = None) -> Node:
        (factors, coefficient), *more = polynomial.terms
        if (
            not more
            and coefficient == 1
            and len(factors) == 1
            and not isinstance(factors[0], Derivative)
        ):
            return self.state(factors[0], level, face)
        family = _placed(polynomial, face)
        name, level = self._name(family, polynomial, level)
        if name not in self._origins:
            self._origins[name], self._values[name] = Origin(family, level.stage), polynomial
            self._define(name, (self._faces[face] if face else self).tree(polynomial, level))
        return State(name)

    def _define(self, name: StateId, definition: Node) -> Node:
        self._origins[name].definition = definition
        self.fit({name: combine([(1, State(name)), (-1, definition)])}, "definition")
        return definition

    def _function(
        self, factor: Function, level: Level, face: str | None, with_slopes: bool
    ) -> Node:
        value, family = Polynomial.single(factor), _placed(factor, face)
        name, level = self._name(family, value, level)
        argument = self._intermediate(factor.operand, level, face)
        if name not in self._origins:
            self._origins[name], self._values[name] = Origin(family, level.stage), value
            task = Approximation(name, factor.formula, argument, factor.operand.is_real)
            self._recipes[name] = lambda: task
            steeper = replace(factor, formula=factor.formula.diff(ARGUMENT))
            self._slopes[name] = argument, lambda: self._function(steeper, level, face, False)
        if with_slopes and any(layout_of(self._problem.grid).walled):
            slopes = (replace(factor, formula=factor.formula.diff(ARGUMENT, k)) for k in (1, 2))
            first, second = (self._function(slope, level, face, False) for slope in slopes)
            self._origins[name].function = factor.formula, argument, first, second
        return State(name)

    def _switch(self, factor: Function, level: Level, face: str | None) -> Node:
        """Return a switch. An implicit stage starts it at the lagged fields, and revises it."""
        grid, operand = self._problem.grid, factor.operand
        for x, axis in grid.axes.items():
            if axis.boundary == "mirror" and holds_slope(operand, x):
                raise InputError(
                    f"A kink or a jump in {operand} cannot be taken on the mirror axis {x}, where "
                    "a slope changes sign in the image. Give the axis boundary=Neumann(0)."
                )
        is_linear = factor in self._linear_switches
        level = level if is_linear else replace(level, ahead={})
        name, level = self._name(_placed(factor, face), operand, level)
        ahead = ", ".join(state.key for state in level.ahead.values())
        number = RuntimeScalar(f"{name} for {ahead}" if ahead else name.key, real=True)
        if number not in self._switches:
            self._switches[number] = self._switch_at(number, operand, level, face)
            if is_linear:
                implicit = replace(level, unknowns=level.ahead)
                self._settled[number] = self._switch_at(number, operand, implicit, face)
        return switch_node(number, grid, face)

    def _switch_at(
        self, number: RuntimeScalar, operand: Polynomial, level: Level, face: str | None
    ) -> Switch:
        statement, ghosts = statement_of(self._problem), self.ghosts
        argument = (self._faces[face] if face else self).tree(operand, level)
        named = set(self._problem.fields) - set(statement.evolving)
        needs_walls = not face and has_switched_flux(statement.bodies, named)
        walled = zip(self._axes.values(), layout_of(self._problem.grid).walled, strict=True)
        walls = tuple(
            (axis, side, ghosts.close(ghosts.towards_wall(argument, axis, side)))
            for axis, is_walled in walled
            for side in range(2 * (is_walled and needs_walls))
        )
        return Switch(number, ghosts.close(argument), walls)

    def _end(self, name: StateId, x: str, side: int) -> End:
        """Return the linear condition that a state meets. Without one, it reflects evenly."""
        origin, axis = self._origins[name], self._axes[x]
        if axis in origin.walls and origin.walls[axis][side].is_free:
            suggested = self._conditions.suggested(origin.family, x)
            return End(suggested[side].reflection, ZERO) if suggested else End(1, ZERO, True)
        reflection, remainder = self.ghosts.ghost(State(name), axis, side)
        if remainder.states:
            return End(1, ZERO)
        return End(reflection, ZERO if remainder.scalars else remainder)

    def _has_time(self, polynomial: Polynomial) -> bool:
        bodies = [self._equations[name] for name in polynomial.fields | polynomial.integrated]
        inner = (e.body for e in bodies if e.kind != "evolution" and e.body != polynomial)
        return polynomial.has_time or any(map(self._has_time, inner))

    def _parent(self, polynomial: Polynomial) -> str:
        reached = set(polynomial.fields)
        for equation in reversed(self._equations.values()):
            if equation.field in reached and equation.kind != "evolution":
                reached |= equation.body.fields
        evolving = statement_of(self._problem).evolving
        return next((name for name in evolving if name in reached), evolving[0])

    def _is_free(self, body: Polynomial, name: StateId) -> bool:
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


def _read(switch: Switch) -> set[StateId]:
    return set().union(*(tree.states for tree in switch.trees))


def _placed(value: Polynomial | Function, face: str | None) -> str:
    return f"{value} on {face} faces" if face else str(value)
