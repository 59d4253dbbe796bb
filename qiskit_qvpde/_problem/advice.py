"""What to write instead of something that cannot be read or compiled."""

from __future__ import annotations

import difflib
import re
from collections.abc import Collection, Sequence

WIDTH = (
    "at least a tenth of the range that the argument covers, or a fifth with shots, since the "
    "polynomial that stands for a function has a degree of at most 128, or 32 with shots"
)

# By a pattern for the name of a function that does not exist. {x} is the first axis.
_INSTEAD = {
    r"grad(ient)?|div(ergence)?|curl|rot|nabla|del|dot|cross|derivative|partial|d[txyz]?": (
        "Derivatives are diff and laplace; write a gradient out, as in u_x**2 + u_y**2, and a "
        "divergence as diff(a, x) + diff(b, y)."
    ),
    r"(dirac_?)?delta|dirac|δ": (
        "For a point source at {x}0, use a Gaussian of unit area and two cells' width or more, "
        "exp(-(({x} - {x}0)/width)**2)/(width*sqrt(pi)), or an array in constants that is "
        "1/spacing in one cell and 0 elsewhere."
    ),
    r".*noise|rand.*|normal|uniform|wiener|brownian|dw|xi|eta|ξ|η": (
        "Equations are deterministic. Draw the random numbers first and pass them in constants: "
        "an array for noise that is fixed in time, or the amplitudes of a sum such as "
        "a1*sin(t) + a2*sin(2*t) for a forcing that varies."
    ),
    r"piecewise|where|if(else)?|(unit_?)?step|theta|θ|h|indicator": (
        "Join pieces with Heaviside, as in a + (b - a)*Heaviside({x} - {x}0)."
    ),
    r"int|integrate|quad|sum|total|mean|average|avg": (
        "The integral over the whole domain is integral(expr), and a mean is "
        "integral(expr)/integral(1)."
    ),
    r"log\d+": "Give the base second, as in log({x}, 10).",
}


def suggestion(name: str, known: Collection[str]) -> str:
    """Offer the known name that a misspelt one is nearest to, if any is near."""
    close = difflib.get_close_matches(name, sorted(known), n=1, cutoff=0.7)
    return f"Did you mean {close[0]!r}? " if close else ""


def instead_of_function(name: str, functions: Collection[str], axis: str) -> str:
    """Say how to get what a function that does not exist was probably meant to do."""
    for pattern, advice in _INSTEAD.items():
        if re.fullmatch(pattern, name.lower()):
            return advice.format(x=axis)
    return (
        f"{suggestion(name, functions)}For a function of the coordinates of your own, pass a "
        f"callable as constants={{{name!r}: ...}} and write {name} without arguments."
    )


def not_analytic(name: str, arguments: Sequence[str], is_real: bool) -> str:
    """Refuse a function of a field, and offer a smooth form in the same arguments."""
    arguments = sorted(arguments, key=lambda text: text == "0" and name in ("Max", "Min"))
    arguments = arguments[:1] if name == "Heaviside" else arguments
    refusal = f"{name.lower()}({', '.join(arguments)}) cannot be compiled: "
    if not (smooth := _smooth_form(name, arguments, is_real)):
        return refusal + f"{name} may act only on the coordinates, time and the constants."
    return refusal + (
        f"{name} is not analytic, so no polynomial in trained states converges to it quickly. Use "
        f"the smooth form '{smooth}', with a constant width that is {WIDTH}."
    )


def _smooth_form(name: str, arguments: Sequence[str], is_real: bool) -> str | None:
    a, *others = (text if re.fullmatch(r"[\w.]+", text) else f"({text})" for text in arguments)
    if not is_real:
        return f"sqrt(abs({arguments[0]})**2 + width**2)" if name == "Abs" else None
    if name not in ("Max", "Min"):
        step = f"tanh({a}/width)"
        return {"sign": step, "Abs": f"{a}*{step}", "Heaviside": f"(1 + {step})/2"}.get(name)
    for b in others:
        gap, base = (a, "") if b == "0" else (f"({a} - {b})", f"{b} + ")
        a = f"({base}{gap}*(1 {'+' if name == 'Max' else '-'} tanh({gap}/width))/2)"
    return a
