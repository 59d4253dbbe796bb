"""docs/pictures.md: each gallery case's equation, a program that solves it, and what that draws."""

import dataclasses
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from math import isclose, pi

from qiskit import QuantumCircuit
from saving import DOCS, save

import qiskit_qvpde
from qiskit_qvpde import Axis, gallery, library
from qiskit_qvpde._problem.problem import options_of, statement_of
from qiskit_qvpde._states.selection import describe

HEAD = """\
<!-- Written by `python docs/draw gallery`. Edit the cases or that script, not this page. -->

# Solutions in pictures

Each picture is what the lines under it draw, from an exact run: one that takes no shots.
[The gallery](gallery.md) has the same problems ready to load, and their accuracy. The lines need
these imports:

```python
{imports}
```
"""


class UnprintableError(Exception):
    """A case holds something that has no short text, such as an array or a function."""


def code(value: object) -> str:
    """Write a value as a user would type it."""
    if isinstance(value, float):
        turns = Fraction(value / pi).limit_denominator(4)
        if value and isclose(turns * pi, value, rel_tol=1e-14):
            return re.sub(r"\b1 \* |/ 1$", "", f"{turns.numerator} * pi / {turns.denominator}")
        return f"{value:.6g}"
    if value is None or isinstance(value, str | int | complex):
        return repr(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {code(each)}" for key, each in value.items()) + "}"
    if isinstance(value, tuple | list):
        return ("({})" if isinstance(value, tuple) else "[{}]").format(", ".join(map(code, value)))
    if isinstance(value, QuantumCircuit) and type(value).__name__ in library.__all__:
        return describe(value)
    if dataclasses.is_dataclass(value) and type(value).__name__ in qiskit_qvpde.__all__:
        given = [getattr(value, field.name) for field in dataclasses.fields(value)]
        if isinstance(value, Axis) and value.boundary == "periodic":
            given.pop()
        return call(type(value).__name__, *map(code, given))
    raise UnprintableError


def call(name: str, *texts: str, **values: object) -> str:
    """Write a call with some arguments as text, and keywords by value."""
    return f"{name}({', '.join([*texts, *(f'{k}={code(v)}' for k, v in values.items())])})"


def solving_lines(case: gallery.Case) -> list[str]:
    """Write a case out in full."""
    if isinstance(case, gallery.SteadyCase):
        return steady_lines(case)
    problem = case.problem
    starts = {name: start.source for name, start in statement_of(problem).starts.items()}
    if None in starts.values():
        raise UnprintableError
    equations, initial = list(problem.equations), list(starts.values())
    given = [equations[0] if len(equations) == 1 else equations]
    given += [initial[0] if len(initial) == 1 else starts, problem.t_span]
    given += [problem.constants] * bool(problem.constants)
    text, *rest = map(code, given)
    ansatz = [] if case.ansatz is None else [code(case.ansatz)]
    options = {"num_timesteps": case.num_timesteps, "scheme": case.scheme, **case._options}
    return [
        f"grid = {call('Grid', **problem.grid.axes)}",
        f"problem = {call('PDEProblem', text, 'grid', *rest, **options_of(problem))}",
        f"stepper = {call('VariationalTimeStepper', *ansatz, **options)}",
        "result = stepper.evolve(problem)",
    ]


def steady_lines(case: gallery.SteadyCase) -> list[str]:
    """Write a steady case out in full."""
    problem = case.problem
    given = {"constants": problem.constants, "eigenvalue": problem.eigenvalue}
    options = {name: value for name, value in given.items() if value}
    ansatz = [] if case.ansatz is None else [code(case.ansatz)]
    return [
        f"grid = {call('Grid', **problem.grid.axes)}",
        f"problem = {call('SteadyProblem', code(*problem.equations), 'grid', **options)}",
        f"result = {call('VariationalSolver', *ansatz)}.solve(problem)",
    ]


def drawing_lines(case: gallery.Case) -> list[str]:
    """Choose the plots that suit a case's axes."""
    if isinstance(case, gallery.SteadyCase):
        return ["result.plot()"]
    problem = case.problem
    field, dimensions = repr(next(iter(problem.initial))), len(problem.grid.axes)
    if dimensions == 1:
        return [f"result.plot({field})", f"result.plot_spacetime({field})"]
    steps = f", step=[0, {case.num_timesteps // 2}, -1]" * (dimensions == 2)
    return [f"result.plot({field}{steps})"]


def program(case: gallery.Case) -> str:
    """Return the lines that solve and draw a case. One that cannot be written out is loaded."""
    try:
        lines = solving_lines(case)
    except UnprintableError:
        lines = [
            f"case = gallery.load({case.name!r})",
            "result = case.solver().solve(case.problem)"
            if isinstance(case, gallery.SteadyCase)
            else "result = case.stepper().evolve(case.problem)",
        ]
    return formatted("\n".join(lines + drawing_lines(case)))


def formatted(source: str) -> str:
    """Lay code out as the rest of the project's is."""
    command = [sys.executable, "-m", "ruff", "format", "-"]
    done = subprocess.run(
        command, input=source, capture_output=True, text=True, check=True, cwd=DOCS
    )
    return done.stdout.strip()


def imports_of(programs: str) -> str:
    """Return the imports of the names that the programs use."""
    used = set(re.findall(r"\w+", programs))
    homes = {"qiskit_qvpde": [*qiskit_qvpde.__all__, "gallery"]}
    homes["qiskit_qvpde.library"] = library.__all__
    lines = [
        f"from {home} import {', '.join(names)}"
        for home, public in homes.items()
        if (names := [name for name in public if name in used])
    ]
    return formatted("\n".join(["from math import pi", "", *lines]))


def draw_gallery(names: Sequence[str] = gallery.names()) -> None:
    """Write the page with every case, and redraw the pictures of those that are named."""
    cases = [gallery.load(name) for name in gallery.names()]
    programs = [program(case) for case in cases]
    imports = imports_of("\n".join(programs))
    page = HEAD.format(imports=imports)
    for case, source in zip(cases, programs, strict=True):
        if case.name in names:
            print(case.name, flush=True)
            exec(f"{imports}\n{source}", {})
            save(f"gallery/{case.name}")
        equation = case.problem._repr_latex_().strip("$")
        # The tests run every `python` block, and have their own check of these slow cases.
        language = "py" if case.problem.grid.num_qubits > 24 else "python"
        page += (
            f"\n## {case.name}\n\n{case.description}.\n\n```math\n{equation}\n```\n\n"
            f"![{case.description}](images/gallery/{case.name}.png)\n\n"
            f"```{language}\n{source}\n```\n"
        )
    (DOCS / "pictures.md").write_text(page, "utf-8")
