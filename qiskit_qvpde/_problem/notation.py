"""Textbook notation, such as ∂u/∂t, (u²/2)_x or Δu, respelled in the parser's own."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

from .syntax import SUPERSCRIPTS, Source, normal_name

_NAME = rf"[^\W\d{SUPERSCRIPTS}][^\W{SUPERSCRIPTS}]*"
_POWER = rf"(?:\s*(?:\^|\*\*)\s*\d+|[\d{SUPERSCRIPTS}]+)"


def respelled(
    text: str, axes: Sequence[str], declared: Collection[str], functions: Collection[str]
) -> str:
    """Rewrite each notation that has one meaning. A name that is `declared` stays a name."""
    variable = "(?:" + "|".join(sorted([*axes, "t"], key=len, reverse=True)) + ")"
    by_case = {name.lower(): name for name in sorted(functions)} | {"laplacian": "laplace"}

    def function(match: re.Match[str]) -> str:
        name = match[0]
        is_kept = name in declared or name in functions
        return name if is_kept else by_case.get(name.lower(), name)

    def laplacian(match: re.Match[str]) -> str:
        is_step = match[2] and re.fullmatch(variable, match[2])
        is_name = normal_name(match[0].replace("∆", "Δ").strip()) in declared
        return match[0] if is_name or is_step else "∇²" * (1 + bool(match[1])) + (match[2] or "")

    text = re.sub(r"_\{\s*(\w+)\s*\}", r"_\1", text)
    text = re.sub(r"(?<=[∂)])[ₐ-ₜᵢ-ᵥ]+", lambda match: normal_name(match[0]), text)
    text = re.sub(rf"(?<!\w){_NAME}(?=\s*\()", function, text)
    text = re.sub(rf"(?<!\w)[Δ∆](²|\^2)?\s*(?:({_NAME})|(?=\())", laplacian, text)
    for rule in (_quotient, _operator, _subscript):
        while (changed := rule(text, variable, declared)) is not None:
            text = changed
    return text


def _quotient(text: str, variable: str, declared: Collection[str]) -> str | None:
    """Rewrite one derivative such as du/dt, ∂²(k*u)/∂x∂y or d/dx(u), if there is any."""
    below = re.compile(rf"\s*/\s*(\()?((?:\s*[d∂]\s*{variable}{_POWER}?)+)(?(1)\s*\))(?!\w)")
    for above in re.finditer(rf"(?:(?<!\w)d|∂)({_POWER})?\s*", text):
        start, middle = above.end(), _operand_end(text, above.end())
        is_name = normal_name(text[above.start() : middle]) in declared and middle > start
        if is_name or not (match := below.match(text, middle)):
            continue
        end = match.end()
        if middle == start:
            start = end + len(text[end:]) - len(text[end:].lstrip())
            middle = end = _operand_end(text, start)
        orders = re.findall(rf"[d∂]\s*({variable})({_POWER})?", match[2])
        if middle == start:
            continue
        if _order(above[1]) != sum(_order(power) for _, power in orders):
            raise Source(text).error(
                "A derivative needs the same order above and below, as in d^2u/dx^2. For a power "
                "of a derivative, write (du/dx)^2.",
                above.start(),
            )
        steps = [(name, _order(power)) for name, power in orders]
        return text[: above.start()] + _diff(text[start:middle], steps) + text[end:]
    return None


def _operator(text: str, variable: str, declared: Collection[str]) -> str | None:
    """Rewrite the last derivative such as ∂_t u or ∂ₓ²(k*u), if there is any."""
    pattern = rf"∂({_POWER})?_?({variable}+)({_POWER})?\s*"
    for match in reversed(list(re.finditer(pattern, text))):
        end, names = _operand_end(text, match.end()), re.findall(variable, match[2])
        # In ∂ₓu², the power may belong to u or to its derivative.
        if end > match.end() and not re.match(_POWER, text[end:]):
            steps = [(name, _order(match[1] or match[3])) for name in names]
            return text[: match.start()] + _diff(text[match.end() : end], steps) + text[end:]
    return None


def _subscript(text: str, variable: str, declared: Collection[str]) -> str | None:
    """Rewrite one derivative such as (k*u_x)_x or sin(u)_xx, if there is any."""
    for opening in re.finditer(rf"(?:{_NAME})?\(", text):
        end = _operand_end(text, opening.start())
        if match := re.match(rf"_({variable}+)(?![^\W{SUPERSCRIPTS}])", text[end:]):
            names = re.findall(variable, match[1])
            steps = [(name, names.count(name)) for name in dict.fromkeys(names)]
            operand = text[opening.start() : end]
            return text[: opening.start()] + _diff(operand, steps) + text[end + match.end() :]
    return None


def _operand_end(text: str, start: int) -> int:
    """Return where the name, call or bracket at `start` ends, or `start` if there is none."""
    name = re.match(_NAME, text[start:])
    end, depth = start + (name.end() if name else 0), 0
    if not text.startswith("(", end):
        return end
    for position in range(end, len(text)):
        depth += (text[position] == "(") - (text[position] == ")")
        if not depth:
            return position + 1
    return start


def _order(power: str | None) -> int:
    return int(re.sub(r"\D", "", normal_name(power))) if power else 1


def _diff(operand: str, steps: list[tuple[str, int]]) -> str:
    operand = operand[1:-1] if operand.startswith("(") else operand
    along = (name if order == 1 else f"{name}, {order}" for name, order in steps)
    return f" diff({operand}, {', '.join(along)})"


def names_in(text: str) -> list[str]:
    """Return the names in a text, which need not parse."""
    return [normal_name(name) for name in re.findall(_NAME, text)]
