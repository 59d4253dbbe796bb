"""Pointwise runs with ample shots against plain NumPy, and with few against their error bars."""

import numpy as np
import pytest
from plain_numpy import as_matrix, distance, first, padded, second

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Dirichlet, Grid, Neumann, PDEProblem, Robin
from qiskit_qvpde.library import ZGRQFT, RealZGRQFT, SpectralAnsatz

AMPLE, TAU = 10**15, 0.01
RING, H = Grid(x=Axis(0, 2 * np.pi, 4)), 2 * np.pi / 16
X = H * np.arange(16)
COMPLETE = SpectralAnsatz(4, 4)


def stepper(ansatz, scheme="forward_euler", steps=1, **options):
    options = {"shots": AMPLE, "construction": "pointwise", "seed": 1, "fit_tolerance": 1} | options
    return qv.VariationalTimeStepper(ansatz, num_timesteps=steps, scheme=scheme, **options)


def rate(result, name=None):
    return (result.values(name, step=1) - result.values(name, step=0)) / TAU


RATES = {
    "u_xx - u*u_x": lambda u: second(u, H) - u * first(u, H),
    "u_x**2 + cos(x)": lambda u: first(u, H) ** 2 + np.cos(X),
    "Heaviside(x - 3)*u_xx": lambda u: (X > 3) * second(u, H),
    "u - u**3 + u**5": lambda u: u - u**3 + u**5,
    "u*diff(u**2, x)": lambda u: u * first(u**2, H),
    "diff(u**4, x, 2)": lambda u: second(u**4, H),
    "exp(-u)": lambda u: np.exp(-u),
    "-u*integral(u**2)": lambda u: -u * H * (u @ u),
}


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
@pytest.mark.parametrize("text", RATES)
def test_each_kind_of_term_on_a_ring(text):
    u = 0.7 + 0.4 * np.sin(X) + 0.1 * np.cos(3 * X)
    result = stepper(COMPLETE).evolve(PDEProblem(f"u_t = {text}", RING, u, (0, TAU)))
    assert distance(rate(result), RATES[text](u)) < 1e-5
    assert result.usage.circuits > 0


@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
@pytest.mark.parametrize(
    ("walls", "conditions", "basis"),
    [
        ((Dirichlet(1), Dirichlet(0.5)), ((1, 0, 1), (1, 0, 0.5)), "sine"),
        ((Neumann(0), Neumann(1)), ((0, 1, 0), (0, 1, 1)), "cosine"),
        ((Robin(1, 2, 0.5), Dirichlet(0)), ((1, 2, 0.5), (1, 0, 0)), "quarter_wave"),
        ((Dirichlet(1), Neumann(0)), ((1, 0, 1), (0, 1, 0)), "fourier"),
    ],
)
def test_burgers_between_walls(walls, conditions, basis):
    h = 1 / 16
    u = np.cos(2 * h * (np.arange(16) + 0.5))
    problem = PDEProblem("u_t = 0.01*u_xx - u*u_x", Grid(x=Axis(0, 1, 4, walls)), u, (0, TAU))
    wide = padded(u, h, *conditions)
    truth = (0.01 * second(wide, h) - wide * first(wide, h))[1:-1]
    assert distance(rate(stepper(SpectralAnsatz(4, 4, basis)).evolve(problem)), truth) < 1e-5


def test_a_complex_field():
    u = 1 + 0.3 * np.exp(1j * X) + 0.2j * np.cos(2 * X)
    problem = PDEProblem("u_t = I*u_xx/2 + I*abs(u)**2*u", RING, u, (0, TAU))
    result = stepper(SpectralAnsatz(4, 4, complex_valued=True)).evolve(problem)
    assert distance(rate(result), 0.5j * second(u, H) + 1j * abs(u) ** 2 * u) < 1e-5


def test_an_implicit_step_measures_its_operator():
    u = np.sin(X) + 0.2 * np.cos(2 * X)
    problem = PDEProblem("u_t = 0.3*u_xx - u*u_x", RING, u, (0, 0.5))
    result = stepper(COMPLETE, "backward_euler").evolve(problem)
    matrix = as_matrix(lambda v: v - 0.5 * (0.3 * second(v, H) - u * first(v, H)), 16)
    assert distance(result.values(step=1), np.linalg.solve(matrix, u)) < 1e-6
    assert result.usage.circuits == 3


def test_a_system_with_a_constraint_on_two_axes():
    axis, h = Axis(0, 2 * np.pi, 3), 2 * np.pi / 8
    x, y = np.meshgrid(h * np.arange(8), h * np.arange(8), indexing="ij")
    w = np.sin(x) + np.cos(2 * y)
    psi = np.sin(x) / (2 * np.sin(h / 2) / h) ** 2 + np.cos(2 * y) / (2 * np.sin(h) / h) ** 2
    equations = ["laplace(psi) = -w", "w_t = laplace(w)/20 - psi_y*w_x + psi_x*w_y"]
    problem = PDEProblem(equations, Grid(x=axis, y=axis), w, (0, TAU))
    result = stepper(SpectralAnsatz((3, 3), (3, 3))).evolve(problem)
    advection = first(psi, h, 0) * first(w, h, 1) - first(psi, h, 1) * first(w, h, 0)
    assert distance(rate(result, "w"), (second(w, h, 0) + second(w, h, 1)) / 20 + advection) < 1e-5


@pytest.mark.parametrize("scheme", ["crank_nicolson", "rk4"])
@pytest.mark.parametrize("ansatz", [RealZGRQFT(30, 2), ZGRQFT(30, 2)])
def test_a_billion_points_take_the_exact_runs_step(scheme, ansatz):
    grid, x = Grid(x=Axis(0, 2 * np.pi, 30)), np.linspace(0, 6, 7)
    problem = PDEProblem("u_t = 0.3*u_xx - u*u_x", grid, "sin(x)", (0, 0.1))
    exact, found = (
        stepper(ansatz, scheme, **options).evolve(problem).interpolate(x=x)
        for options in ({"shots": None, "construction": None}, {})
    )
    assert distance(found - np.sin(x), exact - np.sin(x)) < 1e-5


def test_a_nonlinear_steady_problem():
    u = 1 + 0.5 * np.sin(X)
    problem = qv.SteadyProblem(
        "u**3 - u_xx = f", RING, guess="1", constants={"f": u**3 - second(u, H)}
    )
    solver = qv.VariationalSolver(COMPLETE, shots=10**12, construction="pointwise", seed=1)
    assert distance(solver.solve(problem).values(), u) < 1e-4


def test_a_ground_state():
    problem = qv.SteadyProblem("-u_xx + 2*cos(x)*u = E*u", RING, eigenvalue="E")
    solver = qv.VariationalSolver(COMPLETE, total_shots=10**10, seed=1)
    matrix = as_matrix(lambda v: 2 * np.cos(X) * v - second(v, H), 16)
    assert solver.solve(problem).eigenvalue == pytest.approx(
        np.linalg.eigvalsh(matrix)[0], abs=2e-3
    )


def test_a_joint_cost_is_iterated_to_its_minimum():
    problem = PDEProblem(["w = u**2", "u_t = 0.3*u_xx - u*w"], RING, "1 + sin(x)/2", (0, 0.1))
    exact, found = (
        stepper(COMPLETE, "backward_euler", joint_weight=1.0, **options).evolve(problem)
        for options in ({"shots": None, "construction": None}, {})
    )
    assert found.error(exact, "u", relative_to="change") < 1e-4


def test_a_long_product_has_no_bias_from_few_shots():
    """Squaring one circuit's estimate would add its variance, of about a third of the mean."""
    problem = PDEProblem("u_t = u**4", RING, "sin(x)", (0, TAU))
    cost = stepper(COMPLETE, shots=30).costs(problem)["u"]
    slopes = [cost.gradient(cost.initial_point) for _ in range(150)]
    exact = stepper(COMPLETE, shots=None, construction=None).costs(problem)["u"]
    misses = np.mean(slopes, axis=0) - exact.gradient(exact.initial_point)
    assert (np.abs(misses) < 4 * np.std(slopes, axis=0) / 150**0.5 + 1e-12).all()


def test_a_cost_is_unbiased_and_states_its_error():
    problem = PDEProblem("u_t = 0.3*u_xx - u*u_x", RING, "sin(x)", (0, 0.1))
    cost = stepper(COMPLETE, shots=100).costs(problem)["u"]
    values, errors = np.transpose([cost.measure(cost.initial_point) for _ in range(150)])
    u = np.sin(X)
    truth = np.sum((0.1 * (0.3 * second(u, H) - u * first(u, H))) ** 2)
    assert abs(values.mean() - truth) < 4 * values.std() / 150**0.5
    assert errors.mean() == pytest.approx(values.std(), rel=0.5)


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler"])
def test_the_standard_error_is_the_spread_over_seeds(scheme):
    problem = PDEProblem("u_t = 0.3*u_xx - u*u_x", RING, "sin(x)", (0, 0.1))
    runs = [stepper(COMPLETE, scheme, shots=1000, seed=s).evolve(problem) for s in range(12)]
    ends = np.array([run.values(step=1) for run in runs])
    spread = ends.var(axis=0, ddof=1).sum() ** 0.5 / np.linalg.norm(np.sin(X))
    assert np.mean([run.standard_errors["u"][1] for run in runs]) == pytest.approx(spread, rel=0.25)


def test_noise_follows_the_variation_and_conserves_a_total():
    problem = PDEProblem("u_t = 0.3*u_xx - diff(u**2, x)/600", RING, "300 + sin(x)", (0, TAU))
    found, u = rate(stepper(COMPLETE, shots=10**4).evolve(problem)), 300 + np.sin(X)
    assert distance(found, 0.3 * second(u, H) - first(u**2, H) / 600) < 0.1
    assert abs(found.sum()) < 1e-9


def test_an_ansatz_that_is_no_series_is_refused():
    problem = PDEProblem("u_t = u_xx", RING, "sin(x)", (0, TAU))
    with pytest.raises(qv.InputError, match="needs every ansatz to be a series; u has Matrix"):
        stepper(qv.library.MatrixProductAnsatz(4, 2)).evolve(problem)
