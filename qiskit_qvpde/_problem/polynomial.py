"""The normal form of an equation's side: a polynomial in fields, derivatives and functions.

Coefficients are SymPy expressions of the coordinates and time, and are never expanded.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import sympy

from .._errors import InputError
from . import formulas
from .patterns import UnitStep
from .reader import MAX_EXPONENT, Difference, Integral, has_fields

MAX_TERMS = 256
# An offset is far if it is this many times the size of what is measured from it.
FAR = 10
ARGUMENT = sympy.Symbol("z")


@dataclass(frozen=True)
class Field:
    """A named field or its conjugate, less the number `origin`."""

    name: str
    is_complex: bool = False
    conjugated: bool = False
    origin: sympy.Expr = sympy.S.Zero

    def conjugate(self) -> Field:
        """Return the complex conjugate."""
        if not self.is_complex:
            return self
        return Field(self.name, True, not self.conjugated, formulas.conjugate(self.origin))

    @property
    def written_out(self) -> Polynomial:
        """The field itself and its origin, as two terms."""
        plain = replace(self, origin=sympy.S.Zero)
        return Polynomial.of([((plain,), sympy.S.One), ((), -self.origin)])

    def __str__(self) -> str:
        text = f"conj({self.name})" if self.conjugated else self.name
        return f"({sympy.Symbol(text) - self.origin})" if self.origin else text


# The fraction of each ghost cell's jump that a difference feels, or `None` if no flux crosses.
Reach = tuple[float | None, float | None]
WHOLE: Reach = (1, 1)


@dataclass(frozen=True)
class Derivative:
    """Differences of one term.

    Attributes:
        orders: (axis, order) pairs.
        outer: The axis of the last difference, of whose flux this is the divergence.
        reach: How that difference meets the walls.
        at_faces: Whether the operand's coefficient is taken at the cells' faces, just as it is.
    """

    operand: Polynomial
    orders: tuple[tuple[str, int], ...]
    outer: str
    reach: Reach = WHOLE
    at_faces: bool = False

    @property
    def flux(self) -> Polynomial:
        """What the last difference acts on."""
        flux = self.operand
        for axis, order in self.orders:
            if order := order - (axis == self.outer):
                flux = flux.differentiated(axis, order)
        return flux

    def on(self, operand: Polynomial) -> Polynomial:
        """Take the same differences of something else."""
        if operand == self.operand:
            return Polynomial.single(self)
        for axis, order in sorted(self.orders, key=lambda pair: pair[0] == self.outer):
            operand = operand.differentiated(axis, order)
        return operand

    def conjugate(self) -> Derivative:
        """Return the complex conjugate."""
        return replace(self, operand=self.operand.conjugate())

    def __str__(self) -> str:
        text = f"diff({self.operand}, {', '.join(f'{a}, {order}' for a, order in self.orders)})"
        if str(self.operand).isidentifier():
            text = f"{self.operand}_{''.join(axis * order for axis, order in self.orders)}"
        return f"{text} (closed)" if None in self.reach else text


@dataclass(frozen=True)
class Function:
    """A `formula` in `ARGUMENT`, applied to a polynomial. It is analytic, or else a switch."""

    formula: sympy.Expr
    operand: Polynomial

    def on(self, operand: Polynomial) -> Polynomial:
        """Apply the same function to something else."""
        return _applied(self.formula, operand)

    def conjugate(self) -> Function:
        """Return the complex conjugate."""
        return Function(formulas.conjugate(self.formula), self.operand.conjugate())

    def __str__(self) -> str:
        text = str(self.operand)
        is_bare = text.isidentifier() or self.formula.args == (ARGUMENT,)
        inner = sympy.Symbol(text if is_bare else f"({text})")
        return str(self.formula.xreplace({ARGUMENT: inner}))


Factor = Field | Derivative | Function
Monomial = tuple[Factor, ...]


def is_switch(factor: Factor) -> bool:
    """Whether a factor is 1 where its operand is positive, and 0 where that is negative."""
    return isinstance(factor, Function) and isinstance(factor.formula, UnitStep)


@dataclass(frozen=True)
class Polynomial:
    """A sum of (factors, coefficient) terms, in one fixed order."""

    terms: tuple[tuple[Monomial, sympy.Expr], ...] = ()

    @staticmethod
    def of(terms: Iterable[tuple[Monomial, sympy.Expr]]) -> Polynomial:
        """Collect like terms."""
        collected: dict[Monomial, list[sympy.Expr]] = {}
        for factors, coefficient in terms:
            if len(factors) > MAX_EXPONENT:
                raise _too_large(f"has a degree past the exponent limit of {MAX_EXPONENT}")
            collected.setdefault(tuple(sorted(factors, key=str)), []).append(coefficient)
            if len(collected) > MAX_TERMS:
                raise _too_large(f"expands to more than the limit of {MAX_TERMS} terms")
        summed = ((factors, sympy.Add(*parts)) for factors, parts in collected.items())
        kept = [term for term in summed if term[1] != sympy.S.Zero]
        if len(kept) > 1:
            kept.sort(key=lambda term: [str(f) for f in term[0]])
        return Polynomial(tuple(kept))

    @staticmethod
    def single(*factors: Factor, coefficient: sympy.Expr = sympy.S.One) -> Polynomial:
        """Build one term."""
        return Polynomial.of([(factors, coefficient)])

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial.of(self.terms + other.terms)

    def __mul__(self, other: Polynomial) -> Polynomial:
        if len(self.terms) * len(other.terms) > 8 * MAX_TERMS:
            raise _too_large(f"expands to more than the limit of {MAX_TERMS} terms")
        return Polynomial.of((f + g, a * b) for f, a in self.terms for g, b in other.terms)

    def scaled(self, factor: sympy.Expr) -> Polynomial:
        """Multiply by an expression that holds no field."""
        return Polynomial.of((factors, factor * c) for factors, c in self.terms)

    def mapped(self, change: Callable[[Factor], Polynomial]) -> Polynomial:
        """Replace each factor of each term."""
        products = (_product(list(map(change, m))).scaled(c) for m, c in self.terms)
        return Polynomial.of(term for product in products for term in product.terms)

    def reciprocal(self) -> Polynomial:
        """Return one over the polynomial."""
        return _applied(1 / ARGUMENT, self)

    def conjugate(self) -> Polynomial:
        """Return the complex conjugate."""
        return Polynomial.of(
            (tuple(factor.conjugate() for factor in factors), formulas.conjugate(coefficient))
            for factors, coefficient in self.terms
        )

    @cached_property
    def is_real(self) -> bool:
        """Whether the value is real whatever the fields are."""
        return self == self.conjugate()

    def factors(self) -> Iterator[Factor]:
        """Yield every factor, at any depth."""
        for factors, _ in self.terms:
            for factor in factors:
                yield factor
                if not isinstance(factor, Field):
                    yield from factor.operand.factors()

    @cached_property
    def fields(self) -> frozenset[str]:
        """The names of the fields that it depends on."""
        return frozenset(f.name for f in self.factors() if isinstance(f, Field))

    @cached_property
    def symbols(self) -> frozenset[sympy.Symbol]:
        """The symbols in its coefficients, at any depth and under integrals too."""
        inner = [f.operand for f in self.factors() if not isinstance(f, Field)]
        own = frozenset(s for p in [self, *inner] for _, c in p.terms for s in c.free_symbols)
        return own.union(*(s.integrand.symbols for s in own if isinstance(s, RealIntegral)))

    @cached_property
    def integrated(self) -> frozenset[str]:
        """The names of the fields under its integrals."""
        integrals = (s for s in self.symbols if isinstance(s, RealIntegral))
        return frozenset(name for each in integrals for name in each.integrand.fields)

    @cached_property
    def has_switch(self) -> bool:
        """Whether it has a kink or a jump, at any depth or under an integral."""
        integrands = (s.integrand for s in self.symbols if isinstance(s, RealIntegral))
        return any(map(is_switch, self.factors())) or any(each.has_switch for each in integrands)

    @property
    def has_time(self) -> bool:
        """Whether `t` appears, at any depth."""
        return formulas.TIME in self.symbols

    def differentiated(self, axis: str, order: int) -> Polynomial:
        """Difference each term whole. Without a field, the derivative is exact.

        Beside a field, a known term stays a `Derivative`, since it is part of that field's flux.
        """
        variable, terms = formulas.coordinate(axis), []
        if not self.fields:
            value = sympy.Add(*(coefficient for _, coefficient in self.resolved().terms))
            return Polynomial.single(coefficient=formulas.differentiate(value, variable, order))
        for factors, coefficient in self.resolved().terms:
            outer, inner = coefficient.as_independent(variable, as_Add=False)
            operand, orders = Polynomial.single(*factors, coefficient=inner), {}
            if inner == 1 and len(factors) == 1 and isinstance(factors[0], Derivative):
                operand, orders = factors[0].operand, dict(factors[0].orders)
            orders[axis] = orders.get(axis, 0) + order
            if orders[axis] > MAX_EXPONENT:
                raise InputError(f"A derivative's order is past the limit of {MAX_EXPONENT}.")
            terms.append(((Derivative(operand, tuple(sorted(orders.items())), axis),), outer))
        return Polynomial.of(terms)

    def resolved(self) -> Polynomial:
        """Take each derivative of a known function exactly, into its term's coefficient."""
        terms = []
        for factors, coefficient in self.terms:
            known = [f for f in factors if isinstance(f, Derivative) and not f.operand.fields]
            for factor in known:
                ((axis, order),), ((_, formula),) = factor.orders, factor.operand.terms
                coefficient *= formulas.differentiate(formula, formulas.coordinate(axis), order)
            terms.append((tuple(f for f in factors if f not in known), coefficient))
        return self if tuple(terms) == self.terms else Polynomial.of(terms)

    @cached_property
    def _text(self) -> str:
        match self.terms:
            case (((Field() as field,), sympy.S.One),):
                return str(field)
        return str(
            sympy.Add(*(c * sympy.Mul(*(sympy.Symbol(str(f)) for f in m)) for m, c in self.terms))
        )

    def __str__(self) -> str:
        return self._text


class RealIntegral(formulas.Scalar):
    """The real part of a polynomial's integral over the domain, as a symbol in a coefficient."""

    integrand: Polynomial

    def __new__(cls, integrand: Polynomial) -> RealIntegral:
        """Build it past SymPy's cache, in which the data of two problems would share a name."""
        symbol: RealIntegral = sympy.Symbol.__xnew__(cls, f"integral({integrand})", real=True)
        symbol.integrand = integrand
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[Polynomial], dict[str, bool]]:
        return (self.integrand,), {}

    def _hashable_content(self) -> tuple[object, ...]:
        return self.name, hash(self.integrand)


def _too_large(why: str) -> InputError:
    return InputError(f"The equation {why}. Name a factor as an intermediate, as in 'w = u + v'.")


def expand(expression: sympy.Expr, complex_fields: Collection[str]) -> Polynomial:
    """Bring an expression to normal form, or refuse by name what has none."""
    if not has_fields(expression):
        return Polynomial.single(coefficient=expression.replace(Difference, formulas.differentiate))
    if expression.has(sympy.Float) and _multiplies_far_offset(expression):
        expression = _in_fractions(expression)
    if expression.is_Symbol:
        return Polynomial.single(Field(expression.name, expression.name in complex_fields))
    if isinstance(expression, Integral):
        integrand = expand(expression.args[0], complex_fields).resolved()
        value = RealIntegral(integrand)
        if not integrand.is_real:
            value += sympy.I * RealIntegral(integrand.scaled(-sympy.I))
        return Polynomial.single(coefficient=value)
    if expression.is_Pow:
        return _expand_power(*expression.args, complex_fields=complex_fields)
    parts = [expand(argument, complex_fields) for argument in expression.args]
    if expression.is_Add:
        return Polynomial.of(term for part in parts for term in part.terms)
    if expression.is_Mul:
        return _product(parts)
    name = type(expression).__name__
    if name == "Difference":
        return parts[0].differentiated(expression.args[1].name, int(expression.args[2]))
    if name == "conjugate":
        return parts[0].conjugate()
    if name in ("re", "im"):
        half = parts[0].scaled(sympy.S.Half if name == "re" else -sympy.I / 2)
        return half + half.conjugate()
    if name in formulas.ANALYTIC:
        return _applied(expression.func(ARGUMENT), parts[0])
    if not any(part.fields for part in parts):
        values = (sympy.Add(*(c for _, c in part.resolved().terms)) for part in parts)
        return Polynomial.single(coefficient=expression.func(*values, evaluate=False))
    call = f"{name.lower()}({', '.join(map(str, parts[: 1 if name == 'Heaviside' else None]))})"
    if name not in ("Max", "Min", "Abs", "sign", "Heaviside"):
        raise InputError(
            f"{call} cannot be compiled: {name} may act only on the coordinates, time and the "
            "constants."
        )
    if not all(part.is_real for part in parts):
        raise InputError(
            f"{call} cannot be compiled: {name} needs real values, and these are complex. Take "
            "re(...), im(...) or abs(...)**2 first, or write sqrt(abs(...)**2 + offset)."
        )
    return _kinked(name, [part.resolved() for part in parts])


def _kinked(name: str, parts: Sequence[Polynomial]) -> Polynomial:
    """Write a kink or a jump as a polynomial in switches."""
    one, minus = Polynomial.single(), sympy.S.NegativeOne
    if name in ("Max", "Min"):
        # Known functions are compared beforehand, and need no switch.
        known = [sympy.Add(*(c for _, c in part.terms)) for part in parts if not part.fields]
        result, *others = [part for part in parts if part.fields]
        if known:
            value = getattr(sympy, name)(*known, evaluate=False) if known[1:] else known[0]
            others.append(Polynomial.single(coefficient=value))
        for other in others:
            excess = result + other.scaled(minus)
            result = other + _switch(excess if name == "Max" else excess.scaled(minus)) * excess
        return result
    switch = _switch(parts[0])
    if name == "Heaviside":
        at_zero = parts[1].scaled(sympy.Integer(4)) + one.scaled(sympy.Integer(-2))
        return switch + at_zero * switch * (one + switch.scaled(minus))
    sign = switch.scaled(sympy.Integer(2)) + one.scaled(minus)
    return sign * parts[0] if name == "Abs" else sign


def _switch(operand: Polynomial) -> Polynomial:
    if not operand.fields:
        return _applied(sympy.Heaviside(ARGUMENT), operand)
    return Polynomial.single(Function(UnitStep(ARGUMENT), operand))


def _multiplies_far_offset(expression: sympy.Expr) -> bool:
    """Whether a sum such as u − 300 stands in a product or a power."""
    products = expression.atoms(sympy.Mul, sympy.Pow)
    for number, rest in (each.as_coeff_Add() for p in products for each in p.args if each.is_Add):
        weights = [abs(term.as_coeff_Mul()[0]) for term in sympy.Add.make_args(rest)]
        if has_fields(rest) and abs(number) > FAR * min(weights):
            return True
    return False


def _in_fractions(expression: sympy.Expr) -> sympy.Expr:
    """Make the numbers that get multiplied out exact, so that large terms can cancel exactly."""
    if expression.is_Float:
        return sympy.Rational(repr(float(expression)))
    if expression.is_Add or expression.is_Mul or isinstance(expression, Difference):
        return expression.func(*map(_in_fractions, expression.args))
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return _in_fractions(expression.base) ** expression.exp
    return expression


def _expand_power(
    base: sympy.Expr, exponent: sympy.Expr, *, complex_fields: Collection[str]
) -> Polynomial:
    if exponent.free_symbols:
        logarithm = sympy.log(base, evaluate=False)
        return _applied(sympy.exp(ARGUMENT), expand(exponent * logarithm, complex_fields))
    if isinstance(base, sympy.Abs) and exponent.is_Integer and exponent % 2 == 0:
        inner = expand(base.args[0], complex_fields)
        radix, exponent = inner * inner.conjugate(), exponent // 2
    else:
        radix = expand(base, complex_fields)
    if not exponent.is_Integer or exponent < 0:
        return _applied(ARGUMENT**exponent, radix)
    if exponent > MAX_EXPONENT:
        raise _too_large(f"has a degree past the exponent limit of {MAX_EXPONENT}")
    return _product([radix] * int(exponent))


def _product(parts: Sequence[Polynomial]) -> Polynomial:
    return reduce(Polynomial.__mul__, parts, Polynomial.single())


def _applied(formula: sympy.Expr, operand: Polynomial) -> Polynomial:
    operand = operand.resolved()
    if not operand.fields:
        value = sum((coefficient for _, coefficient in operand.terms), sympy.S.Zero)
        return Polynomial.single(coefficient=formula.xreplace({ARGUMENT: value}))
    if not operand.is_real and operand.scaled(sympy.I).is_real:
        # A real argument has an interval for its range, where approximation is most economical.
        formula = formula.xreplace({ARGUMENT: sympy.I * ARGUMENT})
        operand = operand.scaled(-sympy.I)
    return Polynomial.single(Function(formula, operand))
