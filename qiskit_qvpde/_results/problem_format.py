"""A problem as JSON data and plain arrays. See docs/format.md."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from .._problem import boundaries
from .._problem.grid import Axis, Grid
from .._problem.initial import source_of
from .._problem.problem import PDEProblem, options_of, statement_of
from .._problem.steady import Relaxation
from .._problem.tables import ArrayTable, Table, time_axis
from .._problem.tabulated import tables_in

Json = Any

_CONDITIONS = {
    name: getattr(boundaries, name) for name in ("Dirichlet", "Neumann", "Robin", "Flux", "Outflow")
}


def encode_problem(problem: PDEProblem) -> dict[str, Json]:
    """Return all of a problem but its initial data, with a digest for each table.

    Checkpoints and journals are recognized by this, so whatever format version 1 could hold must
    come out as it did there.
    """
    statement = statement_of(problem)
    stated: dict[str, Json] = {
        "equations": list(problem.equations),
        "axes": [
            {"name": name, **vars(axis), "boundary": _plain(axis.boundary)}
            for name, axis in problem.grid.axes.items()
        ],
        "evolving": list(statement.evolving),
        "t_span": list(problem.t_span),
        "constants": {name: _plain(value) for name, value in statement.constants.items()},
    }
    if isinstance(problem, Relaxation):
        stated["evolving"] = list(problem.guesses)
        stated["steady"] = {"eigenvalue": problem.eigenvalue, "norm": problem.norm}
    stated |= options_of(problem)
    if problem.events:
        # JSON's keys are text, so the times stand in pairs.
        stated["events"] = [[time, texts] for time, texts in problem.events.items()]
    return stated


def write_problem(
    problem: PDEProblem, times: Sequence[float] | np.ndarray = ()
) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    """Return a whole problem as its part of the header, and its arrays at a result's times."""
    statement = statement_of(problem)
    starts = problem.guesses if isinstance(problem, Relaxation) else statement.starts
    sources = [source_of(start, problem.grid) for start in starts.values()]
    walls = [wall.offset for pair in statement.walls.values() for wall in pair]
    arrays, at_walls = {}, set().union(*map(tables_in, walls))
    for prefix, values in (("initial", sources), ("constant", statement.constants.values())):
        for j, value in enumerate(values):
            if isinstance(value, Table):
                stored = value.stored_at(np.asarray(times), value in at_walls)
                arrays[f"{prefix}_{j}"] = stored.values
                for k, knots in enumerate(stored.knots or ()):
                    arrays[f"{prefix}_{j}_knots_{k}"] = knots
    texts = [source if isinstance(source, str) else None for source in sources]
    return encode_problem(problem) | {"initial": texts}, arrays


def read_problem(stated: Mapping[str, Json], arrays: Mapping[str, np.ndarray]) -> PDEProblem:
    """Rebuild a problem. Damaged content raises one of Python's own errors."""
    axes = {
        axis["name"]: Axis(
            axis["start"], axis["stop"], axis["num_qubits"], _boundary(axis["boundary"])
        )
        for axis in stated["axes"]
    }
    grid, texts = Grid(**axes), stated.get("initial", [None] * len(stated["evolving"]))
    initial = {
        name: text or _table(grid, arrays, f"initial_{j}")
        for j, (name, text) in enumerate(zip(stated["evolving"], texts, strict=True))
    }
    constants = {
        name: _table(grid, arrays, f"constant_{j}") if _is_table(value) else _number(value)
        for j, (name, value) in enumerate(stated["constants"].items())
    }
    options = {name: stated[name] for name in ("advection", "lower_bound") if name in stated}
    if steady := stated.get("steady"):
        ground = steady["eigenvalue"], steady["norm"]
        return Relaxation(stated["equations"], grid, initial, constants, *ground, **options)
    options["events"] = dict(stated.get("events", ()))
    return PDEProblem(stated["equations"], grid, initial, stated["t_span"], constants, **options)


def named(classes: Mapping[str, Callable[..., Json]], name: str) -> Callable[..., Json]:
    """Return one of the few classes that a file may name."""
    if name not in classes:
        raise ValueError(f"it names the unknown class {name!r}")
    return classes[name]


def _table(grid: Grid, arrays: Mapping[str, np.ndarray], name: str) -> ArrayTable:
    values, knots, span = arrays[name], None, None
    if f"{name}_knots_0" in arrays:
        knots = [arrays[f"{name}_knots_{k}"] for k in range(values.ndim)]
        span = time_axis(knots[-1].tolist()) if len(knots) > len(grid.axes) else None
        fits = values.shape == tuple(map(len, knots)) and len(knots) == len(grid.axes) + bool(span)
    else:
        fits = all(n in (1, size) for n, size in zip(values.shape, grid.shape, strict=True))
    if not fits or values.dtype.kind not in "fc":
        raise ValueError(f"{name} has shape {values.shape} and type {values.dtype}")
    return ArrayTable(grid, values, knots, span)


def _is_table(value: Json) -> bool:
    return isinstance(value, dict) and "digest" in value


def _plain(value: Json) -> Json:
    if isinstance(value, str):
        return value
    if isinstance(value, Table):
        return {"digest": value.stored.key[:16]}
    if isinstance(value, boundaries.Condition):
        return {"class": type(value).__name__, "values": list(map(_plain, asdict(value).values()))}
    if isinstance(value, Mapping):
        return {"fields": {name: _plain(walls) for name, walls in value.items()}}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    number = complex(value)
    return {"real": number.real, "imag": number.imag} if number.imag else number.real


def _number(value: Json) -> Json:
    return complex(value["real"], value["imag"]) if isinstance(value, dict) else value


def _boundary(value: Json) -> Json:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return tuple(map(_boundary, value))
    if "fields" in value:
        return {name: _boundary(walls) for name, walls in value["fields"].items()}
    return named(_CONDITIONS, value["class"])(*map(_number, value["values"]))
