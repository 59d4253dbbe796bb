"""Divergence forms against conservation, steady closed forms and plain NumPy."""

import numpy as np
import pytest
from plain_numpy import divergence, shift

from qiskit_qvpde import (
    Axis,
    Dirichlet,
    Flux,
    Grid,
    InputError,
    Neumann,
    Outflow,
    PDEProblem,
    Robin,
    VariationalTimeStepper,
    solve_classically,
)
from qiskit_qvpde.library import SpectralAnsatz, UniversalLayeredAnsatz

BUMP = "1 + exp(-20*(x - 0.4)**2)"


def line(equations, boundary, initial=BUMP, end=1, n=5, constants=None, **options):
    grid = Grid(x=Axis(0, 1, n, boundary))
    return PDEProblem(equations, grid, initial, (0, end), constants, **options)


def evolve(problem, steps=20, ansatz=None, **options):
    return VariationalTimeStepper(ansatz, num_timesteps=steps, **options).evolve(problem)


def means(result, field="u"):
    return result.values(field).reshape(len(result.times), -1).mean(axis=1)


def rate(problem, field="u"):
    values = solve_classically(problem, num_timesteps=1, scheme="forward_euler").values(field)
    return (values[1] - values[0]) / problem.t_span[1]


@pytest.mark.parametrize(
    "equations",
    [
        "u_t = diff((2 + cos(2*pi*x))*u_x, x)",
        "u_t = diff((1 + u**2/9)*u_x, x)",
        "u_t = diff(u_x + tanh(u_x/99), x)",
        ["J = -(2 + cos(2*pi*x))*u_x", "u_t + J_x = 0"],
        ["w = u_x", "u_t = w_x"],
    ],
    ids=str,
)
def test_diffusion_evens_out_odd_and_even_cells(equations):
    problem = line(equations, "periodic", 1 + (-1) ** np.arange(8) / 9, end=3, n=3)
    assert evolve(problem).values("u", -1) == pytest.approx(1, abs=1e-6)


def test_a_function_of_the_slope_is_taken_on_the_faces():
    problem = line("u_t = diff(tanh(u_x), x)", "periodic", "sin(2*pi*x)/4", 1e-4, n=3)
    u = problem.initial["u"]
    truth = divergence(np.tanh(8 * (shift(u, 1) - u)), 1 / 8)
    values = evolve(problem, 1, scheme="forward_euler").values()
    assert (values[1] - values[0]) / 1e-4 == pytest.approx(truth, abs=1e-5)


CLOSED = {
    "periodic": ("u_t = diff((2 + sin(2*pi*x))*u_x - 3*cos(2*pi*x + t)*u, x)", "periodic"),
    "flux": ("u_t = diff((1 + x)*u_x - 5*exp(x)*u, x)", Flux(0)),
    "robin": ("u_t = u_xx - diff(10*x*u, x)", (Neumann(0), Robin(-10, 1, 0))),
    "drift that vanishes": ("u_t = u_xx/9 - diff(sin(pi*x)*u*cos(t), x)", Neumann(0)),
    "constant drift": ("u_t = u_xx - 3*u_x", Flux(0)),
    "ito": ("u_t = diff((1 + x**2)*u, x, 2) - diff(u, x)", (Robin(-1, 1, 0), Robin(1, 2, 0))),
    "cubic": ("u_t = diff(u**3, x, 2)/99 - diff(u**3, x)/33", Robin(-1, 1, 0)),
    "degenerate": ("u_t = diff(x*(1 - x)*u_x, x)", Outflow()),
    "burgers": ("u_t = u_xx - u*u_x", Flux(0)),
    "named flux": (["J = 2*u - (1 + x)*u_x", "u_t = -J_x"], {"u": Outflow(), "J": Dirichlet(0)}),
    "named drift": (["f = 2*x*u", "u_t = u_xx - f_x"], (Neumann(0), Robin(-2, 1, 0))),
    "gravity": ("u_t = diff((1 + x)*(u_x + 1), x)", Neumann(-1)),
    "function": ("u_t = diff(exp(u/4)*(u_x - u), x)", Robin(-1, 1, 0)),
    "thin film": ("u_t = -diff(u**3*u_xxx, x)/1e3", {"u": Neumann(0), "u_xx": Neumann(0)}),
}


@pytest.mark.parametrize("advection", ["central", "upwind"])
@pytest.mark.parametrize("name", CLOSED)
def test_walls_without_flux_keep_the_mass_however_they_are_written(name, advection):
    problem = line(*CLOSED[name], end=0.2, advection=advection)
    for result in (evolve(problem), solve_classically(problem, num_timesteps=20)):
        assert means(result) == pytest.approx(means(result)[0], rel=1e-11)
        assert result.error(result.values("u", 0), "u") > 0.01


@pytest.mark.parametrize(
    ("name", "ansatz"),
    [
        ("periodic", None),
        ("flux", None),
        ("periodic", SpectralAnsatz(6, 3)),
        ("drift that vanishes", SpectralAnsatz(6, 3, "cosine")),
    ],
)
def test_a_thousand_steps_keep_the_mass_on_few_modes_too(name, ansatz):
    result = evolve(line(*CLOSED[name], n=6), 1000, ansatz, fit_tolerance=9)
    assert means(result) == pytest.approx(means(result)[0], rel=1e-10)


def test_any_circuit_keeps_the_mass_as_far_as_it_fits():
    result = evolve(line(*CLOSED["flux"], n=3, end=0.1), 4, UniversalLayeredAnsatz(3, 2))
    assert means(result) == pytest.approx(means(result)[0], rel=1e-8)


def test_a_system_with_cross_terms_keeps_each_mass_in_two_dimensions():
    equations = [
        "u_t = diff(u_x + u_y/2 - u*c_x, x) + diff(u_y + u_x/2 - u*c_y + x*u, y)",
        "c_t = diff(u*c_x, x) + diff(u*c_y, y)",
    ]
    axis = Axis(0, 1, 3, Flux(0))
    initial = {"u": "1 + x*y", "c": "sin(2*x + y)"}
    result = evolve(PDEProblem(equations, Grid(x=axis, y=axis), initial, (0, 0.1)), 10)
    for field in "uc":
        assert means(result, field) == pytest.approx(means(result, field)[0], rel=1e-11)


@pytest.mark.parametrize("scheme", ["backward_euler", "crank_nicolson", "rk4"])
def test_a_given_flux_points_along_the_axis_at_both_ends(scheme):
    problem = line("u_t = diff(u*u_x/99 - u/9, x)", (Flux(0.3), Flux(0.1)), n=3)
    result = evolve(problem, 40, scheme=scheme)
    assert means(result) - means(result)[0] == pytest.approx(0.2 * result.times, abs=1e-12)


@pytest.mark.parametrize(
    ("equation", "truth"),
    [
        ("u_t = diff(u_x + 1, x)", lambda x: 1.5 - x),
        ("(1 + x)*u_t = diff(u_x + 1, x)", lambda x: (1.5 + 1 / 18) - x),
        ("u_t = diff(u_x - 2*u, x)", lambda x: np.exp(2 * x) * 2 / (np.e**2 - 1)),
    ],
)
def test_closed_walls_leave_the_state_without_flux(equation, truth):
    problem = line(equation, Flux(0), 1, end=20, n=6)
    assert evolve(problem).error(truth(problem.grid.coordinates["x"])) < 2e-4


@pytest.mark.parametrize(
    "k",
    ["1 + 999*Heaviside(x - 0.5)", np.repeat([1, 1000], 8), lambda x: np.where(x < 0.5, 1, 1e3)],
)
def test_two_layers_conduct_in_series(k):
    equation, constants = "u_t = diff(k*u_x, x)", {"k": k}
    if isinstance(k, str):
        equation, constants = [f"k = {k}", equation], None
    problem = line(equation, (Dirichlet(0), Dirichlet(1)), "x", end=99, n=4, constants=constants)
    x = problem.grid.coordinates["x"]
    resistance = np.minimum(x, 0.5) + np.maximum(x - 0.5, 0) / 1000
    assert evolve(problem).values(step=-1) == pytest.approx(resistance / 0.5005, abs=1e-10)


@pytest.mark.parametrize(
    "equations",
    ["u_t = diff(u**2, x, 2)/2", "u_t = diff(u*u_x, x)", ["w = u**2", "u_t = w_xx/2"]],
    ids=str,
)
def test_a_wall_drains_a_porous_medium_though_its_diffusivity_vanishes_there(equations):
    problem = line(equations, (Dirichlet(0), Dirichlet(1)), "x", end=3, n=4)
    result = solve_classically(problem, num_timesteps=1600, scheme="forward_euler")
    assert result.error("sqrt(x)", "u") < 0.005


def test_a_wall_wets_a_dry_porous_medium():
    problem = line("u_t = diff(u*u_x, x)", (Dirichlet(1), Flux(0)), 0, end=9, n=3)
    assert evolve(problem, 90).values(step=-1) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("law", ["k_t = 0", "k_t = -k/1e30", "k_t = u_x**2/1e30"])
@pytest.mark.parametrize("boundary", [(Neumann(0), Neumann(50)), {"u": (Neumann(0), Neumann(50))}])
def test_a_coefficient_field_inherits_no_condition(law, boundary):
    problem = line(["u_t = diff(k*u_x, x)", law], boundary, {"u": 0, "k": "1e-4*(2 - x)"}, 1e4)
    assert evolve(problem).values("u", -1).mean() == pytest.approx(50, rel=1e-9)


def test_a_potential_field_keeps_its_own_slope_at_the_walls():
    equations, initial = ["u_t = u_xx + k_x", "k_t = 0"], {"u": 0, "k": "3 + x"}
    assert rate(line(equations, Dirichlet(0), initial, 1e-5)) == pytest.approx(1)


def test_a_displacement_takes_the_shared_condition_and_its_velocity_needs_none():
    truth = "1 + x + sin(pi*x)*cos(pi*t)"
    problem = line(["u_t = v", "v_t = u_xx"], (Dirichlet(1), Dirichlet(2)), {"u": truth, "v": 0})
    result = evolve(problem, 50, SpectralAnsatz(5, 1, "sine"), scheme="crank_nicolson")
    assert result.error(truth, "u") < 1e-4


@pytest.mark.parametrize(
    ("equations", "boundary", "cause"),
    [
        ("u_t = u_xx - x*u_x", Flux(0), r"term -u_x\*x is not the derivative of a flux"),
        ("u_t = -u", {"u": Flux(1)}, "holds no term"),
        ("u_t = (1 + x)*u_xx", Flux(1), "ambiguous"),
        (["p_xx = u", "u_t = p"], Flux(1), "has no time"),
        (["w = u_x", "u_t = w_x"], {"u": Neumann(0), "w": Flux(0)}, "only names an expression"),
        ("u_t = -u_xxxx", Flux(0), "second boundary condition"),
        ("u_t = -diff(u*u_xxx, x)", Flux(0), "second boundary condition"),
    ],
)
def test_a_flux_that_could_mean_two_things_is_refused(equations, boundary, cause):
    with pytest.raises(InputError, match=cause):
        evolve(line(equations, boundary))
