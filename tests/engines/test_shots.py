import re

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from small_cases import FEATURES, PAPER, WAVE, line

from qiskit_qvpde import (
    Axis,
    BudgetError,
    Dirichlet,
    Grid,
    InputError,
    NoiseWarning,
    PDEProblem,
    QVPDEWarning,
    VariationalTimeStepper,
    gallery,
)
from qiskit_qvpde.library import RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz

HEAT = line("u_t = u_xx/20", WAVE, n=3)
BURGERS = PDEProblem("u_t = 0.3*u_xx - u*u_x", Grid(x=Axis(-np.pi, np.pi, 4)), "-sin(x)", (0, 1))


class Spy(AerSimulator):
    def __init__(self, **options):
        super().__init__(**options)
        self.calls, self.trajectory_seeds = [], []

    def run(self, circuits, **options):
        job = super().run(circuits, **options)
        results = job.result().results
        self.calls.append([each.shots for each in results])
        self.trajectory_seeds += [
            r.seed_simulator for r in results if not r.metadata["measure_sampling"]
        ]
        return job


def heat(problem=HEAT, **options):
    options = {"num_timesteps": 3, "scheme": "forward_euler", "shots": 1000} | options
    return VariationalTimeStepper(RealZGRQFT(3, 1), **options).evolve(problem)


def median_error(problem, ansatz, shots, seeds=3, device=None, **options):
    exact = VariationalTimeStepper(ansatz, **options).evolve(problem)
    results = [
        VariationalTimeStepper(ansatz, shots=shots, seed=seed, **options, **device or {}).evolve(
            problem
        )
        for seed in range(seeds)
    ]
    return np.median([result.error(exact) for result in results]), results[0]


@pytest.mark.parametrize("n", [5, 10])
@pytest.mark.parametrize(
    ("name", "shots", "target"), [("kpz", 10**6, 0.004), ("buckmaster", 10**5, 0.005)]
)
def test_the_papers_evolutions_need_no_more_shots_on_a_finer_grid(name, shots, target, n):
    case = gallery.load(name)
    axis, start = case.problem.grid.axes["x"], {"kpz": "exp(-x**2)"}.get(name, "(2 - sin(x))/3")
    problem = PDEProblem(
        case.problem.equations,
        Grid(x=Axis(axis.start, axis.stop, n)),
        start,
        case.problem.t_span,
        case.problem.constants,
    )
    options = {"num_timesteps": case.num_timesteps, "scheme": case.scheme}
    error, result = median_error(problem, RealZGRQFT(n, 3), shots, **options)
    assert 0 < error < target
    assert result.usage.circuits <= 20_000


def test_the_papers_construction_gets_noisier_on_a_finer_grid_and_the_folded_one_does_not():
    def noise(n, construction):
        problem = line("u_t = diff(u**2, x, 2)", WAVE, n=n, end=1e-4)
        stepper = VariationalTimeStepper(
            RealZGRQFT(n, 2),
            num_timesteps=1,
            scheme="forward_euler",
            shots=10**16,
            construction=construction,
        )
        return stepper.evolve(problem).standard_errors["u"][1]

    assert noise(10, "paper") > 1000 * noise(5, "paper")
    assert noise(10, "folded") == pytest.approx(noise(5, "folded"), rel=0.05)


def test_burgers_steepens_on_aer():
    options = {"num_timesteps": 20, "scheme": "forward_euler", "fit_tolerance": 0.05}
    error, result = median_error(
        BURGERS, RealZGRQFT(4, 2), 10**4, 1, {"backend": AerSimulator()}, **options
    )
    spectrum = np.abs(np.fft.rfft(result.values(step=-1)))
    assert error < 0.02
    assert spectrum[2] > 0.2 * spectrum[1]


def test_heat_between_dirichlet_ends_by_backward_euler_on_aer():
    problem = line("u_t = u_xx", "x*(1 - x)*(1 + 3*x)", Dirichlet(0), n=4, end=0.1)
    device = {"backend": AerSimulator()}
    assert (
        median_error(problem, SpectralAnsatz(4, 2, "sine"), 10**4, 1, device, num_timesteps=10)[0]
        < 0.02
    )


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler", "crank_nicolson"])
@pytest.mark.parametrize(
    "ansatz", [UniversalLayeredAnsatz(3, 2), SpectralAnsatz(3, 3)], ids=["layered", "series"]
)
def test_the_default_optimizer_stops_at_the_noise_floor(ansatz, scheme):
    problem = PDEProblem(
        "f_t = f_xx/2 + f_x**2/2", Grid(x=Axis(-2.5, 2.5, 3)), "exp(-x**2)", (0, 0.5)
    )
    error, result = median_error(problem, ansatz, 10**6, 1, num_timesteps=5, scheme=scheme)
    assert error < 0.01
    assert result.usage.cost_evaluations < 5 * 4 * 4


def test_standard_errors_match_the_scatter_of_a_step():
    results = [heat(seed=seed, num_timesteps=1) for seed in range(150)]
    exact = heat(shots=None, num_timesteps=1)
    scatter = np.sqrt(np.mean([np.sum((r.values() - exact.values()) ** 2) for r in results]))
    claimed = results[0].standard_errors["u"][1] * np.linalg.norm(exact.values(step=0))
    assert scatter == pytest.approx(claimed, rel=0.15)


@pytest.mark.parametrize("construction", ["paper", "folded"])
def test_drawn_and_real_shots_agree_term_by_term_in_mean_and_variance(construction):
    problem, ansatz, scheme = PAPER["kpz"]
    x, repeats = np.array([2.0, 0.4, 1.1]), 60

    def sample(**device):
        options = {"num_timesteps": 1, "scheme": scheme, "construction": construction, "seed": 0}
        cost = VariationalTimeStepper(ansatz, **options, **device).costs(problem)["f"]
        measure = cost.term_values if construction == "paper" else lambda x: [cost.measure(x)]
        return np.array([measure(x) for _ in range(repeats if device else 1)])

    truth = sample()[0, :, 0]
    drawn, real = sample(shots=100), sample(shots=100, backend=AerSimulator())
    for samples in (drawn, real):
        values, errors = samples[..., 0], samples[..., 1].mean(axis=0)
        assert (np.abs(values.mean(axis=0) - truth) <= 4 * errors / repeats**0.5 + 1e-9).all()
        assert values.std(axis=0) == pytest.approx(errors, rel=0.35, abs=1e-9)
    assert real[..., 1].mean(axis=0) == pytest.approx(drawn[..., 1].mean(axis=0), rel=0.1)


@pytest.mark.parametrize(
    "backend", [None, AerSimulator(), BasicSimulator()], ids=["drawn", "aer", "basic"]
)
def test_a_seed_reproduces_a_run_and_no_seed_does_not(backend):
    one, again, other, fresh = (heat(backend=backend, seed=s).values() for s in (1, 1, 2, None))
    assert np.array_equal(one, again)
    assert not np.array_equal(one, other)
    assert not np.array_equal(one, fresh)


@pytest.mark.parametrize(("method", "calls"), [("automatic", 1), ("statevector", 3)])
def test_no_two_circuits_share_their_noise(method, calls):
    """Aer seeds a noisy trajectory with its circuit's seed plus the number of its shot."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
    backend = Spy(noise_model=noise, method=method)
    heat(backend=backend, shots=2200, num_timesteps=1)
    assert len(backend.calls) == calls
    assert len(backend.trajectory_seeds) == (3 if method == "statevector" else 0)
    assert (np.diff(sorted(backend.trajectory_seeds)) > 2200).all()


def test_each_shape_is_transpiled_once_and_each_iteration_is_one_call_of_exactly_the_shots():
    backend, shapes = Spy(), []

    def transpiler(circuit):
        shapes.append(circuit.num_qubits)
        return transpile(circuit, backend, optimization_level=0)

    result = heat(
        PAPER["kpz"][0], backend=backend, transpiler=transpiler, shots=777, fit_tolerance=1
    )
    assert sorted(shapes) == [4, 6]
    assert len(backend.calls) == result.usage.cost_evaluations == 6
    shots = [each for call in backend.calls for each in call]
    assert set(shots) == {777}
    assert (result.usage.circuits, result.usage.shots) == (len(shots), sum(shots))


def test_an_estimator_takes_exactly_the_shots():
    backend = Spy()
    result = heat(estimator=BackendEstimatorV2(backend=backend), shots=1001)
    assert {shots for call in backend.calls for shots in call} == {1001}
    assert result.error(heat(shots=None)) < 0.01
    assert heat(estimator=BackendEstimatorV2(backend=backend), shots=None).usage.shots == 9 * 4096


@pytest.mark.filterwarnings("ignore:.*no QubitProperties")
@pytest.mark.parametrize("through", ["backend", "estimator"])
def test_a_coupling_map_and_a_layout_are_followed(through):
    backend = GenericBackendV2(6, coupling_map=CouplingMap.from_line(6), noise_info=False, seed=0)
    manager = generate_preset_pass_manager(
        1, backend, initial_layout=[4, 1, 0, 2], seed_transpiler=0
    )
    device = (
        {"backend": backend}
        if through == "backend"
        else {"estimator": BackendEstimatorV2(backend=backend)}
    )
    exact = heat(shots=None)
    for transpiler in (None, manager):
        assert heat(transpiler=transpiler, **device).error(exact) < 0.15 * exact.error(
            exact.values(step=0)
        )


def test_a_fixed_seed_on_the_device_is_warned_of():
    with pytest.warns(NoiseWarning, match="fixed seed"):
        heat(estimator=StatevectorEstimator(seed=3))
    with pytest.warns(NoiseWarning, match="seed_simulator is ignored"):
        heat(backend=AerSimulator(seed_simulator=3))


@pytest.mark.parametrize("construction", ["folded", "paper"])
@pytest.mark.parametrize(
    "name", ["product at a wall", "system", "constraint", "fourth order", "complex"]
)
def test_the_estimate_is_the_usage_where_iterations_are_fixed(name, construction):
    problem, ansatz, scheme = FEATURES[name]
    stepper = VariationalTimeStepper(
        ansatz, num_timesteps=4, scheme=scheme, shots=10**9, construction=construction
    )
    estimate, usage = stepper.estimate(problem), stepper.evolve(problem).usage
    assert (estimate.circuits, estimate.shots) == (usage.circuits, usage.shots)
    assert estimate.min_shots == estimate.shots
    assert estimate.width > problem.grid.num_qubits
    assert estimate.two_qubit_gates > 0


@pytest.mark.parametrize(
    "device",
    [{"backend": Spy(n_qubits=5)}, {"estimator": StatevectorEstimator()}],
    ids=["backend", "memory"],
)
def test_a_circuit_too_wide_is_refused_before_anything_runs(device):
    problem = line("u_t = u**9", WAVE, n=6)
    with pytest.raises(InputError, match=r"needs 55 qubits.*fewer grid qubits"):
        VariationalTimeStepper(
            RealZGRQFT(6, 2),
            num_timesteps=1,
            scheme="forward_euler",
            construction="paper",
            **device,
        ).evolve(problem)
    assert not getattr(device.get("backend"), "calls", None)


def test_the_estimate_follows_a_source_that_switches_on():
    problem = line("u_t = u_xx/99 + Heaviside(t - 0.45)*sin(2*pi*x)", WAVE, n=3, end=1)
    stepper = VariationalTimeStepper(num_timesteps=10, shots=10**8)
    assert stepper.estimate(problem).circuits == stepper.evolve(problem).usage.circuits


def test_swamping_noise_is_warned_of_with_shots_that_suffice():
    options = {"construction": "paper", "seed": 0, "num_timesteps": 10}
    with pytest.warns(NoiseWarning, match="Sampling noise") as caught:
        heat(shots=3, **options)
    needed = int(re.search(r"shots=([\d_]+)", str(caught[0].message))[1])
    assert heat(shots=needed, **options).error(heat(shots=None, num_timesteps=10)) < 0.05


def test_noise_that_outlasts_a_decay_is_warned_of_and_noise_that_decays_with_it_is_not():
    def solve(initial, end):
        problem = line("u_t = u_xx", initial, Dirichlet(0), n=5, end=end)
        return VariationalTimeStepper(num_timesteps=20, shots=10**6, seed=0).evolve(problem)

    solve("sin(pi*x) + sin(2*pi*x)", 1)
    with pytest.raises(NoiseWarning, match="adds up to"):
        solve("sin(8*pi*x) + sin(pi*x)/1000", 0.1)


def test_a_budget_is_checked_before_the_first_circuit_and_as_the_run_goes():
    backend = Spy()
    with pytest.raises(InputError, match="at least 9,000 shots"):
        heat(backend=backend, shot_budget=8999)
    assert not backend.calls
    assert heat(shot_budget=9000).usage.shots == 9000

    problem = line("u_t = sin(u)", WAVE, n=3)
    with pytest.warns(QVPDEWarning, match="may stop early"), pytest.raises(BudgetError) as caught:
        heat(problem, shot_budget=25_000, fit_tolerance=1)
    assert 0 < caught.value.result.usage.shots <= 25_000
