"""The pointwise construction on simulated circuits, under noise, and on coin flips."""

import numpy as np
import pytest
from plain_numpy import first, second
from qiskit.primitives import StatevectorSampler
from qiskit_aer import AerSimulator
from scipy.stats import chi2_contingency

import qiskit_qvpde as qv
from qiskit_qvpde._devices.device import Draws
from qiskit_qvpde._devices.mitigation.calibration import Damping, calibration_of
from qiskit_qvpde._devices.registry import device_for
from qiskit_qvpde._devices.request import request_for
from qiskit_qvpde._numerics.series.modes import Modes
from qiskit_qvpde._numerics.series.waves import Waves
from qiskit_qvpde._overlaps.wave_product import WaveProduct
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz
from qiskit_qvpde.testing import IonQStandIn, trapped_ion_noise


def burgers(n, steps, equation="u_t = 0.3*u_xx - u*u_x"):
    return qv.PDEProblem(equation, qv.Grid(x=qv.Axis(0, 2 * np.pi, n)), "sin(x)", (0, steps / 10))


def stepper(n, steps, ansatz=None, **options):
    options = {"num_timesteps": steps, "scheme": "forward_euler", "seed": 1} | options
    return qv.VariationalTimeStepper(ansatz or SpectralAnsatz(n, n), **options)


def miss(result):
    """Return the error against NumPy's Burgers, relative to the change of the field."""
    u = start = result.values(step=0)
    for _ in result.times[1:]:
        h = 2 * np.pi / len(u)
        u = u + 0.1 * (0.3 * second(u, h) - u * first(u, h))
    return np.linalg.norm(result.values(step=-1) - u) / np.linalg.norm(u - start)


def product(left, right, is_complex=False):
    rng, pair = np.random.default_rng(0), []
    for axes in (left, right):
        basis = tuple(Modes(*axis) for axis in axes)
        real, imag = rng.normal(size=(2, *(modes.count for modes in basis)))
        pair.append(Waves(basis, real + 1j * imag if is_complex else real).unit())
    weights = np.array([1, -1j if is_complex else -1], complex)
    return WaveProduct((tuple(pair),), np.zeros(2, int), weights)


PRODUCTS = {
    "fourier": ([("fourier", 8, 8)], [("fourier", 8, 5)]),
    "uniform": ([("cosine", 8, 1)], [("sine", 8, 4)]),
    "complex": ([("fourier", 8, 3)], [("fourier", 8, 3)], True),
    "leading qubits": ([("fourier", 256, 3)], [("fourier", 256, 5)]),
    "unlike walls": ([("quarter_wave", 128, 2)], [("sine", 128, 2)]),
    "two axes": ([("sine", 4, 2), ("fourier", 32, 3)], [("cosine", 4, 3), ("fourier", 32, 3)]),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_drawn_shots_and_real_circuits_agree_in_distribution(name):
    test = product(*PRODUCTS[name])
    request = request_for(test, np.array([20_000, 20_000]))
    aer = device_for(backend=AerSimulator(), shots=1, seed=1)
    (drawn,), (real,) = Draws(1, seed=2).sample([request]), aer.sample([request])
    size = 2 * np.prod(test.shape)
    tables = [[np.bincount(*each, size) for each in rows] for rows in (drawn, real)]

    def p_value(*counts):
        return chi2_contingency(np.array(counts)[:, sum(counts) > 10]).pvalue

    assert min(map(p_value, *tables)) > 1e-3
    assert p_value(tables[0][0], tables[1][1]) < 1e-9


def test_a_total_of_shots_takes_the_pointwise_construction_for_series_alone():
    def circuits(ansatz=None, **options):
        return (
            stepper(3, 1, ansatz, fit_tolerance=1, **options).evolve(burgers(3, 1)).usage.circuits
        )

    assert circuits(total_shots=10**4) == 2
    assert circuits(shots=100) == circuits(total_shots=10**4, construction="folded") == 16
    assert circuits(MatrixProductAnsatz(3, 2), total_shots=10**5) > 2


def test_fifty_thousand_shots_follow_burgers_to_three_percent():
    runs = [stepper(4, 8, total_shots=50_000, seed=s).evolve(burgers(4, 8)) for s in range(5)]
    assert np.median([miss(run) for run in runs]) < 0.03
    assert all(run.usage.shots <= 50_000 and run.usage.circuits == 16 for run in runs)


@pytest.mark.parametrize(
    "device", [{"backend": AerSimulator()}, {"sampler": StatevectorSampler()}], ids="-".join
)
def test_real_circuits_take_the_forecast_shots(device):
    solver = stepper(3, 2, construction="pointwise", shots=10_000, **device)
    result, needs = solver.evolve(burgers(3, 2)), solver.estimate(burgers(3, 2))
    assert miss(result) < 0.06
    assert (result.usage.circuits, result.usage.shots) == (needs.circuits, needs.shots)


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler"])
def test_coin_flips_do_not_even_solve_the_heat_equation(scheme):
    coins = {"backend": AerSimulator(noise_model=trapped_ion_noise(0, 0, 0.5)), "scheme": scheme}
    problem = burgers(3, 2, "u_t = u_xx")
    with pytest.warns(qv.NoiseWarning, match="gate noise"):
        result = stepper(3, 2, total_shots=4000, **coins).evolve(problem)
    exact = stepper(3, 2, scheme=scheme).evolve(problem)
    assert result.error(exact, relative_to="change") > 0.8
    assert result.error_estimate() == pytest.approx(result.error(exact), rel=0.5)
    with pytest.raises(qv.BackendError, match="damping factor"):
        stepper(3, 2, total_shots=8000, mitigation=qv.DampingMitigation(), **coins).evolve(problem)


def test_mitigation_undoes_the_noise_of_ionqs_stand_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"construction": "pointwise", "shots": 10_000, "fit_tolerance": 1}
    with IonQStandIn(noise=trapped_ion_noise(0.03), seed=1) as service:
        options["backend"] = service.backend("ionq_qpu.forte-1", gateset="native")
        raw, mitigated = (
            miss(stepper(3, 1, mitigation=each, **options).evolve(burgers(3, 1)))
            for each in (None, qv.DampingMitigation(num_points=2))
        )
    assert mitigated < 0.08 < 0.15 < raw


def test_a_calibration_tells_the_damping_of_a_total_from_that_of_ripples():
    square = product([("fourier", 8, 3)], [("fourier", 8, 3)])
    points = calibration_of(square, 8)
    known = points.means().reshape(8, -1)
    levels = known.mean(axis=1, keepdims=True)
    readings = 0.9 * levels + 0.7 * (known - levels), np.full(known.shape, 1e-10)
    damping = Damping.of(points, (readings[0].ravel(), readings[1].ravel()))
    assert (damping.factor, damping.total) == pytest.approx((0.7, 0.9), abs=1e-4)
    assert damping.undo(readings)[0] == pytest.approx(known, abs=1e-4)


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    def stop(step):
        if step.index == 2:
            raise KeyboardInterrupt

    options = {"total_shots": 10**5, "mitigation": qv.DampingMitigation(), "fit_tolerance": 1}
    solver, problem = stepper(5, 4, RealZGRQFT(5, 2), **options), burgers(5, 4)
    with pytest.raises(KeyboardInterrupt):
        solver.evolve(problem, callback=stop, checkpoint=tmp_path / "run.npz")
    resumed, whole = solver.evolve(problem, checkpoint=tmp_path / "run.npz"), solver.evolve(problem)
    assert resumed.values(step=-1) == pytest.approx(whole.values(step=-1), abs=1e-12)
    assert resumed.error_estimate() == pytest.approx(whole.error_estimate())
