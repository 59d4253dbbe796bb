"""A run that release d30e515 began keeps its gates, and a new run takes fewer.

That release wrote the files in tests/data/version_2/whole_gates, by `interrupted`.
"""

import shutil
from pathlib import Path

import pytest

from qiskit_qvpde import Axis, DampingMitigation, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde.library import RealZGRQFT
from qiskit_qvpde.testing import IonQStandIn

DATA = Path(__file__).parents[2] / "data" / "version_2" / "whole_gates"
PROBLEM = PDEProblem("u_t = -u*u_x", Grid(x=Axis(0, 6.25, 3)), "0.5 + sin(x)", (0, 0.3))
# The first grid value at the end of that release's unbroken run.
UNBROKEN = 0.3444570282140704
pytestmark = pytest.mark.filterwarnings("ignore::qiskit_qvpde.FitWarning")


@pytest.fixture
def service(no_real_service):
    with IonQStandIn() as stand_in:
        yield stand_in


class StopError(Exception):
    pass


def stepper(service, **options):
    backend = service.backend("ionq_simulator", gateset="native")
    backend.set_options(noise_model="forte-1")
    return VariationalTimeStepper(
        RealZGRQFT(3, 1),
        num_timesteps=3,
        scheme="forward_euler",
        backend=backend,
        shots=2000,
        seed=1,
        mitigation=DampingMitigation(num_points=2),
        **options,
    )


def interrupted(run, checkpoint, after=1):
    def stop(step):
        if step.index == after:
            raise StopError

    with pytest.raises(StopError):
        run.evolve(PROBLEM, checkpoint=checkpoint, callback=stop)


def test_a_checkpoint_keeps_its_gates_through_two_resumptions(service, tmp_path):
    checkpoint = shutil.copy(DATA / "forte.npz", tmp_path)
    interrupted(stepper(service), checkpoint, after=2)
    result = stepper(service).evolve(PROBLEM, checkpoint=checkpoint)
    assert result.values()[-1, 0] == pytest.approx(UNBROKEN, abs=1e-9)


def test_a_journal_replays_its_paid_step_and_keeps_its_gates(service, tmp_path):
    journal = shutil.copy(DATA / "forte.npz.jobs", tmp_path)
    run = stepper(service, journal=journal)
    interrupted(run, None)
    assert not service.jobs
    assert run.evolve(PROBLEM).values()[-1, 0] == pytest.approx(UNBROKEN, abs=1e-9)


def test_a_new_run_has_other_gates_and_resumes_with_them(service, tmp_path):
    run = stepper(service, journal=tmp_path / "new.jobs")
    first, paid = run.evolve(PROBLEM).values()[-1, 0], len(service.jobs)
    assert 1e-9 < abs(first - UNBROKEN) < 0.1
    assert run.evolve(PROBLEM).values()[-1, 0] == first
    assert len(service.jobs) == paid
