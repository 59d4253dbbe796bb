"""A run that keeps a record: its manifest, and whether a record that exists is this run's."""

from __future__ import annotations

import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from .._devices.device import journalled
from .._devices.records.record_folder import JOURNAL, MANIFEST, RecordFolder, reading
from .._engines.workspace import Workspace
from .._errors import InputError, QVPDEWarning, warn
from .._problem.problem import statement_of
from .._results.problem_format import Json, write_problem
from .._results.storage import Record, library_versions
from .._settings import Settings
from . import checkpoint as checkpoints

# Offline, no device is named. A digest of initial data follows a machine's rounding, so those are
# compared by their text, or else by the circuits that they lead to.
_NOT_COMPARED_OFFLINE = (
    *("backend", "estimator", "primitive's options", "transpiler"),
    "initial data",
)


@contextmanager
def keeping_jobs(
    workspace: Workspace,
    facts: dict[str, Json],
    checkpoint: str | os.PathLike[str] | None,
    stored: Record | None,
) -> Iterator[int]:
    """Open a run's journal with its record, and yield the entropy for its shots.

    Args:
        workspace: The run.
        facts: Its identity, if a checkpoint or a journal needs one.
        checkpoint: Its checkpoint's path.
        stored: What that holds.
    """
    settings, device = workspace.settings, workspace.device
    path = Path(settings.journal or checkpoints.journal_path(checkpoint, facts))
    is_temporary = device.is_journalled and settings.journal is None and checkpoint is None
    if settings.record is None:
        with journalled(device, path, settings.seed) as entropy:
            yield entropy
    else:
        # A run keeps to the journal that it began with, so that it pays for nothing twice.
        own = Path(settings.record, JOURNAL).expanduser()
        is_free = is_temporary and not path.exists()
        if is_free or (settings.journal is None and os.path.exists(own)):
            path, is_temporary = own, False
        with _recording(workspace, path, stored) as entropy:
            yield entropy
    if is_temporary:
        checkpoints.retire(path)


@contextmanager
def _recording(workspace: Workspace, path: Path, stored: Record | None) -> Iterator[int]:
    settings, device = workspace.settings, workspace.device
    assert settings.record is not None
    stated, arrays = write_problem(workspace.problem)
    facts = checkpoints.identity(workspace) | {"initial": stated["initial"]}
    # This comes before the journal is opened, so that a refusal leaves no file behind.
    _require_own(RecordFolder(settings.record, settings.is_offline), facts)
    with closing(device.use_journal(path)) as journal:
        record = journal.record
        assert record is not None
        if statement_of(workspace.problem).is_steady:
            journal.past_limit = f"step {settings.max_iterations + 1}"
        entropy = secrets.randbits(63) if settings.seed is None else settings.seed
        entropy = journal.entropy(int(record.manifest["entropy"]) if record.manifest else entropy)
        if record.manifest is None:
            _warn_of_late_start(record, stored)
            manifest = {
                "problem": stated,
                "settings": settings.stated,
                "device": {
                    "name": _device_name(settings),
                    "is_ideal": settings.has_ideal_device,
                    "gives_counts": device.can_sample,
                },
                "versions": library_versions(),
                "entropy": str(entropy),
                "gates": device.gates.number,
                "identity": facts,
            }
            record.start(json.loads(json.dumps(manifest, default=float)), _archive(arrays))
        yield entropy


def _require_own(record: RecordFolder, facts: dict[str, Json]) -> None:
    if record.manifest is None:
        return
    with reading(record.path / MANIFEST):
        kept = record.manifest["identity"]
        ignored = _NOT_COMPARED_OFFLINE * record.is_offline
        # Unnamed intermediates come and go between releases, so only the common states count.
        ansatz = {name: facts["ansatz"].get(name, each) for name, each in kept["ansatz"].items()}
        ours = facts | {"ansatz": ansatz}
        different = [
            "initial data" if name == "initial" else name
            for name in {**kept, **ours}
            if name not in ignored and kept.get(name) != ours.get(name)
        ]
    if different:
        replay = " To replay it with no device, pass backend='offline'." * (not record.is_offline)
        raise InputError(
            f"The record {record.path} belongs to another run, which differs in: "
            f"{', '.join(dict.fromkeys(different))}. It was left untouched. Restore those from its "
            f"{MANIFEST}, or choose another folder.{replay}"
        )


def _warn_of_late_start(record: RecordFolder, stored: Record | None) -> None:
    if stored is not None and stored.usage["circuits"]:
        warn(
            f"The checkpoint has run {stored.usage['circuits']:,} circuits that the new record "
            f"{record.path} will lack, so the record alone will not replay this run. Pass the "
            "folder that the run began with, if it had one.",
            QVPDEWarning,
        )


def _device_name(settings: Settings) -> str:
    stated = settings.stated
    return stated["backend"] or stated["sampler"] or stated["estimator"] or "drawn shots"


def _archive(arrays: Mapping[str, np.ndarray]) -> bytes | None:
    if not arrays:
        return None
    np.savez(buffer := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()
