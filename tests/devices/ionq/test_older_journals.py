"""A run finds the journal that it began under format version 1."""

import shutil
from pathlib import Path

import pytest
from stored_cases import stepper, version_1

from qiskit_qvpde import Axis, DampingMitigation, Grid, PDEProblem, VariationalTimeStepper
from qiskit_qvpde._solvers import checkpoint
from qiskit_qvpde.library import RealZGRQFT

# As the release that wrote tests/data/version_1 names them.
JOURNALS = {
    "recipe_between_values": "e2a3a97e98dac103.jobs",
    "wave": "87c526ad494378f2.jobs",
    "slope": "5606e0240a680c20.jobs",
}


@pytest.mark.parametrize("name", JOURNALS)
def test_an_unfinished_journal_is_found_again(name, service, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    journal = Path("qvpde-jobs", JOURNALS[name])
    journal.parent.mkdir()
    journal.touch()
    settings = stepper({"backend": service.backend("ionq_qpu.forte-1")})._settings
    _, facts, _ = checkpoint.take_up(version_1()[name][0], settings, None)
    assert checkpoint.journal_path(None, facts) == journal


@pytest.mark.parametrize(
    ("name", "value"),
    [("ionq_simulator", 0.23309581244995975), ("ionq_qpu.forte-1", 0.2351422810629194)],
)
def test_a_journal_of_the_release_replays_without_a_job(name, value, service, journal_path):
    shutil.copy(Path(__file__).parents[2] / "data" / "version_1" / f"{name}.jobs", journal_path)
    problem = PDEProblem("u_t = 0.3*u_xx - u_x", Grid(x=Axis(0, 6.25, 3)), "0.5 + sin(x)", (0, 0.3))
    result = VariationalTimeStepper(
        RealZGRQFT(3, 1),
        num_timesteps=3,
        scheme="forward_euler",
        backend=service.backend(name),
        shots=25_001,
        mitigation=DampingMitigation(num_points=2),
        journal=journal_path,
    ).evolve(problem)
    assert result.values()[-1, 0] == pytest.approx(value, abs=1e-12)
    assert not service.jobs
