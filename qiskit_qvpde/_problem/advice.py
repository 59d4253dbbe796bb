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
_CHARACTERS = {
    ";": "Pass several equations as a list of texts.",
    "'′″": "A prime does not say which variable it means: write u_x, u_xx or u_t.",
    "∇": (
        "There are no vectors: write a gradient out, as in u_x**2 + u_y**2, and ∇·(k∇u) as "
        "diff(k*u_x, x) + diff(k*u_y, y). The Laplacian is ∇²u."
    ),
    "∂": "Write a derivative as ∂u/∂x, ∂²u/∂x² or ∂(u²)/∂x, along t or an axis of the grid.",
    "|": "Write abs(a) for |a|.",
    "[]{}": "Group with round brackets.",
}


def instead_of_character(character: str) -> str:
    """Say what to write for a character that has no meaning."""
    return next(
        (advice for characters, advice in _CHARACTERS.items() if character in characters),
        "Use + - * / ** ( ), names, derivatives such as u_xx or diff(u, x, 2), and "
        "Heaviside(x - a) for x > a.",
    )


def instead_of_name(
    name: str, varying: Collection[str], constants: Collection[str], axes: Sequence[str]
) -> str:
    """Name the slip behind an unknown name: a symbol of another convention, or a missing sign."""
    if name in ("i", "j"):
        return "The imaginary unit is I, or 1j."
    if name == "e":
        return "Euler's number is E, as in E**x or exp(x)."
    base, mark, suffix = name.partition("_")
    for other in (*varying, *constants, *axes, "pi"):
        if other != base and other.lower() == base.lower():
            return f"Names keep their case: did you mean {other}{mark}{suffix}?"
    field, axis, constant = (
        "|".join(map(re.escape, n)) or "$^" for n in (varying, axes, constants)
    )
    if match := re.fullmatch(f"({field})((?:_?(?:{axis}|t))+)", name):
        return f"A derivative needs one underscore: {match[1]}_{match[2].replace('_', '')}."
    for other in (other for other in varying if re.fullmatch(f"{name}({axis})+", other)):
        return f"A derivative needs an underscore: {name}_{other.removeprefix(name)}, not {other}."
    factor = f"Δ?(?:{field})(?:_?(?:{axis}|t)+)?|{constant}|{axis}|t|pi"
    if match := re.fullmatch(f"({factor})({factor})({factor})?", name):
        parts = (re.sub(f"^({field})((?:{axis}|t)+)$", r"\1_\2", p) for p in match.groups() if p)
        return f"A product needs '*': {'*'.join(parts)}."
    if re.fullmatch(r"d\d?\w", name) and name[-1] in (*varying, *axes, "t"):
        return f"A derivative is written du/d{axes[0]}, along t or an axis: {', '.join(axes)}."
    return ""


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
