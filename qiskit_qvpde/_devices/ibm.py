"""IBM's backends and primitives: how their jobs are found again, and the shots that they add."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .primitives import Primitive, backend_of, option
from .qiskit_jobs import JobSource

# What the Estimator takes where no option says otherwise.
DEFAULT_SHOTS = 4096
_NOISE_FACTORS, _RANDOMIZATIONS, _SHOTS_PER_RANDOMIZATION = 3, 32, 64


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

    return JobSource(service.job, find)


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
