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

TIME = sympy.Symbol("t", real=True)
_MAX_NODES = 500


def _special(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*arguments)

    return function


def _reciprocal(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda z: 1 / function(z)


# Both tables go by SymPy's names. Only analytic functions may act on fields.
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
}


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
                "factors. Type the derivative itself."
            )
        expression = expression.diff(variable)
    return expression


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
    if expression.is_Symbol:
        return operator.itemgetter(expression.name)
    if expression.is_Atom:
        number = complex(expression)
        constant = np.complex128(number) if number.imag else np.float64(number.real)
        return lambda values: constant
    name = type(expression).__name__
    if name not in _OPERATIONS:
        raise InputError(
            f"{expression} cannot be evaluated on a grid. It arises from the derivative of a "
            "function that is not smooth; use a smooth one, such as tanh for a step."
        )
    function, arguments = _OPERATIONS[name], [_compiled(argument) for argument in expression.args]
    return lambda values: function(*[argument(values) for argument in arguments])
