"""Checkpoints and job journals: where they lie, and whether they belong to this run."""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._ansatz.models import model_for
from .._ansatz.representation import Representation
from .._devices.files import locked
from .._devices.ibm import options_of
from .._engines.preparation import variational_workspace
from .._engines.workspace import Workspace
from .._errors import InputError
from .._numerics.simulator.logical import as_unitary
from .._overlaps.templates import template_of
from .._problem.initial import blocks, fingerprint
from .._problem.problem import PDEProblem, statement_of
from .._results.problem_format import Json, encode_problem
from .._results.storage import Record, checked_path, encode_ansatz, read
from .._settings import Settings

JOURNAL_FOLDER = "qvpde-jobs"
# Format version 1 digests every initial value. It could not state larger problems than this.
_WHOLLY_DIGESTED_QUBITS = 28
# An identity leaves these out unless they are given, so that a run keeps its journal's name.
_ONLY_IF_GIVEN = ("allocate_shots", "total_shots", "times", "tolerance")
# The part of an identity that files of earlier releases lack, whatever their runs had.
_OPTIONS = "primitive's options"


def held(checkpoint: str | os.PathLike[str] | None) -> AbstractContextManager[None]:
    """Keep other runs off a checkpoint, from before it is read until the run ends."""
    if checkpoint is None:
        return nullcontext()
    path = checked_path(checkpoint).resolve()
    # A finished run can be read from a folder in which nobody could replace it.
    if os.path.exists(path) and not os.access(path.parent, os.W_OK):
        return nullcontext()
    return locked(checked_path(checkpoint), "checkpoint")


def take_up(
    problem: PDEProblem, settings: Settings, checkpoint: str | os.PathLike[str] | None
) -> tuple[Workspace, dict[str, Json], Record | None]:
    """Return a run's workspace, its identity if a file needs one, and what its checkpoint holds."""
    record = None if checkpoint is None else _stored_run(checkpoint)
    if record is not None:
        settings = settings.begun_in((record.checkpoint or {})["identity"]["construction"])
    workspace = variational_workspace(
        problem, settings, shares_walls=bool(record and record.shares_walls)
    )
    if checkpoint is None and not workspace.device.is_journalled:
        return workspace, {}, None
    facts = identity(workspace)
    if record is None:
        if checkpoint is None and settings.journal is None and _may_be_older(facts):
            older = variational_workspace(problem, settings.begun_in("folded"), shares_walls=True)
            if journal_path(None, identity(older)).exists():
                return older, identity(older), None
        return workspace, facts, None
    routed = _routed(record, facts)
    if _differences(record, facts) == ["ansatz"] and (workspace.choices or routed):
        # The choice belongs to the run, and another release may choose otherwise.
        given = settings.ansatz if isinstance(settings.ansatz, Mapping) else {}
        kept = {name: m.ansatz for name, m in record.models.items() if name in workspace.models}
        kept |= {name: ansatz for name, ansatz in given.items() if ansatz is not None}
        workspace = variational_workspace(
            problem, settings, shares_walls=record.shares_walls, kept=kept | routed
        )
        facts = identity(workspace)
    if different := _differences(record, facts):
        raise InputError(
            f"The checkpoint {checkpoint} belongs to another run, which differs in: "
            f"{', '.join(different)}. It was left untouched. Restore those, or choose another path."
        )
    return workspace, facts, record


def identity(workspace: Workspace) -> dict[str, Json]:
    """Return, as JSON data, everything that decides a run's numbers."""
    settings, problem = workspace.settings, workspace.problem
    facts = {
        "problem": encode_problem(problem),
        "initial data": _initial_digest(problem),
        "ansatz": {
            name: encode_ansatz(model.ansatz) or _circuit_identity(model)
            for name, model in workspace.models.items()
        },
        "scheme": vars(settings.scheme),
        "optimizer": settings.optimizer.identity(),
        "estimator": settings.estimator and _device_identity(settings.estimator),
        "backend": (device := settings.backend or settings.sampler) and _device_identity(device),
        "transpiler": settings.transpiler is not None,
        "mitigation": settings.mitigation and vars(settings.mitigation),
        "construction": workspace.construction,
    }
    facts |= {name: given for name in _ONLY_IF_GIVEN if (given := getattr(settings, name))}
    if (options := options_of(settings.estimator or settings.sampler)) is not None:
        facts[_OPTIONS] = options
    plain = ("num_timesteps", "shots", "seed", "joint_weight", "function_tolerance")
    return json.loads(
        json.dumps(facts | {name: getattr(settings, name) for name in plain}, default=float)
    )


def _stored_run(path: str | os.PathLike[str]) -> Record | None:
    if not checked_path(path).exists():
        return None
    record = read(path)
    if record.checkpoint is None:
        raise InputError(
            f"{path} is a saved result, not a checkpoint, and was left untouched. Choose another "
            "path for the checkpoint."
        )
    return record


def _differences(record: Record, facts: dict[str, Json]) -> list[str]:
    stored = (record.checkpoint or {})["identity"]
    # Unnamed intermediates come and go between releases, so only the common states are compared.
    ansatz = {name: facts["ansatz"].get(name, kept) for name, kept in stored["ansatz"].items()}
    names = stored | dict.fromkeys(_ONLY_IF_GIVEN)
    return [name for name in names if stored.get(name) != (facts | {"ansatz": ansatz}).get(name)]


def _routed(record: Record, facts: dict[str, Json]) -> dict[str, QuantumCircuit]:
    """Return this run's transpiled ansätze, where a checkpoint holds them with their layouts."""
    return {
        name: model.ansatz
        for name, model in record.models.items()
        if model.ansatz.layout
        and (logical := as_unitary(model.ansatz)) is not None
        and logical.num_qubits == model.ansatz.num_qubits
        and _circuit_identity(model_for(logical, model.shape)) == facts["ansatz"].get(name)
    }


def _may_be_older(facts: dict[str, Json]) -> bool:
    """Whether an unfinished journal may be this run's under the bases of format version 1."""
    is_open = any(Path(JOURNAL_FOLDER).glob("*.jobs"))
    return is_open and not journal_path(None, facts).exists()


def journal_path(checkpoint: str | os.PathLike[str] | None, facts: dict[str, Json]) -> Path:
    """Place a journal beside the checkpoint, or else where the same run will look for it."""
    if checkpoint is not None:
        return Path(f"{os.fspath(checkpoint)}.jobs")
    older, path = (
        Path(JOURNAL_FOLDER, f"{_digest(json.dumps(known, sort_keys=True).encode())}.jobs")
        for known in ({name: facts[name] for name in facts if name != _OPTIONS}, facts)
    )
    return older if older.exists() and not path.exists() else path


def retire(journal: Path) -> None:
    """Keep a finished run's journal under a new name, so that the next run takes fresh shots."""
    if journal.exists():
        journal.rename(journal.with_suffix(f".{time.time_ns()}.done"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _initial_digest(problem: PDEProblem) -> str:
    digest, grid = hashlib.sha256(), problem.grid
    for start in statement_of(problem).starts.values():
        if grid.num_qubits > _WHOLLY_DIGESTED_QUBITS:
            digest.update(fingerprint(start, grid).encode())
            continue
        for block in blocks(start, grid):
            digest.update(np.ascontiguousarray(block).data)
    return digest.hexdigest()[:16]


def _circuit_identity(model: Representation) -> str:
    probe = model.skeleton.angles(np.linspace(0.1, 0.9, model.size - 1)).round(9)
    return template_of(model, False).key + _digest(probe.tobytes())


def _device_identity(device: Any) -> dict[str, Any]:
    if isinstance(device, str):
        return {"name": device}
    options = getattr(device, "options", None)
    noise: Any = getattr(options, "noise_model", None)
    noise = noise or getattr(options, "backend_options", {}).get("noise_model")
    if hasattr(noise, "to_dict"):
        # Each error carries a random id, which says nothing of the noise.
        text = json.dumps(noise.to_dict()["errors"], sort_keys=True, default=str)
        noise = _digest(re.sub(r'"id": "\w+"', "", text).encode())
    inner = getattr(device, "backend", None)
    precision = getattr(options or device, "default_precision", None)
    return {
        "name": getattr(device, "name", type(device).__name__),
        "noise": noise,
        "gates": device.gateset() if hasattr(device, "gateset") else None,
        "precision": precision if isinstance(precision, int | float) else None,
        "backend": inner and _device_identity(inner() if callable(inner) else inner),
    }
