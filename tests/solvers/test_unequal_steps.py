"""`times=`: unequal steps, and what results and checks make of them."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Grid,
    InputError,
    PDEProblem,
    PDEResult,
    ResolutionWarning,
    StabilityWarning,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde._compiler.schedule import Schedule
from qiskit_qvpde.library import RealZGRQFT

pytestmark = pytest.mark.filterwarnings("error::qiskit_qvpde.QVPDEWarning")

RING = Grid(x=Axis(0, 2 * np.pi, 4))
X = RING.coordinates["x"]
RATE = (2 * np.sin(X[1] / 2) / X[1]) ** 2
HEAT = PDEProblem("u_t = u_xx", RING, "sin(x)", (0, 1))
TIMES = [0.01, 0.1, 0.3, 0.35, 1.0]


def variational(problem, **options):
    return VariationalTimeStepper(**options).evolve(problem)


SOLVERS = pytest.mark.parametrize("solve", [variational, solve_classically])


@SOLVERS
@pytest.mark.parametrize("times", [TIMES, np.r_[0, TIMES]])
def test_each_step_reaches_its_time(solve, times):
    result = solve(HEAT, times=times)
    assert result.times.tolist() == [0, *TIMES]
    factors = np.cumprod(1 / (1 + RATE * np.diff(result.times)))
    assert result.values()[1:] == pytest.approx(np.outer(factors, np.sin(X)), abs=1e-12)


@SOLVERS
def test_times_may_run_backwards(solve):
    problem = PDEProblem("u_t = 3*t**2", RING, "1", (1, 0))
    result = solve(problem, times=[0.9, 0.5, 0.45, 0], scheme="rk4")
    when = np.array([0.95, 0.7, 0.45, 0.2])
    assert result.interpolate(x=1, t=when) == pytest.approx(when**3)
    assert result.interpolate("u_t", x=1, t=when) == pytest.approx(3 * when**2)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({}, "needs its steps"),
        ({"times": TIMES, "num_timesteps": 5}, "Both"),
        ({"times": 5}, "use num_timesteps"),
        ({"times": []}, "list of finite"),
        ({"times": [0.5, np.nan, 1]}, "list of finite"),
        ({"times": [0.5, 0.5, 1]}, "none repeated"),
        ({"times": [0.5, 0.2, 1]}, "one way"),
        ({"times": [0.2, 0.5]}, "end them at 1"),
        ({"times": [0]}, "end them at 1"),
        ({"times": [-1, 1]}, "within t_span"),
    ],
)
def test_bad_times_are_refused(options, text):
    with pytest.raises(InputError, match=text):
        variational(HEAT, **options)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(1, 30), st.lists(st.integers(1, 99), max_size=6), st.sampled_from([1, -1]))
def test_steps_land_on_marks_and_leave_no_sliver(count, hundredths, sign):
    marks = [sign * k / 100 for k in hundredths]
    steps = Schedule.equal((0, sign), count).landing_on(marks)
    assert set(marks) <= set(steps.times.tolist())
    assert steps.lengths == pytest.approx(np.diff(steps.times))
    assert (sign * steps.lengths > 1e-4).all()


def test_a_sliver_of_a_step_does_not_magnify_noise():
    stepper = VariationalTimeStepper(times=[0.2, 0.4, 0.400001, 0.6, 0.8, 1], shots=10**4, seed=0)
    result = stepper.evolve(HEAT)
    after, between, before = result.interpolate(x=np.pi / 2, t=[0.6, 0.5, 0.4])
    assert between == pytest.approx(np.sqrt(after * before), rel=0.01)


def test_a_run_resumes_and_saves_and_keeps_to_its_estimate(tmp_path):
    def stop(step):
        if step.index == 2:
            raise KeyboardInterrupt

    stepper = VariationalTimeStepper(RealZGRQFT(4, 1), times=TIMES, shots=10**6, seed=1)
    whole, path = stepper.evolve(HEAT), tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(HEAT, callback=stop, checkpoint=path)
    other = VariationalTimeStepper(RealZGRQFT(4, 1), times=TIMES[1:], shots=10**6, seed=1)
    with pytest.raises(InputError, match="differs in: times"):
        other.evolve(HEAT, checkpoint=path)
    stepper.evolve(HEAT, checkpoint=path).save(tmp_path / "result.npz")
    loaded = PDEResult.load(tmp_path / "result.npz")
    assert loaded.values() == pytest.approx(whole.values(), abs=1e-12)
    assert loaded.times.tolist() == whole.times.tolist()
    assert whole.usage.shots == stepper.estimate(HEAT).shots


def test_a_reference_is_matched_among_steps_far_shorter_than_the_span():
    problem, times = PDEProblem("u_t = -1e9*u", RING, "1", (0, 10)), np.geomspace(1e-11, 10, 13)
    errors = variational(problem, times=times).error(
        solve_classically(problem, times=times), step=None
    )
    assert errors[:5].max() < 1e-9


def test_a_map_in_time_puts_each_level_at_its_time():
    result = variational(PDEProblem("u_t = 1", RING, "0", (0, 1)), times=np.linspace(0, 1, 41) ** 3)
    (image,) = result.plot_spacetime().images
    rows = np.asarray(image.get_array())[:, 0]
    assert rows == pytest.approx(np.linspace(*image.get_extent()[2:], len(rows)), abs=0.04)
    heights = [line.get_ydata()[0] for line in result.plot().lines]
    assert heights == pytest.approx(np.linspace(0, 1, 5), abs=0.04)
    plt.close("all")


ROUGH = PDEProblem("u_t = u_xx", RING, "sin(x) + 1e-3*cos(7*x)", (0, 2))


@SOLVERS
def test_long_steps_after_short_ones_are_unstable_and_the_advice_works(solve):
    times = np.r_[np.linspace(0, 0.5, 51), np.linspace(0.6, 2, 15)]
    with pytest.warns(StabilityWarning, match="steps as long as 0.1,") as caught:
        solve(ROUGH, times=times, scheme="forward_euler")
    longest = float(re.search(r"no longer than ([\d.]+)", str(caught[0].message))[1])
    times = np.r_[times[:51], np.linspace(0.5, 2, int(1.5 / longest) + 2)[1:]]
    assert solve(ROUGH, times=times, scheme="forward_euler").error(f"exp(-{RATE}*t)*sin(x)") < 0.1


@SOLVERS
def test_steps_may_lengthen_as_stiffness_fades(solve):
    problem = PDEProblem("u_t = u_xx/(t + 0.01)", RING, "sin(x) + 1e-3*cos(7*x)", (0, 0.99))
    result = solve(problem, times=np.geomspace(0.01, 1, 100) - 0.01, scheme="rk4")
    assert result.error(f"100**-{RATE}*sin(x)") < 1e-3


@SOLVERS
def test_steady_growth_over_lengthening_steps_is_no_blow_up(solve):
    problem = PDEProblem("u_t = u", RING, "1", (0, 8))
    result = solve(problem, times=8 * np.linspace(0, 1, 21) ** 2, scheme="rk4")
    assert result.error("exp(t)") < 0.01


@SOLVERS
def test_ringing_is_judged_by_the_steps_that_ring(solve):
    grid = Grid(x=Axis(0, 1, 6, Dirichlet(0)))
    problem = PDEProblem("u_t = u_xx", grid, "min(x, 1 - x)", (0, 0.1))
    with pytest.warns(ResolutionWarning, match="rings.*steps no longer than"):
        solve(problem, times=[1e-7, *np.linspace(0.01, 0.1, 10)], scheme="crank_nicolson")
    solve(problem, times=np.geomspace(1e-5, 0.1, 40), scheme="crank_nicolson")
