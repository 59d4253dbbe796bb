"""Files that survive a crash: replaced whole or not at all, and used by one run at a time."""

from __future__ import annotations

import errno
import glob
import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .._errors import InputError

if sys.platform != "win32":
    import fcntl

_MARK_DIGITS = 8


@contextmanager
def atomic_write(path: Path, *, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """Yield a scratch file that takes the place of `path` once the block ends without an error.

    A crash leaves the old file or the new one. An existing file keeps its permissions, and a link
    keeps pointing to it. Missing folders are made, and scratch files that killed writers of this
    path left behind are removed.

    Raises:
        FileExistsError: If the file exists and `overwrite` is false. It is untouched.
        OSError: If the file cannot be written.
    """
    target = path.resolve()
    _make_folder(target.parent)
    remove_scratch(target)
    with _scratch_for(target) as (scratch, file):
        _copy_permissions(target, scratch)
        yield file
        file.flush()
        os.fsync(file.fileno())
        if sys.platform == "win32":
            file.close()
        (os.replace if overwrite else _move_if_absent)(scratch, target)
    sync_folder(target.parent)


def remove_scratch(path: Path) -> None:
    """Remove what killed writers of a file left behind. A live writer's scratch file stays."""
    target = path.resolve()
    for scratch in target.parent.glob(
        f".{glob.escape(target.name)}.{'[0-9a-f]' * _MARK_DIGITS}.tmp"
    ):
        # Windows refuses by itself to remove a file that is open.
        with suppress(OSError):
            if sys.platform == "win32":
                scratch.unlink()
            else:
                with scratch.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    scratch.unlink()


@contextmanager
def locked(path: Path, kind: str) -> Iterator[None]:
    """Keep a file or a folder from other runs, by a lock that ends with this process.

    Args:
        path: What to lock. It need not exist. The lock is on a file beside it.
        kind: What messages call it, such as "checkpoint".

    Raises:
        InputError: If another run holds it, or if its folder cannot be written.
    """
    # Importing it takes a while.
    from filelock import FileLock, Timeout

    lock = FileLock(marker := Path(f"{path.resolve()}.lock"), 0, thread_local=False)
    try:
        _make_folder(marker.parent)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"A {kind} serves one run at a time, and {path} is in use. "
            f"Let the other run finish, or give this one its own {kind}."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. A {kind} must be in a writable folder; "
            "choose another path."
        ) from None
    try:
        remove_scratch(path)
        yield
    finally:
        # A run that opened the marker just now finds it unlinked, and filelock then tries anew.
        with suppress(OSError):
            marker.unlink()
        lock.release()


def sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, where a folder can be flushed."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(folder)) from None


@contextmanager
def _scratch_for(target: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    """Open a new file beside the target, and hold it so that `remove_scratch` leaves it alone."""
    while True:
        scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:_MARK_DIGITS]}.tmp")
        file = scratch.open("xb")
        try:
            with file:
                if sys.platform != "win32":
                    # Where a file system has no locks, nothing is removed either.
                    with suppress(OSError):
                        fcntl.flock(file, fcntl.LOCK_EX)
                # Another writer may have removed it in the moment before it was held.
                if scratch.exists():
                    yield scratch, file
                    return
        finally:
            scratch.unlink(missing_ok=True)


def _copy_permissions(source: Path, scratch: Path) -> None:
    try:
        old = source.stat()
    except FileNotFoundError:
        return
    # Only root can give a file away, and some file systems have no owners or modes at all.
    for owner in ((-1, old.st_gid), (old.st_uid, -1)) if sys.platform != "win32" else ():
        with suppress(OSError):
            os.chown(scratch, *owner)
    with suppress(OSError):
        scratch.chmod(stat.S_IMODE(old.st_mode))


def _move_if_absent(scratch: Path, target: Path) -> None:
    try:
        os.link(scratch, target)
    except OSError:
        if os.path.lexists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target)) from None
        # This file system has no hard links.
        os.rename(scratch, target)
