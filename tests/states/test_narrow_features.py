"""Features far narrower than their axis: they are found and held, or else the run says so."""

import re

import numpy as np
import pytest

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Dirichlet, Grid, PDEProblem, SteadyProblem, VariationalTimeStepper
from qiskit_qvpde.library import MatrixProductAnsatz, SpectralAnsatz


def evolve(problem, bond=None, steps=1, **options):
    ansatz = bond and MatrixProductAnsatz(problem.grid.num_qubits, bond)
    return VariationalTimeStepper(ansatz, num_timesteps=steps, **options).evolve(problem)


def peak_where_nothing_diffuses(qubits, width, equation="u_t = a*u_xx"):
    """The diffusivity vanishes at x = 0, where u therefore stays 1."""
    grid = Grid(x=Axis(-1, 1, qubits))
    return PDEProblem(["a = sin(pi*x/2)**2/10", equation], grid, f"exp(-(x/{width})**2)", (0, 0.2))


def test_a_filter_is_shortened_where_it_would_blur_a_peak():
    result = evolve(peak_where_nothing_diffuses(19, 0.01), 8)
    assert result.interpolate(x=0) == pytest.approx(1, abs=2e-3)


def test_a_peak_that_is_blurred_all_the_same_warns_and_counts_as_an_error():
    with pytest.warns(qv.FitWarning, match="blurs the narrow features of u") as caught:
        result = evolve(peak_where_nothing_diffuses(22, 4e-6), 8)
    assert result.interpolate(x=0) < 0.5
    assert result.error_estimate() > 0.1
    assert not any("bond" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("qubits", "equation"), [(16, "u_t = a*u_xx"), (18, "u_t = diff(a*u_x, x) - a_x*u_x")]
)
def test_the_advice_against_a_blur_works(qubits, equation):
    result = evolve(peak_where_nothing_diffuses(qubits, 1e-3, equation), 8)
    assert result.interpolate(x=0) == pytest.approx(1, abs=2e-3)


def test_the_estimate_sees_a_peak_between_the_points_that_it_follows():
    start = "exp(-((x - 0.3001)/2e-6)**2)"
    problem = PDEProblem("u_t = 1e-12*u_xx", Grid(x=Axis(-1, 1, 30)), start, (0, 1))
    with pytest.warns(qv.FitWarning):
        result = evolve(problem, 2, steps=2)
    x = 0.3001 + np.linspace(-1e-5, 1e-5, 201)
    truth = evolve(problem, 8, steps=2).interpolate(x=x)
    error = np.linalg.norm(result.interpolate(x=x) - truth) / np.linalg.norm(truth)
    assert error / 3 < result.error_estimate() < 5 * error


@pytest.mark.parametrize("bond", [None, 8])
@pytest.mark.parametrize("width", [1e-4, 3e-7])
def test_a_callables_narrow_peak_is_found(bond, width):
    def start(x):
        return np.sin(2 * np.pi * x) + np.exp(-(((x - 0.31) / width) ** 2))

    result = evolve(PDEProblem("u_t = -u", Grid(x=Axis(0, 1, 32)), start, (0, 1)), bond)
    x = 0.31 + width * np.arange(-2, 3)
    np.testing.assert_allclose(result.interpolate(x=x), start(x) / 2, atol=1e-4)


def test_a_callables_narrow_ridge_is_found():
    def start(x, y):
        return np.cos(2 * np.pi * x) * np.exp(-(((y - 0.31) / 1e-5) ** 2))

    grid = Grid(x=Axis(0, 1, 24), y=Axis(0, 1, 24))
    result = evolve(PDEProblem("u_t = -u", grid, start, (0, 1)))
    assert result.interpolate(x=0, y=0.31) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("qubits", [17, 30])
def test_a_narrow_source_gets_a_matrix_product(qubits):
    grid = Grid(x=Axis(0, 1, qubits, Dirichlet(0)))
    problem = SteadyProblem("u_xx = -exp(-((x - 0.3)/1e-4)**2)/(1e-4*sqrt(pi))", grid)
    result = qv.VariationalSolver().solve(problem)
    assert isinstance(result.ansatz["u"], MatrixProductAnsatz)
    np.testing.assert_allclose(result.interpolate(x=[0.1, 0.8]), [0.07, 0.06], rtol=1e-6)


@pytest.mark.parametrize(("qubits", "kind"), [(11, SpectralAnsatz), (30, MatrixProductAnsatz)])
def test_a_jump_in_a_coefficient_gets_one_only_where_no_array_holds_it(qubits, kind):
    grid = Grid(x=Axis(0, 1, qubits, (Dirichlet(0), Dirichlet(1))))
    problem = SteadyProblem("diff((1 + 9*Heaviside(x - 1/2))*u_x, x) = 0", grid)
    result = qv.VariationalSolver().solve(problem)
    assert isinstance(result.ansatz["u"], kind)
    assert result.interpolate(x=0.25) == pytest.approx(5 / 11, rel=1e-3)


def test_a_layer_that_no_series_holds_is_sent_to_a_matrix_product_that_does():
    problem = SteadyProblem("1e-10*u_xx = u - 1", Grid(x=Axis(0, 1, 30, Dirichlet(0))))
    with pytest.warns(qv.FitWarning, match="MatrixProductAnsatz") as caught:
        qv.VariationalSolver().solve(problem)
    arguments = re.search(r"MatrixProductAnsatz\((\d+), (\d+)\)", str(caught[0].message)).groups()
    result = qv.VariationalSolver(MatrixProductAnsatz(*map(int, arguments))).solve(problem)
    assert result.interpolate(x=1e-5) == pytest.approx(1 - np.exp(-1), rel=1e-5)


def sphere(qubits, equation):
    grid = Grid(x=Axis(0, 1, qubits, (qv.Neumann(0), Dirichlet(0))))
    return PDEProblem(equation, grid, "sin(pi*x)/x", (0, 0.1))


@pytest.mark.parametrize(
    ("qubits", "equation", "advice"),
    [
        (20, "u_t = diff(x**2*u_x, x)/x**2", "num_qubits=14 .* multiply the derivative out"),
        (28, "u_t = u_xx - u/x**2", "num_qubits=22 or fewer on axis x.$"),
    ],
)
def test_a_pole_that_is_too_tall_warns_before_the_first_step(qubits, equation, advice):
    with pytest.raises(qv.ResolutionWarning, match=advice):
        evolve(sphere(qubits, equation), 8)


def test_a_radial_laplacian_that_is_multiplied_out_is_solved():
    result = evolve(sphere(28, "u_t = u_xx + 2*u_x/x"), 8)
    assert result.interpolate(x=0.5) == pytest.approx(2 / (1 + np.pi**2 / 10), rel=1e-5)


def waves(qubits, turns, end=1):
    start = f"sin(2*pi*x) + sin({2 * turns}*pi*x)"
    return PDEProblem(f"u_t = -u_x/{4 * turns}", Grid(x=Axis(0, 1, qubits)), start, (0, end))


def test_waves_too_fine_for_the_measured_qubits_warn_before_any_shot():
    with pytest.raises(qv.FitWarning, match=r"off by 71%.* too fine to be read") as caught:
        evolve(waves(20, 2**12), 4, shots=10**6)
    assert caught.value.result.usage.shots == 0


def test_such_waves_count_in_the_estimate():
    with pytest.warns(qv.FitWarning, match="too fine to be read"):
        result = evolve(waves(20, 2**12), 4, shots=10**8, seed=1)
    error = result.error(qv.solve_classically(result.problem, num_timesteps=1))
    assert result.error_estimate(step=0) < 1e-6
    assert 0.3 < error / 2 < result.error_estimate() < 2 * error


def test_waves_that_the_measured_qubits_show_do_not_warn():
    result = evolve(waves(20, 32, 0.1), 4, shots=10**10, seed=1)
    assert result.error(qv.solve_classically(result.problem, num_timesteps=1)) < 0.01


@pytest.mark.parametrize(
    ("peak", "place"),
    [
        ("1/cosh(1e6*(x**3 - 0.2))**2", 0.2 ** (1 / 3)),
        ("exp(-1e12*(exp(x) - 2)**2)", np.log(2)),
        ("exp(-1e10*sin(pi*(x - 0.3))**2)", 0.3),
    ],
)
def test_a_peak_is_found_wherever_its_text_places_it(peak, place):
    result = evolve(PDEProblem("u_t = -u", Grid(x=Axis(0, 1, 40)), f"1 + 1e3*{peak}", (0, 1)))
    assert result.interpolate(x=place) == pytest.approx(1001 / 2)


@pytest.mark.parametrize("axes", ["xy", "xyz"])
def test_a_peak_that_is_narrow_along_every_axis_is_found(axes):
    centre = dict(zip(axes, (0.3, 0.6, 0.71), strict=False))
    square = " + ".join(f"({x} - {place})**2" for x, place in centre.items())
    grid = Grid(**dict.fromkeys(axes, Axis(0, 1, 20)))
    result = evolve(PDEProblem("u_t = -u", grid, f"1 + 1e4*exp(-({square})/1e-8)", (0, 1)))
    assert result.interpolate(**centre) == pytest.approx(10001 / 2, rel=1e-3)


def test_a_narrow_source_that_is_on_only_briefly_is_noticed():
    source = "exp(-((x - 0.3)/1e-4)**2)*Heaviside(t - 0.51)*Heaviside(0.58 - t) + sin(2*pi*x)"
    problem = PDEProblem(f"u_t = {source}", Grid(x=Axis(0, 1, 40)), 0, (0, 1))
    with pytest.raises(qv.ResolutionWarning, match="too narrow for a series"):
        VariationalTimeStepper(SpectralAnsatz(40, 4), num_timesteps=20).evolve(problem)


@pytest.mark.parametrize("shots", [None, 10**8])
def test_a_short_series_knows_that_it_misses_a_rough_conductivitys_harmonic_mean(shots):
    k, grid = (
        np.random.default_rng(1).lognormal(0, 0.4, 2**10),
        Grid(x=Axis(0, 1, 10, Dirichlet(0))),
    )
    problem = PDEProblem("u_t = diff(k*u_x, x)", grid, "sin(pi*x)", (0, 0.3), {"k": k})
    ansatz = SpectralAnsatz(10, 3, "sine")
    with pytest.warns(qv.FitWarning, match="more modes"):
        result = VariationalTimeStepper(ansatz, num_timesteps=4, shots=shots, seed=1).evolve(
            problem
        )
    truth = np.sin(np.pi * grid.coordinates["x"]) / (1 + 0.075 * np.pi**2 / np.mean(1 / k)) ** 4
    assert result.error(truth) > 0.05
    assert result.error_estimate() == pytest.approx(result.error(truth), rel=0.3)
