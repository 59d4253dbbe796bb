"""The stand-in's answers to version 0.4 of IonQ's API."""

from __future__ import annotations

import itertools
import json
import threading
import time
import uuid
from collections import deque
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any

import numpy as np

from ._jobs import AcceptedJob, Ending, JobProgress
from ._noise import device_noise
from ._request import CONNECTIVITY, QUBITS, VERSION, HttpError, gates_of, read_job
from ._sessions import Session, cost_of, estimate, now
from ._simulation import Simulator

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

_PAGE = 25
_FINAL = ("completed", "failed", "canceled")


class LostReplyError(Exception):
    """A job was accepted, but after `delay` seconds its reply is `status`, or nothing at all."""

    def __init__(self, delay: float, status: int | None) -> None:
        self.delay, self.status = delay, status


class Service:
    """Accepts, simulates and reports jobs, and suffers the faults queued for it.

    Each queue of faults has one item for each coming request or job, `None` where all is well.
    """

    def __init__(
        self, token: str, noise: NoiseModel | None, seed: int | None, shuffle: bool
    ) -> None:
        self.queue_time = 0.0
        self.request_faults: deque[HttpError | None] = deque()
        self.reply_faults: deque[LostReplyError | None] = deque()
        self.endings: deque[Ending | None] = deque()
        self.lock = threading.RLock()
        self._token, self._noise, self._shuffle = token, noise, shuffle
        self._seeds = np.random.SeedSequence(seed)
        self._runs: dict[str, JobProgress] = {}
        self._simulators: dict[str | None, Simulator] = {}
        self._sessions: dict[str, Session] = {}
        self._worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="IonQStandIn")

    def close(self) -> None:
        """Drop the jobs that are not yet simulated."""
        self._worker.shutdown(cancel_futures=True)

    def jobs(self) -> list[AcceptedJob]:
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
    ) -> dict[str, Any] | list[Any]:
        """Return the reply to a request, or raise `HttpError` or `LostReplyError`."""
        version, *route = path.strip("/").split("/")
        if version != VERSION:
            raise HttpError(404, f"The stand-in serves /{VERSION} only.")
        match method, route:
            case "GET", ["backends", name, *_] if name not in QUBITS:
                raise HttpError(404, f"Unknown backend {name}.")
            case "GET", ["backends", name]:
                return _backend(name)
            case "GET", ["backends"]:
                return list(map(_backend, QUBITS))
        if authorization != f"apiKey {self._token}":
            raise HttpError(401, "Invalid key: the stand-in accepts only its own token.")
        with self.lock:
            if self.request_faults and (fault := self.request_faults.popleft()):
                raise HttpError(fault.status, str(fault), fault.retry_after)
            match method, route:
                case "POST", ["jobs"]:
                    return self._create(body)
                case "GET", ["jobs", "estimate"]:
                    return estimate(query)
                case "GET", ["jobs"] if "parent_job_id" in query:
                    return self._list_children(self._run(query["parent_job_id"]), query.get("next"))
                case "GET", ["jobs"]:
                    return self._list(query)
                case "GET", ["jobs", job_id]:
                    run, place = self._find(job_id)
                    if place is None:
                        return self._describe(run)
                    return {**run.summary(place), "child_job_ids": None}
                case "GET", ["jobs", job_id, "artifacts" | "results", "probabilities", *_]:
                    run, place = self._find(job_id)
                    return self._results(run) if place is None else run.shares()[place]
                case "GET", ["jobs", job_id, "artifacts" | "results", "shots"]:
                    run, place = self._find(job_id)
                    return run.shots(place or 0)
                case "GET", ["backends", name, "characterizations"]:
                    pairs = CONNECTIVITY.get(name) or itertools.combinations(range(QUBITS[name]), 2)
                    latest = {"backend": name, "qubits": QUBITS[name], "connectivity": [*pairs]}
                    return {"characterizations": [latest], "pages": 1}
                case "POST", ["sessions"]:
                    return self._open(body)
                case "GET", ["sessions", session_id]:
                    return self._session(session_id).describe()
                case "POST", ["sessions", session_id, "end"]:
                    session = self._session(session_id)
                    session.ended = session.ended or now()
                    return session.describe()
                case "PUT", ["jobs", job_id, "status", "cancel"]:
                    return self.cancel(job_id)
        raise HttpError(404, f"The stand-in does not serve {method} {path}.")

    def _open(self, body: bytes) -> dict[str, Any]:
        try:
            fields = json.loads(body)
            session = Session(fields["backend"], fields.get("settings") or {})
        except (ValueError, KeyError, TypeError) as error:
            raise HttpError(400, f"Malformed session: {error!r}.") from None
        return self._sessions.setdefault(session.id, session).describe()

    def _session(self, session_id: str) -> Session:
        if session_id not in self._sessions:
            raise HttpError(404, "Session not found.")
        return self._sessions[session_id]

    def _create(self, body: bytes) -> dict[str, Any]:
        fields, circuits = read_job(body)
        job = AcceptedJob(
            id=str(uuid.uuid4()),
            name=fields.get("name"),
            backend=fields["backend"],
            shots=fields["shots"],
            qubits=fields["input"]["qubits"],
            circuits=circuits,
            noise=fields.get("noise"),
            settings=fields.get("settings") or {},
            metadata=fields.get("metadata") or {},
            session_id=fields.get("session_id"),
        )
        if job.session_id is not None:
            widths = [len(c + t) for circuit in circuits for _, c, t in circuit.gates]
            ones = widths.count(1)
            cost = cost_of(job.backend, job.shots, ones, len(widths) - ones)
            self._session(job.session_id).admit(cost)
        fixed = (job.noise or {}).get("seed")
        run = self._runs[job.id] = JobProgress(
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
        return {"id": job.id, "status": "submitted", "session_id": job.session_id}

    def _simulate(self, run: JobProgress) -> None:
        try:
            if (device := run.device) not in self._simulators:
                noise = None if device is None else self._noise or device_noise(device)
                self._simulators[device] = Simulator(noise)
            run.distributions = self._simulators[device].run(run.job.circuits)
        except Exception as error:  # Whatever goes wrong, the job must end and say why.
            run.ending = Ending("failed", {"code": "SimulationError", "message": str(error)})

    def _run(self, job_id: str) -> JobProgress:
        if job_id not in self._runs:
            raise HttpError(404, "Job not found.")
        return self._update(self._runs[job_id])

    def _find(self, job_id: str) -> tuple[JobProgress, int | None]:
        """Return the job with an id, or the parent and the place of the child with it."""
        for run in () if job_id in self._runs else self._runs.values():
            if (place := run.place_of(job_id)) is not None:
                return self._update(run), place
        return self._run(job_id), None

    def _update(self, run: JobProgress) -> JobProgress:
        if run.job.status not in _FINAL and time.time() >= run.submitted + self.queue_time:
            simulated = "started" if run.distributions is None else "completed"
            run.job.status = simulated if run.ending is None else run.ending.status
        return run

    def _list(self, query: dict[str, str]) -> dict[str, Any]:
        # qiskit-ionq asks for "queued" jobs, which the API calls ready.
        status = query.get("status", "").replace("queued", "ready")
        runs = (self._update(run) for run in reversed(self._runs.values()))
        runs = (run for run in runs if status in ("", run.job.status))
        runs = (run for run in runs if query.get("session_id") in (None, run.job.session_id))
        return _page((run.summary() for run in runs), query.get("next"))

    def _list_children(self, run: JobProgress, start: str | None) -> dict[str, Any]:
        return _page(map(run.summary, run.places if run.multiple else ()), start)

    def _describe(self, run: JobProgress) -> dict[str, Any]:
        children = [*map(run.child, run.places)] if run.multiple else None
        return {**run.summary(), "child_job_ids": children}

    def _results(self, run: JobProgress) -> dict[str, Any]:
        shares = run.shares()
        if not run.multiple:
            return shares[0]
        order = [*run.places]
        if self._shuffle:
            np.random.default_rng(run.seed).shuffle(order)
        return {run.child(place): shares[place] for place in order}


def _backend(name: str) -> dict[str, Any]:
    return {
        "backend": name,
        "qubits": QUBITS[name],
        "status": "available",
        "average_queue_time": 0,
        "last_updated": now(),
        "supported_gates": gates_of(name, "qis"),
        "supported_native_gates": gates_of(name, "native"),
    }


def _page(jobs: Iterable[dict[str, Any]], start: str | None) -> dict[str, Any]:
    rest = itertools.dropwhile(lambda job: start not in (None, job["id"]), jobs)
    page = list(itertools.islice(rest, _PAGE + 1))
    return {"jobs": page[:_PAGE], "next": page[_PAGE]["id"] if page[_PAGE:] else None}
