"""A Sphinx extension that writes docs/api, a page for each public name, before every build."""

import ast
import inspect
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import qiskit_qvpde

PACKAGE = qiskit_qvpde.__name__
FOLDER = Path(__file__).parents[1] / "api"
# Users get these from a call, and never build one.
HANDED_OVER = (
    *("ClassicalResult", "Cost", "Estimate", "FieldState", "Iteration", "Measurement", "PDEResult"),
    *("SteadyResult", "SteadySolution", "Step", "Term", "Usage"),
)
# The stand-in's `jobs` describes these, and a page would pass for one on Qiskit's jobs.
NO_PAGE = ("Job",)
PROPERTIES = (property, cached_property)


@cache
def exported() -> dict[str, dict[str, Any]]:
    """Return each public module's public names."""
    names = [PACKAGE, *(f"{PACKAGE}.{name}" for name in qiskit_qvpde._SUBMODULES)]
    modules = map(import_module, names)
    return {m.__name__: {name: getattr(m, name) for name in m.__all__} for m in modules}


def members(kind: type) -> dict[str, Any]:
    """Return the public methods and properties that the package adds to other packages' classes."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith(PACKAGE)]
    inherited = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    names = sorted({name for base in ours for name in vars(base) if name[0] != "_"} - inherited)
    found = {name: inspect.getattr_static(kind, name) for name in names}
    return {
        name: member
        for name, member in found.items()
        if isinstance(member, PROPERTIES) or inspect.isroutine(member)
    }


def return_types(item: Any) -> Iterator[str]:
    """Yield the words in the return annotations of a function, or of a class's members."""
    for member in members(item).values() if inspect.isclass(item) else [item]:
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        annotations = getattr(inspect.unwrap(function), "__annotations__", {})
        yield from re.findall(r"\w+", str(annotations.get("return", "")))


@cache
def returned() -> dict[str, type]:
    """Return the package's classes that public calls hand to users, but that are not exported."""
    public = {name: item for names in exported().values() for name, item in names.items()}
    classes = {
        name: item
        for home, module in sorted(sys.modules.items())
        if home.startswith(PACKAGE)
        for name, item in vars(module).items()
        if inspect.isclass(item) and item.__module__ == home and name[0] != "_"
    }
    found: dict[str, type] = {}
    names = [word for item in public.values() for word in return_types(item)]
    while names:
        name = names.pop()
        if name in classes and name not in {*public, *found, *NO_PAGE}:
            found[name] = classes[name]
            names += return_types(found[name])
    return dict(sorted(found.items()))


def page(module: str, name: str, item: Any) -> str:
    """Return one name's page."""
    lines = [name, "=" * len(name), "", f".. currentmodule:: {module}", ""]
    if not inspect.isclass(item):
        lines.append(f".. autofunction:: {name}")
    elif issubclass(item, BaseException):
        lines += [f".. autoexception:: {name}()", "   :show-inheritance:"]
    else:
        lines.append(f".. autoclass:: {name}{'()' * is_only_returned(item)}")
        for member, value in members(item).items():
            directive = "autoproperty" if isinstance(value, PROPERTIES) else "automethod"
            lines += ["", f"   .. {directive}:: {member}"]
    return "\n".join(lines) + "\n"


def is_only_returned(kind: type) -> bool:
    """Whether users get a class's instances from a call, and never build one."""
    return kind.__name__ in HANDED_OVER or kind in returned().values()


def write_pages(app: Sphinx) -> None:
    """Write the pages that changed, and remove those of names that are gone."""
    groups = {
        f"``{module}``": [(module, *entry) for entry in names.items()]
        for module, names in exported().items()
    }
    groups["What the calls return"] = [(k.__module__, name, k) for name, k in returned().items()]
    pages, index = {}, ["API reference", "=============", ""]
    for title, entries in groups.items():
        index += [title, "-" * len(title), "", ".. autosummary::", "   :nosignatures:", ""]
        index += [f"   ~{module}.{name}" for module, name, _ in entries]
        index += ["", ".. toctree::", "   :hidden:", ""]
        index += [*(f"   {name}" for _, name, _ in entries), ""]
        pages |= {f"{name}.rst": page(module, name, item) for module, name, item in entries}
    pages["index.rst"] = "\n".join(index)
    FOLDER.mkdir(exist_ok=True)
    for path in FOLDER.iterdir():
        if path.read_text("utf-8") != pages.get(path.name):
            path.unlink()
    for name, text in pages.items():
        if not (FOLDER / name).exists():
            (FOLDER / name).write_text(text, "utf-8")


def as_rst(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Read a docstring as plain text with `code`, so that |ψ⟩ and a*b are no markup."""
    homes = {name: module for module, names in exported().items() for name in names}
    homes |= {name: kind.__module__ for name, kind in returned().items()}

    def convert(match: re.Match) -> str:
        code = match["code"]
        if code is None:
            return match["verbatim"] or "\\" + match[0]
        # A plain word such as `load` may as well be a method or an argument.
        is_link = code in homes and not (code.isalpha() and code.islower())
        text = f":py:obj:`~{homes[code]}.{code}`" if is_link else f"``{code}``"
        return text + "\\ " * bool(re.match(r"[^\s.,;:)]", match.string[match.end() :]))

    example, starred_argument = r"^ *>>>.*(?:\n *\S.*)*", r"^ *\*{1,2}\w+:"
    pattern = rf"(?P<verbatim>{example}|{starred_argument})|`(?P<code>[^`]+)`|[|*]|(?<=\w)_\b"
    lines[:] = re.sub(pattern, convert, "\n".join(lines), flags=re.MULTILINE).split("\n")


@cache
def private_types() -> dict[str, str]:
    """Return what each private alias or base class in a signature stands for."""
    public = {name: item for names in exported().values() for name, item in names.items()}
    classes = {name: k for name, k in (public | returned()).items() if inspect.isclass(k)}
    heirs = defaultdict(list)
    for name, kind in classes.items():
        for base in kind.__mro__:
            if base.__module__.startswith(PACKAGE):
                heirs[base.__name__].append(name)
    found = {base: " | ".join(names) for base, names in heirs.items()}
    for folder in ("_problem", "_results"):
        for path in sorted(Path(qiskit_qvpde.__file__).with_name(folder).rglob("*.py")):
            for node in ast.parse(path.read_text("utf-8")).body:
                match node:
                    case ast.Assign([ast.Name(name)], ast.BinOp(op=ast.BitOr()) as union):
                        found[name] = ast.unparse(union)
                    case ast.Assign([ast.Name(name)], ast.Subscript(ast.Name("Union"), parts)):
                        kinds = ast.unparse(parts)[1:-1].replace("'", "")
                        found[name] = re.sub(r", (?![^\[]*\])", " | ", kinds)
    return {name: text for name, text in found.items() if name not in classes and name[1].islower()}


def plain_types(app: Sphinx, *details: Any) -> tuple[str | None, ...]:
    """Spell out private types in a signature and a return type, and name NumPy's `ArrayLike`."""
    array_like = r"[~\w.]*Buffer \| [^,=]*?_NestedSequence\[[\w |]*bytes[\w |]*\]"
    private = rf"[~\w.]*\b({'|'.join(private_types())})\b"

    def spelled(text: str) -> str:
        return re.sub(private, lambda match: spelled(private_types()[match[1]]), text)

    return tuple(text and spelled(re.sub(array_like, "ArrayLike", text)) for text in details[-2:])


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect the hooks. Docstrings are converted before Napoleon adds markup of its own."""
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", as_rst, priority=400)
    app.connect("autodoc-process-signature", plain_types)
    return {"parallel_read_safe": True}
