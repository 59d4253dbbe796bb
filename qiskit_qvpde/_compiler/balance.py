"""The flux through each wall, imposed exactly wherever the conditions fix it.

`Flux` gives it outright. Other conditions may imply it, as Robin(-v, D, 0) does for drift and
diffusion. Ghost cells would then let a little through, so the wall is closed to every term of the
flux, and what should cross it is added in the edge cell.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import sympy

from .._errors import InputError
from .._problem import formulas
from .._problem.equations import Equation
from .._problem.grid import Axis
from .._problem.polynomial import Field, Polynomial
from .._problem.problem import PDEProblem
from .._problem.walls import SIDES, at_wall
from .conditions import Conditions
from .divergence import UNWEIGHTED, Divergence, conductance, divergences
from .ghosts import FINE_QUBITS
from .jets import Jet, Jets

Substitution = dict[sympy.Symbol, sympy.Expr]

_PROBES = 4096
_ROUNDING = 1e-12


@dataclass(frozen=True)
class WallFlux:
    """What stands under the derivative along `axis`, at one wall, in the terms of one weight."""

    axis: str
    side: int
    weight: Polynomial
    value: sympy.Expr


def wall_fluxes(problem: PDEProblem, conditions: Conditions, equation: Equation) -> list[WallFlux]:
    """Return the fluxes of one equation that its walls give or imply."""
    found = []
    for name, axis in problem.grid.axes.items():
        if isinstance(axis.boundary, str):
            continue
        groups, walls = divergences(equation.body, name), conditions.of(equation.field, name)
        for side in (0, 1):
            given = walls[side].flux if walls and equation.kind != "definition" else None
            if given is not None:
                weights = _carrying(equation, conditions, groups, name, side, given)
                found += [WallFlux(name, side, weight, -given) for weight in weights]
                continue
            # Upwinding lets a field leave through a wall whatever value is given there.
            is_weak = problem.advection == "upwind" and walls and walls[side].is_dirichlet
            for weight, group in groups.items():
                if all(_is_plain(each, conditions) for each in group):
                    continue
                value = _Wall(problem, conditions, name, side).flux(group, bool(is_weak))
                found += [] if value is None else [WallFlux(name, side, weight, value)]
    return found


def closed(
    body: Polynomial, fluxes: list[WallFlux], axes: dict[str, Axis]
) -> tuple[Polynomial, list[tuple[str, int, Polynomial]]]:
    """Close the walls whose flux is known.

    Returns:
        The body, and what each such wall adds to its edge cell, as (axis, side, value).
    """
    terms, inflows = dict(body.terms), []
    changed = Polynomial()
    for name, axis in axes.items():
        for weight, group in divergences(Polynomial(tuple(terms.items())), name).items():
            # Upwinding's diffusion stands under the modulus of its weight.
            ((others, factor),) = weight.terms
            plain = (
                Polynomial.single(*others, coefficient=factor.args[0])
                if isinstance(factor, sympy.Abs)
                else weight
            )
            own = [flux for flux in fluxes if flux.axis == name and flux.weight in (weight, plain)]
            values = {flux.side: flux.value for flux in own if flux.weight == weight}
            for each in group:
                if not each.derivative.operand.fields:
                    term, ends = _known_divergence(each, name, axis)
                    values = {side: value - ends[side] for side, value in values.items()}
                elif sides := [flux.side for flux in own]:
                    lower, upper = (
                        None if s in sides else each.derivative.reach[s] for s in (0, 1)
                    )
                    term = Polynomial.single(replace(each.derivative, reach=(lower, upper)))
                else:
                    continue
                changed += (weight * term).scaled(each.coefficient)
                del terms[each.term[0]]
            inflows += [
                (name, side, weight.resolved().scaled((2 * side - 1) * value / axis.spacing))
                for side, value in values.items()
            ]
    return (changed + Polynomial(tuple(terms.items()))).resolved(), inflows


def _known_divergence(
    each: Divergence, name: str, axis: Axis
) -> tuple[Polynomial, list[sympy.Expr]]:
    """Difference a known part of a flux between the faces. Return its two wall values as well."""
    x, half = formulas.coordinate(name), axis.spacing / 2
    flux = sympy.Add(*(coefficient for _, coefficient in each.derivative.flux.terms))
    if axis.num_qubits > FINE_QUBITS and not formulas.has_jumps(flux):
        change = flux.diff(x)
    else:
        flux = conductance(flux, name, axis)
        change = (flux.xreplace({x: x + half}) - flux.xreplace({x: x - half})) / axis.spacing
    ends = [each.coefficient * at_wall(flux, name, axis, side) for side in (0, 1)]
    return Polynomial.single(coefficient=change), ends


def _is_plain(each: Divergence, conditions: Conditions) -> bool:
    """Whether a term is a derivative of a bare field, whose ghost cell gives its flux exactly."""
    ((factors, coefficient),) = each.derivative.operand.terms
    is_bare = len(factors) == 1 and isinstance(factors[0], Field) and coefficient == 1
    return is_bare and each.derivative.operand.fields.isdisjoint(conditions.definitions)


def _carrying(
    equation: Equation,
    conditions: Conditions,
    groups: dict[Polynomial, list[Divergence]],
    x: str,
    side: int,
    value: sympy.Expr,
) -> list[Polynomial]:
    """Return the weight of the terms that a `Flux` speaks of, or say why that is unclear."""
    u, jets = equation.field, conditions.jets
    where = f"Flux at the {SIDES[side]} end of {x}"
    carrying = [
        weight
        for weight, group in groups.items()
        if weight == UNWEIGHTED or any(u in jets.orders(each.flux) for each in group)
    ] or list(groups)
    if (
        not carrying
        and not conditions.given(u, x)
        and not any(jets.orders(equation.body, x).values())
    ):
        return []
    if len(carrying) != 1:
        terms = [Polynomial((groups[w][0].term,)) for w in carrying if w != UNWEIGHTED]
        cause = f"the term {terms[0]} is not" if terms else "it holds no term that is"
        raise InputError(
            f"{where} needs the equation for {u} in the form {u}_t + diff(J, {x}) = sources, and "
            f"{cause} the derivative of a flux. Move each coefficient inside, as in "
            f"diff(D*{u}_{x} - v*{u}, {x}), or use Neumann or Robin."
        )
    if value != 0 and (carrying != [UNWEIGHTED] or equation.kind != "evolution"):
        cause = f"is multiplied by {carrying[0]}" if equation.kind == "evolution" else "has no time"
        raise InputError(
            f"{where} is ambiguous, since the divergence in the equation for {u} {cause}. Only "
            "Flux(0) means the same however that is written; give the slope with Neumann or Robin."
        )
    return carrying


class _Wall:
    """Works out what the conditions at one wall leave of a flux."""

    def __init__(self, problem: PDEProblem, conditions: Conditions, axis: str, side: int) -> None:
        self._problem, self._conditions, self._axis, self._side = problem, conditions, axis, side
        definitions = conditions.definitions.items()
        self._jets = Jets({n: body for n, body in definitions if not conditions.given(n, axis)})

    def flux(self, group: list[Divergence], is_weak: bool) -> sympy.Expr | None:
        """Return the flux if it no longer depends on any field."""
        total = sum((each.flux for each in group), Polynomial())
        line = self._problem.grid.axes[self._axis]
        inside = self._jets.expression(total)
        free = at_wall(inside, self._axis, line, self._side)
        slopes, values = self._substitutions(free)
        try:
            size = np.abs(self._probe(inside, 0)).max()
            flux = free.xreplace(slopes)
            # A value of 0 must not hide an unknown slope, which may be infinite there.
            if not self._ignores(flux, size, only_derivatives=True):
                return None
            flux = flux if is_weak else flux.xreplace(values)
            if not self._ignores(flux, size, only_derivatives=False):
                return None
            flux = flux.xreplace(dict.fromkeys(self._jets.within(flux), sympy.Float(0.5)))
            return flux if np.abs(self._probe(flux, 0)).max() > _ROUNDING * size else sympy.S.Zero
        except InputError:
            return None

    def _substitutions(self, flux: sympy.Expr) -> tuple[Substitution, Substitution]:
        """Solve each condition for the slope, or else for the value."""
        x, slopes, values = self._axis, Substitution(), Substitution()
        for field, _, conjugated in self._jets.within(flux).values():
            own = Jet(field, (), conjugated)
            curvature = self._conditions.given(f"{field}_{x}{x}", x)
            for jet, walls in ((own, self._conditions.of(field, x)), (own.along(x, 2), curvature)):
                if walls is None or (relation := walls[self._side].relation) is None:
                    continue
                (a, b, value), symbol = relation, self._jets.symbol(jet)
                value = formulas.conjugate(value) if conjugated else value
                if b:
                    slopes[self._jets.symbol(jet.along(x))] = (value - a * symbol) / b
                else:
                    (slopes if jet.axes else values)[symbol] = value / a
        return slopes, values

    def _ignores(self, flux: sympy.Expr, size: float, only_derivatives: bool) -> bool:
        change = self._probe(flux, 1, only_derivatives) - self._probe(flux, 0)
        return bool(np.isfinite(size) and np.abs(change).max() <= _ROUNDING * size)

    def _probe(self, flux: sympy.Expr, seed: int, only_derivatives: bool = False) -> np.ndarray:
        """Evaluate a flux at random places, times and jets. Only the jets follow the seed."""
        rng, axes = np.random.default_rng(0), self._problem.grid.axes.items()
        spans = {"t": sorted(self._problem.t_span)} | {n: [a.start, a.stop] for n, a in axes}
        values = {name: rng.uniform(low, high, _PROBES) for name, (low, high) in spans.items()}
        for symbol, jet in self._jets.within(flux).items():
            own = [seed if jet.axes or not only_derivatives else 0, *symbol.name.encode()]
            values[symbol.name] = np.random.default_rng(own).uniform(0.1, 0.9, _PROBES)
        return np.asarray(formulas.evaluate(flux, values))
