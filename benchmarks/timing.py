"""Clocks for the benchmarks."""

import subprocess
import sys
import time
from collections.abc import Callable

Row = tuple[str, str, str]


def seconds(work: Callable[[], object]) -> float:
    """Time one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], object], repeats: int) -> list[float]:
    """Return each call's best time. They take turns, so that all see the same machine."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def fresh(program: str) -> str:
    """Run a program in a new process, and return what it printed."""
    command = [sys.executable, "-c", program]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
