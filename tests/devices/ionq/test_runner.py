import numpy as np
import pytest
from ionq_circuits import THREE_RESULTS, coin, count, plain_runner, three_jobs
from qiskit import transpile
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import Statevector
from qiskit_ionq import ErrorMitigation, IonQProvider

import qiskit_qvpde as qv
from qiskit_qvpde._devices.batch import Batch
from qiskit_qvpde._devices.ionq import limits
from qiskit_qvpde._devices.partial_angles import angle_map
from qiskit_qvpde._errors import InputError, QVPDEWarning
from qiskit_qvpde.testing._service import Service

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")


def entangled():
    angles, circuit = ParameterVector("a", 3), QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.ry(angles[0], 1)
    circuit.rx(angles[2], 2)
    for control, target, angle in [(0, 1, angles[1]), (1, 2, angles[0] - angles[2]), (2, 0, 0.4)]:
        circuit.cx(control, target)
        circuit.ry(angle, target)
        circuit.cx(control, target)
        circuit.rz(angle / 3, control)
    circuit.h(0)
    values = np.random.default_rng(3).uniform(-20, 20, (6, 3))
    chances = [Statevector(circuit.assign_parameters(row)).probabilities([0])[1] for row in values]
    circuit.measure(0, 0)
    return circuit, values, np.array(chances)


@pytest.mark.parametrize(
    ("name", "gateset", "options", "entangler"),
    [
        ("ionq_simulator", "qis", {}, "rzz"),
        ("ionq_simulator", "native", {}, "ms"),
        ("ionq_simulator", "native", {"noise_model": "forte-1"}, "zz"),
        ("ionq_qpu.forte-1", "qis", {}, "rzz"),
        ("ionq_qpu.forte-1", "native", {}, "zz"),
        ("ionq_qpu.aria-1", "native", {}, "ms"),
    ],
)
def test_counts_match_the_state_vector(service, name, gateset, options, entangler):
    circuit, values, chances = entangled()
    runner, shots = plain_runner(service.backend(name, gateset, **options)), 200_001
    transpiled = runner.transpile(circuit)
    assert transpiled.num_qubits == 3
    assert entangler in transpiled.count_ops()
    values = angle_map(transpiled, list(transpiled.parameters), circuit.parameters)(values)
    (ones,) = np.array(count(runner, [Batch(transpiled, values)], shots))
    assert ones.dtype.kind == "i"
    assert (abs(ones / shots - chances) < 4 * np.sqrt(chances * (1 - chances) / shots)).all()
    assert {job.qubits for job in service.jobs} == {3}


def test_a_circuit_from_another_transpiler_runs(service):
    circuit, values, chances = entangled()
    backend = service.backend("ionq_simulator", "native")
    moved = transpile(circuit, backend, initial_layout=[20, 3, 7], optimization_level=1)
    (ones,) = count(plain_runner(backend), [Batch(moved, values)], shots=10**12)
    assert np.allclose(np.array(ones) / 10**12, chances, atol=1e-5)


def test_results_follow_child_ids_and_not_json_order(service):
    pattern = np.random.default_rng(0).integers(0, 2, 40)
    backend = service.backend("ionq_qpu.forte-1")
    assert count(plain_runner(backend), [coin(pattern, 3, measured=1)]) == [list(100 * pattern)]
    (job,) = service.jobs
    described = backend.client.retrieve_job(job.id)
    results = backend.client.get_results(described["results"]["probabilities"]["url"])
    assert list(results) != described["child_job_ids"] != sorted(results)


@pytest.mark.parametrize("quirk", ["children out of order", "children without names"])
def test_children_are_placed_by_name_where_they_have_one(service, monkeypatch, quirk):
    describe = Service._describe

    def describe_oddly(self, run):
        job = describe(self, run)
        if quirk == "children out of order":
            job["child_job_ids"].sort()
        else:
            run.names = [None] * len(run.names)
        return job

    monkeypatch.setattr(Service, "_describe", describe_oddly)
    pattern = np.random.default_rng(0).integers(0, 2, 60)
    assert count(plain_runner(service.backend()), [coin(pattern)]) == [list(100 * pattern)]


def test_large_requests_are_split_and_merged(service, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CIRCUITS", 4)
    runner = plain_runner(service.backend("ionq_qpu.aria-1"))
    assert count(runner, [coin([1, 0, 1])], shots=25_001) == [[25_001, 0, 25_001]]
    assert sum(job.shots * len(job.circuits) for job in service.jobs) == 3 * 25_001
    assert len(service.jobs) == 3


def test_circuits_keep_their_own_width(service):
    runner = plain_runner(service.backend())
    assert count(runner, [*three_jobs(), coin([0], width=1)]) == [*THREE_RESULTS, [0]]
    assert [(job.qubits, len(job.circuits)) for job in service.jobs] == [(1, 3), (2, 2), (3, 1)]


def test_nothing_to_run_submits_nothing(service):
    runner = plain_runner(service.backend())
    assert count(runner, []) == []
    assert count(runner, [coin([])]) == [[]]
    assert not service.jobs


@pytest.mark.parametrize("model", ["ideal", "aria-1"])
def test_shots_are_independent_even_with_a_sampler_seed(service, model):
    runner = plain_runner(service.backend(noise_model=model, sampler_seed=5))
    first, second = (count(runner, [coin([0.3] * 400)], 1000, seed)[0] for seed in (1, 2))
    assert first != second
    assert np.mean(first) == pytest.approx(300, abs=3)
    assert np.var(first) == pytest.approx(1000 * 0.3 * 0.7, rel=0.25)
    assert service.jobs[0].noise == {"model": model}


def test_the_ideal_simulator_draws_from_the_generator_also_on_replay(service, start):
    runs = [count(start(service.backend()), [coin([0.2, 0.6])], 10**7, seed=4) for _ in range(2)]
    assert runs[0] == runs[1] == [np.random.default_rng(4).binomial(10**7, [0.2, 0.6]).tolist()]
    assert [len(job.circuits) for job in service.jobs] == [2]


@pytest.mark.parametrize(
    ("options", "debiasing"),
    [
        ({}, False),
        ({"error_mitigation": ErrorMitigation.DEBIASING}, True),
        ({"job_settings": {"error_mitigation": {"debiasing": True}}}, True),
    ],
)
def test_debiasing_is_off_unless_asked_for(service, options, debiasing):
    backend = service.backend("ionq_qpu.forte-1", extra_metadata={"group": "a"}, **options)
    count(plain_runner(backend), [coin([1])], shots=10_001)
    for job in service.jobs:
        assert job.settings == {
            "error_mitigation": {"debiasing": debiasing, "symmetry_verification": False}
        }
        assert job.metadata["group"] == "a"


def test_the_client_can_still_retrieve_a_job(service):
    backend = service.backend("ionq_qpu.forte-1")
    count(plain_runner(backend), [coin([0])])
    assert backend.retrieve_job(service.jobs[0].id).get_counts() == {"10": 100}


def test_mistakes_are_refused_before_anything_is_sent(service):
    runner = plain_runner(service.backend("ionq_qpu.aria-1"))
    assert runner.max_qubits == 25
    with pytest.raises(InputError, match="at most 25 qubits; a circuit has 26"):
        count(runner, [coin([1]), coin([1], width=26)])
    with pytest.raises(InputError, match="shots"):
        count(runner, [coin([1])], shots=0)
    with pytest.raises(InputError, match="dry_run"):
        count(plain_runner(service.backend(dry_run=True)), [coin([1])])
    with pytest.raises(InputError, match="timeout"):
        plain_runner(service.backend(), timeout=-1)
    assert not service.jobs


@pytest.mark.filterwarnings("ignore:Failed to get qubits")
def test_a_failed_lookup_is_reported_and_transpiling_needs_no_service():
    backend = IonQProvider("unused").get_backend("ionq_qpu.forte-1", gateset="native")
    assert backend.num_qubits == 4
    with pytest.warns(QVPDEWarning, match="lookup of ionq_qpu.forte-1 failed"):
        runner = plain_runner(backend)
    assert runner.max_qubits == 36
    assert runner.transpile(entangled()[0]).count_ops()["zz"] <= 6


def test_a_total_that_debiasing_cannot_share_is_refused_before_any_job(service, tmp_path):
    backend = service.backend("ionq_qpu.forte-1", error_mitigation=ErrorMitigation.DEBIASING)
    problem = qv.PDEProblem("u_t = -9*u", qv.Grid(x=qv.Axis(0, 1, 2)), "sin(2*pi*x)", (0, 0.2))
    stepper = qv.VariationalTimeStepper(
        num_timesteps=2, backend=backend, total_shots=900, journal=tmp_path / "run.jobs"
    )
    with pytest.raises(InputError, match="debiasing needs 500"):
        stepper.evolve(problem)
    assert not service.jobs
