"""What IonQ's newer clients ask of the stand-in, and defaults that the platform would choose."""

import pytest
import requests
from ionq_circuits import coin, count, plain_runner
from ionq_core.models.backend import Backend
from qiskit import QuantumCircuit

from qiskit_qvpde._devices.ionq.runner import IonQRunner


def test_the_stand_in_lists_its_backends_with_their_gates(service):
    listed = requests.get(f"{service.url}/backends", timeout=5).json()
    backends = {each.backend: each for each in map(Backend.from_dict, listed)}
    forte, aria = backends["qpu.forte-1"], backends["qpu.aria-1"]
    assert (forte.qubits, forte.supported_native_gates) == (36, ["gpi", "gpi2", "zz"])
    assert (aria.qubits, aria.supported_native_gates) == (25, ["gpi", "gpi2", "ms"])
    assert "cnot" in backends["simulator"].supported_gates


def test_forte_gets_its_own_gate_even_if_the_client_lists_another(service, monkeypatch):
    backend = service.backend("ionq_qpu.forte-1", gateset="native")
    monkeypatch.setattr(type(backend), "operation_names", ["gpi", "gpi2", "ms"])
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    gates = IonQRunner(backend, timeout=None, progress=False).transpile(bell).count_ops()
    assert (gates.get("zz"), gates.get("ms")) == (1, None)


@pytest.mark.parametrize("asked", [None, True])
def test_symmetry_verification_is_off_unless_asked_for(service, asked):
    settings = {"error_mitigation": {"symmetry_verification": asked}} if asked else None
    count(plain_runner(service.backend("ionq_qpu.forte-1", job_settings=settings)), [coin([1])])
    assert service.jobs[0].settings["error_mitigation"]["symmetry_verification"] is bool(asked)
