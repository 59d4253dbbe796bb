import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from ionq_circuits import THREE_RESULTS, coin, count, three_jobs

from qiskit_qvpde._devices.ionq.runner import IonQRunner
from qiskit_qvpde._devices.journal import Journal
from qiskit_qvpde._errors import InputError

HEADER = b'{"format":"qiskit-qvpde journal","version":1}\n'


def test_the_file_appears_on_first_use_and_keeps_the_first_entropy(tmp_path):
    path = tmp_path / "new" / "run.jsonl"
    journal = Journal(path)
    journal.begin("step 1")
    journal.close()
    assert not path.exists()
    assert journal.entropy(2**100) == journal.entropy(5) == 2**100
    journal.close()
    again = Journal(path)
    assert again.entropy(7) == 2**100
    again.close()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x,y\n1,2", "not a journal"),
        (b"\xff\xfe\x00", "not a journal"),
        (b'{"version": 1}\n', "not a journal"),
        (HEADER.replace(b"1", b"2") + b'{"torn', "has version 2"),
        (HEADER + b'{"eve\n{"event":"entropy","value":1}\n{"torn', "Line 2 .* damaged"),
    ],
)
def test_a_file_that_cannot_be_used_is_left_untouched(journal_path, content, message):
    journal_path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        Journal(journal_path)
    assert journal_path.read_bytes() == content


def test_a_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="writable file"):
        Journal(tmp_path)


def test_a_cut_at_any_byte_loses_only_the_last_line(journal_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    journal = Journal(journal_path)
    entry = journal.intend(0, "digest")
    journal.submitted(entry, "id")
    journal.completed(entry, [0.25])
    journal.close()
    whole = journal_path.read_bytes()
    for length in range(len(whole) + 1):
        journal_path.write_bytes(whole[:length])
        journal = Journal(journal_path)
        journal.entropy(3)
        journal.close()
        known = [[e.token, e.job_id, e.results] for e in journal.recall("digest").values()]
        kept = whole[:length].count(b"\n") - 1
        assert known == ([([entry.token, "id", [0.25]][:kept] + [None] * 2)[:3]] * (kept > 0))
        assert journal.entropy(4) == 3
        journal.close()


def test_two_runs_cannot_share_a_journal(journal_path):
    first, second = Journal(journal_path), Journal(journal_path)
    first.entropy(1)
    with pytest.raises(InputError, match="in use"):
        second.entropy(2)
    first.close()
    assert second.entropy(2) == 1
    second.close()


def test_equal_circuits_at_different_places_are_different_jobs(service, journal_path):
    def run(steps):
        journal, backend = Journal(journal_path), service.backend("ionq_qpu.forte-1")
        runner, results = IonQRunner(backend, journal=journal, timeout=20, progress=False), []
        for step in steps:
            journal.begin(f"step {step}")
            results += [count(runner, [coin([0.5] * 3)], 10_000) for _ in range(2)]
        journal.close()
        return results

    first = run([1, 2])
    assert len({str(result) for result in first}) == len(service.jobs) == 4
    service.outage(1000)
    assert run([2]) == first[2:]
    service.recover()
    assert run([2, 3])[:2] == first[2:]
    assert len(service.jobs) == 6


def test_another_run_is_never_mixed_in(service, start):
    count(start(service.backend()), [coin([1])])
    for backend, batch, shots in [
        (service.backend(), coin([0]), 100),
        (service.backend(), coin([1]), 101),
        (service.backend(noise_model="aria-1"), coin([1]), 100),
        (service.backend("ionq_qpu.aria-1"), coin([1]), 100),
    ]:
        with pytest.raises(InputError, match="holds other circuits"):
            count(start(backend), [batch], shots)
    assert count(start(service.backend()), [coin([1])]) == [[100]]
    assert len(service.jobs) == 1


# The run stops for good just after its nth record of some event.
CHILD = """
import sys, time
from ionq_circuits import count, three_jobs
from qiskit_ionq import IonQProvider
from qiskit_qvpde._devices.ionq.runner import IonQRunner
from qiskit_qvpde._devices.journal import Journal

path, event, nth = sys.argv[1:]
append, seen = Journal._append, []

def append_then_stall(self, **record):
    append(self, **record)
    seen.append(record["event"])
    if seen.count(event) == int(nth):
        time.sleep(60)

Journal._append = append_then_stall
backend = IonQProvider().get_backend("ionq_qpu.forte-1")
count(IonQRunner(backend, journal=Journal(path), timeout=60, progress=False), three_jobs())
"""


def events(path):
    lines = path.read_text().split("\n")[1:-1] if path.exists() else []
    return [json.loads(line)["event"] for line in lines]


@pytest.mark.parametrize(
    ("event", "nth", "accepted"),
    [
        pytest.param("intent", 2, 1, id="before the request"),
        pytest.param("reply", 2, 2, id="between the request and its reply"),
        pytest.param("submitted", 3, 3, id="while the jobs are queued"),
        pytest.param("completed", 1, 3, id="between two results"),
    ],
)
def test_a_killed_process_pays_for_no_job_twice(service, start, journal_path, event, nth, accepted):
    if event == "reply":
        service.drop_reply(after=1, delay=60)
    command = [sys.executable, "-W", "ignore", "-c", CHILD, journal_path, event, str(nth)]
    child = subprocess.Popen(command, cwd=Path(__file__).parents[2])
    try:
        while len(service.jobs) < accepted or (
            event != "reply" and events(journal_path).count(event) < nth
        ):
            assert child.poll() is None
            time.sleep(0.01)
        with pytest.raises(InputError, match="in use"):
            Journal(journal_path)
    finally:
        child.kill()
        child.wait()
    assert len(service.jobs) == accepted
    assert events(journal_path)[-1] == ("intent" if event == "reply" else event)
    assert count(start(), three_jobs()) == THREE_RESULTS
    assert [job.qubits for job in service.jobs] == [1, 2, 3]
