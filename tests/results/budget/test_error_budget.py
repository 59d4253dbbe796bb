"""Error budgets against closed forms."""

import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import qiskit_qvpde as qv
from qiskit_qvpde._cli import main
from qiskit_qvpde._problem.regridding import regridded
from qiskit_qvpde._results.budget.error_budget import grid_error
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

ZERO, COOLED = qv.Dirichlet(0), "sin(pi*x)*exp(-pi**2*t)"


def line(qubits, boundary="periodic", span=(0, 1)):
    return qv.Grid(x=qv.Axis(*span, qubits, boundary))


def rod(qubits, initial="sin(pi*x)", **options):
    return qv.PDEProblem("u_t = u_xx", line(qubits, ZERO), initial, (0, 0.1), **options)


def evolved(problem, steps, ansatz=None, **options):
    return qv.VariationalTimeStepper(ansatz, num_timesteps=steps, **options).evolve(problem)


def near(value, rel=0.2):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(
    ("scheme", "steps", "factor"),
    [
        ("backward_euler", 3, lambda z: 1 / (1 - z)),
        ("backward_euler", 40, lambda z: 1 / (1 - z)),
        ("crank_nicolson", 20, lambda z: (2 + z) / (2 - z)),
        ("forward_euler", 300, lambda z: 1 + z),
    ],
)
@pytest.mark.parametrize("is_classical", [True, False])
def test_each_part_is_that_of_a_sine_on_the_grid(scheme, steps, factor, is_classical):
    if is_classical:
        result = qv.solve_classically(rod(5), num_timesteps=steps, scheme=scheme)
    else:
        result = evolved(rod(5), steps, scheme=scheme)
    rate = -((64 * np.sin(np.pi / 64)) ** 2)
    true, on_grid = np.exp(-(np.pi**2) / 10), np.exp(rate / 10)
    budget = result.error_budget()
    assert budget.grid == near(on_grid / true - 1)
    assert budget.time_step == near(abs(factor(rate / 10 / steps) ** steps - on_grid) / true)
    assert budget.fit < 1e-12
    assert budget.total == near(result.error(COOLED))


def test_parts_of_opposite_signs_cancel_in_the_total():
    result = qv.solve_classically(rod(5), num_timesteps=500, scheme="forward_euler")
    budget = result.error_budget()
    assert budget.total < budget.grid / 3
    assert budget.total == near(result.error(COOLED), 0.3)


@pytest.mark.parametrize("name", ["u", "u_x", "u_xx", "u_t"])
def test_points_take_arrays_and_derivatives(name):
    result, x = evolved(rod(5), 30), np.array([[0.1, 0.3], [0.6, 0.8]])
    shapes = {"u": np.sin(np.pi * x), "u_x": np.pi * np.cos(np.pi * x)}
    truth = shapes.get(name, -(np.pi**2) * shapes["u"]) * np.exp(-(np.pi**2) / 10)
    error = abs(result.interpolate(name, x=x) - truth)
    assert result.error_budget(name, x=x).total == near(error, 0.9 if name == "u_t" else 0.2)
    assert isinstance(result.error_budget(name, x=0.3).total, float)


@pytest.mark.parametrize("payoff", ["max(exp(x) - 1.05, 0)", lambda x: (np.exp(x) - 1.05).clip(0)])
def test_a_price_with_a_kink(payoff):
    grid = line(7, (ZERO, qv.Neumann("exp(2)")), (-2, 2))
    result = evolved(qv.PDEProblem("V_t = (V_x - V_xx)/50", grid, payoff, (1, 0)), 100)
    d = -np.log(1.05) / 0.2 - 0.1
    price = special.ndtr(d + 0.2) - 1.05 * special.ndtr(d)
    assert result.error_budget(x=0).total == near(abs(result.interpolate(x=0) - price), 0.4)


@pytest.mark.parametrize(("qubits", "axes"), [(6, "x"), (13, "x"), (5, "xy")])
@pytest.mark.parametrize("is_text", [True, False])
def test_a_jump_that_three_grids_put_at_one_face(qubits, axes, is_text):
    grid, jump = (
        qv.Grid(**{x: qv.Axis(-1, 1, qubits, qv.Neumann(0)) for x in axes}),
        0.2 / 2**qubits,
    )
    initial = f"Heaviside(x - {jump})" if is_text else lambda x: 1.0 * (x > jump)
    problem = qv.PDEProblem("u_t = u_xx", grid, initial, (0, 0.02))
    result, point = qv.solve_classically(problem, num_timesteps=16), dict.fromkeys(axes, 0)
    error = result.interpolate(**point) - special.ndtr(-jump / 0.2)
    assert result.error_budget(**point).grid == near(error, 0.5)


def test_ringing_is_not_taken_for_the_grids_error():
    k = np.pi * np.arange(1, 99, 2)
    with warnings.catch_warnings(action="ignore"):
        result = qv.solve_classically(rod(7, "1"), num_timesteps=40, scheme="crank_nicolson")
    truth = np.sin(np.outer(result.problem.grid.axes["x"].points, k)) @ (
        4 / k * np.exp(-(k**2) / 10)
    )
    budget = result.error_budget()
    assert budget.grid < 1e-3
    assert 0.5 < budget.total / result.error(truth) < 3


def test_upwinding_shows_its_first_order_on_coarser_grids():
    problem = qv.PDEProblem("u_t = -u_x", line(8), "sin(2*pi*x)", (0, 0.2), advection="upwind")
    result = qv.solve_classically(problem, num_timesteps=60, scheme="rk4")
    assert result.error_budget().grid == near(result.error("sin(2*pi*(x - t))"))


@pytest.mark.parametrize("form", ["array", "callable", "loaded"])
def test_data_as_arrays_and_callables(form, tmp_path):
    grid, x = line(5, ZERO), line(5, ZERO).axes["x"].points
    data = {
        "u": lambda x: np.sin(np.pi * x),
        "k": lambda x: 1 + x**2,
        "f": lambda x: np.pi**2 * (1 + x**2) * np.sin(np.pi * x),
    }
    data = {name: each(x) for name, each in data.items()} if form == "array" else data
    result = evolved(qv.PDEProblem("u_t = k*u_xx + f", grid, data.pop("u"), (0, 0.5), data), 20)
    if form == "loaded":
        result.save(tmp_path / "run.npz")
        result = qv.PDEResult.load(tmp_path / "run.npz")
    assert result.error_budget().total == near(result.error("sin(pi*x)"), 0.4)


def test_a_callable_that_has_since_changed_counts_by_its_samples():
    height = [1]
    result = evolved(rod(5, lambda x: height[0] * np.sin(np.pi * x)), 20)
    height[0] = 2
    assert result.error_budget().total == near(result.error(COOLED))


def test_a_jump_in_an_array_leaves_a_diffusivity_positive():
    grid = line(5, (ZERO, qv.Dirichlet(1)))
    k = np.where(grid.axes["x"].points < 0.5, 1, 0.01)
    problem = qv.PDEProblem("u_t = k*u_xx", grid, "x", (0, 1), {"k": k})
    assert regridded(problem, [7], 1).constants["k"].min() >= 0.005


@pytest.mark.parametrize("qubits", [4, 9, 30])
def test_a_measured_run_spends_no_more_shots(qubits, monkeypatch):
    problem = qv.PDEProblem("u_t = 0.3*u_xx", line(qubits, span=(0, 2 * np.pi)), "sin(x)", (0, 0.8))
    options = {"scheme": "forward_euler", "shots": 3000, "seed": 1}
    result = evolved(problem, 8, RealZGRQFT(qubits, 2), **options)
    monkeypatch.setattr("qiskit_qvpde._devices.device.Device.measure", None)
    x = np.arange(16) * np.pi / 8
    error = np.linalg.norm(result.interpolate(x=x) / np.exp(-0.24) - np.sin(x)) / 8**0.5
    budget = result.error_budget()
    assert budget.total == near(error, 0.4)
    assert budget.fit > 1e-3


def test_the_fit_holds_what_a_short_series_drops():
    problem = qv.PDEProblem("u_t = -u", line(5), "sin(2*pi*x) + sin(20*pi*x)/100", (0, 0.01))
    result = evolved(problem, 10, RealZGRQFT(5, 2))
    assert result.error_budget().fit == near(0.01, 0.01)
    assert result.error_budget(x=1 / 32).fit == near(np.sin(5 * np.pi / 8) / 101, 0.01)


@pytest.mark.parametrize("ansatz", [None, MatrixProductAnsatz(32, 2)])
def test_a_huge_grid(ansatz):
    problem = qv.PDEProblem("u_t = u_xx", line(32), "sin(2*pi*x)", (0, 0.01))
    result = evolved(problem, 16, ansatz)
    budget = result.error_budget()
    assert budget.total == near(result.interpolate(x=0.25) * np.exp(0.04 * np.pi**2) - 1)
    assert budget.grid < 1e-12


def test_axes_of_different_fineness_count_apart():
    grid = qv.Grid(x=qv.Axis(0, 1, 25), y=qv.Axis(0, 1, 4))
    problem = qv.PDEProblem("u_t = laplace(u)", grid, "sin(2*pi*x)*sin(2*pi*y)", (0, 0.01))
    result = evolved(problem, 16, scheme="crank_nicolson")
    error = result.interpolate(x=0.25, y=0.25) * np.exp(0.08 * np.pi**2) - 1
    assert result.error_budget().grid == near(error)


def test_a_peak_that_no_coarse_grid_meets():
    problem = qv.PDEProblem("u_t = 1e-12*u_xx", line(26), "exp(-(x - 0.5)**2/1e-12)", (0, 1))
    result, x = evolved(problem, 16, MatrixProductAnsatz(26, 8)), np.linspace(-1e-5, 1e-5, 99)
    truth = np.exp(-(x**2) / 5e-12) / 5**0.5
    error = np.linalg.norm(result.interpolate(x=0.5 + x) - truth) / np.linalg.norm(truth)
    assert result.error_budget().total == near(error)


def test_unequal_steps_and_events():
    problem = rod(6, events={0.033: "2*u", 0.1: "u/2"})
    result = qv.VariationalTimeStepper(times=np.geomspace(1e-3, 0.1, 24)).evolve(problem)
    assert result.error_budget().total == near(result.error(COOLED), 0.3)


def test_an_american_put():
    grid = qv.Grid(S=qv.Axis(0, 120, 7, (qv.Neumann(-1), ZERO)))
    equation = "V_t = 0.06*(V - S*V_S) - 0.02*S**2*V_SS"
    put = qv.PDEProblem(equation, grid, "max(40 - S, 0)", (1, 0), lower_bound="40 - S")
    result = qv.solve_classically(put, num_timesteps=30)
    # A binomial tree, backwards from 2,000 levels.
    up, values = np.exp(0.2 / 2000**0.5), np.zeros(2002)
    chance = (np.exp(0.06 / 2000) - 1 / up) / (up - 1 / up)
    for level in range(2000, -1, -1):
        held = np.exp(-0.06 / 2000) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(held, 40 - 36 * up ** np.arange(-level, level + 1, 2.0))
    assert result.error_budget(S=36).total == near(abs(result.interpolate(S=36) - values[0]))


def test_a_run_that_was_stopped_counts_at_its_last_time():
    def stop(step):
        if step.index == 20:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        qv.VariationalTimeStepper(num_timesteps=50).evolve(
            rod(5, events={0.09: "0"}), callback=stop
        )
    assert caught.value.result.error_budget().total == near(caught.value.result.error(COOLED))


@pytest.mark.parametrize("solve", [qv.solve_classically, qv.VariationalSolver().solve])
def test_a_ground_state_and_its_eigenvalue(solve):
    grid = line(6, span=(-8, 8))
    result = solve(qv.SteadyProblem("E*u = -u_xx/2 + x**2*u/2", grid, eigenvalue="E"))
    assert result.error_budget("E").total == near(0.5 - result.eigenvalue)
    assert result.error_budget().total == near(result.error("exp(-x**2/2)/pi**0.25"))
    assert result.error_budget().time_step == 0
    with pytest.raises(qv.InputError, match="one number"):
        result.error_budget("E", x=0)


def test_a_steady_budget_stays_on_the_results_branch():
    problem = qv.SteadyProblem("u_xx + exp(u) = 0", line(6, ZERO), "4*sin(pi*x)")
    result, root = qv.solve_classically(problem), 10.938702772
    assert root == near(2**0.5 * np.cosh(root / 4), 1e-8)
    error = abs(result.interpolate(x=0.5) - 2 * np.log(np.cosh(root / 4)))
    assert result.error_budget(x=0.5).total == near(error)


def test_three_dimensions_on_the_results_own_modes():
    grid = qv.Grid(**{x: qv.Axis(0, 1, 4, ZERO) for x in "xyz"})
    mode = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
    result = evolved(
        qv.PDEProblem("u_t = laplace(u)", grid, mode, (0, 0.03)),
        40,
        SpectralAnsatz((4, 4, 4), 1, "sine"),
    )
    assert result.error_budget().total == near(result.error(f"{mode}*exp(-3*pi**2*t)"))


def test_a_layer_within_one_cell_is_too_coarse_to_tell():
    with warnings.catch_warnings(action="ignore"):
        grid = line(4, (ZERO, qv.Dirichlet(1)))
        result = qv.solve_classically(qv.SteadyProblem("u_xx/1000 = u_x", grid))
    with pytest.warns(qv.ResolutionWarning, match="too coarse to tell.*6 qubits"):
        result.error_budget()


def test_a_wave_that_every_run_damps_away_is_too_coarse_to_tell():
    problem = qv.PDEProblem("u_t = -u_x", line(6), "1 + sin(2*pi*x)/10", (0, 30))
    result = qv.solve_classically(problem, num_timesteps=20)
    with pytest.warns(qv.ResolutionWarning, match="too coarse to tell.*80 steps"):
        assert result.error_budget().total == near(result.error("1 + sin(2*pi*x)/10"))


def test_what_the_equation_removes_is_no_lost_wave():
    heated = qv.PDEProblem("u_t = u_xx", line(7, qv.Dirichlet(1)), "0", (0, 10))
    pipe, pulse = line(7, (qv.Dirichlet(1), qv.Outflow())), "1 + exp(-200*(x - 0.5)**2)"
    flushed = qv.PDEProblem("u_t = -u_x", pipe, pulse, (0, 5), advection="upwind")
    for problem in (heated, flushed):
        assert qv.solve_classically(problem, num_timesteps=100).error_budget().total < 1e-8


def test_the_qubits_that_meet_a_tolerance():
    def solved(qubits):
        return qv.solve_classically(qv.SteadyProblem("-u_xx = pi**2*sin(pi*x)", line(qubits, ZERO)))

    (qubits,) = grid_error(solved(4)).qubits_for(1e-5)
    assert solved(qubits).error("sin(pi*x)") < 1e-5 < solved(qubits - 1).error("sin(pi*x)")


@pytest.mark.parametrize(
    ("name", "where", "words"),
    [
        ("v", {}, "Name one of the fields u"),
        ("u_x", {}, "only at points"),
        (None, {"x": 0.5, "t": 0}, "Leave t out"),
        (None, {"y": 0.5}, "a coordinate for each axis"),
        (None, {"x": 2}, "from 0 to 1"),
    ],
)
def test_bad_questions(name, where, words):
    with pytest.raises(qv.InputError, match=words):
        qv.solve_classically(rod(4), num_timesteps=2).error_budget(name, **where)


def test_files_that_cannot_be_solved_again_say_so(tmp_path):
    old = qv.PDEResult.load(Path(__file__).parents[2] / "data" / "version_1.npz")
    with pytest.raises(qv.InputError, match="earlier release"):
        old.error_budget(old.problem.fields[0])
    problem = qv.PDEProblem("u_t = u_xx + f", line(4, ZERO), "0", (0, 1), {"f": lambda x, t: x * t})
    evolved(problem, 4).save(tmp_path / "run.npz")
    with pytest.raises(qv.InputError, match=r"solves the problem again, and cannot.*constant f"):
        qv.PDEResult.load(tmp_path / "run.npz").error_budget()


def test_a_file_has_a_budget_in_a_program_that_never_solved(tmp_path):
    result = evolved(rod(4), 4)
    result.save(tmp_path / "run.npz")
    program = "import sys, qiskit_qvpde as q; print(q.PDEResult.load(sys.argv[1]).error_budget())"
    command = [sys.executable, "-c", program, tmp_path / "run.npz"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert printed.strip() == str(pickle.loads(pickle.dumps(result)).error_budget())


def test_the_display_and_the_command_line_point_to_it(tmp_path, capsys):
    assert "without the error of the grid and the time step" in repr(evolved(rod(4), 2))
    assert main(["solve", "bratu", "--plot", str(tmp_path / "bratu.png")]) == 0
    assert "budget    u is off the true solution by about" in capsys.readouterr().out
