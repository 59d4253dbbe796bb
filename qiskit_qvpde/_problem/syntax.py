"""Text to syntax trees. Nothing is evaluated here, and every node remembers its position."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError
from .advice import instead_of_character

MAX_LENGTH = 4000
MAX_NESTING = 24

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+|;[\s;]*$)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?(?:j(?![^\W{SUPERSCRIPTS}]))?)
    |(?P<superscript>[⁻⁺]?[{SUPERSCRIPTS}]+)
    |(?P<name>[^\W\d{SUPERSCRIPTS}½¼¾][^\W{SUPERSCRIPTS}]*)
    |(?P<operator>\*\*|==|∇(?:²|\^2|\*\*2)|[-+*/^(),=−–—‐×·⋅∗÷])""",
    re.VERBOSE,
)
_SPELLINGS = {"^": "**", "==": "=", "÷": "/"}
_SPELLINGS |= dict.fromkeys("−–—‐", "-") | dict.fromkeys("×·⋅∗", "*")
_SUBSCRIPT = re.compile(r"(?<!_)[ₐ-ₜᵢ-ᵥ]+$")


class Tree(NamedTuple):
    """A number, a name, a call, or one of `sum`, `product`, `power`, `negate` and `invert`."""

    kind: str
    position: int
    text: str = ""
    children: tuple[Tree, ...] = ()

    def walk(self) -> Iterator[Tree]:
        """Yield this node and all below it, in reading order."""
        yield self
        for child in self.children:
            yield from child.walk()


@dataclass(frozen=True)
class Source:
    """A piece of the user's text, and what it is for."""

    text: str
    role: str = "the equation"

    @property
    def how_to_shorten(self) -> str:
        """The way to move a part out of the text."""
        if self.role == "the equation":
            return "Name a part of it in an equation of its own, as in 'w = ...'."
        return "Compute a part of it in a callable, and pass that in constants."

    def error(self, message: str, position: int | None = None) -> InputError:
        """Build an error that shows the text, with a caret under `position`."""
        start = max(0, (position or 0) - 60)
        excerpt = re.sub(r"\s", " ", self.text[start : start + 120])
        caret = "" if position is None else f"\n    {' ' * (position - start)}^"
        return InputError(f"{message}\nIn {self.role}:\n    {excerpt}{caret}")


def normal_name(name: str) -> str:
    """Spell a name one way, however it was typed or pasted."""
    return unicodedata.normalize("NFKC", _SUBSCRIPT.sub(r"_\g<0>", name))


def parse_expression(source: Source) -> Tree:
    """Parse text that holds no equals sign."""
    parser = _Parser(source)
    tree = parser.sum()
    parser.expect("", "Expected an operator or the end of the text")
    return tree


def parse_equation(source: Source) -> tuple[Tree, Tree]:
    """Parse both sides of an equation."""
    parser = _Parser(source)
    left = parser.sum()
    parser.expect("=", "Expected an operator or '=', as in 'u_t = u_xx'")
    right = parser.sum()
    parser.expect("", "Expected an operator or the end (pass several equations as a list)")
    return left, right


def _tokens(source: Source) -> Iterator[Tree]:
    text, position = source.text, 0
    if len(text) > MAX_LENGTH:
        raise source.error(
            f"The text has {len(text):,} characters; the limit on length is {MAX_LENGTH:,}. "
            + source.how_to_shorten
        )
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise source.error(
                f"The character {text[position]!r} has no meaning here. "
                + instead_of_character(text[position]),
                position,
            )
        kind, word = match.lastgroup, match.group()
        if kind == "superscript":
            yield Tree("operator", position, "**")
            kind = "number"
        if kind == "number":
            yield Tree(kind, position, unicodedata.normalize("NFKC", word).replace("−", "-"))
        elif kind == "name":
            yield Tree(kind, position, normal_name(word))
        elif kind == "operator":
            yield Tree(kind, position, "∇²" if word[0] == "∇" else _SPELLINGS.get(word, word))
        position = match.end()
    yield Tree("end", position)


class _Parser:
    """Recursive descent with Python's precedence."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._pending = list(_tokens(source))[::-1]
        self._depth = 0

    def expect(self, text: str, message: str) -> None:
        token = self._pending[-1]
        if token.text != text:
            raise self._unexpected(token, message)
        self._pending.pop()

    def sum(self) -> Tree:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            term = self._product()
            terms.append(term if sign.text == "+" else Tree("negate", sign.position, "", (term,)))
        return _joined("sum", terms)

    def _product(self) -> Tree:
        factors = [self._signed()]
        while operator := self._take("*", "/"):
            factor = self._signed()
            inverse = Tree("invert", operator.position, "", (factor,))
            factors.append(factor if operator.text == "*" else inverse)
        following = self._pending[-1]
        if following.kind in ("name", "number") or following.text == "(":
            if following.text.startswith("_"):
                raise self._source.error(
                    f"{following.text!r} is no derivative here: each letter after '_' must be t "
                    "or an axis of the grid. Correct it, or write diff(expression, x).",
                    following.position,
                )
            raise self._source.error(
                f"An operator is missing before {following.text!r}. Write products with '*'"
                + (", and the imaginary unit as I." if following.text == "i" else "."),
                following.position,
            )
        return _joined("product", factors)

    def _signed(self) -> Tree:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._source.error(
                f"The text is nested too deeply; the limit on nesting is {MAX_NESTING} levels. "
                + self._source.how_to_shorten,
                self._pending[-1].position,
            )
        if prefix := self._take("+", "-", "∇²"):
            tree = self._signed()
            if prefix.text == "-":
                tree = Tree("negate", prefix.position, "", (tree,))
            elif prefix.text == "∇²":
                tree = Tree("call", prefix.position, "laplace", (tree,))
        else:
            tree = self._atom()
            if power := self._take("**"):
                tree = Tree("power", power.position, "", (tree, self._signed()))
        self._depth -= 1
        return tree

    def _atom(self) -> Tree:
        token = self._pending[-1]
        if self._take("("):
            tree = self.sum()
            self.expect(")", "A '(' is never closed. Expected ')'")
            return tree
        if token.kind not in ("name", "number"):
            raise self._unexpected(token, "Expected a number, a name or '('")
        self._pending.pop()
        if token.kind == "number" or not self._take("("):
            return token
        arguments = [self.sum()]
        while self._take(","):
            arguments.append(self.sum())
        self.expect(")", f"'{token.text}(' is never closed. Expected ')'")
        return Tree("call", token.position, token.text, tuple(arguments))

    def _take(self, *texts: str) -> Tree | None:
        return self._pending.pop() if self._pending[-1].text in texts else None

    def _unexpected(self, token: Tree, message: str) -> InputError:
        found = repr(token.text) if token.text else "the end of the text"
        return self._source.error(f"Bad syntax. {message}; found {found}.", token.position)


def _joined(kind: str, parts: list[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else Tree(kind, parts[0].position, "", tuple(parts))
