"""Whole runs in the readout construction."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit_aer import AerSimulator
from small_cases import FEATURES, PAPER, WAVE, line

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    GaussNewton,
    Grid,
    InputError,
    PDEProblem,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._devices.device import Draws
from qiskit_qvpde._devices.request import Histogram
from qiskit_qvpde._problem.problem import statement_of

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
CASES = FEATURES | PAPER


def burgers(n, end=0.5):
    equation = "u_t = 0.15*u_xx - diff(u**2, x)/2"
    return PDEProblem(equation, Grid(x=Axis(0, 2 * np.pi, n)), "1 + sin(x)/2", (0, end))


def burgers_steps(n, steps, end=0.5):
    size, h, tau = 2**n, 2 * np.pi / 2**n, end / steps
    one, u = np.eye(size), 1 + np.sin(h * np.arange(size)) / 2
    up = np.roll(one, 1, axis=1)
    for _ in range(steps):
        rate = 0.15 * (up + up.T - 2 * one) / h**2 - (up - up.T) / (4 * h) * u
        u = np.linalg.solve(one - tau * rate, u)
    return u


def run(problem, ansatz=None, steps=2, **options):
    n = problem.grid.num_qubits
    if ansatz is None:
        is_complex = statement_of(problem).complex_fields
        ansatz = efficient_su2(n, reps=3) if is_complex else real_amplitudes(n, reps=2 * n)
    stepper = VariationalTimeStepper(ansatz, num_timesteps=steps, **{"seed": 0} | options)
    return stepper.evolve(problem), stepper


@pytest.mark.parametrize("name", CASES)
def test_each_feature_steps_on_a_general_circuit_with_one_more_qubit(name):
    problem, _, scheme = CASES[name]
    result, stepper = run(problem, scheme=scheme, shots=10**14)
    truth, estimate = (
        solve_classically(problem, num_timesteps=2, scheme=scheme),
        stepper.estimate(problem),
    )
    assert max(result.error(truth, field) for field in problem.initial) < 1e-5
    assert estimate.width == problem.grid.num_qubits + 1
    assert estimate.min_circuits <= result.usage.circuits <= estimate.circuits
    assert result.usage.shots == result.usage.circuits * 10**14


@pytest.mark.parametrize("name", ["moving dirichlet", "complex", "system", "black-scholes"])
def test_a_series_takes_it_by_name(name):
    problem, ansatz, scheme = CASES[name]
    options = {"num_timesteps": 2, "scheme": scheme}
    exact = VariationalTimeStepper(ansatz, **options).evolve(problem)
    stepper = VariationalTimeStepper(exact.ansatz, shots=10**14, construction="readout", **options)
    assert stepper.evolve(problem).error(exact, next(iter(problem.initial))) < 1e-5


def test_burgers_from_shots_meets_plain_numpy():
    result, _ = run(burgers(5), real_amplitudes(5, reps=7), 10, shots=10**8)
    assert result.error(burgers_steps(5, 10)) < 0.003


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(1, 300), st.floats(-2, 2), st.floats(-3, 3))
def test_a_coefficient_of_any_contrast_between_walls(contrast, drift, value):
    equation = f"u_t = diff((1 + {contrast}*x**2)*u_x, x)/20 + {drift}*u_x"
    problem = line(equation, "1 + sin(pi*x)", (Dirichlet(1), Dirichlet(value)), n=3)
    result, _ = run(problem, shots=10**13)
    assert result.error(solve_classically(problem, num_timesteps=2)) < 1e-3


def test_an_integral_comes_from_the_readings():
    grid = Grid(x=Axis(0, 2 * np.pi, 3))
    problem = PDEProblem("u_t = integral(u*sin(x))", grid, "2 + sin(x)", (0, 1))
    result, _ = run(problem, steps=1, scheme="forward_euler", shots=10**10)
    assert result.error("2 + sin(x) + pi") < 1e-3


def test_the_data_qubits_outcomes_decide_the_step(monkeypatch):
    honest = Draws._sample

    def corrupted(device, requests):
        rows = honest(device, requests)
        return [[Histogram.of(h.outcomes ^ 0b0110, h.counts) for h in row] for row in rows]

    options = {"shots": 10**10, "optimizer": GaussNewton(max_iterations=1)}
    assert run(burgers(3), **options)[0].error(burgers_steps(3, 2)) < 1e-3
    monkeypatch.setattr(Draws, "_sample", corrupted)
    assert run(burgers(3), **options)[0].error(burgers_steps(3, 2)) > 0.05


@pytest.mark.parametrize(
    "device",
    [{"backend": AerSimulator()}, {"sampler": StatevectorSampler(seed=np.random.default_rng(1))}],
    ids=["backend", "sampler"],
)
def test_real_circuits_step_as_drawn_shots_do(device):
    options = {"shots": 20_000, "optimizer": GaussNewton(max_iterations=1)}
    result, stepper = run(burgers(2), real_amplitudes(2, reps=1), **options, **device)
    assert result.error(burgers_steps(2, 2)) < 0.015
    assert result.usage.circuits == stepper.estimate(burgers(2)).circuits


@pytest.mark.parametrize("scheme", ["backward_euler", "forward_euler"])
def test_standard_errors_are_the_spread_over_seeds(scheme):
    problem = line("u_t = u_xx/20 - u*u_x", WAVE, n=3)
    ansatz = real_amplitudes(3, reps=3)
    start, _ = run(problem, ansatz, 1)
    problem = PDEProblem(problem.equations, problem.grid, start.state(step=0), problem.t_span)
    runs = [run(problem, ansatz, 1, scheme=scheme, shots=10**7, seed=s)[0] for s in range(20)]
    values = np.array([each.values(step=-1) for each in runs])
    spread = np.sqrt(values.var(axis=0, ddof=1).sum()) / np.linalg.norm(start.values(step=0))
    assert np.mean([each.standard_errors["u"][1] for each in runs]) == pytest.approx(
        spread, rel=0.35
    )


def test_allocated_shots_keep_the_total_and_lessen_the_noise():
    options = {
        "ansatz": real_amplitudes(4, reps=5),
        "shots": 10**8,
        "optimizer": GaussNewton(max_iterations=1),
    }
    even, shared = (
        run(burgers(4, 0.1), allocate_shots=flag, **options)[0] for flag in (False, True)
    )
    assert 0.999 * even.usage.shots < shared.usage.shots <= even.usage.shots
    assert shared.standard_errors["u"].sum() < 0.95 * even.standard_errors["u"].sum()
    assert shared.error(burgers_steps(4, 2, 0.1)) < 1e-3


@pytest.mark.parametrize("optimizer", ["L_BFGS_B", "COBYLA"])
def test_other_optimizers_run_on_its_costs(optimizer):
    from qiskit_algorithms import optimizers

    options = {"shots": 10**12, "optimizer": getattr(optimizers, optimizer)(maxiter=150)}
    result, stepper = run(burgers(2, 0.2), real_amplitudes(2, reps=1), 1, **options)
    assert result.error(burgers_steps(2, 1, 0.2)) < 2e-3
    assert stepper.estimate(burgers(2, 0.2)).width == 3


def test_a_cost_is_measured_in_it_by_name():
    stepper = VariationalTimeStepper(
        real_amplitudes(3), num_timesteps=2, shots=10**12, construction="readout"
    )
    cost, exact = (
        s.costs(burgers(3))["u"]
        for s in (stepper, VariationalTimeStepper(real_amplitudes(3), num_timesteps=2))
    )
    x = exact.initial_point + 0.1
    value, error = cost.measure(x)
    assert abs(value - exact(x)) < 5 * error < 1e-3 * value
    np.testing.assert_allclose(cost.gradient(x), exact.gradient(x), atol=1e-3)


def test_an_estimator_keeps_the_papers_construction():
    options = {"num_timesteps": 1, "estimator": StatevectorEstimator()}
    assert VariationalTimeStepper(real_amplitudes(2), **options).estimate(burgers(2)).width > 3
    with pytest.raises(InputError, match="sampler= or backend="):
        VariationalTimeStepper(construction="readout", **options)


def test_a_checkpoint_resumes_in_the_construction_that_began_it(tmp_path):
    def stop(step):
        raise KeyboardInterrupt

    def stepper(**options):
        ansatz = real_amplitudes(2, reps=1)
        return VariationalTimeStepper(ansatz, num_timesteps=2, shots=10**8, seed=0, **options)

    with pytest.raises(KeyboardInterrupt):
        stepper(construction="folded").evolve(
            burgers(2), callback=stop, checkpoint=tmp_path / "run"
        )
    resumed = stepper().evolve(burgers(2), checkpoint=tmp_path / "run")
    assert np.array_equal(
        resumed.values(), stepper(construction="folded").evolve(burgers(2)).values()
    )
    with pytest.raises(InputError, match="construction"):
        stepper(construction="readout").evolve(burgers(2), checkpoint=tmp_path / "run")


def test_an_exact_run_on_a_rough_ansatz_is_preconditioned():
    problem = PDEProblem("u_t = u_xx", Grid(x=Axis(0, 1, 7, Dirichlet(0))), "sin(pi*x)", (0, 0.05))
    result, _ = run(problem, real_amplitudes(7, reps=4), 3)
    assert (
        result.error(f"sin(pi*x)/{(1 + np.pi**2 * 0.05 / 3) ** 3}")
        < 3 * result.residuals["u"][0] + 1e-3
    )
