"""Random problems with a solution chosen beforehand, each a crossing of the package's features.

SymPy derives the source and the walls' values from that solution, so the truth owes nothing to the
package's compiler. A case is drawn in plain units, with 0 < x < 1 and fields near 1. It is then
written out in the units that it drew, and its answer is converted back.

To add a feature, add one entry to `FEATURES`: a function that changes a `Case`, and calls `need`
for what it cannot do without.
"""

from __future__ import annotations

import math
import random
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Abs, Heaviside, I, Max, Min, Rational, cos, exp, pi, sign, sin

import qiskit_qvpde as qv
from qiskit_qvpde import library

X, Y, T = sympy.symbols("x y t", real=True)
DIFFUSIVITY, DURATION = Rational(1, 20), Rational(1, 4)
# The relative error past which a run must warn or refuse.
TOLERANCE = 0.05
POINTS = (np.arange(16) + 0.5) / 16


class UnsuitedError(Exception):
    """The features drawn so far make no sound problem together, or too slow a one."""


def need(condition: object) -> None:
    """Have the case drawn again unless the condition holds."""
    if not condition:
        raise UnsuitedError


class Units(NamedTuple):
    """A field is written as offset + size·u, a place as start + length·x, and a time as time·t."""

    offset: float = 0
    size: float = 1
    start: float = 0
    length: float = 1
    time: float = 1

    def written(self, formula: sympy.Expr) -> sympy.Expr:
        """Put a formula of the plain coordinates in terms of the written ones."""
        return formula.xreplace({X: (X - self.start) / self.length, T: T / self.time})


class Symbols(NamedTuple):
    """What an equation is built from: either the solution itself, or the names to type."""

    u: sympy.Expr
    v: sympy.Expr
    x: sympy.Expr
    dx: Callable[[sympy.Expr], sympy.Expr]
    dy: Callable[[sympy.Expr], sympy.Expr]
    dt: Callable[[str, int], sympy.Expr]
    conj: Callable[[sympy.Expr], sympy.Expr]


Formula = Callable[[Symbols], sympy.Expr]


@dataclass
class Case:
    """A problem in plain units, u_t + ∂ₓ(fluxes) = terms + source, and how to solve it."""

    seed: int
    features: dict[str, str] = field(default_factory=dict)
    # "evolution", "steady" or "ground state"
    kind: str = "evolution"
    time_order: int = 1
    is_complex: bool = False
    has_guess: bool = True
    # What vanishes in the equation of a second field, v.
    second: Formula | None = None
    second_evolves: bool = False
    qubits: tuple[int, ...] = (4,)
    fluxes: list[Formula] = field(default_factory=list)
    terms: list[Formula] = field(default_factory=list)
    walls: tuple[str, str] | None = None
    units: Units = field(default_factory=Units)
    # How the right-hand side is typed.
    wording: Callable[[sympy.Expr], str] = str
    advection: str = "central"
    # What u becomes at the last time.
    event: Formula | None = None
    # Where this is negative, u rests on a lower bound that pushes it with the opposite force.
    clearance: sympy.Expr | None = None
    is_classical: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"case {self.seed}: {', '.join(self.features.values())}"

    def truth(self, name: str = "u") -> sympy.Expr:
        """Return a field's solution."""
        rng = random.Random(f"{self.seed} {name}")
        phase, wave = Rational(rng.randrange(1, 60), 10), rng.choice([-3, 2, 3])
        time = 2 * T if self.kind == "evolution" else 0
        if self.walls is None:
            shape = sin(2 * pi * X - time + phase) * Rational(2, 5)
        elif "outflow" in self.walls:
            # That end continues the field as a straight line, so the solution does not curve there.
            shape = sin(wave * (X - 1)) * cos(time) * Rational(2, 5) + sin(time + phase) / 4
        else:
            shape = sin(wave * X - time + phase) / 2
        shape += cos(2 * pi * Y + time) / 8 if self.qubits[1:] else 0
        return 1 + shape * (1 + I / 2 if self.is_complex else 1)

    def problem(self) -> qv.PDEProblem | qv.SteadyProblem:
        """Write the problem out in its units."""
        units, names = self.units, "uv"[: 1 + bool(self.second)]
        ends = sorted([units.start, units.start + units.length])
        walls = self.walls and {name: self._walls(name) for name in names}
        axes = {"x": qv.Axis(*ends, self.qubits[0], walls or "periodic")}
        grid = qv.Grid(**axes, **{y: qv.Axis(0, 1, self.qubits[1]) for y in self._across})
        if self.kind == "ground state":
            plain = sympy.lambdify((X, Y), self.truth())(*np.meshgrid(_FINE, _FINE))
            norm = units.size * math.sqrt(abs(units.length) * np.mean(plain**2))
            return qv.SteadyProblem(self._equations(), grid, eigenvalue="mu", norm=norm)
        options: dict[str, Any] = {"advection": self.advection}
        if self.clearance is not None:
            bound = self.truth() - Max(self.clearance, 0) ** 2
            options["lower_bound"] = {"u": self._text(units.offset + units.size * bound)}
        if self.kind == "steady":
            guess = dict.fromkeys(names, units.offset + units.size) if self.has_guess else None
            return qv.SteadyProblem(self._equations(), grid, guess, **options)
        evolving = names[: 1 + self.second_evolves]
        initial = {n: self._text(units.offset + units.size * self.truth(n)) for n in evolving}
        if self.time_order == 2:
            initial["u_t"] = self._text(units.size / units.time * self.truth().diff(T))
        span = 0, float(DURATION * units.time)
        if self.event:
            # The first event lies within a step, and leaves the true solution as it is.
            ceiling = Min(self._names().u, units.written(self.truth()) + 1, evaluate=False)
            changes = {span[1] * 0.4: ceiling, span[1]: self.event(self._names())}
            options["events"] = {
                time: {"u": str(units.offset + units.size * new)} for time, new in changes.items()
            }
        return qv.PDEProblem(self._equations(), grid, initial, span, **options)

    def answer(self) -> np.ndarray:
        """Solve the problem, and return u at `POINTS` at the last time, in plain units."""
        problem, units = self.problem(), self.units
        if self.is_classical:
            result = qv.solve_classically(problem, **self.options)
        elif self.kind == "evolution":
            result = qv.VariationalTimeStepper(seed=self.seed, **self.options).evolve(problem)
        else:
            result = qv.VariationalSolver(seed=self.seed, **self.options).solve(problem)
        place = {"x": units.start + units.length * POINTS} | dict.fromkeys(self._across, 0.25)
        values = (result.interpolate("u", **place) - units.offset) / units.size
        return values * np.sign(values.sum()) if self.kind == "ground state" else values

    def error(self) -> float:
        """Return the answer's relative error. An offset does not count towards the norm."""
        last = self.event(self._solution()) if self.event else self.truth()
        truth = sympy.lambdify((X, Y, T), last)(POINTS, 0.25, float(DURATION))
        return float(np.linalg.norm(self.answer() - truth) / np.linalg.norm(truth))

    @property
    def _across(self) -> str:
        return "y" * len(self.qubits[1:])

    def _text(self, formula: sympy.Expr) -> str:
        return str(self.units.written(sympy.S(formula)))

    def _solution(self) -> Symbols:
        def dt(name: str, order: int) -> sympy.Expr:
            return self.truth(name).diff(T, order)

        dx, dy = (lambda each: sympy.diff(each, X)), (lambda each: sympy.diff(each, Y))
        return Symbols(self.truth(), self.truth("v"), X, dx, dy, dt, lambda z: z.subs(I, -I))

    def _names(self) -> Symbols:
        units, diff = self.units, sympy.Function("diff")
        u, v = ((sympy.Symbol(name) - units.offset) / units.size for name in "uv")

        def dt(name: str, order: int) -> sympy.Expr:
            return sympy.Symbol(f"{name}_{'t' * order}") * units.time**order / units.size

        dx, dy = (lambda each: units.length * diff(each, X)), (lambda each: diff(each, Y))
        return Symbols(u, v, units.written(X), dx, dy, dt, sympy.Function("conj"))

    def _flux(self, s: Symbols) -> sympy.Expr:
        diffusion = -DIFFUSIVITY * (1 + 2 * I if self.is_complex else 1) * s.dx(s.u)
        return diffusion + sum(flux(s) for flux in self.fluxes)

    def _side(self, s: Symbols) -> sympy.Expr:
        across = DIFFUSIVITY * s.dy(s.dy(s.u)) if self.qubits[1:] else 0
        return across - s.dx(self._flux(s)) + sum(term(s) for term in self.terms)

    def _equations(self) -> list[str]:
        exact, names = self._solution(), self._names()
        side = self.wording(self._side(names))
        if self.kind == "ground state":
            potential = self._text(1 + self._side(exact) / exact.u)
            return [f"mu*({names.u}) = ({potential})*({names.u}) - ({side})"]
        rate = names.dt("u", self.time_order) if self.kind == "evolution" else 0
        force = 0 if self.clearance is None else 4 * Max(-self.clearance, 0)
        source = self._text(exact.dt("u", self.time_order) - self._side(exact) - force)
        equations = [f"{rate} = {side} + {source}"]
        if self.second:
            equations.append(f"{self.second(names)} = {self._text(self.second(exact))}")
        return equations

    def _walls(self, name: str) -> tuple[Any, ...]:
        units, truth = self.units, self.truth(name)
        value, slope = units.offset + units.size * truth, units.size / units.length * truth.diff(X)
        walls = []
        for side, kind in enumerate(self.walls or ()):
            build, given = qv.Dirichlet, value
            if self.kind == "ground state":
                ratio = float((slope / value).subs(X, side))
                build, given = partial(qv.Robin, -ratio, 1), sympy.S.Zero
            elif kind == "neumann":
                build, given = qv.Neumann, slope
            elif kind == "robin":
                weight = (2 * side - 1) * units.length
                build, given = partial(qv.Robin, 2, weight), 2 * value + weight * slope
            elif kind == "flux" and name == "u":
                build = qv.Flux
                given = self._flux(self._solution()) * units.size * units.length / units.time
            is_open = kind == "outflow" and name == "u"
            walls.append(qv.Outflow() if is_open else build(self._text(given.subs(X, side))))
        return tuple(walls if units.length > 0 else walls[::-1])


_FINE = (np.arange(256) + 0.5) / 256
Feature = Callable[[Case], None]


def sets(*terms: Formula, **values: Any) -> Feature:
    """Return a feature that adds terms, and sets some of a case's attributes."""

    def feature(case: Case) -> None:
        case.terms += terms
        vars(case).update(values)

    return feature


def size(*qubits: int) -> Feature:
    """Return a grid's size."""

    def feature(case: Case) -> None:
        need(case.kind != "ground state" or not qubits[1:])
        case.qubits = qubits

    return feature


def walls(*kinds: str) -> Feature:
    """Return the conditions at the two ends of x."""

    def feature(case: Case) -> None:
        need(case.kind != "ground state" or set(kinds) == {"robin"})
        need("flux" not in kinds or (case.kind == "evolution" and case.time_order == 1))
        if "outflow" in kinds:
            need(case.time_order == 1 and not case.is_complex)
            case.fluxes.append(lambda s: s.u / 2)
        case.walls = kinds

    return feature


def term(
    reaction: Formula | None = None,
    flux: Formula | None = None,
    *,
    is_monotone: bool = False,
    has_slope: bool = False,
    upwind: bool = False,
) -> Feature:
    """Return a term. Only a monotone one leaves a steady problem one solution from any guess."""

    def feature(case: Case) -> None:
        need(case.kind != "ground state" and (case.has_guess or is_monotone))
        need(not has_slope or "flux" not in (case.walls or ()))
        # Beside u_tt or a complex diffusivity, a drift makes short waves grow.
        need(not (flux or has_slope) or (case.time_order == 1 and not case.is_complex))
        # Upwinding is of first order, so it needs a fine grid.
        need(not upwind or case.qubits[0] >= 8)
        case.terms += [reaction] if reaction else []
        case.fluxes += [flux] if flux else []
        case.advection = "upwind" if upwind else "central"

    return feature


def units(**values: float) -> Feature:
    """Return a choice of units."""

    def feature(case: Case) -> None:
        need(case.kind != "ground state" or "offset" not in values)
        case.units = Units(**values)

    return feature


def scheme(name: str | qv.Tableau, steps: int, reach: float = math.inf) -> Feature:
    """Return a scheme. An explicit one takes steps of at most `reach` over the stiffest rate."""

    def feature(case: Case) -> None:
        if case.kind != "evolution":
            case.features["scheme"] = "Newton"
            return
        need(name != "forward_euler" or (case.time_order == 1 and not case.is_complex))
        rate = 12 * DIFFUSIVITY * sum(4**n for n in case.qubits)
        stable = math.ceil(DURATION * rate ** (1 / case.time_order) / reach)
        need(stable <= 32)
        case.options |= {"scheme": name, "num_timesteps": max(steps, stable)}

    return feature


def classical(case: Case) -> None:
    """Take no ansatz, and solve on the whole grid."""
    need(sum(case.qubits) <= 12)
    case.is_classical = True


def default_ansatz(case: Case) -> None:
    """Leave the choice to the package. Between walls on a huge grid, that makes each step slow."""
    need(sum(case.qubits) <= 12 or not case.walls or case.kind != "evolution")


def short_series(case: Case) -> None:
    """Take eight modes an axis, of the basis that suits the walls."""
    fixed = [wall == "dirichlet" for wall in case.walls or ()]
    need(len(set(fixed)) < 2)
    basis = ["fourier" if not fixed else "sine" if fixed[0] else "cosine", "fourier"]
    count = len(case.qubits)
    case.options["ansatz"] = library.SpectralAnsatz(
        case.qubits, (3,) * count, basis[:count], complex_valued=case.is_complex
    )


def papers_series(case: Case) -> None:
    """Take the paper's Fourier series."""
    need(case.walls is None and not case.qubits[1:])
    case.options["ansatz"] = (library.ZGRQFT if case.is_complex else library.RealZGRQFT)(
        case.qubits[0], 2
    )


def matrix_product(case: Case) -> None:
    """Take a matrix product of bond 4."""
    need(sum(case.qubits) <= 12 and case.options.get("num_timesteps", 0) <= 10)
    case.options["ansatz"] = library.MatrixProductAnsatz(
        case.qubits, 4, complex_valued=case.is_complex
    )


def layered(case: Case) -> None:
    """Take a general circuit, which has to be simulated."""
    need(case.qubits == (4,) and not case.is_complex)
    need(case.options.get("num_timesteps", 0) <= 10)
    case.options["ansatz"] = library.UniversalLayeredAnsatz(4, 4)


def measured(construction: str | None, most_qubits: int) -> Feature:
    """Return a construction, with 10⁸ drawn shots a circuit."""

    def feature(case: Case) -> None:
        need(not case.is_classical and sum(case.qubits) <= most_qubits)
        need(case.options.get("num_timesteps", 0) <= 10)
        is_cheap = not isinstance(case.options.get("ansatz"), library.MatrixProductAnsatz)
        need(is_cheap or (sum(case.qubits) <= 5 and not case.second))
        case.options |= {"shots": 10**8, "construction": construction}

    return feature


def switch(*terms: Formula, has_slope: bool = False, **values: Any) -> Feature:
    """Return kinked terms, an event or a bound, which choose a branch at every point."""

    def feature(case: Case) -> None:
        need(case.kind != "ground state" and not case.is_complex and sum(case.qubits) <= 12)
        need(not has_slope or "flux" not in (case.walls or ()))
        need("event" not in values or case.kind == "evolution")
        need("clearance" not in values or case.time_order == 1)
        sets(*terms, **values)(case)

    return feature


_GAMMA = 1 - 0.5**0.5
_SDIRK = qv.Tableau([[_GAMMA, 0], [1 - _GAMMA, _GAMMA]], [1 - _GAMMA, _GAMMA], order=2)

# Each case takes one entry of each group, in this order.
FEATURES: dict[str, dict[str, Feature]] = {
    "kind": {
        "evolution": sets(),
        "wave": sets(time_order=2),
        "complex": sets(is_complex=True),
        "system": sets(
            lambda s: -s.u * s.v,
            second=lambda s: s.dt("v", 1) - DIFFUSIVITY * s.dx(s.dx(s.v)) - s.u + s.v**2,
            second_evolves=True,
        ),
        "constraint": sets(lambda s: -s.u * s.v, second=lambda s: s.dx(s.dx(s.v)) - 9 * s.v + s.u),
        "steady": sets(lambda s: -3 * s.u, kind="steady"),
        "steady with no guess": sets(lambda s: -3 * s.u, kind="steady", has_guess=False),
        "ground state": sets(kind="ground state"),
    },
    "size": {
        "16 points": size(4),
        "32 points": size(5),
        "256 points": size(8),
        "2¹² points": size(12),
        "2²⁴ points": size(24),
        "16 × 8 points": size(4, 3),
    },
    "wall": {
        "periodic": sets(),
        "Dirichlet": walls("dirichlet", "dirichlet"),
        "Neumann": walls("neumann", "neumann"),
        "Robin": walls("robin", "robin"),
        "Neumann and Dirichlet": walls("neumann", "dirichlet"),
        "Flux and Robin": walls("flux", "robin"),
        "Dirichlet and Outflow": walls("dirichlet", "outflow"),
    },
    "term": {
        "diffusion alone": sets(),
        "conductivity": term(
            flux=lambda s: -(sin(pi * s.x) ** 2) * s.dx(s.u) / 20, is_monotone=True
        ),
        "drift": term(flux=lambda s: (3 + cos(2 * pi * s.x)) * s.u / 8, is_monotone=True),
        "upwinded drift": term(flux=lambda s: s.u / 2, is_monotone=True, upwind=True),
        "cube": term(lambda s: -(s.u**2) * s.conj(s.u), is_monotone=True),
        "logistic": term(lambda s: s.u * (1 - s.u)),
        "bistable": term(lambda s: s.u * (1 - s.u) * (s.u - Rational(1, 4))),
        "relaxation": term(lambda s: -((s.u - sin(2 * pi * s.x) / 2) ** 3) / 2, is_monotone=True),
        "exponential": term(lambda s: exp(-s.u)),
        "Burgers": term(lambda s: -s.u * s.dx(s.u) / 3, has_slope=True),
        "Burgers' flux": term(flux=lambda s: s.u**2 / 6),
        "upwinded Burgers": term(flux=lambda s: s.u**2 / 6, upwind=True),
        "porous medium": term(flux=lambda s: -(s.u**2) * s.dx(s.u) / 40),
        "squared slope": term(lambda s: s.dx(s.u) ** 2 / 20, has_slope=True),
    },
    "units": {
        "plain units": units(),
        "kelvin": units(offset=300),
        "pascals": units(offset=101325, size=50, length=20, time=60),
        "small units": units(size=1e-6, length=1e-3, time=1e-9),
        "large units": units(size=1e9, start=-4000, length=5000, time=86400),
        "reflected": units(offset=-2, start=1, length=-1),
    },
    "wording": {
        "as derived": sets(),
        "multiplied out": sets(wording=lambda side: str(sympy.expand(side, power_exp=False))),
    },
    "scheme": {
        "backward Euler": scheme("backward_euler", 6),
        "Crank–Nicolson": scheme("crank_nicolson", 2),
        "SDIRK": scheme(_SDIRK, 2),
        "forward Euler": scheme("forward_euler", 6, reach=1.9),
        "RK4": scheme("rk4", 2, reach=2.5),
    },
    "ansatz": {
        "classical": classical,
        "default ansatz": default_ansatz,
        "short series": short_series,
        "paper's series": papers_series,
        "matrix product": matrix_product,
        "layered": layered,
    },
    "construction": {
        "exact": sets(),
        "shots": measured(None, 24),
        "readout": measured("readout", 5),
        "paper": measured("paper", 5),
    },
    "switch": {
        "smooth": sets(),
        "max and abs": switch(lambda s: -2 * Max(s.u - 1, 0) - (s.u - 1) * Abs(s.u - 1)),
        "min of a curvature": switch(
            lambda s: Min(s.dx(s.dx(s.u)), 0) * DIFFUSIVITY / 4, has_slope=True
        ),
        "sign and Heaviside": switch(lambda s: -(s.u - 1) * Heaviside(s.u - 1) - sign(s.u) / 2),
        "event": switch(event=lambda s: Max(s.u, 1) + sin(2 * pi * s.x) / 4),
        "lower bound": switch(clearance=sin(2 * pi * X + 1)),
    },
}


def draw(seed: int, **fixed: str) -> Case:
    """Draw a case. A keyword fixes one group's feature, as in `units="kelvin"`."""
    rng = random.Random(seed)
    for _ in range(1000):
        case = Case(seed)
        for group, features in FEATURES.items():
            names = [fixed[group]] if group in fixed else rng.sample(list(features), len(features))
            suited = (_with(case, group, name) for name in names)
            if (case := next(filter(None, suited), None)) is None:
                break
        else:
            return case
    raise ValueError(f"No case has all of {fixed}.")


def _with(case: Case, group: str, name: str) -> Case | None:
    copied = {key: value.copy() for key, value in vars(case).items() if type(value) in (list, dict)}
    case = replace(case, **copied)
    case.features[group] = name
    try:
        FEATURES[group][name](case)
    except UnsuitedError:
        return None
    return case


class Outcome(NamedTuple):
    """How a run ended: "right", "warned", "refused", "wrong in silence" or "traceback"."""

    verdict: str
    error: float
    message: str


def judge(case: Case) -> Outcome:
    """Run a case, and compare what it says with what it gets."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            error = case.error()
        except qv.QVPDEError as refusal:
            return Outcome("refused", math.nan, str(refusal))
        except Exception:
            return Outcome("traceback", math.nan, traceback.format_exc())
    for each in caught:
        if issubclass(each.category, qv.QVPDEWarning):
            return Outcome("warned", error, str(each.message))
    return Outcome("right" if error <= TOLERANCE else "wrong in silence", error, "")
