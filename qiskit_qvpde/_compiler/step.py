"""A problem and a tableau to the plan of one step."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

from .._errors import InputError
from .._problem.events import SAME_TIME, Change
from .._problem.polynomial import Field, Polynomial
from .._problem.problem import PDEProblem, statement_of
from .discretization import Discretization, discretize, version_1_discretization
from .identity import StateId, current, previous, rate_of
from .levels import Level
from .linearization import change_of, correction
from .nodes import Node, State, combine, known
from .plan import Fit, Plan, StateSpec, Switch, Task
from .schemes import Tableau, takes_true_slopes
from .states import States
from .switches import bounded, released
from .taylor import replaced

RateTrees = dict[str, Node]


def compile_step(
    problem: PDEProblem,
    tableau: Tableau,
    joint_weight: float | None = None,
    *,
    shares_walls: bool = False,
) -> Callable[[float], Plan]:
    """Derive every fit of a step, and return the function from its length to its plan.

    The length only weighs the rates in each stage's residual, so another one costs no derivation,
    and the plans of all lengths share their other tasks.

    With a `joint_weight` μ, the step's last fit also retrains the named intermediates that it
    reads, on the cost C + μ·Σ C_intermediate. With `shares_walls`, states have the lifts and
    bases of format version 1, where every field takes an axis's shared condition.
    """
    builder, unit = _planned(problem, lambda builder: _step(builder, tableau), shares_walls)

    @lru_cache(maxsize=8)
    def plan(tau: float) -> Plan:
        advance = (each for task in unit.advance for each in builder.scaled(task, tau))
        scaled = replace(unit, advance=tuple(advance))
        return builder.with_events(
            scaled if joint_weight is None else _joined(scaled, joint_weight)
        )

    return plan


def compile_rates(problem: PDEProblem, *, shares_walls: bool = False) -> Plan:
    """Derive the right-hand sides alone, as the states `rate_of(field)`.

    They are linear in the states `field`, and take all else from `previous(field)`.
    """
    return _planned(problem, _rates, shares_walls)[1]


def _planned(
    problem: PDEProblem, build: Callable[[_Builder], Plan], shares_walls: bool
) -> tuple[_Builder, Plan]:
    plan = build(builder := _Builder(problem, discretize(problem)))
    if not shares_walls:
        return builder, plan
    old = build(_Builder(problem, version_1_discretization(problem))).specs
    return builder, replace(plan, specs={n: old.get(n, spec) for n, spec in plan.specs.items()})


def _step(builder: _Builder, tableau: Tableau) -> Plan:
    """Return the plan of a step of length 1."""
    rates: list[RateTrees] = []
    builder.is_newton = takes_true_slopes(tableau)
    level, ends_in_last_stage = builder.start, tableau._ends_in_last_stage
    for i, row in enumerate(tableau.a):
        stage, is_last = math.fsum(row), ends_in_last_stage and i == len(tableau.a) - 1
        weighted = list(zip(row, rates, strict=False))
        lagged = None
        if not any(row):
            level = builder.start
        elif not row[i]:
            level = builder.train("" if is_last else f"{i + 1}", stage, weighted)
        else:
            passes = tableau.order if builder.lags() else 1
            for left in reversed(range(passes)):
                label = "" if is_last and not left else f"{i + 1}" + "′" * left
                lagged, level = level, builder.train(label, stage, weighted, (row[i], level))
        rates.append(builder.rates(lagged or level, stage, level if lagged else None))
    if not ends_in_last_stage:
        builder.train("", 1.0, list(zip(tableau.b, rates, strict=True)))
    return builder.add_events(builder.plan(builder.fields))


def _rates(builder: _Builder) -> Plan:
    for field, rate in builder.rates(builder.start, 0.0, builder.level("", 0.0), False).items():
        name = rate_of(field)
        builder.states.declare(name, field, 0.0)
        builder.states.fit({name: combine([(1, State(name)), (-1, rate)])}, "definition")
    plan = builder.plan([rate_of(field).family for field in builder.fields], given=builder.fields)
    # A small change of the fields is to meet the branches that the fields themselves have chosen.
    observe, advance = (
        tuple(replace(task, is_guess=True) if isinstance(task, Switch) else task for task in tasks)
        for tasks in (plan.observe, plan.advance)
    )
    return replace(plan, observe=observe, advance=advance)


@dataclass(frozen=True, eq=False)
class _EventTasks:
    """An event's fits, and the states in which the step before them leaves the fields."""

    before: dict[StateId, StateId]
    tasks: tuple[Task, ...]


def _renamed(task: Task, names: Mapping[StateId, StateId]) -> Task:
    if not isinstance(task, Fit) or names.keys().isdisjoint(task.unknowns):
        return task
    change = partial(replaced, states={old: State(new) for old, new in names.items()})
    return replace(
        task,
        unknowns=tuple(names.get(name, name) for name in task.unknowns),
        residuals=tuple(map(change, task.residuals)),
        switches=tuple(switch.mapped(change) for switch in task.switches),
    )


class _Builder:
    is_newton = False

    def __init__(self, problem: PDEProblem, discretization: Discretization) -> None:
        statement = statement_of(problem)
        self.fields, self._complex = statement.evolving, statement.complex_fields
        self._named = tuple(field for field in problem.fields if field not in self.fields)
        self.states = States(problem, discretization)
        self._problem, self._equations = problem, discretization.equations
        self._slopes: dict[StateId, list[tuple[float, Node]]] = {}
        self._stages: dict[StateId, float] = {}
        self._corrections: dict[str, Polynomial] = {}
        self._bounds, self._events = statement.bounds, dict[float, _EventTasks]()
        self.start = self._declared("", 0.0, map(previous, self.fields))

    def level(self, label: str, stage: float) -> Level:
        return self._declared(label or "end", stage, (StateId(f, stage=label) for f in self.fields))

    def _declared(self, label: str, stage: float, names: Iterable[StateId]) -> Level:
        fields = {name.family: name for name in names}
        for field, name in fields.items():
            self.states.declare(name, field, stage)
        return Level(label, stage, fields, stage)

    def rates(
        self, lagged: Level, time: float, implicit: Level | None, settles: bool = True
    ) -> RateTrees:
        rates = {}
        for field in self.fields:
            # Half of a real expression in a complex field is not real, so all of it lags.
            unknowns = {
                name: state
                for name, state in (implicit.fields if implicit else {}).items()
                if field in self._complex or name not in self._complex
            }
            level = replace(lagged, time=time, unknowns=unknowns, own=field)
            level = replace(level, ahead=unknowns) if settles else level
            rates[field] = combine([(1, self.states.side(field, level)), *self._corrected(level)])
        return rates

    def _corrected(self, level: Level) -> Iterator[tuple[int, Node]]:
        """Yield the terms that make a rate's linearization the same wherever zero lies."""
        if not level.unknowns:
            return
        if (field := level.own) not in self._corrections:
            self._corrections[field] = correction(
                self._problem, self._equations[field].body, level, self.is_newton
            )
        for sign, states in ((1, level.unknowns), (-1, level.fields)):
            changes = {change_of(name): state for name, state in states.items()}
            yield sign, self.states.tree(self._corrections[field], replace(level, unknowns=changes))

    def lags(self) -> bool:
        """Whether an implicit stage takes anything from the stage before."""
        probe = self.level("?", 0.0)
        rates = list(self.rates(self.start, 0.0, probe).values())
        rates += [switch.argument for switch in self.states.switches(rates)]
        unknowns = set(probe.fields.values())
        return any(rate.states - unknowns or self.states.integrals(rate) for rate in rates)

    def train(
        self,
        label: str,
        stage: float,
        weighted: Sequence[tuple[float, RateTrees]],
        implicit: tuple[float, Level] | None = None,
    ) -> Level:
        """Add the fits of u = ũ + Σ weight·rate, with one more rate that is linear in u."""
        level = self.level(label, stage)
        if implicit:
            weighted = [*weighted, (implicit[0], self.rates(implicit[1], stage, level))]
        for field, name in level.fields.items():
            self._stages[name] = stage
            self._slopes[name] = [(weight, rates[field]) for weight, rates in weighted]
        residuals = {name: self._residual(name, 1.0) for name in level.fields.values()}
        read = {name: self._states_read(residual) for name, residual in residuals.items()}
        for group in _coupled(read):
            self.states.fit({name: residuals[name] for name in group}, "evolution")
        return level

    def _states_read(self, tree: Node) -> frozenset[StateId]:
        return tree.states.union(*(s.argument.states for s in self.states.switches([tree])))

    def scaled(self, task: Task, tau: float) -> list[Task]:
        """Return a task for a step of another length, with its fields' bounds."""
        if not isinstance(task, Fit) or task.unknowns[0] not in self._slopes:
            return [task]
        residuals, contacts = [], []
        for name in task.unknowns:
            residuals.append(self.states.ghosts.close(self._residual(name, tau)))
            if name.family in self._bounds:
                bound = known(self._bounds[name.family], self._stages[name])
                residuals[-1], contact = bounded(name, residuals[-1], bound, self._problem.grid)
                contacts.append(contact)
        fit = replace(task, residuals=tuple(residuals), switches=(*task.switches, *contacts))
        return [*map(released, contacts), fit]

    def add_events(self, plan: Plan) -> Plan:
        """Compile each distinct event, and add its states to a step's plan."""
        events, specs = statement_of(self._problem).events, dict(plan.specs)
        compiled = {each: self._event(each, specs) for each in dict.fromkeys(events.values())}
        self._events = {time: compiled[each] for time, each in events.items()}
        tasks = (task for each in compiled.values() for task in each.tasks)
        return replace(plan, specs=specs, events=tuple(tasks))

    def _event(self, changes: Sequence[Change], specs: dict[StateId, StateSpec]) -> _EventTasks:
        states, tasks = self.states, list[Task]()
        left = Counter(field for change in changes for field, _ in change)

        def latest(field: str) -> StateId:
            """Name a field's state with some of its changes still to come."""
            name = StateId(field, stage=f"event-{left[field]}") if left[field] else current(field)
            self._declared("", 1.0, [name])
            return name

        fields = {field: latest(field) for field in self.fields}
        before = {current(field): fields[field] for field in left}
        for change in changes:
            level = Level(", ".join(name.key for name in fields.values()), 1.0, fields, 1.0)
            left.subtract(field for field, _ in change)
            fields, done = fields | {f: latest(f) for f, _ in change}, set(fields.values())
            for field, body in change:
                value, name = states.tree(body, replace(level, own=field)), fields[field]
                states.fit({name: combine([(1, State(name)), (-1, value)])}, "evolution")
            states.forget_integrals()
            tasks += states.tasks((fields[field] for field, _ in change), done)
            specs |= {name: states.spec(name) for name in sorted(done - specs.keys())}
        return _EventTasks(before, tuple(tasks))

    def with_events(self, plan: Plan) -> Plan:
        """Let a step's plan give its variants, which end in an event."""
        start, stop = self._problem.t_span

        @cache
        def variant(event: _EventTasks) -> Plan:
            advance = (_renamed(task, event.before) for task in plan.advance)
            return replace(plain, advance=(*advance, *event.tasks), has_event=True)

        def landing(time: float | None) -> Plan:
            for due, event in self._events.items() if time is not None else ():
                if abs(time - due) <= SAME_TIME * max(abs(start), abs(stop)) / 10:  # type: ignore[operator]
                    return variant(event)
            return plain

        plain = replace(plan, variants=landing) if self._events else plan
        return plain

    def _residual(self, name: StateId, tau: float) -> Node:
        increments = [(-(tau * weight), rate) for weight, rate in self._slopes[name]]
        return combine([(1, State(name)), (-1, State(previous(name.family))), *increments])

    def plan(self, wanted: Iterable[str], given: Iterable[str] = ()) -> Plan:
        done = {*self.start.fields.values(), *map(current, given)}
        for field in self._named:
            self.states.state(Field(field), self.start)
        observe, advance = (
            self.states.tasks(map(current, each), done) for each in (self._named, wanted)
        )
        speeds = self.states.speeds(self.start)
        specs = {name: self.states.spec(name) for name in sorted(done)}
        return Plan(self.fields, self._named, tuple(observe), (*speeds, *advance), specs)


def _coupled(read: Mapping[StateId, frozenset[StateId]]) -> list[list[StateId]]:
    """Group the unknowns that appear in one another's residuals."""
    groups = [{name} for name in read]
    for name, states in read.items():
        linked = [group for group in groups if group & (states | {name})]
        groups = [group for group in groups if group not in linked] + [set().union(*linked)]
    return [[name for name in read if name in group] for group in groups]


def _joined(plan: Plan, weight: float) -> Plan:
    def join(task: Task) -> Task:
        if not isinstance(task, Fit) or task.unknowns[0] not in map(current, plan.fields):
            return task
        leaves = [n for r in task.residuals for n in r.walk() if isinstance(n, State)]
        read = {n.name for n in leaves} - {n.name for n in leaves if n.conjugated}
        tasks = (t for t in (*plan.observe, *plan.advance) if isinstance(t, Fit))
        inner = [t for t in tasks if t.kind != "evolution" and t.unknowns[0] in read]
        return replace(
            task,
            unknowns=task.unknowns + tuple(t.unknowns[0] for t in inner),
            residuals=task.residuals
            + tuple(combine([(weight**0.5, t.residuals[0])]) for t in inner),
        )

    advance = tuple(map(join, plan.advance))
    if advance == plan.advance:
        raise InputError(
            "joint_weight trains a field together with its intermediate states, but these "
            "equations have none. Leave it unset."
        )
    return replace(plan, advance=advance)
