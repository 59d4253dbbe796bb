"""Kinks and bounds as switches: known functions of 0 and 1 that a run finds as it goes.

max(a, b) is b + s·(a − b), where the switch s is 1 wherever a > b. Once s is found, every engine
takes it as it takes any other coefficient.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import sympy

from .._problem.equations import Equation
from .._problem.formulas import coordinate
from .._problem.grid import Grid
from .._problem.patterns import Pattern
from .._problem.polynomial import Derivative, Field, Function, Polynomial, is_switch
from .identity import StateId
from .nodes import ONE, Data, Node, RuntimeScalar, State, combine, multiply, terms_of
from .plan import Switch


def switch_node(scalar: RuntimeScalar, grid: Grid, face: str | None = None) -> Data:
    """Return the known function that reads a switch, at the centres or on one axis's faces."""
    places = []
    for x, axis in grid.axes.items():
        offset = (axis.boundary != "periodic") / 2 + (x == face) / 2
        places += [(coordinate(x) - axis.start) / (axis.stop - axis.start), sympy.Float(offset)]
    position = None if face is None else list(grid.axes).index(face) - len(grid.axes)
    return Data(Pattern(scalar, *places), face=position)


def linear_switches(equations: Iterable[Equation]) -> set[Function]:
    """Return the switches that choose between linear terms, so that a fit can settle them itself.

    Any other stays with the lagged factors that it multiplies: in |u|·u, a sign from the new u and
    a size from the old one would turn drag into thrust.
    """
    found, lagging = set[Function](), set[Function]()
    for equation in equations:
        inner = (f.operand for f in equation.body.factors() if not isinstance(f, Field))
        for factors, _ in (term for each in (equation.body, *inner) for term in each.terms):
            others = [f for f in factors if not is_switch(f)]
            is_linear = len(others) < 2 and not any(isinstance(f, Function) for f in others)
            own = (f for f in factors if isinstance(f, Function) and is_switch(f))
            (found if is_linear else lagging).update(own)
    return found - lagging


def has_switched_flux(bodies: Iterable[Polynomial], named: set[str]) -> bool:
    """Whether a switch may stand under a derivative, which then needs its values at the walls."""
    operands = (f.operand for body in bodies for f in body.factors() if isinstance(f, Derivative))
    return any(each.has_switch or each.fields & named for each in operands)


def bounded(
    name: StateId, row: Node, bound: Node, grid: Grid, weight: float = 1.0, readings: int = 1
) -> tuple[Node, Switch]:
    """Make a state's equation, row = 0, the complementarity problem min(row, state − bound) = 0.

    Returns:
        The residual, which is weight·(state − bound) wherever a switch is on, and that switch.
    """
    scalar = RuntimeScalar(f"contact({name})", real=True)
    gap = combine([(1, State(name)), (-1, bound)])
    switch = Switch(scalar, combine([(-1, gap)]), force=row, readings=readings)
    return pinned(row, combine([(weight, gap)]), switch_node(scalar, grid)), switch


def pinned(row: Node, other: Node, switch: Data) -> Node:
    """Return a row, with another in its place wherever a switch is on.

    Bare states stay outside the switch where they can, so that a step's u − ũ still cancels.
    """
    bare = combine((weight, term) for weight, term in terms_of(row) if isinstance(term, State))
    off = replace(switch, formula=1 - switch.formula)
    parts = (switch, combine([(1, other), (-1, bare)])), (off, combine([(1, row), (-1, bare)]))
    masked = ((w, multiply(mask, term)) for mask, part in parts for w, term in terms_of(part))
    return combine([(1, bare), *masked])


def released(switch: Switch) -> Switch:
    """Return the task that starts a bound's switch: off, unless an exact run has a better guess."""
    return Switch(switch.scalar, combine([(-1, ONE)]), is_guess=True)
