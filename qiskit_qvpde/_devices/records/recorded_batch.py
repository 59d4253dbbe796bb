"""One call to a device in a record: read it back, or keep its circuits and then their counts."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._errors import CountsNeeded, InputError
from ..batch import DEFAULT_SHOTS, Sent
from ..journal import ENDING, Journal
from ..request import Histogram
from .circuit_files import Transpiled, as_qpy
from .counts import as_table, read_counts, read_json
from .plausibility import cannot_repeat, objection
from .record_folder import RecordFolder, as_json, now, reading
from .rows import ROUNDING, Row

# What one circuit gave: its counts, or an Estimator's mean and variance.
Reading: TypeAlias = Histogram | tuple[float, float]

_LIST, _COUNTS, _MEANS, _RECEIPT = "batch.json", "counts.json", "means.json", "receipt.json"
_TRUSTED = "trusted"


class Kept(NamedTuple):
    """A batch that has finished.

    Attributes:
        shots: The shots that it took, with any that a vendor added.
        generator: The state in which it left the generator of simulated shots, if it ran here.
    """

    readings: list[Reading]
    shots: int
    generator: dict[str, Any] | None = None


class RecordedBatch:
    """The call at which a journal stands, in that journal's record.

    Nothing is overwritten, so a batch that is sent again in other gates or on other qubits gets a
    further folder, called an attempt. The journal notes the attempt of each job.
    """

    def __init__(self, journal: Journal, rows: Sequence[Row]) -> None:
        assert journal.record is not None
        self._journal, self._record, self._rows = journal, journal.record, rows
        self._position, self._placements = journal.position, journal.placements
        self._attempts = _attempts(journal)

    def recall(self) -> Kept | None:
        """Return what the batch gave, if the record has it.

        Raises:
            InputError: If what it has is damaged, or comes from other circuits.
        """
        if (path := _results(self._attempts)) is None:
            return None
        self._require_same(path.parent)
        if path.name == _MEANS:
            return self._receipted(path, self._means(path))
        bits, shots = zip(*((row.bits, row.shots) for row in self._rows), strict=True)
        histograms = read_counts(path, bits, shots)
        if path.with_name(_RECEIPT).exists():
            return self._receipted(path, [*histograms])
        self._require_plausible(path, histograms)
        return Kept([*histograms], sum(histogram.shots for histogram in histograms))

    def begin(self, shapes: Sequence[Transpiled], task: str) -> None:
        """Write the circuits before they run, given each row's transpiled form.

        Raises:
            CountsNeeded: If the run is offline.
        """
        rows, (step, number) = self._rows, _numbers(self._journal)
        stem = f"step-{step}-batch-{number}"
        names = [f"{index:04d}.qasm" for index in range(len(rows))]
        values = [
            shape.angles(row.angles[None])[0] for row, shape in zip(rows, shapes, strict=True)
        ]
        texts = list(map(Transpiled.qasm, shapes, values))
        circuits = list(map(Transpiled.bound, shapes, values, (f"{stem}-{n[:-5]}" for n in names)))
        digest = hashlib.sha256(
            b"".join(texts) + repr([row.shots for row in rows]).encode()
        ).hexdigest()
        # An attempt with a receipt has had its counts.
        reusable = (
            folder
            for folder, listing in self._attempts.items()
            if listing.get("sha256") == digest and not (folder / _RECEIPT).exists()
        )
        folder = next(reusable, None) or next(
            f for f in _folders(self._journal) if f not in self._attempts
        )
        if folder not in self._attempts:
            listing = {"step": step, "batch": number, "task": task, "placements": self._placements}
            listed = list(map(Row.listed, rows, names, (shape.measured for shape in shapes)))
            listing = self._attempts[folder] = listing | {"sha256": digest, "circuits": listed}
            files = [(_LIST, as_json(listing)), ("circuits.qpy", as_qpy(circuits))]
            self._record.add_folder(folder, [*files, *zip(names, texts, strict=True)])
        if self._record.is_offline:
            raise self._counts_needed(folder, circuits)
        with self._record.writing(folder):
            self._journal.attempt = self._name(folder)

    def keep(self, kept: Kept, device: str, jobs: Sequence[Sent]) -> None:
        """Write what the batch gave, with its jobs."""
        attempt, entries = self._journal.attempt, self._journal.jobs_at(self._position)
        listed = [
            {
                "id": entries[index].job_id if index in entries else name,
                "attempt": entries[index].attempt or attempt if index in entries else attempt,
                "shots": shots,
                "circuits": circuits,
            }
            for index, (name, shots, circuits) in enumerate(jobs)
        ]
        # Jobs that an earlier run sent ran the circuits that it wrote.
        ran = {job["attempt"] for job in listed}
        named = {self._name(folder): folder for folder in self._attempts}
        folder = named[next((name for name in reversed(named) if name in ran), attempt)]
        receipt = {
            "device": device,
            "finished": now(),
            "shots": kept.shots,
            "jobs": listed,
            "sha256": _digest(kept.readings),
            "generator": kept.generator and _generator_as(str, kept.generator),
        }
        # A crash between the two leaves a receipt without counts, which the journal can refill.
        if not (folder / _RECEIPT).exists():
            self._record.add(folder / _RECEIPT, as_json(receipt))
        tables: list[Any] = [
            as_table(found, row.bits)
            if isinstance(found, Histogram)
            else dict(zip(("mean", "variance"), found, strict=True))
            for row, found in zip(self._rows, kept.readings, strict=True)
        ]
        has_counts = isinstance(kept.readings[0], Histogram)
        self._record.add(folder / (_COUNTS if has_counts else _MEANS), as_json(tables))

    def _name(self, folder: Path) -> str:
        return folder.relative_to(self._record.path).as_posix()

    def _require_same(self, folder: Path) -> None:
        with reading(folder / _LIST):
            difference = self._difference(self._attempts[folder]["circuits"])
        if difference:
            raise InputError(
                f"{folder} holds the counts of another run's circuits: {difference}. The record is "
                "untouched. Restore the problem, the settings and the earlier counts that it was "
                "made with, or give this run a new folder."
            )

    def _difference(self, listed: list[Any]) -> str | None:
        """Compare all but the shots, since counts serve however many they are."""
        if len(listed) != len(self._rows):
            return f"its {_LIST} lists {len(listed)}, where this run needs {len(self._rows)}"
        for index, (row, other) in enumerate(zip(self._rows, listed, strict=True)):
            if (distance := row.distance(other)) is None or distance > ROUNDING:
                return f"circuit {index} has other gates or angles than this run needs"
        return None

    def _means(self, path: Path) -> list[Reading]:
        tables = read_json(path)
        with reading(path):
            pairs = [(float(table["mean"]), float(table["variance"])) for table in tables]
        return list(pairs)

    def _receipted(self, path: Path, readings: list[Reading]) -> Kept:
        receipt = read_json(source := path.with_name(_RECEIPT))
        with reading(source):
            digest, shots, state = receipt["sha256"], int(receipt["shots"]), receipt["generator"]
            if state := state and _generator_as(int, state):
                np.random.default_rng().bit_generator.state = state
        if digest != _digest(readings):
            raise InputError(
                f"{path} is not what the device gave: it has been changed, or holds another run's "
                f"counts. Restore it from a copy. To use other counts on purpose, delete "
                f"{_RECEIPT} beside it, and the later batches."
            )
        return Kept(readings, shots, state)

    def _require_plausible(self, path: Path, histograms: list[Histogram]) -> None:
        if path.with_name(_TRUSTED).exists():
            return
        twin = _earlier_counts(self._record, path).setdefault(_digest(histograms), path)
        cause = objection(self._rows, histograms)
        if twin != path:
            listed = _listing(twin.parent)["circuits"]
            with reading(twin.with_name(_LIST)):
                if cannot_repeat(self._rows, histograms, listed):
                    cause = f"they repeat {twin}, whose circuits differ. Run this batch's own"
        if cause:
            raise InputError(
                f"{path} does not hold the counts of this batch's circuits: {cause}. If you are "
                f"sure of them, put an empty file named {_TRUSTED} beside it."
            )

    def _counts_needed(self, folder: Path, circuits: list[Any]) -> CountsNeeded:
        shots, path = [row.shots or DEFAULT_SHOTS for row in self._rows], folder / _COUNTS
        error = CountsNeeded(
            f"Step {_numbers(self._journal)[0]} needs the counts of {len(circuits)} circuit"
            f"{'s' * (len(circuits) != 1)}, with {sum(shots):,} shots in all. They are this "
            f"error's `circuits` and `shots`, and are written in {folder}. Run them, save a JSON "
            f"list with one dict of counts for each as {path}, and make the same call again."
        )
        error.circuits, error.shots, error.path = circuits, shots, path
        return error


def recorded_placements(journal: Journal) -> dict[str, str] | None:
    """Return where the coming call's circuits ran, unless a device is about to run them."""
    if journal.record is None:
        return None
    if (path := _results(attempts := _attempts(journal))) is None:
        return {} if journal.record.is_offline else None
    with reading(path.with_name(_LIST)):
        return dict(attempts[path.parent]["placements"])


def _numbers(journal: Journal) -> tuple[int, int]:
    """Return the coming call's step, and its number within the step."""
    label, call = journal.position
    return int(label.removeprefix("step ").removesuffix(ENDING)), call + 1


def _folders(journal: Journal) -> Iterator[Path]:
    """Yield the names for the coming call's attempts."""
    assert journal.record is not None
    step, number = _numbers(journal)
    ending = ENDING * journal.position[0].endswith(ENDING)
    yield (first := journal.record.path / f"step-{step:04d}{ending}" / f"batch-{number:03d}")
    yield from (first.with_name(f"{first.name}-{k}") for k in itertools.count(2))


def _attempts(journal: Journal) -> dict[Path, dict[str, Any]]:
    return {each: _listing(each) for each in itertools.takewhile(Path.exists, _folders(journal))}


def _results(attempts: Iterable[Path]) -> Path | None:
    paths = (folder / name for folder in attempts for name in (_COUNTS, _MEANS))
    return next(filter(Path.exists, paths), None)


def _listing(folder: Path) -> dict[str, Any]:
    with reading(folder / _LIST):
        listing = read_json(folder / _LIST)
        return listing | {"circuits": list(listing["circuits"])}


def _earlier_counts(record: RecordFolder, path: Path) -> dict[str, Path]:
    """Return the files of counts by their digests. A resumed run has not read the earlier ones."""
    if record.seen is None:
        record.seen = {}
        for other in sorted(record.path.glob(f"step-*/batch-*/{_COUNTS}")):
            if other < path:
                with suppress(InputError, LookupError, TypeError):
                    bits = [len(each["qubits"]) for each in _listing(other.parent)["circuits"]]
                    record.seen.setdefault(
                        _digest(read_counts(other, bits, [1] * len(bits))), other
                    )
    return record.seen


def _digest(readings: Sequence[Reading]) -> str:
    """Hash what circuits gave, however a file spells it."""
    plain = [[np.asarray(part).tolist() for part in found] for found in readings]
    return hashlib.sha256(repr(plain).encode()).hexdigest()


def _generator_as(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Convert a generator's integers of 128 bits, which many JSON tools would round."""
    return state | {"state": {name: kind(value) for name, value in state["state"].items()}}
