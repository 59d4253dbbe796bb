"""IBM's options, limits and sessions, and a device whose best qubits change overnight."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from devices.test_ibm import HEAT, billed, cloud, crash, in_an_empty_folder, stepper
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import transpile
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, RZGate, SXGate, XGate
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import Batch, EstimatorV2, SamplerV2, Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_qvpde import BackendError, DampingMitigation, InputError, NoiseWarning
from qiskit_qvpde._devices import ibm, queue
from qiskit_qvpde._devices.batch import Limits
from qiskit_qvpde._solvers import checkpoint

# ruff: noqa: F401, F811
CHANGES = [
    (EstimatorV2, {"resilience_level": 2}),
    (EstimatorV2, {"dynamical_decoupling": {"enable": True}}),
    (SamplerV2, {"twirling": {"enable_gates": True}}),
]


def on(primitive, backend, **options):
    kind = "estimator" if primitive is EstimatorV2 else "sampler"
    options = ({"resilience_level": 0} if kind == "estimator" else {}) | options
    return {kind: primitive(backend, options=options), "shots": 1024, "num_timesteps": 1}


@pytest.mark.parametrize(("primitive", "change"), CHANGES)
def test_results_under_other_options_are_never_replayed(cloud, primitive, change):
    files = {"checkpoint": "run.npz"}
    first = stepper(**on(primitive, cloud.backend), journal="run.jobs").evolve(HEAT, **files)
    other = stepper(**on(primitive, cloud.backend, **change), journal="run.jobs")
    with pytest.raises(InputError, match="journal serves one run"):
        other.evolve(HEAT)
    with pytest.raises(InputError, match="differs in: primitive's options"):
        other.evolve(HEAT, **files)
    inert = {"environment": {"job_tags": ["mine"]}, "max_execution_time": 100}
    again = stepper(**on(primitive, cloud.backend, **inert), journal="run.jobs").evolve(HEAT)
    assert np.array_equal(again.values(), first.values())
    assert len(cloud.kept) == 1


def test_learnt_noise_models_differ_by_their_rates():
    def options(rate):
        model = PauliLindbladMap.from_list([("XI", rate)])
        estimator = EstimatorV2(FakeManilaV2(), options={"experimental": {"model": [model]}})
        return json.dumps(ibm.options_of(estimator))

    assert options(0.01) == options(0.01) != options(0.02)


def test_files_that_know_no_options_still_resume(cloud, monkeypatch):
    run = stepper(**on(EstimatorV2, cloud.backend) | {"num_timesteps": 2})
    for files in {}, {"checkpoint": "run.npz"}:
        cloud.faults, before = [lambda job: job, crash], len(cloud.kept)
        with monkeypatch.context() as as_released:
            for module in ibm, checkpoint:
                as_released.setattr(module, "options_of", lambda _: None)
            with pytest.raises(KeyboardInterrupt):
                run.evolve(HEAT, **files)
        run.evolve(HEAT, **files)
        assert len(cloud.kept) == before + 2


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.NoiseWarning")
@pytest.mark.parametrize(("level", "most"), [(0, 1500), (2, 5000)])
def test_an_estimators_jobs_keep_to_the_executions_that_ibm_allows(
    billed, monkeypatch, level, most
):
    options = on(EstimatorV2, FakeManilaV2(), resilience_level=level)
    assert stepper(**options | {"shots": 7_500_000}).estimate(HEAT).jobs >= 2
    monkeypatch.setattr(ibm, "MAX_EXECUTIONS", most)
    run = stepper(**options)
    assert run.evolve(HEAT).usage.shots == run.estimate(HEAT).shots == sum(billed)
    assert max(billed) <= most < sum(billed)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 10**8), st.integers(0, 2), st.sampled_from(["auto", 7, 5000]))
def test_a_full_job_never_passes_the_limit_and_no_shot_is_dropped(shots, level, each):
    options = {"resilience_level": level, "twirling": {"shots_per_randomization": each}}
    estimator = EstimatorV2(FakeManilaV2(), options=options)
    portions = ibm.within_executions(Limits(), estimator).portions(shots)
    assert sum(part for part, _ in portions) == shots
    for part, rows in portions:
        assert rows >= 1
        assert ibm.overhead_of(estimator).shots_of(rows, part) <= 10**7


@pytest.mark.parametrize(("mode", "is_prompt"), [(Session, True), (Batch, False)])
def test_a_job_in_a_session_is_noticed_as_soon_as_it_ends(cloud, monkeypatch, mode, is_prompt):
    pauses = []
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: sum(pauses))
    monkeypatch.setattr(queue, "time", clock)
    monkeypatch.setattr(SamplerV2, "mode", mode(FakeManilaV2()))
    cloud.faults = [
        lambda job: SimpleNamespace(
            job_id=job.job_id,
            result=job.result,
            status=lambda: "RUNNING" if sum(pauses) < 600 else "DONE",
        )
    ]
    stepper(**on(SamplerV2, cloud.backend)).evolve(HEAT)
    assert (max(pauses) <= 0.5) == is_prompt


class Overnight(BasicSimulator):
    """Two islands of qubits, of which the better changes, and jobs that can wait or fail."""

    def __init__(self):
        super().__init__()
        self.kept, self.statuses, self.measured = {}, [], []
        self.calibrate(0.01, 0.3)

    def calibrate(self, first, second):
        errors = dict(enumerate([first] * 3 + [second] * 3))
        self._target = target = Target(num_qubits=6)
        for gate in RZGate(Parameter("θ")), SXGate(), XGate():
            target.add_instruction(gate, {(qubit,): None for qubit in errors})
        pairs = [
            (a, b) for a in errors for b in errors if a != b and (a // 3 == b // 3 or a + b == 5)
        ]
        target.add_instruction(CXGate(), {p: InstructionProperties(error=1e-3) for p in pairs})
        stated = {(qubit,): InstructionProperties(error=e) for qubit, e in errors.items()}
        target.add_instruction(Measure(), stated)
        self.noise = NoiseModel()
        for qubit, e in errors.items():
            self.noise.add_readout_error(ReadoutError([[1 - e, e], [e, 1 - e]]), [qubit])

    def run(self, circuits, **options):
        last = circuits[0].get_instructions("measure")[0]
        self.measured.append(circuits[0].find_bit(last.qubits[0]).index // 3)
        job = AerSimulator(noise_model=self.noise).run(circuits, **options)
        job.result()
        status = self.statuses.pop(0) if self.statuses else JobStatus.DONE
        job.status = lambda: status
        return self.kept.setdefault(job.job_id(), job)

    def retrieve_job(self, job_id):
        return self.kept[job_id]


def mitigated(backend, **options):
    mitigation = DampingMitigation(interval=None, num_points=2)
    options = {"num_timesteps": 4, "shots": 20_000, "seed": 1, "timeout": 0.01} | options

    def to_best_qubits(circuit):
        return transpile(circuit, target=backend.target, optimization_level=2, seed_transpiler=0)

    return stepper(backend=backend, mitigation=mitigation, transpiler=to_best_qubits, **options)


def interrupt(backend, run, files, statuses, becomes=JobStatus.DONE):
    backend.statuses = statuses
    with pytest.raises(BackendError):
        run.evolve(HEAT, **files)
    for job in backend.kept.values():
        if job.status() == JobStatus.QUEUED:
            job.status = lambda: becomes


def lag(result):
    exact = stepper(num_timesteps=4).evolve(HEAT)
    return result.error(exact) / exact.error(exact.values(step=0))


@pytest.mark.parametrize("files", [{}, {"checkpoint": "run.npz"}], ids=["journal", "checkpoint"])
@pytest.mark.parametrize("status", [JobStatus.QUEUED, JobStatus.ERROR])
@pytest.mark.parametrize(("errors", "island"), [((0.4, 0.2), 1), ((0.2, 0.4), 0)])
def test_a_resumed_run_calibrates_the_qubits_that_it_lands_on(files, status, errors, island):
    run = mitigated(backend := Overnight(), journal="run.jobs")
    interrupt(backend, run, files, [JobStatus.DONE, status])
    backend.calibrate(*errors)
    result = run.evolve(HEAT, **files)
    assert backend.measured == [0, 0] + [island] * (2 + (status == JobStatus.ERROR))
    # The old factor would leave the later steps 39 % short.
    assert lag(result) < 0.04
    backend.calibrate(0.1, 0.05)
    sent = len(backend.kept)
    assert np.array_equal(run.evolve(HEAT).values(), result.values())
    assert len(backend.kept) == sent


def test_a_resume_on_an_unchanged_device_takes_no_more_shots():
    run, files = mitigated(backend := Overnight()), {"checkpoint": "run.npz"}
    interrupt(backend, run, files, [JobStatus.DONE, JobStatus.ERROR])
    assert run.evolve(HEAT, **files).usage.shots == run.estimate(HEAT).shots


def test_a_job_that_failed_overnight_is_not_sent_again_without_a_calibration():
    run = mitigated(backend := Overnight())
    interrupt(backend, run, {}, [JobStatus.DONE, JobStatus.QUEUED], becomes=JobStatus.ERROR)
    backend.calibrate(0.4, 0.2)
    with pytest.raises(BackendError, match=r"other qubits.*Run again"):
        run.evolve(HEAT)
    assert lag(run.evolve(HEAT)) < 0.04


def test_a_batch_that_straddles_the_change_is_warned_of():
    run = mitigated(backend := Overnight(), job_limits={"circuits": 2}, num_timesteps=1)
    interrupt(backend, run, {}, [JobStatus.DONE, JobStatus.ERROR])
    backend.calibrate(0.02, 0.01)
    with pytest.warns(NoiseWarning, match="other qubits"):
        run.evolve(HEAT)
    assert list(Path("qvpde-jobs").glob("*.done"))
