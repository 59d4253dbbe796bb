"""Circuits with known outcomes, for the tests of the IonQ path."""

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from qiskit_qvpde._devices.batch import Batch
from qiskit_qvpde._devices.ionq.runner import IonQRunner


def coin(chances, width=2, measured=0):
    """A batch whose rows read 1 with the given chances, with every other qubit set to 1."""
    circuit = QuantumCircuit(width, 1)
    for qubit in set(range(width)) - {measured}:
        circuit.x(qubit)
    circuit.ry(Parameter("θ"), measured)
    circuit.measure(measured, 0)
    return Batch(circuit, 2 * np.arcsin(np.sqrt(np.array(chances, dtype=float)))[:, None])


def three_jobs():
    """Batches of three widths, and so three jobs, whose outcomes are certain."""
    return [coin([1, 0], width=1), coin([0, 1], width=2), coin([1], width=3)]


THREE_RESULTS = [[100, 0], [0, 100], [100]]


def plain_runner(backend, timeout=20):
    return IonQRunner(backend, journal=None, timeout=timeout, progress=False)


def count(runner, batches, shots=100, seed=0):
    """Each row's number of ones, by batch."""
    histograms = runner.sample(batches, [shots] * len(batches), np.random.default_rng(seed))
    return [[(row.counts @ row.outcomes).item() for row in rows] for rows in histograms]
