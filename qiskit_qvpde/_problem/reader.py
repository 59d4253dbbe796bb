"""Syntax trees to SymPy expressions: names are resolved here, and numbers kept in bounds."""

from __future__ import annotations

import cmath
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import sympy

from .._errors import InputError
from .advice import instead_of_function, instead_of_name, suggestion
from .formulas import ANALYTIC, OTHER, TIME, Scalar, coordinate, differentiate, evaluate, to_number
from .notation import respelled
from .syntax import Source, Tree, parse_expression

MAX_EXPONENT = 32
# SymPy draws a floating-point term out of exp(c + u), where it may overflow. Fractions stay in.
_LARGEST_DRAWN_OUT = 10

BUILT_IN = {"pi": sympy.pi, "π": sympy.pi, "I": sympy.I, "E": sympy.E}
_ALIASES = {"abs": "Abs", "conj": "conjugate", "max": "Max", "min": "Min", "mod": "Mod"}
_ALIASES |= {"ln": "log", "ceil": "ceiling", "heaviside": "Heaviside", "real": "re", "imag": "im"}
_ALIASES |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_ALIASES |= {"arctan2": "atan2"}
_FUNCTIONS = {*ANALYTIC, *OTHER, *_ALIASES, "sqrt", "diff", "laplace", "integral"}


class Difference(sympy.Function):
    """A derivative `Difference(operand, variable, order)` that SymPy leaves alone."""


class Integral(sympy.Function):
    """The integral of its first argument over the whole domain."""


class Displaced(sympy.Function):
    """`Displaced(field, *places)`: a field that is read elsewhere, at one place for each axis."""


@dataclass(frozen=True)
class Reader:
    """The names that a text may use. The user's own names hide `I`, `E` and `pi`.

    Attributes:
        varying: The constants that are arrays or callables, and so have derivatives such as `k_x`.
        fields: The fields that the text may use.
        unknowns: The fields that it may not, since it must be known before they are.
        may_displace: Whether it may read a field at another place, as in `V(S - D)`.
    """

    axes: Sequence[str]
    constants: Mapping[str, sympy.Expr]
    varying: Collection[str] = ()
    fields: Collection[str] = ()
    unknowns: Collection[str] = ()
    may_displace: bool = False

    def for_values(self, names: Collection[str], formulas: Mapping[str, sympy.Expr]) -> Reader:
        """Return the reader of initial data and walls, given the names that equations determine.

        Such text may use those that have `formulas`. There, `I`, `E` and `pi` stay numbers.
        """
        usable = {name: value for name, value in formulas.items() if name not in BUILT_IN}
        unknowns = [name for name in names if name not in usable]
        return Reader(
            self.axes, {**self.constants, **usable}, [*self.varying, *usable], (), unknowns
        )

    def read_value(self, value: complex | str, role: str) -> sympy.Expr:
        """Read a number, or text in the coordinates, time and the constants."""
        if not isinstance(value, str):
            return to_number(value)
        source = Source(value, role)
        try:
            expression = self.read(parse_expression(source), source)
        except InputError:
            if (plain := self.respelled(value)) == value:
                raise
            return self.read_value(plain, role)
        if expression.has(Integral, Scalar):
            raise source.error(
                "An integral or an eigenvalue is found during a run, so it may appear only in an "
                "equation. Compute the number beforehand, and pass it in constants."
            )
        return expression.replace(Difference, differentiate)

    def respelled(self, text: str, defined: Collection[str] = ()) -> str:
        """Rewrite textbook notation, and leave alone the names that are known or `defined`."""
        declared = {*self.axes, *self.constants, *self.fields, *self.unknowns, *defined}
        return respelled(text, self.axes, declared, _FUNCTIONS)

    def split(self, name: str) -> tuple[str, list[str]] | None:
        """Split `u_xt` into `u` and the variables; return `None` if it is no derivative."""
        base, _, suffix = name.rpartition("_")
        candidates = sorted([*self.axes, "t"], key=len, reverse=True)
        variables = []
        while variable := next((v for v in candidates if suffix.startswith(v)), None):
            variables.append(variable)
            suffix = suffix.removeprefix(variable)
        return (base, variables) if base and variables and not suffix else None

    def is_known(self, name: str) -> bool:
        """Whether the user has declared this name."""
        return name == "t" or name in self.axes or name in self.constants or name in self.fields

    def names_unknown(self, name: str) -> bool:
        """Whether a name stands for one of the `unknowns`, or for a derivative of one."""
        is_other = self.is_known(name) or name in BUILT_IN
        return not is_other and (
            name in self.unknowns or (self.split(name) or " ")[0] in self.unknowns
        )

    def read(self, tree: Tree, source: Source) -> sympy.Expr:
        """Convert a syntax tree."""
        if tree.kind == "name":
            return self._name(tree, source)
        if tree.kind == "number":
            return _literal(tree, source)
        if tree.kind == "call" and tree.text == "diff":
            return self._diff(tree, source)
        if tree.kind == "call" and tree.text in self.fields and self.may_displace:
            places = [self.read(child, source) for child in tree.children]
            if len(places) != len(self.axes):
                raise source.error(
                    f"{tree.text} takes one place for each axis, as in "
                    f"{tree.text}({', '.join(self.axes)}); got {len(places)}.",
                    tree.position,
                )
            return Displaced(sympy.Symbol(tree.text), *places)
        if tree.kind == "call" and tree.text not in _FUNCTIONS:
            name, hint = tree.text, instead_of_function(tree.text, _FUNCTIONS, self.axes[0])
            if self.is_known(name):
                hint = f"Write {name} without arguments, or '{name}*(...)' for a product."
            raise source.error(f"Unknown function {name!r}. {hint}", tree.position)
        parts = [self.read(child, source) for child in tree.children]
        if tree.kind == "sum":
            return sympy.Add(*parts)
        if tree.kind == "product":
            return sympy.Mul(*parts)
        if tree.kind == "negate":
            return -parts[0]
        if tree.kind == "call":
            return self._call(tree, parts, source)
        return _power(parts[0], parts[1] if parts[1:] else sympy.S.NegativeOne, tree, source)

    def _name(self, tree: Tree, source: Source) -> sympy.Expr:
        name = tree.text
        if name in self.fields:
            return sympy.Symbol(name)
        if name in self.constants:
            return self.constants[name]
        if name == "t" or name in self.axes:
            return coordinate(name)
        if name in BUILT_IN:
            return BUILT_IN[name]
        base, variables = self.split(name) or (name, [])
        if base in self.fields or base in self.varying:
            expression = self._name(tree._replace(text=base), source)
            for variable in dict.fromkeys(variables):
                expression = Difference(expression, coordinate(variable), variables.count(variable))
            return expression
        if self.names_unknown(name):
            raise source.error(
                f"{name} comes from the equations, and only the coordinates, time and the "
                "constants may appear here. Write its formula out, with diff for a derivative.",
                tree.position,
            )
        base, _, suffix = name.rpartition("_")
        if base in self.fields or base in self.varying:
            raise self._no_axis(f"{name!r} differentiates along {suffix!r}", tree, source)
        if name in _FUNCTIONS:
            hint = f"Call it as {name}(...), or give it a value in constants={{{name!r}: ...}}."
        elif hint := instead_of_name(
            name, [*self.fields, *self.varying], self.constants, self.axes
        ):
            hint += f" If {name} is a constant, give it a value in constants={{{name!r}: ...}}."
        else:
            hint = suggestion(name, [*self.fields, *self.constants, *self.axes])
            hint += f"Give it a value in constants={{{name!r}: ...}}"
            hint += ", or an equation of its own." if self.fields else "."
        raise source.error(f"Unknown name {name!r}. {hint}", tree.position)

    def _diff(self, tree: Tree, source: Source) -> sympy.Expr:
        operand, *rest = tree.children
        if not rest:
            raise source.error("diff needs a variable, as in diff(u, x, 2).", tree.position)
        expression = self.read(operand, source)
        while rest:
            variable = rest.pop(0)
            if variable.kind != "name" or variable.text not in (*self.axes, "t"):
                raise self._no_axis(f"diff is taken along {variable.text!r}", variable, source)
            order = sympy.S.One
            if rest and (rest[0].kind != "name" or rest[0].text in self.constants):
                order = self.read(rest.pop(0), source)
            if not order.is_Integer or not 1 <= order <= MAX_EXPONENT:
                raise source.error(
                    f"A derivative's order is a whole number from 1 to the limit of {MAX_EXPONENT};"
                    f" got {order}.",
                    tree.position,
                )
            expression = Difference(expression, coordinate(variable.text), order)
        return expression

    def _call(self, tree: Tree, arguments: list[sympy.Expr], source: Source) -> sympy.Expr:
        name = _ALIASES.get(tree.text, tree.text)
        if name in ("sqrt", "laplace") and len(arguments) == 1:
            if name == "sqrt":
                return _power(arguments[0], sympy.S.Half, tree, source)
            return sympy.Add(*(Difference(arguments[0], coordinate(a), 2) for a in self.axes))
        if name == "integral":
            if len(arguments) != 1:
                raise source.error(
                    "integral takes one expression, and covers the whole domain. For a part of it, "
                    f"multiply by Heaviside({self.axes[0]} - a); for a running integral S of u, "
                    f"add the equation 'S_{self.axes[0]} = u'.",
                    tree.position,
                )
            # A field of no name marks the integral as something that is not known beforehand.
            return Integral(arguments[0], sympy.Symbol(""))
        if name == "log" and len(arguments) == 2:
            return self._call(tree, arguments[:1], source) / self._call(tree, arguments[1:], source)
        if name == "exp" and len(arguments) == 1 and has_fields(arguments[0]):
            number, rest = arguments[0].as_coeff_Add()
            if number.is_Float and abs(number) > _LARGEST_DRAWN_OUT:
                arguments = [rest + sympy.Rational(repr(float(number)))]
        try:
            # SymPy's own simplification can take exponential time on nested functions.
            call = getattr(sympy, name)(*arguments, evaluate=False)
        except (AttributeError, TypeError, ValueError):
            raise source.error(
                f"{tree.text} cannot take these {len(arguments)} argument(s).", tree.position
            ) from None
        return call if call.free_symbols else _finite(evaluate(call, {}), tree, source)

    def _no_axis(self, what: str, tree: Tree, source: Source) -> InputError:
        return source.error(
            f"{what}, but the grid has no such axis. Its axes are: {', '.join(self.axes)}. "
            "Add the axis to the Grid, or correct the name.",
            tree.position,
        )


def _literal(tree: Tree, source: Source) -> sympy.Expr:
    number = _finite(complex(tree.text), tree, source)
    # As fractions, 0.1 + 0.2 and 3/10 are one coefficient and cancel exactly.
    is_short = len(tree.text) < 16 and not set(tree.text) & set("eEj")
    return sympy.Rational(tree.text) if is_short else number


def _power(base: sympy.Expr, exponent: sympy.Expr, tree: Tree, source: Source) -> sympy.Expr:
    if not (base.free_symbols or exponent.free_symbols):
        if base.is_Rational and base != 0 and exponent == -1:
            return 1 / base
        radix, power = evaluate(base, {}), evaluate(exponent, {})
        try:
            return _finite(complex(radix) ** complex(power), tree, source)
        except (OverflowError, ZeroDivisionError):
            return _finite(cmath.inf, tree, source)
    if not exponent.free_symbols and abs(evaluate(exponent, {})) > MAX_EXPONENT:
        raise source.error(
            f"The exponent {exponent} is past the limit of {MAX_EXPONENT}. Split it, as in "
            "(a**20)**2, and if a holds a field, name the inner power: 'w = a**20'.",
            tree.position,
        )
    # Left to SymPy, a power of a power would raise the coefficient without bound.
    coefficient, rest = base.as_coeff_Mul()
    if exponent.is_Integer and coefficient != 1:
        return _power(coefficient, exponent, tree, source) * rest**exponent
    return sympy.Pow(base, exponent, evaluate=bool(exponent.is_Integer))


def _finite(value: complex, tree: Tree, source: Source) -> sympy.Expr:
    if not cmath.isfinite(value):
        raise source.error(
            "This is not a finite number: it divides by zero, leaves a function's domain or has "
            "an exponent past the limit of floating point.",
            tree.position,
        )
    return to_number(value)


def has_fields(expression: sympy.Expr) -> bool:
    """Whether an expression depends on a field. Only the coordinates and time are real symbols."""
    return any(not symbol.is_real for symbol in expression.free_symbols)


def time_derivatives(expression: sympy.Expr) -> set[Difference]:
    """Return the time derivatives of fields that an expression holds."""
    return {d for d in expression.atoms(Difference) if d.args[1] == TIME and has_fields(d)}
