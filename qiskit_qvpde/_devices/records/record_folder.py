"""A record's folder: its manifest, and writing that is atomic and never overwrites."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..._errors import InputError
from ..files import atomic_write, locked, sync_folder
from .counts import read_json

FORMAT, VERSION = "qiskit-qvpde record", 1
MANIFEST, JOURNAL = "manifest.json", "journal.jsonl"
# What a manifest must hold for a run to go on from it.
_NEEDED = {
    "settings": {"shots", "total_shots", "seed"},
    "identity": {"construction", "ansatz"},
    "device": {"is_ideal", "gives_counts"},
}
_README = """\
This folder records one run of qiskit-qvpde, which solves PDEs by variational quantum algorithms.
It is in version 1 of the format "qiskit-qvpde record". All JSON files are in UTF-8.

manifest.json      the problem, the settings, the device and the libraries' versions
problem.npz        the problem's arrays, if it has any, in NumPy's format
journal.jsonl      each job as it was sent to a service and as it came back, if there were any
step-S/batch-B/    the circuits that went to the device together, in time step or iteration S
  batch.json       for each circuit in order: its file, what it measures, its shots, and the
                   device's qubit behind each classical bit
  circuits.qpy     the circuits as they ran, in Qiskit's format
  NNNN.qasm        the same circuits, one to a file, in OpenQASM 3
  counts.json      a list with one dict of counts a circuit; classical bit 0 is on the right
  means.json       in its place, an Estimator's mean of Z and that mean's variance
  receipt.json     the jobs and the shots billed; absent where the counts were brought by hand

A batch without counts has not finished. batch-B-2 is a second attempt at batch-B.
To replay the run, give the problem and settings of the manifest, backend="offline" and record=
this folder.
"""


class RecordFolder:
    """The files of one run. Reading takes no lock, so a read-only copy can be replayed.

    Attributes:
        manifest: What the run is, or `None` before its first file is written.
        is_offline: Whether counts that are missing are asked of the user, and not of a device.
        seen: The batch that has each set of counts, by their digest, once that has been looked up.

    Raises:
        InputError: If the path holds something other than a record that this release can read.
    """

    def __init__(self, path: str | os.PathLike[str], is_offline: bool = False) -> None:
        self.path, self.is_offline = Path(path).expanduser().absolute(), is_offline
        self.seen: dict[str, Path] | None = None
        self._lock: ExitStack | None = None
        self.manifest = self._read_manifest()

    def start(self, facts: Mapping[str, Any], arrays: bytes | None) -> None:
        """Begin a new record. The manifest comes last, since it is what makes a folder one."""
        for name, content in (("README.txt", _README.encode()), ("problem.npz", arrays)):
            if content is not None and not (self.path / name).exists():
                self.add(self.path / name, content)
        self.manifest = {"format": FORMAT, "version": VERSION, "started": now(), **facts}
        self.add(self.path / MANIFEST, json.dumps(self.manifest, indent=1).encode() + b"\n")

    def add(self, path: Path, content: bytes) -> None:
        """Write a new file, whole or not at all."""
        with self.writing(path), atomic_write(path, overwrite=False) as file:
            file.write(content)

    def add_folder(self, path: Path, files: Iterable[tuple[str, bytes]]) -> None:
        """Write a new folder of files, whole or not at all."""
        scratch = path.with_name(f".{path.name}.tmp")
        with self.writing(path):
            # Only a run that was killed can have left this, since the record is locked.
            shutil.rmtree(scratch, ignore_errors=True)
            scratch.mkdir(parents=True)
            try:
                for name, content in files:
                    with (scratch / name).open("xb") as file:
                        file.write(content)
                        file.flush()
                        os.fsync(file.fileno())
                sync_folder(scratch)
                scratch.rename(path)
            finally:
                shutil.rmtree(scratch, ignore_errors=True)
            sync_folder(path.parent)

    @contextmanager
    def writing(self, path: Path) -> Iterator[None]:
        """Keep other runs out from now until `close`, and say so if a path cannot be written."""
        if self._lock is None:
            lock = ExitStack()
            lock.enter_context(locked(self.path / MANIFEST, "record"))
            self._lock = lock
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. The record is intact: mend that, and run "
                "again to go on from it."
            ) from error

    def close(self) -> None:
        """Release the folder for other runs."""
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    def _read_manifest(self) -> dict[str, Any] | None:
        path = self.path / MANIFEST
        if os.path.exists(self.path) and not self.path.is_dir():
            raise InputError(f"record must be a folder, and {self.path} is a file. Choose another.")
        if not os.path.exists(path):
            if any(self.path.glob("step-*/batch-*")):
                raise InputError(
                    f"{self.path} holds a record's batches but no {MANIFEST}. It is untouched: "
                    "restore that file, or choose another folder."
                )
            return None
        manifest = read_json(path)
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise InputError(
                f"{path} is not a record's manifest. It is untouched: choose another folder."
            )
        if manifest.get("version") != VERSION:
            raise InputError(
                f"This release reads records of version {VERSION}; {path} has version "
                f"{manifest.get('version')!r:.20}. It is untouched: upgrade qiskit-qvpde."
            )
        with reading(path):
            manifest["gates"], _ = int(manifest["gates"]), int(manifest["entropy"])
            if not all(names <= manifest[part].keys() for part, names in _NEEDED.items()):
                raise KeyError
        return manifest


def replayed_options(path: str | os.PathLike[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that an offline run takes from its record, beside those it was given.

    Those are the seed, and whatever a device's own defaults may have decided.
    """
    if (manifest := RecordFolder(path).manifest) is None:
        return {}
    settings, construction = manifest["settings"], manifest["identity"]["construction"]
    options = {"seed": settings["seed"], "construction": given["construction"] or construction}
    if given["shots"] is None and given["total_shots"] is None:
        name = "total_shots" if settings["total_shots"] else "shots"
        options[name] = settings[name]
    return options


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Blame one of a record's own files if its data lack what they should hold."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{path} is damaged. It is untouched: restore it from a copy.") from None


def now() -> str:
    """Return the time in ISO 8601."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def as_json(data: Mapping[str, Any] | list[Any]) -> bytes:
    """Write JSON with a line for each item of a list, which suits both people and diffs."""

    def lines(value: Any, indent: str) -> str:
        if not (isinstance(value, list) and value):
            return json.dumps(value)
        return "[\n" + ",\n".join(f"{indent} {json.dumps(v)}" for v in value) + f"\n{indent}]"

    if isinstance(data, list):
        return f"{lines(data, '')}\n".encode()
    fields = ",\n".join(f" {json.dumps(key)}: {lines(v, ' ')}" for key, v in data.items())
    return f"{{\n{fields}\n}}\n".encode()
