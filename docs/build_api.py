"""Write api.md from the docstrings: `python docs/build_api.py`."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

MODULES = ("", ".library", ".gallery", ".studies", ".testing")
RETURNED = {
    "_solvers.classical": ["ClassicalResult"],
    "_results.result": ["Step", "Usage"],
    "_results.state": ["FieldState"],
    "_costs.cost": ["Cost"],
    "_costs.terms": ["Term"],
    "_solvers.resources": ["Estimate"],
    "_devices.device": ["Measurement"],
    "_mitigation.damping": ["MitigatedValue"],
}
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Yields):\n((?: {4}.*\n?)+)", re.MULTILINE)


def _markdown(item: Any) -> str:
    def section(match: re.Match) -> str:
        entries = re.split(r"\n {4}(?! )", "\n" + match[2].rstrip())[1:]
        if match[1] in ("Returns", "Yields"):
            return f"*{match[1]}:* {' '.join(match[2].split())}\n"
        lines = [re.sub(r"^([\w*]+):", r"`\1`:", " ".join(entry.split())) for entry in entries]
        return f"*{match[1]}:*\n\n" + "".join(f"- {line}\n" for line in lines)

    return _SECTION.sub(section, inspect.getdoc(item) or "").strip()


def _signature(item: Any) -> str:
    signature = inspect.signature(item)
    shown = [p for p in signature.parameters.values() if p.name != "self" and p.name[0] != "_"]
    bare = [parameter.replace(annotation=parameter.empty) for parameter in shown]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    """Yield the public members that the package adds to what Qiskit's own classes offer."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qiskit_qvpde")]
    inherited = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    names = (name for base in ours for name in vars(base))
    for name in sorted({n for n in names if n[0] != "_" and n not in inherited}):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, property | cached_property):
            yield name, member
        elif inspect.isroutine(member):
            yield name + _signature(getattr(kind, name)), getattr(kind, name)


def _entry(name: str, item: Any, is_built_by_users: bool) -> Iterator[str]:
    yield f"### `{name}`"
    if inspect.isclass(item) and issubclass(item, BaseException):
        yield f"Derives from {' and '.join(f'`{base.__name__}`' for base in item.__bases__)}."
    elif is_built_by_users:
        yield f"`{name}{_signature(item)}`"
    yield _markdown(item)
    for heading, member in _members(item) if inspect.isclass(item) else ():
        yield f"#### `.{heading}`"
        yield _markdown(member)


def reference() -> str:
    """Return the page."""
    blocks = ["# API reference", "Built from the docstrings by `python docs/build_api.py`."]
    for suffix in MODULES:
        module = import_module(f"qiskit_qvpde{suffix}")
        blocks.append(f"## `{module.__name__}`")
        for name in module.__all__:
            blocks += _entry(name, getattr(module, name), name != "PDEResult")
    blocks += ["## What the methods return", "These are not imported or built directly."]
    for home, names in RETURNED.items():
        for name in names:
            blocks += _entry(name, getattr(import_module(f"qiskit_qvpde.{home}"), name), False)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference(), encoding="utf-8")
