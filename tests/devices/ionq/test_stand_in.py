import os
import subprocess
import sys

import numpy as np
import pytest
import requests
from ionq_circuits import coin, count, plain_runner
from qiskit import QuantumCircuit
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ionq import GPI2Gate, GPIGate, IonQProvider, MSGate, ZZGate
from qiskit_ionq.ionq_job import IonQJob

from qiskit_qvpde._errors import BackendError, InputError
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise
from qiskit_qvpde.testing._request import Circuit
from qiskit_qvpde.testing._simulation import Simulator

pytestmark = pytest.mark.filterwarnings("ignore:Transpiler default optimization_level")
H = {"gate": "h", "target": 0}


def standard_gates():
    circuit = QuantumCircuit(3)
    for index, name in enumerate(["h", "sx", "y", "s", "t", "sxdg", "z", "sdg", "tdg", "x"]):
        circuit.ry(0.3 + index, index % 3)
        getattr(circuit, name)(index % 3)
    for index, name in enumerate(["rxx", "crx", "ryy", "cry", "rzz", "crz"]):
        getattr(circuit, name)(0.7 + index, index % 3, (index + 1) % 3)
    for index, name in enumerate(["cx", "cy", "cz", "ch", "csx", "swap"]):
        getattr(circuit, name)(index % 3, (index + 2) % 3)
    circuit.ccx(2, 0, 1)
    return circuit


def native_gates():
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.append(GPI2Gate(0.1 + qubit / 7), [qubit])
    circuit.append(MSGate(0.1, -0.35, 0.2), [2, 0])
    circuit.append(GPIGate(0.3), [0])
    circuit.append(ZZGate(0.15), [0, 1])
    circuit.append(GPI2Gate(-0.8), [1])
    return circuit


@pytest.mark.parametrize(("gateset", "build"), [("qis", standard_gates), ("native", native_gates)])
def test_the_ideal_simulator_is_exact_for_every_gate(service, gateset, build):
    circuit = build()
    job = service.backend("ionq_simulator", gateset).run(circuit.measure_all(inplace=False))
    job.result(wait=0.005)
    client = job.backend().client
    found = client.get_results(client.retrieve_job(job.job_id())["results"]["probabilities"]["url"])
    assert np.allclose([found[str(k)] for k in range(8)], Statevector(circuit).probabilities())


def test_the_backend_estimator_runs_on_it(service, monkeypatch):
    result = IonQJob.result
    monkeypatch.setattr(IonQJob, "result", lambda job: result(job, wait=0.005))
    estimator = BackendEstimatorV2(backend=service.backend("ionq_qpu.forte-1"))
    circuit = coin([0]).circuit.remove_final_measurements(inplace=False)
    job = estimator.run([(circuit, SparsePauliOp("IZ"), [1.0])], precision=0.0101)
    assert job.result()[0].data.evs == pytest.approx(np.cos(1.0), abs=0.04)


@pytest.mark.parametrize(
    ("gateset", "gates", "angles"),
    [
        ("qis", [("x", (), (0,)), ("rz", (), (0,))] + [("x", (0,), (1,))] * 3, (0.4,)),
        ("qis", [("rx", (), (0,))] + [("zz", (), (0, 1))] * 3, (np.pi, 0, 1, 2)),
        ("native", [("gpi", (), (0,))] + [("zz", (), (0, 1))] * 3, (0.3, 0.25, 0.1, 0)),
        ("native", [("gpi", (), (0,))] + [("ms", (), (0, 1))] * 3, (0.3,) + (0.2, 0.1, 0) * 3),
    ],
)
def test_noise_follows_its_closed_form(gateset, gates, angles):
    simulator = Simulator(trapped_ion_noise(0.1, 0.02, (0.03, 0.08)))
    (distribution,) = simulator.run([Circuit(gateset, tuple(gates), angles)])
    one = (1 + 0.98 * 0.9**3) / 2
    assert distribution.probabilities[1::2].sum() == pytest.approx(0.92 * one + 0.03 * (1 - one))


def test_readout_error_may_differ_by_qubit():
    noise = NoiseModel()
    noise.add_readout_error(ReadoutError([[1, 0], [0.25, 0.75]]), [30])
    gates = (("x", (), (1,)), ("x", (), (30,)))
    ((outcomes, probabilities),) = Simulator(noise).run([Circuit("qis", gates, ())])
    seen = {int(k): p for k, p in zip(outcomes, probabilities, strict=True) if p}
    assert seen == pytest.approx({2: 0.25, 2 + 2**30: 0.75})


def test_default_noise_is_on_qpus_and_noise_models_and_a_seed_repeats_it():
    def run():
        with IonQStandIn(seed=3) as service:
            backends = [service.backend(), service.backend(noise_model="aria-1")]
            backends.append(service.backend("ionq_qpu.forte-1"))
            return [count(plain_runner(b), [coin([0, 1])], 10**6)[0] for b in backends]

    ideal, *noisy = first = run()
    assert ideal == [0, 10**6]
    assert np.allclose(noisy, [3100, 991_900], atol=400)
    assert run() == first


def test_a_circuit_too_wide_to_simulate_fails_its_job(service):
    with pytest.raises(BackendError, match="at most 12 qubits with noise"):
        count(plain_runner(service.backend("ionq_qpu.forte-1")), [coin([1], width=13)])


def post(service, circuits=([H],), gateset="qis", qubits=2, **fields):
    block = {"gateset": gateset, "qubits": qubits, "circuits": [{"circuit": c} for c in circuits]}
    job = {"type": "ionq.multi-circuit.v1", "backend": "qpu.forte-1", "input": block, **fields}
    headers = {"Authorization": f"apiKey {service.token}"}
    return requests.post(f"{service.url}/jobs", json=job, headers=headers, timeout=30)


def test_it_refuses_what_the_service_refuses(service):
    def native(**gate):
        return {"gateset": "native", "circuits": [[gate]]}

    for request, message in [
        ({"shots": 10_001}, "shots must be from 1 to 10000"),
        ({"shots": 10**6 + 1, "backend": "simulator"}, "1 to 1000000"),
        ({"circuits": [[H]] * 5001}, "5000 circuits"),
        ({"circuits": [[H] * 31] * 5000}, "150000 gates"),
        ({"name": "x" * 10**7}, "10000000 bytes"),
        ({"qubits": 37}, "36 qubits"),
        ({"backend": "qpu.none"}, "Unknown backend"),
        ({"metadata": {"note": "x" * 401}}, "400 characters"),
        ({"settings": {"error_mitigation": {"debiasing": True}}}, "500 shots"),
        ({"circuits": [[{"gate": "z", "targets": [0], "rotation": 1}]]}, "z takes no"),
        ({"circuits": [[{"gate": "gpi", "target": 0, "phase": 0}]]}, "no gate gpi"),
        ({"circuits": [[{"gate": "h", "target": 2}]]}, "distinct qubits below 2"),
        ({"circuits": [[{"gate": "x", "target": 0, "control": 0}]]}, "distinct qubits"),
        ({"circuits": [[{"gate": "rx", "target": 0}]]}, "Malformed"),
        ({"circuits": [[{"gate": "rx", "target": 0, "rotation": "a"}]]}, "Malformed"),
        (native(**H), "no gate h"),
        (native(gate="gpi", target=0, phase=1.1), "from -1 to 1"),
        (native(gate="zz", targets=[0, 1], angle=0.26), "from 0 to 0.25"),
        (native(gate="zz", targets=[0, 1], angle=-0.1), "from 0 to 0.25"),
        (native(gate="ms", targets=[0, 1], phases=[0, 0]), "no ms gate"),
    ]:
        reply = post(service, **request)
        assert reply.status_code in (400, 413)
        assert message in reply.json()["message"]
    assert not service.jobs
    assert post(service, [[H] * 30] * 5000, shots=10_000).status_code == 201


def test_it_hides_the_users_key_and_restores_the_environment(monkeypatch):
    monkeypatch.setenv("QISKIT_IONQ_API_TOKEN", "made-up-key")
    monkeypatch.setenv("IONQ_API_KEY", "made-up-key")
    before = dict(os.environ)
    with IonQStandIn() as first, IonQStandIn() as second:
        first.close()
        provider = IonQProvider()
        assert provider.credentials == {"token": second.token, "url": second.url}
        assert provider.get_backend("ionq_qpu.forte-1").num_qubits == 36
        assert "127.0.0.1" in os.environ["no_proxy"]
    assert dict(os.environ) == before
    with pytest.raises(InputError, match="closed"):
        second.backend()


@pytest.mark.parametrize("line", ["IONQ_API_URL=http://127.0.0.1:1", "IONQ_API_KEY=made-up-key"])
def test_it_refuses_a_dotenv_file_that_outranks_it(tmp_path, monkeypatch, line):
    # In a notebook or a shell, the client looks for the file in the working folder.
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    monkeypatch.chdir(tmp_path)
    before = dict(os.environ)
    with IonQStandIn() as service:
        (tmp_path / ".env").write_text(line)
        with pytest.raises(InputError, match=r"\.env"):
            service.backend()
    with pytest.raises(InputError, match=r"\.env") as caught:
        IonQStandIn()
    assert "made-up-key" not in str(caught.value)
    assert dict(os.environ) == before


def test_bad_arguments(service):
    for mistake, message in [
        (lambda: IonQStandIn(noise=0.004), "NoiseModel"),
        (lambda: IonQStandIn(queue_time=-1), "queue_time"),
        (lambda: IonQStandIn(port=service._server.server_address[1]), "cannot listen"),
        (lambda: service.backend("forte"), "ionq_qpu.forte-1"),
        (lambda: service.backend(gateset="abstract"), "gateset"),
        (lambda: service.backend(noise="aria-1"), "noise_model"),
        (lambda: service.throttle(-1), "count"),
        (lambda: trapped_ion_noise(2.5), "two_qubit_error"),
        (lambda: trapped_ion_noise(readout_error=(0.1,)), "readout_error"),
    ]:
        with pytest.raises(InputError, match=message):
            mistake()


def test_the_command_prints_the_variables_to_export():
    command = [sys.executable, "-m", "qiskit_qvpde.testing"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            found = dict(child.stdout.readline().split()[1].split("=") for _ in range(2))
            url, token = found["QISKIT_IONQ_API_URL"], found["QISKIT_IONQ_API_TOKEN"]
            assert url.startswith("http://127.0.0.1:")
            headers = {"Authorization": f"apiKey {token}"}
            assert requests.get(f"{url}/jobs", headers=headers, timeout=30).json()["jobs"] == []
        finally:
            child.kill()
