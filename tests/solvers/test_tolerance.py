"""`tolerance=`: the steps and the ansatz that a rehearsal chooses, against closed forms."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qiskit_qvpde import (
    Axis,
    BlowUpError,
    Dirichlet,
    FitWarning,
    Grid,
    InputError,
    NoiseWarning,
    PDEProblem,
    PDEResult,
    ResolutionWarning,
    SteadyProblem,
    Tableau,
    VariationalSolver,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._compiler.schemes import tableau_of
from qiskit_qvpde._diagnostics.amplification import factors
from qiskit_qvpde._solvers import rehearsal
from qiskit_qvpde.library import RealZGRQFT

pytestmark = pytest.mark.filterwarnings("error::qiskit_qvpde.QVPDEWarning")

POINT = Grid(x=Axis(0, 1, 2))
# Cole and Hopf's solution of Burgers' equation.
COLE_HOPF = "0.4*exp(-0.2*t)*sin(x)/(1.5 + exp(-0.2*t)*cos(x))"


def ring(qubits):
    return Grid(x=Axis(0, 2 * np.pi, qubits))


def burgers(qubits):
    return PDEProblem("u_t = 0.2*u_xx - u*u_x", ring(qubits), COLE_HOPF.replace("*t", "*0"), (0, 2))


def evolve(problem, ansatz=None, **options):
    return VariationalTimeStepper(ansatz, **options).evolve(problem)


def modes(result):
    return result.ansatz["u"].num_parameters + 1


@pytest.mark.parametrize(("tolerance", "order"), [(1e-3, 2), (1e-6, 3)])
def test_the_default_schemes_have_their_order_and_damp_stiff_modes(tolerance, order):
    scheme, z = tableau_of(None, tolerance), np.array([-0.02, -0.01])
    errors = np.abs(factors(scheme, z) - np.exp(z))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.05)
    assert abs(factors(scheme, np.array([-1e9]))) < 1e-6


@pytest.mark.parametrize(
    ("solve", "tolerance"), [(solve_classically, 1e-2), (evolve, 1e-4), (evolve, 1e-6)]
)
def test_the_last_error_is_met_without_many_more_steps_than_it_needs(solve, tolerance):
    problem = PDEProblem("u_t = 3*cos(3*t)*u", POINT, "1", (0, 0.5))
    assert 0.01 * tolerance < solve(problem, tolerance=tolerance).error("exp(sin(3*t))") < tolerance


def test_modes_follow_a_front_that_forms_later():
    problem = PDEProblem("u_t = 0.05*u_xx - u*u_x", ring(9), "sin(x)", (0, 1.5))
    result = evolve(problem, tolerance=3e-3)
    truth = solve_classically(problem, num_timesteps=60, scheme="crank_nicolson")
    assert result.error(truth) < 3e-3
    assert 32 < modes(result) < 512


def test_rough_data_takes_no_modes_for_what_the_equation_smooths_away():
    problem = PDEProblem(
        "u_t = u_xx", Grid(x=Axis(0, 1, 12, Dirichlet(0))), "min(x, 1 - x)", (0, 0.2)
    )
    result = evolve(problem, tolerance=3e-4)
    assert result.error("4/pi**2*exp(-pi**2*t)*sin(pi*x)") < 3e-4
    assert modes(result) <= 128


def test_a_mode_far_beyond_the_others_is_found():
    problem = PDEProblem("u_t = (u_xx + sin(x))/400 + 0.03*sin(20*x)", ring(11), "sin(x)", (0, 1))
    assert evolve(problem, tolerance=1e-3).error("sin(x) + 0.03*sin(20*x)*(1 - exp(-t))") < 1e-3


@pytest.mark.parametrize("scheme", ["forward_euler", "rk4"])
def test_a_named_scheme_is_kept(scheme):
    result = evolve(burgers(7), tolerance=3e-3, scheme=scheme)
    assert result.settings["scheme"] == scheme
    assert result.error(COLE_HOPF) < 3e-3


def test_stiff_reactions_take_few_steps():
    def rates(t, y):
        first, third = -0.04 * y[0] + 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [first, -first - third, third]

    equations = ["a_t = -0.04*a + 1e4*b*c", "b_t = 0.04*a - 1e4*b*c - 3e7*b**2", "c_t = 3e7*b**2"]
    problem = PDEProblem(equations, POINT, {"a": 1, "b": 0, "c": 0}, (0, 1e5))
    result = solve_classically(problem, tolerance=1e-2)
    truth = solve_ivp(rates, (0, 1e5), [1, 0, 0], "Radau", rtol=1e-5, atol=1e-12).y[:, -1]
    assert [result.values(f, step=-1)[0] for f in "abc"] == pytest.approx(truth, rel=1e-2)
    assert len(result.times) < 110


def test_a_brief_pulse_is_not_stepped_over():
    problem = PDEProblem("u_t = exp(-((t - 0.43)/0.001)**2)", POINT, "0", (0, 1))
    result = solve_classically(problem, tolerance=1e-2)
    assert result.error("0.001*sqrt(pi)") < 1e-2
    assert len(result.times) < 150


def test_a_field_that_ends_at_zero_takes_no_more_steps_than_one_that_does_not():
    def steps(stop):
        problem = PDEProblem(["u_t = v", "v_t = -u"], POINT, {"u": 1, "v": 0}, (0, stop))
        return len(solve_classically(problem, tolerance=1e-3).times)

    assert steps(np.pi) < 2 * steps(1.25 * np.pi)


def test_a_field_that_decays_keeps_its_relative_error():
    result = solve_classically(PDEProblem("u_t = -u", POINT, "1", (-10, 0)), tolerance=1e-2)
    assert result.error("exp(-t - 10)") < 1e-2


@pytest.mark.parametrize(
    "steps", [{"num_timesteps": 7}, {"times": [0.123, 0.9, 1]}, {"tolerance": 1e-5}]
)
def test_steps_land_on_events(steps):
    problem = PDEProblem("u_t = 2*t", POINT, "1", (0, 1), events={0.3: "100*u", 0.77: "u - 1"})
    result = evolve(problem, **steps, scheme="crank_nicolson")
    assert {0.3, 0.77} <= set(result.times.tolist())
    assert result.interpolate(x=0, t=[0.3, 1]) == pytest.approx([109, 108.91])
    assert result.interpolate(x=0, t=0.2999) == pytest.approx(1.09, abs=0.06)


def test_steps_land_on_those_that_are_given():
    result = evolve(PDEProblem("u_t = -u", POINT, "1", (0, 1)), times=[0.123, 1], tolerance=1e-5)
    assert 0.123 in result.times
    assert result.error("exp(-t)") < 1e-5


def test_a_coarse_grid_warns_and_names_qubits_that_work():
    with pytest.warns(ResolutionWarning, match="grid cannot meet") as caught:
        evolve(burgers(5), tolerance=1e-3)
    qubits = int(re.search(r"num_qubits=(\d+)", str(caught[0].message))[1])
    assert qubits <= 9
    assert evolve(burgers(qubits), tolerance=1e-3).error(COLE_HOPF) < 1e-3


def test_a_small_ansatz_of_the_users_is_kept_and_warned_of():
    problem = PDEProblem("u_t = -u", ring(20), "sin(x) + 0.01*sin(3*x)", (0, 0.5))
    with pytest.warns(FitWarning, match="tolerance=0.001 is not met.*outgrown"):
        result = evolve(problem, RealZGRQFT(20, 1), tolerance=1e-3)
    assert result.error("exp(-t)*(sin(x) + 0.01*sin(3*x))") > 2e-3


def test_a_measured_run_repeats_the_exact_one_and_keeps_to_its_estimate():
    problem = PDEProblem("u_t = u_xx", ring(7), "sin(x) + cos(2*x)", (0, 0.5))
    stepper = VariationalTimeStepper(tolerance=1e-2, shots=10**7, seed=1)
    exact, measured = evolve(problem, tolerance=1e-2), stepper.evolve(problem)
    assert measured.times.tolist() == exact.times.tolist()
    assert modes(measured) == modes(exact)
    assert measured.usage.shots == stepper.estimate(problem).shots
    assert measured.error("exp(-t)*sin(x) + exp(-4*t)*cos(2*x)") < 1e-2


def test_too_few_shots_for_the_tolerance_are_warned_of():
    problem = PDEProblem("u_t = u_xx", ring(9), "sin(x) + cos(2*x)", (0, 0.2))
    with pytest.warns(NoiseWarning, match="is not met.*times the shots"):
        evolve(problem, tolerance=1e-4, shots=10**4, seed=1)


def test_a_run_resumes_without_a_rehearsal_and_saves(tmp_path, monkeypatch):
    def stop(step):
        if step.index == 2:
            raise KeyboardInterrupt

    stepper, problem, path = VariationalTimeStepper(tolerance=1e-2), burgers(7), tmp_path / "run"
    whole = stepper.evolve(problem)
    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(problem, callback=stop, checkpoint=path)
    monkeypatch.delattr(rehearsal, "_Rehearsal")
    with pytest.raises(InputError, match="differs in: tolerance"):
        VariationalTimeStepper(tolerance=1e-3).evolve(problem, checkpoint=path)
    stepper.evolve(problem, checkpoint=path).save(tmp_path / "result.npz")
    loaded = PDEResult.load(tmp_path / "result.npz")
    assert loaded.values() == pytest.approx(whole.values(), abs=1e-12)
    scheme = Tableau(**loaded.settings["scheme"])
    assert loaded.error(solve_classically(problem, times=loaded.times, scheme=scheme)) < 1e-3


def test_a_blow_up_is_located():
    with pytest.raises(BlowUpError, match="No step is short enough") as caught:
        solve_classically(PDEProblem("u_t = u**2", POINT, "1", (0, 2)), tolerance=1e-2)
    assert caught.value.result.times[-1] == pytest.approx(1, abs=0.02)


def test_a_scheme_that_would_take_too_many_steps_is_refused_at_once():
    with pytest.raises(InputError, match="leave scheme out"):
        evolve(PDEProblem("u_t = -u", POINT, "1", (0, 1)), tolerance=1e-9, scheme="forward_euler")


@pytest.mark.parametrize("tolerance", [0, -1e-3, 1, 1e-20, np.nan, "1e-3", True])
def test_bad_tolerances_are_refused(tolerance):
    with pytest.raises(InputError, match="tolerance is a relative error"):
        VariationalTimeStepper(tolerance=tolerance)


def poisson(qubits):
    return SteadyProblem("u_xx = 2 - exp(x)", Grid(x=Axis(0, 1, qubits, Dirichlet(0))))


def test_a_steady_solve_takes_the_modes_that_it_needs():
    loose, tight = (VariationalSolver(tolerance=each).solve(poisson(12)) for each in (1e-2, 1e-5))
    truth = "x**2 - exp(x) + 1 + (exp(1) - 2)*x"
    assert loose.error(truth) < 1e-2
    assert tight.error(truth) < 1e-5
    assert modes(loose) < modes(tight)


@pytest.mark.parametrize(
    "solve", [lambda p, **options: VariationalSolver(**options).solve(p), solve_classically]
)
def test_a_steady_solve_warns_of_its_grid(solve):
    with pytest.warns(ResolutionWarning, match="grid cannot meet"):
        solve(poisson(5), tolerance=1e-5)
