"""Amazon Braket's backends: their limits, and the tasks of which their jobs are made.

A job of qiskit-braket-provider is either one task for each circuit, or one *program set* for all.
The provider cannot read a program set that it has fetched again, nor a job in which only some
circuits failed, so results are read from the tasks themselves.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from qiskit.providers import BackendV2, JobV1

from .batch import Job, Limits
from .primitives import derives_from, option
from .qiskit_jobs import JobSource
from .request import Histogram, as_data

_ENDED = {"COMPLETED", "FAILED", "CANCELLED"}


def limits_of(backend: BackendV2) -> Limits:
    """Return the limits that a Braket device declares, and none for any other backend."""
    # The provider has no public name for its device.
    properties = option(backend, "_device", "properties")
    shots: Any = option(properties, "service", "shotsRange") or (0, 0)
    actions: Any = option(properties, "action") or {}
    limits = Limits(shots[1] or None)
    for action in actions.values():
        stated: Any = (option(action, f"maximum{name}") for name in ("Executables", "TotalShots"))
        limits = limits.within(Limits(None, *(limit or None for limit in stated)))
    return limits


def source_of(backend: BackendV2) -> JobSource | None:
    """Return the way back to a backend's jobs, if they run on Braket's service."""
    if not derives_from(backend, "BraketAwsBackend"):
        return None
    return JobSource(backend.retrieve_job, parts=_Tasks(backend))


class _Tasks(NamedTuple):
    backend: BackendV2

    def read(self, handle: JobV1, rows: int) -> list[Any] | None:
        """Return each row's counts, with `None` for one that failed, once all tasks have ended."""
        tasks = handle._tasks if isinstance(handle._tasks, list) else [handle._tasks]
        if not all(task.state() in _ENDED for task in tasks):
            return None
        found = []
        for task in tasks:
            if hasattr(result := task.result(), "entries"):
                found += [option(program[0], "counts") for program in result.entries]
            elif result is None and task.state() == "COMPLETED":
                raise LookupError(f"task {task.id} is complete, but its results did not arrive")
            else:
                found.append(option(result, "measurement_counts"))
        # A program set that never ran has no entry for each of its circuits.
        return list(map(_as_data, found)) if any(found) else [None] * rows

    def send(self, job: Job) -> JobV1:
        """Send some of a job's rows again."""
        bound = [c.assign_parameters(row) for c, values in job.batches for row in values]
        return self.backend.run(bound, shots=job.shots)


def _as_data(counts: Mapping[str, int] | Any) -> Any:
    if not counts:
        return None
    # Braket writes the first bit on the left.
    return as_data([Histogram.of([int(key[::-1], 2) for key in counts], [*counts.values()])])[0]
