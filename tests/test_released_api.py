"""Every call that worked in the release still does.

`data/released_api.json` lists the release's public names. At a new release, rewrite it with
`python tests/test_released_api.py`.
"""

import argparse
import inspect
import json
import re
import runpy
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

import qiskit_qvpde

STORED = Path(__file__).parent / "data" / "released_api.json"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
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


def parameters(function):
    """Return each parameter's name, kind and default, which is `None` if it has none."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and p.name[0] != "_"
    ]


def members(kind):
    """Yield a class's own public members: a method with its parameters, an attribute with none."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qiskit_qvpde")]
    for base in ours:
        assigned = re.findall(r"\bself\.(\w+)(?=[^=\n(]* = )", inspect.getsource(base))
        for name in {*vars(base), *inspect.get_annotations(base), *assigned}:
            if name[0] != "_":
                member = inspect.getattr_static(kind, name, None)
                is_method = inspect.isfunction(getattr(member, "__func__", member))
                yield name, parameters(getattr(kind, name)) if is_method else None
    for base in kind.__mro__[1:] if issubclass(kind, BaseException) else ():
        yield f"derives from {base.__name__}", None
    for position, name in enumerate(kind._fields if issubclass(kind, tuple) else ()):
        yield f"item {position} is {name}", None


def flags(parser, command):
    """Yield a command's flags and positional arguments, each with its default."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{command} {name}")
            continue
        default = None if action.required else repr(action.default)
        for flag in action.option_strings or [action.dest]:
            yield f"{command} {flag}", [[f"nargs={action.nargs}", "KEYWORD_ONLY", default]]


def parser_of(module):
    stop = mock.patch("argparse.ArgumentParser.parse_args", autospec=True, side_effect=SystemExit)
    with stop as parse, pytest.raises(SystemExit):
        runpy.run_module(module, run_name="__main__")
    return parse.call_args.args[0]


def surface():
    """Return everything public in the package that is imported."""
    found, items = {}, {}
    for module in (import_module(f"qiskit_qvpde{suffix}") for suffix in MODULES):
        items |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, item in items.items():
        is_called = not (inspect.isclass(item) and issubclass(item, BaseException))
        # Users get a result from a solver or from a file, and never build one.
        found[name] = parameters(item) if is_called and item is not qiskit_qvpde.PDEResult else None
    for home, names in RETURNED.items():
        items |= {name: getattr(import_module(f"qiskit_qvpde.{home}"), name) for name in names}
    for name, item in items.items():
        found |= {f"{name}.{m}": p for m, p in (members(item) if inspect.isclass(item) else ())}
    for module in ("qiskit_qvpde", "qiskit_qvpde.testing"):
        found |= flags(parser_of(module), f"python -m {module}")
    return found


def keeps_calls(old, new):
    """Whether a function with the `new` parameters takes every call of the `old`, to one effect."""
    if old is None or new is None:
        return old is new
    before, after = ([p[:2] for p in each if p[1] in POSITIONAL] for each in (old, new))
    now = {name: (kind, default) for name, kind, default in new}
    for name, kind, default in old:
        kind_now, default_now = now.pop(name, (None, None))
        if kind_now != kind or default not in (None, default_now):
            return False
    are_optional = all(d is not None or kind.startswith("VAR") for kind, d in now.values())
    return are_optional and after[: len(before)] == before


def test_every_released_call_still_works():
    released, current = json.loads(STORED.read_text("utf-8")), surface()
    # This default now chooses: as before for series and Estimators, and "readout" for the rest.
    for parameter in released["qiskit_qvpde.VariationalTimeStepper"]:
        parameter[2] = "None" if parameter[0] == "construction" else parameter[2]
    assert [name for name in released if name not in current] == []
    assert [name for name, old in released.items() if not keeps_calls(old, current[name])] == []


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (lambda a, b=1, c=0, *, k=2, more=3: 0, True),
        (lambda a=0, b=1, *, k=2, **rest: 0, True),
        (lambda a, c=0, b=1, *, k=2: 0, False),
        (lambda a, *, b=1, k=2: 0, False),
        (lambda a, b=1, *, k=3: 0, False),
        (lambda a, b, *, k=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, *, k=2, more: 0, False),
        (lambda x, b=1, *, k=2: 0, False),
    ],
)
def test_only_optional_arguments_may_be_added(new, is_kept):
    assert keeps_calls(parameters(lambda a, b=1, *, k=2: 0), parameters(new)) == is_kept


if __name__ == "__main__":
    lines = (json.dumps({k: v}, ensure_ascii=False)[1:-1] for k, v in sorted(surface().items()))
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
