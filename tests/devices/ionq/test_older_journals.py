"""A run finds the journal that it began under format version 1."""

from pathlib import Path

import pytest
from stored_cases import stepper, version_1

from qiskit_qvpde._solvers import checkpoint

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
