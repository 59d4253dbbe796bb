"""The functions that text may call, and SymPy expressions evaluated on arrays without `exec`."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from itertools import islice
from typing import Any

import numpy as np
import sympy

from .._errors import InputError
from .patterns import pattern_at
from .tables import Table
from .tabulated import Tabulated, tables_in, tabulated

TIME = sympy.Symbol("t", real=True)
_MAX_NODES = 500


class Scalar(sympy.Symbol):
    """A real number that a run finds: an integral or an eigenvalue. Probes take it to be 1."""


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return function


def _harmonic(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    mean = np.where((a == 0) | (b == 0), 0, (a + b) / 2)
    return np.where(_are_aligned(a, b), a * (b / mean), mean)


def _harmonic_slope(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(_are_aligned(a, b), 2 * (b / (a + b)) ** 2, (b != 0) / 2)


def _series_weight(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(_are_aligned(a, b) | ((a == 0) != (b == 0)), b / (a + b), 0.5)


def _are_aligned(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # The product of two tiny numbers would underflow, unlike their quotient.
    return (np.real(a / b) > 0) & (b != 0)


class Harmonic(sympy.Function):
    """The conductivity of two equal layers in series, `Harmonic(a, b)`.

    It is the harmonic mean where Re(a·conj b) > 0, zero where either is zero, and the arithmetic
    mean elsewhere.
    """

    nargs = 2

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        """Simplify the mean of equal things, and of two numbers."""
        if a == b:
            return a
        if a.free_symbols or b.free_symbols:
            return None
        return to_number(evaluate(cls(a, b, evaluate=False), {}))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Differentiate by one argument, counted from 1."""
        return HarmonicSlope(self.args[argindex - 1], self.args[2 - argindex])

    def _eval_is_real(self) -> bool | None:
        return all(argument.is_real for argument in self.args) or None


class HarmonicSlope(sympy.Function):
    """The derivative of `Harmonic(a, b)` by a."""

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        """Become a number where both arguments are."""
        is_number = not (a.free_symbols or b.free_symbols)
        return to_number(evaluate(cls(a, b, evaluate=False), {})) if is_number else None


class SeriesWeight(sympy.Function):
    """The weight w for which `Harmonic(a, b)` is w·a + (1 − w)·b."""

    nargs = 2

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        """Simplify the weight of equal things, and of two numbers."""
        if a == b:
            return sympy.S.Half
        is_number = not (a.free_symbols or b.free_symbols)
        return to_number(evaluate(cls(a, b, evaluate=False), {})) if is_number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        """Differentiate by one argument, counted from 1."""
        total = sympy.Add(*self.args)
        # The slope of b/(a + b), in a form that is finite where both vanish.
        inverse = 1 / (total + 1 - sympy.Abs(sympy.sign(total, evaluate=False), evaluate=False))
        return (-self if argindex == 1 else 1 - self) * inverse


def _reciprocal(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda z: 1 / function(z)


# Both tables go by SymPy's names. Of the others, only kinks may act on fields.
ANALYTIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    **{f"a{name}h": getattr(np, f"arc{name}h") for name in ("sin", "cos", "tan")},
    **{name: _special(name) for name in ("erf", "erfc", "erfi", "gamma")},
    "sec": _reciprocal(np.cos),
    "csc": _reciprocal(np.sin),
    "cot": _reciprocal(np.tan),
    "sech": _reciprocal(np.cosh),
    "csch": _reciprocal(np.sinh),
    "coth": _reciprocal(np.tanh),
    "sinc": lambda z: np.sinc(z / np.pi),
}
OTHER: dict[str, Callable[..., Any]] = {
    "Abs": np.abs,
    "conjugate": np.conj,
    "re": np.real,
    "im": np.imag,
    "arg": np.angle,
    "sign": np.sign,
    "floor": np.floor,
    "ceiling": np.ceil,
    "Mod": np.mod,
    "atan2": np.arctan2,
    "Heaviside": lambda z, at_zero=0.5: np.heaviside(z, at_zero),
    "Max": lambda *values: reduce(np.maximum, values),
    "Min": lambda *values: reduce(np.minimum, values),
    **{f"bessel{kind}": _special(f"{kind}v") for kind in "jyik"},
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **ANALYTIC,
    **OTHER,
    "Add": lambda *terms: reduce(operator.add, terms),
    "Mul": lambda *factors: reduce(operator.mul, factors),
    "Pow": np.power,
    "Harmonic": _harmonic,
    "HarmonicSlope": _harmonic_slope,
    "SeriesWeight": _series_weight,
    "UnitStep": lambda z: np.heaviside(np.real(z), 0.5),
    "Pattern": pattern_at,
}
_JUMPING = ("Heaviside", "sign", "floor", "ceiling", "Mod", "arg", "atan2")


def to_number(value: complex) -> sympy.Expr:
    """Convert a number, keeping small integers exact so that they can be exponents."""
    parts = (complex(value).real, complex(value).imag)
    real, imag = (int(p) if p.is_integer() and abs(p) < 2**53 else sympy.Float(p) for p in parts)
    return real + imag * sympy.I if imag else sympy.S(real)


def formula_of(name: str, value: complex | Table) -> sympy.Expr:
    """Convert a number or a table."""
    if isinstance(value, Table):
        return tabulated(name, value, [coordinate(axis) for axis in value.axes])
    return to_number(value)


def has_data(formula: sympy.Expr) -> bool:
    """Whether a formula reads an array or a callable that varies in space."""
    return any(table.axes.keys() - {"t"} for table in tables_in(formula))


def has_jumps(formula: sympy.Expr) -> bool:
    """Whether a formula may be discontinuous, as data always may."""
    return has_data(formula) or bool(formula.has(*(getattr(sympy, name) for name in _JUMPING)))


def at_time(formula: sympy.Expr, time: float) -> sympy.Expr:
    """Put a number for t and simplify nothing, so that the values stay the same to the last bit."""
    return substituted(formula, {TIME: sympy.Float(time)})


def substituted(formula: sympy.Expr, values: Mapping[sympy.Expr, sympy.Expr]) -> sympy.Expr:
    """Replace some parts of a formula, and simplify nothing."""
    if formula in values:
        return values[formula]
    if not formula.has(*values):
        return formula
    return formula.func(*(substituted(part, values) for part in formula.args), evaluate=False)


def forget() -> None:
    """Empty the caches of formulas, which would keep their tables alive."""
    _compiled.cache_clear()
    sympy.core.cache.clear_cache()


def coordinate(name: str) -> sympy.Symbol:
    """Return the symbol of an axis."""
    return sympy.Symbol(name, real=True)


def conjugate(expression: sympy.Expr) -> sympy.Expr:
    """Conjugate an expression of real symbols, in which only I is not real."""
    return expression.xreplace({sympy.I: -sympy.I})


def differentiate(expression: sympy.Expr, variable: sympy.Symbol, order: int) -> sympy.Expr:
    """Differentiate exactly, refusing before the result grows out of hand."""
    for _ in range(order):
        if next(islice(sympy.preorder_traversal(expression), _MAX_NODES, None), None) is not None:
            raise InputError(
                f"A derivative of a coefficient grows past the limit of {_MAX_NODES} terms and "
                "factors. Pass the coefficient as a callable in constants, which is differenced."
            )
        expression = expression.diff(variable)
    return expression


def smooth_slope(expression: sympy.Expr, variable: sympy.Symbol) -> sympy.Expr:
    """Differentiate once, away from any jump."""
    return expression.diff(variable).replace(sympy.DiracDelta, lambda *_: sympy.S.Zero)


def evaluate(expression: sympy.Expr, values: Mapping[str, Any]) -> Any:
    """Evaluate an expression at its symbols' values. The result may be non-finite."""
    with np.errstate(all="ignore"):
        try:
            return _compiled(expression)(values)
        except TypeError:
            raise InputError(
                f"{expression} applies a function of real numbers to a complex one. "
                "Take re(...), im(...) or abs(...) first."
            ) from None


@lru_cache(maxsize=4096)
def _compiled(expression: sympy.Expr) -> Callable[[Mapping[str, Any]], Any]:
    if isinstance(expression, Scalar):
        return lambda values: values.get(expression.name, 1.0)
    if expression.is_Symbol:
        return operator.itemgetter(expression.name)
    if expression.is_Atom:
        number = complex(expression)
        constant = np.complex128(number) if number.imag else np.float64(number.real)
        return lambda values: constant
    name = type(expression).__name__
    if isinstance(expression, Tabulated):
        column, points = expression.args[0], [_compiled(x) for x in expression.args[1:]]
        return lambda values: column(*[x(values) for x in points])
    if name not in _OPERATIONS:
        raise InputError(
            f"{expression} cannot be evaluated on a grid. It arises from the derivative of a "
            "function that is not smooth. Keep a material that jumps inside its flux, as in "
            "diff(k*u_x, x). Otherwise use a smooth function, such as tanh((x - a)/width) for "
            "sign(x - a) with a width of two cells or more, or pass it as an array in constants."
        )
    function, arguments = _OPERATIONS[name], [_compiled(argument) for argument in expression.args]
    return lambda values: function(*[argument(values) for argument in arguments])
