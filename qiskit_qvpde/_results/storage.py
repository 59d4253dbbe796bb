"""The result file: one `.npz` archive of plain arrays and a JSON header. See docs/format.md."""

from __future__ import annotations

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError

from .._ansatz.models import model_for
from .._ansatz.representation import Representation
from .._devices.files import atomic_write
from .._errors import InputError
from .._problem.grid import layout_of
from .._problem.problem import PDEProblem
from ..library._recipe import ANSATZE, recipe_of
from .accuracy import ERROR_SOURCES, Accuracy
from .problem_format import Json, named, read_problem, write_problem
from .provenance import UNKNOWN, Provenance

FORMAT, VERSION = "qiskit-qvpde result", 3
_LIBRARIES = ("qiskit-qvpde", "qiskit", "qiskit-aer", "qiskit-ionq", "numpy", "scipy", "sympy")
_ANSATZE = {kind.__name__: kind for kind in ANSATZE}
# The oldest version, which later Qiskits keep reading.
_QPY_VERSION = 13
_TABLES = ("parameters", "residuals", "standard_errors")


@dataclass
class Record:
    """A file's content.

    Attributes:
        checkpoint: Present in the files that a run can resume from.
        shares_walls: Whether the parameters are relative to the lifts and bases of format version
            1, in which every field takes an axis's shared boundary condition.
        eigenvalue: A ground state's eigenvalue and its standard error.
    """

    problem: PDEProblem
    times: np.ndarray
    models: Mapping[str, Representation]
    parameters: Mapping[str, np.ndarray]
    residuals: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    usage: dict[str, int]
    versions: dict[str, str]
    checkpoint: dict[str, Json] | None = None
    shares_walls: bool = False
    eigenvalue: list[float] | None = None
    accuracy: Accuracy | None = None
    provenance: Provenance = UNKNOWN


@cache
def _versions() -> dict[str, str]:
    found = {}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def library_versions() -> dict[str, str]:
    """Return the installed versions of the libraries that a result depends on."""
    return dict(_versions())


def checked_path(path: object) -> Path:
    """Return a file's path, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A file's path must be text or a Path; got {path!r:.80}.")
    return Path(path).expanduser()


def write(path: str | os.PathLike[str], record: Record) -> None:
    """Replace a file at once, so that a crash leaves the old one or the new one."""
    stated, arrays = write_problem(record.problem, record.times)
    arrays["times"] = record.times
    states: list[dict[str, Json]] = []
    for i, (name, model) in enumerate(record.models.items()):
        states.append({"name": name, "ansatz": encode_ansatz(model.ansatz), **model.file_flags})
        if states[-1]["ansatz"] is None:
            arrays[f"circuit_{i}"] = _qpy(model)
        tables = {table: getattr(record, table) for table in _TABLES}
        arrays |= {f"{table}_{i}": rows[name] for table, rows in tables.items() if name in rows}
        if record.accuracy and name in record.accuracy.tables:
            arrays[f"error_estimates_{i}"] = record.accuracy.tables[name]
    header = {
        "format": FORMAT,
        "version": VERSION,
        "problem": stated,
        "shares_walls": record.shares_walls,
        "states": states,
        "error_estimate": record.accuracy and {"has_raw_noise": record.accuracy.has_raw_noise},
        **asdict(record.provenance),
        "usage": record.usage,
        "versions": record.versions,
        "checkpoint": record.checkpoint,
    } | ({"eigenvalue": record.eigenvalue} if record.eigenvalue else {})
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    try:
        with atomic_write(checked_path(path)) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def read(path: str | os.PathLike[str]) -> Record:
    """Read a file, or say what is wrong with it."""
    try:
        content = checked_path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    foreign = InputError(
        f"{path} is not a qiskit-qvpde result. Pass a file that result.save wrote."
    )
    if not b"PK\3\4".startswith(content[:4]):
        raise foreign
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            try:
                header = json.loads(arrays["header"].tobytes())
                is_ours = header["format"] == FORMAT
            except (KeyError, TypeError, ValueError):
                is_ours = False
            if not is_ours:
                raise foreign
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, newer than the {VERSION} that "
                    "this qiskit-qvpde reads. Upgrade the package."
                )
            return _record(header, arrays)
    except InputError:
        raise
    except (
        *(EOFError, LookupError, NotImplementedError, OSError, RuntimeError, TypeError, ValueError),
        *(QiskitError, zipfile.BadZipFile, zlib.error),
    ) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}). Restore it from a copy."
        ) from error


def _record(header: dict[str, Json], arrays: Mapping[str, np.ndarray]) -> Record:
    problem = read_problem(header["problem"], arrays)
    times, models = arrays["times"], {}
    tables: dict[str, dict[str, np.ndarray]] = {table: {} for table in _TABLES}
    for i, state in enumerate(header["states"]):
        name, ansatz = state["name"], state["ansatz"]
        if ansatz is None:
            from qiskit import qpy

            circuit = qpy.load(io.BytesIO(arrays[f"circuit_{i}"].tobytes()))[0]
        else:
            circuit = named(_ANSATZE, ansatz["class"])(**ansatz["settings"])
        shape = layout_of(problem.grid).shape
        models[name] = model_for(circuit, shape, in_angles=not state.get("tensors"))
        for table in _TABLES if name in problem.fields else _TABLES[1:]:
            rows = tables[table][name] = arrays[f"{table}_{i}"]
            width = (models[name].size,) * (table == "parameters")
            # A steady solve has one level, and a residual for each iteration.
            count = len(rows) if "steady" in header["problem"] and not width else len(times)
            if len(times) and rows.shape != (count, *width):
                raise ValueError(f"{table} of {name} have shape {rows.shape}")
    usage = {key: int(header["usage"][key]) for key in ("cost_evaluations", "circuits", "shots")}
    return Record(
        problem,
        times,
        models,
        **tables,
        usage=usage,
        versions=header["versions"],
        checkpoint=header["checkpoint"],
        shares_walls=header["version"] == 1 or header["shares_walls"],
        eigenvalue=header.get("eigenvalue"),
        accuracy=_accuracy(header, arrays, problem),
        provenance=Provenance(header.get("settings", {}), header.get("damping_factors", ())),
    )


def _accuracy(
    header: dict[str, Json], arrays: Mapping[str, np.ndarray], problem: PDEProblem
) -> Accuracy | None:
    if not (facts := header.get("error_estimate")):
        return None
    tables = {
        state["name"]: arrays[f"error_estimates_{i}"].reshape(
            len(arrays["times"]), 1 + len(ERROR_SOURCES)
        )
        for i, state in enumerate(header["states"])
        if state["name"] in problem.fields
    }
    return Accuracy(tables, bool(facts["has_raw_noise"]))


def encode_ansatz(ansatz: QuantumCircuit) -> dict[str, Json] | None:
    """Return the call that rebuilds one of the library's ansätze, or `None` for other circuits."""
    recipe = recipe_of(ansatz)
    return {"class": recipe.name, "settings": recipe.settings} if recipe else None


@lru_cache(maxsize=8)
def _qpy(model: Representation) -> np.ndarray:
    from qiskit import qpy

    buffer = io.BytesIO()
    qpy.dump(model.ansatz, buffer, version=max(_QPY_VERSION, qpy.QPY_COMPATIBILITY_VERSION))
    return np.frombuffer(buffer.getvalue(), np.uint8)
