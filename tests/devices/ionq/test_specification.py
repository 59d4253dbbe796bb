"""Our requests and the stand-in's replies, held against the models of IonQ's own ionq-core."""

import json
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
import requests
from ionq_circuits import THREE_RESULTS, coin, count, plain_runner, three_jobs
from ionq_core import models
from ionq_core.api.default import estimate_job_cost, get_job_artifact
from qiskit import QuantumCircuit
from qiskit.transpiler import CouplingMap
from qiskit_ionq import ErrorMitigation, Session
from small_cases import WAVE, line

from qiskit_qvpde import (
    BackendError,
    DampingMitigation,
    InputError,
    QVPDEWarning,
    VariationalTimeStepper,
)
from qiskit_qvpde._devices.batch import Batch, JobSize
from qiskit_qvpde._devices.ionq import limits
from qiskit_qvpde.library import RealZGRQFT
from qiskit_qvpde.testing import IonQStandIn
from qiskit_qvpde.testing._jobs import JobProgress
from qiskit_qvpde.testing._request import HttpError
from qiskit_qvpde.testing._service import Service

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")
QPU, HEAT = "ionq_qpu.forte-1", line("u_t = u_xx/50", WAVE, n=3)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def traffic(monkeypatch):
    """Every request's method, path, query and body, and the reply."""
    seen, send = [], requests.Session.send

    def record(self, request, **options):
        response, url = send(self, request, **options), urlsplit(request.url)
        body = json.loads(request.body) if request.body else None
        path = url.path.removeprefix("/v0.4")
        if response.ok:
            seen.append((request.method, path, dict(parse_qsl(url.query)), body, response.json()))
        return response

    monkeypatch.setattr(requests.Session, "send", record)
    return seen


def stepper(backend, **options):
    options = {"num_timesteps": 2, "scheme": "forward_euler", "shots": 1000} | options
    return VariationalTimeStepper(RealZGRQFT(3, 1), backend=backend, **options)


def unknown_fields(model):
    """Yield the fields, at any depth, that a model with fields of its own does not have."""
    names = [field.name for field in getattr(type(model), "__attrs_attrs__", ())]
    if len(names) > 1:
        yield from getattr(model, "additional_properties", ())
    for part in model if isinstance(model, list) else [getattr(model, name) for name in names]:
        yield from unknown_fields(part)


def conforms(kind, data):
    model = kind.from_dict(data)
    assert list(unknown_fields(model)) == []
    return model


@pytest.mark.parametrize(
    ("name", "gateset", "options"),
    [
        (QPU, "qis", {"error_mitigation": ErrorMitigation.DEBIASING}),
        (QPU, "native", {}),
        ("ionq_qpu.aria-1", "native", {}),
        ("ionq_qpu.tempo-1", "native", {}),
        ("ionq_simulator", "qis", {"noise_model": "forte-1"}),
    ],
)
def test_every_request_and_reply_of_a_run_fits_ionqs_models(
    service, traffic, name, gateset, options
):
    backend, kinds = service.backend(name, gateset, **options), set()
    with Session(backend, max_cost=100):
        stepper(backend, seed=1).estimate(HEAT, price=True)
        stepper(backend, seed=1).evolve(HEAT)
    for method, path, query, body, reply in traffic:
        match method, path.strip("/").split("/"):
            case "POST", ["jobs"]:
                assert conforms(models.JSONMultiCircuitJob, body).to_dict() == body
                gate = models.GateQisGate if gateset == "qis" else models.GateNativeGate
                for sent in body["input"]["circuits"][0]["circuit"]:
                    assert conforms(gate, sent).to_dict() == sent
                kind = models.JobCreationResponse
            case "GET", ["jobs", "estimate"]:
                route = estimate_job_cost._get_kwargs(backend="")
                assert (path, query.keys()) == (route["url"], route["params"].keys())
                kind = models.GetJobEstimateResponse
            case "GET", ["jobs"]:
                kind = models.GetJobsResponse
            case "GET", ["jobs", _]:
                kind = models.MultiCircuitJob
            case "GET", ["jobs", job, "artifacts", artifact]:
                assert path == get_job_artifact._get_kwargs(job, artifact)["url"]
                kind = models.IonqResultProbabilitiesAggregateJsonV1
            case "POST", ["sessions", *_]:
                kind = models.Session
            case "GET", ["backends", _]:
                kind = models.Backend
            case "GET", ["backends", _, "characterizations"]:
                kind = models.GetCharacterizationsForBackendResponse200
            case _:
                pytest.fail(f"{method} {path} is not in the specification")
        conforms(kind, reply)
        kinds.add(kind)
    assert len(kinds) == 7 + ("tempo" in name)


def test_the_limits_are_the_specifications():
    text = " ".join(models.JSONMultiCircuitJob.__doc__.split())
    assert f"up to {limits.MAX_CIRCUITS:,} circuits" in text
    assert f"at most {limits.MAX_GATES:,} gates" in text
    assert f"at least {limits.MIN_DEBIASING_SHOTS} shots" in " ".join(
        models.JSONMultiCircuitJobSettings.__doc__.split()
    )


def only(monkeypatch, keep):
    artifacts = JobProgress._artifacts
    monkeypatch.setattr(
        JobProgress, "_artifacts", lambda *a: {k: v for k, v in artifacts(*a).items() if keep(k)}
    )


def without(monkeypatch, *routes):
    answer = Service.answer

    def refuse(self, method, path, *rest):
        if any(route in path for route in routes):
            raise HttpError(404, "Not found.")
        return answer(self, method, path, *rest)

    monkeypatch.setattr(Service, "answer", refuse)


@pytest.mark.parametrize(
    ("listed", "missing"),
    [("ionq.", "/results/"), ("probabilities", "/artifacts/"), ("ionq.", "/artifacts/")],
)
def test_results_come_as_artifacts_or_else_by_the_older_route(
    service, monkeypatch, listed, missing
):
    only(monkeypatch, lambda key: key.startswith(listed))
    without(monkeypatch, missing)
    assert count(plain_runner(service.backend(QPU)), three_jobs()) == THREE_RESULTS


def test_results_that_cannot_be_found_are_not_paid_for_again(service, start, monkeypatch):
    with monkeypatch.context() as patch:
        without(patch, "/results/", "/artifacts/")
        with pytest.raises(BackendError, match="paid for, so do not submit it anew") as caught:
            count(start(), three_jobs())
    assert "remove" not in str(caught.value)
    assert count(start(), three_jobs()) == THREE_RESULTS
    assert len(service.jobs) == 3


def test_jobs_belong_to_the_open_session_even_behind_a_wrapper(service):
    backend = service.backend(QPU)
    run = stepper(backend, num_timesteps=1).evolve
    with Session(backend) as session:
        run(HEAT)
        inner = backend.run
        backend.run = lambda *arguments, **options: inner(*arguments, **options)
        run(HEAT)
    run(HEAT)
    assert [job.session_id for job in service.jobs] == [session.session_id] * 2 + [None]


@pytest.mark.parametrize("cap", ["max_cost", "max_jobs"])
def test_a_sessions_cap_stops_a_run_that_another_session_continues(service, cap):
    backend = service.backend(QPU)
    run = stepper(backend, num_timesteps=3)
    most = 2 if cap == "max_jobs" else 0.7 * run.estimate(HEAT, price=True).price
    with pytest.raises(BackendError, match="limit on") as caught, Session(backend, **{cap: most}):
        run.evolve(HEAT)
    assert (len(service.jobs), len(caught.value.result.times)) == (2, 3)
    with Session(backend, **{cap: most}):
        run.evolve(HEAT)
    assert len(service.jobs) == 3


@pytest.mark.parametrize("gateset", ["qis", "native"])
def test_the_estimate_is_what_the_service_receives_and_charges(service, monkeypatch, gateset):
    monkeypatch.setattr(limits, "MAX_CIRCUITS", 15)
    monkeypatch.setattr("qiskit_qvpde.testing._sessions._RATES", rates := {})
    rates.update(cost_1q_gate=3e-5, cost_2q_gate=7e-4, job_cost_minimum=900)
    problem = line("u_t = u_xx/50 - u*u_x/9", WAVE, n=3)
    options = {"mitigation": DampingMitigation(interval=2, num_points=2), "fit_tolerance": 1}
    run = stepper(service.backend(QPU, gateset), shots=25_000, num_timesteps=3, **options)
    estimate = run.estimate(problem, price=True)
    assert not service.jobs
    run.evolve(problem)
    widths = [[len(c + t) for each in j.circuits for _, c, t in each.gates] for j in service.jobs]
    bills = np.array([[w.count(1), w.count(2)] for w in widths]).T * [j.shots for j in service.jobs]
    assert estimate.jobs == len(service.jobs) > 6
    assert [estimate.one_qubit_gate_shots, estimate.two_qubit_gate_shots] == [*bills.sum(axis=1)]
    prices = np.maximum([3e-5, 7e-4] @ bills, 900)
    assert prices.min() == 900 < prices.max()
    assert estimate.price == estimate.min_price == pytest.approx(prices.sum())
    assert f"two-qubit gate-shots in {estimate.jobs} jobs; priced at" in str(estimate)


def test_an_estimate_asks_nothing_of_the_service_unless_told_to(service, traffic):
    run = stepper(service.backend(QPU, dry_run=True))
    traffic.clear()
    assert (run.estimate(HEAT).price, traffic) == (None, [])
    with pytest.raises(InputError, match="Only IonQ's service quotes prices"):
        stepper(None).estimate(HEAT, price=True)


def test_a_quote_is_read_under_its_older_names_too(service, monkeypatch):
    runner, reply = plain_runner(service.backend(QPU)), {"estimated_cost": 2.5, "cost_unit": "usd"}
    monkeypatch.setattr("qiskit_qvpde.testing._service.estimate", lambda query: reply)
    assert runner.price(JobSize(2, 10, 1, 1)) == (2.5, "usd")
    del reply["estimated_cost"]
    with pytest.raises(BackendError, match="names no price"):
        runner.price(JobSize(2, 10, 1, 1))


def test_a_seed_reproduces_the_noisy_simulator_with_a_fresh_seed_for_each_job(service):
    backend = service.backend(noise_model="forte-1")
    one, again, other = (stepper(backend, seed=s).evolve(HEAT).values() for s in (1, 1, 2))
    assert np.array_equal(one, again)
    assert not np.array_equal(one, other)
    assert len({job.noise["seed"] for job in service.jobs}) == 4


def test_the_services_warnings_reach_the_user_once(service, monkeypatch):
    describe, warning = (
        Service._describe,
        {"warning": {"messages": ["Angles were rounded."]}},
    )
    monkeypatch.setattr(Service, "_describe", lambda *a: describe(*a) | warning)
    with pytest.warns(QVPDEWarning, match="IonQ warns of a job: Angles were rounded") as caught:
        stepper(service.backend(QPU)).evolve(HEAT)
    assert len([w for w in caught if w.category is QVPDEWarning]) == 1


def test_too_few_shots_to_debias_are_refused_before_any_job(service):
    backend = service.backend(QPU, error_mitigation=ErrorMitigation.DEBIASING)
    run = stepper(backend, shots=600, mitigation=DampingMitigation())
    for call in (run.estimate, run.evolve):
        with pytest.raises(InputError, match="needs 500 shots a job, and one would have 300"):
            call(HEAT)
    assert not service.jobs


def far_pairs():
    circuit = QuantumCircuit(4, 4)
    circuit.x(0)
    for control, target in [(0, 3), (3, 1), (1, 0), (0, 2)]:
        circuit.cx(control, target)
    circuit.measure(range(4), range(4))
    return circuit


@pytest.mark.parametrize("told_by", ["service", "client"])
def test_tempo_gets_zz_on_the_pairs_that_it_has(service, monkeypatch, told_by):
    backend = service.backend("ionq_qpu.tempo-1", "native")
    if told_by == "client":
        monkeypatch.setattr(type(backend), "coupling_map", CouplingMap.from_line(64))
        without(monkeypatch, "characterizations")
    runner = plain_runner(backend)
    assert count(runner, [Batch(runner.transpile(far_pairs()), np.zeros((1, 0)))], 1) == [[0b1010]]
    pairs = {(name, *sorted(t)) for name, _, t in service.jobs[0].circuits[0].gates if len(t) > 1}
    assert {(name, high - low) for name, low, high in pairs} == {("zz", 1)}


def test_a_users_limits_hold_on_ionq_too(service):
    stepper(service.backend(QPU), job_limits={"shots": 500, "circuits": 4}).evolve(HEAT)
    assert [(job.shots, len(job.circuits)) for job in service.jobs] == [(500, 4), (500, 2)] * 2


@pytest.mark.parametrize(
    ("name", "options", "rate"),
    [
        (QPU, {}, 0.00495),
        ("ionq_qpu.aria-1", {}, 0.0133),
        ("ionq_simulator", {"noise_model": "aria-2"}, 0.01856),
    ],
)
def test_each_device_has_its_published_two_qubit_error(name, options, rate):
    circuit = QuantumCircuit(2, 1)
    for _ in range(50):
        circuit.cx(0, 1)
    circuit.measure(0, 0)
    with IonQStandIn(seed=0) as service:
        runner = plain_runner(service.backend(name, **options))
        ((ones,),) = count(runner, [Batch(circuit, np.zeros((1, 0)))], 10**6)
    flipped = (1 - (1 - rate) ** 50) / 2
    assert ones / 10**6 == pytest.approx(0.992 * flipped + 0.003 * (1 - flipped), abs=0.002)


def test_the_clients_own_run_gets_each_circuits_counts(service, traffic):
    pattern = [0, 1, 1, 0, 1, 0, 0, 1]
    circuits = [coin([0]).circuit.assign_parameters([np.pi * bit]) for bit in pattern]
    with IonQStandIn(noise=service._service._noise) as in_order:
        job = in_order.backend(QPU).run(circuits, shots=3, memory=True)
        result = job.result(wait=0.005)
        assert job.status(detailed=True)["completed"] == 8
    assert result.get_counts() == [{str(bit): 3} for bit in pattern]
    assert [result.get_memory(k) for k in range(8)] == [[str(bit)] * 3 for bit in pattern]
    children = [reply for *_, reply in traffic if "parent_job_id" in reply][-8:]
    assert [conforms(models.SingleCircuitJob, c).parent_job_id for c in children] == [
        job.job_id()
    ] * 8
