"""The stand-in's jobs, and its answers to version 0.4 of IonQ's API."""

from __future__ import annotations

import itertools
import threading
import time
import uuid
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._noise import trapped_ion_noise
from ._request import QUBITS, Circuit, HttpError, read_job
from ._simulation import Distribution, Simulator

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

VERSION = "v0.4"
_PAGE = 25
_FINAL = ("completed", "failed", "canceled")


class LostReplyError(Exception):
    """A job was accepted, but after `delay` seconds its reply is `status`, or nothing at all."""

    def __init__(self, delay: float, status: int | None) -> None:
        self.delay, self.status = delay, status


class Ending(NamedTuple):
    """How a job ends if it does not complete."""

    status: str
    failure: dict[str, str] | None = None


@dataclass(eq=False)
class Job:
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


@dataclass
class _Run:
    """The private side of a job."""

    job: Job
    multiple: bool
    names: list[str | None]
    seed: np.random.SeedSequence
    ending: Ending | None
    submitted: float = field(default_factory=time.time)
    distributions: list[Distribution] | None = None

    @property
    def ideal(self) -> bool:
        model = (self.job.noise or {}).get("model", "ideal")
        return self.job.backend == "simulator" and model == "ideal"

    @property
    def children(self) -> list[str]:
        """Ids that sort in another order than the circuits, as random ones would."""
        steps = range(1, len(self.job.circuits) + 1)
        head, tail = int(self.job.id[:8], 16), self.job.id[8:]
        return [f"{(head + 0x9E3779B1 * step) % 2**32:08x}{tail}" for step in steps]


class Service:
    """Accepts, simulates and reports jobs, and suffers the faults queued for it.

    Each queue of faults has one item for each coming request or job, `None` where all is well.
    """

    def __init__(self, token: str, noise: NoiseModel | None, seed: int | None) -> None:
        self.queue_time = 0.0
        self.request_faults: deque[HttpError | None] = deque()
        self.reply_faults: deque[LostReplyError | None] = deque()
        self.endings: deque[Ending | None] = deque()
        self.lock = threading.RLock()
        self._token, self._noise = token, noise
        self._seeds = np.random.SeedSequence(seed)
        self._runs: dict[str, _Run] = {}
        self._simulators: dict[bool, Simulator] = {}
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="IonQStandIn")

    def close(self) -> None:
        """Drop the jobs that are not yet simulated."""
        self._worker.shutdown(cancel_futures=True)

    def jobs(self) -> list[Job]:
        """Return every job, oldest first."""
        with self.lock:
            return [self._update(run).job for run in self._runs.values()]

    def cancel(self, job_id: str) -> dict[str, Any]:
        """Cancel a job, unless it has ended."""
        with self.lock:
            run = self._run(job_id)
            if run.job.status not in _FINAL:
                run.job.status = "canceled"
            return {"id": job_id, "status": run.job.status}

    def answer(
        self, method: str, path: str, query: dict[str, str], authorization: str, body: bytes
    ) -> dict[str, Any]:
        """Return the reply to a request, or raise `HttpError` or `LostReplyError`."""
        version, *route = path.strip("/").split("/")
        if version != VERSION:
            raise HttpError(404, f"The stand-in serves /{VERSION} only.")
        match method, route:
            case "GET", ["backends", name]:
                if name not in QUBITS:
                    raise HttpError(404, f"Unknown backend {name}.")
                return {"backend": name, "status": "available", "qubits": QUBITS[name]}
        if authorization != f"apiKey {self._token}":
            raise HttpError(401, "Invalid key: the stand-in accepts only its own token.")
        with self.lock:
            if self.request_faults and (fault := self.request_faults.popleft()):
                raise HttpError(fault.status, str(fault), fault.retry_after)
            match method, route:
                case "POST", ["jobs"]:
                    return self._create(body)
                case "GET", ["jobs"] if "parent_job_id" in query:
                    return self._list_children(self._run(query["parent_job_id"]), query.get("next"))
                case "GET", ["jobs"]:
                    return self._list(query.get("next"))
                case "GET", ["jobs", job_id]:
                    return self._describe(self._run(job_id))
                case "GET", ["jobs", job_id, "results", "probabilities", *_]:
                    return self._results(self._run(job_id))
                case "PUT", ["jobs", job_id, "status", "cancel"]:
                    return self.cancel(job_id)
        raise HttpError(404, f"The stand-in does not serve {method} {path}.")

    def _create(self, body: bytes) -> dict[str, Any]:
        fields, circuits = read_job(body)
        job = Job(
            id=str(uuid.uuid4()),
            name=fields.get("name"),
            backend=fields["backend"],
            shots=fields["shots"],
            qubits=fields["input"]["qubits"],
            circuits=circuits,
            noise=fields.get("noise"),
            settings=fields.get("settings") or {},
            metadata=fields.get("metadata") or {},
        )
        fixed = (job.noise or {}).get("seed")
        run = self._runs[job.id] = _Run(
            job,
            multiple=fields["type"] == "ionq.multi-circuit.v1",
            names=[entry.get("name") for entry in fields["input"].get("circuits", ())],
            seed=self._seeds.spawn(1)[0] if fixed is None else np.random.SeedSequence(fixed),
            ending=self.endings.popleft() if self.endings else None,
        )
        if run.ending is None:
            self._worker.submit(self._simulate, run)
        if self.reply_faults and (fault := self.reply_faults.popleft()):
            raise LostReplyError(fault.delay, fault.status)
        return {"id": job.id, "status": "submitted", "session_id": None}

    def _simulate(self, run: _Run) -> None:
        try:
            if run.ideal not in self._simulators:
                noise = None if run.ideal else self._noise or trapped_ion_noise()
                self._simulators[run.ideal] = Simulator(noise)
            run.distributions = self._simulators[run.ideal].run(run.job.circuits)
        except Exception as error:  # Whatever goes wrong, the job must end and say why.
            run.ending = Ending("failed", {"code": "SimulationError", "message": str(error)})

    def _run(self, job_id: str) -> _Run:
        if job_id not in self._runs:
            raise HttpError(404, "Job not found.")
        return self._update(self._runs[job_id])

    def _update(self, run: _Run) -> _Run:
        if run.job.status not in _FINAL and time.time() >= run.submitted + self.queue_time:
            simulated = "started" if run.distributions is None else "completed"
            run.job.status = simulated if run.ending is None else run.ending.status
        return run

    def _list(self, start: str | None) -> dict[str, Any]:
        ids = itertools.dropwhile(lambda job_id: start not in (None, job_id), reversed(self._runs))
        page = list(itertools.islice(ids, _PAGE + 1))
        jobs = [self._summarize(self._run(job_id)) for job_id in page[:_PAGE]]
        return {"jobs": jobs, "next": page[_PAGE] if page[_PAGE:] else None}

    def _list_children(self, run: _Run, start: str | None) -> dict[str, Any]:
        parent = run.job
        children = [
            {"id": child, "name": name, "status": parent.status, "parent_job_id": parent.id}
            for child, name in zip(run.children, run.names, strict=False)
        ]
        rest = list(itertools.dropwhile(lambda child: start not in (None, child["id"]), children))
        return {"jobs": rest[:_PAGE], "next": rest[_PAGE]["id"] if rest[_PAGE:] else None}

    def _summarize(self, run: _Run) -> dict[str, Any]:
        job = run.job
        url = f"/{VERSION}/jobs/{job.id}/results/probabilities" + "/aggregated" * run.multiple
        return {
            "id": job.id,
            "name": job.name,
            "type": "ionq.multi-circuit.v1" if run.multiple else "ionq.circuit.v1",
            "status": job.status,
            "backend": job.backend,
            "shots": job.shots,
            "metadata": job.metadata,
            "settings": job.settings,
            "parent_job_id": None,
            "submitted_at": datetime.fromtimestamp(run.submitted, UTC).isoformat(),
            "execution_duration_ms": 0,
            "stats": {"qubits": job.qubits, "circuits": len(job.circuits)},
            "failure": run.ending.failure if run.ending and job.status == "failed" else None,
            "results": {"probabilities": {"url": url}} if job.status == "completed" else None,
        }

    def _describe(self, run: _Run) -> dict[str, Any]:
        return {**self._summarize(run), "child_job_ids": run.children if run.multiple else None}

    def _results(self, run: _Run) -> dict[str, Any]:
        if run.job.status != "completed" or run.distributions is None:
            raise HttpError(409, f"The job is {run.job.status}, and has no results.")
        # The job's own seed gives the same shots at each request, so none need be stored.
        rng, shots, results = np.random.default_rng(run.seed), run.job.shots, []
        for outcomes, probabilities in run.distributions:
            shares = probabilities if run.ideal else rng.multinomial(shots, probabilities) / shots
            seen = shares > 0
            results.append(dict(zip(outcomes[seen], shares[seen].tolist(), strict=True)))
        if not run.multiple:
            return results[0]
        children = run.children
        return {children[index]: results[index] for index in rng.permutation(len(results))}
