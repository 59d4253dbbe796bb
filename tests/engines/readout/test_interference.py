"""The circuits of the readout construction, against Qiskit's own simulation."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from scipy import fft, stats

from qiskit_qvpde._ansatz.models import model_for
from qiskit_qvpde._devices.registry import device_for
from qiskit_qvpde._numerics.series.modes import Modes
from qiskit_qvpde._overlaps.interference import Interference
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz, UniversalLayeredAnsatz


def odd_circuit():
    circuit, angles = QuantumCircuit(3), ParameterVector("t", 3)
    circuit.h([0, 2])
    circuit.rx(angles[0], 1)
    circuit.crz(2 * angles[1], 0, 1)
    circuit.ryy(angles[2] + angles[0], 1, 2)
    circuit.global_phase = angles[1]
    return circuit


ANSATZE = {
    "real": real_amplitudes(3, reps=1),
    "complex": efficient_su2(3, reps=1),
    "layered": UniversalLayeredAnsatz(3, 1),
    "staircase": MatrixProductAnsatz(3, 2, complex_valued=True),
    "series": SpectralAnsatz(3, 2, "sine"),
    "odd": odd_circuit(),
}
TRANSFORMS = {
    None: lambda v: v,
    "exponential": lambda v: fft.fft(v, norm="ortho"),
    "cosine": lambda v: fft.dct(v, 2, norm="ortho"),
    "sine": lambda v: fft.dst(v, 2, norm="ortho"),
    "quarter_wave": lambda v: fft.dct(v, 4, norm="ortho"),
    "quarter_wave_sine": lambda v: fft.dst(v, 4, norm="ortho"),
}


def interference(ansatz, shape, kinds=(), is_uniform=False, outcomes=None):
    model, rng = model_for(ansatz, shape), np.random.default_rng(0)
    angles = rng.uniform(-3, 3, (2, ansatz.num_parameters))
    a, b = (model.unit_state(model.from_angles(np.r_[1, row]))[1] for row in angles)
    basis = tuple(Modes(kind, n, n) for kind, n in zip(kinds, shape, strict=False))
    weights, reference = np.array([1, -1j]), None if is_uniform else b
    test = Interference(model, a, np.zeros(2, int), weights, reference, outcomes or shape, basis)
    return test, [Statevector(ansatz.assign_parameters(row)).data for row in angles]


def simulated(test):
    circuit, parameters = test.circuit()
    bound = (
        circuit.assign_parameters(dict(zip(parameters, row, strict=True)), strict=False)
        for row in test.angles()
    )
    return [Statevector(each).probabilities(test.measured) for each in bound]


@pytest.mark.parametrize("is_uniform", [False, True])
@pytest.mark.parametrize("name", ANSATZE)
def test_every_ansatz_interferes_on_one_more_qubit(name, is_uniform):
    test, (a, b) = interference(ANSATZE[name], (8,), is_uniform=is_uniform)
    product = (8**-0.5 if is_uniform else b.conj()) * a
    assert test.circuit()[0].num_qubits == 4
    np.testing.assert_allclose(test.means(), np.r_[product.real, product.imag], atol=1e-10)
    np.testing.assert_allclose(simulated(test), list(test.probabilities()), atol=1e-10)


@pytest.mark.parametrize("kind", [kind for kind in TRANSFORMS if kind])
def test_each_basis_reads_its_own_modes(kind):
    test, (a, b) = interference(efficient_su2(5, reps=1), (4, 8), ("cosine", kind))
    a, b = (fft.dct(TRANSFORMS[kind](v.reshape(4, 8)), axis=0, norm="ortho") for v in (a, b))
    np.testing.assert_allclose(test.means()[:32], (b.conj() * a).real.ravel(), atol=1e-10)
    np.testing.assert_allclose(simulated(test), list(test.probabilities()), atol=1e-10)


def test_the_top_qubits_of_each_axis_read_blocks():
    ansatz = MatrixProductAnsatz((3, 3), 2, complex_valued=True)
    test, (a, _) = interference(ansatz, (8, 8), is_uniform=True, outcomes=(2, 4))
    sums = a.reshape(2, 4, 4, 2).sum(axis=(1, 3)).ravel() / 8
    np.testing.assert_allclose(test.means(), np.r_[sums.real, sums.imag], atol=1e-10)
    np.testing.assert_allclose(simulated(test), list(test.probabilities()), atol=1e-10)


@pytest.mark.parametrize("backend", [None, AerSimulator()], ids=["drawn", "aer"])
def test_drawn_and_real_shots_have_one_distribution(backend):
    test, _ = interference(ANSATZE["complex"], (8,), ("sine",))
    device = device_for(backend=backend, shots=2000, seed=3)
    found = np.array([device.read([test])[0].means.ravel() for _ in range(30)])
    variances = (np.tile(test.chances[0], 2) - test.means() ** 2) / 2000
    scores = ((found - test.means()) / np.sqrt(variances)).ravel()
    assert stats.kstest(scores, "norm").pvalue > 0.01
    assert scores.std() == pytest.approx(1, abs=0.12)
