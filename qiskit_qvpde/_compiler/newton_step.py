"""A steady problem to the plan of one iteration of Newton's method.

With ũ the last iterate, the iteration fits u to F(ũ) + F′(ũ)·(u − ũ) = shift·(u − ũ), which is
linear in u. A positive shift makes that an implicit step in a fictitious time.

Integrals and the eigenvalue are held fixed in that fit. One more fit for each finds how u responds
to it, and a few overlaps then give the small system that corrects them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy

from .._problem.formulas import coordinate
from .._problem.grid import Grid
from .._problem.polynomial import Derivative, Field
from .._problem.problem import statement_of
from .._problem.steady import Relaxation, fraction_along
from . import nodes
from .discretization import discretize
from .dispersion import Dispersion
from .identity import StateId, current, previous
from .jets import dependencies
from .levels import Level
from .nodes import ZERO, Node, RuntimeScalar, State, by_number, combine, multiply
from .plan import Approximation, Fit, Plan, StateSpec, Switch, Task, Total, integral
from .solvability import Balance, balance
from .states import States
from .switches import bounded, pinned, released, switch_node
from .taylor import Taylor, replaced

SHIFT = RuntimeScalar("the shift", real=True)
# The copies of a field that a search keeps.
COPIES = ("guess", "new", "base", "aim", "best", "sum")


class Border(NamedTuple):
    """A number that is unknown beside the fields, and the condition that fixes it.

    Attributes:
        responses: Each field's derivative by the number.
        defect: How far the fitted fields miss the condition.
        slopes: The condition's derivative along each border's responses.
    """

    number: RuntimeScalar
    responses: dict[str, StateId]
    defect: RuntimeScalar
    slopes: tuple[RuntimeScalar, ...]


@dataclass(frozen=True)
class SteadyPlan(Plan):
    """The work of one iteration, which reads `previous(field)` and trains `current(field)`.

    Attributes:
        borders: The eigenvalue, if there is one, and then the integrals.
        is_linear: Whether the fit is the same from every iterate.
        is_homogeneous: Whether it is an inverse iteration, whose result is its own response.
        is_degenerate: Whether F′ is singular at every state, so that it needs a shift.
        functions: The analytic functions of the fields.
        seeds: For a ground state, a function of no symmetry for each field that has the norm.
        balances: For each field with a free constant, what must vanish for a solution to exist.
        closing: The tasks that find those, after `observe`.
    """

    dispersion: Dispersion
    borders: tuple[Border, ...]
    is_linear: bool
    is_homogeneous: bool
    is_degenerate: bool
    functions: tuple[StateId, ...]
    seeds: dict[str, Node]
    balances: dict[str, Balance]
    closing: tuple[Task, ...]

    @property
    def trees(self) -> list[Node]:
        """Every residual of every fit, and the seeds."""
        return [*super().trees, *self.seeds.values()]


def copy_of(field: str, label: str) -> StateId:
    """Name one of the `COPIES` of a field."""
    return StateId(field, stage=label)


def compile_steady(problem: Relaxation) -> SteadyPlan:
    """Derive every fit and overlap of an iteration."""
    return _Newton(problem).plan()


class _Newton:
    def __init__(self, problem: Relaxation) -> None:
        self._problem, self._statement = problem, statement_of(problem)
        self._fields, self._discretization = self._statement.evolving, discretize(problem)
        self._dispersion = Dispersion(problem, self._discretization.conditions)
        self._states = States(problem, self._discretization)
        self._start = Level("", 0.0, {u: previous(u) for u in self._fields}, 0.0)
        for field, name in self._start.fields.items():
            self._states.declare(name, field, 0.0)
        self._specs: dict[StateId, StateSpec] = {}
        self._sides = {
            u: self._states.ghosts.close(self._states.side(u, self._start)) for u in self._fields
        }
        self._eigenvalue = (
            RuntimeScalar(problem.eigenvalue, real=True) if problem.eigenvalue else None
        )

    def plan(self) -> SteadyPlan:
        states, fields, dispersion = self._states, self._fields, self._dispersion
        names = {u: current(u) for u in fields}
        expanded, paired = self._expanded(names)
        integrands = self._integrands(list(expanded.values()))
        lags = any(tree.states - expanded.keys() for tree in expanded.values())
        switches = states.switches(expanded.values())
        lags |= bool(switches)
        is_degenerate = any(map(self._is_degenerate, set(fields) - set(dispersion.normed)))
        is_linear = not (lags or integrands or self._eigenvalue or states.speeds(self._start))
        is_homogeneous = bool(self._eigenvalue) and not (lags or integrands or self._has_sources())
        behind = {current(u): State(previous(u)) for u in fields}
        behind |= {_partner(current(u)): State(previous(u), True) for u in paired}
        rows = {}
        for name, tree in expanded.items():
            weight = ZERO if is_linear and not is_degenerate else self._weight(name, tree)
            here = replaced(weight, behind)
            rows[name] = combine([(-1, tree), (1, _shifted(weight)), (-1, _shifted(here))])
        taylor = self._taylor(names, None)
        settled = [each.mapped(taylor.expanded) for each in switches if states.is_linear(each)]
        contacts = {u: self._bounded(u, rows) for u in self._statement.bounds}
        tasks: list[Fit | Total | Switch] = [*map(released, contacts.values())]
        tasks += self._fits(rows, [*settled, *contacts.values()])
        numbers = [*filter(None, [self._eigenvalue]), *integrands]
        responses = []
        for number in numbers:
            responses.append({u: StateId(f"∂{u}/∂{number}") for u in fields})
            if is_homogeneous:
                responses[-1] = names
            else:
                changes = self._response(number, responses[-1], paired)
                for u, contact in contacts.items():
                    name, is_on = responses[-1][u], switch_node(contact.scalar, self._problem.grid)
                    held = combine([(dispersion.rate(u), State(name))])
                    changes[name] = pinned(changes[name], held, is_on)
                tasks += self._fits(changes)
        borders = []
        for number, own in zip(numbers, responses, strict=True):
            slopes = tuple(
                RuntimeScalar(f"slope of {number} by {each}", real=True) for each in numbers
            )
            borders.append(
                Border(number, own, RuntimeScalar(f"defect of {number}", real=True), slopes)
            )
        for border in borders:
            tasks += self._conditions(border, borders, integrands.get(border.number))
        named = tuple(field for field in self._problem.fields if field not in fields)
        for field in named:
            states.state(Field(field), self._start)
        done = {*self._specs, *self._start.fields.values()}
        seen = set(done)
        trees = [tree for task in (*tasks, *settled) for tree in task.trees]
        speeds = states.speeds(self._start)
        advance = (*speeds, *states.inputs(trees, done), *tasks)
        balances = {
            u: balance(u, self._sides[u], self._problem.grid)
            for u in fields
            if u in self._discretization.free | self._discretization.pinned
        }
        states.forget_integrals()
        observe = states.tasks(map(current, named), seen)
        closing = states.inputs([t for b in balances.values() for t in b.trees], seen)
        closing += [task for each in balances.values() for task in each.tasks]
        specs = {name: states.spec(name) for name in sorted((done | seen) - self._specs.keys())}
        for u in fields:
            specs |= {copy_of(u, label): specs[previous(u)] for label in COPIES}
        return SteadyPlan(
            fields,
            named,
            tuple(observe),
            advance,
            specs | self._specs,
            dispersion,
            tuple(borders),
            is_linear,
            is_homogeneous,
            is_degenerate,
            tuple(task.name for task in advance if isinstance(task, Approximation)),
            {
                u: nodes.known(lopsided(self._problem.grid, k), 0.0)
                for k, u in enumerate(dispersion.normed)
            },
            balances,
            tuple(closing),
        )

    def _bounded(self, u: str, rows: dict[StateId, Node]) -> Switch:
        """Put a field's bound into its row. A device finds the contact by bisection."""
        grid, name = self._problem.grid, current(u)
        bound, readings = nodes.known(self._statement.bounds[u], 0.0), max(grid.shape).bit_length()
        weight = self._dispersion.rate(u)
        rows[name], contact = bounded(name, rows[name], bound, grid, weight, readings - 1)
        return contact

    def _taylor(self, names: Mapping[str, StateId], paired: set[str] | None) -> Taylor:
        """Expand in these states. With `paired`, a conjugate is an unknown of its own."""

        def replacement(state: State) -> State | None:
            u = state.name.family
            if not state.name.is_previous:
                return None
            if not (state.conjugated and u in self._statement.complex_fields):
                return State(names[u])
            if paired is None:
                return State(names[u], True)
            paired.add(u)
            return State(_partner(names[u]))

        return Taylor(self._states, replacement)

    def _expanded(self, names: Mapping[str, StateId]) -> tuple[dict[StateId, Node], set[str]]:
        """Expand each equation. No fit is linear in conj(u), so that joins u, with its equation."""
        paired: set[str] = set()
        taylor = self._taylor(names, paired)
        rows = {names[u]: taylor.expanded(side) for u, side in self._sides.items()}
        while missing := sorted(u for u in paired if _partner(names[u]) not in rows):
            for u in missing:
                rows[_partner(names[u])] = taylor.expanded(nodes.conjugate(self._sides[u]))
        self._declare(names, paired, is_change=False)
        return rows, paired

    def _declare(self, names: Mapping[str, StateId], paired: set[str], is_change: bool) -> None:
        for u, name in names.items():
            spec = self._states.spec(previous(u))
            for each in [name, _partner(name)][: 1 + (u in paired)]:
                walls = []
                for ends in spec.walls:
                    values = [ZERO if is_change else end.remainder for end in ends or ()]
                    values = values if each == name else list(map(nodes.conjugate, values))
                    walls.append(
                        ends
                        and (
                            ends[0]._replace(remainder=values[0]),
                            ends[1]._replace(remainder=values[1]),
                        )
                    )
                self._specs[each] = replace(spec, family=each.family, walls=tuple(walls))

    def _weight(self, name: StateId, tree: Node) -> Node:
        """Return what the shift multiplies in a row: what the eigenvalue does, or its unknown."""
        dispersion, u = self._dispersion, self._specs[name].parent
        if not self._eigenvalue:
            return combine([(dispersion.rate(u), State(name))])
        if u in dispersion.normed or not self._is_degenerate(u):
            return by_number(tree, self._eigenvalue)
        # A potential needs only enough of a shift not to be singular.
        fraction = 0.01 * dispersion.direction / dispersion.rate(dispersion.normed[0])
        return combine([(fraction * dispersion.rate(u), State(name))])

    def _response(
        self, number: RuntimeScalar, names: Mapping[str, StateId], paired: set[str]
    ) -> dict[StateId, Node]:
        self._declare(names, paired, is_change=True)
        taylor, rows = self._taylor(names, paired), {}
        for u, side in self._sides.items():
            pairs = [(names[u], side), (_partner(names[u]), nodes.conjugate(side))]
            for name, tree in pairs[: 1 + (u in paired)]:
                weight = self._weight(name, taylor.slope(tree, None))
                rows[name] = combine([(-1, taylor.slope(tree, number)), (1, _shifted(weight))])
        return rows

    def _fits(self, rows: Mapping[StateId, Node], switches: Sequence[Switch] = ()) -> list[Fit]:
        """Train together only the unknowns that depend on one another."""
        own = {n: [s for s in switches if s.scalar in tree.scalars] for n, tree in rows.items()}
        read = {n: rows[n].states.union(*(s.argument.states for s in own[n])) for n in rows}
        links = {n.key: {s.key for s in read[n] if s in rows} for n in rows}
        reached, fits = dependencies(links), []
        for name in sorted(rows, key=lambda name: len(reached[name.key])):
            group = [n for n in rows if reached[n.key] == reached[name.key]]
            if name == group[0]:
                orders = [self._dispersion.order(self._specs[n].parent) for n in group]
                fits.append(
                    Fit(
                        tuple(group),
                        tuple(rows[n] for n in group),
                        "constraint",
                        free_constant=any(self._specs[n].free_constant for n in group),
                        anchored=frozenset(n for n in group if not self._specs[n].free_constant),
                        is_elliptic=all(order % 2 == 0 for order in orders),
                        switches=tuple(dict.fromkeys(s for n in group for s in own[n])),
                    )
                )
        return fits

    def _integrands(self, trees: list[Node]) -> dict[RuntimeScalar, Node]:
        """Return the integrals that depend on a field, those within others included."""
        taylor = self._taylor({u: current(u) for u in self._fields}, None)
        found: dict[RuntimeScalar, Node] = {}
        while trees:
            for number, integrand in self._states.integrals(trees.pop()).items():
                if number not in found and (integrand.states or integrand.scalars):
                    found[number] = integrand
                    trees.append(taylor.expanded(integrand))
        return found

    def _conditions(
        self, border: Border, borders: list[Border], integrand: Node | None
    ) -> list[Total]:
        """Return the overlaps of one row of the small system."""
        if integrand is None:
            # The step keeps the norm to first order if it is orthogonal to the iterate.
            normed = self._dispersion.normed
            steps = {u: combine([(1, State(current(u))), (-1, State(previous(u)))]) for u in normed}
            kets: list[Mapping[str, Node]] = [
                steps,
                *({u: State(b.responses[u]) for u in normed} for b in borders),
            ]
            trees = [
                combine((1, multiply(State(previous(u), True), ket[u])) for u in normed)
                for ket in kets
            ]
        else:
            fitted = self._taylor({u: current(u) for u in self._fields}, None).expanded(integrand)
            trees = [combine([(1, fitted), (-1, integrand)])]
            trees += [self._taylor(b.responses, None).slope(integrand, b.number) for b in borders]
        numbers = (border.defect, *border.slopes)
        return [integral(*pair, self._problem.grid) for pair in zip(numbers, trees, strict=True)]

    def _has_sources(self) -> bool:
        lifts = any(self._states.spec(previous(u)).remainders for u in self._fields)
        inflows = self._discretization.inflows.values()
        feeds = any(value.terms for each in inflows for _, _, value in each)
        return lifts or feeds or any(each.any() for each in self._dispersion.sources.values())

    def _is_degenerate(self, u: str) -> bool:
        """Whether F′ annihilates a constant that is not free, or conserves a field's integral."""
        if u in self._discretization.free:
            return False
        if self._dispersion.ignores_constant(u):
            return True
        for factors, coefficient in self._discretization.equations[u].body.terms:
            term = factors[0] if len(factors) == 1 else None
            if not factors:
                continue
            if not isinstance(term, Derivative) or coefficient.has(coordinate(term.outer)):
                return False
            walls = self._discretization.conditions.of(u, term.outer) or ()
            is_diffusion = dict(term.orders)[term.outer] == 2
            for wall, reach in zip(walls, term.reach, strict=False):
                is_closed = is_diffusion and wall.reflection == 1 and not wall.is_free
                if reach is not None and not is_closed:
                    return False
        return True


def lopsided(grid: Grid, index: int) -> sympy.Expr:
    """Return one of a series of off-centre peaks, each with a part along every long wave."""
    formula = sympy.Float((-0.6) ** index)
    for position, (x, axis) in enumerate(grid.axes.items()):
        along = fraction_along(x, axis) - 0.45 + 0.03 * position + 0.07 * index
        formula *= 0.2 / (1.1 - sympy.cos(2 * sympy.pi * along))
    return formula


def _partner(name: StateId) -> StateId:
    return StateId(f"conj({name.family})")


def _shifted(node: Node) -> Node:
    terms = node.terms if isinstance(node, nodes.Sum) else [(1, node)]
    return combine((weight, multiply(nodes.known(SHIFT, 0.0), term)) for weight, term in terms)
