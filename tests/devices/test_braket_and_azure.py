"""Mocks that behave as qiskit-braket-provider 0.27 and azure-quantum 3.13 do, faults included."""

import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.primitives import BaseSamplerV2, PrimitiveResult, PubResult, StatevectorSampler
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Statevector
from small_cases import WAVE, line

from qiskit_qvpde import BackendError, VariationalTimeStepper
from qiskit_qvpde._devices.primitives import is_ideal
from qiskit_qvpde.library import RealZGRQFT, UniversalLayeredAnsatz

HEAT = line("u_t = u_xx/50", WAVE, n=3)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stepper(ansatz=None, **options):
    options = {"num_timesteps": 2, "scheme": "forward_euler", "shots": 10_000} | options
    return VariationalTimeStepper(ansatz or RealZGRQFT(3, 1), **options)


def lag(result):
    exact = stepper(shots=None).evolve(HEAT)
    return result.error(exact) / exact.error(exact.values(step=0))


def expected_counts(circuit, shots):
    """Counts with no sampling noise, and with the first classical bit on the left."""
    measures = sorted(
        (circuit.find_bit(item.clbits[0]).index, circuit.find_bit(item.qubits[0]).index)
        for item in circuit.data
        if item.name == "measure"
    )
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    chances = state.probabilities_dict([qubit for _, qubit in measures])
    return +Counter({str(key)[::-1]: round(shots * chance) for key, chance in chances.items()})


class Task:
    """One circuit's task, or a program set. `None` stands for a circuit that failed."""

    def __init__(self, cloud, counts, is_set):
        self.id, self.counts, self.is_set = f"arn:task/{len(cloud.tasks)}", counts, is_set
        self.is_queued = cloud.is_busy
        cloud.tasks[self.id] = self

    def state(self):
        return "QUEUED" if self.is_queued else "COMPLETED" if all(self.counts) else "FAILED"

    def result(self):
        if not self.is_set:
            return self.counts[0] and SimpleNamespace(measurement_counts=self.counts[0])
        failure = SimpleNamespace(failureMetadata="no reason")
        entries = [[SimpleNamespace(counts=each) if each else failure] for each in self.counts]
        return SimpleNamespace(entries=entries)


class BraketQuantumTask:
    def __init__(self, tasks):
        self._tasks, self._all = tasks, tasks if isinstance(tasks, list) else [tasks]

    def job_id(self):
        return ";".join(task.id for task in self._all)

    def status(self):
        states = {task.state() for task in self._all}
        if "QUEUED" in states:
            return JobStatus.QUEUED
        return JobStatus.DONE if "COMPLETED" in states else JobStatus.ERROR

    def result(self):
        raise AttributeError("The provider can read neither a fetched set nor a partial job.")


class BraketAwsBackend(BasicSimulator):
    """Fails the circuits whose places among all that it is sent are in `failing`."""

    def __init__(self, has_sets=True, executables=100, total=200_000, failing=()):
        super().__init__()
        self.sets = SimpleNamespace(maximumExecutables=executables, maximumTotalShots=total)
        actions = {"openqasm": SimpleNamespace()} | ({"sets": self.sets} if has_sets else {})
        service = SimpleNamespace(shotsRange=(1, 100_000))
        self._device = SimpleNamespace(properties=SimpleNamespace(action=actions, service=service))
        self.has_sets, self.failing, self.is_busy = has_sets, failing, False
        self.tasks, self.sent = {}, []

    def run(self, circuits, shots, **_):
        is_set = self.has_sets and len(circuits) > 1
        assert shots <= 100_000
        assert not is_set or len(circuits) <= self.sets.maximumExecutables
        assert not is_set or len(circuits) * shots <= self.sets.maximumTotalShots
        counts = [
            None if place in self.failing else expected_counts(circuit, shots)
            for place, circuit in enumerate(circuits, len(self.sent))
        ]
        self.sent += [shots] * len(circuits)
        tasks = Task(self, counts, True) if is_set else [Task(self, [c], False) for c in counts]
        return BraketQuantumTask(tasks)

    def retrieve_job(self, job_id):
        return BraketQuantumTask([self.tasks[each] for each in job_id.split(";")])


@pytest.mark.parametrize("has_sets", [True, False])
def test_a_resumed_run_collects_its_tasks(has_sets):
    backend = BraketAwsBackend(has_sets)
    backend.is_busy = True
    with pytest.raises(BackendError, match="it is queued"):
        stepper(backend=backend, timeout=0.01).evolve(HEAT)
    for each in backend.tasks.values():
        each.is_queued = backend.is_busy = False
    assert lag(stepper(backend=backend).evolve(HEAT)) < 0.01
    assert len(backend.sent) == 6


@pytest.mark.parametrize("has_sets", [True, False])
@pytest.mark.parametrize(
    ("failing", "stops"), [({1}, 1), ({0, 2}, 1), ({0, 2, 4}, 2), ({1, 3}, 2), ({0, 1, 2}, 1)]
)
def test_only_the_circuits_that_failed_are_sent_again(has_sets, failing, stops):
    backend = BraketAwsBackend(has_sets, failing=failing)
    for _ in range(stops):
        with pytest.raises(BackendError, match=r"(without the results of|failed).*Run again"):
            stepper(backend=backend).evolve(HEAT)
    result = stepper(backend=backend).evolve(HEAT)
    assert len(backend.sent) == 6 + len(failing)
    unbroken = stepper(backend=BraketAwsBackend(has_sets)).evolve(HEAT)
    assert np.array_equal(result.values(), unbroken.values())


def test_outcomes_of_several_bits_are_read_in_brakets_order():
    problem = line("u_t = u_xx/50", "1 + x + sin(2*pi*x)/2", n=2)
    options = {"ansatz": UniversalLayeredAnsatz(2, 1), "num_timesteps": 1}
    result = stepper(**options, backend=BraketAwsBackend(), shots=100_000).evolve(problem)
    exact = stepper(**options, shots=None).evolve(problem)
    assert result.error(exact) < 0.05 * exact.error(exact.values(step=0))


@pytest.mark.parametrize(
    ("limits", "shots", "tasks"),
    [({}, 100_000, 4), ({"executables": 2}, 10**4, 4), ({}, 150_000, 6)],
)
def test_tasks_keep_to_the_limits_that_the_device_declares(limits, shots, tasks):
    run = stepper(backend=(backend := BraketAwsBackend(**limits)), shots=shots)
    assert lag(run.evolve(HEAT)) < 0.01
    assert (len(backend.tasks), sum(backend.sent)) == (tasks, 6 * shots)
    assert run.estimate(HEAT).jobs == tasks


class BraketSampler(BaseSamplerV2):
    def __init__(self, backend):
        self._backend, self.totals = backend, []

    def run(self, pubs, *, shots):
        results = StatevectorSampler().run(pubs, shots=shots).result()
        self.totals.append(shots * sum(each.data.size for each in results))
        plain = PrimitiveResult([PubResult(each.data) for each in results])
        return SimpleNamespace(result=lambda: plain)


def test_brakets_sampler_is_read_and_kept_to_the_limits():
    sampler = BraketSampler(BraketAwsBackend(total=4000))
    assert lag(stepper(sampler=sampler, shots=2000).evolve(HEAT)) < 0.25
    assert sampler.totals == [4000, 2000] * 2


class IonQBackend(BasicSimulator):
    """Azure's: one circuit a job, counts that are floats, and none of qiskit-ionq's client."""

    __module__, max_circuits = "azure.quantum.qiskit.backends.ionq", 1

    def __init__(self):
        super().__init__()
        self.kept = []

    def configuration(self):
        warnings.warn("configuration() is deprecated", DeprecationWarning, stacklevel=2)
        return SimpleNamespace(max_shots=10_000)

    def gateset(self):
        return "qis"

    def run(self, circuits, shots, **_):
        (circuit,), job_id = circuits, str(len(self.kept))
        counts = {key[::-1]: np.float64(n) for key, n in expected_counts(circuit, shots).items()}
        result = SimpleNamespace(
            success=True, results=[SimpleNamespace(data=SimpleNamespace(counts=counts))]
        )
        job = SimpleNamespace(
            job_id=lambda: job_id, status=lambda: JobStatus.DONE, result=lambda: result
        )
        self.kept.append(job)
        return job

    def retrieve_job(self, job_id):
        return self.kept[int(job_id)]


def test_azures_ionq_backend_is_not_taken_for_qiskit_ionqs():
    run = stepper(backend=(backend := IonQBackend()), shots=20_000)
    for _ in range(2):
        assert lag(run.evolve(HEAT, checkpoint="run.npz")) < 0.01
    assert len(backend.kept) == 12


def test_azures_simulator_with_a_noise_model_is_not_ideal():
    simulator = type("IonQSimulatorBackend", (IonQBackend,), {})()
    assert is_ideal(simulator)
    simulator.options.update_options(noise={"model": "aria-1"})
    assert not is_ideal(simulator)
