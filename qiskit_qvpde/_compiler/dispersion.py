"""What steady equations do to a plane wave, read off their coefficients at scattered points.

That tells which sign makes an equation relax, how fast it then does, and a number below its lowest
eigenvalue. It reads known functions alone, and solves nothing.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from .._errors import InputError
from .._problem import formulas
from .._problem.equations import Equation
from .._problem.grid import points_at
from .._problem.problem import statement_of
from .._problem.steady import Relaxation, volume_of
from .conditions import Conditions
from .jets import Jet, dependencies

_PROBES = 4096
Coefficients = dict[Jet, np.ndarray]


class Dispersion:
    """The steady equations' coefficients.

    Attributes:
        equations: All the equations, each steady one with the sign for which diffusion damps.
        coefficients: For each steady equation, what multiplies each derivative of each field.
        weights: The same for the part that the eigenvalue multiplies.
        sources: Each one's value where all fields are zero.
        potentials: The formulas V and w in each one's terms (eigenvalue·w − V)·field. A coupling
            to another field lowers V by its modulus.
    """

    def __init__(self, problem: Relaxation, conditions: Conditions) -> None:
        self._problem, self._conditions, self._jets = problem, conditions, conditions.jets
        self._statement, self._rng = statement_of(problem), np.random.default_rng(0)
        self._points: dict[str, np.ndarray | float] = {
            x: points_at(axis, self._rng.permutation(self._spread(axis.size)))
            for x, axis in problem.grid.axes.items()
        }
        self.coefficients: dict[str, Coefficients] = {}
        self.weights: dict[str, Coefficients] = {}
        self.sources: dict[str, np.ndarray] = {}
        self.potentials: dict[str, tuple[sympy.Expr, sympy.Expr]] = {}
        self.equations = tuple(
            self._oriented(each) if each.kind == "evolution" else each
            for each in self._statement.equations
        )

    @cached_property
    def normed(self) -> tuple[str, ...]:
        """The fields that the eigenvalue multiplies."""
        found = {jet.field for weights in self.weights.values() for jet in weights}
        return tuple(field for field in self._statement.evolving if field in found)

    @cached_property
    def direction(self) -> int:
        """1 if the ground state's eigenvalue is the lowest, and −1 if it is the highest."""
        total = sum(self._symbol(self.weights[u], u, self._longest).real.sum() for u in self.normed)
        return -1 if total < 0 else 1

    def order(self, field: str) -> int:
        """Return the order of a field's highest derivative in its own equation."""
        return max((len(j.axes) for j in self.coefficients[field] if j.field == field), default=0)

    def ignores_constant(self, field: str) -> bool:
        """Whether nothing fixes a constant that is added to a field.

        Another equation does if it acts back on this one, unless an eigenvalue takes it up.
        """
        links = {u: {jet.field for jet in each} for u, each in self.coefficients.items()}
        owners = [field] if self._problem.eigenvalue else dependencies(links)[field]
        if field in self.normed or any(Jet(field) in self.coefficients[u] for u in owners):
            return False
        for x in self._problem.grid.axes:
            drifts = any(Jet(field, (x,)) in each for each in self.coefficients.values())
            for wall in self._conditions.of(field, x) or ():
                if wall.reflection != 1 or (wall.flux is not None and drifts and self._carries(x)):
                    return False
        return True

    def rate(self, field: str) -> float:
        """Return how fast the longest wave and the reactions change a field, or its eigenvalue."""
        own = self.coefficients[field]
        flat = self._symbol(own, field, dict.fromkeys(self._longest, 0.0))
        wave = np.abs(self._symbol(own, field, self._longest) - flat)
        if field not in self.normed:
            return float(wave.mean() + np.abs(flat).mean()) or 1.0
        return float((wave.mean() or np.abs(flat).mean()) / self.mean_weight(field)) or 1.0

    def mean_weight(self, field: str) -> float:
        """Return the size of what the eigenvalue multiplies a field's longest wave by."""
        return float(np.abs(self._symbol(self.weights[field], field, self._longest)).mean()) or 1.0

    def bound(self) -> float:
        """Return a number that the eigenvalue, times `direction`, is not expected to fall below."""
        waves, least = {}, []
        for x, axis in self._problem.grid.axes.items():
            sizes = self._longest[x] * (axis.size * 4.0) ** self._rng.random(_PROBES) / 8
            waves[x] = sizes * self._rng.choice([-1, 1e-3, 1], _PROBES)
        for u in self.normed:
            own, weight = self.coefficients[u], np.abs(self._symbol(self.weights[u], u, waves))
            others = sum(np.abs(self._symbol(own, v, waves)) for v in self.normed if v != u)
            values = (-self._symbol(own, u, waves).real - others)[weight > 0] / weight[weight > 0]
            least.append(values.min(initial=math.inf) - 2 * self.rate(u) * self._wall_gain(u))
        return float(min(least)) if math.isfinite(min(least)) else 0.0

    def size(self, formula: sympy.Expr) -> float:
        """Return a known function's root mean square."""
        return float(np.sqrt(np.mean(np.abs(self._evaluated(formula, self._points)) ** 2)))

    def least(self, formula: sympy.Expr) -> float:
        """Return a real known function's least value at the probes."""
        return float(self._evaluated(formula, self._points).real.min())

    def _wall_gain(self, field: str) -> float:
        """Return how far Robin ends that feed a field can lower its eigenvalue, over its rate."""
        gain = 0.0
        for x, longest in self._longest.items():
            for side, wall in enumerate(self._conditions.of(field, x) or ()):
                a, b, _ = wall.relation or (0, 0, 0)
                if a * b * (2 * side - 1) < 0:
                    gain += (abs(a / b) / longest + 1) ** 2 * len(self._longest)
        return gain

    def _carries(self, axis: str) -> bool:
        """Whether a flux along an axis holds a field itself, and not only its slope."""
        terms = (f for each in self.equations for factors, _ in each.body.terms for f in factors)
        fluxes = (term.flux for term in terms if getattr(term, "outer", None) == axis)  # type: ignore[union-attr]
        return any(not jet.axes for flux in fluxes for jet in self._jets.reached(flux))

    @cached_property
    def _longest(self) -> dict[str, float]:
        return {x: math.pi / (a.stop - a.start) for x, a in self._problem.grid.axes.items()}

    def _spread(self, size: int) -> np.ndarray:
        return np.floor((np.arange(_PROBES) + self._rng.random(_PROBES)) * (size / _PROBES))

    def _symbol(
        self,
        coefficients: Coefficients,
        field: str,
        waves: dict[str, float] | dict[str, np.ndarray],
    ) -> np.ndarray:
        terms = (
            values * math.prod(1j * waves[x] for x in jet.axes)
            for jet, values in coefficients.items()
            if jet.field == field and not jet.conjugated
        )
        return sum(terms, np.zeros(_PROBES, complex))

    def _oriented(self, equation: Equation) -> Equation:
        u, expression = equation.field, self._jets.expression(equation.body)
        number = formulas.Scalar(self._problem.eigenvalue or "", real=True)
        weight, rest = expression.diff(number), expression.xreplace({number: sympy.S.Zero})
        slopes = [weight.diff(symbol) for symbol in self._jets.within(weight)]
        if weight != 0 and (
            weight.has(formulas.Scalar)
            or any(map(self._jets.within, slopes))
            or self._at_rest(weight).any()
        ):
            raise InputError(
                f"The eigenvalue {number} must stand to the first power, and only before terms "
                f"that are linear in the fields, as in {number}*{u} or {number}*w*{u}. For "
                f"{number}**2, solve for the square under a name of its own."
            )
        self.coefficients[u], self.weights[u] = self._slopes(rest), self._slopes(weight)
        sign = self._sign(u)
        self.sources[u] = sign * self._at_rest(rest)
        if self._problem.eigenvalue:
            self.potentials[u] = self._potential(u, formulas.to_number(sign), rest, weight)
        for table in (self.coefficients, self.weights):
            table[u] = {jet: sign * values for jet, values in table[u].items()}
        return replace(equation, body=equation.body.scaled(formulas.to_number(sign)))

    def _potential(
        self, u: str, sign: sympy.Expr, rest: sympy.Expr, weight: sympy.Expr
    ) -> tuple[sympy.Expr, sympy.Expr]:
        def known(expression: sympy.Expr, field: str) -> sympy.Expr:
            slope = expression.diff(self._jets.symbol(Jet(field)))
            unknown = [*self._jets.within(slope), *slope.atoms(formulas.Scalar)]
            terms = (term for term in sympy.Add.make_args(slope) if not term.has(*unknown))
            return sign * sympy.Add(*terms)

        couplings = (known(rest, v) for v in self._statement.evolving if v != u)
        lowering = sum(sympy.Abs(each, evaluate=each.is_number) for each in couplings)
        own, factor = (
            (each + formulas.conjugate(each)) / 2 for each in (known(rest, u), known(weight, u))
        )
        return -own - lowering, factor

    def _sign(self, u: str) -> complex:
        """Let the highest even derivative damp, or else a flow enter where it has a condition."""
        own = {j.axes: c.mean() for j, c in self.coefficients[u].items() if j == Jet(u, j.axes)}
        pure = [axes for axes in own if len(set(axes)) == 1 and len(axes) % 2 == 0]
        leading = own.get((), 0)
        if pure:
            leading = own[max(pure, key=len)] * (-1) ** (max(map(len, pure)) // 2)
        for (x,) in (axes for axes in own if len(axes) == 1 and not pure):
            walls = self._conditions.of(u, x) or ()
            if any(wall.flux is not None for wall in walls):
                return 1
            if walls and walls[0].is_free != walls[1].is_free:
                leading = own[x,] * (1 if walls[1].is_free else -1)
        if abs(leading.imag) > 10 * abs(leading.real):
            return 1j * np.sign(leading.imag)
        return -1 if leading.real > 0 else 1

    def _slopes(self, expression: sympy.Expr) -> Coefficients:
        jets, values = self._jets.within(expression), dict(self._points)
        for symbol, jet in jets.items():
            size: np.ndarray | float = self._rng.uniform(0.01, 0.1, _PROBES)
            if self._problem.eigenvalue:
                size = 10 * size * self._problem.norm / volume_of(self._problem.grid) ** 0.5
            elif not jet.axes:
                size = size + self._evaluated(self._statement.initial[jet.field], self._points).real
            values[symbol.name] = size
        found = {jet: self._evaluated(expression.diff(s), values) for s, jet in jets.items()}
        return {jet: each for jet, each in found.items() if each.any()}

    def _at_rest(self, expression: sympy.Expr) -> np.ndarray:
        zeros = {symbol.name: 0.0 for symbol in self._jets.within(expression)}
        return self._evaluated(expression, self._points | zeros)

    def _evaluated(self, formula: sympy.Expr, values: dict[str, np.ndarray | float]) -> np.ndarray:
        found = np.broadcast_to(formulas.evaluate(formula, values), _PROBES)
        return np.where(np.isfinite(found), found, 0)
