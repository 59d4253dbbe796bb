"""Rate limits, outages, lost replies and jobs that end badly."""

import logging
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from types import SimpleNamespace

import pytest
from ionq_circuits import THREE_RESULTS, coin, count, plain_runner, three_jobs
from qiskit_ionq import IonQProvider
from tqdm import tqdm

from qiskit_qvpde._devices.ionq import api
from qiskit_qvpde._errors import BackendError, InputError
from qiskit_qvpde.testing._request import HttpError
from qiskit_qvpde.testing._service import Service

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """Record the pauses between attempts instead of taking them, at the real service's length."""
    taken = []
    clock = SimpleNamespace(
        sleep=taken.append, monotonic=lambda: time.monotonic() + sum(taken), time=time.time
    )
    monkeypatch.setattr(api, "time", clock)
    monkeypatch.setattr(api, "LOOPBACK", api.REMOTE._replace(first_poll=0.002))
    return taken


@pytest.fixture
def patient(start):
    return lambda: start(timeout=None)


def test_rate_limits_are_retried_with_growing_pauses(service, patient, pauses):
    service.throttle(4)
    service.throttle(2, after=3, retry_after=45)
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert pauses == [1, 2, 4, 8, 45, 45]
    assert len(service.jobs) == 3


def test_retry_after_may_be_a_date():
    header = format_datetime(datetime.now(UTC) + timedelta(seconds=500), usegmt=True)
    assert api._seconds(header) == pytest.approx(500, abs=30)
    assert api._seconds("soon") == 0


@pytest.mark.parametrize(("retry_after", "message"), [(100, "timeout"), (10**5, "pause of")])
def test_a_pause_too_long_to_take_is_an_error(service, start, pauses, retry_after, message):
    service.throttle(retry_after=retry_after)
    with pytest.raises(BackendError, match=message):
        count(start(timeout=20), three_jobs())
    assert not pauses


@pytest.mark.parametrize("after", range(7))
def test_a_short_outage_at_any_request_is_ridden_out(service, patient, after):
    service.outage(3, after=after)
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 3


@pytest.mark.parametrize("fault", ["outage", "throttle"])
@pytest.mark.parametrize("after", [1, 3])
def test_retries_are_bounded_and_the_next_run_goes_on(service, patient, pauses, fault, after):
    getattr(service, fault)(1000, after=after)
    with pytest.raises(BackendError, match=r"after 9 attempts.*Run again"):
        count(patient(), three_jobs())
    assert pauses == [1, 2, 4, 8, 16, 32, 60, 60]
    service.recover()
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 3


def test_a_service_that_is_down_is_named(service, patient):
    runner = patient()
    service.close()
    with pytest.raises(BackendError, match=r"127\.0\.0\.1 is unavailable.*no connection"):
        count(runner, three_jobs())


@pytest.mark.parametrize("fault", [{}, {"status": 500}, {"status": 504}, {"delay": 30}])
def test_a_lost_reply_makes_no_second_job(service, monkeypatch, fault):
    monkeypatch.setattr(api, "LOOPBACK", api.LOOPBACK._replace(reply=0.3))
    service.drop_reply(after=1, **fault)
    runner = plain_runner(service.backend("ionq_qpu.forte-1"), timeout=None)
    assert count(runner, three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 3


def test_a_job_that_is_slow_to_be_listed_is_waited_for(service, patient, pauses, monkeypatch):
    listing, empty = Service._list, {"jobs": [], "next": None}
    monkeypatch.setattr(Service, "_list", lambda *a: listing(*a) if sum(pauses) > 50 else empty)
    service.drop_reply()
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 3


def test_a_job_in_doubt_is_found_on_a_later_page_by_the_next_run(service, patient):
    service.drop_reply()
    service.outage(1000, after=1)
    with pytest.raises(BackendError, match="unavailable"):
        count(patient(), three_jobs())
    service.recover()
    backend = service.backend()
    for _ in range(30):
        backend.run(coin([0]).circuit.assign_parameters([0]))
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 30 + 3


def test_the_search_stops_early_only_in_a_list_that_runs_newest_first():
    page = [{"submitted_at": f"2020-01-0{day}T00:00:00Z"} for day in (3, 2, 1)]
    assert api._all_older(page, time.time())
    assert not api._all_older(page[::-1], time.time())
    assert not api._all_older(page, 0)


@pytest.mark.parametrize(
    ("fault", "message"),
    [("fail", r"failed \(QuantumComputerError: An ion was lost\)"), ("cancel", "was cancelled")],
)
def test_only_jobs_that_ended_badly_run_again(service, patient, fault, message):
    getattr(service, fault)(2, after=1)
    with pytest.raises(BackendError, match=message) as caught:
        count(patient(), three_jobs())
    assert service.jobs[1].id in str(caught.value)
    assert "3 jobs, 1 finished" in str(caught.value)
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert [job.qubits for job in service.jobs] == [1, 2, 3, 2, 3]


def test_all_jobs_go_out_before_a_timeout_and_are_collected_later(service, start):
    service.queue_time = 1000
    with pytest.raises(BackendError, match=r"timeout of 0\.05 s.*is queued.*3 sent"):
        count(start(timeout=0.05), three_jobs())
    assert [job.status for job in service.jobs] == ["ready"] * 3
    service.backend().cancel_job(service.jobs[2].id)
    service.queue_time = 0
    assert count(start(), three_jobs()) == THREE_RESULTS
    assert [job.qubits for job in service.jobs] == [1, 2, 3, 3]


def test_without_a_journal_the_error_lists_the_jobs_in_flight(service):
    service.queue_time = 1000
    with pytest.raises(BackendError, match="no journal") as caught:
        count(plain_runner(service.backend(), timeout=0), three_jobs())
    assert [job.id in str(caught.value) for job in service.jobs] == [True] * 3


@pytest.mark.parametrize("progress", [True, False])
def test_status_shows_while_waiting(service, start, capsys, monkeypatch, progress):
    monkeypatch.setattr("tqdm.tqdm", lambda **kw: tqdm(**{**kw, "delay": 0, "mininterval": 0}))
    service.queue_time = 1000
    with pytest.raises(BackendError):
        count(start(timeout=0.2, progress=progress), [coin([1])])
    assert ("is queued" in capsys.readouterr().err) == progress


def test_incomplete_results_are_an_error_and_are_not_paid_again(service, patient, monkeypatch):
    results = Service._results
    with monkeypatch.context() as patch:
        patch.setattr(Service, "_results", lambda *a: dict(list(results(*a).items())[1:]))
        with pytest.raises(BackendError, match="without a distribution for each"):
            count(patient(), three_jobs())
    assert count(patient(), three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 3


def test_a_refused_job_can_be_corrected(service, start):
    with pytest.raises(BackendError, match=r"refused the request .*Unknown noise model"):
        count(start(service.backend(noise_model="forte")), three_jobs())
    assert count(start(service.backend(noise_model="forte-1")), three_jobs()) == THREE_RESULTS


@pytest.mark.parametrize("key", [None, "", "made-up-key\n"])
def test_a_missing_or_malformed_key(service, key):
    backend = service.backend()
    backend.provider.credentials["token"] = key
    with pytest.raises(InputError, match="needs an IonQ API key") as caught:
        count(plain_runner(backend), three_jobs())
    assert "made-up" not in str(caught.value)


def test_a_rejected_key_is_not_retried(service, start, pauses):
    backend = IonQProvider("made-up-key").get_backend("ionq_simulator")
    with pytest.raises(BackendError, match="rejected the API key"):
        count(start(backend), three_jobs())
    assert not pauses


@pytest.mark.parametrize("status", [None, 400, 401, 404, 429, 503])
def test_an_echoed_key_appears_nowhere(
    service, patient, journal_path, caplog, capsys, recwarn, status
):
    caplog.set_level(logging.DEBUG)
    echo = f"You sent apiKey {service.token}"
    if status is None:
        service.fail(message=echo)
    else:
        service._service.request_faults.extend([None] + [HttpError(status, echo)] * 100)
    runner = patient()
    with pytest.raises(BackendError, match="You sent apiKey <key>") as caught:
        count(runner, three_jobs())
    seen = [caplog.text, *capsys.readouterr(), journal_path.read_text(), repr(vars(runner))]
    seen += [str(warning.message) for warning in recwarn]
    error = caught.value
    while error is not None:
        assert isinstance(error, BackendError)
        seen.append(repr(error))
        error = error.__cause__ or error.__context__
    assert service.token not in "".join(seen)
