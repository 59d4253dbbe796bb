"""A log on disk of the jobs that a run has paid for, so that no rerun pays again."""

from __future__ import annotations

import json
import os
import time
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from .._errors import InputError
from .files import locked, sync_folder

if TYPE_CHECKING:
    from .records.record_folder import RecordFolder

FORMAT, VERSION = "qiskit-qvpde journal", 1
ENDING = "-end"


@dataclass
class Entry:
    """One attempt to run one job.

    Attributes:
        token: A unique mark that the job carries, by which it is found if its id never arrives.
        digest: A hash of the circuits, shots and backend settings of the job's whole call.
        time: When the attempt began, in seconds since the epoch.
        attempt: The folder in the run's record that holds its circuits, if there is a record.
        placements: Where on the device each circuit of its call was put, by the circuit's key.
        job_id: The service's name for the job, once known.
        results: What each circuit gave, as JSON data, once known.
        lost: Whether the job was refused, failed or was cancelled, and so must run again.
    """

    token: str
    digest: str
    time: float
    job_id: str | None = None
    results: list[Any] | None = None
    lost: bool = False
    attempt: str | None = None
    placements: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The name or tag that the job bears on the service."""
        return f"qvpde-{self.token}"

    @property
    def is_open(self) -> bool:
        """Whether the job may yet give results."""
        return self.results is None and not self.lost


class Journal:
    """Append-only JSON lines, each on disk before the run goes on.

    A job's position is the label given to `begin`, the number of calls finished since, and its
    chunk within the call. The file appears on first use and is locked until `close`. Using a
    closed journal opens it again.

    Args:
        path: The file, or `None` to keep the log in memory only.

    Attributes:
        content: A digest of the coming call's circuits as they were before transpiling. A runner
            whose layouts follow the day's calibration knows its calls by this.
        record: Where each call's circuits and counts are kept by that same position, if anywhere.
        past_limit: The part that a limit on iterations cuts off. The calls that end the run there
            take a label of their own, which leaves that part free for a run with a higher limit.
        attempt: The folder there that holds the coming call's circuits.
        placements: Where the coming call's circuits run, if `placed` has been asked.
        has_moved: Whether an earlier run sent this call's jobs to other qubits than today's.

    Raises:
        InputError: If the file is not a journal, is from a newer release, or is in use.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser().absolute()
        self._file: IO[bytes] | None = None
        self._held = ExitStack()
        self._entropy: int | None = None
        self._gates: int | None = None
        self._calls: dict[tuple[str, int], dict[int, Entry]] = {}
        self._by_token: dict[str, Entry] = {}
        self.content, self.attempt = "", ""
        self.past_limit: str | None = None
        self.record: RecordFolder | None = None
        self.begin("")
        if self.path is not None and self.path.exists():
            self._open()

    def entropy(self, default: int) -> int:
        """Return the first value ever given, so that an unseeded run replays identically."""
        self._open()
        if self._entropy is None:
            self._append(event="entropy", value=int(default), gates=self._gates)
        assert self._entropy is not None
        return self._entropy

    def gate_version(self, default: int) -> int | None:
        """Return the `GateVersion` that the run began under. `entropy` stores a new run's."""
        if self._entropy is None:
            self._gates = default
        return self._gates

    def begin(self, label: str) -> None:
        """Start a part of the run, such as a time step, whose calls count from zero."""
        self._label, self._call = label + ENDING * (label == self.past_limit), 0
        self.placements, self.has_moved = dict[str, str](), False

    def advance(self) -> None:
        """Move to the next call. A call that raises stays in place, so it can be repeated."""
        self._call += 1
        self.placements, self.has_moved = {}, False

    @property
    def position(self) -> tuple[str, int]:
        """The label of this part of the run, and the number of calls that it has finished."""
        return self._label, self._call

    def jobs_at(self, position: tuple[str, int]) -> dict[int, Entry]:
        """Return, by chunk, a call's jobs that are finished or may still finish."""
        entries = self._calls.get(position, {})
        return {chunk: entry for chunk, entry in entries.items() if not entry.lost}

    def placed(self, today: dict[str, str]) -> dict[str, str]:
        """Return where the coming call's circuits run: as today, unless its jobs have been sent."""
        self._open()
        sent = [entry.placements for entry in self.jobs_at(self.position).values()]
        self.placements = sent[0] if sent else today
        self.has_moved = bool(self.placements) and self.placements != today
        return self.placements

    def recall(self, digest: str) -> dict[int, Entry]:
        """Return, by chunk, this call's jobs that are finished or may still finish.

        Raises:
            InputError: If those jobs ran something other than `digest` describes.
        """
        self._open()
        kept = self.jobs_at(self.position)
        # Earlier releases wrote only a digest's first part.
        if not all(digest.startswith(entry.digest) for entry in kept.values()):
            raise InputError(
                f"A journal serves one run, but {self.path} holds other circuits, shots or backend "
                f"settings at {self._label or 'the start'}, call {self._call + 1}. Nothing more "
                "was submitted. Restore the earlier problem and settings to reuse its jobs, or "
                "give this run a new journal."
            )
        return kept

    def intend(self, chunk: int, digest: str) -> Entry:
        """Record that a job is about to be sent."""
        token, notes = uuid.uuid4().hex, {"attempt": self.attempt, "placements": self.placements}
        self._append(
            event="intent",
            token=token,
            label=self._label,
            call=self._call,
            chunk=chunk,
            digest=digest,
            time=round(time.time(), 3),
            **{name: value for name, value in notes.items() if value},
        )
        return self._by_token[token]

    def submitted(self, entry: Entry, job_id: str) -> None:
        """Record the id of a job that the service accepted."""
        self._append(event="submitted", token=entry.token, id=job_id)

    def completed(self, entry: Entry, results: list[Any]) -> None:
        """Record a job's results. A plain number is the fraction of shots that read 1."""
        field = "ones" if all(isinstance(result, float) for result in results) else "results"
        self._append(event="completed", token=entry.token, **{field: results})

    def lost(self, entry: Entry, reason: str) -> None:
        """Record that a job will never give results."""
        self._append(event="lost", token=entry.token, reason=reason)

    def what_is_kept(self, entries: dict[int, Entry], total: int) -> str:
        """Say what a rerun would find of a call's jobs, which number `total`."""
        live = [entry for entry in entries.values() if not entry.lost]
        if self.path is not None:
            done = sum(entry.results is not None for entry in live)
            return (
                f"The journal {self.path} keeps every earlier result and, of this batch's "
                f"{total} jobs, {done} finished and {len(live) - done} sent. Run again with it to "
                "collect those and submit only the rest."
            )
        names = [entry.job_id or entry.name for entry in live if entry.results is None]
        listed = ", ".join(names[:10]) + (f" and {len(names) - 10} more" if names[10:] else "")
        return (
            f"Jobs that may still run and be charged: {listed}. " if names else ""
        ) + "This run has no journal, so running again submits every job anew."

    def close(self) -> None:
        """Release the file and the record for other runs."""
        self._held.close()
        self._file = None
        if self.record is not None:
            self.record.close()

    def _append(self, **record: object) -> None:
        self._open()
        if self._file is not None:
            _write(self._file, _line(record))
        self._apply(record)

    def _apply(self, record: dict[str, Any]) -> None:
        match record["event"]:
            case "entropy":
                self._entropy, self._gates = int(record["value"]), record.get("gates")
            case "intent":
                entry = Entry(record["token"], record["digest"], float(record["time"]))
                self._by_token[entry.token], entry.attempt = entry, record.get("attempt")
                entry.placements = record.get("placements", {})
                call = self._calls.setdefault((record["label"], record["call"]), {})
                call[record["chunk"]] = entry
            case "submitted":
                self._by_token[record["token"]].job_id = record["id"]
            case "completed":
                results = record.get("results") or map(float, record["ones"])
                self._by_token[record["token"]].results = list(results)
            case "lost":
                self._by_token[record["token"]].lost = True
            case event:
                raise KeyError(event)

    def _open(self) -> None:
        if self.path is None or self._file is not None:
            return
        with ExitStack() as held:
            held.enter_context(locked(self.path, "journal"))
            try:
                file = held.enter_context(self.path.open("a+b"))
            except OSError as error:
                raise InputError(
                    f"A journal must be a writable file in a writable folder; opening {self.path} "
                    f"gave: {error.strerror}. Choose another path."
                ) from None
            self._load(file)
            self._file, self._held = file, held.pop_all()

    def _load(self, file: IO[bytes]) -> None:
        self._entropy, self._calls, self._by_token = None, {}, {}
        header = _line({"format": FORMAT, "version": VERSION})
        file.seek(0)
        first = file.readline(1000)
        if first != header and header.startswith(first):
            file.truncate(0)
            _write(file, header)
            sync_folder(Path(file.name).parent)
            return
        self._check_header(first)
        intact = len(first)
        for number, line in enumerate(file.readlines(), start=2):
            if not line.endswith(b"\n"):
                # A crash cut this line short, so nothing has acted on it.
                file.truncate(intact)
                break
            try:
                self._apply(json.loads(line))
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"Line {number} of the journal {self.path} is damaged. The file is untouched: "
                    "repair that line or restore a copy, and its jobs are kept."
                ) from None
            intact += len(line)

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            version = header["version"] if header["format"] == FORMAT else None
        except (ValueError, KeyError, TypeError):
            version = None
        if version is None:
            raise InputError(
                f"{self.path} exists and is not a journal. It is untouched: choose another path."
            )
        if version != VERSION:
            raise InputError(
                f"This release reads journals of version {VERSION}; {self.path} has version "
                f"{version}. It is untouched: upgrade qiskit-qvpde, or choose another path."
            )


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode() + b"\n"


def _write(file: IO[bytes], line: bytes) -> None:
    file.seek(0, os.SEEK_END)
    file.write(line)
    file.flush()
    os.fsync(file.fileno())
