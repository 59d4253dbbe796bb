"""The error estimate against true errors, and the warnings and remedies that follow from it."""

import pickle
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit_algorithms.optimizers import COBYLA
from scipy.sparse import linalg
from small_cases import line

from benchmarks import error_estimate as benchmark
from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Grid,
    Neumann,
    NoiseWarning,
    PDEProblem,
    SteadyProblem,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

SINE, BURGERS = "sin(2*pi*x)", "u_t = u_xx/30 - u*u_x"
ROD = line("u_t = u_xx", "sin(pi*x) + sin(3*pi*x)/2", Dirichlet(0), n=4, end=0.05)


def run(problem, ansatz=None, steps=5, checkpoint=None, **options):
    """Return a result, and what it said of fits and noise."""
    stepper = VariationalTimeStepper(ansatz, num_timesteps=steps, **options)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = stepper.evolve(problem, checkpoint=checkpoint)
    return result, [str(w.message) for w in caught if w.category in (FitWarning, NoiseWarning)]


def error(result, field="u", scheme="backward_euler"):
    truth = solve_classically(result.problem, num_timesteps=len(result.times) - 1, scheme=scheme)
    return result.error(truth, field)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(1e-4, 0.5), st.floats(0, 0.02), st.integers(2, 7))
def test_a_missed_mode_decays_as_its_closed_form_says(size, diffusivity, mode):
    problem = line(f"u_t = {diffusivity}*u_xx", f"{SINE} + {size}*cos({2 * mode}*pi*x)", n=4, end=1)
    rates = diffusivity * (32 * np.sin(np.pi * np.array([[1], [mode]]) / 16)) ** 2
    kept, missed = np.array([[1], [size]]) / (1 + rates / 5) ** np.arange(6)
    estimates = run(problem, RealZGRQFT(4, 1))[0].error_estimate(step=None)
    assert estimates == pytest.approx(missed / np.hypot(kept, missed), rel=0.02)


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        ("u_t = u_xx/30 + 2*sin(3*u)", {}),
        ("u_t = u_xx/30 + 9*integral(u**4)*u - u*u_x", {}),
        (["u_t = u_xx/30 - 40*p_x*u_x", "p_xx - p = u"], {}),
        (["w = u**2", "u_t = u_xx/30 - w_x/2"], {"joint_weight": 1}),
        ("I*u_t = -u_xx/30 - 4*abs(u)**2*u", {"scheme": "crank_nicolson"}),
        ("u_tt = u_xx - 30*u**3", {"scheme": "rk4", "steps": 12}),
        ("u_t = -u + sin(400*pi*x)", {}),
    ],
    ids=["function", "integral", "constraint", "joint", "complex", "wave", "beyond the band"],
)
def test_what_a_short_series_misses_is_followed_through(equations, options):
    initial = {"u": SINE, "u_t": 0} if "u_tt" in equations else SINE
    n = 10 if "400" in equations else 5
    ansatz = SpectralAnsatz(n, 3, complex_valued="I*" in equations)
    result, _ = run(line(equations, initial, n=n, end=0.15), ansatz, **options)
    truth = error(result, scheme=options.get("scheme", "backward_euler"))
    assert truth > 1e-4
    assert result.error_estimate("u") == pytest.approx(truth, rel=0.2)


def test_growth_in_a_mode_that_the_ansatz_lacks_is_seen():
    equation = "u_t = -u_xxxx/625 - 2*u_xx/25 - u/2 + u**2/100"
    problem = PDEProblem(equation, Grid(x=Axis(0, 2 * np.pi, 5)), "cos(x)", (0, 40))
    result, said = run(problem, RealZGRQFT(5, 2), 40, scheme="crank_nicolson")
    assert result.residuals["u"].sum() < 1e-4 < 0.5 < error(result, scheme="crank_nicolson")
    assert result.error_estimate() > 0.5
    assert "outgrown" in said[0]


def test_an_instability_amplifies_a_small_misfit_of_the_read_in():
    grid = Grid(x=Axis(0, 2 * np.pi, 4))
    problem = PDEProblem("I*u_t = -u_xx/2 - abs(u)**2*u", grid, "1 + sin(x + 1)/50", (0, 4))
    result, said = run(problem, efficient_su2(4, reps=1), 16)
    assert result.error_estimate(step=0) < 0.02 < error(result)
    assert result.error_estimate() == pytest.approx(error(result), rel=0.3)
    assert said


@pytest.mark.parametrize(
    "ansatz", [SpectralAnsatz(30, 3, "sine"), MatrixProductAnsatz(30, 2)], ids=["series", "tensors"]
)
def test_a_billion_points_need_no_grid_and_no_sparse_solve(ansatz, monkeypatch):
    def burgers(n):
        return line(BURGERS, f"x + {SINE}", (Dirichlet(0), Dirichlet(1)), n=n, end=0.2)

    truth = solve_classically(burgers(10), num_timesteps=3).values(step=-1)
    monkeypatch.delattr(linalg, "splu")
    result, said = run(burgers(30), ansatz, 3)
    miss = result.interpolate(**burgers(10).grid.coordinates) - truth
    expected = np.linalg.norm(miss) / np.linalg.norm(truth)
    assert result.error_estimate() == pytest.approx(expected, rel=0.2)
    assert said


def test_a_scheme_that_is_unstable_only_beyond_the_ansatz_raises_no_alarm():
    result, said = run(line(BURGERS, SINE, n=10, end=0.3), RealZGRQFT(10, 3), 12, scheme="rk4")
    assert not said
    assert 1e-3 < result.error_estimate() < 0.01


def test_a_collapse_warns_again():
    problem = line("u_t = -3*u + 9*t**3*sin(6*pi*x)", SINE, n=4, end=1.5)
    result, said = run(problem, RealZGRQFT(4, 1), 30)
    first, *_, last = (float(re.search(r"sum to ([\d.]+)%", each)[1]) for each in said)
    assert first < 10
    assert last > 50
    assert len(said) <= 3
    assert error(result) > 0.9


def test_a_small_misfit_of_the_read_in_is_forgiven_only_if_it_dies_away():
    def said(diffusivity):
        problem = line(f"u_t = {diffusivity}*u_xx", f"{SINE} + sin(8*pi*x)/30", n=4, end=1)
        return run(problem, RealZGRQFT(4, 1))[1]

    assert not said(0.02)
    assert "too small for the initial data" in said(0.001)[0]


@pytest.mark.parametrize("options", [{}, {"shots": 10**8, "seed": 0}], ids=["exact", "shots"])
def test_an_offset_changes_no_warning(options):
    def said(level, start):
        walls = Dirichlet(f"{level} + 10*sin(t)"), Neumann(0)
        problem = line("u_t = u_xx/1e3", f"{level} + {start}", walls, n=6, end=1)
        return run(problem, SpectralAnsatz(6, 3, "quarter_wave_sine"), **options)[1]

    assert said(300, 0)
    assert said(0, 0)
    assert said(300, "sin(pi*x/2)") == said(3, "sin(pi*x/2)") != []


@pytest.mark.parametrize(
    ("ansatz", "construction", "shots"),
    [
        (SpectralAnsatz(4, 3, "sine"), "folded", 100),
        (real_amplitudes(4, reps=3), "readout", 10**3),
        (real_amplitudes(4, reps=5), "paper", 10**6),
    ],
)
def test_the_advised_shots_cure_noise_and_damping(ansatz, construction, shots):
    result, said = run(ROD, ansatz, shots=shots, construction=construction, seed=1)
    assert 0.02 < error(result) < 3 * result.error_estimate()
    advised = int(re.search(r"shots=([\d_]+)", said[0])[1])
    result, said = run(ROD, ansatz, shots=advised, construction=construction, seed=1)
    assert error(result) < 0.02
    assert not said


@pytest.mark.parametrize(
    ("ansatz", "walls"),
    [(SpectralAnsatz(7, 4, "sine"), Dirichlet(0)), (MatrixProductAnsatz(7, 2), Neumann(0))],
    ids=["least squares", "readout"],
)
def test_a_rough_residual_that_a_drift_turns_into_a_smooth_error_is_seen(ansatz, walls):
    problem = line("u_t = u_xx/100 - u_x/3", "sin(pi*x)**2", walls, n=7, end=0.8)
    result, _ = run(problem, ansatz, 4, shots=10**9, seed=0)
    assert result.error_estimate() == pytest.approx(error(result), rel=0.3)


def test_noise_in_a_constraint_is_judged():
    problem = line(["c_t = 0", "u_xx = -sin(pi*x)"], 1, Dirichlet(0), n=3, end=1)
    result, said = run(problem, real_amplitudes(3, reps=3), 1, shots=300, seed=0)
    assert "swamps u" in said[0]
    assert error(result) / 3 < result.error_estimate("u") < 3 * error(result)


@pytest.mark.parametrize("options", [{}, {"shots": 10**9, "seed": 0}], ids=["exact", "shots"])
def test_the_ansatz_is_named_and_more_layers_cure_it(options):
    problem = line(BURGERS, SINE, n=4, end=0.15)
    result, said = run(problem, real_amplitudes(4, reps=1), 3, **options)
    assert "layers" in said[-1]
    assert "mostly from the ansatz" in repr(result)
    assert not run(problem, real_amplitudes(4, reps=5), 3, **options)[1]


def test_the_optimizer_is_named_and_more_iterations_cure_it():
    problem = line("u_t = u_xx/9", SINE, n=3, end=0.1)
    result, said = run(problem, RealZGRQFT(3, 1), 2, optimizer=COBYLA(maxiter=5))
    assert "the optimizer's" in said[0]
    assert result.error_estimate() == pytest.approx(error(result), rel=0.05)
    assert not run(problem, RealZGRQFT(3, 1), 2, optimizer=COBYLA(maxiter=100))[1]


@pytest.mark.parametrize(
    ("equation", "eigenvalue"),
    [
        ("u_xx + 0.95*u = exp(cos(2*x))", None),
        ("u_xx + exp(u)/5 = 0", None),
        ("u_xx - integral(u)*u = -x", None),
        ("mu*u = -u_xx/2 + 9*sin(2*x)*u", "mu"),
        ("mu*u = -u_xx/2 + 20*u**3", "mu"),
    ],
)
def test_a_steady_solve_knows_what_its_series_lacks(equation, eigenvalue):
    grid = Grid(x=Axis(0, np.pi, 5, Dirichlet(0)))
    problem = SteadyProblem(equation, grid, "sin(x)", eigenvalue=eigenvalue)
    result = VariationalSolver(SpectralAnsatz(5, 2, "sine"), fit_tolerance=1).solve(problem)
    assert result.error_estimate() == pytest.approx(result.error(solve_classically(problem)), 0.3)


@pytest.mark.parametrize("options", [{}, {"shots": 10**6, "seed": 0}], ids=["put off", "at once"])
def test_it_is_the_same_through_a_checkpoint_a_file_and_a_pickle(options, tmp_path):
    problem, path = line(BURGERS, SINE, n=5, end=0.03), tmp_path / "run.npz"
    stepper = VariationalTimeStepper(RealZGRQFT(5, 2), num_timesteps=4, **options)
    with pytest.raises(ZeroDivisionError):
        stepper.evolve(problem, checkpoint=path, callback=lambda step: 1 / (step.index - 2))
    resumed = stepper.evolve(problem, checkpoint=path)
    expected = pickle.loads(pickle.dumps(stepper.evolve(problem))).error_estimate(step=None)
    assert expected[-1] > 1e-5
    for result in (resumed, resumed.load(path)):
        assert result.error_estimate(step=None) == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("case", "construction"), [(0, "folded"), (2, "readout"), (2, "paper"), (4, "paper")]
)
def test_standard_errors_match_the_spread_over_seeds(case, construction):
    ansatz, equation, _ = benchmark.SPREADS[case]
    ratio = benchmark.spread_over_claim(
        ansatz, equation, 12, construction=construction, shots=10**7
    )
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.parametrize(("case", "read_in"), [(4, None), (2, 3)])
def test_standard_errors_keep_the_noise_that_a_damped_refinement_leaves(case, read_in):
    ansatz, equation, _ = benchmark.SPREADS[case]
    assert 1 / 1.5 < benchmark.spread_over_claim(ansatz, equation, 20, read_in, shots=10**8) < 1.5


def test_a_slice_of_the_benchmark():
    bad, good, close = benchmark.scores(list(benchmark.outcomes(range(40))))
    assert min(len(bad), len(good)) >= 3
    assert all(bad)
    assert np.mean(good) <= 0.2
    assert np.mean(close) >= 0.85
