"""Names, numbers and expressions as LaTeX."""

from __future__ import annotations

import re

import sympy
from sympy.printing.latex import LatexPrinter

from .reader import Difference, Integral
from .tables import Table


def name_latex(name: str) -> str:
    """Typeset a name, such as `sigma_x`."""
    return str(sympy.latex(sympy.Symbol(name)))


def number_latex(value: complex, digits: int = 6) -> str:
    """Typeset a real or complex number."""
    number = complex(value)
    text = (
        f"({number:.{digits}g})".replace("j", "i") if number.imag else f"{number.real:.{digits}g}"
    )
    return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", text)


def constant_latex(name: str, value: complex | Table) -> str:
    """Typeset a number's value, or the axes that data varies along."""
    if not isinstance(value, Table):
        return f"{name_latex(name)} = {number_latex(value)}"
    axes = f"({', '.join(map(name_latex, value.axes))})" if value.axes else ""
    return rf"{name_latex(name)}{axes}\text{{ from data}}"


class Printer(LatexPrinter):
    """Typesets a side of an equation."""

    def _print_Float(self, number: sympy.Float) -> str:
        return str(super()._print_Float(sympy.Float(f"{float(number):.6g}")))

    def _print_Difference(self, derivative: Difference, exp: str | None = None) -> str:
        operand, variable, order = derivative.args
        power = "" if order == 1 else f"^{{{order}}}"
        body = (
            self._print(operand) if operand.is_Symbol else rf"\left({self._print(operand)}\right)"
        )
        text = rf"\partial_{{{self._print(variable)}}}{power} {body}"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _print_Integral(self, integral: Integral, exp: str | None = None) -> str:
        text = rf"\left(\int {self._print(integral.args[0])}\right)"
        return text if exp is None else f"{text}^{{{exp}}}"

    def _print_Mul(self, product: sympy.Mul) -> str:
        """Put bare derivatives last, or they would seem to act on the factors after them."""
        last = [factor for factor in product.args if isinstance(factor, Difference)]
        rest = sympy.Mul(*(factor for factor in product.args if factor not in last))
        if not last or rest.is_Number:
            return str(super()._print_Mul(product))
        front = rf"\left({self._print(rest)}\right)" if rest.is_Add else self._print(rest)
        return r"\, ".join([front, *map(self._print, last)])
