"""Series on grids that no memory holds, against whole grids and against the limit h → 0."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    FitWarning,
    Flux,
    Grid,
    InputError,
    Neumann,
    Outflow,
    PDEProblem,
    PDEResult,
    ResolutionWarning,
    Robin,
    VariationalTimeStepper,
)
from qiskit_qvpde._states import sizing
from qiskit_qvpde.library import SpectralAnsatz

WAVE, RAMP, BUMP = "1 + sin(2*pi*x)/2", "1 + x + sin(pi*x)", "1 + cos(pi*x)/5"
ENDS = Dirichlet(1), Dirichlet("2 + t")
POINTS = np.array([0.01, 0.3, 0.77, 0.99])
# name: (equations, boundary, initial data, basis)
CASES = {
    "burgers": ("u_t = u_xx/10 - diff(u**2, x)/2", "periodic", WAVE, "fourier"),
    "a coefficient that does not wrap": ("u_t = u_xx/10 - x*u", "periodic", WAVE, "fourier"),
    "moving wall": ("u_t = u_xx/10 - u*u_x", ENDS, RAMP, "sine"),
    "slopes": ("u_t = u_xx/10 + exp(-u)", (Neumann(1), Neumann(0)), "x - x**2/2", "cosine"),
    "robin": ("u_t = u_xx/10 - u**2", (Robin(1, -1, 1), Robin(2, 1, 2)), "1", "cosine"),
    "faces": ("u_t = diff((1 + x*u)*u_x, x)/10", ENDS, RAMP, "sine"),
    "flux": ("u_t = diff((1 + x)*u_x/10 - u, x)", (Flux(1), Flux(0.8)), BUMP, "cosine"),
    "power": ("u_t = diff(u**2, x, 2)/50", Neumann(0), BUMP, "cosine"),
    "outflow": ("u_t = u_xx/20 - u_x", (Dirichlet(1), Outflow()), "1 + x/9", "quarter_wave_sine"),
    "constraint": (["u_t = u_xx/10 + p_x", "p_xx = u - 1"], "periodic", WAVE, "fourier"),
}

pytestmark = pytest.mark.filterwarnings("ignore::qiskit_qvpde.FitWarning")


def solve(name, n, modes=4, **options):
    equations, boundary, initial, basis = CASES[name]
    problem = PDEProblem(equations, Grid(x=Axis(0, 1, n, boundary)), initial, (0, 0.1))
    ansatz = SpectralAnsatz(n, modes, basis)
    return VariationalTimeStepper(ansatz, num_timesteps=3, **options).evolve(problem)


@pytest.mark.parametrize("name", CASES)
def test_a_mesh_gives_the_whole_grids_answer(name, monkeypatch):
    whole = solve(name, 12)
    monkeypatch.setattr(sizing, "_FAST_QUBITS", 0)
    meshed = solve(name, 12)
    np.testing.assert_allclose(meshed.values("u"), whole.values("u"), atol=1e-10)
    np.testing.assert_allclose(meshed.residuals["u"], whole.residuals["u"], 1e-3, 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_forty_qubits_are_the_limit_of_whole_grids(name):
    first, second, third, fine = (
        solve(name, n).interpolate("u", x=POINTS) for n in (11, 12, 13, 40)
    )
    np.testing.assert_allclose(fine, (first - 6 * second + 8 * third) / 3, atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_drawn_shots_follow_the_exact_run_on_forty_qubits(name):
    exact, drawn = solve(name, 40, 3), solve(name, 40, 3, shots=10**14, seed=0)
    assert drawn.usage.circuits
    # A circuit holds only the lower modes of a coefficient that jumps where its axis wraps round.
    slack = 1e-4 if "wrap" in name else 2e-6
    np.testing.assert_allclose(*(r.interpolate("u", x=POINTS) for r in (drawn, exact)), atol=slack)


def chebyshev(count):
    x = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    weights = np.r_[2, np.ones(count - 2), 2] * (-1.0) ** np.arange(count)
    slope = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(count))
    return x, slope - np.diag(slope.sum(axis=1))


def test_walled_burgers_on_twenty_and_twenty_qubits_meets_collocation():
    grid = Grid(x=Axis(0, 1, 20, Dirichlet(0)), y=Axis(0, 1, 20, Dirichlet(0)))
    problem = PDEProblem("u_t = laplace(u)/5 - u**3", grid, "sin(pi*x)*sin(pi*y)", (0, 0.1))
    result = VariationalTimeStepper(SpectralAnsatz((20, 20), 4, "sine"), num_timesteps=3).evolve(
        problem
    )
    x, slope = chebyshev(22)
    x, second, one = x[1:-1], (slope @ slope)[1:-1, 1:-1], np.eye(20)
    u = np.outer(np.sin(np.pi * x), np.sin(np.pi * x)).ravel()
    for _ in range(3):
        rate = (np.kron(second, one) + np.kron(one, second)) / 5 - np.diag(u**2)
        u = np.linalg.solve(np.eye(400) - rate / 30, u)
    np.testing.assert_allclose(result.interpolate(x=x[:, None], y=x).ravel(), u, atol=1e-6)


def test_values_on_two_walled_axes_that_vary_along_each_other(monkeypatch):
    def run():
        grid = Grid(x=Axis(0, 1, 9, Neumann("y")), y=Axis(0, 1, 9, Dirichlet("x*y + t")))
        problem = PDEProblem("u_t = laplace(u)/10 + u_xy/50 - u**2", grid, "x*y", (0, 0.1))
        ansatz = SpectralAnsatz((9, 9), 2, ("cosine", "sine"))
        return VariationalTimeStepper(ansatz, num_timesteps=2).evolve(problem).values(step=-1)

    meshed = run()
    monkeypatch.setattr(sizing, "_FAST_QUBITS", 30)
    np.testing.assert_allclose(meshed, run(), atol=1e-10)


def test_a_huge_run_saves_resumes_plots_and_reads_out(tmp_path):
    grid = Grid(x=Axis(0, 1, 40, (Dirichlet(1), Dirichlet(2))))
    problem = PDEProblem("u_t = u_xx", grid, RAMP, (0, 0.1))
    stepper = VariationalTimeStepper(num_timesteps=4)

    def interrupt(step):
        if step.index == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stepper.evolve(problem, callback=interrupt, checkpoint=tmp_path / "run")
    stepper.evolve(problem, checkpoint=tmp_path / "run").save(tmp_path / "saved")
    result, height = PDEResult.load(tmp_path / "saved"), (1 + 0.025 * np.pi**2) ** -4
    truth = 1 + POINTS + height * np.sin(np.pi * POINTS)
    np.testing.assert_allclose(result.interpolate(x=POINTS), truth, atol=1e-10)
    state = result.state()
    assert state.circuit.num_qubits == 40
    assert state.value_at(0.3).value == pytest.approx(truth[1], abs=1e-10)
    assert state.integral().value == pytest.approx(1.5 + 2 * height / np.pi, abs=1e-10)
    assert state.norm().value ** 2 == pytest.approx(7 / 3 + 6 * height / np.pi + height**2 / 2)
    result.plot()
    assert plt.gcf().axes
    plt.close("all")
    for whole in (result.values, lambda: state.lift, lambda: problem.initial["u"]):
        with pytest.raises(InputError, match="interpolate"):
            whole()


@pytest.mark.parametrize("name", ["burgers", "moving wall"])
def test_estimate_builds_circuits_of_over_forty_qubits(name):
    equations, boundary, initial, basis = CASES[name]
    problem = PDEProblem(equations, Grid(x=Axis(0, 1, 40, boundary)), initial, (0, 0.1))
    stepper = VariationalTimeStepper(SpectralAnsatz(40, 2, basis), num_timesteps=2, shots=10**6)
    estimate = stepper.estimate(problem)
    assert estimate.width > 40
    assert estimate.two_qubit_gates > 40
    assert estimate.min_circuits <= stepper.evolve(problem).usage.circuits <= estimate.circuits


def test_what_the_nodes_miss_is_reported():
    grid, needle = Grid(x=Axis(0, 1, 40, Dirichlet(0))), "exp(-1e14*(x - 0.3)**2)"
    stepper = VariationalTimeStepper(SpectralAnsatz(40, 3, "sine"), num_timesteps=1)
    with pytest.warns(ResolutionWarning, match="too narrow"):
        stepper.evolve(PDEProblem(f"u_t = u_xx + 1e7*{needle}", grid, "sin(pi*x)", (0, 1)))
    with pytest.warns(FitWarning, match="initial data"):
        stepper.evolve(PDEProblem("u_t = u_xx", grid, needle, (0, 1)))


def test_a_source_in_one_cell_is_held_on_a_grid_that_fits():
    source = np.zeros(2**16)
    source[12345] = 2**16
    grid = Grid(x=Axis(0, 1, 16, Neumann(0)))
    problem = PDEProblem("u_t = u_xx + s", grid, "1", (0, 1), {"s": source})
    result = VariationalTimeStepper(SpectralAnsatz(16, 3, "cosine"), num_timesteps=1).evolve(
        problem
    )
    assert result.values(step=-1).mean() == pytest.approx(2)


def test_the_papers_construction_refuses_a_source_that_it_cannot_prepare():
    problem = PDEProblem("u_t = u_xx + sin(2*pi*x)", Grid(x=Axis(0, 1, 40)), WAVE, (0, 1))
    stepper = VariationalTimeStepper(num_timesteps=1, shots=100, construction="paper")
    with pytest.raises(InputError, match="construction='folded'"):
        stepper.estimate(problem)
