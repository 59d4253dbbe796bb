import sys

import numpy as np
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from small_cases import WAVE, line

from qiskit_qvpde import DampingMitigation, VariationalTimeStepper
from qiskit_qvpde._devices.circuits import Runner
from qiskit_qvpde._devices.registry import RUNNERS
from qiskit_qvpde._devices.request import Histogram


class AcmeBackend(AerSimulator):
    pass


class AcmeRunner(Runner):
    rows = 0

    def __init__(self, backend, **options):
        self.name, self.max_qubits = backend.name, backend.num_qubits

    def transpile(self, circuit):
        return circuit

    def sample(self, batches, shots, rng):
        histograms = []
        for (circuit, values), count in zip(batches, shots, strict=True):
            bare = circuit.remove_final_measurements(inplace=False)
            chances = [Statevector(bare.assign_parameters(v)).probabilities([0]) for v in values]
            histograms.append([Histogram.of([0, 1], rng.multinomial(count, p)) for p in chances])
            AcmeRunner.rows += len(values)
        return histograms


def test_a_vendor_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_qvpde._devices.acme", sys.modules[__name__])
    monkeypatch.setitem(RUNNERS, "AcmeBackend", "acme:AcmeRunner")
    problem, mitigation = line("u_t = u_xx", WAVE), DampingMitigation(num_points=1)
    stepper = VariationalTimeStepper(
        num_timesteps=2, backend=AcmeBackend(), shots=10**8, seed=0, mitigation=mitigation
    )
    result, exact = stepper.evolve(problem), VariationalTimeStepper(num_timesteps=2).evolve(problem)
    np.testing.assert_allclose(result.values(), exact.values(), atol=1e-2)
    assert AcmeRunner.rows == result.usage.circuits == stepper.estimate(problem).circuits
