"""IBM's backends and primitives: their jobs, their options, and the shots that they add."""

from __future__ import annotations

import dataclasses
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from qiskit.primitives import BaseEstimatorV2

from .._errors import InputError
from .batch import Limits
from .primitives import Primitive, backend_of, derives_from, option
from .qiskit_jobs import JobSource
from .queue import LONGEST_POLL

# What the Estimator takes where no option says otherwise.
DEFAULT_SHOTS = 4096
_NOISE_FACTORS, _RANDOMIZATIONS, _SHOTS_PER_RANDOMIZATION = 3, 32, 64
# The most circuits times shots in one job, after mitigation has multiplied them.
MAX_EXECUTIONS = 10_000_000
# A session bills by the clock, and the device idles from a job's end until that is noticed.
SESSION_POLL = 0.25
# These leave a job's results as they are, or are known to the run by other means.
_INERT_OPTIONS = {"environment", "max_execution_time", "simulator"}
_INERT_OPTIONS |= {"default_shots", "default_precision"}


def is_ibm(item: object) -> bool:
    """Whether an object's class is, or derives from, one of qiskit-ibm-runtime's."""
    return any(kind.__module__.startswith("qiskit_ibm_runtime.") for kind in type(item).__mro__)


def service_of(primitive: Primitive) -> JobSource | None:
    """Return the way back to a primitive's jobs, if they run on IBM's service."""
    service: Any = option(backend_of(primitive), "service") if is_ibm(primitive) else None
    if not hasattr(service, "job"):
        return None

    def find(tag: str) -> str | None:
        return next((job.job_id() for job in service.jobs(job_tags=[tag])), None)

    mode = option(primitive, "mode")
    is_session = derives_from(mode, "Session") and not derives_from(mode, "Batch")
    poll = SESSION_POLL if is_session else LONGEST_POLL
    return JobSource(service.job, find, options_of(primitive), poll)


def options_of(primitive: object) -> dict[str, Any] | None:
    """Return as JSON data the options that change the results, if a primitive is IBM's.

    Those at their defaults are left out, so that a client that gains an option resumes old runs.
    """
    if not (is_ibm(primitive) and isinstance(primitive, Primitive)):
        return None
    chosen, defaults = (dict(_leaves(o)) for o in (primitive.options, type(primitive.options)()))
    return {
        path: value
        for path, value in chosen.items()
        if value != defaults.get(path) and path.partition(".")[0] not in _INERT_OPTIONS
    }


def _leaves(options: object, path: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each option's dotted path and its value."""
    if dataclasses.is_dataclass(options) or hasattr(options, "model_dump"):
        options = vars(options)
    if not isinstance(options, Mapping):
        yield path[1:], _plain(options)
        return
    for name, value in options.items():
        yield from _leaves(value, f"{path}.{name}")


def _plain(value: Any) -> Any:
    """Turn a value into JSON data that is the same in every process."""
    if hasattr(value, "to_sparse_list"):  # The rates of a learnt noise model.
        value = value.to_sparse_list()
    elif hasattr(value, "rates"):  # The same, as the server-side Estimator takes them.
        value = [value.generators.to_labels(), value.rates]
    elif hasattr(value, "error"):  # One layer of those.
        value = [value.qubits, value.error]
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) or derives_from(value, "NoiseLearnerResult"):
        return list(map(_plain, value))
    return value if isinstance(value, str | int | float | None) else type(value).__name__


@contextmanager
def tagging(primitive: Primitive, tag: str) -> Iterator[None]:
    """Add a tag to the user's own, for the jobs that are sent meanwhile."""
    environment = primitive.options.environment
    own = environment.job_tags
    environment.job_tags = [*(own or ()), tag]
    try:
        yield
    finally:
        environment.job_tags = own


class Overhead(NamedTuple):
    """What a primitive makes of the shots that it is asked for.

    Attributes:
        twirling: The randomizations and the shots of each, with `None` for an automatic one, if
            it twirls.
        noise_factors: How many times each circuit runs, for zero-noise extrapolation.
        calibration: The randomizations of each job's readout calibration, or `None` for as many
            as a circuit has.
        unknown: What takes further shots, whose number cannot be known beforehand.
    """

    twirling: tuple[int | None, int | None] | None = None
    noise_factors: int = 1
    calibration: int | None = 0
    unknown: str = ""

    def shots_of(self, rows: int, shots: int) -> int:
        """Return the shots of one job."""
        count, each = self.twirling or (1, shots)
        if each is None:
            each = -(-shots // (count or _RANDOMIZATIONS))
            each = each if count else max(each, _SHOTS_PER_RANDOMIZATION)
        count = count or -(-shots // each)
        calibration = count if self.calibration is None else self.calibration
        return each * (count * rows * self.noise_factors + calibration)


def overhead_of(primitive: Primitive) -> Overhead:
    """Read the overhead from a primitive's options. Only IBM's are known to have any."""
    if not is_ibm(primitive):
        return Overhead()

    def setting(default: Any, *path: str) -> Any:
        # An option that is unset holds None, "auto" or a marker.
        value = option(primitive, "options", *path)
        return value if isinstance(value, int | tuple | list) else default

    level = setting(int(hasattr(primitive.options, "resilience_level")), "resilience_level")
    calibrates = setting(level >= 1, "resilience", "measure_mitigation")
    extrapolates = setting(level >= 2, "resilience", "zne_mitigation")
    cancels = setting(False, "resilience", "pec_mitigation")
    amplifies = (
        extrapolates and option(primitive.options, "resilience", "zne", "amplifier") == "pea"
    )
    twirls = setting(level >= 2, "twirling", "enable_gates")
    twirls |= setting(level >= 1, "twirling", "enable_measure") | calibrates | cancels | amplifies
    split = (
        setting(None, "twirling", "num_randomizations"),
        setting(None, "twirling", "shots_per_randomization"),
    )
    factors = setting(range(_NOISE_FACTORS), "resilience", "zne", "noise_factors")
    calibration = setting(None, "resilience", "measure_noise_learning", "num_randomizations")
    unknown = "probabilistic error cancellation" if cancels else ""
    if not hasattr(primitive, "finalize_options") and (calibrates or extrapolates):
        unknown = unknown or "error mitigation on IBM's servers"
    return Overhead(
        split if twirls else None,
        len(factors) if extrapolates else 1,
        calibration if calibrates else 0,
        unknown,
    )


def within_executions(limits: Limits, primitive: Primitive) -> Limits:
    """Return limits that also keep a primitive's jobs, with all that it adds, to IBM's."""
    # The server-side Estimator cuts its own jobs to size.
    is_cut = isinstance(primitive, BaseEstimatorV2) and not hasattr(primitive, "finalize_options")
    if not is_ibm(primitive) or is_cut:
        return limits
    capped = _Executions(*limits)
    capped.overhead = overhead_of(primitive)
    return capped


class _Executions(Limits):
    overhead: Overhead

    def portions(self, shots: int) -> list[tuple[int, int | None]]:
        """Split a circuit's shots into jobs. Return each part, and the rows that its job holds."""
        taken = self.overhead.shots_of
        if taken(1, 1) > MAX_EXECUTIONS:
            raise InputError(
                f"An IBM job holds {MAX_EXECUTIONS:,} executions, and these options take "
                f"{taken(1, 1):,} for one circuit. Lower twirling.num_randomizations or "
                "twirling.shots_per_randomization."
            )
        most = bisect_right(range(1, shots + 1), MAX_EXECUTIONS, key=lambda part: taken(1, part))
        portions: list[tuple[int, int | None]] = []
        for part, rows in self.within(Limits(shots=most)).portions(shots):
            room = (MAX_EXECUTIONS - taken(0, part)) // (taken(1, part) - taken(0, part))
            portions.append((part, min(room, rows or room)))
        return portions
