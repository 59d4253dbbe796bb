"""Checkpoints and job journals: where they lie, and whether they belong to this run."""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._overlaps.templates import template_of
from .._results.storage import Record, checked_path, encode_ansatz, encode_problem, read
from .trainer import Trainer

JOURNAL_FOLDER = "qvpde-jobs"


def identity(trainer: Trainer) -> dict[str, Any]:
    """Return, as JSON data, everything that decides a run's numbers."""
    settings, problem = trainer.settings, trainer.problem
    initial = b"".join(np.ascontiguousarray(v).tobytes() for v in problem.initial.values())
    facts = {
        "problem": encode_problem(problem),
        "initial data": _digest(initial),
        "ansatz": {
            name: encode_ansatz(model.ansatz) or _circuit_identity(model)
            for name, model in trainer.models.items()
        },
        "scheme": vars(settings.scheme),
        "optimizer": settings.optimizer.identity(),
        "estimator": settings.estimator and _device_identity(settings.estimator),
        "backend": settings.backend and _device_identity(settings.backend),
        "transpiler": settings.transpiler is not None,
        "mitigation": settings.mitigation and vars(settings.mitigation),
    }
    plain = ("num_timesteps", "shots", "seed", "construction", "joint_weight", "function_tolerance")
    return json.loads(
        json.dumps(facts | {name: getattr(settings, name) for name in plain}, default=float)
    )


def stored_run(path: str | os.PathLike[str], facts: dict[str, Any]) -> Record | None:
    """Return a checkpoint's content if there is one, provided that it is this run's."""
    if not checked_path(path).exists():
        return None
    record = read(path)
    if record.checkpoint is None:
        raise InputError(
            f"{path} is a saved result, not a checkpoint, and was left untouched. Choose another "
            "path for the checkpoint."
        )
    stored = record.checkpoint["identity"]
    if different := [name for name in stored if stored[name] != facts.get(name)]:
        raise InputError(
            f"The checkpoint {path} belongs to another run, which differs in: "
            f"{', '.join(different)}. It was left untouched. Restore those, or choose another path."
        )
    return record


def journal_path(checkpoint: str | os.PathLike[str] | None, facts: dict[str, Any]) -> Path:
    """Place a journal beside the checkpoint, or else where the same run will look for it."""
    if checkpoint is not None:
        return Path(f"{os.fspath(checkpoint)}.jobs")
    return Path(JOURNAL_FOLDER, f"{_digest(json.dumps(facts, sort_keys=True).encode())}.jobs")


def retire(journal: Path) -> None:
    """Keep a finished run's journal under a new name, so that the next run takes fresh shots."""
    if journal.exists():
        journal.rename(journal.with_suffix(f".{time.time_ns()}.done"))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _circuit_identity(model: Any) -> str:
    probe = model.skeleton.angles(np.linspace(0.1, 0.9, model.size - 1)).round(9)
    return template_of(model, False).key + _digest(probe.tobytes())


def _device_identity(device: Any) -> dict[str, Any]:
    options = getattr(device, "options", None)
    noise: Any = getattr(options, "noise_model", None)
    noise = noise or getattr(options, "backend_options", {}).get("noise_model")
    if hasattr(noise, "to_dict"):
        # Each error carries a random id, which says nothing of the noise.
        text = json.dumps(noise.to_dict()["errors"], sort_keys=True, default=str)
        noise = _digest(re.sub(r'"id": "\w+"', "", text).encode())
    inner = getattr(device, "backend", None)
    return {
        "name": getattr(device, "name", type(device).__name__),
        "noise": noise,
        "gates": device.gateset() if hasattr(device, "gateset") else None,
        "precision": getattr(options or device, "default_precision", None),
        "backend": inner and _device_identity(inner() if callable(inner) else inner),
    }
