"""Requests to IonQ's API, with bounded retries and no trace of the key in any error.

The client supplies the address, headers and credentials. Its own request methods are not used,
since they poll for ever and repeat a submission whose outcome is unknown.
"""

from __future__ import annotations

import json
import re
import time
from collections.abc import Iterator
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import requests
from qiskit.providers import BackendV2
from urllib3.exceptions import ConnectTimeoutError

from ..._errors import BackendError, InputError
from ..batch import JobSize, Price
from ..queue import RefusedError


class Patience(NamedTuple):
    """How long to bear with the service.

    Attributes:
        tries: Attempts at one request.
        first_delay: Seconds before the second attempt. Each later delay doubles.
        first_poll: The shortest time between two looks at a job.
        settle: Seconds that a job may take to appear in the job list.
        reply: Seconds to wait for one reply.
    """

    tries: int
    first_delay: float
    first_poll: float
    settle: float
    reply: float = 60.0


REMOTE = Patience(tries=9, first_delay=1.0, first_poll=0.25, settle=60.0)
# A stand-in on this machine recovers at once, and a rehearsal should not idle.
LOOPBACK = Patience(tries=9, first_delay=0.005, first_poll=0.005, settle=0.5)
# Result formats that map decimal outcomes to probabilities: by child job, or for one circuit.
_FORMATS = ("ionq.result.probabilities-aggregate.json.v1", "ionq.result.probabilities.json.v1")
_LONGEST_DELAY, _LONGEST_RETRY_AFTER, _CLOCK_SKEW = 60.0, 900.0, 86_400.0


class _MissingError(BackendError):
    """Something that the service does not have."""


class _Reply(NamedTuple):
    """The outcome of one request. It holds no exception, since those carry the request's key."""

    data: dict[str, Any] | None
    status: int = 0
    problem: str = ""
    retry_after: float = 0.0
    sent: bool = True

    @property
    def transient(self) -> bool:
        return not 300 <= self.status < 500 or self.status in (408, 409, 429)

    @property
    def refused(self) -> bool:
        return not self.sent or (400 <= self.status < 500 and self.status != 408)


class Api:
    """The service as one call sees it.

    Args:
        backend: A qiskit-ionq backend.
        timeout: Seconds from now after which nothing more is waited for.

    Raises:
        InputError: If the backend has no usable key.
    """

    def __init__(self, backend: BackendV2, timeout: float | None) -> None:
        key = backend.provider.credentials.get("token")
        if not isinstance(key, str) or not re.fullmatch(r"[!-~]+", key):
            fault = "one with spaces, line breaks or other stray characters" if key else "none"
            raise InputError(
                f"Running on {backend.name} needs an IonQ API key; the provider has {fault}. Set "
                "IONQ_API_KEY or pass IonQProvider(token=...). To rehearse without a key, use "
                "qiskit_qvpde.testing.IonQStandIn."
            )
        self._client, self._key = backend.client, key
        self._timeout, self._start = timeout, time.monotonic()
        self.host = urlsplit(self._client.make_path()).hostname or ""
        self.patience = LOOPBACK if self.host in ("127.0.0.1", "::1", "localhost") else REMOTE

    def job(self, job_id: str) -> dict[str, Any]:
        """Return the service's description of a job."""
        try:
            return self._get(f"jobs/{job_id}")
        except _MissingError as error:
            problem = str(error)
        raise BackendError(f"{problem} Use a key of the project that submitted the job.")

    def probabilities(self, job: dict[str, Any]) -> dict[str, Any]:
        """Return the results of a completed job: its artifact, or else by the older route."""
        results = job.get("results") or {}
        artifacts = [(results.get(name) or {}).get("id") for name in _FORMATS]
        routes = [f"jobs/{job['id']}/artifacts/{quote(a, safe='')}" for a in artifacts if a]
        named = (results.get("probabilities") or {}).get("url")
        routes.append(named or f"jobs/{job['id']}/results/probabilities/aggregated")
        problems = []
        for url in map(urlsplit, routes):
            try:
                # Only the path is followed, so the key goes to no host but the provider's own.
                return self._get(re.sub(r"^/(v\d+\.\d+/)?", "", url.path), url.query)
            except _MissingError as error:
                problems.append(str(error))
        raise BackendError(
            f"{problems[0]} The job is complete and paid for, so do not submit it anew. Try again "
            "later, upgrade qiskit-qvpde, or ask IonQ's support for its results."
        )

    def price(self, backend: str, job: JobSize, is_debiased: bool) -> Price:
        """Return the service's quote for a job. Asking creates nothing and costs nothing."""
        query = {
            "backend": backend,
            "type": "ionq.multi-circuit.v1",
            "qubits": str(job.qubits),
            "shots": str(job.shots),
            "1q_gates": str(job.one_qubit_gates),
            "2q_gates": str(job.two_qubit_gates),
            "error_mitigation": json.dumps(is_debiased),
        }
        reply = self._get("jobs/estimate", query)
        # qiskit-ionq 1.1 reads the older names.
        amount = reply.get("estimated_total_cost", reply.get("estimated_cost"))
        if not isinstance(amount, int | float):
            raise BackendError(f"IonQ's estimate names no price ({self.redact(reply)}).")
        return Price(amount, self.redact(reply.get("estimated_unit") or reply.get("cost_unit", "")))

    def connectivity(self, backend: str) -> list[list[int]] | None:
        """Return the pairs of qubits that a QPU can entangle, if its last calibration lists any."""
        reply = self._get(f"backends/{backend}/characterizations", {"limit": "1"})
        return (reply.get("characterizations") or [{}])[0].get("connectivity")

    def children(self, job: dict[str, Any]) -> list[str]:
        """Return the ids of a job's children, in the order of the circuits that were sent.

        The API does not promise that order, so each circuit is named for its place. The job's own
        list stands if a page of children bears it out, or if they have lost their names.
        """
        listed = job.get("child_job_ids") or []
        if len(listed) < 2:
            return listed
        expected = {child: str(place) for place, child in enumerate(listed)}
        places = set(expected.values())
        names: dict[str, str] = {}
        for page in self._pages(parent_job_id=job["id"]):
            names |= {child["id"]: child["name"] for child in page if child.get("name") in places}
            if names.items() <= expected.items():
                return listed
        return sorted(names, key=lambda child: int(names[child]))

    def submit(self, body: bytes, name: str, since: float) -> str:
        """Create a job once, whatever happens to the replies, and return its id.

        Args:
            body: The request.
            name: The unique name that `body` gives the job.
            since: A time before the first attempt, in seconds since the epoch.

        Raises:
            RefusedError: If no job was created.
            BackendError: If a job may have been created.
        """
        doubt = False
        for attempt in range(self.patience.tries):
            reply = self._send("POST", "jobs", data=body, allow_redirects=False)
            if reply.data is not None and isinstance(reply.data.get("id"), str):
                return reply.data["id"]
            asked = time.monotonic()
            if not reply.refused:
                doubt = True
                self.pause(min(reply.retry_after, _LONGEST_RETRY_AFTER), reply.problem)
                if job_id := self.find(name, since):
                    return job_id
            waited = time.monotonic() - asked
            try:
                self._back_off(reply._replace(retry_after=reply.retry_after - waited), attempt)
            except BackendError as error:
                raise (BackendError if doubt else RefusedError)(str(error)) from None
        raise AssertionError("the last back-off raises")

    def find(self, name: str, since: float) -> str | None:
        """Return the id of the job with this name, or `None` if none appears in good time."""
        for fraction in (0, 0.05, 0.25, 0.7):
            self.pause(fraction * self.patience.settle, "a job that was sent is not yet listed")
            if job_id := self._search(name, since):
                return job_id
        return None

    def pause(self, seconds: float, reason: str) -> None:
        """Sleep, or raise if that would pass the timeout."""
        if seconds <= 0:
            return
        if seconds > self.remaining():
            raise self.timed_out(reason)
        time.sleep(seconds)

    def remaining(self) -> float:
        """Return the seconds left before the timeout."""
        allowed = float("inf") if self._timeout is None else self._timeout
        return allowed - (time.monotonic() - self._start)

    def timed_out(self, reason: str) -> BackendError:
        """Return the error for a wait that the timeout ends."""
        return BackendError(
            f"IonQ did not finish within the timeout of {self._timeout:g} s: {reason}. "
            "No job was cancelled; a longer timeout waits for them."
        )

    def redact(self, text: object) -> str:
        """Return a short quotation of the service's words, without the key."""
        quoted = str(text)
        for form in (self._key, json.dumps(self._key)[1:-1], repr(self._key)[1:-1]):
            quoted = quoted.replace(form, "<key>")
        return " ".join(quoted.split())[:300].rstrip(".")

    def _search(self, name: str, since: float) -> str | None:
        for jobs in self._pages():
            for job in jobs:
                if name in (job.get("name"), (job.get("metadata") or {}).get("qvpde")):
                    return job.get("parent_job_id") or job["id"]
            if _all_older(jobs, since - _CLOCK_SKEW):
                break
        return None

    def _pages(self, **query: str) -> Iterator[list[dict[str, Any]]]:
        while True:
            page = self._get("jobs", query)
            if not isinstance(page.get("jobs"), list):
                raise BackendError("IonQ's job list is unreadable, so a job's fate is unknown.")
            yield page["jobs"]
            if not page.get("next"):
                return
            query["next"] = page["next"]

    def _get(self, path: str, query: dict[str, str] | str = "") -> dict[str, Any]:
        attempt = 0
        while (reply := self._send("GET", path, params=query)).data is None:
            if reply.status == 404:
                raise _MissingError(f"IonQ has no {self.redact(path)} ({reply.problem}).")
            self._back_off(reply, attempt)
            attempt += 1
        return reply.data

    def _back_off(self, reply: _Reply, attempt: int) -> None:
        """Wait before the next attempt, or raise if there is to be none."""
        if reply.status in (401, 403):
            raise BackendError(
                f"IonQ rejected the API key ({reply.problem}). Check that it is current and that "
                "its project may use this backend; a .env file outranks the environment."
            )
        if not reply.transient:
            raise BackendError(f"IonQ refused the request ({reply.problem}).")
        if reply.retry_after > _LONGEST_RETRY_AFTER:
            raise BackendError(
                f"IonQ asks for a pause of {reply.retry_after:.0f} s ({reply.problem}). "
                "Try again after that."
            )
        if attempt + 1 == self.patience.tries:
            raise BackendError(
                f"IonQ's service at {self.host} is unavailable after {attempt + 1} attempts "
                f"({reply.problem}). Try again later."
            )
        delay = min(self.patience.first_delay * 2**attempt, _LONGEST_DELAY)
        self.pause(max(delay, reply.retry_after), reply.problem)

    def _send(self, method: str, path: str, **options: Any) -> _Reply:
        try:
            response = requests.request(
                method,
                self._client.make_path(path),
                headers=self._client.api_headers,
                timeout=self.patience.reply,
                **options,
            )
        except requests.RequestException as error:
            # urllib3 counts a refused connection and an unknown host as connect timeouts.
            cause = getattr(error.args[0], "reason", None) if error.args else None
            sent = not isinstance(cause, ConnectTimeoutError)
            problem = f"{'no reply' if sent else 'no connection'}: {type(error).__name__}"
            return _Reply(None, problem=problem, sent=sent)
        try:
            data = json.loads(response.content)
        except ValueError:
            data = None
        status = response.status_code
        if status < 300 and isinstance(data, dict):
            return _Reply(data, status, "a reply without a job id")
        words = data.get("message", data) if isinstance(data, dict) else response.text
        retry_after = _seconds(response.headers.get("Retry-After", "0"))
        return _Reply(None, status, f"HTTP {status}: {self.redact(words)}", retry_after)


def _seconds(retry_after: str) -> float:
    """Read a Retry-After header, which holds either seconds or a date."""
    if re.fullmatch(r"\d+(\.\d+)?", retry_after):
        return float(retry_after)
    try:
        return parsedate_to_datetime(retry_after).timestamp() - time.time()
    except ValueError:
        return 0.0


def _all_older(jobs: list[dict[str, Any]], moment: float) -> bool:
    """Whether a page shows that the list runs newest first and has gone past `moment`."""
    try:
        times = [datetime.fromisoformat(job["submitted_at"]).timestamp() for job in jobs]
    except (KeyError, TypeError, ValueError):
        return False
    return bool(times) and times[-1] < times[0] < moment and times == sorted(times, reverse=True)
