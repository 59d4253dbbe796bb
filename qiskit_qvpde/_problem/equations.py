"""Which field each equation is for, and whether it evolves, defines or constrains that field."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import sympy

from .._errors import InputError
from .formulas import TIME, substituted
from .latex import Printer
from .notation import names_in
from .polynomial import Derivative, Field, Monomial, Polynomial, expand
from .reader import BUILT_IN, Difference, Reader, has_fields, time_derivatives
from .second_order import first_order, time_orders, velocity_of
from .syntax import Source, Tree, normal_name, parse_equation, parse_expression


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
        evolving: Those that have a time derivative, and their velocities if they have two.
        second_order: The fields that have two.
    """

    def __init__(self, texts: Sequence[str], reader: Reader) -> None:
        # Names such as du and Δu are legal, so text is respelled only if it fails as it stands.
        try:
            self._read(texts, reader)
            if self._has_derivative:
                return
        except InputError:
            if _respelled(texts, reader) == list(texts):
                raise
        self._read(_respelled(texts, reader), reader)
        for name, index in () if self._has_derivative else self._owner.items():
            if re.fullmatch(f".({'|'.join(reader.axes)}){{2,}}", name):
                raise self._sources[index].error(
                    f"No equation has a derivative, since {name} is read as one name. Write "
                    f"{name[0]}_{name[1:]} for a derivative of {name[0]}."
                )

    @property
    def _has_derivative(self) -> bool:
        return any(residual.has(Difference) for residual in self._residuals)

    def _read(self, texts: Sequence[str], reader: Reader) -> None:
        self._sources = [Source(text) for text in texts]
        self._sides = [parse_equation(source) for source in self._sources]
        self._owner: dict[str, int] = {}
        self.second_order: tuple[str, ...] = ()
        self.evolving = self._claim(reader)
        self.names = tuple(dict.fromkeys((*self.evolving, *self._owner)))
        self._reader = replace(reader, fields=tuple(self._owner))
        self._residuals = [
            first_order(self._residual(index, self._reader), self.second_order)
            for index in range(len(texts))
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
            more = {e.field for e in equations if not e.body.is_real}
            more = {*more, *(velocity_of(u) for u in self.second_order if u in found)} - found
            if not more:
                return _ordered(equations), found
            found |= more

    @property
    def coefficients(self) -> dict[str, sympy.Expr]:
        """The formulas of the names that hold no field, such as k in `k = 1 + x**2`."""
        return {symbol.name: value for symbol, value in self._known.items()}

    def read_event(self, text: str, role: str) -> sympy.Expr:
        """Read an expression of the fields."""
        reader, source = replace(self._reader, may_displace=True), Source(text, role)
        try:
            expression = reader.read(parse_expression(source), source)
        except InputError:
            if (plain := reader.respelled(text)) == text:
                raise
            return self.read_event(plain, role)
        return substituted(first_order(expression, self.second_order), self._known)

    def latex(self) -> list[str]:
        """Typeset the equations as typed, with the constants as symbols."""
        symbols = {name: sympy.Symbol(name, real=True) for name in self._reader.constants}
        symbols |= {n: v for n, v in self._reader.constants.items() if self._is_order(n)}
        reader = replace(self._reader, constants=symbols)
        return [
            " &= ".join(Printer().doprint(reader.read(side, source)) for side in sides)
            for sides, source in zip(self._sides, self._sources, strict=True)
        ]

    def _claim(self, reader: Reader) -> tuple[str, ...]:
        """Give each equation its field, and return the fields that evolve."""
        self.second_order = self._claim_evolving(reader)
        evolving = tuple(self._owner)
        if not evolving:
            for name in (t for t in self._walk(0) if re.fullmatch(r".tt?", t.text)):
                if name.kind == "name" and not reader.is_known(name.text) and name.text != "dt":
                    raise self._sources[0].error(
                        f"No equation has a time derivative, since {name.text} is read as one "
                        f"name. A derivative needs an underscore: {name.text[0]}_{name.text[1:]}.",
                        name.position,
                    )
            raise self._sources[0].error(
                "No equation has a time derivative. Write one as 'u_t = ...' or 'diff(u, t) = ...',"
                " or use SteadyProblem. A constraint that only follows time needs 'c_t = 0' too."
            )
        self._claim_others(reader)
        return (*evolving, *map(velocity_of, self.second_order))

    def _residual(self, index: int, reader: Reader) -> sympy.Expr:
        left, right = (reader.read(side, self._sources[index]) for side in self._sides[index])
        return left - right

    def _classified(
        self, name: str, residual: sympy.Expr, complex_fields: Collection[str]
    ) -> list[Equation]:
        if name not in self.second_order:
            classify = _evolution if name in self.evolving else relation
            return [classify(name, residual, complex_fields)]
        velocity = velocity_of(name)
        rate = Polynomial.single(Field(velocity, not {name, velocity}.isdisjoint(complex_fields)))
        return [Equation(name, "evolution", rate), _evolution(velocity, residual, complex_fields)]

    def _is_order(self, name: str) -> bool:
        calls = (t for index in range(len(self._sides)) for t in self._walk(index))
        orders = (o for t in calls if t.text == "diff" for o in t.children[1:])
        return any(t.text == name for order in orders for t in order.walk())

    def _walk(self, index: int) -> Iterator[Tree]:
        for side in self._sides[index]:
            yield from side.walk()

    def _claim_evolving(self, reader: Reader) -> tuple[str, ...]:
        """Give each field the equation with its highest time derivative; return those with two."""
        found = [
            (index, *each)
            for index, sides in enumerate(self._sides)
            for side in sides
            for each in time_orders(side, reader)
            if not reader.constants.get(each[0], sympy.S.Zero).has(TIME)
        ]
        second = tuple(dict.fromkeys(name for _, name, order, _ in found if order > 1))
        for index, name, order, position in found:
            if reader.is_known(name):
                raise self._sources[index].error(
                    f"{name!r} is a field here, and also a constant or an axis. Rename one, "
                    "or remove its time derivative if it is meant to be constant.",
                    position,
                )
            if (order > 1 or name not in second) and self._owner.setdefault(name, index) != index:
                raise self._sources[index].error(
                    f"The time derivative of {name} appears in two equations. Keep it in one, "
                    "and put its right-hand side in its place in the other.",
                    position,
                )
        return second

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
                equations += self._classified(name, residual, complex_fields)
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


def _respelled(texts: Sequence[str], reader: Reader) -> list[str]:
    """Respell equations, but not a name such as ΔT that one defines and another uses."""
    names = [names_in(text) for text in texts]
    lefts = [normal_name(text.partition("=")[0].strip()) for text in texts]
    defined = [left for left in lefts if sum(left in each for each in names) > 1]
    # Beside a time derivative, ΔT with no T anywhere is a constant that was left out.
    every = {*reader.varying, *(name for each in names for name in each)}
    for text, own in zip(texts, names, strict=True):
        for name in (name for name in own if name[0] == "Δ" and re.search(r"[_d∂]t", text)):
            defined += [] if any(name[1:] in other for other in every - {name}) else [name]
    return [reader.respelled(text, defined) for text in texts]


def _evolution(name: str, residual: sympy.Expr, complex_fields: Collection[str]) -> Equation:
    symbol, found = sympy.Symbol(name), time_derivatives(residual)
    rate = Difference(symbol, TIME, 1)
    if any(d.args[2] > 1 or time_derivatives(d.args[0]) for d in found):
        u = name.removesuffix("_t")
        raise InputError(
            f"Equations must be of first or second order in time, and that of {u} is higher. Write "
            f"it as a system: ['{u}_t = w', 'w_tt = ...'], with initial data for {u}, w and w_t."
        )
    others = residual.xreplace({rate: sympy.Symbol("∂t")})
    parts = expand(others, complex_fields).terms if found == {rate} else ()
    with_rate = [(m, c) for m, c in parts if "∂t" in Polynomial.single(*m).fields]
    slope = Polynomial.of((_without(m, Field("∂t")), c) for m, c in with_rate)
    if not slope.terms or "∂t" in slope.fields:
        typed = f"{name}t" if name.endswith("_t") else f"{name}_t"
        raise InputError(
            f"An equation must hold one time derivative, here {typed}, linearly and of a bare "
            f"field: mixed derivatives such as {name}_xt and diff({name}**2, t) cannot be "
            f"compiled. Move a known factor out, as in k*{name}_t, or evolve a new field w with "
            f"initial data of its own, as in ['w_t = ...', '{name} - {name}_xx = w']."
        )
    rest = Polynomial.of(term for term in parts if term not in with_rate)
    return Equation(name, "evolution", rest * slope.reciprocal().scaled(-1))


def _without(factors: Monomial, factor: Field) -> Monomial:
    position = factors.index(factor) if factor in factors else len(factors)
    return factors[:position] + factors[position + 1 :]


def relation(name: str, residual: sympy.Expr, complex_fields: Collection[str]) -> Equation:
    """Bring an equation without a time derivative of its own to normal form."""
    if time_derivatives(residual):
        raise InputError(
            f"The equation for {name} holds the time derivative of an expression. Write that out "
            "by the product rule."
        )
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
        ready = [
            e for e in pending if e.body.fields <= done | {e.field} and e.body.integrated <= done
        ]
        if not ready:
            raise InputError(
                f"The equations for {', '.join(e.field for e in pending)} depend on one another in "
                "a circle. Substitute one into another, so that each uses only earlier ones, and "
                "integrates only those."
            )
        ordered += ready
        pending = [equation for equation in pending if equation not in ready]
    return ordered
