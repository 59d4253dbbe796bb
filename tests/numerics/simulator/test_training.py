import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Statevector

from qiskit_qvpde._numerics.simulator.kernel import kernel_for
from qiskit_qvpde._numerics.simulator.training import levenberg_marquardt, train
from qiskit_qvpde.library._layered import UniversalLayeredAnsatz


def fit_linear(matrix, target, **options):
    return levenberg_marquardt(
        lambda x: x @ matrix - target,
        lambda x: (x @ matrix - target, matrix),
        np.zeros(len(matrix)),
        **{"tolerance": 1e-12, "max_iterations": 100, **options},
    )


def fit_state(kernel, target, x0, **options):
    def linearize(x):
        state, derivatives = kernel.jacobian(x[1:])
        return x[0] * state - target, np.vstack([state, x[0] * derivatives])

    return levenberg_marquardt(
        lambda x: x[0] * kernel.state(x[1:]) - target, linearize, x0, max_iterations=100, **options
    )


@given(st.integers(1, 9), st.integers(1, 9), st.booleans(), st.integers(0, 2**32))
def test_linear_problems_end_at_the_least_squares_solution(unknowns, equations, is_complex, seed):
    rng = np.random.default_rng(seed)
    real, imaginary = rng.normal(size=(2, unknowns + 1, equations))
    data = real + 1j * imaginary if is_complex else real
    stacked = np.hstack([data.real, data.imag])
    best = np.linalg.lstsq(stacked[1:].T, stacked[0])[0]
    fit = fit_linear(data[1:], data[0])
    assert fit.converged
    assert np.allclose(fit.x @ data[1:], best @ data[1:], atol=1e-6)
    assert fit.norm == pytest.approx(np.linalg.norm(fit.x @ data[1:] - data[0]))


def test_unknowns_of_very_different_sizes():
    fit = fit_linear(np.diag([1e6, 1, 1e-6]), np.ones(3))
    assert np.allclose(fit.x, [1e-6, 1, 1e6], rtol=1e-9, atol=0)


def test_rosenbrock_valley_and_the_counts():
    calls = []

    def valley(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    def residual(x):
        calls.append("residual")
        return valley(x)

    def linearize(x):
        calls.append("linearize")
        return valley(x), np.array([[-20 * x[0], -1], [10, 0]])

    fit = levenberg_marquardt(residual, linearize, [-1.2, 1], tolerance=1e-12, max_iterations=40)
    assert fit.converged
    assert np.allclose(fit.x, 1)
    assert (fit.iterations, fit.evaluations) == (calls.count("linearize"), calls.count("residual"))


def test_how_a_fit_ends():
    cut_short = fit_linear(np.eye(2), np.ones(2), max_iterations=1)
    assert (cut_short.iterations, cut_short.converged) == (1, False)
    met = fit_linear(np.eye(2), np.ones(2), tolerance=2)
    assert (met.iterations, met.converged) == (0, True)
    flat = fit_linear(np.zeros((2, 2)), np.ones(2))
    assert (flat.iterations, flat.converged) == (1, True)
    assert not fit_linear(np.eye(2), np.array([np.nan, 1])).converged


@pytest.mark.parametrize("scale", [0, 1e-17, 1e-6])
def test_a_vanishing_scale_does_not_cost_the_angles_their_precision(scale):
    kernel, target = kernel_for(UniversalLayeredAnsatz(3, 2)), np.arange(8.0)
    fit = fit_state(kernel, target, np.r_[scale, np.linspace(-2, 2, 24)], tolerance=1e-10)
    assert fit.norm <= 1e-10
    assert np.abs(fit.x[1:]).max() < 100


def test_an_angle_without_effect_does_not_wind():
    a, b = ParameterVector("a", 2)
    circuit = QuantumCircuit(2)
    circuit.ry(a, 0)
    circuit.cry(b, 0, 1)
    fit = fit_state(kernel_for(circuit), np.array([1, 0.3, 0, 0.2]), [1, 1e-9, 0], tolerance=1e-10)
    assert fit.norm <= 1e-10
    assert np.abs(fit.x).max() < 10


def test_an_acceptable_residual_ends_slow_progress_but_not_fast():
    def fits(num_qubits, reps):
        kernel = kernel_for(UniversalLayeredAnsatz(num_qubits, reps))
        target = np.exp(-(np.linspace(-2.5, 2.5, 2**num_qubits) ** 2))
        x0 = np.r_[1, np.random.default_rng(0).uniform(-3, 3, kernel.num_parameters)]
        return [fit_state(kernel, target, x0, tolerance=1e-10, acceptable=a) for a in (0, 0.05)]

    patient, hasty = fits(6, 3)
    assert patient.norm < hasty.norm <= 0.05
    assert hasty.converged
    assert hasty.iterations < patient.iterations
    assert fits(4, 3)[1].norm <= 1e-10


@given(st.integers(0, 2**32))
def test_a_complex_circuit_learns_a_complex_state_with_its_phase(seed):
    rng, circuit = np.random.default_rng(seed), efficient_su2(2, reps=3)
    target = rng.normal(size=4) + 1j * rng.normal(size=4)
    scale, angles, residual = train(kernel_for(circuit), target, rng=rng)
    assert residual < 1e-10
    assert np.allclose(scale * Statevector(circuit.assign_parameters(angles)).data, target)


def test_a_zero_target_has_scale_zero():
    kernel = kernel_for(UniversalLayeredAnsatz(2, 1))
    scale, angles, residual = train(kernel, np.zeros(4), rng=np.random.default_rng(0))
    assert (scale, residual, angles.shape) == (0, 0, (6,))


def test_a_circuit_without_parameters_fits_its_scale():
    fit = train(kernel_for(QuantumCircuit(1)), [-3, 4], rng=np.random.default_rng(0))
    assert (fit[0], fit[2]) == pytest.approx((-3, 0.8))


def test_a_good_start_is_kept_and_a_stationary_one_is_left():
    kernel, rng = kernel_for(UniversalLayeredAnsatz(3, 2)), np.random.default_rng(0)
    start = rng.uniform(-3, 3, 24)
    scale, angles, _ = train(kernel, -2 * kernel.state(start), rng=rng, start=start)
    assert scale == pytest.approx(-2)
    assert np.allclose(angles, start)
    kernel = kernel_for(UniversalLayeredAnsatz(4, 1))
    assert train(kernel, np.eye(16)[15], rng=rng, start=np.zeros(18))[2] < 1e-10


@pytest.mark.parametrize("seed", range(2))
def test_the_curvature_of_a_put_is_learned_on_eight_qubits(seed):
    x = np.log(135) * (np.arange(128) - 63.5) / 64
    put, h = np.maximum(50 - np.exp(x), 0), x[1] - x[0]
    put = np.fft.irfft(np.fft.rfft(np.r_[put, put[::-1]])[:64], 256)
    up, down = np.roll(put, -1), np.roll(put, 1)
    chi = (up + down - 2 * put) / h**2 - (up - down) / (2 * h)
    kernel, rng = kernel_for(UniversalLayeredAnsatz(8, 6)), np.random.default_rng(seed)
    scale, angles, _ = train(kernel, chi, rng=rng, tolerance=0.01, max_iterations=150)
    assert np.linalg.norm(scale * kernel.state(angles) - chi) <= 0.01 * np.linalg.norm(chi)
