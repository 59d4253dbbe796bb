"""A recorded run that stops keeps every shot, and goes on as if it had not."""

import json
from pathlib import Path

import pytest
from qiskit.providers import JobStatus
from qiskit.providers.basic_provider import BasicSimulator
from recorded_cases import DRIFT, assert_same, by_hand, files, needs, stepper

from qiskit_qvpde import (
    Axis,
    BackendError,
    EvolutionError,
    Grid,
    InputError,
    QVPDEWarning,
    SteadyProblem,
    VariationalSolver,
)
from qiskit_qvpde.testing import IonQStandIn

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Local(BasicSimulator):
    """Suffers the faults that are planned for its coming jobs."""

    def __init__(self, *faults):
        super().__init__()
        self.jobs, self.sizes, self.faults = {}, {}, list(faults)

    def run(self, circuits, **options):
        if isinstance(fault := self.faults.pop(0) if self.faults else None, BaseException):
            raise fault
        job = super().run(circuits, **options)
        job.status = lambda: fault or JobStatus.DONE
        self.sizes[job.job_id()] = len(circuits)
        return self.jobs.setdefault(job.job_id(), job)


class Remote(Local):
    def retrieve_job(self, job_id):
        return self.jobs[job_id]


def jobs_in(folder):
    receipts = sorted(Path(folder).rglob("receipt.json"))
    return [job for path in receipts for job in json.loads(path.read_text())["jobs"]]


@pytest.mark.parametrize("checkpoint", [None, "run.npz"])
@pytest.mark.parametrize("kind", [Local, Remote])
def test_a_run_goes_on_in_mid_step(kind, checkpoint):
    options = {"construction": "readout", "seed": 1}
    unbroken = stepper(backend=(whole := kind()), **options).evolve(DRIFT)
    run = stepper(backend=(backend := kind(None, None, None, OSError())), record="a", **options)
    with pytest.raises(BackendError):
        run.evolve(DRIFT, checkpoint=checkpoint)
    before = {
        path: content for path, content in files(Path("a")).items() if path.suffix != ".jsonl"
    }
    assert len(list(Path("a/step-0002").rglob("counts.json"))) == 1
    assert_same(run.evolve(DRIFT, checkpoint=checkpoint), unbroken)
    assert files(Path("a")).items() >= before.items()
    assert_same(run.evolve(DRIFT, checkpoint=checkpoint), unbroken)
    assert len(backend.jobs) == len(whole.jobs)
    assert {job["id"]: len(job["circuits"]) for job in jobs_in("a")} == backend.sizes
    assert_same(stepper(backend="offline", record="a").evolve(DRIFT), unbroken)


def test_each_circuit_names_its_job():
    backend = Remote()
    options = {"job_limits": {"circuits": 2}, "construction": "paper", "num_timesteps": 1}
    stepper(backend=backend, record="a", **options).evolve(DRIFT)
    tables = json.loads(min(Path("a").rglob("counts.json")).read_text())
    for job in json.loads(min(Path("a").rglob("receipt.json")).read_text())["jobs"]:
        counts = backend.jobs[job["id"]].result().get_counts()
        assert [tables[k] for k in job["circuits"]] == (
            counts if type(counts) is list else [counts]
        )
    assert Path("a/journal.jsonl").exists()
    assert not Path("qvpde-jobs").exists()


def test_a_record_added_later_takes_the_jobs_that_are_paid_for():
    backend = Remote(None, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        stepper(backend=backend).evolve(DRIFT)
    with pytest.warns(QVPDEWarning, match="cancel its twin"):
        result = stepper(backend=backend, record="a").evolve(DRIFT)
    assert [job["id"] for job in jobs_in("a")] == list(backend.jobs)
    assert_same(stepper(backend="offline", record="a").evolve(DRIFT), result)


@pytest.mark.parametrize(
    ("fault", "ran"), [(JobStatus.RUNNING, "batch-001"), (JobStatus.ERROR, "batch-001-2")]
)
def test_counts_lie_with_the_circuits_that_ran(fault, ran):
    def transpiler(circuit):
        circuit = circuit.copy()
        for _ in backend.jobs:
            circuit.barrier()
        return circuit

    backend = Remote(fault)
    run = stepper(backend=backend, record="a", transpiler=transpiler, timeout=0.01, num_timesteps=1)
    with pytest.raises(BackendError):
        run.evolve(DRIFT)
    if fault == JobStatus.RUNNING:
        next(iter(backend.jobs.values())).status = lambda: JobStatus.DONE
    result = run.evolve(DRIFT)
    assert [path.parent.name for path in Path("a").rglob("counts.json")] == [ran]
    assert_same(stepper(backend="offline", record="a", num_timesteps=1).evolve(DRIFT), result)


def test_a_run_can_be_finished_by_hand():
    with pytest.raises(BackendError):
        stepper(backend=Local(None, OSError()), record="a").evolve(DRIFT)
    _, asked = by_hand(lambda: stepper(backend="offline", record="a").evolve(DRIFT))
    assert [each.path.parent.parent.name for each in asked] == ["step-0002"]


def test_lost_counts_come_back_from_the_journal():
    with IonQStandIn() as service:
        run = stepper(backend=service.backend(), record="a")
        result = run.evolve(DRIFT)
        ids, path = [job["id"] for job in jobs_in("a")], max(Path("a").rglob("counts.json"))
        path.unlink()
        assert_same(run.evolve(DRIFT), result)
    assert path.exists()
    assert [job["id"] for job in jobs_in("a")] == ids
    assert all(ids)


def test_a_solve_goes_on_with_more_iterations():
    problem = SteadyProblem(["u + w/5 = 1 + sin(2*pi*x)/2", "w = u**2"], Grid(x=Axis(0, 1, 2)))

    def solve(**options):
        options = {
            "construction": "pointwise",
            "shots": 10**4,
            "seed": 1,
            "fit_tolerance": 1,
        } | options
        return VariationalSolver(**options).solve(problem)

    with pytest.raises(EvolutionError, match="raise max_iterations"):
        solve(record="a", max_iterations=1)
    assert Path("a/step-0002-end").exists()
    assert_same(solve(record="a"), solve())


def test_a_record_serves_one_run_at_a_time():
    def second_run(_):
        with pytest.raises(InputError, match="in use"):
            stepper(record="a").evolve(DRIFT)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper(record="a").evolve(DRIFT, callback=second_run)
    stepper(record="a").evolve(DRIFT)
    assert not [*Path("a").rglob("*.lock"), *Path("a").rglob(".*")]


def test_a_batch_that_was_half_written_is_written_again():
    Path("a/step-0001/.batch-001.tmp").mkdir(parents=True)
    Path("a/step-0001/.batch-001.tmp/batch.json").write_text("{")
    needs(lambda: stepper(backend="offline", record="a").evolve(DRIFT))
    assert [path.name for path in Path("a/step-0001").iterdir()] == ["batch-001"]


def test_a_record_that_starts_after_a_checkpoint_says_so():
    def stop(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper().evolve(DRIFT, callback=stop, checkpoint="run.npz")
    with pytest.warns(QVPDEWarning, match="will lack"):
        stepper(record="a").evolve(DRIFT, checkpoint="run.npz")
