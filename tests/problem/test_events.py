"""Events against NumPy and closed forms: what they do, when, and what is refused."""

import pickle

import numpy as np
import pytest
from scipy.special import ndtr

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    Neumann,
    PDEProblem,
    PDEResult,
    Tableau,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz, UniversalLayeredAnsatz

RING = Grid(x=Axis(0, 2 * np.pi, 4))
X = RING.coordinates["x"]
BLACK_SCHOLES = "V_t + 0.02*S**2*V_SS + r*S*V_S - r*V = 0"
GAMMA = 1 - 0.5**0.5
SDIRK = Tableau([[GAMMA, 0], [1 - GAMMA, GAMMA]], [1 - GAMMA, GAMMA], order=2)
CLIPPED = PDEProblem("u_t = u_xx", RING, "sin(x)", (0, 1), events={0.3: "max(u, 0.1) + cos(x)"})


def diffused(u, *lengths):
    eye = np.eye(len(u))
    second = (np.roll(eye, 1, 0) + np.roll(eye, -1, 0) - 2 * eye) / (2 * np.pi / len(u)) ** 2
    for tau in lengths:
        u = np.linalg.solve(eye - tau * second, u)
    return u


AFTER = np.maximum(diffused(np.sin(X), 0.3), 0.1) + np.cos(X)


def after(event, initial="sin(x)", grid=RING, time=1, **options):
    problem = PDEProblem("u_t = 0", grid, initial, (0, 1), events={time: event}, **options)
    return solve_classically(problem, num_timesteps=1).values(step=-1)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        (None, 1e-12),
        ({}, 1e-10),
        ({"ansatz": MatrixProductAnsatz(4, 4)}, 1e-6),
        ({"ansatz": UniversalLayeredAnsatz(4, 4)}, 1e-3),
        ({"shots": 10**9}, 5e-3),
        ({"shots": 10**9, "construction": "folded"}, 5e-3),
        ({"shots": 10**9, "ansatz": MatrixProductAnsatz(4, 4)}, 5e-3),
    ],
    ids=["classical", "series", "matrix product", "circuit", "shots", "folded", "readout"],
)
def test_a_step_lands_on_an_event_and_holds_the_field_after_it(options, tolerance):
    if options is None:
        result = solve_classically(CLIPPED, num_timesteps=2)
    else:
        result = VariationalTimeStepper(num_timesteps=2, seed=1, **options).evolve(CLIPPED)
    assert result.times == pytest.approx([0, 0.3, 0.5, 1])
    assert result.values(step=1) == pytest.approx(AFTER, abs=tolerance)
    assert result.values(step=-1) == pytest.approx(diffused(AFTER, 0.2, 0.5), abs=tolerance)


@pytest.mark.parametrize("time", [0, 1])
@pytest.mark.parametrize(
    ("event", "truth"),
    [
        ("abs(u) + t - t", np.abs(np.sin(X + 0.1))),
        ("exp(u)*Heaviside(x - 3)", np.exp(np.sin(X + 0.1)) * (X > 3)),
        ("u*exp(I*x)", np.sin(X + 0.1) * np.exp(1j * X)),
        ("u(x - 3*pi/8)", np.sin(X + 0.1 - 3 * np.pi / 8)),
        (2, 2 + 0 * X),
    ],
)
def test_an_event_may_fall_on_either_end_of_the_span(event, truth, time):
    assert after(event, "sin(x + 0.1)", time=time) == pytest.approx(truth, abs=1e-12)


def test_an_event_reads_integrals_derivatives_and_its_own_time():
    assert after("u/integral(u)", "2 + sin(x)") == pytest.approx((2 + np.sin(X)) / (4 * np.pi))
    assert after("t*u_x", time=0.5) == pytest.approx(np.cos(X) * np.sin(X[1]) / X[1] / 2)


def test_an_event_keeps_to_the_bound():
    assert after("u - 1", "1 + sin(x)", lower_bound=0) == pytest.approx(np.maximum(np.sin(X), 0))


def test_a_systems_fields_change_at_once():
    events = {0.5: {"u": "v", "v": "u + w"}, 1: {"v": "2*v"}}
    initial = {"u": "sin(x)", "v": "cos(x)"}
    problem = PDEProblem(["u_t = 1", "v_t = 0", "w = u*v"], RING, initial, (0, 1), events=events)
    result, u = VariationalTimeStepper(num_timesteps=2).evolve(problem), np.sin(X) + 0.5
    assert result.values("u", -1) == pytest.approx(np.cos(X) + 0.5)
    assert result.values("v", -1) == pytest.approx(2 * u * (1 + np.cos(X)))


def test_a_hammer_changes_a_strings_velocity():
    initial, events = {"u": 0, "u_t": 0}, {0.5: {"u_t": "u_t + sin(x)"}}
    problem = PDEProblem("u_tt = 0", RING, initial, (0, 1), events=events)
    assert solve_classically(problem, num_timesteps=2).values("u", -1) == pytest.approx(
        np.sin(X) / 2
    )


def test_an_event_without_a_kink_serves_any_grid():
    grid = Grid(x=Axis(0, 2 * np.pi, 30))
    problem = PDEProblem("u_t = 0", grid, "sin(x)", (0, 1), events={0.5: "u*cos(x)"})
    for ansatz in (SpectralAnsatz(30, 3), MatrixProductAnsatz(30, 4)):
        result = VariationalTimeStepper(ansatz, num_timesteps=1).evolve(problem)
        assert result.interpolate(x=1) == pytest.approx(np.sin(2) / 2, abs=1e-6)
        assert result.error_estimate() < 1e-5


def test_a_put_with_50_exercise_dates():
    grid = Grid(S=Axis(0, 128, 8, (Dirichlet(40), Dirichlet(0))))
    dates = {k / 50: "max(V, 40 - S)" for k in range(1, 51)}
    problem = PDEProblem(BLACK_SCHOLES, grid, "max(40 - S, 0)", (1, 0), {"r": 0.06}, events=dates)
    result = VariationalTimeStepper(num_timesteps=100, scheme=SDIRK).evolve(problem)
    assert result.interpolate(S=36) == pytest.approx(4.4779, rel=1e-3)


def test_a_barrier_that_is_watched_25_times():
    grid = Grid(S=Axis(70, 198, 9, (Dirichlet(0), Neumann(1))))
    dates = {k / 50: "V*Heaviside(S - 95)" for k in range(1, 26)}
    problem = PDEProblem(BLACK_SCHOLES, grid, "max(S - 100, 0)", (0.5, 0), {"r": 0.1}, events=dates)
    result = VariationalTimeStepper(num_timesteps=200, scheme=SDIRK).evolve(problem)
    assert result.interpolate(S=100) == pytest.approx(6.6316, rel=1e-3)


@pytest.mark.parametrize(("place", "moved"), [("S - 3.3", lambda s: s - 3.3), ("0.9*S", None)])
def test_a_dividend_against_the_black_scholes_formula(place, moved):
    grid = Grid(S=Axis(0, 128, 8, (Dirichlet(40), Dirichlet(0))))
    events = {0.5: f"V({place})"}
    problem = PDEProblem(BLACK_SCHOLES, grid, "max(40 - S, 0)", (1, 0), {"r": 0}, events=events)
    z, weights = np.polynomial.hermite_e.hermegauss(24)
    spot = 42 * np.exp(0.02**0.5 * z - 0.01)
    spot = moved(spot) if moved else 0.9 * spot
    d = (np.log(40 / spot) + 0.01) / 0.02**0.5
    truth = weights @ (40 * ndtr(d) - spot * ndtr(d - 0.02**0.5)) / weights.sum()
    result = VariationalTimeStepper(num_timesteps=20, scheme=SDIRK).evolve(problem)
    assert result.interpolate(S=42) == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"shots": 10**8, "seed": 1}], ids=["exact", "shots"])
@pytest.mark.parametrize("stop", [1, 2])
def test_a_run_is_resumed_and_saved_with_its_events_and_its_bound(tmp_path, options, stop):
    def problem(event="max(u, 0.1) + cos(x)"):
        events = {0: "2*u", 0.5: event}
        return PDEProblem("u_t = u_xx - 1", RING, "sin(x)", (0, 1), events=events, lower_bound=-1)

    def interrupt(step):
        if step.index == stop:
            raise KeyboardInterrupt

    stepper, path = VariationalTimeStepper(num_timesteps=4, **options), tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(problem(), checkpoint=path, callback=interrupt)
    with pytest.raises(InputError):
        stepper.evolve(problem("u"), checkpoint=path)
    stepper.evolve(problem(), checkpoint=path).save(tmp_path / "result.npz")
    loaded = PDEResult.load(tmp_path / "result.npz")
    assert np.array_equal(loaded.values(), stepper.evolve(problem()).values())
    for copy in (loaded.problem, pickle.loads(pickle.dumps(problem()))):
        assert repr(copy) == repr(problem())
        assert copy.initial["u"] == pytest.approx(np.maximum(2 * np.sin(X), -1))


def test_a_forecast_counts_a_late_event():
    problem = PDEProblem("u_t = u_xx", RING, "sin(x)", (0, 1), events={0.8: "abs(u)"})
    stepper = VariationalTimeStepper(num_timesteps=5, shots=10**8, seed=1)
    estimate, usage = stepper.estimate(problem), stepper.evolve(problem).usage
    assert estimate.min_circuits <= usage.circuits <= estimate.circuits


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (["u"], "a dict by time"),
        ({2: "u"}, "within t_span"),
        ({"0.5": "u"}, "must be a number"),
        ({0.3: "u", 0.1 + 0.2: "u"}, "Two events"),
        ({0.5: np.abs}, "goes in constants"),
        ({0.5: {"v": "u"}}, "among the fields"),
        ({0.5: "u + K"}, "Unknown name 'K'"),
        ({0.5: "u + u_t"}, "time derivative"),
        ({0.5: "floor(u)"}, "In the event at t = 0.5"),
        ({0.5: "u(x**2)"}, r"only at a\*x \+ b"),
        ({0.5: "u(2*x)"}, "symmetry"),
        ({0.5: "u(x - 1) + u"}, "at that place alone"),
        ({0.5: "u(x, 1)"}, "one place for each axis"),
        ({0: "u/integral(u)"}, "Put its result in the initial data"),
    ],
)
def test_a_bad_event_is_refused_by_name(events, words):
    with pytest.raises(InputError, match=words):
        PDEProblem("u_t = u_xx", RING, "sin(x)", (0, 1), events=events)


def test_a_system_must_say_which_field_changes():
    with pytest.raises(InputError, match="dict by field"):
        PDEProblem(["u_t = v", "v_t = u"], RING, {"u": 1, "v": 1}, (0, 1), events={1: "2*u"})
