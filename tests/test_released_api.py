"""Every call that worked in a release still does.

`data/released_api` lists each release's public names. At a new release, add its file with
`python tests/test_released_api.py COMMIT`.
"""

import argparse
import inspect
import json
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path
from unittest import mock

import pytest

import qiskit_qvpde
from qiskit_qvpde._devices.mitigation.damping import MitigatedValue

STORED = Path(__file__).parent / "data" / "released_api"
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
MODULES = ("", ".library", ".gallery", ".studies", ".testing")
# Users get these from a call or a file, and never build one.
HANDED_OVER = (
    *("ClassicalResult", "Cost", "Estimate", "FieldState", "Iteration", "Measurement"),
    *("SteadyResult", "SteadySolution", "Step", "Term", "Usage"),
)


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
        is_called &= name.rpartition(".")[2] not in (*HANDED_OVER, "PDEResult")
        found[name] = parameters(item) if is_called else None
    items |= {name: getattr(qiskit_qvpde, name) for name in HANDED_OVER}
    items["MitigatedValue"] = MitigatedValue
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


@pytest.mark.parametrize("commit", ["ba1b032", "d30e515"])
def test_every_released_call_still_works(commit):
    released, current = json.loads((STORED / f"{commit}.json").read_text("utf-8")), surface()
    stepper = released["qiskit_qvpde.VariationalTimeStepper"]
    # This default now chooses: as before for series and Estimators, and "readout" for the rest.
    for parameter in stepper:
        parameter[2] = "None" if parameter[0] == "construction" else parameter[2]
    solver = released.get("qiskit_qvpde.VariationalSolver", [[]])
    if solver[-1][:2] == ["options", "VAR_KEYWORD"]:
        of_time = ("ansatz", "num_timesteps", "scheme", "joint_weight")
        solver[-1:] = [parameter for parameter in stepper if parameter[0] not in of_time]
    assert [name for name in released if name not in current] == []
    assert [name for name, old in released.items() if not keeps_calls(old, current[name])] == []


def test_what_users_receive_can_be_imported():
    qv, grid = qiskit_qvpde, qiskit_qvpde.Grid(x=qiskit_qvpde.Axis(0, 1, 2))
    problem = qv.PDEProblem("u_t = u_xx", grid, "sin(2*pi*x)", (0, 0.01))
    steady, seen = qv.SteadyProblem("u - u_xx = 1", grid), []
    stepper = qv.VariationalTimeStepper(num_timesteps=1)
    result, cost = stepper.evolve(problem, callback=seen.append), stepper.costs(problem)["u"]
    seen += [qv.VariationalSolver().solve(steady, callback=seen.append)]
    seen += [qv.solve_classically(steady), qv.solve_classically(problem, num_timesteps=1)]
    seen += [result.state(), result.usage, result.state().norm(), stepper.estimate(problem)]
    kinds = {type(each) for each in [*seen, cost, cost.terms[0]]}
    assert kinds == {getattr(qv, name) for name in HANDED_OVER}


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
    (STORED / f"{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
