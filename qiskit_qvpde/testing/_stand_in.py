"""A local stand-in for IonQ's API, which the real qiskit-ionq client can drive."""

from __future__ import annotations

import numbers
import secrets
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, Self

from .._errors import InputError, whole_number
from . import _environment
from ._jobs import AcceptedJob, Ending
from ._request import QUBITS, HttpError
from ._server import Server
from ._service import LostReplyError, Service

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel
    from qiskit_ionq import IonQProvider


class IonQStandIn:
    """Serves IonQ's API on 127.0.0.1, from construction until `close`.

    While it lives, the environment points qiskit-ionq at it, in this process and its children,
    with a token of its own in place of your key. It enforces the service's limits and gate sets,
    and simulates with Aer.

    Example:
        >>> with IonQStandIn() as service:
        ...     backend = service.backend("ionq_qpu.forte-1")

    Args:
        noise: The Aer noise model of the QPUs and of the simulator's named noise models.
            By default each device has the gate errors that IonQ publishes for it.
        seed: Makes the shots of a sequence of jobs repeatable.
        queue_time: Seconds that each job waits in the queue.
        port: The port to listen on. The default takes a free one.
        shuffle: Whether to list a multi-circuit job's results out of order, as the API allows.
            qiskit-ionq's own `backend.run` then gives counts to the wrong circuits.

    Attributes:
        url: The API's address.
        token: The only key that the stand-in accepts.

    Raises:
        InputError: If a `.env` file would give the client another address or key.
    """

    def __init__(
        self,
        *,
        noise: NoiseModel | None = None,
        seed: int | None = None,
        queue_time: float = 0.0,
        port: int = 0,
        shuffle: bool = False,
    ) -> None:
        if noise is not None:
            from qiskit_aer.noise import NoiseModel

            if not isinstance(noise, NoiseModel):
                raise InputError(
                    f"noise must be an Aer NoiseModel, such as trapped_ion_noise(); got {noise!r}."
                )
        seed = None if seed is None else whole_number("seed", seed, 0)
        port = whole_number("port", port, 0)
        self.token = f"stand-in-{secrets.token_hex(8)}"
        self._service = Service(self.token, noise, seed, shuffle)
        self.queue_time = queue_time
        try:
            self._server = Server(self._service, port)
        except (OSError, OverflowError) as error:
            raise InputError(
                f"The stand-in cannot listen on port {port}: {error}. Port 0 takes a free one."
            ) from None
        self.url = self._server.url
        _environment.redirect(self.url, self.token)
        try:
            _environment.check()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        state = "closed" if self._server.closing.is_set() else "serving"
        return f"<IonQStandIn {self.url}, {state}, {len(self.jobs)} jobs>"

    def close(self) -> None:
        """Stop serving and restore the environment. `jobs` stays readable."""
        if not self._server.closing.is_set():
            _environment.restore(self.url, self.token)
            self._server.close()

    def provider(self) -> IonQProvider:
        """Return a real `IonQProvider` that talks to the stand-in."""
        from qiskit_ionq import IonQProvider

        # Building a provider looks backends up at the environment's address, whatever `url` is.
        if self._server.closing.is_set():
            raise InputError("This stand-in is closed. Start another with IonQStandIn().")
        _environment.check()
        with _without_transpiler_advice():
            return IonQProvider(self.token, self.url)

    def backend(
        self,
        name: str = "ionq_simulator",
        gateset: Literal["qis", "native"] = "qis",
        **options: Any,
    ) -> Any:
        """Return a real qiskit-ionq backend that talks to the stand-in.

        Args:
            name: `"ionq_simulator"`, or a QPU such as `"ionq_qpu.forte-1"`.
            gateset: `"qis"` for standard gates, or `"native"`.
            **options: Backend options, such as `noise_model="forte-1"`.
        """
        if str(name).removeprefix("ionq_") not in QUBITS:
            known = ", ".join(f"ionq_{known}" for known in QUBITS)
            raise InputError(f"The stand-in's backends are {known}; got {name!r}.")
        if gateset not in ("qis", "native"):
            raise InputError(f"gateset must be 'qis' or 'native'; got {gateset!r}.")
        with _without_transpiler_advice():
            backend = self.provider().get_backend(name, gateset=gateset)
        if unknown := options.keys() - set(backend.options):
            raise InputError(f"A backend's options are {list(backend.options)}; got {unknown}.")
        backend.set_options(**options)
        return backend

    @property
    def jobs(self) -> list[AcceptedJob]:
        """A record of every accepted job, oldest first.

        Each has an `id`, `name`, `status`, `backend`, `shots`, `qubits`, `circuits`, `noise`,
        `settings`, `metadata` and `session_id`.
        """
        return self._service.jobs()

    @property
    def queue_time(self) -> float:
        """Seconds that a job waits in the queue. A change also applies to jobs already there."""
        return self._service.queue_time

    @queue_time.setter
    def queue_time(self, seconds: float) -> None:
        self._service.queue_time = _seconds("queue_time", seconds)

    def throttle(self, count: int = 1, *, after: int = 0, retry_after: float | None = None) -> None:
        """Answer `count` requests with 429, once `after` more have been served.

        Args:
            count: How many requests to turn away.
            after: How many to serve first.
            retry_after: The seconds to put in the Retry-After header, if any.
        """
        wait = None if retry_after is None else _seconds("retry_after", retry_after)
        fault = HttpError(429, "Too many requests.", wait)
        self._plan(self._service.request_faults, fault, count, after)

    def outage(self, count: int = 1, *, after: int = 0, status: int = 503) -> None:
        """Answer `count` requests with `status`, once `after` more have been served."""
        fault = HttpError(whole_number("status", status, 400), "The service is unavailable.")
        self._plan(self._service.request_faults, fault, count, after)

    def drop_reply(
        self, count: int = 1, *, after: int = 0, delay: float = 0.0, status: int | None = None
    ) -> None:
        """Accept `count` jobs without telling the client.

        Args:
            count: How many jobs lose their reply.
            after: How many are answered first.
            delay: Seconds for which the connection hangs.
            status: An error status to send in the end. The default closes the connection.
        """
        status = None if status is None else whole_number("status", status, 400)
        fault = LostReplyError(_seconds("delay", delay), status)
        self._plan(self._service.reply_faults, fault, count, after)

    def fail(self, count: int = 1, *, after: int = 0, message: str = "An ion was lost.") -> None:
        """Have `count` coming jobs fail with `message`, once `after` more have been accepted."""
        ending = Ending("failed", {"code": "QuantumComputerError", "message": message})
        self._plan(self._service.endings, ending, count, after)

    def cancel(self, count: int = 1, *, after: int = 0) -> None:
        """Have `count` coming jobs end as cancelled, once `after` more have been accepted."""
        self._plan(self._service.endings, Ending("canceled"), count, after)

    def recover(self) -> None:
        """Forget every fault that is still to come."""
        service = self._service
        with service.lock:
            for faults in (service.request_faults, service.reply_faults, service.endings):
                faults.clear()

    def _plan(self, faults: deque[Any], fault: object, count: int, after: int) -> None:
        plan = [None] * whole_number("after", after, 0) + [fault] * whole_number("count", count, 0)
        with self._service.lock:
            faults.extend(plan)


def _seconds(name: str, value: object) -> float:
    if isinstance(value, numbers.Real) and float(value) >= 0:
        return float(value)
    raise InputError(f"{name} must be a number of seconds, 0 or more; got {value!r}.")


@contextmanager
def _without_transpiler_advice() -> Iterator[None]:
    """Silence the client's advice on Qiskit's default optimization level, which is not used."""
    from qiskit_ionq.exceptions import IonQTranspileLevelWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IonQTranspileLevelWarning)
        yield
