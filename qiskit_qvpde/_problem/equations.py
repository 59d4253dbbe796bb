"""Which field each equation is for, and whether it evolves, defines or constrains that field."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy

from .._errors import InputError
from .formulas import TIME
from .latex import Printer
from .polynomial import Derivative, Field, Monomial, Polynomial, expand
from .reader import BUILT_IN, Difference, Reader, has_fields, time_derivatives
from .syntax import Source, Tree, parse_equation


@dataclass(frozen=True)
class Equation:
    """One equation in normal form.

    Attributes:
        field: The field that it determines.
        kind: `evolution` for field_t = body, `definition` for field = body, or `constraint` for
            body = 0, with the body linear in the field.
        body: The right-hand side.
    """

    field: str
    kind: str
    body: Polynomial


class System:
    """Equations as typed, with the field that each one determines.

    Attributes:
        names: Every name that an equation determines, those of coefficients included.
        evolving: Those that have a time derivative.
    """

    def __init__(self, texts: Sequence[str], reader: Reader) -> None:
        self._sources = [Source(text) for text in texts]
        self._sides = [parse_equation(source) for source in self._sources]
        self._owner: dict[str, int] = {}
        for index in range(len(texts)):
            self._claim_evolving(index, reader)
        self.evolving = tuple(self._owner)
        if not self.evolving:
            raise self._sources[0].error(
                "No equation has a time derivative. Write one as 'u_t = ...' or 'diff(u, t) = ...'."
                " A steady problem can be a constraint beside 'c_t = 0'."
            )
        self._claim_others(reader)
        self.names = tuple(self._owner)
        self._reader = replace(reader, fields=self.names)
        self._residuals = [
            self._reader.read(left, source) - self._reader.read(right, source)
            for (left, right), source in zip(self._sides, self._sources, strict=True)
        ]
        for index in set(range(len(texts))) - set(self._owner.values()):
            raise self._sources[index].error(
                "This equation determines no new field: each of its names is a constant, an axis "
                "or a field with an equation already. Remove it, or rename what it defines; a name "
                "under a time derivative evolves, and cannot also be defined."
            )

    def normal_form(self, complex_fields: Collection[str]) -> tuple[list[Equation], set[str]]:
        """Return the equations, each after those it uses, and every field that is complex."""
        found = set(complex_fields)
        while True:
            equations = self._equations(found)
            more = {e.field for e in equations if not e.body.is_real} - found
            if not more:
                return _ordered(equations), found
            found |= more

    @property
    def coefficients(self) -> dict[str, sympy.Expr]:
        """The formulas of the names that hold no field, such as k in `k = 1 + x**2`."""
        return {symbol.name: value for symbol, value in self._known.items()}

    def latex(self) -> list[str]:
        """Typeset the equations as typed, with the constants as symbols."""
        symbols = {name: sympy.Symbol(name, real=True) for name in self._reader.constants}
        symbols |= {n: v for n, v in self._reader.constants.items() if self._is_order(n)}
        reader = replace(self._reader, constants=symbols)
        return [
            " &= ".join(Printer().doprint(reader.read(side, source)) for side in sides)
            for sides, source in zip(self._sides, self._sources, strict=True)
        ]

    def _is_order(self, name: str) -> bool:
        calls = (t for index in range(len(self._sides)) for t in self._walk(index))
        orders = (o for t in calls if t.text == "diff" for o in t.children[1:])
        return any(t.text == name for order in orders for t in order.walk())

    def _walk(self, index: int) -> Iterator[Tree]:
        for side in self._sides[index]:
            yield from side.walk()

    def _claim_evolving(self, index: int, reader: Reader) -> None:
        for tree in self._walk(index):
            names = []
            if tree.kind == "name" and not reader.is_known(tree.text):
                base, variables = reader.split(tree.text) or ("", [])
                names = [base] if "t" in variables else []
            elif tree.text == "diff" and any(c.text == "t" for c in tree.children[1:]):
                inner = [t.text for t in tree.children[0].walk() if t.kind == "name"]
                names = [(reader.split(n) or (n,))[0] for n in inner if not reader.is_known(n)]
                names = [n for n in names if n not in BUILT_IN or len(inner) == 1]
            for name in names:
                if reader.is_known(name):
                    raise self._sources[index].error(
                        f"{name!r} is a field here, and also a constant or an axis. Rename one, "
                        "or remove its time derivative if it is meant to be constant.",
                        tree.position,
                    )
                if self._owner.setdefault(name, index) != index:
                    raise self._sources[index].error(
                        f"The time derivative of {name} appears in two equations. Keep it in one, "
                        "and put its right-hand side in its place in the other.",
                        tree.position,
                    )

    def _claim_others(self, reader: Reader) -> None:
        """Give each remaining equation its one new name, or else the likeliest one."""
        pending = [i for i in range(len(self._sides)) if i not in self._owner.values()]
        while pending:
            known = replace(reader, fields=tuple(self._owner))
            options = {index: self._new_names(index, known) for index in pending}
            index = min(pending, key=lambda i: len(options[i]) != 1)
            pending.remove(index)
            if options[index]:
                self._owner[options[index][0]] = index

    def _new_names(self, index: int, reader: Reader) -> list[str]:
        bare = [side for side in self._sides[index] if side.kind == "name"]
        trees = [*bare[:1], *(tree for tree in self._walk(index) if tree.kind == "name")]
        names = [t.text for t in trees if not reader.is_known(t.text)]
        names = [(reader.split(name) or (name,))[0] for name in names]
        names = [name for name in dict.fromkeys(names) if not reader.is_known(name)]
        return [name for name in names if name not in BUILT_IN] or names

    def _equations(self, complex_fields: Collection[str]) -> list[Equation]:
        equations, known = [], self._known
        for name, index in self._owner.items():
            if sympy.Symbol(name) in known:
                continue
            residual = self._residuals[index].xreplace(known)
            try:
                classify = _evolution if name in self.evolving else _relation
                equations.append(classify(name, residual, complex_fields))
            except InputError as error:
                raise self._sources[index].error(str(error)) from None
        return equations

    @cached_property
    def _known(self) -> dict[sympy.Symbol, sympy.Expr]:
        """Find names such as `k = 1 + x**2`, which are coefficients and need no state."""
        known: dict[sympy.Symbol, sympy.Expr] = {}
        for name, index in self._owner.items():
            if name in self.evolving:
                continue
            symbol = sympy.Symbol(name)
            rest, part = self._residuals[index].xreplace(known).as_independent(symbol, as_Add=True)
            if part in (symbol, -symbol) and not has_fields(rest):
                known[symbol] = -rest if part == symbol else rest
        return known


def _evolution(name: str, residual: sympy.Expr, complex_fields: Collection[str]) -> Equation:
    symbol, found = sympy.Symbol(name), time_derivatives(residual)
    rate = Difference(symbol, TIME, 1)
    if any(d.args[2] > 1 or time_derivatives(d.args[0]) for d in found):
        raise InputError(
            f"Equations must be first order in time, and {name} has a second time derivative or "
            f"higher. Write it as a system: ['{name}_t = w', 'w_t = ...'], with initial data for "
            f"{name} and for its velocity w."
        )
    others = residual.xreplace({rate: sympy.Symbol("∂t")})
    parts = expand(others, complex_fields).terms if found == {rate} else ()
    with_rate = [(m, c) for m, c in parts if "∂t" in Polynomial.single(*m).fields]
    slope = Polynomial.of((_without(m, Field("∂t")), c) for m, c in with_rate)
    if not slope.terms or "∂t" in slope.fields:
        raise InputError(
            f"An equation must hold one time derivative, here {name}_t, linearly and of a bare "
            f"field: mixed derivatives such as {name}_xt and diff({name}**2, t) cannot be "
            f"compiled. Move a known factor out, as in k*{name}_t, or evolve a new field w with "
            f"initial data of its own, as in ['w_t = ...', '{name} - {name}_xx = w']."
        )
    rest = Polynomial.of(term for term in parts if term not in with_rate)
    return Equation(name, "evolution", rest * slope.reciprocal().scaled(-1))


def _without(factors: Monomial, factor: Field) -> Monomial:
    position = factors.index(factor) if factor in factors else len(factors)
    return factors[:position] + factors[position + 1 :]


def _relation(name: str, residual: sympy.Expr, complex_fields: Collection[str]) -> Equation:
    body = expand(residual, complex_fields)
    own = [(m, c) for m, c in body.terms if name in Polynomial.single(*m).fields]
    if not own or not all(_is_linear(factors, name) for factors, _ in own):
        raise InputError(
            f"An equation without a time derivative must be linear in the field that it "
            f"determines, here {name}. Solve it for {name}, as in '{name} = sqrt(...)'."
        )
    (factors, coefficient), *more = own
    if more or len(factors) > 1 or not isinstance(factors[0], Field):
        return Equation(name, "constraint", body)
    rest = Polynomial.of(term for term in body.terms if term not in own)
    return Equation(name, "definition", rest.scaled(-1 / coefficient))


def _is_linear(factors: Monomial, name: str) -> bool:
    own = [factor for factor in factors if name in Polynomial.single(factor).fields]
    if len(own) != 1:
        return False
    if isinstance(own[0], Derivative):
        return _is_linear(own[0].operand.terms[0][0], name)
    return isinstance(own[0], Field) and not own[0].conjugated


def _ordered(equations: list[Equation]) -> list[Equation]:
    ordered = [equation for equation in equations if equation.kind == "evolution"]
    pending = [equation for equation in equations if equation.kind != "evolution"]
    while pending:
        done = {equation.field for equation in ordered}
        ready = [e for e in pending if e.body.fields <= done | {e.field}]
        if not ready:
            raise InputError(
                f"The equations for {', '.join(e.field for e in pending)} depend on one another in "
                "a circle. Substitute one into another, so that each uses only earlier ones."
            )
        ordered += ready
        pending = [equation for equation in pending if equation not in ready]
    return ordered
