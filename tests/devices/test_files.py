"""Atomic writes and locks, against real processes that are killed."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from qiskit_qvpde import InputError
from qiskit_qvpde._devices.files import atomic_write, locked

HOLDER = """
import sys
from pathlib import Path
from qiskit_qvpde._devices.files import atomic_write, locked
with locked(Path(sys.argv[1]), "checkpoint"), atomic_write(Path(sys.argv[1])) as file:
    file.write(b"half")
    print(flush=True)
    input()
"""


def put(path, content, **options):
    with atomic_write(path, **options) as file:
        file.write(content)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path, mode):
    put(path := tmp_path / "new" / "run", b"old")
    path.chmod(mode)
    (link := tmp_path / "link").symlink_to(path)
    put(link, b"new")
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", mode)
    assert link.is_symlink()


def test_a_file_that_must_be_new_overwrites_nothing(tmp_path):
    put(path := tmp_path / "counts", b"first", overwrite=False)
    with pytest.raises(FileExistsError):
        put(path, b"second", overwrite=False)
    assert path.read_bytes() == b"first"
    assert os.listdir(tmp_path) == ["counts"]


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    put(path := tmp_path / "run", b"old")
    with pytest.raises(TypeError):
        put(path, "text")
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["run"]


def test_writers_of_one_file_do_not_remove_each_others_work(tmp_path):
    contents = [bytes([index]) * 1000 for index in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(put, [tmp_path / "run"] * 40, contents))
    assert (tmp_path / "run").read_bytes() in contents
    assert os.listdir(tmp_path) == ["run"]


def test_a_killed_run_leaves_nothing_that_blocks_or_stays(tmp_path):
    put(path := tmp_path / "run [1].npz", b"old")
    (tmp_path / ".run [1].npz.notes.tmp").touch()
    before = sorted(os.listdir(tmp_path))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="one run at a time"), locked(path, "checkpoint"):
            pass
        holder.kill()
    assert len(os.listdir(tmp_path)) == len(before) + 2
    with locked(path, "checkpoint"):
        assert path.read_bytes() == b"old"
    assert sorted(os.listdir(tmp_path)) == before
