"""Whole runs and mitigated tests, through the real client and the stand-in."""

import pickle
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector

from qiskit_qvpde import (
    Axis,
    BackendError,
    BudgetError,
    DampingMitigation,
    Grid,
    InputError,
    NoiseWarning,
    PDEProblem,
    QVPDEWarning,
    VariationalTimeStepper,
)
from qiskit_qvpde.library import (
    AdderGate,
    DiagonalGate,
    HadamardTest,
    RealZGRQFT,
    SpectralAnsatz,
    UniversalLayeredAnsatz,
)
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise

QPU = "ionq_qpu.forte-1"
LINEAR = "u_t = 0.3*u_xx - u_x", "0.5 + sin(x)", RealZGRQFT(3, 1)
BURGERS = "u_t = 0.3*u_xx - u*u_x", "1 + sin(x)", SpectralAnsatz(2, 2)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def noisy():
    with IonQStandIn(noise=trapped_ion_noise(0.004, 0.0002, (0.005, 0.02)), seed=1) as stand_in:
        yield stand_in


def posed(case, **options):
    equation, initial, ansatz = case
    grid = Grid(x=Axis(0, 2 * np.pi, ansatz.num_qubits))
    options = {"num_timesteps": 5, "scheme": "forward_euler"} | options
    problem = PDEProblem(equation, grid, initial=initial, t_span=(0, 1))
    return VariationalTimeStepper(ansatz, **options), problem


def evolve(case, checkpoint=None, **options):
    stepper, problem = posed(case, **options)
    return stepper.evolve(problem, checkpoint=checkpoint)


def error(result, case):
    exact = evolve(case).values(step=-1)
    return np.linalg.norm(result.values(step=-1) - exact) / np.linalg.norm(exact)


def charged(service):
    return sum(job.shots * len(job.circuits) for job in service.jobs)


def random_test(kind, rng):
    one, other = QuantumCircuit(1), QuantumCircuit(1)
    if kind == "diagonal":
        one.ry(rng.uniform(-np.pi, np.pi), 0)
        other.ry(rng.uniform(-np.pi, np.pi), 0)
        return HadamardTest(one, [DiagonalGate(other)], one)
    rows = rng.uniform(-np.pi, np.pi, (2, 6))
    one, other = map(UniversalLayeredAnsatz(2, 1).assign_parameters, rows)
    return HadamardTest(*((one, [AdderGate(2)], one) if kind == "adder" else (one, [], other)))


@pytest.mark.parametrize(
    ("kind", "target"), [("adder", 0.0055), ("diagonal", 0.015), ("overlap", 0.02)]
)
def test_the_papers_circuits(kind, target):
    rng, errors = np.random.default_rng(0), []
    with IonQStandIn(noise=trapped_ion_noise(0.025, 0.005), seed=1) as service:
        backend = service.backend(noise_model="forte-1")
        while len(errors) < 15:
            test = random_test(kind, rng)
            exact = Statevector(test).expectation_value(Pauli("Z"), [0]).real
            if abs(exact) > 0.3:
                value, bar, raw, _ = DampingMitigation().run(test, backend=backend, shots=2 * 10**6)
                errors.append([value / exact - 1, raw / exact - 1, (value - exact) / bar])
    mitigated, raw, in_bars = np.median(np.abs(errors), axis=0)
    assert mitigated < target
    assert raw > 0.1
    assert 0.2 < in_bars < 2


@pytest.mark.parametrize(
    ("case", "name", "gateset", "options"),
    [
        (LINEAR, QPU, "qis", {}),
        (LINEAR, "ionq_qpu.aria-1", "native", {}),
        (BURGERS, QPU, "native", {}),
        (BURGERS, "ionq_simulator", "qis", {"noise_model": "forte-1"}),
    ],
)
def test_mitigation_at_least_halves_an_evolutions_error(noisy, case, name, gateset, options):
    device = {"backend": noisy.backend(name, gateset, **options), "shots": 20_000}
    stepper, problem = posed(case, mitigation=DampingMitigation(), **device)
    result = stepper.evolve(problem)
    assert result.usage.shots == charged(noisy) == stepper.estimate(problem).shots
    with pytest.warns(NoiseWarning, match="Unmitigated gate noise"):
        raw = evolve(case, **device)
    assert error(result, case) < min(0.02, error(raw, case) / 2)


def test_the_nonlinear_term_matters():
    assert error(evolve(("u_t = 0.3*u_xx", *BURGERS[1:])), BURGERS) > 0.1


def test_the_ideal_simulator(noisy):
    assert 0 < error(evolve(BURGERS, backend=noisy.backend(), shots=10**8, seed=1), BURGERS) < 3e-4


def test_a_device_that_is_too_noisy_stops_the_run():
    with IonQStandIn(noise=trapped_ion_noise(0.4), seed=1) as service:
        with pytest.raises(BackendError, match="two-qubit gates has a damping factor of") as caught:
            evolve(LINEAR, backend=service.backend(QPU), mitigation=DampingMitigation())
        assert len(caught.value.result.times) == len(service.jobs) == 1


def test_a_budget_counts_the_calibration_before_the_first_job(service):
    options = {"backend": service.backend(QPU), "mitigation": DampingMitigation()}
    # Three modes in each of five steps, and eight points of calibration.
    needed = (3 * 5 + 8) * 10_000
    with pytest.raises(InputError, match="230,000 shots"):
        evolve(LINEAR, shot_budget=needed - 1, **options)
    assert not service.jobs
    assert evolve(LINEAR, shot_budget=needed, **options).usage.shots == needed == charged(service)


def test_a_budget_stops_a_run_that_a_larger_one_continues(service):
    options = {"backend": service.backend(QPU), "mitigation": DampingMitigation(num_points=2)}
    options |= {"scheme": "backward_euler", "num_timesteps": 2}
    stepper, problem = posed(BURGERS, **options)
    budget = stepper.estimate(problem).min_shots
    with pytest.warns(QVPDEWarning, match="may stop early"), pytest.raises(BudgetError):
        evolve(BURGERS, "run.npz", shot_budget=budget, **options)
    assert 0 < charged(service) <= budget
    assert evolve(BURGERS, "run.npz", **options).usage.shots == charged(service) > budget


def test_a_single_tests_journal_replays_it(service):
    test = random_test("adder", np.random.default_rng(0))
    first, second = (
        DampingMitigation().run(test, backend=service.backend(), journal="test.jobs")
        for _ in range(2)
    )
    assert first == second
    assert len(service.jobs) == 1


PAUSING_RUN = """
import pickle, sys

def pause(step):
    if step.index == 3:
        print(flush=True)
        sys.stdin.buffer.read(1)

stepper, problem, checkpoint = pickle.load(sys.stdin.buffer)
stepper.evolve(problem, callback=pause, checkpoint=checkpoint)
"""


def kill_while_a_job_is_queued(service, *run):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([sys.executable, "-c", PAUSING_RUN], **pipes) as child:
        try:
            child.stdin.write(pickle.dumps(run))
            assert child.stdout.readline()
            service.queue_time, finished = 3600, len(service.jobs)
            child.stdin.close()
            while len(service.jobs) == finished and child.poll() is None:
                time.sleep(0.01)
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    service.queue_time = 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("checkpoint", ["run.npz", None])
def test_a_killed_run_submits_no_job_twice(service, tmp_path, checkpoint):
    # The ideal simulator's shots are drawn locally, so the journal's entropy decides them all.
    options = {"backend": service.backend(), "mitigation": DampingMitigation(interval=2)}
    stepper, problem = posed(LINEAR, **options)
    kill_while_a_job_is_queued(service, stepper, problem, checkpoint)
    assert len(service.jobs) == 4
    (journal,) = tmp_path.rglob("*.jobs")
    entropy_only = "".join(journal.read_text().splitlines(keepends=True)[:2])

    result = stepper.evolve(problem, checkpoint=checkpoint)
    assert len(service.jobs) == 5
    assert result.usage.shots == charged(service)
    assert journal.exists() == (checkpoint is not None)

    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        content = path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                content = b"".join(map(archive.read, archive.namelist()))
        assert service.token.encode() not in content.replace(b"\0", b"")

    (tmp_path / "twin.jobs").write_text(entropy_only)
    unbroken = evolve(LINEAR, journal="twin.jobs", **options)
    assert len(service.jobs) == 10
    np.testing.assert_array_equal(result.values(), unbroken.values())
