"""Boundary-value problems, against closed forms and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit.library import real_amplitudes
from qiskit_aer import AerSimulator
from steady_cases import BRATU_PEAKS, FIXED, SOLVERS, bratu, laplacian, line, solve

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    EvolutionError,
    FitWarning,
    Flux,
    Grid,
    ImplicitFiltering,
    InputError,
    Neumann,
    Outflow,
    PDEProblem,
    ResolutionWarning,
    Robin,
    SteadyProblem,
    VariationalSolver,
    solve_classically,
)
from qiskit_qvpde.library import MatrixProductAnsatz, RealZGRQFT, SpectralAnsatz

RISING = Dirichlet(0), Dirichlet(1)
SIDE = Axis(0, 1, 4, Dirichlet("exp(x)*sin(y)"))
CLOSED_FORMS = {
    "periodic": ("u_xx = -4*pi**2*sin(2*pi*x)", line(), "sin(2*pi*x)"),
    "mirror": ("u_xx = -pi**2*cos(pi*x)", line("mirror"), "cos(pi*x)"),
    "neumann": ("u_xx = exp(x)", line((Neumann(1), Neumann("E"))), "exp(x) - E + 1"),
    "robin": ("u_xx = u", line((Robin(1, -1, 0), Robin(1, 1, "2*E"))), "exp(x)"),
    "flux": ("-diff((1 + x)*u_x, x) = 0", line((Flux(-1), Dirichlet("log(2)"))), "log(1 + x)"),
    "flux, turned round": ("0 = -u_xx", line((Flux(-1), Dirichlet(1))), "x"),
    "first order": ("u_x = u**2", line((Dirichlet(0.5), Outflow())), "1/(2 - x)"),
    "fourth order": ("u_xxxx = pi**4*sin(pi*x)", line({"u": FIXED, "u_xx": FIXED}), "sin(pi*x)"),
    "complex": ("u_xx + I*u = 0", line(Dirichlet("exp(sqrt(-I)*x)")), "exp(sqrt(-I)*x)"),
    "modulus": ("u_xx + abs(u)**2*u = 0", line(Dirichlet("exp(I*x)")), "exp(I*x)"),
    "plane": ("laplace(u) = u**2 - exp(2*x)*sin(y)**2", Grid(x=SIDE, y=SIDE), "exp(x)*sin(y)"),
    "slope squared": ("u_xx + u_x**2 = 0", line(Dirichlet("log(1 + x)")), "log(1 + x)"),
    "named flux": (["J = -exp(u)*u_x", "J_x = 0"], line(Dirichlet("log(1 + x)")), "log(1 + x)"),
    "system": (
        ["u_xx = v*u + (1 - x)*exp(x)", "v_xx + u**2 = exp(2*x)"],
        line({"u": Dirichlet("exp(x)"), "v": RISING}),
        "exp(x)",
    ),
    "front": (
        "0.002*u_xx + u - u**3 = 0",
        line(Dirichlet("2*x - 1"), 7),
        "tanh((x - 0.5)/sqrt(0.004))",
    ),
    "singular at the guess": ("u_xx - u**3 + 8 = 0", line(qubits=3), "2"),
    "stiff integral": ("100*integral(u) - u_xx = 2 + 100/6", line(FIXED), "x*(1 - x)"),
    "pinned by an integral": (
        "u_xx - integral(u) = -2 - pi**2*cos(pi*x)",
        line(Neumann(0)),
        "2 + cos(pi*x)",
    ),
    "kirchhoff": (
        "(1 + integral(u_x**2))*u_xx = -2*pi**2*(1 + 2*pi**2)*sin(pi*x)",
        line(FIXED),
        "2*sin(pi*x)",
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_both_solvers_meet_a_closed_form(name):
    equations, grid, truth = CLOSED_FORMS[name]
    problem = SteadyProblem(equations, grid)
    result, reference = solve(problem), solve_classically(problem)
    assert result.values("u").shape == grid.shape
    assert result.eigenvalue is None
    assert result.error(truth, "u") < 1e-3
    assert result.error(reference, "u") < 1e-6


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([(FIXED, -1), (Neumann(0), 1), ("periodic", None)]))
def test_a_nonlinear_solution_meets_the_discrete_equation(seed, ends):
    grid, (k, f) = line(ends[0], 4), np.random.default_rng(seed).uniform(1, 30, (2, 16))
    u = solve(SteadyProblem("u_xx - k*u**3 + f = 0", grid, None, {"k": k, "f": f})).values()
    assert laplacian(grid.axes["x"], ends[1]) @ u - k * u**3 + f == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("guess", "peak"), [(None, BRATU_PEAKS[0]), ("2*sin(pi*x)", BRATU_PEAKS[1])]
)
def test_the_guess_chooses_bratus_branch_and_newton_is_quadratic(guess, peak):
    result = solve(bratu(guess, 8))
    assert result.interpolate(x=0.5) == pytest.approx(peak, rel=1e-4)
    assert len(result.residuals["u"]) <= 6
    assert result.residuals["u"][-1] < 1e-9


def test_a_series_solves_bratu_on_forty_qubits_from_a_coarse_answer():
    result = solve(bratu(solve(bratu("2*sin(pi*x)")).state(), 40))
    assert result.interpolate(x=0.5) == pytest.approx(BRATU_PEAKS[1], rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_that_overshoots_an_exponential_is_shortened(solver):
    result = solver(SteadyProblem("u_xx = exp(u) - 1000", line(FIXED)))
    assert result.interpolate(x=0.5) == pytest.approx(np.log(1000), rel=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_conserved_integral_is_that_of_the_guess(solver):
    result = solver(SteadyProblem("diff(u_x - u, x) = 0", line(Flux(0)), 3))
    assert result.error("3*exp(x)/(E - 1)") < 1e-4


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("equation", "grid"),
    [
        ("u_xx + 4*exp(u) = 0", line(FIXED, 4)),
        ("u_xx + 3.55*exp(u) = 0", line(FIXED, 4)),
        ("u**2 + 1 = 0", line(qubits=2)),
        ("u_xx = 1 + cos(pi*x)", line(Neumann(0))),
        ("u_xx = 0", line((Neumann(0), Neumann(1)))),
        ("u_xx = 0.2 + sin(2*pi*x)", line()),
        ("diff(u_x - u, x) = 1", line(Flux(0), 3)),
        ("u_xx + pi**2*u = 1", line(FIXED)),
        ("u_xx + pi**2*u = 0", line(RISING)),
    ],
)
def test_no_solution_is_an_error_with_the_best_state(solver, equation, grid):
    with pytest.raises(EvolutionError, match="no solution") as caught:
        solver(SteadyProblem(equation, grid))
    assert np.isfinite(caught.value.result.values()).all()


def test_no_solution_is_noticed_under_shots():
    for problem in (bratu(None, 3, 5), SteadyProblem("u_xx = 1", line(Neumann(0)))):
        with pytest.raises(EvolutionError, match="no solution"):
            solve(problem, shots=10**6, seed=1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_missing_condition_is_refused(solver):
    with pytest.raises(InputError, match="a condition at each end"):
        solver(SteadyProblem("u_xx = 1", line((FIXED, Outflow()))))


def test_a_small_imbalance_warns():
    with pytest.warns(FitWarning, match="mean was dropped"):
        solve(SteadyProblem("u_xx = 0.005 + sin(2*pi*x)", line()))


def test_too_few_iterations_are_another_error():
    with pytest.raises(EvolutionError, match=r"did not converge.*max_iterations") as caught:
        solve(bratu(), max_iterations=2)
    assert caught.value.result.interpolate(x=0.5) == pytest.approx(BRATU_PEAKS[0], rel=0.1)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_guess_outside_a_functions_domain_is_named(solver):
    with pytest.raises(EvolutionError, match="Pass a guess"):
        solver(SteadyProblem("u_xx = log(u)", line(Neumann(0), 3)))
    assert solver(SteadyProblem("u_xx = log(u)", line(Neumann(0), 3), 2)).error("1") < 1e-7


def test_an_ansatz_that_is_too_small_or_misses_the_walls_is_reported():
    parabola = SteadyProblem("u_xx = -1", line(FIXED, 5))
    for ansatz in (real_amplitudes(5, reps=1), SpectralAnsatz(5, 1, "sine")):
        with pytest.warns(FitWarning, match="too small"):
            solve(parabola, ansatz, fit_tolerance=0.01)
    with pytest.warns(FitWarning, match="optimizer has stalled"):
        solve(
            parabola,
            SpectralAnsatz(5, 3, "sine"),
            optimizer=ImplicitFiltering(),
            fit_tolerance=0.005,
        )
    with pytest.warns(FitWarning, match="do not meet the boundaries"):
        solve(parabola, RealZGRQFT(5, 3), fit_tolerance=1)
    with pytest.raises(EvolutionError, match="too small"):
        solve(SteadyProblem("u_xx = sin(9*pi*x)", line(FIXED)), SpectralAnsatz(6, 2, "sine"))


def test_a_thin_layer_warns_and_upwinding_holds_it():
    with pytest.warns(ResolutionWarning, match="upwind"):
        solve(SteadyProblem("u_x = 0.001*u_xx", line(RISING)))
    values = solve(SteadyProblem("0.001*u_xx = u_x", line(RISING), advection="upwind")).values()
    assert np.diff(values).min() > -1e-12
    assert values[-3] < 0.01


@pytest.mark.parametrize("is_steady", [True, False])
def test_a_surplus_slope_warns_only_if_it_contradicts(is_steady):
    def run(slope):
        grid = line((FIXED, Neumann(slope)))
        if is_steady:
            return solve(SteadyProblem("S_x = exp(x)", grid))
        problem = PDEProblem(["u_t = 0", "S_x = u"], grid, "exp(x)", (0, 1))
        return solve_classically(problem, num_timesteps=1)

    assert run("E").error("exp(x) - 1", "S") < 1e-3
    with pytest.warns(ResolutionWarning, match="overdetermined"):
        run(0)


@pytest.mark.parametrize(("boundary", "ghost"), [("periodic", None), (FIXED, -1), (Neumann(0), 1)])
@pytest.mark.parametrize(("shots", "tolerance"), [(None, 1e-3), (10**6, 0.02)])
def test_poisson_on_a_general_circuit(boundary, ghost, shots, tolerance):
    grid = line(boundary, 5)
    f = np.exp(np.sin(2 * np.pi * grid.axes["x"].points))
    f -= f.mean()
    problem = SteadyProblem("-u_xx = f", grid, None, {"f": f})
    result = solve(problem, real_amplitudes(5, reps=8), shots=shots, seed=1)
    truth = np.linalg.lstsq(-laplacian(grid.axes["x"], ghost), f, rcond=1e-10)[0]
    assert result.error(truth) < tolerance


@pytest.mark.parametrize("ansatz", [None, real_amplitudes(4, reps=5)], ids=["series", "circuit"])
def test_a_sampled_nonlinear_solve_is_within_its_error_and_its_estimate(ansatz):
    problem = SteadyProblem("u_xx - u**3 + 20 = 0", line(FIXED, 4))
    solver = VariationalSolver(ansatz, shots=10**6, seed=2)
    result, estimate = solver.solve(problem), solver.estimate(problem)
    noise = result.standard_errors["u"][-1]
    assert noise / 10 < result.error(solve_classically(problem)) < 4 * noise < 0.02
    assert estimate.min_circuits <= result.usage.circuits <= estimate.circuits


@pytest.mark.parametrize("name", ["neumann", "named flux", "system", "kirchhoff"])
def test_a_matrix_product_meets_a_closed_form(name):
    equations, grid, truth = CLOSED_FORMS[name]
    assert solve(SteadyProblem(equations, grid), MatrixProductAnsatz(6, 4)).error(truth, "u") < 1e-3


@pytest.mark.parametrize("ansatz", [None, MatrixProductAnsatz(6, 4)])
def test_one_field_of_a_system_has_a_free_constant(ansatz):
    equations = ["p_xx = w - 2", "w_xx - w + p_x = -2 - 2*sin(x) - cos(x)"]
    problem = SteadyProblem(equations, line(stop=2 * np.pi))
    for result in (solve(problem, ansatz), solve_classically(problem)):
        assert result.error("-sin(x)", "p") < 0.005
        assert result.error("2 + sin(x)", "w") < 0.005


def test_a_backend_runs_the_circuits():
    problem = SteadyProblem("u - u_xx/40 = 2 + 2*sin(2*pi*x)", line(qubits=3))
    result = solve(problem, RealZGRQFT(3, 1), backend=AerSimulator(), shots=10**5, seed=1)
    assert 0 < result.error(solve_classically(problem)) < 0.05
    assert result.usage.circuits


def test_the_cost_is_the_first_iterations_squared_residual():
    grid, ansatz = line(FIXED, 3), SpectralAnsatz(3, 3, "sine")
    (cost,) = VariationalSolver(ansatz).costs(SteadyProblem("u_xx = x", grid)).values()
    x = np.linspace(0.3, 1.5, 8)
    residual = laplacian(grid.axes["x"], -1) @ ansatz.read_out(x[0], x[1:]) - grid.axes["x"].points
    assert cost(x) == pytest.approx(residual @ residual)


def test_a_rough_guess_adds_no_modes():
    results = (solve(SteadyProblem("u_xx = -1", line(FIXED, 12), guess)) for guess in (None, 1))
    plain, guessed = (result.ansatz["u"].num_parameters for result in results)
    assert guessed == plain


def test_a_layer_too_thin_for_the_chosen_series_is_refused():
    # The series gives about 0.4 throughout, where the solution is 0.
    with pytest.raises(EvolutionError, match="too small"):
        solve(SteadyProblem("u_x = 1e-4*u_xx", line(RISING, 30)))
