"""How 500 problems that cross the package's features end, against manufactured solutions."""

from __future__ import annotations

import signal
import statistics

from .manufactured import TOLERANCE, Outcome, draw, judge

CASES = 500
# A few cases, with switches on thousands of points, would take longer than all the rest.
CPU_SECONDS = 4


class _OutOfTime(BaseException):
    """Stops a case. It is no `Exception`, which would count as the package's."""


def _stop(*_: object) -> None:
    raise _OutOfTime


def _outcome(seed: int) -> Outcome:
    signal.signal(signal.SIGVTALRM, _stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS)
    try:
        return judge(draw(seed))
    except _OutOfTime:
        return Outcome("unfinished", 0.0, "")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def run() -> list[tuple[str, str, str]]:
    """Return (what, measured, target) for each way that a run can end, then each failing case."""
    outcomes = [_outcome(seed) for seed in range(CASES)]

    def errors(verdict: str) -> list[float]:
        return [outcome.error for outcome in outcomes if outcome.verdict == verdict]

    right, warned, limit = errors("right"), errors("warned"), f"{100 * TOLERANCE:g} %"
    spread = f"median error {statistics.median(right):.2%}, worst {max(right):.1%}"
    rows = [
        (f"within {limit}, with no warning", f"{len(right)}; {spread}", "most"),
        (f"warned, and within {limit}", str(sum(error <= TOLERANCE for error in warned)), "few"),
        (f"warned, and over {limit} off", str(sum(error > TOLERANCE for error in warned)), "few"),
        ("refused, or stopped with advice", str(len(errors("refused"))), "few"),
        (f"unfinished after {CPU_SECONDS} s", str(len(errors("unfinished"))), "few"),
        (f"over {limit} off in silence", str(len(errors("wrong in silence"))), "0"),
        ("ended in a raw traceback", str(len(errors("traceback"))), "0"),
    ]
    for seed, (verdict, error, message) in enumerate(outcomes):
        if verdict in ("wrong in silence", "traceback"):
            what = message.splitlines()[-1] if message else f"{error:.1%} off"
            rows.append((str(draw(seed)), what, f"{limit}, or a warning"))
    return rows
