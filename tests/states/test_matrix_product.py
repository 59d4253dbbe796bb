"""Matrix-product runs against closed forms and plain NumPy, mostly on a billion points."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import qiskit_qvpde as qv
from qiskit_qvpde import Axis, Dirichlet, Flux, Grid, Neumann, Outflow, PDEProblem, Robin
from qiskit_qvpde.library import MatrixProductAnsatz

X = np.linspace(0.02, 0.98, 25)


def run(problem, steps, scheme="backward_euler", bond=16, **options):
    is_complex = options.pop("is_complex", False)
    ansatz = MatrixProductAnsatz(problem.grid.num_qubits, bond, complex_valued=is_complex)
    stepper = qv.VariationalTimeStepper(ansatz, num_timesteps=steps, scheme=scheme, **options)
    return stepper.evolve(problem)


def line(equation, initial, stop, qubits=30, boundary="periodic", **options):
    return PDEProblem(equation, Grid(x=Axis(0, 1, qubits, boundary)), initial, (0, stop), **options)


@pytest.mark.parametrize("qubits", [30, 40])
@pytest.mark.parametrize(
    ("boundary", "wave", "k"),
    [
        ("periodic", np.sin, 2 * np.pi),
        (Dirichlet(0), np.sin, np.pi),
        (Neumann(0), np.cos, np.pi),
        ("mirror", np.cos, np.pi),
        ((Dirichlet(0), Neumann(0)), np.sin, np.pi / 2),
    ],
)
def test_heat_steps_keep_their_digits(qubits, boundary, wave, k):
    text = f"{wave.__name__}({k!r}*x) + {wave.__name__}({5 * k!r}*x)"
    result = run(line("u_t = u_xx", text, 0.01, qubits, boundary), 5, bond=8)
    modes = [(m, wave(m * X) / (1 + 0.002 * m**2) ** 5) for m in (k, 5 * k)]
    np.testing.assert_allclose(result.interpolate(x=X), sum(v for _, v in modes), atol=1e-11)
    curvature = -sum(m**2 * v for m, v in modes)
    np.testing.assert_allclose(result.interpolate("u_xx", x=X), curvature, atol=1e-3)


# Each solution is linear in time, so that the implicit schemes make no error of their own.
U, SLOPE = "(1 + t)*exp(x)", "(1 + t)*exp(1)"
ENDS = Dirichlet("1 + t"), Neumann(SLOPE)
MANUFACTURED = {
    "moving walls": ("u_xx", U, ENDS),
    "Robin": ("u_xx", U, (Robin(2, -1, "1 + t"), Robin(1, 1, f"2*{SLOPE}"))),
    "coefficient": ("(1 + x**2)*u_xx - x*u_x", f"(1 + x**2 - x)*{U}", ENDS),
    "face flux": ("diff((1 + x)*u_x, x)", f"(2 + x)*{U}", ENDS),
    "Flux": ("diff((1 + x)*u_x, x)", f"(2 + x)*{U}", (Flux("-1 - t"), Flux(f"-2*{SLOPE}"))),
    "fourth order": ("-u_xxxx/100", f"-{U}/100", dict.fromkeys(["u", "u_xx"], Dirichlet(U))),
}


@pytest.mark.parametrize("name", MANUFACTURED)
def test_walls_and_coefficients_on_a_billion_points(name):
    terms, value, boundary = MANUFACTURED[name]
    problem = line(f"u_t = {terms} - ({value}) + exp(x)", "exp(x)", 0.1, boundary=boundary)
    result = run(problem, 2, "crank_nicolson", bond=8)
    np.testing.assert_allclose(result.interpolate(x=X), 1.1 * np.exp(X), rtol=2e-7)


def test_a_jump_in_conductivity_bends_the_steady_profile():
    equation = "u_t = diff((1 + 9*Heaviside(x - 0.3))*u_x, x)"
    result = run(line(equation, "x", 1e9, boundary=(Dirichlet(0), Dirichlet(1))), 1, bond=8)
    truth = np.interp(X, [0, 0.3, 1], [0, 0.3 / 0.37, 1])
    np.testing.assert_allclose(result.interpolate(x=X), truth, atol=1e-6)


@pytest.mark.parametrize(
    ("equation", "symbol"),
    [("-u_x", -1j), ("-u_xxx/100", 1j * 4 * np.pi**2 / 100), ("I*u_xx/10", -2j * np.pi / 10)],
)
def test_waves_turn_by_the_schemes_own_phase(equation, symbol):
    problem = line(f"u_t = {equation}", "exp(2*I*pi*x)", 0.1)
    result, z = run(problem, 2, "crank_nicolson", 4, is_complex=True), 2 * np.pi * symbol * 0.025
    truth = ((1 + z) / (1 - z)) ** 2 * np.exp(2j * np.pi * X)
    np.testing.assert_allclose(result.interpolate(x=X), truth, atol=1e-8)


def test_a_string_swings_by_the_schemes_own_phase():
    problem = line("u_tt = u_xx", {"u": "sin(pi*x)", "u_t": "0"}, 0.3, boundary=Dirichlet(0))
    result, phase = run(problem, 3, "crank_nicolson"), 6 * np.arctan(0.05 * np.pi)
    np.testing.assert_allclose(result.interpolate("u", x=X), np.cos(phase) * np.sin(np.pi * X))


def test_poisson_in_two_dimensions_with_a_free_constant():
    axis, wave = Axis(0, 1, 20, Neumann(0)), "cos(pi*x)*cos(2*pi*y)"
    problem = PDEProblem(["u_t = V", "laplace(V) = u"], Grid(x=axis, y=axis), wave, (0, 1))
    result, rate = run(problem, 1, "forward_euler", 4), -1 / (5 * np.pi**2)
    truth = rate * (1 + rate) * np.cos(np.pi * X) * np.cos(2 * np.pi * X[::-1])
    np.testing.assert_allclose(result.interpolate("V", x=X, y=X[::-1]), truth, atol=1e-11)


def test_a_source_with_a_mean_that_no_solution_meets_warns():
    with pytest.warns(qv.FitWarning, match="nonzero mean"):
        run(line(["u_t = V", "V_xx = u"], "1 + sin(2*pi*x)", 0.1), 1, "forward_euler", 4)


def test_functions_and_integrals_of_the_field_follow_their_ode():
    result = run(line("u_t = exp(-u) + integral(u**2)", "x", 0.1), 1, "forward_euler")
    np.testing.assert_allclose(result.interpolate(x=X), X + 0.1 * (np.exp(-X) + 1 / 3), atol=1e-8)


def test_upwinding_takes_the_largest_speed():
    problem = line("u_t = -u*u_x", "2 + sin(2*pi*x)", 2.0**-18, 16, advection="upwind")
    u = 2 + np.sin(2 * np.pi * np.arange(2**16) / 2**16)
    flux = (u**2 + np.roll(u, -1) ** 2) / 4 - 3 * (np.roll(u, -1) - u) / 2
    truth = u - (flux - np.roll(flux, 1)) / 4
    np.testing.assert_allclose(run(problem, 1, "forward_euler").values()[-1], truth, atol=1e-12)


NONLINEAR = {
    "Burgers": ("u_t = 0.05*u_xx - u*u_x", "sin(pi*x)", Dirichlet(0), 1e-8),
    "porous medium": ("u_t = diff(u*u_x, x)", "1 + sin(pi*x/2)", (Dirichlet(1), Neumann(0)), 1e-8),
    "KPZ": ("u_t = 0.1*u_xx + u_x**2/2", "0.3*sin(2*pi*x)", "periodic", 1e-8),
    "curvature": (["c = u_xx", "u_t = (1 + c/100)*u_xx"], "sin(2*pi*x)", "periodic", 1e-5),
    "open flux": ("u_t = diff((1 + x)*u_x, x) - u_x", "x**2", (Dirichlet(0), Outflow()), 3e-4),
    "Outflow": ("u_t = 0.05*u_xx - u_x", "x**2", (Dirichlet(0), Outflow()), 1e-4),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_a_fine_grid_gives_the_limit_of_coarse_ones(name):
    equation, initial, boundary, tolerance = NONLINEAR[name]

    def coarse(qubits):
        problem = line(equation, initial, 0.05, qubits, boundary)
        values = qv.solve_classically(problem, num_timesteps=2).values("u")[-1]
        return CubicSpline(problem.grid.axes["x"].points, values)(X)

    result = run(line(equation, initial, 0.05, 25, boundary), 2)
    truth = (4 * coarse(12) - coarse(11)) / 3
    np.testing.assert_allclose(result.interpolate("u", x=X), truth, atol=tolerance)


@pytest.mark.parametrize("scheme", ["forward_euler", "backward_euler", "crank_nicolson", "rk4"])
def test_every_scheme_on_a_coupled_plate(scheme):
    grid = Grid(x=Axis(0, 1, 3, (Robin(1, -1, "y"), Dirichlet("t"))), y=Axis(0, 1, 3, "mirror"))
    equations = ["u_t = laplace(u)/10 + u_xy/20 - v*u_x", "v_t = diff(x*v_y, y)/10 + sin(u) - u*v"]
    problem = PDEProblem(equations, grid, {"u": "(1 - x)*y", "v": "cos(pi*y) + x"}, (0, 0.02))
    truth = qv.solve_classically(problem, num_timesteps=2, scheme=scheme)
    result = run(problem, 2, scheme, 8)
    assert max(result.error(truth, field) for field in "uv") < 1e-8


def test_a_run_holds_no_value_for_every_point():
    equations = ["u_t = (1 + t)*u_xx + x*t - sin(u)*integral(u) - u*u_x + V", "V_xx = u"]
    problem = line(equations, "x", 0.01, 24, (Dirichlet("t"), Dirichlet(1)), advection="upwind")
    tracemalloc.start()
    run(problem, 1, bond=4).interpolate("V_x", x=X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 2**24


def test_steady_problems_and_ground_states_on_a_billion_points():
    solver = qv.VariationalSolver(MatrixProductAnsatz(30, 8))
    grid = Grid(x=Axis(0, 1, 30, (Dirichlet(1), Dirichlet(0.25))))
    found = solver.solve(qv.SteadyProblem("u_xx = 6*u**2", grid))
    np.testing.assert_allclose(found.interpolate(x=X), 1 / (1 + X) ** 2, atol=1e-7)
    grid = Grid(x=Axis(-7, 7, 30, Dirichlet(0)))
    found = solver.solve(qv.SteadyProblem("-u_xx + x**2*u = mu*u", grid, eigenvalue="mu"))
    assert found.eigenvalue == pytest.approx(1, abs=1e-7)


def test_two_first_order_fields_swing_between_walls():
    walls, initial = {"u": Dirichlet(0), "v": Neumann(0)}, {"u": "sin(pi*x)", "v": "0"}
    result = run(line(["u_t = v_x", "v_t = u_x"], initial, 0.1, 26, walls), 1, bond=4)
    truth = np.sin(np.pi * X) / (1 + (0.1 * np.pi) ** 2)
    np.testing.assert_allclose(result.interpolate("u", x=X), truth, atol=1e-8)


def test_a_third_derivative_between_walls_is_refused_where_it_has_no_digits():
    walls = dict.fromkeys(["u", "u_xx"], Dirichlet(0))
    with pytest.raises(qv.InputError, match="Use num_qubits=15 or fewer"):
        run(line("u_t = u_xx - u_xxx/100", "sin(pi*x)", 0.1, 30, walls), 1)


WALLS = [Dirichlet("1 + t"), Neumann(0.5), Robin(1, 0.1, 1), Outflow()]
TERMS = ["x*u_xx", "diff(u*u_x, x)", "-u*u_x", "u_x**2/5", "diff(x*u, x)", "cos(u)", "sin(x + t)"]


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 9),
    st.sampled_from(["periodic", "mirror"]) | st.tuples(*[st.sampled_from(WALLS)] * 2),
    st.lists(st.sampled_from(TERMS), max_size=3, unique=True),
    st.sampled_from(["central", "upwind"]),
    st.sampled_from(["backward_euler", "crank_nicolson"]),
)
@pytest.mark.filterwarnings("ignore::qiskit_qvpde.QVPDEWarning")
def test_a_full_bond_gives_the_classical_steps(qubits, boundary, terms, advection, scheme):
    equation = " + ".join(["u_t = u_xx", *terms])
    problem = line(equation, "1 + sin(2*pi*x)/4", 0.01, qubits, boundary, advection=advection)
    truth = qv.solve_classically(problem, num_timesteps=2, scheme=scheme)
    assert run(problem, 2, scheme, 32).error(truth) < 1e-7


def test_a_singular_step_warns():
    with pytest.warns(qv.FitWarning, match="fit of u is poor"):
        run(line("u_t = u", "2 + sin(2*pi*x)", 1), 1)


@pytest.mark.parametrize("qubits", [12, 30, 50])
def test_a_state_that_just_fills_its_bond_keeps_its_derivatives(qubits):
    k, x = 16 * np.pi, np.r_[X, 0.5]
    result = run(line("u_t = 0*u", f"sin({k!r}*x)", 1, qubits), 1, bond=2)
    np.testing.assert_allclose(result.interpolate("u_x", x=x) / k, np.cos(k * x), atol=1e-8)
    np.testing.assert_allclose(result.interpolate("u_xx", x=x) / k**2, -np.sin(k * x), atol=1e-6)


def test_a_truncated_front_keeps_its_slope():
    result = run(line("u_t = 0*u", "tanh((x - 0.5)/0.002)", 1, boundary=Neumann(0)), 1, bond=4)
    assert result.interpolate("u_x", x=0.5) == pytest.approx(500, rel=0.05)
    assert abs(result.interpolate("u_xx", x=0.5)) < 500**2 / 10
