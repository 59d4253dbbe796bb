"""A job that the stand-in accepted, and how the API describes it and its results."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from ._request import VERSION, Circuit, HttpError
from ._simulation import Outcomes

_STRIDE = 0x9E3779B1
_AGGREGATE = "ionq.result.probabilities-aggregate.json.v1"
_PROBABILITIES, _SHOTS = "ionq.result.probabilities.json.v1", "ionq.result.shots.json.v1"


class Ending(NamedTuple):
    """How a job ends if it does not complete."""

    status: str
    failure: dict[str, str] | None = None


@dataclass(eq=False)
class AcceptedJob:
    """A job that the stand-in accepted.

    Attributes:
        id: The job's id.
        name: The name that the request gave it.
        backend: Such as `"simulator"` or `"qpu.forte-1"`.
        shots: Shots for each circuit.
        qubits: The declared width.
        circuits: Each circuit's `gateset`, `gates` and `angles`.
        noise: The simulator's noise settings, if any.
        settings: The request's settings, such as debiasing.
        metadata: The request's metadata.
        status: The status as last reported or inspected.
        session_id: The session that it belongs to, if any.
    """

    id: str
    name: str | None
    backend: str
    shots: int
    qubits: int
    circuits: list[Circuit] = field(repr=False)
    noise: dict[str, Any] | None = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    metadata: dict[str, str] = field(repr=False)
    status: str = "ready"
    session_id: str | None = field(default=None, repr=False)


@dataclass
class JobProgress:
    """The private side of a job. A `place` picks one of its children, and `None` the job itself."""

    job: AcceptedJob
    multiple: bool
    names: list[str | None]
    seed: np.random.SeedSequence
    ending: Ending | None
    submitted: float = field(default_factory=time.time)
    distributions: list[Outcomes] | None = None

    @property
    def device(self) -> str | None:
        """The device whose noise it suffers, or `None` on the ideal simulator."""
        if self.job.backend != "simulator":
            return self.job.backend.removeprefix("qpu.")
        model = (self.job.noise or {}).get("model", "ideal")
        return None if model == "ideal" else model

    def child(self, place: int) -> str:
        """Return a child's id. Like random ones, the ids do not sort as the circuits do."""
        return f"{(int(self.job.id[:8], 16) + _STRIDE * (place + 1)) % 2**32:08x}{self.job.id[8:]}"

    def place_of(self, child: str) -> int | None:
        """Return the place of the child with an id, if it is one of this job's."""
        if not self.multiple or child[8:] != self.job.id[8:]:
            return None
        return next((place for place in self.places if self.child(place) == child), None)

    @property
    def places(self) -> range:
        """The places of its circuits."""
        return range(len(self.job.circuits))

    def summary(self, place: int | None = None) -> dict[str, Any]:
        """Return the job or a child, as the API lists it."""
        job, is_child = self.job, place is not None
        own_id = job.id if place is None else self.child(place)
        is_parent = self.multiple and not is_child
        unknown = ("started_at", "completed_at", "project_id", "predicted_wait_time_ms")
        return {
            **dict.fromkeys((*unknown, "predicted_execution_duration_ms")),
            **({"noise": job.noise} if job.noise else {}),
            "id": own_id,
            "name": job.name if place is None else self.names[place],
            "type": "ionq.multi-circuit.v1" if is_parent else "ionq.circuit.v1",
            "status": job.status,
            "backend": job.backend,
            "dry_run": False,
            "submitter_id": "stand-in",
            "session_id": job.session_id,
            "shots": job.shots,
            "metadata": job.metadata,
            "settings": job.settings,
            "parent_job_id": job.id if is_child else None,
            "submitted_at": datetime.fromtimestamp(self.submitted, UTC).isoformat(),
            "execution_duration_ms": 0,
            "stats": {"qubits": job.qubits, "circuits": len(job.circuits) if is_parent else 1},
            "output": {},
            "failure": self.ending.failure if self.ending and job.status == "failed" else None,
            "results": self._artifacts(own_id, is_parent) if job.status == "completed" else None,
        }

    def shares(self) -> list[dict[str, float]]:
        """Return each circuit's share of each outcome."""
        if self.job.status != "completed" or self.distributions is None:
            raise HttpError(409, f"The job is {self.job.status}, and has no results.")
        # The job's own seed gives the same shots at each request, so none need be stored.
        rng, shots, results = np.random.default_rng(self.seed), self.job.shots, []
        for outcomes, chances in self.distributions:
            shares = chances if self.device is None else rng.multinomial(shots, chances) / shots
            seen = shares > 0
            results.append(dict(zip(outcomes[seen], shares[seen].tolist(), strict=True)))
        return results

    def shots(self, place: int) -> list[str]:
        """Return the outcome of each of a circuit's shots."""
        shares = self.shares()[place]
        counts = [round(fraction * self.job.shots) for fraction in shares.values()]
        return np.random.default_rng(self.seed).permutation(np.repeat([*shares], counts)).tolist()

    def _artifacts(self, own_id: str, is_parent: bool) -> dict[str, Any]:
        formats = {"probabilities": _AGGREGATE if is_parent else _PROBABILITIES}
        if self.device is not None and not is_parent:
            formats["shots"] = _SHOTS
        results = {}
        for kind, name in formats.items():
            results[name] = {"id": kind, "format": name, "media_type": "application/json"}
            # qiskit-ionq 1.1 reads only the older route.
            url = f"/{VERSION}/jobs/{own_id}/results/{kind}" + "/aggregated" * is_parent
            results[kind] = {**results[name], "url": url}
        return results
