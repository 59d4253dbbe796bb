import re
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_numpy import distance
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_algorithms.optimizers import ADAM, COBYLA, L_BFGS_B, SPSA
from scipy.optimize import minimize
from small_cases import WAVE, line

from qiskit_qvpde import (
    Axis,
    BlowUpError,
    DampingMitigation,
    Dirichlet,
    FitWarning,
    GaussNewton,
    Grid,
    ImplicitFiltering,
    InputError,
    Neumann,
    Nevergrad,
    PDEProblem,
    StabilityWarning,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz, UniversalLayeredAnsatz

HEAT = line("u_t = u_xx/20", WAVE, n=3, end=0.1)


def evolve(ansatz=None, problem=HEAT, **options):
    return VariationalTimeStepper(ansatz, **{"num_timesteps": 2} | options).evolve(problem)


def decayed(problem, factor):
    """A periodic linear problem's solution, given each mode's factor from its second difference."""
    (axis,) = problem.grid.axes.values()
    symbol = -((2 * np.sin(np.pi * np.fft.fftfreq(axis.size)) / axis.spacing) ** 2)
    return np.fft.ifft(np.fft.fft(problem.initial["u"]) * factor(symbol)).real


@given(st.lists(st.floats(-1e3, 1e3), min_size=8, max_size=8), st.floats(0.01, 10))
def test_backward_euler_damps_each_mode_by_its_closed_form(values, end):
    problem = line("u_t = u_xx", np.round(values, 3), n=3, end=end)
    truth = decayed(problem, lambda symbol: (1 - end / 2 * symbol) ** -2.0)
    assert evolve(problem=problem).values(step=-1) == pytest.approx(truth, abs=1e-6)


def changed_copy():
    ansatz = RealZGRQFT(3, 1)
    ansatz.x(2)
    return ansatz


@pytest.mark.parametrize(
    "ansatz",
    [
        RealZGRQFT(3, 1),
        ZGRQFT(3, 1),
        UniversalLayeredAnsatz(3, 2),
        real_amplitudes(3),
        changed_copy(),
    ],
    ids=["real", "complex", "layered", "own", "changed"],
)
def test_any_ansatz_gives_the_solution_and_a_circuit_that_prepares_it(ansatz):
    result = evolve(ansatz)
    truth, state = decayed(HEAT, lambda symbol: (1 - symbol / 400) ** -2.0), result.state()
    assert result.values().shape == (3, 8)
    assert result.values(step=-1) == pytest.approx(truth)
    assert state.scale * Statevector(state.circuit).data == pytest.approx(truth)


@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [
        (L_BFGS_B(), 1e-5),
        (COBYLA(maxiter=150, rhobeg=0.1), 1e-3),
        (partial(minimize, method="BFGS"), 1e-6),
        (Nevergrad("DE", budget=500, radius=0.3), 3e-3),
        (ImplicitFiltering(budget=300), 1e-3),
    ],
)
def test_other_optimizers_reach_the_same_step(optimizer, tolerance):
    problem = line("u_t = u_xx/20 + u_x**2/100", WAVE, n=3, end=0.1)
    truth = evolve(RealZGRQFT(3, 1), problem)
    result = evolve(RealZGRQFT(3, 1), problem, optimizer=optimizer, seed=0, fit_tolerance=0.1)
    assert result.error(truth) < tolerance
    assert result.usage.cost_evaluations > 2 * truth.usage.cost_evaluations


@pytest.mark.parametrize("construction", ["folded", "paper"])
@pytest.mark.parametrize("optimizer", [ImplicitFiltering(budget=80), L_BFGS_B(maxiter=15)])
def test_other_optimizers_run_on_measured_costs(optimizer, construction):
    stepper = VariationalTimeStepper(
        RealZGRQFT(3, 1),
        num_timesteps=1,
        optimizer=optimizer,
        shots=10**14,
        construction=construction,
        seed=0,
    )
    result = stepper.evolve(HEAT)
    assert result.error(evolve(num_timesteps=1)) < 3e-3
    assert 0 < result.usage.circuits <= stepper.estimate(HEAT).circuits


@pytest.mark.parametrize(
    "optimizer", [ADAM(maxiter=3), SPSA(maxiter=40, learning_rate=1e4, perturbation=0.1)]
)
def test_another_optimizer_that_stalls_or_runs_away_on_shots_is_reported(optimizer):
    problem = line("u_t = u_xx", WAVE, n=3)
    with pytest.raises(FitWarning, match="stalled"):
        evolve(RealZGRQFT(3, 1), problem, optimizer=optimizer, shots=10**6, seed=0)


def test_the_mean_survives_beside_a_very_stiff_term():
    problem = line("u_t = diff(u, x, 6) + u**2", WAVE, n=9, end=0.1)
    assert evolve(None, problem, num_timesteps=1).values(step=-1) == pytest.approx(
        1 / 0.9, rel=1e-4
    )


def test_the_callback_runs_once_after_each_step():
    steps = []
    result = VariationalTimeStepper(num_timesteps=4).evolve(HEAT, callback=steps.append)
    assert [(step.index, step.time) for step in steps] == list(enumerate(result.times))[1:]
    assert np.array_equal([step.values() for step in steps], result.values()[1:])
    assert steps[-1].usage == result.usage


def test_progress_and_the_chosen_ansatz_are_shown_on_request(capsys):
    evolve()
    assert not capsys.readouterr().err
    evolve(progress=True)
    assert re.search(r"Chose SpectralAnsatz\(3, 2.*2/2", capsys.readouterr().err, re.DOTALL)


@pytest.mark.parametrize(
    ("equation", "boundary", "initial", "settings"),
    [
        ("u_t = u_xx", "periodic", "sin(6*pi*x)", (3, "fourier", False)),
        ("u_t = u_xx", Dirichlet(0), "sin(2*pi*x)", (1, "sine", False)),
        ("u_t = I*u_xx", Neumann(0), "cos(2*pi*x)", (2, "cosine", True)),
        ("u_t = u*u_x", (Neumann(0), Dirichlet(0)), "cos(pi*x/2)", (6, "quarter_wave", False)),
    ],
)
def test_no_ansatz_picks_basis_modes_and_realness(equation, boundary, initial, settings):
    problem = line(equation, initial, boundary, n=6, end=0.01)
    result, expected = (
        evolve(None, problem),
        SpectralAnsatz(6, *settings[:2], complex_valued=settings[2]),
    )
    assert result.ansatz["u"].num_parameters == expected.num_parameters
    assert settings[1] in repr(result)
    assert result.error(solve_classically(problem, num_timesteps=2)) < 1e-9


def test_no_ansatz_on_a_device_makes_room_for_a_source():
    problem = line("u_t = sin(40*pi*x)", 1, n=8, end=0.5)
    assert evolve(None, problem, shots=10**10, seed=0).error("1 + t*sin(40*pi*x)") < 1e-3


@pytest.mark.parametrize(("level", "options"), [(1e10, {}), (300, {"shots": 10**6, "seed": 0})])
def test_no_ansatz_keeps_a_ripple_on_a_large_constant(level, options):
    result = evolve(None, line("u_t = u_xx/1e4", f"{level} + sin(6*pi*x)", n=6), **options)
    assert np.ptp(result.values(step=-1)) == pytest.approx(2, rel=0.01)


def test_a_misfit_counts_against_what_is_left_of_a_decaying_field():
    problem = line("u_t = -5*u + sin(20*pi*x)/20", 1, n=6, end=2)
    with pytest.raises(FitWarning, match="outgrown"):
        evolve(RealZGRQFT(6, 2), problem, num_timesteps=50)


def test_a_large_3d_problem_is_solved_classically_too():
    grid = Grid(**dict.fromkeys("xyz", Axis(0, 1, 5)))
    problem = PDEProblem("u_t = laplace(u)", grid, "sin(2*pi*(x + y + z))", (0, 0.1))
    factor = 1 + 0.3 * (64 * np.sin(np.pi / 32)) ** 2
    assert solve_classically(problem, num_timesteps=1).error(problem.initial["u"] / factor) < 1e-10


def test_an_ansatz_too_small_for_the_data_warns_with_the_residual():
    with pytest.warns(FitWarning, match=r"too small for the initial data.*70\.71%"):
        evolve(RealZGRQFT(4, 1), line("u_t = 0", "sin(2*pi*x) + sin(6*pi*x)", n=4))


@pytest.mark.parametrize(
    ("ansatz", "n", "options"),
    [(RealZGRQFT(6, 2), 6, {}), (None, 11, {}), (None, 6, {"shots": 10**8})],
    ids=["given", "chosen", "measured"],
)
@pytest.mark.filterwarnings("ignore::qiskit_qvpde.ResolutionWarning")
def test_a_solution_that_outgrows_its_ansatz_warns(ansatz, n, options):
    problem = line("u_t = -u*u_x", "sin(2*pi*x)", n=n, end=0.3)
    with pytest.warns(FitWarning, match="outgrown"):
        evolve(ansatz, problem, num_timesteps=60, **options)


@pytest.mark.parametrize("optimizer", [COBYLA(maxiter=5), GaussNewton(max_iterations=1)])
def test_a_stalled_fit_warns_with_its_residual(optimizer):
    ansatz = RealZGRQFT(3, 1) if isinstance(optimizer, COBYLA) else UniversalLayeredAnsatz(3, 2)
    with pytest.warns(FitWarning, match=r"residuals sum to \d+\.\d+%.*stalled"):
        evolve(ansatz, line("u_t = u_xx", WAVE, n=3), optimizer=optimizer)


@pytest.mark.parametrize("scheme", ["forward_euler", "rk4"])
@pytest.mark.parametrize(
    ("equations", "initial"),
    [
        ("u_t = diff(u**2, x, 2)/9", WAVE),
        (["u_t = v", "v_t = u_xx - v"], {"u": WAVE + " + x", "v": 0}),
    ],
)
@pytest.mark.filterwarnings("ignore::qiskit_qvpde.ResolutionWarning")
def test_an_unstable_step_is_warned_of_before_the_run_with_a_count_that_works(
    equations, initial, scheme
):
    def stop(step):
        raise KeyboardInterrupt

    problem = line(equations, initial, n=4, end=1)
    with pytest.warns(StabilityWarning) as caught, pytest.raises(KeyboardInterrupt):
        VariationalTimeStepper(num_timesteps=5, scheme=scheme).evolve(problem, callback=stop)
    enough = int(re.search(r"num_timesteps=(\d+)", str(caught[0].message))[1])
    assert enough < 600
    assert np.abs(evolve(None, problem, num_timesteps=enough, scheme=scheme).values("u")).max() < 3


@pytest.mark.parametrize("equation", ["u_t = x**2*laplace(u)", "u_t = 10*t*laplace(u)"])
def test_the_step_count_covers_stiffness_in_one_corner_or_at_the_end(equation):
    axis, rough = Axis(0, 1, 5, Dirichlet(0)), np.random.default_rng(0).random((32, 32))
    problem = PDEProblem(equation, Grid(x=axis, y=axis), rough, (0, 0.1))
    with pytest.raises(StabilityWarning) as caught:
        evolve(None, problem, num_timesteps=100, scheme="forward_euler")
    enough = int(re.search(r"num_timesteps=(\d+)", str(caught.value))[1])
    assert evolve(None, problem, num_timesteps=enough, scheme="forward_euler").values().max() < 2


def test_a_singularity_that_a_scheme_steps_over_is_warned_of():
    with pytest.raises(StabilityWarning, match="ever faster"):
        evolve(None, line("u_t = u**2", 1, end=2), num_timesteps=47, scheme="crank_nicolson")


def test_stability_is_judged_on_the_ansatzs_modes():
    problem = line("u_t = u_xx", WAVE, n=8, end=0.1)
    result = evolve(RealZGRQFT(8, 1), problem, num_timesteps=10, scheme="forward_euler")
    kept = decayed(problem, lambda symbol: np.where(symbol > -50, 1 + symbol / 100, 0) ** 10)
    assert result.values(step=-1) == pytest.approx(kept)


def test_rounding_that_an_unstable_zero_would_amplify_is_warned_of():
    problem = line("u_t = u_xx/1000 + u*(1 - u)", np.eye(16)[0] / 9, n=4, end=60)
    with pytest.raises(StabilityWarning, match="only to rounding"):
        evolve(None, problem, num_timesteps=200)


def test_a_lagging_intermediate_that_makes_an_implicit_step_unstable_is_warned_of():
    with pytest.warns(StabilityWarning, match="intermediates lag"):
        evolve(None, line(["w = u_xx", "u_t = w - u*u_x"], WAVE, n=4, end=0.02))


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.StabilityWarning")
@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler", "rk4"])
@pytest.mark.parametrize(
    "solve", [partial(evolve, None), solve_classically], ids=["variational", "classical"]
)
def test_a_blow_up_stops_with_the_steps_so_far(solve, scheme):
    with pytest.raises(BlowUpError, match="blew up") as caught:
        solve(line("u_t = u**2", "1", end=2), num_timesteps=201, scheme=scheme)
    result = caught.value.result
    assert 0.95 < result.times[-1] < 1.15
    assert result.values(step=50) == pytest.approx(1 / (1 - result.times[50]), rel=0.02)


@pytest.mark.parametrize(
    ("equation", "initial", "last"),
    [("u_t = 40*u", 1, np.exp(40)), ("u_t = exp(-300*(t - 0.6)**2)", 0, (np.pi / 300) ** 0.5)],
)
def test_growth_that_the_steps_resolve_is_no_blow_up(equation, initial, last):
    result = evolve(None, line(equation, initial, end=1), num_timesteps=100, scheme="rk4")
    assert result.values(step=-1) == pytest.approx(last, rel=0.01)


@pytest.mark.parametrize("equation", ["u_t = u_xx/5 - u*u_x", "u_t = -u_xxxx + diff(u**2, x, 2)/9"])
def test_a_million_points_lose_nothing_to_cancellation(equation):
    def solve(n):
        problem = PDEProblem(equation, Grid(x=Axis(0, 2 * np.pi, n)), "1 + sin(x)/2", (0, 0.1))
        return evolve(RealZGRQFT(n, 4), problem, num_timesteps=1).values(step=-1)[:: 2 ** (n - 5)]

    # The error is a series in h², so two coarse grids predict the fine one.
    coarse, middle = solve(9), solve(10)
    assert distance(solve(20), middle + (middle - coarse) / 3) < 1e-10


def measuring():
    circuit = QuantumCircuit(3, 1)
    circuit.measure(0, 0)
    return circuit


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ansatz": RealZGRQFT(4, 1)}, "has 4 qubits, but the grid needs 3"),
        (
            {"ansatz": RealZGRQFT(3, 1), "problem": line("u_t = u", 1, "mirror", 3)},
            "mirror axis takes one more",
        ),
        ({"ansatz": RealZGRQFT(3, 1), "problem": line("u_t = I*u", 1, n=3)}, "u is complex"),
        ({"ansatz": {"v": RealZGRQFT(3, 1)}}, "'v', which is no state"),
        ({"ansatz": "fourier"}, "must be a QuantumCircuit"),
        ({"ansatz": measuring()}, "not a unitary gate"),
        ({"problem": "u_t = u"}, "Expected a PDEProblem"),
        ({"problem": line("u_t = u/x", 1)}, "not finite"),
        ({"num_timesteps": 0}, "num_timesteps"),
        ({"num_timesteps": 10**12}, "GiB"),
        ({"shots": 0.5}, "shots"),
        ({"shots": 10**20}, "below"),
        ({"seed": -1}, "seed"),
        ({"optimizer": "nonesuch"}, "nonesuch"),
        ({"backend": "aer"}, "BackendV2"),
        ({"estimator": AerSimulator()}, "BaseEstimatorV2"),
        ({"backend": AerSimulator(), "estimator": StatevectorEstimator()}, "not both"),
        ({"mitigation": DampingMitigation()}, "no noise"),
        ({"transpiler": print}, "none run here"),
        ({"shot_budget": 5}, "Add shots="),
        ({"construction": "new"}, "'folded' or 'paper'"),
        ({"fit_tolerance": 0}, "positive"),
    ],
)
def test_a_bad_setting_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        evolve(**options)


def test_a_bad_field_or_step_is_refused():
    result = evolve(None, line(["u_t = v", "v_t = -u"], {"u": 1, "v": 0}))
    with pytest.raises(InputError, match="Name one of the fields u, v"):
        result.values()
    with pytest.raises(InputError, match="from -3 to 2"):
        result.values("u", 3)
