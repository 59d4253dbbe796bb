"""Refuse work that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

import contextlib
import os
import sys
from functools import cache
from pathlib import Path

from ._errors import InputError

_ASSUMED_BYTES = 16 * 2**30
_CONTAINER_CAPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the machine's memory, or the cap on its container or this process if that is lower."""
    limits = [_installed_bytes()]
    if sys.platform != "win32":
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    return min(limits)


@cache
def _installed_bytes() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_BYTES
    for path in _CONTAINER_CAPS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if `what` needs more bytes than there are."""
    if needed > available_bytes():
        raise InputError(
            f"{what} needs about {needed / 2**30:,.1f} GiB of memory, and this machine has "
            f"{available_bytes() / 2**30:,.1f} GiB. {remedy}"
        )
