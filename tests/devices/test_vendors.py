"""Backends and primitives of any vendor: limits, journals, failures and noise."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2, BackendSamplerV2, StatevectorEstimator
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from small_cases import WAVE, line

from qiskit_qvpde import (
    BackendError,
    DampingMitigation,
    InputError,
    NoiseWarning,
    QVPDEWarning,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import HadamardTest, RealZGRQFT
from qiskit_qvpde.testing import IonQStandIn

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")
HEAT = line("u_t = u_xx/50", WAVE, n=3)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stepper(**options):
    options = {"num_timesteps": 2, "scheme": "forward_euler", "shots": 1000} | options
    return VariationalTimeStepper(RealZGRQFT(3, 1), **options)


def lag(result):
    """The error, as a share of the exact run's change."""
    exact = stepper(shots=None).evolve(HEAT)
    return result.error(exact) / exact.error(exact.values(step=0))


class Local(BasicSimulator):
    """Declares no limits, and suffers the faults that are planned for its coming jobs."""

    def __init__(self, *faults):
        super().__init__()
        self.sizes, self.kept, self.faults = [], {}, list(faults)

    def run(self, circuits, **options):
        if isinstance(fault := self.faults.pop(0) if self.faults else None, BaseException):
            raise fault
        self.sizes.append((len(circuits), options["shots"]))
        job = super().run(circuits, **options)
        job.status = lambda: fault or JobStatus.DONE
        return self.kept.setdefault(job.job_id(), job)


class Remote(Local):
    def retrieve_job(self, job_id):
        return self.kept[job_id]


WAYS = {
    "backend": lambda backend: backend,
    "sampler": lambda backend: BackendSamplerV2(backend=backend),
    "estimator": lambda backend: BackendEstimatorV2(backend=backend),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_user_states_the_limits_of_a_backend_that_declares_none(way):
    backend = Local()
    run = stepper(job_limits={"shots": 600, "circuits": 2}, **{way: WAYS[way](backend)})
    result = run.evolve(HEAT)
    assert backend.sizes == [(2, 600), (1, 600), (2, 400), (1, 400)] * 2
    assert (result.usage.shots, run.estimate(HEAT).jobs) == (6000, 8)
    assert lag(result) < 0.25
    drawn = stepper(seed=0).evolve(HEAT).standard_errors["u"]
    assert result.standard_errors["u"] == pytest.approx(drawn, rel=0.2)


def test_limits_hold_for_a_read_out_too():
    backend = Local()
    stepper(shots=None).evolve(HEAT).state().integral(backend=backend, job_limits={"shots": 5000})
    assert backend.sizes == [(1, 5000)] * 2


@pytest.mark.parametrize("limits", [100, {"shot": 1}, {"shots": 0}, {"circuits": 1.5}])
def test_bad_limits(limits):
    with pytest.raises(InputError, match="job_limits"):
        stepper(backend=Local(), job_limits=limits)


@pytest.mark.parametrize("way", WAYS)
def test_a_vendors_failure_is_a_backend_error_with_the_finished_steps(way):
    backend = Local(None, ValueError("The fridge is warm."))
    with pytest.raises(BackendError, match=r"failed \(ValueError: The fridge is warm\)") as caught:
        stepper(**{way: WAYS[way](backend)}).evolve(HEAT)
    assert len(caught.value.result.times) == 2
    assert isinstance(caught.value.__cause__, ValueError)


@pytest.mark.parametrize(
    ("fault", "message", "jobs"),
    [
        (JobStatus.QUEUED, r"timeout of 0\.01 s: it is queued.*0 finished and 3 sent", 6),
        (JobStatus.ERROR, "failed .no reason given", 7),
        (JobStatus.CANCELLED, "was cancelled", 7),
        (OSError("no route"), "OSError: no route.*0 sent", 6),
    ],
)
@pytest.mark.parametrize("way", ["backend", "sampler"])
def test_only_what_was_lost_is_sent_again(way, fault, message, jobs):
    backend = Remote(None, None, None, fault)
    run = stepper(timeout=0.01, job_limits={"circuits": 1}, **{way: WAYS[way](backend)})
    with pytest.raises(BackendError, match=message) as caught:
        run.evolve(HEAT)
    for job in backend.kept.values():
        if job.status() == JobStatus.QUEUED:
            job.status = lambda: JobStatus.DONE
    result = run.evolve(HEAT)
    assert len(backend.kept) == jobs
    assert np.array_equal(result.values()[:2], caught.value.result.values())
    assert lag(result) < 0.25


def test_a_job_whose_fate_cannot_be_learnt_is_warned_of():
    run = stepper(backend=Remote(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        run.evolve(HEAT)
    with pytest.warns(QVPDEWarning, match="stopped while it sent a job"):
        run.evolve(HEAT)


def test_a_journal_replays_its_own_run_and_no_other():
    backend = Remote()

    def measure(angle, gate="ry"):
        bra, ket = QuantumCircuit(1), QuantumCircuit(1)
        getattr(ket, gate)(angle, 0)
        test = HadamardTest(bra, [], ket)
        return DampingMitigation(num_points=2).run(test, backend=backend, shots=500, journal="jobs")

    assert measure(1) == measure(1)
    for other in [(1.1,), (1, "rx")]:
        with pytest.raises(InputError, match="holds other circuits"):
            measure(*other)
    assert len(backend.kept) == 1


@pytest.mark.parametrize("option", [{"journal": "jobs"}, {"timeout": 60}])
@pytest.mark.parametrize(
    "device", [{}, {"backend": Local()}, {"estimator": StatevectorEstimator()}]
)
def test_a_journal_or_timeout_that_cannot_work_is_warned_of(option, device):
    with pytest.raises(QVPDEWarning, match=f"ignores {next(iter(option))}="):
        stepper(**option, **device).evolve(HEAT)


def test_ionq_is_taken_out_of_a_sampler_and_warned_of_in_an_estimator():
    with IonQStandIn() as service:
        with pytest.raises(QVPDEWarning, match=r"wrapped in an Estimator.*backend="):
            stepper(estimator=BackendEstimatorV2(backend=service.backend())).evolve(HEAT)
        sampler = BackendSamplerV2(backend=service.backend())
        assert lag(stepper(sampler=sampler, shots=10**6).evolve(HEAT)) < 0.02
        sampler.options.run_options = {"noise_model": "forte-1"}
        with pytest.raises(InputError, match="set_options"):
            stepper(sampler=sampler).evolve(HEAT)
        assert [job.name[:6] for job in service.jobs] == ["qvpde-"] * 2


def test_shots_that_an_unknown_sampler_adds_count_in_the_usage():
    class Generous(SamplerV2):
        def run(self, pubs, *, shots):
            return super().run(pubs, shots=shots + 24)

    result = stepper(sampler=Generous()).evolve(HEAT)
    assert result.usage.shots == 6 * 1024
    assert lag(result) < 0.25


def test_results_that_lack_a_circuit_are_an_error():
    class Forgetful(SamplerV2):
        def run(self, pubs, *, shots):
            return SimpleNamespace(result=list)

    with pytest.raises(BackendError, match="failed"):
        stepper(sampler=Forgetful()).evolve(HEAT)


def noise_on(gate, basis):
    model, width = NoiseModel(basis), 1 if gate in ("u", "sx", "t") else 2
    model.add_all_qubit_quantum_error(depolarizing_error(0.9, width), gate)
    return model


NOISY = {
    "from_backend": lambda n: {"estimator": EstimatorV2.from_backend(AerSimulator(noise_model=n))},
    "backend_options": lambda n: {
        "estimator": EstimatorV2(options={"backend_options": {"noise_model": n}})
    },
    "run_options": lambda n: {
        "estimator": EstimatorV2(options={"run_options": {"noise_model": n}})
    },
    "sampler": lambda n: {"sampler": SamplerV2(options={"run_options": {"noise_model": n}})},
    "backend": lambda n: {"backend": AerSimulator(noise_model=n)},
}


@pytest.mark.filterwarnings("ignore:Unmitigated gate noise")
@pytest.mark.parametrize("way", NOISY)
@pytest.mark.parametrize(
    ("gate", "basis"),
    [("ecr", ["rz", "sx", "x", "ecr"]), ("cz", None), ("rzz", None), ("u", None), ("sx", None)],
)
def test_a_noise_model_is_felt_whatever_its_gates(way, gate, basis):
    assert lag(stepper(**NOISY[way](noise_on(gate, basis))).evolve(HEAT)) > 0.7


def test_a_noise_model_that_cannot_be_felt_is_warned_of():
    with pytest.warns(NoiseWarning, match="acts on swap"):
        assert (
            lag(stepper(backend=AerSimulator(noise_model=noise_on("swap", None))).evolve(HEAT))
            < 0.25
        )
