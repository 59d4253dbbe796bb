"""A stand-in for each test, and runners on it."""

import pytest

from qiskit_qvpde._devices.ionq.runner import IonQRunner
from qiskit_qvpde._devices.journal import Journal
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise


@pytest.fixture(autouse=True)
def no_real_service(monkeypatch):
    """Send any lookup made outside a stand-in's life to a closed port on loopback."""
    monkeypatch.setenv("QISKIT_IONQ_API_URL", "http://127.0.0.1:1/v0.4")


@pytest.fixture
def service(no_real_service):
    """A stand-in whose QPUs take real shots without error, and whose results come shuffled."""
    with IonQStandIn(noise=trapped_ion_noise(0, 0, 0), seed=1, shuffle=True) as stand_in:
        yield stand_in


@pytest.fixture
def journal_path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def start(service, journal_path):
    """Return a function that starts a run afresh, on what the last one left on disk."""
    journals = []

    def start(backend=None, *, timeout=20, progress=False):
        for journal in journals:
            journal.close()
        journals.append(Journal(journal_path))
        backend = backend or service.backend("ionq_qpu.forte-1")
        return IonQRunner(backend, journal=journals[-1], timeout=timeout, progress=progress)

    yield start
    for journal in journals:
        journal.close()
