"""The estimate and its advice on noisy devices, against closed forms on the same grid."""

import re
import warnings

import numpy as np
import pytest
from qiskit.circuit.library import real_amplitudes
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import EstimatorV2, SamplerV2
from qiskit_algorithms.optimizers import COBYLA

from qiskit_qvpde import (
    Axis,
    DampingMitigation,
    EvolutionError,
    FitWarning,
    Grid,
    NoiseWarning,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
)
from qiskit_qvpde._diagnostics.fit_warnings import Finding, FitWarnings
from qiskit_qvpde._engines.preparation import variational_workspace
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz
from qiskit_qvpde.testing import trapped_ion_noise

SERIES, CIRCUIT = RealZGRQFT(3, 1), real_amplitudes(2, reps=1)


def device(kind, gate_error):
    noise = {"noise_model": trapped_ion_noise(gate_error), "method": "density_matrix"}
    if kind == "backend":
        return {kind: AerSimulator(**noise), "shots": 4000}
    primitive = {"estimator": EstimatorV2, "sampler": SamplerV2}[kind]
    return {kind: primitive(options={"backend_options": noise})}


def wave(ansatz):
    """Return a grid, the wave exp(ix) on it, and what the two central differences make of it."""
    grid = Grid(x=Axis(0, 2 * np.pi, ansatz.num_qubits))
    h = grid.axes["x"].spacing
    return grid, np.exp(1j * grid.coordinates["x"]), 1j * np.sin(h) / h, 2 * (np.cos(h) - 1) / h**2


def judged(run, truth):
    """Return a run's true error, its estimate, and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run()
    last = result.values().reshape(-1, len(truth))[-1]
    error = np.linalg.norm(last - truth) / np.linalg.norm(truth)
    said = [each for each in caught if each.category in (FitWarning, NoiseWarning)]
    return error, result.error_estimate(), [each.message for each in said]


def evolved(ansatz, **options):
    grid, z, first, second = wave(ansatz)
    problem = PDEProblem("u_t = 0.3*u_xx - u_x/2", grid, "0.5 + sin(x)", (0, 0.8))
    truth = 0.5 + (z * (1 + 0.4 * (0.3 * second - first / 2)) ** 2).imag
    options = {"num_timesteps": 2, "scheme": "forward_euler", "seed": 1} | options
    return judged(lambda: VariationalTimeStepper(ansatz, **options).evolve(problem), truth)


def solved(ansatz, **options):
    grid, z, _, second = wave(ansatz)
    problem = SteadyProblem("u_xx - u = -0.5 - sin(x)", grid)
    solver = VariationalSolver(ansatz, seed=1, **options)
    return judged(lambda: solver.solve(problem), 0.5 + z.imag / (1 - second))


@pytest.mark.parametrize(
    ("run", "ansatz", "construction", "kind"),
    [
        (evolved, SERIES, "folded", "backend"),
        (evolved, SERIES, "paper", "estimator"),
        (evolved, CIRCUIT, "paper", "estimator"),
        (evolved, CIRCUIT, "readout", "backend"),
        (evolved, MatrixProductAnsatz(3, 2), "readout", "sampler"),
        (solved, SERIES, "folded", "backend"),
        (solved, CIRCUIT, "readout", "backend"),
    ],
)
def test_it_grows_with_the_noise_and_names_it_first(run, ansatz, construction, kind):
    runs = [run(ansatz, construction=construction, **device(kind, rate)) for rate in (0.04, 0.6)]
    assert runs[0][1] < runs[1][1]
    for error, estimate, said in runs:
        assert estimate == pytest.approx(error, rel=0.25)
        assert isinstance(said[0], NoiseWarning)
        assert re.match(r"Unmitigated gate noise has.*DampingMitigation\(\)", str(said[0]))
        assert not any("shots=" in str(each) or "outgrown" in str(each) for each in said)


def test_a_good_device_is_not_warned_of():
    error, estimate, said = evolved(SERIES, **device("estimator", 0.001))
    assert estimate == pytest.approx(error, rel=0.01)
    assert not said


def test_a_damped_integral_counts():
    grid, z, *_ = wave(SpectralAnsatz(2, 2))
    problem = PDEProblem("u_t = integral(u**2)", grid, "sin(x)", (0, 0.2))
    options = {"num_timesteps": 1, "scheme": "forward_euler", **device("estimator", 0.1)}
    stepper = VariationalTimeStepper(SpectralAnsatz(2, 2), **options)
    error, estimate, _ = judged(lambda: stepper.evolve(problem), z.imag + 0.2 * np.pi)
    assert error > 0.05
    assert estimate == pytest.approx(error, rel=0.01)


def test_a_good_device_is_not_blamed_for_the_optimizer():
    said = evolved(SERIES, optimizer=COBYLA(maxiter=5), **device("estimator", 0.0005))[2]
    assert "the optimizer's" in str(said[0])
    assert "gate noise" not in str(said[0])


def test_gate_noise_comes_before_the_shots_that_may_hide_it():
    said = evolved(SERIES, **device("backend", 0.001) | {"shots": 20})[2]
    assert re.match(r"Unmitigated gate noise.*DampingMitigation.*shots=\d", str(said[0]))


def test_a_steady_solve_that_fails_names_gate_noise_first():
    problem = SteadyProblem("u_xx - u - u**3 = -1 - sin(x)", wave(CIRCUIT)[0])
    solver = VariationalSolver(CIRCUIT, max_iterations=1, **device("backend", 0.1) | {"shots": 500})
    with pytest.raises(EvolutionError, match=r"^Unmitigated gate noise.*did not converge"):
        solver.solve(problem)


def test_the_advice_on_what_mitigation_leaves_works():
    # This Estimator has no sampling noise at all, so shots cannot be the cure.
    def run(ansatz=None, rate=0.03):
        options = {"mitigation": DampingMitigation(), "fit_tolerance": 0.004}
        return evolved(ansatz or SpectralAnsatz(3, 3), **options, **device("estimator", rate))

    error, estimate, said = run()
    assert estimate == pytest.approx(error, rel=0.01)
    assert re.search("less noisy backend.*fewer.*More shots would remove only", str(said[0]))
    for cured, _, said in run(rate=0.005), run(SERIES):
        assert cured < error / 3
        assert not said


@pytest.mark.parametrize(
    ("shots", "device", "words"),
    [
        (0.03, 0, "disturbs u:.*shots=.*not lower what mitigation leaves"),
        (0.3, 0, "swamps u"),
        (0.02, 0.03, "four times the shots would tell"),
        (0.01, 0.03, "would remove only the 1.00%"),
    ],
)
def test_the_words_follow_the_sizes(shots, device, words):
    stepper = VariationalTimeStepper(
        SERIES, num_timesteps=1, shots=100, mitigation=DampingMitigation()
    )
    workspace = variational_workspace(
        PDEProblem("u_t = u", wave(SERIES)[0], 1, (0, 1)), stepper._settings
    )
    shares = np.array([0, shots, 0, device])
    found = Finding("u", workspace.models["u"], "", np.hypot(shots, device), shares)
    assert re.search(words, FitWarnings(0.02).message(found, workspace.settings))
