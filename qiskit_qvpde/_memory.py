"""Refuse work that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

import contextlib
import os
from functools import cache
from pathlib import Path

from ._errors import InputError

_ASSUMED_BYTES = 16 * 2**30


@cache
def available_bytes() -> int:
    """Return the machine's memory, or its container's limit where that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if `what` needs more bytes than there are."""
    if needed > available_bytes():
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{available_bytes() / 2**30:,.1f} GiB. {remedy}"
        )
